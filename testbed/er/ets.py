"""The ER's knowledge of the ETs: who is there, who is armed, and who still owes an answer."""

from collections.abc import Sequence

from testbed.bus import messages as m
from testbed.bus.identity import random_id
from testbed.er.roll import Member, Roll
from testbed.errors import BenchError
from testbed.protocols.events import Action, Event, Start
from testbed.trial.protocol_code import disagreement, load_protocols
from testbed.trial.records import Setup


class Ets:
    """A run is one arming of some ETs. Takes the time as an argument, and puts what it has to say in `outbox`."""

    def __init__(self, outbox: m.Outbox, shared: m.SharedConfig, welcome: m.Welcome) -> None:
        self.run = self.frequency_hz = 0
        self.gains_db: dict[int, float] = {}
        self.fault: str | None = None  # why the last run broke
        self.unanswered: set[int] = set()
        self.maybe_on: set[int] = set()  # armed, and not reported silent since
        self.answers: list[tuple[int, Action]] = []
        self.underflows: dict[int, int] = {}  # in this run, of each ET whose radio streams
        self.roll = Roll("ET", outbox, shared, welcome, self._left)
        self.connected = self.roll.connected
        self._outbox = outbox

    def nodes(self) -> dict[int, m.NodeState]:
        return {id_: et.node for id_, et in sorted(self.connected.items())}

    def handle(self, route: bytes, role: str | None, message: m.FromEt, now: float, lease_left: float) -> None:
        if type(message) is m.Hello:
            self.roll.greet(route, role, message, now)
            return
        et = self.roll.heard_from(route, role, now)
        if et is None:
            return
        match message:
            case m.Ping():
                run = self.run if et.id in self.gains_db else 0
                lease = m.Lease(message.nonce, run, lease_left, self.gains_db.get(et.id, 0.0), self.frequency_hz)
                self._outbox.append((route, lease))
            case m.Report():
                et.node = message.node
                if not message.node.problem and et.id not in self.gains_db:
                    self.maybe_on.discard(et.id)
            case m.Fault() if message.run == self.run:
                self._left(et.id, f"failed: {message.reason}")

    def applied(self, route: bytes, answer: m.Applied) -> None:
        et = self.roll.by_route.get(route)
        if et and answer.run == self.run and answer.sequence == et.sequence and et.id in self.unanswered:
            self.unanswered.remove(et.id)
            self.answers.append((et.id, answer.action))
            if answer.underflows is not None:
                self.underflows[et.id] = answer.underflows

    def begin_run(self, setup: Setup) -> None:
        """Each ET arms itself when its next ping is answered, and then owes nothing."""
        self.end_run()
        if absent := setup.gains_db.keys() - self.connected.keys():
            raise BenchError(f"ET {min(absent)} is not connected")
        self.run, self.gains_db, self.frequency_hz = random_id(), setup.gains_db, setup.frequency_hz
        self.fault, self.unanswered, self.underflows = None, set(setup.gains_db), {}
        self.maybe_on |= self.unanswered
        for et in map(self.connected.__getitem__, setup.gains_db):
            et.sequence = 0
            self._outbox.append((et.route, m.PingNow()))

    def command(self, events: Sequence[tuple[int, Event | None]]) -> None:
        """Sends them all before any answer is awaited, so that the radios' latencies overlap."""
        self.answers = []
        for number, event in events:
            if number not in self.gains_db:
                raise BenchError(f"ET {number} is not part of this run")
            et = self.connected[number]
            if type(event) is Start:
                self._require_same_code(et, event.protocol)
            et.sequence += 1
            self.unanswered.add(number)
            self._outbox.append((et.route, m.Command(self.run, et.sequence, event)))

    def end_run(self) -> None:
        if self.run:
            self.silence()

    def break_run(self, fault: str) -> None:
        if self.run:
            self.fault = fault
            self.silence()

    def silence(self) -> None:
        self.run, self.gains_db = 0, {}
        self.roll.tell_all(m.Silence())

    def turn_off(self) -> None:
        """Every ET must confirm anew, whatever it said before."""
        self.maybe_on |= self.connected.keys()
        self.silence()

    def all_have_answered(self) -> bool:
        return all(et.node.problem or et.id not in self.maybe_on for et in self.connected.values())

    def _require_same_code(self, et: Member, protocol: str) -> None:
        """An operator asks first, but cannot know of an ET that restarts, or of a protocol that another starts."""
        if fault := disagreement(protocol, load_protocols(), "the ER", {f"ET {et.id}": et.node.code}):
            raise BenchError(fault)

    def _left(self, et: int, what_happened: str) -> None:
        if et in self.gains_db:
            self.break_run(f"ET {et} {what_happened}")
