"""Which daemons of one kind are connected to the hub: one for each id, for as long as it keeps speaking."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from testbed.bus import keys
from testbed.bus import messages as m

log = logging.getLogger(__name__)

_SILENT_LEASES = 1.5  # then a daemon is taken for gone


@dataclass
class Member:
    id: int
    route: bytes
    instance: int
    node: m.NodeState
    heard_at: float
    sequence: int = 0  # of the last command to an ET
    rivals: dict[int, float] = field(default_factory=dict)  # when each other daemon first asked for this id


class Roll:
    """`on_leave` is given the id of one that has gone, and what happened to it."""

    def __init__(
        self,
        kind: keys.Kind,
        outbox: m.Outbox,
        shared: m.SharedConfig,
        welcome: m.Welcome,
        on_leave: Callable[[int, str], None],
    ) -> None:
        self.connected: dict[int, Member] = {}
        self.by_route: dict[bytes, Member] = {}
        self._kind = kind
        self._outbox = outbox
        self._shared = shared
        self._welcome = welcome
        self._on_leave = on_leave

    def greet(self, route: bytes, role: str | None, hello: m.Hello | m.ErHello, now: float) -> bool:
        """Whether the sender is on the roll now."""
        name = f"{self._kind} {hello.id}"
        refusal = self._shared.disagreement(hello.shared, name)
        if not self._may_act_as(role, hello.id):
            refusal = f"its key is that of {role}, which cannot act as {name}"
        other = self.connected.get(hello.id)
        if not refusal and other and other.instance != hello.instance:
            # Only an answer proves that the first daemon lives: its connection outlasts a power cut.
            other.rivals = {rival: at for rival, at in other.rivals.items() if now - at < 2 * self._shared.lease_s + 1}
            if other.heard_at <= other.rivals.setdefault(hello.instance, now):
                self._outbox += [(other.route, m.PingNow()), (route, m.Wait())]
                return False
            refusal = f"id {hello.id} is already in use by a running daemon on {other.node.host}; stop it first"
        if refusal:
            self._outbox.append((route, m.Refused(refusal)))
            return False
        if other is None or other.route != route:
            self.disconnected(other.route if other else b"", "reconnected")
            self.disconnected(route, "reconnected")
            other = Member(hello.id, route, hello.instance, hello.node, now)
            self.connected[hello.id] = other
            self.by_route[route] = other
            log.info("%s joined from %s", name, hello.node.host)
        other.heard_at = now
        self._outbox.append((route, self._welcome))
        return True

    def heard_from(self, route: bytes, role: str | None, now: float) -> Member | None:
        """None for a stranger, who is told to say hello."""
        member = self.by_route.get(route)
        if member is None or not self._may_act_as(role, member.id):
            self._outbox.append((route, m.HelloAgain()))
            return None
        member.heard_at = now
        return member

    def tell_all(self, message: m.ToEt | m.ToFurtherEr) -> None:
        self._outbox += [(route, message) for route in self.by_route]

    def drop_silent(self, now: float) -> None:
        for member in list(self.connected.values()):
            if now - member.heard_at > _SILENT_LEASES * self._shared.lease_s:
                self.disconnected(member.route, "stopped answering")

    def disconnected(self, route: bytes, what_happened: str = "disconnected") -> None:
        if member := self.by_route.pop(route, None):
            del self.connected[member.id]
            log.info("%s %d %s", self._kind, member.id, what_happened)
            self._on_leave(member.id, what_happened)

    def _may_act_as(self, role: str | None, number: int) -> bool:
        return role is None or role == keys.role_of(self._kind, number)
