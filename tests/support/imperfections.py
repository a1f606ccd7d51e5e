"""An honest bench with the imperfections of a real one: from the ETs' carriers to the number that the meter prints.

It shares no code with the simulator, so that it cannot share its mistakes.
"""

import cmath
import csv
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

Curve = Sequence[tuple[float, float]]  # RF and DC, in dBm

_ADC_STEP_V = 5 / 1024
_ADC_TOP = 1023
_WARM_UP_S = 30.0
_WANDER_PERIODS_S = (2.0, 8.0)


@dataclass(frozen=True)
class Imperfections:
    """The ETs arrive at 0 to `spread_db` below `top_dbm`. Bursts and an added floor are relative to a perfect beam."""

    ets: int = 5
    top_dbm: float = -25.0
    spread_db: float = 6.0
    noise_db: float = 0.03
    floor_dbm: float = -65.0
    added_floor_db: float = -math.inf  # a constant in every reading
    meter: Literal["dbm", "thermal", "ad8318", "rectenna"] = "dbm"
    slope_error: float = 0.0
    ripple_db: float = 0.0
    step_db: float = 0.0
    zero_error: float = 0.0  # of a thermal sensor, as a share of the weakest ET
    rectenna: Curve = ()
    load_ohm: float = 100_000
    recorded_noise: Sequence[float] = ()  # factors on the power, one for each reading
    burst_share: float = 0.0
    burst_db: float = 0.0
    burst_readings: int = 1
    bursts_are_periodic: bool = False
    wander_db: float = 0.0
    wander_deg: float = 0.0
    creep_deg: float = 0.0  # of the last ET, in each reading
    warm_up_db: float = 0.0
    leakage_dbc: float = -math.inf
    dead_ets: tuple[int, ...] = ()

    @property
    def er_keys(self) -> dict[str, Any]:
        """What its user would write in [er]."""
        return {
            "dbm": {"unit": "dBm"},
            "thermal": {"unit": "W"},
            "ad8318": {"unit": "V", "detector": "ad8318"},
            "rectenna": {"unit": "V", "load_ohm": self.load_ohm},
        }[self.meter]

    @property
    def hears_each_et(self) -> bool:
        """Whether the weakest alone is well above any added floor."""
        return -self.spread_db > self.added_floor_db + 20 * math.log10(self.ets) + 3

    @property
    def is_still(self) -> bool:
        return not (self.wander_db or self.wander_deg)


@dataclass(frozen=True)
class Arrival:
    """The truth at one reading."""

    paths: Sequence[complex]  # in sqrt(mW)
    efficiency: float  # of the carriers alone
    rf_mw: float  # with the radios' leakage, but without any other transmitter
    power_mw: float  # what a perfect meter would read of that: behind a rectenna, DC


