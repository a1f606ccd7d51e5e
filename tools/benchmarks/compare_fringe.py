"""Compares fringe with A1, A2, parallel training and a tuned RPP, and tracking with retraining.

The rivals are tuned on other seeds than those that are scored. Fringe and tracking run at their defaults.
"""

import itertools
import math
import multiprocessing
import random
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import click

from testbed.config.recordings import read_channels, read_rectenna
from testbed.config.schema import MockSection
from testbed.results.quantities import TrialResult
from testbed.sim.simulator import simulate_trials
from testbed.sim.world.scene import Scene
from testbed.sim.world.world import READING_S

_SCORED_SEED, _TUNING_SEED = 1, 2
_TUNING_TRIALS = 25
_RPP_GRID = [
    {"step_deg": step, "forget": forget}
    for step, forget in itertools.product((8, 12, 18, 26, 36, 52), (0, 0.002, 0.01))
]
_RETRAIN_THRESHOLDS = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_PAPER_SLOTS_PER_ET = 10
_HOLD_SLOTS, _SETTLE_S = 3000, 0.01
_RANDOM_CASES = 14


@dataclass(frozen=True)
class Case:
    name: str
    ets: int
    mock: dict[str, Any] = field(default_factory=dict)
    data: Path | None = None  # the folder of the measured channels and rectenna curve
    separate: bool = False

    def run(self, trials: int, seed: int, settings: dict[str, Any], **common: Any) -> list[TrialResult]:
        curve = read_rectenna(self.data / "rectenna-sms7630.csv") if self.data else None
        channels = read_channels(self.data / "channels-techtile.csv") if self.data else [None]
        roster = tuple(range(1, self.ets + 1))
        scenes = [Scene(roster, MockSection(**self.mock), curve, {1: channel}) for channel in channels]
        return simulate_trials(self.ets, trials, scenes=scenes, own=settings, seed=seed, **common)


def _mean(results: list[TrialResult], measure: str = "efficiency") -> float:
    return fmean(getattr(result, measure) for result in results)


def _tuned_rpp(case: Case, slots: int, trials: int) -> list[TrialResult]:
    grid = [choice | {"slots": slots} for choice in _RPP_GRID]
    best = max(grid, key=lambda choice: _mean(case.run(_TUNING_TRIALS, _TUNING_SEED, choice, protocol="rpp")))
    return case.run(trials, _SCORED_SEED, best, protocol="rpp")


def training_row(case: Case, trials: int) -> str:
    fringe = case.run(trials, _SCORED_SEED, {}, protocol="fringe")
    rivals = [
        case.run(trials, _SCORED_SEED, {"algorithm": "a1"}),
        case.run(trials, _SCORED_SEED, {"algorithm": "a2"}),
        case.run(trials, _SCORED_SEED, {"intervals": case.ets - 1}, protocol="parallel"),
        _tuned_rpp(case, _PAPER_SLOTS_PER_ET * (case.ets - 1), trials),
        _tuned_rpp(case, round(_mean(fringe, "slots")), trials),
    ]
    scores = [
        f"{_mean(results):.4f} ({_mean(results, 'feedback_bits') / case.ets:.1f})" for results in (fringe, *rivals)
    ]
    slots = f"{_mean(fringe, 'slots') / case.ets:.1f}, {max(result.slots for result in fringe) / case.ets:.1f}"
    return f"| {case.name} | {scores[0]} | {slots} | {' | '.join(scores[1:])} |"


def kalman_limit(ets: int, noise_db: float, drift_deg: float) -> float:
    return 1 - 3 * (math.radians(drift_deg) * noise_db * math.log(10) / 10 * ets / 4) ** (2 / 3)


def _hold(case: Case, trials: int, seed: int, **how: Any) -> list[TrialResult]:
    own = {"clocks": "separate"} if case.separate else {}
    return case.run(trials, seed, own, protocol="fringe", hold_slots=_HOLD_SLOTS, settle_s=_SETTLE_S, **how)


def _limit_of(case: Case) -> str:
    drift_deg = case.mock.get("drift_deg_per_slot")
    return f"{kalman_limit(case.ets, case.mock['noise_db'], drift_deg):.3f}" if drift_deg else ""


