"""What the axes show: a key, or a measure."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

from testbed.devices.meters.reading import to_dbm
from testbed.report.charts.chart import Axis, Row
from testbed.report.tables.estimate import Estimate
from testbed.report.tables.question import is_number
from testbed.report.words import POWER_NAMES, label_of, scale_of, unit_of, with_unit, words_of
from testbed.results.reader import Reader

_LOG_SPAN = 16  # of a key's values
_LOG_SPAN_OF_MEANS = 100
_POWERS = ("power", "hold_power")


@dataclass(frozen=True)
class Measure:
    """`name` is the stored measure, and `column` what a chart calls it. A column in dBm shows the mean of the watts."""

    name: str
    column: str

    @classmethod
    def named(cls, name: str) -> "Measure":
        return cls(name, f"{name}_dbm" if name in _POWERS else name)

    @classmethod
    def all_of(cls, names: Iterable[str]) -> dict[str, "Measure"]:
        """By column. A true power can also be had in dBm."""
        measures = [cls.named(name) for name in names]
        true_watts = [each.name for each in measures if each.name.startswith("true_") and each.name.endswith("_w")]
        measures += [cls(name, f"{name.removesuffix('_w')}_dbm") for name in true_watts]
        return {measure.column: measure for measure in measures}

    def shown(self, value: float) -> float:
        return to_dbm(value) if self.column.endswith("_dbm") else value

    def is_read(self, reader: Reader) -> bool:
        """Whether it is the meter's word, and not the simulator's."""
        return self.name in ("power_w", "hold_power_w", "raw") or (self.name in _POWERS and not reader.has_true_power)

    def cells(self, estimate: Estimate) -> Row:
        low, high = (None if end is None else self.shown(end) for end in estimate.interval)
        return {self.column: self.shown(estimate.mean), "low": low, "high": high, "n": estimate.count}

    def label(self, readers: Sequence[Reader]) -> str:
        if self.name.endswith("efficiency"):
            return words_of(self.name) + _estimated(readers)
        if self.name == "slots":  # the key of that name is the plan
            return "training slots"
        if self.name == "raw":
            return with_unit("raw reading", _either(reader.raw_unit for reader in readers))
        if "power" not in self.name and "energy" not in self.name:
            return label_of(self.column)
        is_reading = self.name in ("power_w", "hold_power_w")
        kinds = [reader.power_kind if is_reading else reader.shown_kind for reader in readers]
        words = _either(POWER_NAMES.get(kind, "relative power") for kind in kinds)
        unit = unit_of(self.column)
        if set(kinds).isdisjoint(POWER_NAMES):
            unit = "dB" if unit == "dBm" else ""
        if "energy" in self.name:
            words = words.replace("power", "energy")
        if any(reader.has_further_ers for reader in readers):
            words += " at ER 1"
        if is_reading:
            words += " as read"
        if "hold" in self.name:
            words += " in the hold"
        if "train" in self.name:
            words += " in training"
        return with_unit(words, unit)

    def axis(self, readers: Sequence[Reader], rows: Sequence[Row]) -> Axis:
        """It spans the rows' means and intervals."""
        means = [row[self.column] for row in rows]
        if self.column.endswith(("_w", "_j")) and min(means) > 0 and max(means) > _LOG_SPAN_OF_MEANS * min(means):
            return Axis(self.column, self.label(readers), log=True, limits=log_limits(means))
        ends = [row[end] for row in rows for end in ("low", "high") if row.get(end) is not None]
        if self.name.endswith("efficiency"):  # the interval of very few trials can reach far beyond what is possible
            ends = [min(max(end, 0.0), 1.05) for end in ends]
        return Axis(self.column, self.label(readers), limits=_padded([*means, *ends]))


def _estimated(readers: Sequence[Reader]) -> str:
    truths = [reader.has_truth for reader in readers]
    if all(truths):
        return ""
    return " (est. on hardware)" if any(truths) else " (estimated)"


def _either(texts: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(texts))


def key_axis(column: str, values: Iterable[object] = ()) -> Axis:
    numbers = sorted({value for value in values if is_number(value)})
    log = not column.endswith("_dbm") and _is_geometric(numbers)
    return Axis(column, label_of(column), unit=scale_of(column), log=log)


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether they span much, and their median is nearer the middle of a log axis than of a linear one."""
    positive = [value for value in values if value > 0]
    if len(positive) < 3 or values[0] < 0 or positive[-1] < _LOG_SPAN * positive[0]:
        return False
    low, middle, high = positive[0], median(positive), positive[-1]
    return abs(math.log(middle / low) / math.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)


def log_limits(heights: Iterable[float]) -> tuple[float, float] | None:
    """Around those that a log axis can show."""
    limits = _padded(math.log10(height) for height in heights if height > 0)
    return limits and (10 ** limits[0], 10 ** limits[1])


def _padded(heights: Iterable[float]) -> tuple[float, float] | None:
    finite = [height for height in heights if math.isfinite(height)]
    if not finite:
        return None
    low, high = min(finite), max(finite)
    spare = max(0.06 * (high - low), 1e-4 * abs(high)) or 0.01  # a constant is not magnified to its rounding errors
    return low - spare, high + spare
