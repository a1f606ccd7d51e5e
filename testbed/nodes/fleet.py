"""The ER's knowledge of the ETs: who is there, who is armed, and who still owes an answer."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.hub import Hub
from testbed.errors import BenchError
from testbed.nodes.identity import random_id
from testbed.training.events import Action, Event

log = logging.getLogger(__name__)


@dataclass
class _Member:
    et: int
    route: bytes
    instance: int
    node: m.Node
    heard_at: float
    reported_at: float = 0.0
    challenged_at: float | None = None  # when a second daemon asked for this id
    sequence: int = 0


class Fleet:
    """`welcome` makes the greeting for an ET that joins; `lease_left` is the operator's remaining time."""

    def __init__(
        self, hub: Hub, terms: m.Terms, welcome: Callable[[], m.Welcome], lease_left: Callable[[], float]
    ) -> None:
        self.run = 0
        self.gains_db: dict[int, float] = {}
        self.fault: str | None = None  # why the run is broken
        self.owing: set[int] = set()
        self.answers: list[tuple[int, Action]] = []
        self._hub, self._terms, self._welcome, self._lease_left = hub, terms, welcome, lease_left
        self._members: dict[int, _Member] = {}
        self._by_route: dict[bytes, _Member] = {}

    def nodes(self, reported_since: float = 0.0) -> dict[int, m.Node]:
        members = sorted(self._members.items())
        return {et: member.node for et, member in members if member.reported_at > reported_since}

    def __len__(self) -> int:
        return len(self._members)

    def knows(self, route: bytes) -> bool:
        return route in self._by_route

    def handle(self, route: bytes, role: str | None, message: m.FromEt) -> None:
        if isinstance(message, m.Hello):
            self._greet(route, role, message)
            return
        member = self._by_route.get(route)
        if member is None or (role is not None and role != keys.et_role(member.et)):
            self._hub.send(route, m.Stranger())
            return
        member.heard_at = time.monotonic()
        match message:
            case m.Applied():
                if message.run == self.run and message.sequence == member.sequence and member.et in self.owing:
                    self.owing.remove(member.et)
                    self.answers.append((member.et, message.action))
            case m.Ping():
                self._answer_ping(member, message)
            case m.Report():
                member.node, member.reported_at = message.node, member.heard_at
            case m.Fault() if message.run == self.run:
                self._break_run(member.et, f"failed: {message.reason}")
            case m.Bye():
                self._drop(member, "was stopped")

    def begin_run(self, gains_db: dict[int, float]) -> None:
        """Each ET arms itself when its next ping is answered, and then owes nothing."""
        self.end_run()
        self.run, self.gains_db = random_id(), gains_db
        self.owing, self.answers = set(gains_db), []
        for et in gains_db:
            member = self._member(et)
            member.sequence = 0
            self._send(member, m.Wake())

    def command(self, events: Sequence[tuple[int, Event]]) -> None:
        """Sends them all before any answer is awaited, so that the radios' latencies overlap."""
        self.answers = []
        for et, event in events:
            if et not in self.gains_db:
                raise BenchError(f"ET {et} is not part of this run")
            member = self._member(et)
            member.sequence += 1
            self.owing.add(et)
            self._send(member, m.Command(self.run, member.sequence, event))

    def end_run(self) -> None:
        if self.run:
            self.silence()

    def silence(self) -> None:
        self.run, self.gains_db, self.fault, self.owing = 0, {}, None, set()
        for member in list(self._members.values()):
            self._send(member, m.Silence())

    def call_roll(self) -> None:
        """Finds out at once who has disconnected."""
        for member in list(self._members.values()):
            self._send(member, m.Wake())

    def drop_silent(self, now: float) -> None:
        for member in list(self._members.values()):
            if now - member.heard_at > 1.5 * self._terms.lease_s:
                self._drop(member, "stopped answering")

    def _answer_ping(self, member: _Member, ping: m.Ping) -> None:
        gain_db = self.gains_db.get(member.et)
        if gain_db is None or self.fault:
            self._send(member, m.Lease(ping.nonce, 0, 0.0, None))
        else:
            self._send(member, m.Lease(ping.nonce, self.run, self._lease_left(), gain_db))

    def _greet(self, route: bytes, role: str | None, hello: m.Hello) -> None:
        name = f"ET {hello.et}"
        refusal = self._terms.disagreement(hello.terms, name)
        if role is not None and role != keys.et_role(hello.et):
            refusal = f"its key is that of {role}, which cannot act as {name}"
        other = self._members.get(hello.et)
        if not refusal and other and other.instance != hello.instance and self._send(other, m.Wake()):
            # Only an answer proves that the first daemon lives: its connection outlasts a power cut.
            other.challenged_at = other.challenged_at or time.monotonic()
            if other.heard_at < other.challenged_at:
                self._hub.send(route, m.Wait())
                return
            other.challenged_at = None
            refusal = f"id {hello.et} is already in use by a running daemon on {other.node.host}; stop it first"
        if refusal:
            self._hub.complaints.add(f"refused {name} on {hello.node.host}: {refusal}")
            self._hub.send(route, m.Refused(refusal))
            return
        member = self._by_route.get(route)
        if member is None or (member.et, member.instance) != (hello.et, hello.instance):
            for earlier in (self._members.get(hello.et), member):
                if earlier:
                    self._drop(earlier, "reconnected")
            member = _Member(hello.et, route, hello.instance, hello.node, time.monotonic())
            self._members[hello.et] = self._by_route[route] = member
            log.info("%s joined from %s", name, hello.node.host)
        member.heard_at = time.monotonic()
        self._send(member, self._welcome())

    def _member(self, et: int) -> _Member:
        if et not in self._members:
            raise BenchError(self.fault or f"ET {et} is not connected")
        return self._members[et]

    def _send(self, member: _Member, message: m.ToEt) -> bool:
        sent = self._hub.send(member.route, message)
        if not sent:
            self._drop(member, "disconnected")
        return sent

    def _drop(self, member: _Member, what_happened: str) -> None:
        if self._members.get(member.et) is member:
            del self._members[member.et], self._by_route[member.route]
            log.info("ET %d %s", member.et, what_happened)
            self._break_run(member.et, what_happened)

    def _break_run(self, et: int, what_happened: str) -> None:
        if et in self.gains_db and self.fault is None:
            self.fault = f"ET {et} {what_happened}"
