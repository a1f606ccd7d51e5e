"""Runs a campaign on each of many honest, imperfect benches, drawn from a seed, and scores it against their truth."""

import logging
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import click

import testbed
from testbed.bench.calibrate import calibration_rows
from testbed.report.tables.exports import write_csv
from testbed.results.quantities import SlotRecord, TrialResult
from tests.support.imperfections import Curve, ImperfectAir, Imperfections, read_curve, read_recording
from tests.support.model_bench import ModelBench

_SHARED = Path(__file__).parents[3] / "shared" / "data"
_WITHIN = 0.1
_MOST_FAILED, _LEAST_WITHIN, _LEAST_WITH_EFFICIENCY = 0.02, 0.99, 0.9
# For where the measured curves are absent: a harvester that turns on near -10 dBm.
_MADE_UP_RECTENNA = [(-25.0, -80.0), (-12.0, -40.0), (-9.0, -20.0), (0.0, -4.0), (10.0, 6.0)]


@dataclass(frozen=True)
class Measured:
    """Other people's recordings, where they are at hand."""

    rectennas: list[Curve]
    noise: list[float]

    @classmethod
    def load(cls) -> "Measured":
        if not _SHARED.is_dir():
            print("../shared/data is absent, so the rectenna is made up and there is no recorded noise.")
            return cls([_MADE_UP_RECTENNA], [])
        curves = [read_curve(path) for path in sorted(_SHARED.glob("rectenna-*.csv"))]
        return cls(curves, read_recording(_SHARED / "meter-hold.csv"))


@dataclass
class Score:
    attempts: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    aborted: int = 0
    left_out: int = 0
    doubts: Counter[str] = field(default_factory=Counter)
    errors: list[float] = field(default_factory=list)  # of the efficiencies on linear or calibrated meters
    nominal_errors: list[float] = field(default_factory=list)  # and on a detector's nominal law
    still_trials: int = 0
    still_with_efficiency: int = 0

    def lines(self) -> Iterator[tuple[bool, str]]:
        """Whether each promise held, and its figure."""
        failed = self.failures.total() / self.attempts
        yield failed < _MOST_FAILED, f"{failed:.2%} of {self.attempts} attempts failed: {dict(self.failures)}"
        yield not self.aborted, f"{self.aborted} campaigns aborted; {self.left_out} under the floor were left out"
        for errors, meters in ((self.errors, "linear or calibrated meters"), (self.nominal_errors, "a nominal law")):
            within = fmean([abs(error) <= _WITHIN for error in errors] or [1])
            worst = max(map(abs, errors), default=0)
            text = f"on {meters}, {within:.2%} of {len(errors)} efficiencies are within {_WITHIN} (worst {worst:.3f})"
            yield within >= _LEAST_WITHIN or errors is self.nominal_errors, text
        have = self.still_with_efficiency / self.still_trials
        yield have >= _LEAST_WITH_EFFICIENCY, f"{have:.1%} of {self.still_trials} trials on a still bench have one"


def draw_bench(draw: random.Random, measured: Measured) -> Imperfections:
    """A meter, and with it none to three further imperfections."""
    ets = draw.randint(2, 16)
    meters: list[dict[str, Any]] = [
        {},
        {"step_db": draw.choice([0.01, 0.1, 1.0])},
        {"meter": "thermal", "zero_error": draw.uniform(0, 0.2)},
        {"meter": "ad8318", "slope_error": draw.uniform(-0.05, 0.05), "ripple_db": draw.uniform(0.5, 1)},
        {"meter": "rectenna", "rectenna": draw.choice(measured.rectennas), "top_dbm": draw.uniform(-15, -10)},
    ]
    others: list[dict[str, Any]] = [
        {"burst_share": draw.choice([0.01, 0.03, 0.125]), "burst_db": draw.choice([0, 10, draw.uniform(-15, 10)])},
        {"noise_db": draw.choice([0.002, 0.1, 0.2])},
        {"recorded_noise": measured.noise},
        {"wander_db": 3, "wander_deg": 30},
        {"creep_deg": 0.1},
        {"warm_up_db": 1},
        {"leakage_dbc": -40},
        {"dead_ets": (draw.randint(1, ets),)},
    ]
    kind = Imperfections(ets, top_dbm=draw.uniform(-34, -25))
    for changes in (draw.choice(meters), *draw.sample(others, draw.randint(0, 3))):
        kind = replace(kind, **changes)
    return kind


