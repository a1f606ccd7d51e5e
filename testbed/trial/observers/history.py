"""What the ER remembers of its meter from one trial to the next."""

import math

from testbed.measure.response import LEAST_BURST, Response

_WARY_TRIALS = 20


class MeterHistory:
    def __init__(self) -> None:
        self.has_heard = False  # whether it has ever followed the ETs
        self._wary_trials = 0
        self._quietest = math.inf

    def is_wary(self) -> bool:
        """Each trial asks once. A meter that is stale only now and then can slip through a quick look."""
        self._wary_trials -= 1
        return self._wary_trials >= 0

    def found_fault(self) -> None:
        self._wary_trials = _WARY_TRIALS

    def floor_has_risen(self, response: Response) -> bool:
        """Whether the dark level is far above its lowest so far, as when another transmitter stays on."""
        dark = response.noise.dark
        self._quietest = min(self._quietest, dark + 5 * response.noise.floor)
        return dark - self._quietest > LEAST_BURST * response.step
