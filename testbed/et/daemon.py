"""The ET daemon's one loop: it keeps its own protocol state, and radiates only under a lease."""

import logging
import time
from contextlib import ExitStack, closing
from threading import Event

from testbed.backend import Backend
from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.identity import random_id, this_node
from testbed.bus.peer import Peer
from testbed.errors import DeviceError, RefusedError, explain
from testbed.et.lease import LeaseTimer
from testbed.et.output import Output
from testbed.et.watchdog import feed_watchdog
from testbed.training.agent import Agent
from testbed.training.events import Reset
from testbed.trial.protocols import find_protocol

log = logging.getLogger(__name__)

_HELLO_EVERY_S = 0.2
_CONNECT_POLL_S = 0.02
# A second daemon with this id must not disturb the first one's radio, so the ER gets a moment to object.
_OPEN_UNASKED_AFTER_S = 0.5


def serve_et(backend: Backend, et: int, stop: Event) -> None:
    config = backend.config
    config.require_ets([et])
    if backend.reaches_radios:
        backend.radio(et)  # a missing key is bad input, which a restart will not cure
    with ExitStack() as stack:
        stack.callback(backend.close)
        peer = stack.enter_context(closing(Peer(config, keys.et_role(et), m.ToEt)))
        stack.callback(peer.send, m.Bye())
        output = Output(lambda: backend.radio(et), backend.instant_devices)
        stack.callback(output.worker.close, wait=True)
        log.info("ET %d in %s mode, silent; looking for the ER at %s", et, config.bench.mode, config.bus.address)
        daemon = EtDaemon(backend, et, peer, output, time.monotonic())
        while not stop.is_set():
            message = peer.receive(wake_fd=output.worker.wake_fd if output.worker.busy else None)
            daemon.step(message, time.monotonic())
    log.info("stopped")


class EtDaemon:
    def __init__(self, backend: Backend, et: int, peer: Peer, output: Output, now: float) -> None:
        self._backend, self._config, self._id, self._peer, self._output = backend, backend.config, et, peer, output
        self._lease_s = self._config.bus.lease_s
        self._lease = LeaseTimer(self._lease_s)
        self._agent = Agent(et, find_protocol)
        self._instance = random_id()
        self._sequence = 0
        self._applied: m.Applied | None = None  # sent once the radio has done it
        self._report_due = self._joined = False
        self._welcome = b""
        self._heard_at, self._speak_at = now, 0.0
        self._open_after(now + _OPEN_UNASKED_AFTER_S)  # an earlier user may have left the radio on

    def step(self, message: m.ToEt | None, now: float) -> None:
        """One turn of the loop: the lease, then the message, the radio, and what is due to be said."""
        if self._lease.has_lapsed(now):  # before the message: it may have waited through a stall
            self._leave_run("its lease ran out")
        if message is not None:
            self._heard_at = now
            self._handle(message, now)
        self._update_radio(now)
        if now >= self._speak_at:
            self._speak(now)

    def _handle(self, message: m.ToEt, now: float) -> None:
        match message:
            case m.Command():
                self._obey(message)
            case m.Lease() if self._joined:
                run = self._lease.run
                if self._lease.accept(message, now) and message.run != run:
                    self._arm(message)
            case m.PingNow():
                self._speak_at = now
            case m.Silence():
                self._lease.forget_pings()
                self._leave_run()
                self._output.silence()
                self._report_due = True
            case m.Welcome() if not self._joined:
                self._join(message, now)
            case m.Wait():
                self._open_after(now + 2 * self._lease_s)
            case m.HelloAgain() if self._joined:
                self._part("the ER no longer knows it")
            case m.Refused():
                raise RefusedError(f"the ER refused ET {self._id}: {message.reason}")

    def _arm(self, lease: m.Lease) -> None:
        cap_db, own_hz = self._config.ets[self._id].section.gain_cap_db, self._config.bench.frequency_hz
        if lease.gain_db > cap_db:
            self._leave_run(f"asked for a gain of {lease.gain_db:g} dB, but its own config caps it at {cap_db:g} dB")
        elif lease.frequency_hz != own_hz:
            self._leave_run(f"asked for {lease.frequency_hz} Hz, but its own config allows only {own_hz} Hz")
        else:
            self._output.arm(lease.run, lease.gain_db)
            self._sequence, self._applied = 0, m.Applied(lease.run, 0, self._agent.handle(Reset()))

    def _obey(self, command: m.Command) -> None:
        run = self._lease.run
        if command.run != run or not run:
            self._peer.send(m.Fault(command.run, "it holds no lease for this run"))
        elif command.sequence > self._sequence + 1:
            self._leave_run("it missed a command")
        elif command.sequence > self._sequence:
            self._sequence = command.sequence
            try:
                action = self._agent.handle(command.event)
            except Exception as error:  # a plug-in's bug ends only the run
                self._leave_run(explain(error))
            else:
                self._output.emit(action.phase if action.on else None)
                self._applied = m.Applied(run, command.sequence, action)

    def _update_radio(self, now: float) -> None:
        output = self._output
        problem = output.problem
        try:
            if output.update(now) and self._applied:
                self._peer.send(self._applied)
                self._applied = None
        except DeviceError as error:
            if not output.device:  # at start, an absent radio is most likely a wrong config
                raise
            self._leave_run(str(error))
        if output.problem != problem:
            log.info("radio: %s", output.problem or f"{output.device}, silent")
        if self._joined and (output.problem != problem or (self._report_due and not output.worker.busy)):
            self._peer.send(m.Report(this_node(output.device, output.problem)))
            self._report_due = False

    def _leave_run(self, fault: str | None = None) -> None:
        if run := self._lease.run:
            self._lease.end()
            self._output.silence()
            self._applied = None
            if fault:
                log.warning("left the run, RF off: %s", fault)
                self._peer.send(m.Fault(run, fault[:1000]))

    def _speak(self, now: float) -> None:
        feed_watchdog()
        if now - self._heard_at > 2 * self._lease_s + 1:
            self._part("the ER does not answer")
            self._peer.reconnect()
            self._heard_at = now
        self._peer.check_handshake()
        if self._joined:
            self._peer.send(self._lease.ping(now))
            self._speak_at = now + self._lease_s / 5
        else:
            node = this_node(self._output.device, self._output.problem)
            sent = self._peer.send(m.Hello(self._id, self._instance, m.SharedConfig.of(self._config), node))
            self._speak_at = now + (_HELLO_EVERY_S if sent else _CONNECT_POLL_S)

    def _join(self, welcome: m.Welcome, now: float) -> None:
        if welcome.backend != self._welcome:
            self._welcome = welcome.backend
            self._output.reopen()
            self._backend.join(welcome.backend)
        self._open_after(now)
        self._joined = self._report_due = True
        log.info("joined the ER")

    def _open_after(self, moment: float) -> None:
        if self._backend.reaches_radios and not self._output.device:
            self._output.open_at = moment

    def _part(self, reason: str) -> None:
        self._leave_run(reason)
        if self._joined:
            log.warning("%s; silent, and trying to rejoin", reason)
        self._joined, self._speak_at = False, 0.0
