"""An ER's readings as the hub keeps them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

from testbed import Receiver, Training
from testbed.protocols.rectenna import Curve, Rectenna
from testbed.protocols.sounding.settings import MOST_TRACKED_PATHS

_AT_THE_DARK = 1.1  # times the dark level


@dataclass(frozen=True)
class ProbeReading:
    power_w: float  # as the meter has it: DC or RF
    saturated: bool = False
    dark: bool = False  # too faint for the meter


class Ear:
    """One ER, and what its meter's readings mean. `offset_w` is the part of each that is not the ETs' power."""

    def __init__(self, training: Training, receiver: Receiver, offset_w: float) -> None:
        self.id = receiver.id
        self.receiver = receiver
        self.meter_curve: Curve | None = receiver.curve if receiver.power_kind == "dc" else None
        self._offset_w = offset_w
        self._rectenna = Rectenna(receiver.curve) if receiver.curve else None
        self._training = training

    def last_sample(self) -> ProbeReading:
        heard = self._training.readings[self.id]
        power_w = heard.level if heard.power_w is None else heard.power_w  # a relative meter has only a level
        is_dark = heard.below_floor or power_w <= max(self._offset_w, 0.0)
        return ProbeReading(max(power_w - self._offset_w, 0.0), heard.saturated, is_dark)

    def rf_w(self, read_w: float) -> float:
        return self._rectenna.rf_w(read_w) if self._rectenna and self.meter_curve else read_w

    def harvested_w(self, rf_w: float) -> float:
        return self._rectenna.dc_w(rf_w) if self._rectenna else rf_w


def ears_of(training: Training, *roles: str, offsets_w: Mapping[int, float] | None = None) -> list[Ear]:
    offsets_w = offsets_w or {}
    return [Ear(training, er, offsets_w.get(er.id, 0.0)) for er in training.ers if er.role in roles]


def without_the_dark(probes: Sequence[ProbeReading], dark_w: float) -> tuple[float, list[ProbeReading]]:
    """The offset that a meter's dark level has added to the probes, and the probes without it."""
    if dark_w > 0 and _stops_at(probes, dark_w):
        return 0.0, [replace(probe, dark=probe.dark or _is_at(probe, dark_w)) for probe in probes]
    return dark_w, [
        ProbeReading(max(probe.power_w - dark_w, 0.0), probe.saturated, probe.dark or probe.power_w <= dark_w)
        for probe in probes
    ]


def _stops_at(probes: Sequence[ProbeReading], dark_w: float) -> bool:
    """Whether the dark level is a floor at which the meter stops, and no constant that is added to every reading.

    Random phases give powers with an exponential distribution. A floor holds all that are below it. Beside a constant,
    far fewer are too weak to show.
    """
    usual_w = median(probe.power_w for probe in probes)
    if usual_w <= _AT_THE_DARK * dark_w:
        return True
    share_if_it_stops: float = 1 - 0.5 ** (_AT_THE_DARK * dark_w / usual_w)
    share_if_added: float = 1 - 0.5 ** ((_AT_THE_DARK - 1) * dark_w / (usual_w - dark_w))
    share = sum(_is_at(probe, dark_w) for probe in probes) / len(probes)
    return share > (share_if_it_stops + share_if_added) / 2


def _is_at(probe: ProbeReading, dark_w: float) -> bool:
    return probe.power_w <= _AT_THE_DARK * dark_w


def refusal(training: Training) -> str | None:
    """Sounding fits fields, so it must be able to turn each reading into RF power."""
    fitted = [er for er in training.ers if er.role != "recorded"]
    paths = len(fitted) * len(training.roster)
    if training.maintain == "track" and len(fitted) > 1 and paths > MOST_TRACKED_PATHS:
        return f'tracking follows at most {MOST_TRACKED_PATHS} paths from an ET to an ER, not {paths}; use "retrain"'
    shares_a_goal = sum(er.role == "served" for er in fitted) > 1
    for er in fitted:
        is_compared = er.curve or (er.role == "served" and shares_a_goal)
        calibrate = f"Run `testbed calibrate --er {er.id} --out er{er.id}.csv --reference-dbm DBM`, with the true power"
        if er.power_kind == "uncalibrated":
            cause = f"is not calibrated. {calibrate}, for its calibration_file; or name its detector"
        elif er.power_kind == "dc" and not er.curve:
            cause = "reads a rectenna's DC power. Give its [er] the curve, as rectenna_file"
        elif er.power_kind == "relative" and is_compared:
            cause = f"reads only relative power. {calibrate}"
        else:
            continue
        return f'sounding needs RF power, and the meter of ER {er.id} {cause}; or use "fringe"'
    return None
