"""An ER's readings as the hub keeps them."""

from dataclasses import dataclass

from testbed.errors import BenchError
from testbed.protocols.protocol import Training
from testbed.protocols.receivers import Receiver, Role
from testbed.protocols.rectenna import Curve, Rectenna


@dataclass(frozen=True)
class ProbeReading:
    power_w: float  # as the meter has it: DC or RF
    saturated: bool = False
    dark: bool = False  # too faint for the meter


class Ear:
    """One ER, and what its meter's readings mean."""

    def __init__(self, training: Training, receiver: Receiver) -> None:
        self.id = receiver.id
        self.receiver = receiver
        self.meter_curve: Curve | None = receiver.curve if receiver.id in training.dc_meters else None
        self._rectenna = Rectenna(receiver.curve) if receiver.curve else None
        self._training = training

    def last_sample(self) -> ProbeReading:
        heard = self._training.heard[self.id]
        if heard.power_w is None:
            raise BenchError(f"the meter of ER {self.id} gives no power, which sounding needs")
        return ProbeReading(max(heard.power_w, 0.0), heard.saturated, heard.below_floor or heard.power_w <= 0)

    def rf_w(self, read_w: float) -> float:
        return self._rectenna.rf_w(read_w) if self._rectenna and self.meter_curve else read_w

    def harvested_w(self, rf_w: float) -> float:
        return self._rectenna.dc_w(rf_w) if self._rectenna else rf_w


def ears_of(training: Training, *roles: Role) -> list[Ear]:
    return [Ear(training, receiver) for receiver in training.receivers if receiver.role in roles]
