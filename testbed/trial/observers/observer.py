"""What can be believed about a trial: its efficiency, its nulls, and the doubts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from testbed.measure.meter import MeterKind
from testbed.protocols.receivers import Schedule
from testbed.results.quantities import ErRecord, SlotRecord, TrialResult
from testbed.trial.link import Readings, Router
from testbed.trial.records import TrialSpec

if TYPE_CHECKING:
    from testbed.trial.slots import Slots


class Observer(ABC):
    """A trial calls it at each turn of its outline. It may take readings of its own, which no protocol sees.

    It writes what it finds into `result`, and takes from there the numbers that it cannot vouch for.
    """

    checks_the_beam = False  # whether it needs a complete beam after the hold

    def __init__(self, spec: TrialSpec, meters: Mapping[int, MeterKind]) -> None:
        """`meters` are those of every ER that is read."""
        roles = {er.id: er.role for er in spec.receivers}
        self.spec = spec
        self.meters = meters
        self.result = TrialResult({er: ErRecord(roles.get(er), meter.power_kind) for er, meter in meters.items()})

    @abstractmethod
    def note(self, record: SlotRecord, readings: Readings, router: Router) -> None:
        """Is given every reading of the trial, and adds to its record what it knows."""

    async def before_training(self, slots: "Slots") -> dict[int, float]:
        """Returns each meter's dark level, if it has measured them."""
        return {}

    @abstractmethod
    async def read_schedule(self, slots: "Slots", schedule: Schedule) -> Readings:
        """Returns each ER's mean over the beams. The ETs stay as they are."""

    @abstractmethod
    def arrival(self, et: int, amplitude: float) -> tuple[float | None, float | None]:
        """The ET's RF power and its phase in degrees at the hub, as `read_schedule` found them."""

    async def after_scan(self, slots: "Slots") -> None: ...

    async def after_hold(self, slots: "Slots") -> None: ...

    @abstractmethod
    async def conclude(self, slots: "Slots") -> None:
        """Has the last word on the result. The beam is no longer needed."""
