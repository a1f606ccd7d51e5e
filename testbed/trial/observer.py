"""What can be believed about a trial: its efficiency, and the doubts. A simulated air simply knows."""

import cmath
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.trial.link import Router, Truth
from testbed.trial.records import Stage

if TYPE_CHECKING:
    from testbed.trial.slots import Slots


class Observer(ABC):
    """A trial calls it at each turn of its outline. It may take readings of its own, which no protocol sees."""

    efficiency: float | None = None  # of the trained beam
    # The efficiencies of the training's slots are to be multiplied by this. None withdraws them.
    training_factor: float | None = 1.0
    vouches_for_hold = True
    vouches_for_energy = True
    true_rf_w: float | None = None  # of the trained beam
    true_power_w: float | None = None

    @abstractmethod
    def note(self, reading: Reading, stage: Stage, router: Router) -> float | None:
        """Is given every reading of the trial, and returns its efficiency."""

    @abstractmethod
    def arrived_w(self, reading: Reading) -> float | None:
        """The power of the slot that was just read, if it is known in watts."""

    async def before_training(self, slots: "Slots") -> None: ...

    @abstractmethod
    async def read_beam(self, slots: "Slots") -> Reading:
        """The reading that stands for the trained beam, which stays as it is."""

    async def after_scan(self, slots: "Slots") -> None: ...

    async def after_hold(self, slots: "Slots") -> None: ...

    async def at_end(self, slots: "Slots") -> None:
        """The beam is no longer needed."""

    @abstractmethod
    def arrival(self, et: int) -> tuple[float | None, float | None]:
        """The ET's RF power and its phase in degrees at the ER after training, where known."""

    @abstractmethod
    def doubts(self) -> list[Finding]: ...


class TrueObserver(Observer):
    def __init__(self, truth: Truth, averages: int) -> None:
        self._truth = truth
        self._averages = averages
        self._arrivals: dict[int, complex] = {}
        self._doubts: list[Finding] = []

    def note(self, reading: Reading, stage: Stage, router: Router) -> float:
        return self._truth.slot_efficiency

    def arrived_w(self, reading: Reading) -> float:
        return self._truth.slot_power_w

    async def read_beam(self, slots: "Slots") -> Reading:
        truth = self._truth
        arrivals = truth.arrivals()
        self._arrivals = {et: arrivals[et] for et in slots.router.ets_on()}
        self.efficiency = truth.efficiency()
        reading = await slots.read_aside("check")
        self.true_rf_w = truth.slot_rf_w
        self.true_power_w = truth.slot_power_w
        if slots.is_timed:  # only a slot brings the ETs that were muted up to date
            self.efficiency = truth.slot_efficiency
        if reading.below_floor or reading.level <= 0 or truth.is_lost_in_floor(self._averages):
            self._doubts.append(finding("no_beam"))
        if reading.saturated:
            self._doubts.append(finding("saturated"))
        if dead := [et for et, field in self._arrivals.items() if not field]:
            self._doubts.append(finding("unheard_et", ets=dead))
        return reading

    def arrival(self, et: int) -> tuple[float | None, float | None]:
        if et not in self._arrivals:
            return None, None
        field = self._arrivals[et]
        return abs(field) ** 2, math.degrees(cmath.phase(field))

    def doubts(self) -> list[Finding]:
        if self._truth.bursts:
            return [*self._doubts, finding("interference")]
        return self._doubts
