"""Runs a campaign on each of many honest, imperfect benches, drawn from a seed, and scores it against their truth."""

import logging
import math
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import click

import testbed
from testbed.bench.calibrate import calibration_rows
from testbed.protocols import goals
from testbed.report.tables.exports import write_csv
from testbed.results.quantities import TrialResult
from testbed.trial.records import TrialSpec
from tests.support.imperfections import Arrival, ImperfectAir
from tests.support.model_bench import ModelBench
from tools.drills.honest_benches import Measured, draw_bench, draw_experiment

_WITHIN = 0.1
_WITHIN_DB = 1.0
_MOST_FAILED = 0.02
_LEAST_WITHIN = 0.99
_LEAST_WITH_EFFICIENCY = 0.9
_LEAST_UNDOUBTED = 0.9
_MOMENTS = 20  # of a hold, for its bound
# These say nothing against a power as it was read.
_NOT_OF_A_POWER = {"unheard_et", "no_null", "shallow_null", "noisy"}

Slot = dict[int, Arrival]  # by ER


@dataclass
class Errors:
    """Of one kind of number, stored less true."""

    name: str
    within: float
    is_promised: bool = True
    errors: list[float] = field(default_factory=list)

    def line(self) -> tuple[bool, str]:
        share = fmean([abs(error) <= self.within for error in self.errors] or [1])
        worst = max(map(abs, self.errors), default=0)
        text = f"{share:.2%} of {len(self.errors)} {self.name} are within {self.within:g} (worst {worst:.3f})"
        return share >= _LEAST_WITHIN or not self.is_promised, text


class Tally:
    def __init__(self) -> None:
        self.attempts = 0
        self.failures: Counter[str] = Counter()
        self.aborted = 0
        self.left_out = 0
        self.doubts: Counter[str] = Counter()
        self.efficiencies = Errors("efficiencies on linear or calibrated meters", _WITHIN)
        self.nominal = Errors("efficiencies on a nominal law or a rectenna's curve", _WITHIN, is_promised=False)
        self.hold_powers = Errors("powers of a hold with no doubt, in dB,", _WITHIN_DB)
        self.hold_nulls = Errors("nulls of a hold with no doubt, or bounds of unseen ones, in dB,", _WITHIN_DB)
        self.have_efficiency: list[bool] = []  # of the trials on a still bench
        self.holds_are_undoubted: list[bool] = []  # likewise, with no other transmitter

    def lines(self) -> Iterator[tuple[bool, str]]:
        """Whether each promise held, and its figure."""
        failed = self.failures.total() / self.attempts
        yield failed < _MOST_FAILED, f"{failed:.2%} of {self.attempts} attempts failed: {dict(self.failures)}"
        yield not self.aborted, f"{self.aborted} campaigns aborted; {self.left_out} under the floor were left out"
        for errors in (self.efficiencies, self.nominal, self.hold_powers, self.hold_nulls):
            yield errors.line()
        have = fmean(self.have_efficiency or [1])
        text = f"{have:.1%} of {len(self.have_efficiency)} trials on a still bench have an efficiency"
        yield have >= _LEAST_WITH_EFFICIENCY, text
        undoubted = fmean(self.holds_are_undoubted or [1])
        text = f"{undoubted:.1%} of {len(self.holds_are_undoubted)} holds on a still, quiet bench have no false alarm"
        yield undoubted >= _LEAST_UNDOUBTED, text


def calibrated(bench: ModelBench, folder: Path, experiment: dict[str, Any]) -> ModelBench:
    """As after `testbed calibrate` at its defaults."""
    write_csv(folder / "table.csv", ["volts", "relative_db"], calibration_rows(bench, span_db=40, step_db=1))
    return ModelBench(bench.air, experiment, unit="V", calibration_file=str(folder / "table.csv"))


def true_efficiencies(bench: ModelBench, result: TrialResult) -> tuple[float, float | None]:
    """Of the schedule when its stored readings were taken, and of the hold."""
    spec = bench.spec
    held = _held(bench)
    if not result.beams:
        target = spec.target
        stored = result.ers[target].raw
        read = (slot for record, slot in bench.truths if record.stage == "check" and record.ers[target].raw == stored)
        return next(read)[target].efficiency, fmean(slot[target].efficiency for slot in held) if held else None
    shares = [beam.time_share for beam in result.beams]
    checks = [slot for record, slot in bench.truths if record.stage == "check"]
    trained = _share_of_bound(spec, result, checks[2 * len(shares) : 3 * len(shares)], shares)  # the middle round
    return trained, _share_of_bound(spec, result, held, [1 / len(held)] * len(held)) if held else None


def _held(bench: ModelBench) -> list[Slot]:
    return [slot for record, slot in bench.truths if record.stage == "hold"]


