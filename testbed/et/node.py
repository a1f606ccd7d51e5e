"""One ET on the bus: it keeps its own protocol state, and radiates only under its own lease."""

import logging
import math

from msgspec.structs import replace

from testbed.backend import Backend
from testbed.bus import messages as m
from testbed.bus.identity import this_node
from testbed.bus.membership import Membership
from testbed.bus.peer import Peer
from testbed.devices.radios import RADIOS
from testbed.errors import DeviceError, RefusedError, explain
from testbed.et.lease import LeaseTimer
from testbed.et.radio_control import RadioControl
from testbed.presence import Presence
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Reset, Verify
from testbed.trial.protocol_code import load_protocols
from testbed.trial.protocols import find_half

log = logging.getLogger(__name__)

# A second daemon with this id must not disturb the first one's radio, so the ER gets a moment to object.
_OPEN_UNASKED_AFTER_S = 0.5
_TURNED_OFF = "`testbed off` was run on its machine"
_WELCOMES_TO_BELIEVE = 3  # one that cannot be used may be garbled; the same one again and again is not


class EtNode:
    """The hub has one run at a time, so the ETs of a radio that are in a run leave it together."""

    def __init__(
        self, backend: Backend, et: int, peer: Peer, radio: RadioControl, presence: Presence, now: float
    ) -> None:
        self._backend = backend
        self._config = backend.config
        self._id = et
        self._peer = peer
        self._radio = radio
        self._presence = presence
        self._neighbours = self._config.ets_on_the_radio_of(et)  # itself too
        self._channel = self._neighbours.index(et)
        self._off_at: float | None = None  # when `testbed off` ran on this machine, until the ER has been told
        self._lease_s = self._config.bus.lease_s
        self._lease = LeaseTimer(self._lease_s)
        self._agent = Agent(et, find_half)
        self._limits = self._config.limits(et)
        self._code = dict(load_protocols()) | backend.code_of(RADIOS, self._config.ets[et].section.radio)
        self._membership = Membership(peer, self._lease_s, now)
        self._sequence = 0
        self._applied: m.Applied | None = None  # sent once the radio has done it
        self._report_due = False
        self._unusable_welcomes: list[m.Welcome] = []
        self._open_after(now + _OPEN_UNASKED_AFTER_S)  # an earlier user may have left the radio on

    @property
    def leased_until(self) -> float:
        """Infinite outside a run."""
        return self._lease.until if self._lease.run else math.inf

    @property
    def speak_at(self) -> float:
        return self._membership.speak_at

    @property
    def owes_answer(self) -> bool:
        return self._applied is not None

    def hear(self, message: m.ToEt | None, now: float) -> None:
        self._follow_the_radio()
        if self._lease.has_lapsed(now):  # before the message: it may have waited through a stall
            self._leave_run("its lease ran out")
        if message is not None:
            self._membership.heard_at = now
            self._handle(message, now)
        if message is None or now >= self._membership.speak_at:
            self._obey_local_off(now)

    def answer(self, radio_is_as_wanted: bool, problem_has_changed: bool) -> None:
        """Tells what the radio has done."""
        radio = self._radio
        self._follow_the_radio()
        if radio_is_as_wanted and self._applied:
            underflows = radio.underflows()
            self._peer.send(self._applied if underflows is None else replace(self._applied, underflows=underflows))
            self._applied = None
        if self._presence.owes_answer and radio.is_silent:
            self._presence.answer(self._config.bench.mode)
        if self._membership.joined and (problem_has_changed or (self._report_due and not radio.worker.busy)):
            self._peer.send(m.Report(self._node()))
            self._report_due = False

    def ping_or_hello(self, now: float) -> None:
        if self._membership.has_lost_the_hub(now):
            self._leave_run("the ER does not answer")
        self._membership.speak(now, self._hello, lambda: self._lease.ping(now))

    def _handle(self, message: m.ToEt, now: float) -> None:
        match message:
            case m.Command():
                self._obey(message)
            case m.Lease() if self._membership.joined:
                run = self._lease.run
                if not self._obey_local_off(now) and self._lease.accept(message, now) and message.run != run:
                    self._arm(message)
            case m.PingNow():
                self._membership.speak_at = now
            case m.Silence():
                self._lease.forget_pings()
                self._leave_run()
                self._radio.confirm_silence()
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
            self._radio.arm(lease.run, self._channel, lease.gain_db)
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
                self._radio.emit(self._channel, action.phase, action.amplitude)
                self._applied = m.Applied(run, command.sequence, action)

    def _node(self) -> m.NodeState:
        radio = self._radio
        is_shared = radio.device and len(self._neighbours) > 1
        device = f"TX{self._channel + 1} of {radio.device}" if is_shared else radio.device
        node = this_node(device, radio.problem, self._limits, self._code)
        first = self._config.second_channels.get(self._id)
        return replace(node, is_opening=radio.is_opening, caveats=radio.caveats, second_channel_of=first)

    def _obey_local_off(self, now: float) -> bool:
        if (moment := self._presence.asked_off_at()) is not None:
            self._off_at = moment
            if self._presence.owes_answer:
                self._radio.silence(_TURNED_OFF)
        if self._off_at is None:
            return False
        if self._membership.joined and self._peer.send(m.LocalOff(max(0.0, now - self._off_at))):
            self._off_at = None
        self._lease.forget_pings()
        self._leave_run(_TURNED_OFF)
        return True

    def _leave_run(self, fault: str | None = None) -> None:
        if self._lease.run:
            self._radio.silence(fault and f"ET {self._id}, on the same radio, left the run: {fault}")
            self._end_lease(fault)

    def _follow_the_radio(self) -> None:
        """It may have left the run, through a failure or for its other ET."""
        if self._lease.run not in (0, self._radio.wanted.run):
            self._end_lease(self._radio.why_the_run_ended)

    def _end_lease(self, fault: str | None) -> None:
        run = self._lease.run
        self._lease.end()
        self._applied = None
        if fault:
            log.warning("ET %d left the run, turning RF off: %s", self._id, fault)
            self._peer.send(m.Fault(run, fault))

    def _hello(self) -> m.Hello:
        return m.Hello(self._id, self._membership.instance, m.SharedConfig.of(self._config), self._node())

    def _join(self, welcome: m.Welcome, now: float) -> None:
        if welcome.air != self._backend.joined_air:
            try:
                self._backend.join(welcome.air)
            except DeviceError as error:
                self._unusable_welcomes = [*self._unusable_welcomes[1 - _WELCOMES_TO_BELIEVE :], welcome]
                if self._unusable_welcomes.count(welcome) == _WELCOMES_TO_BELIEVE:
                    raise
                log.warning("%s; asking again", error)
                return
            self._backend.joined_air = welcome.air
            self._radio.silence("the ER has restarted")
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
