"""A measure in words: the label of an axis, the heading of a column, and why it is empty.

Each is worded for some points, since it says which ERs it is of and what their meters read.
"""

from collections.abc import Iterable, Sequence

from testbed.report.tables.summary import PointSummary
from testbed.report.words import POWER_NAMES, own_label, with_unit
from testbed.results.measures import Measure

_OVER_THE_SERVED = {"min": "least", "sum": "total"}


def measure_label(measure: Measure, points: Sequence[PointSummary]) -> str:
    """Such as "RF power at ER 2 (dBm)"."""
    if measure.is_own:
        return own_label(measure.name)
    power = _either(POWER_NAMES.get(kind, "relative power") for kind in _kinds(measure, points))
    words = (measure.truth or measure.quantity).words.format(power=power, energy=power.replace("power", "energy"))
    if rank := _rank(measure, points):
        words = f"{rank} {words}"
    elif er := _which_er(measure, points):
        words = f"{words} at {er}"
    if measure.is_efficiency:
        words += _estimated(points)
    return with_unit(words, _unit(measure, points))


def heading(measure: Measure, points: Sequence[PointSummary]) -> str:
    """Short, for a table, such as "held ER 2 RF dBm"."""
    if measure.is_own:
        return own_label(measure.name)
    if measure.is_efficiency:
        what = "efficiency (est.)" if _estimated(points) else "efficiency"
    elif measure.in_dbm:
        kinds = _either(kind.upper() if kind in POWER_NAMES else "relative" for kind in _kinds(measure, points))
        what = f"{kinds} {_unit(measure, points)}"
    else:
        what = f"{measure.quantity.heading} {_unit(measure, points)}"
    return _joined("held" if measure.is_held else "", _whose(measure, points), what)


def change_heading(measure: Measure, points: Sequence[PointSummary]) -> str:
    """Of a paired difference, such as "Δ least power, dB". One in the hold follows that of the trained beam."""
    if measure.is_own:
        return f"Δ {own_label(measure.name)}"
    words = "in hold" if measure.is_held else _joined(_whose(measure, points), measure.quantity.heading)
    return f"Δ {words}, dB" if measure.unit in ("dB", "dBm") else f"Δ {words}"


def left_out(measure: Measure, points: Sequence[PointSummary]) -> str:
    """A sentence on the trials that the means of a recorded number leave out. Empty if there are none."""
    never = sum(point.never(measure) for point in points)
    if not never:
        return ""
    trials = sum(point.completed for point in points if point.shows(measure))
    return f"Means leave out the {never} of {trials} trials in which {measure.name} never came."


def why_empty(measure: Measure) -> str:
    """To follow a sentence that says so."""
    needs = f"; it needs {measure.quantity.needs}" if measure.quantity.needs else ""
    return needs + ("; results of an earlier release may lack it" if measure.quantity.since > 1 else "")


def _whose(measure: Measure, points: Sequence[PointSummary]) -> str:
    if measure.is_of_nulls:  # a table has each ER's null below it
        return ""
    return _rank(measure, points) or _which_er(measure, points).removeprefix("the ")


def _rank(measure: Measure, points: Sequence[PointSummary]) -> str:
    """How it is taken, if it is taken over several ERs."""
    if measure.over_served:
        return _OVER_THE_SERVED[measure.over_served]
    if all(len(point.ers_of(measure)) <= 1 for point in points):
        return ""
    return "shallowest" if measure.is_of_nulls else "least"


def _which_er(measure: Measure, points: Sequence[PointSummary]) -> str:
    """Empty where it goes without saying: on a bench of one ER, or where the ER is a key."""
    ers = {er for point in points for er in point.ers_of(measure)}
    if not ers or not any(point.reader.has_further_ers for point in points):
        return ""
    if len(ers) == 1:
        return f"ER {min(ers)}"
    if any(point.er for point in points):
        return ""
    return "the protected ER" if measure.is_of_nulls else "the served ER"


def _kinds(measure: Measure, points: Sequence[PointSummary]) -> list[str]:
    return [kind for point in points for kind in point.power_kinds(measure)]


def _unit(measure: Measure, points: Sequence[PointSummary]) -> str:
    if measure.quantity.form == "raw":
        return _either(point.reader.scales[er].unit for point in points for er in point.ers_of(measure))
    if "{power}" in measure.quantity.words and POWER_NAMES.keys().isdisjoint(_kinds(measure, points)):
        return "dB" if measure.in_dbm else ""
    return measure.unit


def _estimated(points: Sequence[PointSummary]) -> str:
    truths = [point.reader.has_truth for point in points]
    if all(truths):
        return ""
    return " (est. on hardware)" if any(truths) else " (estimated)"


def _either(texts: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(texts))


def _joined(*words: str) -> str:
    return " ".join(filter(None, words)).strip()
