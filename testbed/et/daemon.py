"""The ET daemon's one loop: it keeps its own protocol state, and radiates only under a lease."""

import logging
import math
import time
from contextlib import ExitStack, closing
from threading import Event

from msgspec.structs import replace

from testbed.backend import Backend
from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.identity import this_node
from testbed.bus.membership import Membership
from testbed.bus.peer import Peer
from testbed.devices.radios import RADIOS
from testbed.errors import DeviceError, RefusedError, explain
from testbed.et.guard import Guard
from testbed.et.lease import LeaseTimer
from testbed.et.radio_control import SILENT, RadioControl
from testbed.et.watchdog import feed_watchdog
from testbed.presence import Presence, present
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Reset, Verify
from testbed.trial.protocol_code import load_protocols
from testbed.trial.protocols import find_half

log = logging.getLogger(__name__)

_CLOSING_POLL_S = 0.005
# A second daemon with this id must not disturb the first one's radio, so the ER gets a moment to object.
_OPEN_UNASKED_AFTER_S = 0.5
_WELCOMES_TO_BELIEVE = 3  # one that cannot be used may be garbled; the same one again and again is not


def serve_et(backend: Backend, et: int, stop: Event) -> None:
    config = backend.config
    config.require_ets([et])
    if backend.can_open_radios:
        backend.radio(et)  # a missing key is bad input, which a restart will not cure
    with ExitStack() as stack:
        stack.callback(backend.close)
        _reserve_radio(stack, backend, et)
        stack.enter_context(closing(Presence("et", config.address.to_connect, config.bench.mode)))
        presence = stack.enter_context(closing(Presence("et", config.address.to_connect, et)))
        peer = stack.enter_context(closing(Peer(config, keys.role_of("ET", et), m.ToEt)))
        stack.callback(peer.send, m.Bye())
        guard = None if backend.radio_driver(et).is_instant else Guard(et, config.bus.lease_s)
        limit_s = config.bus.lease_s + 2 * getattr(config.ets[et].driver, "timeout_s", 1.0)
        make_radio = (lambda: guard.watch(backend.radio(et))) if guard else (lambda: backend.radio(et))
        radio = RadioControl(make_radio, min(limit_s, m.LONGEST_RADIO_CALL_S))
        stack.callback(_close_radio, radio, guard)
        log.info("ET %d in %s mode, silent; looking for the ER at %s", et, config.bench.mode, config.bus.address)
        daemon = EtDaemon(backend, et, peer, radio, guard, presence, time.monotonic())
        while not stop.is_set():
            worker = radio.worker
            message = peer.receive(
                _CLOSING_POLL_S if worker.is_closing else None, worker.wake_fd if worker.busy else None
            )
            daemon.step(message, time.monotonic())
    log.info("stopped")


def _reserve_radio(stack: ExitStack, backend: Backend, et: int) -> None:
    for name in backend.radio_names(et):
        try:
            stack.enter_context(closing(Presence("radio", name, alone=True)))
        except OSError:
            if present("et", backend.config.address.to_connect, et):
                raise RefusedError(f"id {et} is already in use by a daemon on this machine; stop it first") from None
            raise RefusedError(
                f"ET {et}: the radio {name} is already in use by another ET on this machine; give each its own"
            ) from None


def _close_radio(radio: RadioControl, guard: Guard | None) -> None:
    is_off = radio.worker.close(wait=True) or not radio.device
    if guard:
        guard.close(is_off)
    if radio.worker.is_closing:
        raise DeviceError("the radio's driver hangs, so it may still be on; run `testbed off --local`")


