"""Whether the meter can be believed just now, and if not, why."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from testbed.findings import Finding, finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Series, least_resolved, middle_of
from testbed.measure.measurements import Look
from testbed.measure.meter import MeterKind
from testbed.measure.response import LONGEST, Response
from testbed.measure.stimulus import Measuring, Pattern

_RANDOM_BEAMS = 8
_FAR_ABOVE_FLOOR = 20  # deviations
_SURE = Look((32, 64, LONGEST), rounds=1)  # a glance says too little about the floor


@dataclass(frozen=True)
class MeterCheck:
    """`response` is to the pattern that was asked for. If that is silent, another may still have been heard."""

    response: Response
    fault: Finding | None = None
    heard_nothing: bool = False  # then `fault` says so, but before training it may only be a weak bench


def check_meter(pattern: Pattern, roster: Sequence[int], meter: MeterKind, look: Look) -> Measuring[MeterCheck]:
    response = yield from measurements.response(pattern, meter, look)
    return (yield from follow_up(response, pattern, roster, meter))


def follow_up(response: Response, pattern: Pattern, roster: Sequence[int], meter: MeterKind) -> Measuring[MeterCheck]:
    """What its response to the pattern says of a meter. That takes no further reading, unless it was silent."""
    darkest = min(response.dark_readings, key=lambda reading: reading.level)
    if fault := meter.wrong_unit(darkest) or fault_in(response):
        return MeterCheck(response, fault)
    if response.verdict == "follows":
        return MeterCheck(response)

    # Either the pattern is too weak to hear, or the meter is out. A stronger pattern tells which.
    beams = [Series(beam) for beam in stimulus.random_beams(roster, _RANDOM_BEAMS)]
    strong = yield from loudest(beams, rounds=2)
    other = yield from measurements.response(strong, meter, _SURE)
    if other.verdict == "silent":
        return MeterCheck(response, _why_silent(response, other, meter), heard_nothing=True)
    if other.verdict != "follows":
        return MeterCheck(response, fault_in(other))
    was_out = yield from _was_out(response, other, pattern, strong, meter)
    return MeterCheck(response, finding("lapse") if was_out else None)


def _was_out(silent: Response, heard: Response, pattern: Pattern, strong: Pattern, meter: MeterKind) -> Measuring[bool]:
    """The meter works now. If it did before too, the pattern is still dark when read in turns with the strong one."""
    in_turns = yield from measurements.response(strong, meter, _SURE, off=pattern)
    noise = heard.noise
    if in_turns.verdict == "follows":
        noise = replace(noise, floor=max(noise.floor, in_turns.noise.floor))
    if heard.step < _FAR_ABOVE_FLOOR * noise.floor:
        return False  # all is too faint to tell
    least = least_resolved([reading.level for each in (silent, heard, in_turns) for reading in each.readings])
    if in_turns.verdict != "follows":
        return heard.step > least  # a few counts come and go by themselves
    should_be_dark = [noise.dark, silent.lit.value, in_turns.dark.value]
    return max(should_be_dark) - min(should_be_dark) > max(noise.tolerance(noise.dark), least)


def loudest(series: Sequence[Series], rounds: int) -> Measuring[Pattern]:
    for _ in range(rounds):
        yield from measurements.read_once(series)
    return max(series, key=lambda one: middle_of(one.readings).level).pattern


def fault_in(response: Response) -> Finding | None:
    match response.verdict:
        case "behind" if response.behind == 1:
            return finding("previous_reading")
        case "behind":
            return finding("earlier_reading", readings=response.behind)
        case "unsettled":
            share = max(response.left_in_dark, response.missing_in_lit)
            return finding("unsettled", share=min(max(share, 0.0), 0.99))
        case "sometimes":
            return finding("sometimes_stale")
        case "lapse" | "inverted":
            return finding(response.verdict)
    return None


def _why_silent(first: Response, second: Response, meter: MeterKind) -> Finding:
    readings = [*first.readings, *second.readings]
    if all(reading.saturated for reading in readings):
        return finding("overloaded")
    if len({reading.raw for reading in readings}) == 1:
        return finding("constant", raw=readings[0].raw, unit=meter.unit)
    return finding("deaf")
