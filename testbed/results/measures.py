"""What can be averaged, compared and drawn. It all follows from the declared quantities."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from testbed.devices.meters.reading import to_dbm
from testbed.results.quantities import OF_A_SLOT, OF_A_TRIAL, OF_AN_ER, OF_AN_ER_IN_A_SLOT, OVER_THE_SERVED, Quantity
from testbed.results.reader import Reader

# Numbers of trials.csv that the store keeps of an attempt, and that no trial computes.
_OF_AN_ATTEMPT = {
    "attempt": Quantity("attempt", name="attempt"),
    "underflows": Quantity("underflows", name="underflows"),
    "ets": Quantity("number of ETs", name="ets"),
}


@dataclass(frozen=True)
class Measure:
    """A quantity, and how it is taken. One in dBm shows the mean of the watts."""

    name: str
    quantity: Quantity
    is_of_an_er: bool = False
    over_served: str = ""  # "min" or "sum", if it asks for that however many ERs are served
    in_dbm: bool = False
    truth: Quantity | None = None  # taken in the quantity's place, wherever it is known
    is_own: bool = False  # a protocol's own. It has no unit here, so that it is averaged as given

    @property
    def unit(self) -> str:
        return "dBm" if self.in_dbm else self.quantity.unit

    @property
    def stem(self) -> str:
        """For the name of a file or a column."""
        if self.is_own:
            return f"recorded_{self.name}"
        return self.name.removesuffix("_dbm").removesuffix("_w")

    @property
    def is_held(self) -> bool:
        return bool(self.quantity.mean_of)

    @property
    def is_efficiency(self) -> bool:
        return self.quantity.form == "efficiency"

    @property
    def is_of_one_er(self) -> bool:
        """Whether each ER has its own, so that `er` can be a key."""
        return self.is_of_an_er and not self.over_served

    @property
    def is_of_nulls(self) -> bool:
        """Whether it is of the protected ERs, and not of the served ones."""
        return self.quantity.in_trials == "highest"

    def stored(self, reader: Reader) -> Quantity:
        return self.truth if self.truth and reader.has_true_power else self.quantity

    def is_read(self, reader: Reader) -> bool:
        """Whether it is the meter's word, and not the simulator's."""
        return bool(self.stored(reader).truth) or self.quantity.form == "raw"

    def shown(self, value: float) -> float:
        return to_dbm(value) if self.in_dbm else value


def measures_from(quantities: Mapping[str, Quantity]) -> dict[str, Measure]:
    """By name. A power can also be had in dBm."""
    measures = [_measure(quantity) for quantity in quantities.values()]
    for power in [measure for measure in measures if measure.unit == "W"]:
        measures.append(
            replace(power, name=f"{power.stem}_dbm", in_dbm=True, truth=quantities.get(power.quantity.truth))
        )
    return {measure.name: measure for measure in measures}


def _measure(quantity: Quantity) -> Measure:
    if quantity.over_served:
        function, name = quantity.over_served
        return Measure(quantity.name, OF_AN_ER[name], is_of_an_er=True, over_served=function)
    return Measure(quantity.name, quantity, is_of_an_er=quantity.name in OF_AN_ER | OF_AN_ER_IN_A_SLOT)


def _own(names: Iterable[str]) -> dict[str, Measure]:
    return {name: Measure(name, Quantity(name, heading=name, name=name), is_own=True) for name in names}


_OF_TRIALS = measures_from(OF_A_TRIAL | OF_AN_ER | OVER_THE_SERVED | _OF_AN_ATTEMPT)
_OF_SLOTS = measures_from(OF_A_SLOT)

# Those that the report is laid out around.
EFFICIENCY = _OF_TRIALS["efficiency"]
HOLD_EFFICIENCY = _OF_TRIALS["hold_efficiency"]
POWER = _OF_TRIALS["power_dbm"]
HOLD_POWER = _OF_TRIALS["hold_power_dbm"]
TOTAL_POWER = _OF_TRIALS["total_power_dbm"]
HOLD_TOTAL_POWER = _OF_TRIALS["hold_total_power_dbm"]
TURNS_POWER = _OF_TRIALS["turns_power_dbm"]
NULL = _OF_TRIALS["null_db"]
HOLD_NULL = _OF_TRIALS["hold_null_db"]
RAW = _OF_TRIALS["raw"]
SLOTS = _OF_TRIALS["slots"]
SATURATED_SLOTS = _OF_TRIALS["saturated_slots"]
TIME = _OF_SLOTS["time_s"]


def trial_measures(reader: Reader) -> dict[str, Measure]:
    """All that these results have of a trial. Look a name up here, and never read a meaning from it."""
    return _OF_TRIALS | _own(reader.own_names("recorded"))


def slot_measures(reader: Reader) -> dict[str, Measure]:
    """All that they have slot by slot. A mean over the hold stands for the slots that it is the mean of."""
    of_trials = trial_measures(reader).items()
    held_or_shared = {name: measure for name, measure in of_trials if measure.is_held or measure.over_served}
    return _OF_SLOTS | held_or_shared | _own(reader.own_names("traced"))


def summary_measures(reader: Reader) -> list[Measure]:
    """Those with a heading. A power is in dBm, and is that of the least served ER without being asked."""
    headed = [measure for measure in trial_measures(reader).values() if measure.quantity.heading]
    measures = [measure for measure in headed if measure.unit != "W" and measure.over_served != "min"]
    if reader.has_further_ers:
        return measures
    return [measure for measure in measures if not measure.over_served and not measure.is_of_nulls]
