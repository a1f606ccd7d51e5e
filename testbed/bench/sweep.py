"""Power against one ET's phase, reading by reading, for `testbed sweep`."""

import math
from collections.abc import Sequence

from testbed.bench.session import Session
from testbed.devices.meters.reading import Reading
from testbed.measure import stimulus
from testbed.protocols.fringe.fit import Fit, fit_fringe


def sweep_phase(session: Session, et: int, against: Sequence[int], steps: int) -> list[tuple[float, Reading]]:
    """Turns `et` through one circle, with `against` at phase 0 and every other ET muted. Phases are in degrees."""
    patterns = stimulus.turning(et, dict.fromkeys(against, 1 + 0j), stimulus.circle(steps))
    readings = session.measure(stimulus.play(patterns))
    return [(360 * step / steps, reading) for step, reading in enumerate(readings)]


def fit_sweep(points: Sequence[tuple[float, Reading]]) -> Fit:
    return fit_fringe([math.radians(degrees) for degrees, _ in points], [reading.level for _, reading in points])
