"""The two protocols that use no slots."""

from testbed import Protocol, Steps, Training, Transmitter


class _FixedEt(Transmitter):
    def on_start(self) -> None:
        self.phase, self.on = 0.0, True


def _start_only(training: Training) -> Steps:
    yield training.start()


def _start_for_the_oracle(training: Training) -> Steps:
    """The trial, which alone sees the simulator's truth, then steers the ETs."""
    yield training.start()


NONE = Protocol(_start_only, _FixedEt, lambda _settings, _ets: 0, name="none")
OPTIMAL = Protocol(_start_for_the_oracle, _FixedEt, lambda _settings, _ets: 0, name="optimal")
