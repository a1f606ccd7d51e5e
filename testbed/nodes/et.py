"""The ET daemon: keeps its own protocol state, and radiates only under a lease."""

import logging
import time
from contextlib import ExitStack, closing

from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.peer import Peer
from testbed.config import Config
from testbed.errors import DeviceError, RefusedError, explain
from testbed.nodes.identity import random_id, this_node
from testbed.nodes.lease import Permit
from testbed.nodes.output import Output
from testbed.nodes.watchdog import feed_watchdog
from testbed.signals import StopFlag
from testbed.training.agent import Agent
from testbed.training.events import Reset
from testbed.trial.protocols import find_protocol

log = logging.getLogger(__name__)

_HELLO_EVERY_S = 0.2
_CONNECT_POLL_S = 0.02
# A second daemon with this id must not disturb the first one's radio, so the ER gets a moment to object.
_OPEN_UNASKED_AFTER_S = 0.5


def serve_et(config: Config, et: int, stop: StopFlag) -> None:
    config.require_ets([et])
    with ExitStack() as stack:
        output = Output(config, et)
        peer = stack.enter_context(closing(Peer(config, keys.et_role(et), m.ToEt)))
        stack.callback(peer.send, m.Bye())
        stack.callback(output.close)
        log.info("ET %d in %s mode, silent; looking for the ER at %s", et, config.bench.mode, config.bus.address)
        _Et(config, et, peer, output).serve(stop)
    log.info("stopped")


class _Et:
    def __init__(self, config: Config, et: int, peer: Peer, output: Output) -> None:
        self._config, self._id, self._peer, self._output = config, et, peer, output
        self._lease_s = config.bus.lease_s
        self._permit = Permit(self._lease_s)
        self._agent = Agent(et, find_protocol)
        self._instance = random_id()
        self._sequence = 0
        self._joined = False
        self._heard_at = time.monotonic()
        self._speak_at = 0.0
        self._open_at = self._heard_at + _OPEN_UNASKED_AFTER_S

    def serve(self, stop: StopFlag) -> None:
        while not stop.is_set:
            message = self._peer.receive()
            now = time.monotonic()
            if self._permit.has_lapsed(now):  # before the message: it may have waited through a stall
                self._leave_run("its lease ran out")
            if message is not None:
                self._heard_at = now
                self._handle(message, now)
            if now >= self._speak_at:
                self._speak(now)
            if not self._permit.run:
                self._look_after_radio(now)

    def _handle(self, message: m.ToEt, now: float) -> None:
        match message:
            case m.Command():
                self._obey(message)
            case m.Lease():
                self._take_lease(message, now)
            case m.Wake():
                self._speak_at = now
            case m.Silence():
                self._permit.forget_pings()
                self._leave_run()
                self._report()
            case m.Welcome() if not self._joined:
                self._join(message)
            case m.Wait():
                self._open_at = now + 2 * self._lease_s
            case m.Stranger() if self._joined:
                self._part("the ER no longer knows it")
            case m.Refused():
                raise RefusedError(f"the ER refused ET {self._id}: {message.reason}")

    def _obey(self, command: m.Command) -> None:
        run = self._permit.run
        if command.run != run or not run:
            self._peer.send(m.Fault(command.run, "it holds no lease for this run"))
        elif command.sequence > self._sequence + 1:
            self._leave_run("it missed a command")
        elif command.sequence > self._sequence:
            self._sequence = command.sequence
            try:
                action = self._agent.handle(command.event)
                self._output.emit(action.phase if action.on else None)
            except Exception as error:  # a plug-in's bug too ends only the run
                self._leave_run(explain(error))
            else:
                self._peer.send(m.Applied(run, command.sequence, action))

    def _take_lease(self, lease: m.Lease, now: float) -> None:
        until = self._permit.valid_until(lease, now)
        if until is None or lease.gain_db is None or not self._joined:
            return
        if lease.run == self._permit.run:
            self._permit.hold(lease.run, until)
            return
        self._leave_run()
        self._permit.hold(lease.run, until)
        cap_db = self._config.ets[self._id].section.gain_cap_db
        if lease.gain_db > cap_db:
            self._leave_run(f"asked for a gain of {lease.gain_db:g} dB, but its own config caps it at {cap_db:g} dB")
            return
        try:
            self._output.enable(lease.gain_db)
        except DeviceError as error:
            self._leave_run(str(error))
            return
        self._sequence = 0
        self._peer.send(m.Applied(lease.run, 0, self._agent.handle(Reset())))

    def _leave_run(self, fault: str | None = None) -> None:
        run = self._permit.run
        if not run:
            return
        self._permit.end()
        self._output.silence()
        if fault:
            log.warning("left the run, RF off: %s", fault)
            self._peer.send(m.Fault(run, fault[:1000]))
        if self._output.problem:
            self._report()

    def _speak(self, now: float) -> None:
        feed_watchdog()
        if now - self._heard_at > 2 * self._lease_s + 1:
            self._part("the ER does not answer")
            self._peer.reconnect()
            self._heard_at = now
        self._peer.check_handshake()
        if self._joined:
            self._peer.send(self._permit.ping(now))
            self._speak_at = now + self._lease_s / 5
        else:
            sent = self._peer.send(m.Hello(self._id, self._instance, m.Terms.of(self._config), self._node()))
            self._speak_at = now + (_HELLO_EVERY_S if sent else _CONNECT_POLL_S)

    def _join(self, welcome: m.Welcome) -> None:
        if self._config.simulated:
            self._output.join_air(welcome.air or "")
        if self._config.simulated or not self._output.was_opened:
            self._open_radio()
        self._joined = True
        self._heard_at = time.monotonic()
        self._report()
        log.info("joined the ER; radio: %s", self._output.problem or self._output.device)

    def _part(self, reason: str) -> None:
        self._leave_run(reason)
        if self._joined:
            log.warning("%s; silent, and trying to rejoin", reason)
        self._joined, self._speak_at = False, 0.0

    def _look_after_radio(self, now: float) -> None:
        if self._output.mend():
            self._report()
        elif not self._config.simulated and not self._output.was_opened and now >= self._open_at:
            self._open_radio()  # an earlier user may have left it radiating

    def _open_radio(self) -> None:
        try:
            self._output.open()
        except DeviceError:
            if not self._config.simulated:  # at start, an absent radio is most likely a wrong config
                raise

    def _report(self) -> None:
        if self._joined:
            self._peer.send(m.Report(self._node()))

    def _node(self) -> m.Node:
        return this_node(self._output.device, self._output.problem)