def _share_of_bound(spec: TrialSpec, result: TrialResult, slots: Sequence[Slot], shares: Sequence[float]) -> float:
    served = spec.having("served")
    mean_w = {}
    for er in served:
        mean_w[er.id] = sum(share * slot[er.id].power_mw / 1000 for share, slot in zip(shares, slots, strict=True))
    moments = []
    for slot in slots[:: math.ceil(len(slots) / _MOMENTS)]:
        moments.append({er: [path / math.sqrt(1000) for path in own.paths] for er, own in slot.items()})
    if spec.having("protected") and "no_null" not in [doubt.code for doubt in result.doubts]:
        bound = fmean(goals.bound_with_nulls(spec.goal, served[0], spec.having("protected"), each) for each in moments)
    else:
        bound = goals.bound(spec.goal, served, *moments)
    return goals.value(spec.goal, served, mean_w) / bound


def _score_trial(tally: Tally, bench: ModelBench, result: TrialResult, is_linear: bool) -> None:
    kind = bench.air.kind
    tally.doubts.update(doubt.code for doubt in result.doubts)
    stored = (result.efficiency, result.hold_efficiency)
    if any(stored):
        for ours, theirs in zip(stored, true_efficiencies(bench, result), strict=True):
            if ours is not None:
                (tally.efficiencies if is_linear else tally.nominal).errors.append(ours - theirs)
    if is_linear and kind.is_still and kind.hears_each_et:
        tally.have_efficiency.append(result.efficiency is not None)
    if held := _held(bench):
        codes = {doubt.code for doubt in result.doubts}
        if kind.is_still and not kind.burst_share:
            tally.holds_are_undoubted.append(codes.isdisjoint({"dropout", "interference", "unsteady"}))
        if kind.meter != "ad8318":  # whose nominal law is a caveat of the whole campaign
            for er in result.ers:
                _score_hold(tally, result, er, [slot[er] for slot in held])


def _score_hold(tally: Tally, result: TrialResult, er: int, held: Sequence[Arrival]) -> None:
    own = result.ers[er]
    codes = {doubt.code for doubt in result.doubts if er in doubt.values.get("ers", [er])} - _NOT_OF_A_POWER
    if not codes:
        true_w = fmean(arrival.power_mw for arrival in held) / 1000
        tally.hold_powers.errors.append(_in_db(own.hold_power_w or 0.0) - _in_db(true_w))
    fit_is_doubted = any(doubt.code in ("unpredicted", "unsteady") for doubt in result.doubts)
    if own.hold_null_db is not None and codes <= {"null_unseen"} and not fit_is_doubted:
        true_db = _in_db(fmean(each.rf_mw / sum(abs(path) ** 2 for path in each.paths) for each in held))
        error_db = own.hold_null_db - true_db
        tally.hold_nulls.errors.append(min(error_db, 0.0) if codes else error_db)


def _in_db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def score_bench(tally: Tally, seed: int, trials: int, measured: Measured, folder: Path) -> None:
    draw = random.Random(seed)
    kind = draw_bench(draw, measured)
    ers, experiment = draw_experiment(draw, kind.ets, trials)
    airs = [ImperfectAir(kind, 16 * seed + er) for er in range(ers)]
    if any(air.is_under_the_floor() for air in airs):
        tally.left_out += 1
        return
    er_keys = kind.er_keys
    if kind.meter == "rectenna":
        write_csv(folder / "curve.csv", ["rf_dbm", "dc_dbm"], kind.rectenna)
        er_keys["rectenna_file"] = str(folder / "curve.csv")
    bench = ModelBench(airs, experiment, **er_keys)
    is_linear = kind.meter in ("dbm", "thermal")
    # A table is made on a still bench, and by an ET that works and is heard.
    can_calibrate = kind.is_still and kind.hears_each_et and 1 not in kind.dead_ets
    if kind.meter == "ad8318" and ers == 1 and can_calibrate and draw.random() < 0.5:
        bench = calibrated(bench, folder, experiment)
        is_linear = True
    bench.on_trial = lambda result: _score_trial(tally, bench, result, is_linear)
    try:
        bench.run_campaign(folder)
    except testbed.TestbedError:
        tally.aborted += 1
    statuses = [row["status"] for row in testbed.load_results(folder).trials()]
    tally.attempts += len(statuses)
    tally.failures.update(status[:60] for status in statuses if status != "ok")


def run_drill(benches: int, seed: int, trials: int) -> Tally:
    tally = Tally()
    measured = Measured.load()
    for number in range(benches):
        with tempfile.TemporaryDirectory(prefix="honest-") as folder:
            score_bench(tally, seed * 100_000 + number, trials, measured, Path(folder))
    return tally


@click.command(help=__doc__)
@click.option("--benches", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--trials", default=10, show_default=True, help="On each bench.")
def main(benches: int, seed: int, trials: int) -> None:
    logging.disable(logging.WARNING)
    tally = run_drill(benches, seed, trials)
    for held, figure in tally.lines():
        print(f"{'ok  ' if held else 'FAIL'} {figure}")
    print(f"Doubts: {dict(tally.doubts)}")
    sys.exit(not all(held for held, _ in tally.lines()))


if __name__ == "__main__":
    main()
