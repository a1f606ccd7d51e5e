"""The ER's knowledge of the ETs: who is there, who is armed, and who still owes an answer."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.identity import random_id
from testbed.errors import BenchError
from testbed.training.events import Action, Event
from testbed.trial.records import Setup

log = logging.getLogger(__name__)

_SILENT_LEASES = 1.5  # then an ET is taken for gone


@dataclass
class _Et:
    id: int
    route: bytes
    instance: int
    node: m.NodeState
    heard_at: float
    sequence: int = 0
    rivals: dict[int, float] = field(default_factory=dict)  # when each other daemon first asked for this id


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
        self.connected: dict[int, _Et] = {}
        self._outbox, self._shared, self._welcome = outbox, shared, welcome
        self._by_route: dict[bytes, _Et] = {}

    def nodes(self) -> dict[int, m.NodeState]:
        return {id_: et.node for id_, et in sorted(self.connected.items())}

    def handle(self, route: bytes, role: str | None, message: m.FromEt, now: float, lease_left: float) -> None:
        et = self._by_route.get(route)
        if type(message) is m.Hello:
            self._greet(route, role, message, now)
            return
        if et is None or (role is not None and role != keys.et_role(et.id)):
            self._outbox.append((route, m.HelloAgain()))
            return
        et.heard_at = now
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
                self._break_run(et, f"failed: {message.reason}")

    def applied(self, route: bytes, answer: m.Applied) -> None:
        et = self._by_route.get(route)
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
            et.sequence += 1
            self.unanswered.add(number)
            self._outbox.append((et.route, m.Command(self.run, et.sequence, event)))

    def end_run(self) -> None:
        if self.run:
            self.silence()

    def silence(self) -> None:
        self.run, self.gains_db = 0, {}
        self.tell_all(m.Silence())

    def turn_off(self) -> None:
        """Every ET must confirm anew, whatever it said before."""
        self.maybe_on |= self.connected.keys()
        self.silence()

    def all_have_answered(self) -> bool:
        return all(et.node.problem or et.id not in self.maybe_on for et in self.connected.values())

    def tell_all(self, message: m.ToEt) -> None:
        self._outbox += [(route, message) for route in self._by_route]

    def drop_silent(self, now: float) -> None:
        for et in list(self.connected.values()):
            if now - et.heard_at > _SILENT_LEASES * self._shared.lease_s:
                self.disconnected(et.route, "stopped answering")

    def disconnected(self, route: bytes, what_happened: str = "disconnected") -> None:
        if et := self._by_route.pop(route, None):
            del self.connected[et.id]
            log.info("ET %d %s", et.id, what_happened)
            self._break_run(et, what_happened)

    def _greet(self, route: bytes, role: str | None, hello: m.Hello, now: float) -> None:
        name = f"ET {hello.et}"
        refusal = self._shared.disagreement(hello.shared, name)
        if role is not None and role != keys.et_role(hello.et):
            refusal = f"its key is that of {role}, which cannot act as {name}"
        other = self.connected.get(hello.et)
        if not refusal and other and other.instance != hello.instance:
            # Only an answer proves that the first daemon lives: its connection outlasts a power cut.
            other.rivals = {rival: at for rival, at in other.rivals.items() if now - at < 2 * self._shared.lease_s + 1}
            if other.heard_at <= other.rivals.setdefault(hello.instance, now):
                self._outbox += [(other.route, m.PingNow()), (route, m.Wait())]
                return
            refusal = f"id {hello.et} is already in use by a running daemon on {other.node.host}; stop it first"
        if refusal:
            self._outbox.append((route, m.Refused(refusal)))
            return
        if other is None or other.route != route:
            self.disconnected(other.route if other else b"", "reconnected")
            self.disconnected(route, "reconnected")
            other = _Et(hello.et, route, hello.instance, hello.node, now)
            self.connected[hello.et] = self._by_route[route] = other
            log.info("%s joined from %s", name, hello.node.host)
        other.heard_at = now
        self._outbox.append((route, self._welcome))

    def _break_run(self, et: _Et, what_happened: str) -> None:
        if et.id in self.gains_db:
            self.fault = f"ET {et.id} {what_happened}"
            self.silence()