class ImperfectAir:
    """`arrival` is the truth at the last `answer`."""

    def __init__(self, kind: Imperfections, seed: int) -> None:
        self.kind = kind
        self._draw = draw = random.Random(seed)
        below_top_db = [kind.spread_db * index / max(1, kind.ets - 1) for index in range(kind.ets)]
        draw.shuffle(below_top_db)
        self._paths = [cmath.rect(10 ** ((kind.top_dbm - db) / 20), draw.uniform(0, math.tau)) for db in below_top_db]
        self._burst_mw = sum(map(abs, self._paths)) ** 2 * 10 ** (kind.burst_db / 10)
        self._weakest_mw = min(map(abs, self._paths)) ** 2
        for et in kind.dead_ets:
            self._paths[et - 1] = 0j
        self._leaks = [cmath.rect(10 ** (kind.leakage_dbc / 20), draw.uniform(0, math.tau)) for _ in self._paths]
        self._waves = [[self._new_wave(), self._new_wave()] for _ in self._paths]
        self._ripple_phase = draw.uniform(0, math.tau)
        self._recording_start = draw.randrange(len(kind.recorded_noise) or 1)
        self.arrival = Arrival(self._paths, 0.0, 0.0, 0.0)
        self._curve = np.array(kind.rectenna).T
        focus_mw = sum(map(abs, self._paths)) ** 2
        self._added_mw = 10 ** (kind.added_floor_db / 10) * self._read_mw(focus_mw)
        self._readings = 0
        self._burst_ends_at = 0

    def answer(self, carriers: Sequence[complex], time_s: float) -> float:
        """A carrier is 0 when muted, and has a magnitude of 1 at its ET's configured gain."""
        self._readings += 1
        paths = self._paths_at(time_s)
        beam_mw = abs(sum(path * carrier for path, carrier in zip(paths, carriers, strict=True))) ** 2
        fields = (path * (carrier + leak) for path, carrier, leak in zip(paths, carriers, self._leaks, strict=True))
        milliwatts = abs(sum(fields)) ** 2
        self.arrival = Arrival(paths, beam_mw / sum(map(abs, paths)) ** 2, milliwatts, self._read_mw(milliwatts))
        if self._has_burst():
            milliwatts += self._burst_mw
        return self.printed(milliwatts)

    def is_clipped(self, printed: float) -> bool:
        """As an ADC's driver says at the top of its range."""
        return self.kind.meter == "rectenna" and printed == _ADC_TOP * _ADC_STEP_V

    def is_under_the_floor(self) -> bool:
        """Whether even a perfect beam would read as no RF does. Only a rectenna's can be so, at these levels."""
        if self.kind.meter != "rectenna":
            return False
        return self._rectified_v(20 * math.log10(sum(map(abs, self._paths)))) == 0

    def _read_mw(self, rf_mw: float) -> float:
        """By a perfect meter."""
        if self.kind.meter != "rectenna":
            return rf_mw
        return 10 ** (self._dc_dbm(10 * math.log10(rf_mw)) / 10) if rf_mw else 0.0

    def _dc_dbm(self, rf_dbm: float) -> float:
        return float(np.interp(rf_dbm, *self._curve, left=-200))

    def _rectified_v(self, dbm: float) -> float:
        """Through an ADC of 10 bits."""
        volts = math.sqrt((10 ** (self._dc_dbm(dbm) / 10) + self._added_mw) / 1000 * self.kind.load_ohm)
        return _ADC_STEP_V * min(round(volts / _ADC_STEP_V), _ADC_TOP)

    def _has_burst(self) -> bool:
        kind = self.kind
        chance = kind.burst_share / kind.burst_readings
        begins = self._readings % round(1 / chance) == 0 if kind.bursts_are_periodic else self._draw.random() < chance
        if begins:
            self._burst_ends_at = self._readings + kind.burst_readings
        return self._readings < self._burst_ends_at

    def _new_wave(self) -> tuple[float, float]:
        return math.tau / self._draw.uniform(*_WANDER_PERIODS_S), self._draw.uniform(0, math.tau)

    def _paths_at(self, time_s: float) -> list[complex]:
        kind = self.kind
        cold = math.exp(-time_s / _WARM_UP_S)
        paths = []
        for index, (path, waves) in enumerate(zip(self._paths, self._waves, strict=True)):
            in_gain, in_phase = (math.sin(rate * time_s + phase) for rate, phase in waves)
            gain_db = kind.wander_db * in_gain + kind.warm_up_db * cold
            turn_deg = kind.wander_deg * in_phase + 10 * kind.warm_up_db * cold * (index % 3)
            paths.append(path * cmath.rect(10 ** (gain_db / 20), math.radians(turn_deg)))
        paths[-1] *= cmath.rect(1, math.radians(kind.creep_deg * self._readings))
        return paths

    def printed(self, milliwatts: float) -> float:
        kind = self.kind
        floor_mw = 10 ** (kind.floor_dbm / 10)
        if kind.meter != "rectenna":
            milliwatts += self._added_mw
        if kind.meter == "thermal":
            error_mw = self._draw.gauss(0, floor_mw) - kind.zero_error * self._weakest_mw
            return (milliwatts * self._noise() + error_mw) / 1000
        dbm = 10 * math.log10((milliwatts + floor_mw) * self._noise())
        if kind.meter == "rectenna":
            return self._rectified_v(dbm)
        dbm += kind.ripple_db * math.sin(math.tau * dbm / 10 + self._ripple_phase)
        if kind.meter == "ad8318":
            return 0.025 * (1 + kind.slope_error) * (20 - dbm)
        return kind.step_db * round(dbm / kind.step_db) if kind.step_db else dbm

    def _noise(self) -> float:
        recorded = self.kind.recorded_noise or (1.0,)
        factor = recorded[(self._recording_start + self._readings) % len(recorded)]
        return factor * 10 ** (self._draw.gauss(0, self.kind.noise_db) / 10)


def read_curve(path: Path) -> Curve:
    with path.open() as file:
        return sorted((float(row["rf_dbm"]), float(row["dc_dbm"])) for row in csv.DictReader(file))


def read_recording(path: Path) -> list[float]:
    """Each power over their median."""
    with path.open() as file:
        powers = [float(row["pwr_pw"]) for row in csv.DictReader(file)]
    return list(np.array(powers) / np.median(powers))