class EtDaemon:
    def __init__(
        self,
        backend: Backend,
        et: int,
        peer: Peer,
        radio: RadioControl,
        guard: Guard | None,
        presence: Presence,
        now: float,
    ) -> None:
        self._guard, self._presence = guard, presence
        self._guarded_until = math.inf
        self._off_at: float | None = None  # when `testbed off` ran on this machine, until the ER has been told
        self._backend, self._config, self._id, self._peer, self._radio = backend, backend.config, et, peer, radio
        self._lease_s = self._config.bus.lease_s
        self._lease = LeaseTimer(self._lease_s)
        self._agent = Agent(et, find_half)
        self._limits = self._config.limits(et)
        self._code = dict(load_protocols()) | backend.code_of(RADIOS, self._config.ets[et].section.radio)
        self._membership = Membership(peer, self._lease_s, now)
        self._sequence = 0
        self._applied: m.Applied | None = None  # sent once the radio has done it
        self._report_due = False
        self._welcome = b""
        self._unusable_welcomes: list[m.Welcome] = []
        self._open_after(now + _OPEN_UNASKED_AFTER_S)  # an earlier user may have left the radio on

    def step(self, message: m.ToEt | None, now: float) -> None:
        """One turn of the loop: the lease, then the message, the radio, and what is due to be said."""
        if self._lease.has_lapsed(now):  # before the message: it may have waited through a stall
            self._leave_run("its lease ran out")
        if message is not None:
            self._membership.heard_at = now
            self._handle(message, now)
        if message is None or now >= self._membership.speak_at:
            self._obey_local_off(now)
        self._update_radio(now)
        if self._guard:
            self._tell_guard(self._guard, now >= self._membership.speak_at)
        if now >= self._membership.speak_at:
            self._ping_or_hello(now)

    def _handle(self, message: m.ToEt, now: float) -> None:
        match message:
            case m.Command():
                self._obey(message)
            case m.Lease() if self._membership.joined:
                run = self._lease.run
                if not self._obey_local_off(now) and self._lease.accept(message, now):
                    self._guarded_until = self._lease.until
                    self._radio.silent_by(self._guarded_until)
                    if self._guard:  # before the gain goes up
                        self._guard.silent_by(self._guarded_until)
                    if message.run != run:
                        self._arm(message)
            case m.PingNow():
                self._membership.speak_at = now
            case m.Silence():
                self._lease.forget_pings()
                self._leave_run()
                self._radio.silence()
                self._report_due = True
            case m.Welcome() if not self._membership.joined:
                self._join(message, now)
            case m.Wait():
                self._open_after(now + 2 * self._lease_s)
            case m.HelloAgain() if self._membership.joined:
                self._leave_er("the ER no longer knows it")
            case m.Refused():
                raise RefusedError(f"the ER refused ET {self._id}: {message.reason}")

    def _arm(self, lease: m.Lease) -> None:
        if refusal := self._limits.refusal(lease.gain_db, lease.frequency_hz):
            self._leave_run(refusal)
        else:
            if lease.frequency_hz != self._backend.frequency_hz:  # a driver is made for one frequency
                self._backend.tune(lease.frequency_hz)
                self._radio.reopen()
            self._radio.arm(lease.run, lease.gain_db)
            self._sequence, self._applied = 0, m.Applied(lease.run, 0, self._agent.handle(Reset()))

    def _obey(self, command: m.Command) -> None:
        run = self._lease.run
        if command.run != run or not run:
            self._peer.send(m.Fault(command.run, "it holds no lease for this run"))
        elif command.sequence > self._sequence + 1:
            self._leave_run("it missed a command")
        elif command.sequence > self._sequence:
            self._sequence = command.sequence
            if command.event is None:
                self._radio.emit_again()
                self._applied = m.Applied(run, command.sequence, Action())
                return
            try:
                action = self._agent.handle(command.event)
            except (Exception, SystemExit) as error:  # a plug-in's bug ends only the run
                self._leave_run(explain(error))
            else:
                if type(command.event) in (Verify, Reset):
                    self._radio.verify()
                self._radio.emit(action.phase, action.amplitude)
                self._applied = m.Applied(run, command.sequence, action)

    def _update_radio(self, now: float) -> None:
        radio = self._radio
        problem = radio.problem
        try:
            if radio.update(now, self._applied is not None) and self._applied:
                underflows = radio.underflows()
                self._peer.send(self._applied if underflows is None else replace(self._applied, underflows=underflows))
                self._applied = None
        except DeviceError as error:
            if not radio.device:  # at start, an absent radio is most likely a wrong config
                raise
            self._leave_run(str(error))
        if self._presence.owes_answer and radio.actual == SILENT == radio.wanted:
            self._presence.answer(self._config.bench.mode)
        if radio.problem != problem:
            state = f"may still be on: {radio.problem}" if radio.problem else f"{radio.device}, silent"
            log.log(logging.ERROR if radio.problem else logging.INFO, "radio: %s", state)
        if self._membership.joined and (radio.problem != problem or (self._report_due and not radio.worker.busy)):
            self._peer.send(m.Report(self._node()))
            self._report_due = False

    def _node(self) -> m.NodeState:
        radio = self._radio
        node = this_node(radio.device, radio.problem, self._limits, self._code)
        return replace(node, is_opening=radio.is_opening, caveats=radio.caveats)

    def _tell_guard(self, guard: Guard, sign_of_life_due: bool) -> None:
        """After a run, until the radio confirms its silence, the guard must see that it is not this loop that hangs."""
        if self._guarded_until < math.inf and not self._lease.run and self._radio.actual == SILENT:
            self._guarded_until = math.inf
            guard.silent_by(math.inf)
        elif sign_of_life_due or (self._guarded_until < math.inf and not self._lease.run):
            guard.silent_by(self._guarded_until)

    def _obey_local_off(self, now: float) -> bool:
        if (moment := self._presence.asked_off_at()) is not None:
            self._off_at = moment
            if self._presence.owes_answer:
                self._radio.silence()
        if self._off_at is None:
            return False
        if self._membership.joined and self._peer.send(m.LocalOff(max(0.0, now - self._off_at))):
            self._off_at = None
        self._lease.forget_pings()
        self._leave_run("`testbed off` was run on its machine")
        return True

    def _leave_run(self, fault: str | None = None) -> None:
        if run := self._lease.run:
            self._lease.end()
            self._radio.silence()
            self._applied = None
            if fault:
                log.warning("left the run, turning RF off: %s", fault)
                self._peer.send(m.Fault(run, fault))

    def _ping_or_hello(self, now: float) -> None:
        if not self._radio.worker.is_closing:  # a driver that hangs for good needs a new process
            feed_watchdog()
        if self._membership.has_lost_the_hub(now):
            self._leave_run("the ER does not answer")
        self._membership.speak(now, self._hello, lambda: self._lease.ping(now))

    def _hello(self) -> m.Hello:
        return m.Hello(self._id, self._membership.instance, m.SharedConfig.of(self._config), self._node())

    def _join(self, welcome: m.Welcome, now: float) -> None:
        if welcome.air != self._welcome:
            try:
                self._backend.join(welcome.air)
            except DeviceError as error:
                self._unusable_welcomes = [*self._unusable_welcomes[1 - _WELCOMES_TO_BELIEVE :], welcome]
                if self._unusable_welcomes.count(welcome) == _WELCOMES_TO_BELIEVE:
                    raise
                log.warning("%s; asking again", error)
                return
            self._welcome = welcome.air
            self._radio.reopen()
        self._open_after(now)
        self._report_due = True
        self._membership.join()

    def _open_after(self, moment: float) -> None:
        if self._backend.can_open_radios and not self._radio.device:
            self._radio.open_at = moment

    def _leave_er(self, reason: str) -> None:
        self._leave_run(reason)
        self._membership.leave(reason)
