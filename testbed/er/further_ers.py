"""The hub's knowledge of the further ERs: who is there, who takes part, and who still owes an answer."""

from collections.abc import Callable, Iterable, Mapping

from testbed.bus import messages as m
from testbed.er.roll import Roll
from testbed.errors import BenchError

# One that takes part is given up this early, so that RF is off within a lease of its last word.
_SILENT_LEASES = 0.75


class FurtherErs:
    """Takes the time as an argument, and puts what it has to say in `outbox`.

    `break_run` is given the cause, when an ER that takes part is lost.
    """

    def __init__(self, outbox: m.Outbox, shared: m.SharedConfig, break_run: Callable[[str], None]) -> None:
        self.roll = Roll("ER", outbox, shared, m.Welcome(b""), self._left)
        self.states: dict[int, m.ErState] = {}  # of those that are connected
        self.fault: str | None = None  # which of those that take part was lost
        self.unanswered: set[int] = set()
        self.answers: dict[int, m.Answer] = {}
        self._outbox = outbox
        self._silent_s = _SILENT_LEASES * shared.lease_s
        self._break_run = break_run
        self._taking_part: set[int] = set()
        self._run = 0
        self._sequence = 0

    def handle(self, route: bytes, role: str | None, message: m.FromFurtherEr, now: float) -> None:
        if isinstance(message, m.ErHello):
            if self.roll.greet(route, role, message, now):
                self.states[message.id] = message.state
            return
        er = self.roll.heard_from(route, role, now)
        if er is None:
            return
        if isinstance(message, m.ErReport):
            self.states[er.id] = message.state
            self._outbox.append((route, m.Noted()))
        elif message.run == self._run and message.sequence == self._sequence and er.id in self.unanswered:
            self.unanswered.remove(er.id)
            self.answers[er.id] = message

    def take_part(self, ers: Iterable[int]) -> None:
        """From now on, losing one of these breaks the run."""
        self._taking_part = set(ers)
        self.fault = None
        if absent := self._taking_part - self.states.keys():
            raise BenchError(f"ER {min(absent)} is not connected")

    def ask(self, run: int, jobs: Mapping[int, m.Job]) -> None:
        """Sends them all before any answer is awaited. No answer to an earlier question counts any more."""
        self._run = run
        self._sequence += 1
        self.unanswered = set(jobs)
        self.answers = {}
        for er, job in jobs.items():
            self._outbox.append((self.roll.connected[er].route, m.Ask(run, self._sequence, job)))

    def drop_silent(self, now: float) -> None:
        self.roll.drop_silent(now)
        for er in list(self.roll.connected.values()):
            if er.id in self._taking_part and now - er.heard_at > self._silent_s:
                self.roll.disconnected(er.route, "stopped answering")

    def _left(self, er: int, what_happened: str) -> None:
        del self.states[er]
        self.unanswered.discard(er)
        if er in self._taking_part and not self.fault:
            self.fault = f"ER {er} {what_happened}"
            self._break_run(self.fault)
