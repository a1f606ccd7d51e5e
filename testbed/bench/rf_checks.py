"""The doctor's measurements: what decides whether training can work."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import stdev
from typing import Literal

from testbed.bench.clocks import Offset, find_offset, refine_offsets
from testbed.bench.measure import fit_sweep, sweep_phase
from testbed.bench.session import Session
from testbed.devices.meters.reading import Reading, average, describe
from testbed.training.fit import Fit
from testbed.training.offsets import MOST_TURNS_A_SLOT
from testbed.trial.checks import behind_by, cause_of, wrong_unit
from testbed.trial.response import PATTERN, Response, judge

_READINGS = 8
_PATIENT_SETTLE_S = 0.1
_SETTLE_LADDER_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_SETTLED_WITHIN = 0.01  # of the step
_SIGNIFICANT = 5  # standard errors
_OFFSET_ATTEMPTS = 2  # one stalled slot can spoil a fit
_FRINGE_STEPS, _CHECK_READINGS = 16, 64
_LEAST_VISIBILITY = 0.5
_WANTED_NOISE_DB = 0.05
_MOST_AVERAGES = 32
_LONG_SETTLE_S = 0.2
_UNMOVED = 0.1  # of the step
_ONE_CLOCK_HZ = 0.02

_BETTER_CLOCKS = (
    "Feed every radio from one reference, or each from its own OCXO or GPSDO. On Plutos, select it in the firmware "
    "and give all one xo_correction. A stock Pluto's oscillator cannot be followed."
)
_MORE_SIGNAL = "Move the antennas closer, raise gain_db, or use a more sensitive detector; check the meter's cable."


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warn", "FAIL"]
    topic: str
    text: str
    fix: str = ""


fine, warning, failure = partial(Finding, "ok"), partial(Finding, "warn"), partial(Finding, "FAIL")


@dataclass(frozen=True)
class _Level:
    mean: Reading
    deviation: float

    def rise_over(self, other: "_Level") -> float:
        """The difference in level, or 0 if noise could explain it."""
        rise = self.mean.level - other.mean.level
        error = math.hypot(self.deviation, other.deviation) / math.sqrt(_READINGS)
        return rise if abs(rise) > _SIGNIFICANT * error + 0.01 * abs(other.mean.level) else 0.0

    def is_clear_of(self, dark: "_Level") -> bool:
        return self.rise_over(dark) > 0 and not self.mean.below_floor


def check_rf(session: Session) -> Iterator[Finding]:
    """Stops at a failure that would make the later measurements meaningless."""
    checks = _Checks(session)
    if (yield from checks.meter()):
        heard = yield from checks.levels()
        if len(heard) > 1:
            yield from checks.coherence(heard)


class _Checks:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._settle_s = session.config.settle_s
        self._alone: dict[int, _Level] = {}

    def meter(self) -> Generator[Finding, None, bool]:
        # All ETs together can cancel, but not in each of these patterns.
        patterns = [{et: turn * n * n for n, et in enumerate(self._session.roster)} for turn in (0.0, 90.0, 180.0)]
        # Most meters show a step long before a generous settle_s is over.
        for patient_s in sorted({max(_PATIENT_SETTLE_S, min(s, self._settle_s)) for s in (0.0, 2.0, math.inf)}):
            dark = self._level({}, patient_s)
            lit, pattern = max(
                ((self._level(phases, patient_s), phases) for phases in patterns),
                key=lambda pair: abs(pair[0].mean.level - dark.mean.level),
            )
            if lit.rise_over(dark):
                break
        if cause := wrong_unit(self._session.state.unit, [dark.mean.raw]):
            yield failure("unit", *cause.split("; "))
        elif behind := self._readings_behind(pattern, patient_s):
            yield failure("freshness", *behind_by(behind).split("; "))
        elif lit.rise_over(dark) < 0:
            yield failure(
                "slope",
                f"the reading falls as power rises (raw {dark.mean.raw:.4g} without RF, {lit.mean.raw:.4g} with): "
                "the detector's slope has the wrong sign",
                "Correct detector or slope_mv_per_db in [er]; the AD8318 and AD8317 fall, the ADL5513 rises.",
            )
        elif lit.mean.saturated:
            yield self._saturation(lit.mean, "with all ETs on")
        elif not lit.is_clear_of(dark):
            yield failure("floor", f"the signal is below the meter's floor of {self._floor(dark)}", _MORE_SIGNAL)
        else:
            yield fine("slope", "the reading rises with power")
            # One ET makes the better step: several that drift apart would look like a meter that never settles.
            singles = ({et: 0.0} for et in self._session.roster)
            yield self._settling(
                next((one for one in singles if self._level(one, patient_s).is_clear_of(dark)), pattern)
            )
            if cause := cause_of(self._response(pattern)):
                yield failure("freshness", *cause.split("; "))
                return False
            self._dark = self._level({})
            yield fine("floor", self._floor(self._dark))
            return True
        return False

    def levels(self) -> Generator[Finding, None, list[int]]:
        self._alone = {et: self._level({et: 0.0}) for et in self._session.roster}
        heard = [et for et, level in self._alone.items() if level.is_clear_of(self._dark)]
        if not heard:
            yield failure(
                "floor",
                "each ET alone is below the meter's floor, so sequential training cannot start",
                f'Use protocol = "fringe". Or: {_MORE_SIGNAL}',
            )
            return []
        strongest = max(heard, key=lambda et: self._alone[et].mean.level)
        for et, level in self._alone.items():
            if et in heard:
                yield fine(f"ET {et} level", describe(level.mean))
            elif self._is_fringe(self._fringe(et, strongest)):
                yield warning(
                    f"ET {et} level", "alone it is below the meter's floor, but it shows a fringe", _MORE_SIGNAL
                )
            else:
                yield failure(
                    f"ET {et} level",
                    f"nothing arrives from ET {et}: its radio is dead, or far below the others",
                    "Check its antenna, its cable on the TX port, its amplifier's power and its gain_db.",
                )
        yield self._noise(self._alone[strongest])
        return heard

    def coherence(self, heard: Sequence[int]) -> Iterator[Finding]:
        reference = heard[0]
        offsets = self._offsets(heard, reference)
        if not offsets and len(heard) > 2 and (others := self._offsets(heard, heard[1])):
            reference, offsets = heard[1], others  # the first one is the odd one out
        for et in sorted({*heard} - {reference, *offsets}):
            text = f"ET {et} shows no fringe against ET {reference}: they do not share a clock, and are too far apart"
            yield failure(f"ET {et} fringe", text, _BETTER_CLOCKS)
        if not offsets:
            return
        refine_offsets(self._session, offsets, reference, self._settle_s)
        for et, offset in offsets.items():
            peak = f"peak at {math.degrees(offset.fit.phase):.0f}°"
            yield fine(f"ET {et} fringe", f"{peak} against ET {reference}; carrier offset {offset.hz:+.3f} Hz")
        peaks = {et: math.degrees(offset.peak_at(self._session.read_at_s)) for et, offset in offsets.items()}
        beam = self._level({reference: 0.0} | peaks).mean
        self._session.only({})
        yield (self._saturation(beam, "with the beam formed") if beam.saturated else fine("beam", describe(beam)))
        if len(offsets) == len(heard) - 1:
            yield self._clocks(list(offsets.values()))

    def _clocks(self, offsets: Sequence[Offset]) -> Finding:
        slot_s = max(offset.slot_s for offset in offsets) + self._session.config.settle_s - self._settle_s
        carriers_hz = [0.0, *(offset.hz for offset in offsets)]
        apart_hz, most_hz = max(carriers_hz) - min(carriers_hz), MOST_TURNS_A_SLOT / slot_s
        if all(abs(offset.hz) < _ONE_CLOCK_HZ + 3 * offset.rate_error / math.tau for offset in offsets):
            return fine("clocks", f"one clock: the carriers drift apart by at most {360 * apart_hz:.1f}° a second")
        text = f"separate clocks, or something moves: the carriers are up to {apart_hz:.3g} Hz apart, which is"
        limit = f"slots of {slot_s * 1000:.3g} ms (at most {most_hz:.3g} Hz)"
        if apart_hz > most_hz:
            return failure(
                "clocks", f"{text} too far for {limit}", f"Shorten settle_s or averages. Or: {_BETTER_CLOCKS}"
            )
        points = self._session.config.points
        if points and all(point.protocol_settings.get("clocks") == "separate" for point in points):
            return fine("clocks", f"{text} close enough for {limit}")
        fix = 'Only protocol = "fringe" with clocks = "separate" works here. Hold the beam with maintain = "track".'
        return warning("clocks", f"{text} close enough for {limit}", fix)

    def _level(self, phases_deg: Mapping[int, float], first_settle_s: float | None = None) -> _Level:
        self._session.only(phases_deg)
        self._session.read(first_settle_s or 2 * self._settle_s)
        readings = [self._session.read(0.0) for _ in range(_READINGS)]
        return _Level(average(readings), stdev(reading.level for reading in readings))

    def _readings_behind(self, pattern: Mapping[int, float], patient_s: float) -> int:
        """A filter's reading moves with time. One that is behind jumps at a later reading, however long the wait."""
        self._level({}, patient_s)
        levels = [self._session.read(0.0).level]
        self._session.only(pattern)
        levels += [self._session.read(settle_s).level for settle_s in (patient_s, *[0.0] * _READINGS)]
        step = levels[-1] - levels[0]
        shares = [(level - levels[0]) / step for level in levels] if step else []
        behind = next((n for n, share in enumerate(shares[1:]) if abs(share) > _UNMOVED), 0)
        return behind if behind and min(shares[1 + behind :]) > 1 - 3 * _UNMOVED else 0

    def _response(self, pattern: Mapping[int, float]) -> Response:
        """The check that a hardware trial makes, at length. Only what `_settling` cannot see is kept."""
        levels = []
        for on in PATTERN[:_CHECK_READINGS]:
            self._session.only(pattern if on else {})
            levels.append(self._session.read(self._settle_s).level)
        response = judge(levels, was_on=True, least_share=0.0)
        return response if response.verdict == "sometimes" else replace(response, verdict="follows")

    def _settling(self, pattern: Mapping[int, float]) -> Finding:
        configured_s = self._settle_s
        shorter = (s for s in _SETTLE_LADDER_S if s < configured_s and self._settles(pattern, s))
        enough_s = next(shorter, None) if configured_s > _LONG_SETTLE_S else None
        if enough_s and self._stays(pattern, enough_s):
            self._settle_s = 2 * enough_s  # or the other checks would take hours
        elif self._settles(pattern, configured_s):
            enough_s = None if configured_s > _LONG_SETTLE_S else next(shorter, None)
        else:
            return self._too_short(pattern)
        hint = f"; settle_s = {enough_s:g} would do" if enough_s else ""
        return fine("settling", f"the reading settles within settle_s = {configured_s:g}{hint}")

    def _stays(self, pattern: Mapping[int, float], settle_s: float) -> bool:
        """Whether a reading that looks settled has no slower drift behind it, up to the configured time."""
        dark, early, late = (
            self._level(*how) for how in (({}, settle_s), (pattern, settle_s), (pattern, self._settle_s))
        )
        return abs(late.rise_over(early)) <= 2 * _SETTLED_WITHIN * early.rise_over(dark) and early.is_clear_of(dark)

    def _too_short(self, pattern: Mapping[int, float]) -> Finding:
        configured_s = self._settle_s
        needed_s = next((s for s in _SETTLE_LADDER_S if s > configured_s and self._settles(pattern, s)), None)
        self._settle_s = needed_s or configured_s
        return failure(
            "settling",
            f"the settle time is too short: after settle_s = {configured_s:g} the earlier power still shows",
            f"Set settle_s = {needed_s:g} in [er]." if needed_s else "Raise settle_s, or shrink the meter's filter.",
        )

    def _settles(self, pattern: Mapping[int, float], settle_s: float) -> bool:
        """Whether a reading `settle_s` after a step, up and down, agrees with those taken well after it."""
        later_s = max(3 * settle_s, 0.02)
        self._level({}, later_s)
        edges = []
        for phases in (pattern, {}):
            self._session.only(phases)
            edges.append((self._session.read(settle_s).level, self._level(phases, later_s)))
        step = abs(edges[0][1].mean.level - edges[1][1].mean.level)
        noise = [max(late.deviation, edges[1][1].deviation) for _, late in edges]
        return all(
            abs(early - late.mean.level) <= _SETTLED_WITHIN * step + _SIGNIFICANT * deviation
            for (early, late), deviation in zip(edges, noise, strict=True)
        )

    def _noise(self, level: _Level) -> Finding:
        noise_db = 10 * math.log10(1 + level.deviation / abs(level.mean.level))
        averages = self._session.config.er.section.averages
        wanted = math.ceil(averages * (noise_db / _WANTED_NOISE_DB) ** 2)
        if wanted <= averages:
            return fine("noise", f"{noise_db:.3f} dB a reading; averages = {averages} is enough")
        fix = f'Set averages = {wanted} in [er] for {_WANTED_NOISE_DB} dB, or use protocol = "fringe".'
        if wanted > _MOST_AVERAGES:
            fix = 'Use protocol = "fringe", which copes with it: averaging it away would make every slot too slow.'
        return warning("noise", f"{noise_db:.2f} dB a reading, which limits A1 and A2", fix)

    def _fringe(self, et: int, reference: int) -> Fit:
        return fit_sweep(sweep_phase(self._session, et, [reference], _FRINGE_STEPS, self._settle_s))

    def _offsets(self, heard: Sequence[int], reference: int) -> dict[int, Offset]:
        """Of the ETs that show a full fringe."""
        linear = self._session.state.quantity in ("rf", "relative")
        alone = {et: max(0.0, level.mean.level - self._dark.mean.level) for et, level in self._alone.items()}

        def is_full(et: int, fit: Fit) -> bool:
            full = 2 * math.sqrt(alone[et] * alone[reference]) if linear else 0.0
            return self._is_fringe(fit) and fit.amplitude > _LEAST_VISIBILITY * full

        found: dict[int, Offset] = {}
        for _ in range(_OFFSET_ATTEMPTS):
            for et in heard:
                if et != reference and et not in found:
                    offset = find_offset(self._session, et, reference, self._settle_s)
                    if offset.steady and is_full(et, offset.fit):
                        found[et] = offset
        return found

    @staticmethod
    def _is_fringe(fit: Fit) -> bool:
        error = fit.scatter * math.sqrt(2 / _FRINGE_STEPS)
        return fit.amplitude > 4 * error + 1e-3 * abs(fit.mean)

    @staticmethod
    def _floor(dark: _Level) -> str:
        level = max(dark.mean.level, dark.deviation)
        return describe(Reading(level, None if dark.mean.power_w is None else level, dark.mean.raw))

    @staticmethod
    def _saturation(reading: Reading, when: str) -> Finding:
        fix = "Lower gain_db, put an attenuator before the detector, or widen the ADC's range."
        return failure("saturation", f"the meter is saturated {when} (raw {reading.raw:.4g})", fix)
