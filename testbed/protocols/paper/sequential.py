"""Sequential training: the token holder aligns itself to the sum of those before it."""

from testbed import Protocol, Steps, Training, Transmitter, read, slot, tell
from testbed.protocols.paper.search import Search, SearchSettings, judge_interval


class _SequentialEt(Transmitter):
    def on_start(self) -> None:
        self.phase = 0.0
        self.on = self.et == self.roster[0]
        if self.on:
            self.pass_token()

    def on_token(self) -> None:
        self._search = Search(self.settings)
        self.phase = self._search.next_phase()
        self.on = self.listening = True

    def on_tick(self, bits: str) -> None:
        self.phase = self._search.next_phase(bits)
        if self._search.done:
            self.listening = False
            self.pass_token()


def _receive(training: Training) -> Steps:
    yield training.start()
    feedback = ""
    for _ in training.roster[1:]:
        # One holder's last feedback moves the token, and the token starts the next one's first probe.
        feedback = yield from judge_interval(training.settings, slot(feedback) if feedback else read())
    yield tell(feedback)


SEQUENTIAL = Protocol(
    _receive,
    _SequentialEt,
    lambda settings, ets: (ets - 1) * settings.interval_slots,
    SearchSettings,
    name="sequential",
)
