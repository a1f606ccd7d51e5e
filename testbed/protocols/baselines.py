"""The two protocols that use no slots."""

from testbed.protocols.protocol import Protocol, Steps, Training, Transmitter


class _FixedEt(Transmitter):
    def on_start(self) -> None:
        self.phase, self.on = 0.0, True


def _start_only(training: Training) -> Steps:
    yield training.start()


NONE = Protocol(_start_only, _FixedEt, lambda _settings, _ets: 0, batched="testbed.protocols.paper.batched:none")

# The oracle starts as NONE does. The trial engine, which alone sees the simulator's truth, then steers it.
OPTIMAL = Protocol(_start_only, _FixedEt, lambda _settings, _ets: 0)
