"""How a trial with no truth earns its `ok`: readings outside its counted slots, which no protocol sees.

docs/results.md says what they prove, and what they cannot.
"""

import math
from collections.abc import Awaitable, Callable, Sequence
from statistics import median

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import Quantity
from testbed.errors import BenchError
from testbed.training.events import Reset, Scatter, Switch, Verify
from testbed.training.protocol import Step
from testbed.trial.link import Router
from testbed.trial.records import Stage
from testbed.trial.response import LOOKS, PATTERN, Response, judge

_RANDOM_BEAMS = 8  # tried where the beam in hand is too weak to check the meter with
_LEAST_STEP = 0.03  # of a level that is a power; an uncalibrated one may ride on any offset
# An ET alone must read this many times the dark level to count as measured. A dark reading that the meter flags may
# be a clipped one, and then subtracting it is wrong: it must be too small to matter.
_CLEAR_OF_DARK, _CLEAR_OF_FLAGGED_DARK = 3.0, 20.0
_IMPOSSIBLE_EFFICIENCY = 1.5


class Checks:
    """Raises BenchError, with the cause, where the bench cannot be trusted."""

    def __init__(
        self, router: Router, read: Callable[[Stage], Awaitable[Reading]], quantity: Quantity, unit: str
    ) -> None:
        self.alone_w: dict[int, float] = {}
        self._router, self._read, self._quantity, self._unit = router, read, quantity, unit
        self._roster = list(router.outputs)
        self._dark = self._optimum = 0.0
        self._heard_at_first = True

    async def before_training(self) -> None:
        """On a weak bench nothing may be heard before there is a beam, so here that is no failure."""
        if self._quantity in ("rf", "relative"):
            await self._survey()
        if not self._optimum:  # a survey that gives one has shown the readings to be fresh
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
        await self._switch(True, beam)
        lit = [reading for reading, on in zip(readings, PATTERN, strict=False) if on]
        lit = sorted(lit[1 - len(lit) % 2 :], key=lambda reading: reading.level)
        reading = lit[len(lit) // 2]
        efficiency = self.efficiency(reading) or 0.0
        if (
            efficiency > _IMPOSSIBLE_EFFICIENCY
            and efficiency / _IMPOSSIBLE_EFFICIENCY > 1 + 10 * response.error / reading.level
        ):
            await self._fail(
                f"the beam reads {efficiency:.1f} times what the ETs alone allow, so the meter's scale is not RF power "
                'or the bench changed; calibrate it, or for a rectenna set measures = "dc" in [er]'
            )
        return reading

    async def at_end(self) -> None:
        """A meter that was deaf at first because the bench is weak is as deaf now."""
        if not self._heard_at_first:
            response = await self._check_untrained("check")
            if response.verdict == "follows" and response.step > 3 * LOOKS[min(LOOKS)] * response.error:
                await self._fail("the meter did not respond to the ETs when the trial began, and does now")

    def efficiency(self, reading: Reading) -> float | None:
        if not self._optimum or reading.saturated:
            return None
        return max(0.0, reading.level - self._dark) / self._optimum

    async def _survey(self) -> None:
        """Estimates the optimum from each ET alone. A stale reading would light one of the dark ones between them."""
        darks, alone = [], {}
        for et in self._roster:
            darks.append(await self._read("survey"))
            await self._switch(True, [et])
            alone[et] = await self._read("survey")
            await self._router.deliver(Step(Verify(), [et]))
            await self._switch(False, [et])
        darks += [await self._read("survey"), await self._read("survey")]
        self._dark = median(dark.level for dark in darks)
        margin = _CLEAR_OF_FLAGGED_DARK if any(dark.flags and dark.level for dark in darks) else _CLEAR_OF_DARK
        least = margin * max(dark.level for dark in darks)
        heard = {et: solo.level - self._dark for et, solo in alone.items() if solo.level > least and not solo.flags}
        self.alone_w = heard if self._quantity == "rf" else {}
        if len(heard) == len(alone):
            self._optimum = sum(map(math.sqrt, heard.values())) ** 2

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
        await self._router.deliver(Step(Scatter(max(levels, key=levels.__getitem__)), self._roster))
        outcome = await self._switch_on_and_off(self._roster, stage, was_on=True)
        await self._router.deliver(Step(Scatter(0), self._roster))
        return outcome

    async def _switch_on_and_off(self, ets: list[int], stage: Stage, was_on: bool) -> tuple[Response, list[Reading]]:
        """Until the meter is seen to follow, or not to respond. Leaves the ETs off."""
        readings: list[Reading] = []
        for count in LOOKS:
            for on in PATTERN[len(readings) : count]:
                await self._switch(bool(on), ets)
                readings.append(await self._read(stage))
            least_share = 1e-9 if self._quantity == "uncalibrated" else _LEAST_STEP
            response = judge([reading.level for reading in readings], was_on, least_share)
            if response.verdict != "unsure":
                break
        darks = [reading.raw for reading, on in zip(readings, PATTERN, strict=False) if not on]
        if cause := wrong_unit(self._unit, darks) or _cause(response):
            await self._fail(cause)
        await self._switch(False, ets)
        return response, readings

    async def _switch(self, on: bool, ets: Sequence[int]) -> None:
        await self._router.deliver(Step(Switch(on), [et for et in ets if self._router.outputs[et].on != on]))

    def _no_response(self, readings: list[Reading]) -> str:
        if all(reading.saturated for reading in readings):
            return "the meter is saturated even with every ET off; attenuate its input, or widen its range"
        if len({reading.raw for reading in readings}) == 1:
            return (
                f"the meter reads {readings[0].raw:g} {self._unit} with the ETs on or off: it is stuck, or at its floor"
            )
        return "the meter does not respond to the ETs: even their beam is lost in its floor; run `testbed doctor`"

    async def _fail(self, cause: str) -> None:
        await self._router.deliver(Step(Verify(), self._roster))  # a changed radio would be the better explanation
        raise BenchError(cause)


def wrong_unit(unit: str, dark_raws: Sequence[float]) -> str | None:
    """With no RF, watts are next to 0 and dBm are far below it."""
    dark = median(dark_raws)
    if unit == "dBm" and abs(dark) < 0.01:
        return f'with no RF the meter reads {dark:.3g} "dBm", so it answers in watts; set unit = "W" or "mW" in [er]'
    if unit in ("W", "mW") and dark < -1:
        return f'with no RF the meter reads {dark:.3g} "{unit}", so it answers in decibels; set unit = "dBm" in [er]'
    return None


def behind_by(readings: int) -> str:
    late = "the previous measurement" if readings == 1 else f"the measurement of {readings} readings ago"
    return f"the meter's readings are stale: it returns {late}; make each query trigger a new one"


def _cause(response: Response) -> str | None:
    match response.verdict:
        case "behind":
            return behind_by(response.behind)
        case "unsettled":
            share = response.left_over / (response.step + response.left_over)
            return (
                f"the meter's readings are stale: {share:.0%} of the earlier power still shows; raise settle_s in [er]"
            )
        case "falls":
            return "the meter's reading falls as power rises; correct detector or slope_mv_per_db in [er]"
    return None