def hold_row(case: Case, trials: int) -> str:
    tracked, left = _hold(case, trials, _SCORED_SEED, maintain="track"), _hold(case, trials // 5, _SCORED_SEED)
    bits = _mean(tracked, "hold_feedback_bits") / _HOLD_SLOTS
    scores = f"{_mean(tracked, 'hold_efficiency'):.3f} | {_limit_of(case)} | {_mean(left, 'hold_efficiency'):.3f}"
    return f"| {case.name} | {scores} | {bits:.1f} | {_mean(tracked, 'slots') / case.ets:.1f} |"


def retrain_row(case: Case, trials: int) -> str:
    def score(share: float, count: int, seed: int) -> float:
        return _mean(_hold(case, count, seed, maintain="retrain", retrain_below=share), "hold_efficiency")

    best = max(_RETRAIN_THRESHOLDS, key=lambda share: score(share, _TUNING_TRIALS, _TUNING_SEED))
    return f"Retraining at its best threshold, {best}, holds {score(best, trials, _SCORED_SEED):.3f} for {case.name}."


def limit_row(case: Case, trials: int) -> str:
    held = _mean(_hold(case, max(2, trials // 10), _SCORED_SEED, maintain="track"), "hold_efficiency")
    return f"| {case.name} | {held:.3f} | {_limit_of(case)} | {held - float(_limit_of(case)):+.3f} |"


def offset_row(turns_a_slot: float, trials: int) -> str:
    hz = turns_a_slot / (_SETTLE_S + READING_S)
    case = Case("", 2, {"noise_db": 0.1, "frequency_offset_hz": (0.0, hz)})
    results = case.run(
        trials, _SCORED_SEED, {"clocks": "separate"}, protocol="fringe", settle_s=_SETTLE_S, hold_slots=100
    )
    return f"| {turns_a_slot} | {hz:.1f} | {_mean(results, 'hold_efficiency'):.3f} |"


def _drifting(ets: int, noise_db: float, drift_deg: float) -> Case:
    return Case(
        f"{ets} ETs, {noise_db} dB, {drift_deg}° a slot", ets, {"noise_db": noise_db, "drift_deg_per_slot": drift_deg}
    )


def _random_cases() -> list[Case]:
    """Drawn, so that they are not the ones on which the tracker's constants were chosen; and the hardest corners."""
    draw, cases = random.Random(_SCORED_SEED), [(64, 0.17, 1.0), (22, 0.5, 1.0), (64, 0.5, 0.34), (3, 0.1, 1.0)]
    while len(cases) < _RANDOM_CASES:
        case = (draw.randint(3, 64), round(draw.uniform(0.1, 0.5), 2), round(draw.uniform(0.02, 1), 2))
        cases += [case] * (kalman_limit(*case) >= 0.85)
    return [_drifting(*case) for case in cases]


@click.command(help=__doc__)
@click.option("--trials", default=200, show_default=True)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with channels-techtile.csv and rectenna-sms7630.csv. Without it those cases are left out.",
)
@click.argument("parts", nargs=-1, type=click.Choice(["training", "hold", "retrain", "limit", "offset"]))
def main(trials: int, data: Path | None, parts: tuple[str, ...]) -> None:
    trainings = [Case(f"{ets} ETs, no noise", ets) for ets in (5, 16, 64)]
    trainings += [Case(f"{ets} ETs, 0.2 dB", ets, {"noise_db": 0.2}) for ets in (5, 16, 64)]
    trainings += [
        Case("16 ETs, 1 dB", 16, {"noise_db": 1.0}),
        Case("16 ETs, 2% of bits wrong", 16, {"feedback_bit_error_rate": 0.02}),
        Case("16 ETs, drift 2° a slot", 16, {"drift_deg_per_slot": 2.0}),
    ]
    for dbm in (37, 30, 20) if data else ():
        trainings.append(
            Case(f"measured, {dbm} dBm", 42, {"tx_power_dbm": dbm, "noise_db": 0.15, "noise_floor_dbm": -71}, data)
        )
    holds = [_drifting(*case) for case in ((8, 0.05, 1), (8, 0.2, 1), (32, 0.2, 1), (32, 0.2, 0), (8, 0.05, 3))]
    offsets = {"noise_db": 0.1, "frequency_offset_hz": 3.0}
    holds += [
        Case("8 ETs, 0.1 dB, offsets of 0.2 Hz, not trained for", 8, offsets | {"frequency_offset_hz": 0.2}),
        Case("8 ETs, 0.1 dB, offsets of 3 Hz, separate clocks", 8, offsets, separate=True),
        Case("the same, with `frequency_walk_hz = 0.05`", 8, offsets | {"frequency_walk_hz": 0.05}, separate=True),
        Case("8 ETs, 0.5 dB, offsets of 3 Hz, separate clocks", 8, offsets | {"noise_db": 0.5}, separate=True),
    ]
    rivals = "A1 | A2 | parallel | RPP | RPP at fringe's slots"
    tables = {
        "training": (f"| case | fringe | its slots per ET: mean, most | {rivals} |", training_row, trainings),
        "hold": ("| case | track | limit | none | bits a slot | training slots an ET |", hold_row, holds),
        "retrain": ("", retrain_row, holds[:1]),
        "limit": ("| case | track | limit | difference |", limit_row, _random_cases()),
        "offset": ("| turns a slot | Hz | efficiency |", offset_row, (0.1, 0.2, 0.3, 0.35, 0.4, 0.5)),
    }
    with multiprocessing.get_context("spawn").Pool() as pool:
        for heading, row, cases in (tables[name] for name in parts or tables):
            print(f"\n{heading}\n{'|---' * (heading.count('|') - 1)}|" if heading else "")
            print("\n".join(pool.starmap(row, [(case, trials) for case in cases], chunksize=1)), flush=True)


if __name__ == "__main__":
    main()
