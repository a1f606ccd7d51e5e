"""How a trial with no truth earns its `ok`: readings outside its counted slots, which no protocol sees.

docs/results.md says what they prove, and what they cannot.
"""

import math
from collections.abc import Sequence
from statistics import median

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import Quantity
from testbed.errors import BenchError
from testbed.training.events import Reset, Scatter, Verify
from testbed.training.protocol import Step
from testbed.trial.estimate import Estimate, Read
from testbed.trial.link import Router
from testbed.trial.records import Stage
from testbed.trial.response import LOOKS, PATTERN, Response, judge

_RANDOM_BEAMS = 8  # tried where the beam in hand is too weak to check the meter with
_TURNS = 2
_LEAST_STEP = 0.03  # of a level that is a power; an uncalibrated one may ride on any offset
_MOST_REPEATS = 20  # of one value in a row, from a meter that shows noise
_LAPSED = "for a while the meter did not follow the ETs; check its cables and its trigger"


class StaleError(BenchError):
    """The readings were not fresh."""


class Checks:
    """Raises BenchError, with the cause, where the bench cannot be trusted."""

    def __init__(self, router: Router, read: Read, quantity: Quantity, unit: str, wary: bool, start_seed: int) -> None:
        self._start_seed = start_seed
        self.estimate = Estimate(router, read)
        self._router, self._read, self._quantity, self._unit, self._wary = router, read, quantity, unit, wary
        self._switch, self._roster = router.switch, list(router.outputs)
        self._heard_at_first = True
        self._last_raw, self._repeats, self._repeated = math.nan, 0, set[float]()

    def alone_w(self, et: int) -> float | None:
        return self.estimate.alone.get(et) if self._quantity == "rf" else None

    def note(self, reading: Reading) -> float | None:
        """Is given every reading of the trial, and returns its efficiency."""
        self._repeats, self._last_raw = self._repeats + 1 if reading.raw == self._last_raw else 0, reading.raw
        if self._repeats == _MOST_REPEATS and not reading.flags and len(self._repeated) < _MOST_REPEATS:
            self._repeated.add(reading.raw)
        return self.estimate.efficiency(reading)

    async def before_training(self) -> None:
        """On a weak bench nothing may be heard before there is a beam, so here that is no failure."""
        if self._quantity in ("rf", "relative"):
            await self.estimate.survey()
            self._wary |= self.estimate.saw_lit_dark
        if not self.estimate.optimum:  # a survey that gives one has shown the readings to be fresh
            self._heard_at_first = (await self._check_untrained("survey")).verdict == "follows"

    async def read_beam(self) -> Reading:
        """The middle one of several readings of the beam, which stays as it is."""
        await self._router.deliver(Step(Verify(), self._roster))
        beam = [et for et, action in self._router.outputs.items() if action.on]
        response, readings = await self._switch_on_and_off(beam, "check", was_on=True)
        if response.verdict != "follows":
            other, others = await self._check_random_beams("check")
            if other.verdict != "follows":
                await self._fail(self._no_response([*readings, *others]))
            # Either the beam is weak, or the meter was out while it was read.
            response, readings = await self._switch_on_and_off(beam, "check", was_on=False)
            if _is_plain(response):
                await self._fail(_LAPSED, StaleError)
            if response.verdict != "follows" and _is_plain(other):
                await self._require_weak(beam, median(reading.level for reading in readings), other.step)
        await self._switch(True, beam)
        lit = [reading for reading, on in zip(readings, PATTERN, strict=False) if on]
        lit = sorted(lit[1 - len(lit) % 2 :], key=lambda reading: reading.level)
        reading = lit[len(lit) // 2]
        # A quiet or coarse meter repeats itself, as does one at its floor. A noisy one does only while it is stuck.
        stuck = self._repeated - {other.raw for other in readings}
        if stuck and len({other.raw for other in lit}) == len(lit):
            await self._fail(f"the meter was stuck at {min(stuck):g} {self._unit} for a while", StaleError)
        if doubt := await self.estimate.doubt(reading, response.error / (reading.level or math.inf)):
            await self._fail(doubt)
        return reading

    async def at_end(self) -> None:
        """A meter that was deaf at first because the bench is weak is as deaf now."""
        if not self._heard_at_first and _is_plain(await self._check_untrained("check")):
            await self._fail("the meter did not respond to the ETs when the trial began, and does now")

    async def _require_weak(self, beam: list[int], level: float, strong_step: float) -> None:
        """Reads the beam in turns with the best random one, so that a meter which is out again cannot agree."""
        for _ in range(_TURNS):
            steps = []
            for seed, ets in ((self._best_seed, self._roster), (self._start_seed, beam)):
                await self._router.deliver(Step(Scatter(seed), self._roster))
                await self._switch(False, [et for et in self._roster if et not in ets])
                await self._switch(True, ets)
                steps.append((await self._read("check")).level - level)
            if steps[0] < strong_step / 2 or abs(steps[1]) > strong_step / 10:
                await self._fail(_LAPSED, StaleError)

    async def _check_untrained(self, stage: Stage) -> Response:
        await self._router.deliver(Step(Reset(), self._roster))
        response, _ = await self._switch_on_and_off(self._roster, stage, was_on=False)
        return response if response.verdict == "follows" else (await self._check_random_beams(stage))[0]

    async def _check_random_beams(self, stage: Stage) -> tuple[Response, list[Reading]]:
        levels = {}
        await self._switch(True, self._roster)
        for seed in range(1, _RANDOM_BEAMS + 1):
            await self._router.deliver(Step(Scatter(seed), self._roster))
            levels[seed] = (await self._read(stage)).level
        self._best_seed = max(levels, key=levels.__getitem__)
        await self._router.deliver(Step(Scatter(self._best_seed), self._roster))
        outcome = await self._switch_on_and_off(self._roster, stage, was_on=True)
        await self._router.deliver(Step(Scatter(self._start_seed if stage == "check" else 0), self._roster))
        return outcome

    async def _switch_on_and_off(self, ets: list[int], stage: Stage, was_on: bool) -> tuple[Response, list[Reading]]:
        """Until the meter is seen to follow, or not to respond. Leaves the ETs off."""
        readings: list[Reading] = []
        for count in LOOKS:
            for on in PATTERN[len(readings) : count]:
                await self._switch(bool(on), ets)
                readings.append(await self._read(stage))
            least_share = 1e-9 if self._quantity == "uncalibrated" else _LEAST_STEP
            response = judge([reading.level for reading in readings], was_on, least_share, self._wary)
            if response.verdict != "unsure":
                break
        darks = [reading.raw for reading, on in zip(readings, PATTERN, strict=False) if not on]
        if cause := wrong_unit(self._unit, darks):
            await self._fail(cause)
        if cause := cause_of(response):
            await self._fail(cause, StaleError)
        await self._switch(False, ets)
        return response, readings

    def _no_response(self, readings: list[Reading]) -> str:
        if all(reading.saturated for reading in readings):
            return "the meter is saturated even with every ET off; attenuate its input, or widen its range"
        if len({reading.raw for reading in readings}) == 1:
            return (
                f"the meter reads {readings[0].raw:g} {self._unit} with the ETs on or off: it is stuck, or at its floor"
            )
        return "the meter does not respond to the ETs: even their beam is lost in its floor; run `testbed doctor`"

    async def _fail(self, cause: str, kind: type[BenchError] = BenchError) -> None:
        await self._router.deliver(Step(Verify(), self._roster))  # a changed radio would be the better explanation
        raise kind(cause)


def _is_plain(response: Response) -> bool:
    """So far above the noise that no check of the same beam could have missed it."""
    return response.verdict == "follows" and response.step > 3 * LOOKS[min(LOOKS)] * response.error


def wrong_unit(unit: str, dark_raws: Sequence[float]) -> str | None:
    """With no RF, watts are next to 0, volts above it, and dBm far below it."""
    dark = median(dark_raws)
    if unit == "dBm" and abs(dark) < 0.01:
        return f'with no RF the meter reads {dark:.3g} "dBm", so it answers in watts; set unit = "W" or "mW" in [er]'
    if unit == "dBm" and 0 < dark < 10:
        return f'with no RF the meter reads {dark:.3g} "dBm", so it answers in volts; set unit = "V" in [er]'
    if unit in ("W", "mW") and dark < -1:
        return f'with no RF the meter reads {dark:.3g} "{unit}", so it answers in decibels; set unit = "dBm" in [er]'
    return None


def behind_by(readings: int) -> str:
    late = "the previous measurement" if readings == 1 else f"the measurement of {readings} readings ago"
    return f"the meter's readings are stale: it returns {late}; make each query trigger a new one"


def cause_of(response: Response) -> str | None:
    match response.verdict:
        case "behind":
            return behind_by(response.behind)
        case "unsettled":
            share = response.left_over / (response.step + response.left_over)
            return (
                f"the meter's readings are stale: {share:.0%} of the earlier power still shows; raise settle_s in [er]"
            )
        case "sometimes":
            return (
                "some of the meter's readings are stale; make each query trigger a new one, or raise settle_s in [er]"
            )
        case "lapses":
            return _LAPSED
        case "falls":
            return "the meter's reading falls as power rises; correct detector or slope_mv_per_db in [er]"
    return None
