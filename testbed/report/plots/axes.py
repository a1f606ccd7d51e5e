"""The names, units and scales of the axes."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

from testbed.campaign.reader import Reader
from testbed.devices.meters.reading import to_dbm
from testbed.report.chart import Axis
from testbed.report.summary import POWER_NAMES

_KEYS = {
    "noise_db": "meter noise (dB)",
    "noise_floor_dbm": "noise floor (dBm)",
    "gain_db": "transmit gain (dB)",
    "tx_power_dbm": "transmit power (dBm)",
    "frequency_hz": "frequency (MHz)",
    "frequency_offset_hz": "frequency offset (Hz)",
    "frequency_walk_hz": "frequency walk (Hz/√s)",
    "drift_deg_per_slot": "phase drift (degrees per slot)",
    "meter_time_constant_s": "meter time constant (s)",
    "write_latency_s": "write latency (s)",
    "settle_s": "settling time (s)",
    "averages": "readings averaged in a slot",
    "ets": "number of ETs",
    "et_ids": "ETs taking part",
    "strongest": "number of ETs trained",
    "bits": "feedback bits in a window, B",
    "windows": "windows, N",
    "step_deg": "perturbation step (degrees)",
    "slots": "training slots",
    "hold_slots": "slots in the hold",
    "maintain": "upkeep in the hold",
    "retrain_below": "retraining threshold (share of the beam)",
}
_LOG_SPAN = 16


def key_axis(key: str, numbers: Iterable[float] = ()) -> Axis:
    log = not key.endswith("_dbm") and _is_geometric(sorted(set(numbers)))
    return Axis(key, _KEYS.get(key, key.replace("_", " ")), unit=1e6 if key == "frequency_hz" else 1.0, log=log)


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether they span much, and their median is nearer the middle of a log axis than of a linear one."""
    positive = [value for value in values if value > 0]
    if len(positive) < 3 or values[0] < 0 or positive[-1] < _LOG_SPAN * positive[0]:
        return False
    low, middle, high = positive[0], median(positive), positive[-1]
    return abs(math.log(middle / low) / math.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)


def measure_axis(measure: str, readers: Sequence[Reader], limits: tuple[float, float] | None = None) -> Axis:
    held = " in the hold" * measure.startswith("hold_")
    if measure.endswith("efficiency"):
        truths = {reader.has_truth for reader in readers}
        estimated = "" if all(truths) else " (est. on hardware)" if any(truths) else " (estimated)"
        return Axis(measure, f"efficiency{held}{estimated}", limits=limits)
    if measure.endswith("power_w"):
        kinds = dict.fromkeys(POWER_NAMES[reader.power_kind] for reader in readers if reader.power_kind in POWER_NAMES)
        return Axis(measure.replace("_w", "_dbm"), f"{' or '.join(kinds) or 'power'}{held} (dBm)", limits=limits)
    return Axis("raw", f"raw reading ({' or '.join(dict.fromkeys(r.raw_unit for r in readers))})", limits=limits)


def plotted(measure: str, value: float) -> float:
    return to_dbm(value) if measure.endswith("power_w") else value


def padded(heights: Iterable[float]) -> tuple[float, float] | None:
    if not (finite := [height for height in heights if math.isfinite(height)]):
        return None
    low, high = min(finite), max(finite)
    spare = max(0.06 * (high - low), 1e-4 * abs(high)) or 0.01  # a constant is not magnified to its rounding errors
    return low - spare, high + spare
