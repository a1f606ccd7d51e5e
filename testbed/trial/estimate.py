"""Efficiency with no truth: the optimum from each ET alone, and whether the meter is linear enough to tell."""

import math
from collections.abc import Awaitable, Callable, Sequence
from statistics import fmean, median, stdev

from testbed.devices.meters.reading import Reading
from testbed.training.events import Flip, Verify
from testbed.training.protocol import Step
from testbed.trial.link import Router
from testbed.trial.records import Stage

Read = Callable[[Stage], Awaitable[Reading]]

_CLEAR_OF_DARK = 3.0  # an ET alone must read this many times the dark level to count as measured
_DARK_MATTERS = 0.03  # of the weakest ET
_DARK_ROUNDS = 4
_PLAUSIBLE = (0.9, 1.1)  # a beam that reads so near the optimum vouches for the meter
_IMPOSSIBLE = 1.25
_NOT_LINEAR, _LINEAR_ROUNDS = 0.2, 3


class Estimate:
    """For a meter that reads RF power. `optimum` stays 0 unless the survey heard every ET clearly."""

    def __init__(self, router: Router, read: Read) -> None:
        self.optimum = 0.0
        self.alone: dict[int, float] = {}
        self.saw_lit_dark = False
        self._router, self._read = router, read
        self._dark = self._dark_spread = 0.0

    def efficiency(self, reading: Reading) -> float | None:
        if not self.optimum or reading.saturated:
            return None
        return max(0.0, reading.level - self._dark) / self.optimum

    async def survey(self) -> None:
        """Reads each ET alone. A stale reading would light one of the dark ones between them."""
        darks, solos = [], {}
        for et in self._router.outputs:
            darks.append(await self._read("survey"))
            await self._router.switch(True, [et])
            solos[et] = await self._read("survey")
            await self._router.deliver(Step(Verify(), [et]))
            await self._router.switch(False, [et])
        darks += [await self._read("survey"), await self._read("survey")]
        top = max(solos.values(), key=lambda solo: solo.level)
        # A meter in watts can read below zero, which a level cannot.
        levels = [dark.raw * top.level / top.raw if dark.level == 0 and top.raw > 0 else dark.level for dark in darks]
        self._dark, self._dark_spread = median(levels), max(levels) - min(levels)
        self.saw_lit_dark = max(levels) > top.level / 10 > self._dark
        least = _CLEAR_OF_DARK * max(map(abs, levels))
        heard = {et: solo.level for et, solo in solos.items() if solo.level > least and not solo.flags}
        weakest = sorted(heard, key=heard.__getitem__)[:2]
        if len(weakest) == 2 and self._dark > _DARK_MATTERS * heard[weakest[0]] and not await self._weigh_dark(weakest):
            return
        self.alone = {et: level - self._dark for et, level in heard.items()}
        if len(heard) == len(solos):
            self.optimum = sum(map(math.sqrt, self.alone.values())) ** 2

    async def doubt(self, beam: Reading, noise: float) -> str | None:
        """Why this reading of the ETs that are on cannot be their RF power. `noise` is its relative error."""
        efficiency = self.efficiency(beam)
        on = [et for et, action in self._router.outputs.items() if action.on]
        if efficiency is None or _PLAUSIBLE[0] < efficiency < _PLAUSIBLE[1]:
            return None
        if efficiency > _IMPOSSIBLE * (1 + 10 * noise + 2 * self._dark_spread / min(self.alone.values())):
            return (
                f"the beam reads {efficiency:.1f} times what the ETs alone allow, so the meter's scale is not RF power "
                'or the bench changed; calibrate it, or for a rectenna set measures = "dc" in [er]'
            )
        for _ in range(_LINEAR_ROUNDS if len(on) > 1 else 0):
            apart, together = await self._apart_and_together(on[::2], on[1::2], "check")
            if together - 2 * self._dark > (1 - _NOT_LINEAR - 3 * min(noise, 0.1)) * (apart - 4 * self._dark):
                return None
        clips = "the meter clips or compresses: parts of the beam add up to more than it reads; attenuate its input"
        return clips if len(on) > 1 else None

    async def _weigh_dark(self, pair: Sequence[int]) -> bool:
        """Noise adds to every reading, but a floor at which the meter stops does not. False if it cannot be told."""
        shares = []
        for _ in range(_DARK_ROUNDS):
            apart, together = await self._apart_and_together(pair[:1], pair[1:], "survey")
            shares.append((apart - together) / 2 / self._dark)
        await self._router.switch(False, pair)
        self._dark *= fmean(shares) > 0.5
        return abs(fmean(shares) - 0.5) > 3 * stdev(shares) / math.sqrt(_DARK_ROUNDS)

    async def _apart_and_together(self, a: Sequence[int], b: Sequence[int], stage: Stage) -> tuple[float, float]:
        """2 P(a) + 2 P(b), and P(a + b) + P(a - b). For fields they are equal, whatever the phases. Leaves all on."""
        router, levels = self._router, []
        for on, off in ((b, a), (a, b)):
            await router.switch(False, off)
            await router.switch(True, on)
            levels.append((await self._read(stage)).level)
        await router.switch(True, b)
        for _ in range(2):
            await router.deliver(Step(Flip(), b))
            levels.append((await self._read(stage)).level)
        return 2 * sum(levels[:2]), sum(levels[2:])