def draw_experiment(draw: random.Random, trials: int) -> dict[str, Any]:
    experiment = {"protocol": draw.choice(["sequential", "fringe", "fringe", "rpp", "none"]), "trials": trials}
    if draw.random() < 0.25:
        experiment |= {"hold_slots": 100, "maintain": draw.choice(["none", "track", "retrain"])}
    return experiment | {"seed": draw.randrange(2**31)}


def calibrated(bench: ModelBench, folder: Path, experiment: dict[str, Any]) -> ModelBench:
    """As after `testbed calibrate` at its defaults."""
    write_csv(folder / "table.csv", ["volts", "relative_db"], calibration_rows(bench, span_db=40, step_db=1))
    return ModelBench(bench.air, experiment, unit="V", calibration_file=str(folder / "table.csv"))


def _is_stored(record: SlotRecord, result: TrialResult) -> bool:
    return record.stage == "check" and record.ers[1].raw == result.ers[1].raw


def true_efficiencies(bench: ModelBench, result: TrialResult) -> tuple[float, float | None]:
    """Of the beam when its stored reading was taken, and the mean of the hold."""
    beam = next(true[1].efficiency for record, true in bench.truths if _is_stored(record, result))
    held = [true[1].efficiency for record, true in bench.truths if record.stage == "hold"]
    return beam, fmean(held) if held else None


def score_bench(score: Score, seed: int, trials: int, measured: Measured, folder: Path) -> None:
    draw = random.Random(seed)
    kind = draw_bench(draw, measured)
    experiment = draw_experiment(draw, trials)
    bench = ModelBench(ImperfectAir(kind, seed), experiment)
    if bench.air.is_under_the_floor():
        score.left_out += 1
        return
    is_linear = kind.meter in ("dbm", "thermal")
    # A table is made on a still bench, and by an ET that works.
    if kind.meter == "ad8318" and kind.is_still and 1 not in kind.dead_ets and draw.random() < 0.5:
        bench = calibrated(bench, folder, experiment)
        is_linear = True
    truths = []
    bench.on_trial = lambda result: truths.append(true_efficiencies(bench, result))
    try:
        bench.run_campaign(folder)
    except testbed.TestbedError:
        score.aborted += 1
    rows = list(testbed.load_results(folder).trials())
    complete = [row for row in rows if row["status"] == "ok"]
    score.attempts += len(rows)
    score.failures.update(row["status"][:60] for row in rows if row["status"] != "ok")
    for row, true in zip(complete, truths, strict=True):
        score.doubts.update(row["doubts"].split())
        stored = (row["efficiency"], row["hold_efficiency"])
        errors = [ours - theirs for ours, theirs in zip(stored, true, strict=True) if ours is not None]
        (score.errors if is_linear else score.nominal_errors).extend(errors)
        if is_linear and kind.is_still:
            score.still_trials += 1
            score.still_with_efficiency += row["efficiency"] is not None


def run_drill(benches: int, seed: int, trials: int) -> Score:
    score = Score()
    measured = Measured.load()
    for number in range(benches):
        with tempfile.TemporaryDirectory(prefix="honest-") as folder:
            score_bench(score, seed * 100_000 + number, trials, measured, Path(folder))
    return score


@click.command(help=__doc__)
@click.option("--benches", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--trials", default=10, show_default=True, help="On each bench.")
def main(benches: int, seed: int, trials: int) -> None:
    logging.disable(logging.WARNING)
    score = run_drill(benches, seed, trials)
    for held, figure in score.lines():
        print(f"{'ok  ' if held else 'FAIL'} {figure}")
    print(f"Doubts: {dict(score.doubts)}")
    sys.exit(not all(held for held, _ in score.lines()))


if __name__ == "__main__":
    main()
