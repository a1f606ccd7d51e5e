"""Compares fringe with A1, A2, parallel training and a tuned RPP, and tracking with retraining.

The rivals are tuned on other seeds than those that are scored. Fringe and tracking run at their defaults.
"""

import itertools
import multiprocessing
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import click

from testbed.config.recordings import read_channels, read_rectenna
from testbed.config.schema import MockSection
from testbed.sim.scene import Scene
from testbed.sim.simulator import simulate_trials
from testbed.trial.records import TrialResult

_SCORED_SEED, _TUNING_SEED = 1, 2
_TUNING_TRIALS = 25
_RPP_GRID = [
    {"step_deg": step, "forget": forget}
    for step, forget in itertools.product((8, 12, 18, 26, 36, 52), (0, 0.002, 0.01))
]
_RETRAIN_THRESHOLDS = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_PAPER_SLOTS_PER_ET = 10
_HOLD_SLOTS = 3000


@dataclass(frozen=True)
class Case:
    name: str
    ets: int
    mock: dict[str, Any] = field(default_factory=dict)
    data: Path | None = None  # the folder of the measured channels and rectenna curve

    def run(self, trials: int, seed: int, settings: dict[str, Any], **common: Any) -> list[TrialResult]:
        curve = read_rectenna(self.data / "rectenna-sms7630.csv") if self.data else None
        channels = read_channels(self.data / "channels-techtile.csv") if self.data else [None]
        roster = tuple(range(1, self.ets + 1))
        scenes = [Scene(roster, MockSection(**self.mock), curve, channel) for channel in channels]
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


def hold_row(case: Case, trials: int) -> str:
    def hold(count: int, seed: int, **how: Any) -> list[TrialResult]:
        return case.run(count, seed, {}, protocol="fringe", hold_slots=_HOLD_SLOTS, **how)

    def tuning_score(share: float) -> float:
        return _mean(hold(_TUNING_TRIALS, _TUNING_SEED, maintain="retrain", retrain_below=share), "hold_efficiency")

    ways = (
        {"maintain": "track"},
        {"maintain": "retrain", "retrain_below": max(_RETRAIN_THRESHOLDS, key=tuning_score)},
        {"maintain": "none"},
    )
    held = [hold(trials, _SCORED_SEED, **how) for how in ways]
    scores = (f"{_mean(r, 'hold_efficiency'):.4f} ({_mean(r, 'hold_feedback_bits') / _HOLD_SLOTS:.2f})" for r in held)
    return f"| {case.name} | {' | '.join(scores)} |"


@click.command(help=__doc__)
@click.option("--trials", default=200, show_default=True)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with channels-techtile.csv and rectenna-sms7630.csv. Without it those cases are left out.",
)
def main(trials: int, data: Path | None) -> None:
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
    holds = [
        Case(f"{ets} ETs, {noise_db} dB, {drift}° a slot", ets, {"noise_db": noise_db, "drift_deg_per_slot": drift})
        for ets, noise_db, drift in ((8, 0.05, 0), (8, 0.05, 1), (8, 0.05, 3), (8, 0.2, 1), (32, 0.2, 0), (32, 0.2, 1))
    ]
    with multiprocessing.get_context("spawn").Pool() as pool:
        print("| case | fringe | its slots per ET: mean, most | A1 | A2 | parallel | RPP | RPP at fringe's slots |")
        print("|---|---|---|---|---|---|---|---|")
        print("\n".join(pool.starmap(training_row, [(case, trials) for case in trainings], chunksize=1)), flush=True)
        print("\n| case | track | retrain | none |\n|---|---|---|---|")
        print("\n".join(pool.starmap(hold_row, [(case, trials) for case in holds], chunksize=1)))


if __name__ == "__main__":
    main()
