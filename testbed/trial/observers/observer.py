"""What can be believed about a trial: its efficiency, and the doubts."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import PowerKind
from testbed.findings import Finding, at_ers, finding
from testbed.protocols.receivers import Schedule
from testbed.trial.link import Readings, Router
from testbed.trial.records import Stage

if TYPE_CHECKING:
    from testbed.trial.slots import Slots, Totals


@dataclass(frozen=True)
class Arrived:
    """At one ER after training. Of a schedule, these are means over its beams."""

    reading: Reading
    true_rf_w: float | None = None
    true_power_w: float | None = None


class Observer(ABC):
    """A trial calls it at each turn of its outline. It may take readings of its own, which no protocol sees."""

    efficiency: float | None = None  # of the trained beam or schedule
    # The efficiencies of the training's slots are to be multiplied by this. None withdraws them.
    training_factor: float | None = 1.0
    vouches_for_energy = True

    def __init__(self, power_kinds: Mapping[int, PowerKind]) -> None:
        self.power_kinds = power_kinds  # what each ER's meter reads
        # By ER, where a schedule has them.
        self.turns_power_w: dict[int, float] = {}
        self.null_db: dict[int, float | None] = {}

    @abstractmethod
    def note(self, readings: Readings, stage: Stage, router: Router) -> float | None:
        """Is given every slot of the trial, and returns its efficiency."""

    @abstractmethod
    def arrived_w(self, reading: Reading) -> float | None:
        """The hub's power in the slot that was just read, if it is known in watts."""

    async def before_training(self, slots: "Slots") -> None: ...

    @abstractmethod
    async def read_beam(self, slots: "Slots") -> dict[int, Arrived]:
        """By ER. The trained beam stays as it is."""

    @abstractmethod
    async def read_schedule(self, slots: "Slots", schedule: Schedule) -> dict[int, Arrived]:
        """In place of `read_beam`, after sounding."""

    async def after_scan(self, slots: "Slots") -> None: ...

    async def after_hold(self, slots: "Slots") -> None: ...

    async def at_end(self, slots: "Slots") -> None:
        """The beam is no longer needed."""

    def hold_efficiency(self, held: "Totals") -> float | None:
        return held.efficiency_sum / held.slots_with_efficiency if held.slots_with_efficiency else None

    @abstractmethod
    def arrival(self, et: int) -> tuple[float | None, float | None]:
        """The ET's RF power and its phase in degrees at the hub after training, where known."""

    @abstractmethod
    def doubts(self) -> list[Finding]: ...

    def named(self, found: Iterable[tuple[int, Finding]]) -> list[Finding]:
        """Each finding comes with its ER, which is worth saying only where there are several."""
        if len(self.power_kinds) > 1:
            return at_ers(found)
        return list({each.code: each for _, each in found}.values())


def doubts_of(schedule: Schedule) -> list[tuple[int, Finding]]:
    """What sounding itself found, by ER."""
    found = [(er, finding("poor_fit")) for er in schedule.poorly_fitted]
    return found + [(er, finding("no_null")) for er in schedule.beyond_a_null]
