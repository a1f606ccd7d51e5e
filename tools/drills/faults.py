"""Runs campaigns in hardware mode, on emulated devices, through seeded faults of processes, meter and radios.

Then checks every `ok` trial against the air's truth, that each is stored once, and that RF never outlived its lease.
"""

import itertools
import math
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import click

import testbed
from testbed.results.reader import Reader
from testbed.sim.emulated import pluto_layout as at
from tests.support.faulty_bench import FaultyBench, Truth, random_channels
from tests.support.lab import Lab, read_csv, wait_until

_ETS_OF_DAEMONS = {"et1": (1, 2), "et3": (3,)}  # a Pluto with two channels, and one with one
_ETS = (1, 2, 3)
_FURTHER_ER = "er2"
_NOISE_DB = 0.05
_READING_WITHIN = 10 ** (6 * _NOISE_DB / 10) - 1
_EFFICIENCY_WITHIN = (
    6 * math.hypot(0.54, 0.6) * (10 ** (_NOISE_DB / 10) - 1)
)  # as for a beam's reading over the optimum
_VOLTS_PER_DB, _ZERO_VOLTS_DBM = 0.02, -100
_LYING_QUERIES = (60, 150)  # a training that is misled can take longer than the shortest of these
# Readings of a check, within which docs/checks.md says that a fault may be missed.
_LAST_FEW = 2
_FIRST_FEW = 6
_FIRST_WITH_A_DOUBT = 64
_SLOT_STAGES = ("train", "hold")
_RADIO_CHANGES = (
    (at.TX_GAIN, "-23"),
    (at.TX_GAIN, "-89.75"),
    (at.TX_LO, "916000000"),
    (at.TX_POWERDOWN, "1"),
    (at.ENSM, "alert"),
    (at.XO, "40000100"),
    (at.SCALE_I, "0.5"),
    (at.I_INTO_Q, "0.0"),
    (at.TX_RATE, "20000000"),
)
_WEIGHTS = {
    **{
        "kill": 4,
        "stall": 4,
        "restart": 2,
        "radio": 4,
        "calibration": 0.5,
        "kill_further_er": 1,
        "stall_further_er": 1,
    },
    **{"lag": 2, "stuck": 1, "extra_line": 1, "greeting": 1, "garbage": 1, "not_a_number": 1, "dropout": 1},
}


class Stored(NamedTuple):
    """One reading of the hub's meter."""

    stage: str
    raw: float
    power_w: float


def judge_trial(
    trial: Mapping[str, Any],
    readings: Sequence[Stored],
    truths: Mapping[float, Truth],
    lies: Sequence[Collection[float]],
) -> tuple[list[str], int]:
    """What is wrong with a trial, and how many more of its slots a short fault made wrong.

    `readings` are all of the trial's, in order. Each of `lies` has the answers of one fault of the meter.
    """

    def is_wrong(reading: Stored) -> bool:
        return abs(reading.power_w / truths[reading.raw].power_w - 1) > _READING_WITHIN

    missed: set[int] = set()
    for answers in lies:
        spoilt = [place for place, reading in enumerate(readings) if reading.raw in answers and is_wrong(reading)]
        if spoilt and _is_short(spoilt, readings, is_doubted=bool(trial["doubts"])):
            missed.update(place for place in spoilt if readings[place].stage in _SLOT_STAGES)
    slots = [each for place, each in enumerate(readings) if each.stage in _SLOT_STAGES and place not in missed]
    problems = []
    beam = Stored("check", trial["raw"], trial["power_w"])
    if wrong := next(filter(is_wrong, [beam, *slots]), None):
        problems.append(f"stored {wrong.power_w:.4g} W for a true {truths[wrong.raw].power_w:.4g} W")
    true = truths[beam.raw].efficiency
    if trial["efficiency"] is not None and abs(trial["efficiency"] - true) > _EFFICIENCY_WITHIN:
        problems.append(f"stored an efficiency of {trial['efficiency']:.4f} for a true {true:.4f}")
    return problems, len(missed)


def _is_short(spoilt: Sequence[int], readings: Sequence[Stored], is_doubted: bool) -> bool:
    """Whether these places begin as one check ends or later, and end early in the next."""
    onset = range(spoilt[0], min(spoilt[0] + _LAST_FEW + 1, len(readings)))
    first = next((place for place in onset if readings[place].stage in _SLOT_STAGES), None)
    if first is None:
        return False
    next_check = next(place for place in range(first, len(readings)) if readings[place].stage == "check")
    return spoilt[-1] < next_check + (_FIRST_WITH_A_DOUBT if is_doubted else _FIRST_FEW)


def _readings_by_trial(folder: Path) -> dict[tuple[int, int], list[Stored]]:
    """Of the completed trials, by point and trial. slots.csv lacks those of the checks."""
    query = (
        "SELECT point, trial, stage, s.raw, s.power_w FROM slots s JOIN trials t ON t.id = trial_id "
        "JOIN points p ON p.id = point_id WHERE status = 'ok' ORDER BY trial_id, reading"
    )
    readings = defaultdict(list)
    for point, trial, *reading in Reader(folder).query(query):
        readings[point, trial].append(Stored(*reading))
    return readings


class Drill:
    def __init__(self, lab: Lab, bench: FaultyBench, seed: int, lease_s: float, trials: int) -> None:
        self.problems: list[str] = []
        self.longest_on_s = 0.0
        self.missed_slots: list[int] = []  # of each trial that had a short fault
        self.folders: list[Path] = []
        self._lies: list[set[float]] = []
        self._lab, self._bench, self._lease_s, self._trials = lab, bench, lease_s, trials
        self._draw = random.Random(seed)
        self._write_calibration(0)
        sections = bench.sections(unit="V", calibration_file="table.csv", timeout_s=0.3)
        sections["er"][1]["calibration_file"] = shutil.copy(lab.folder / "table.csv", str(lab.folder / "further.csv"))
        lab.write_config(
            **sections,
            bus={"lease_s": lease_s, "retries": 40, "rejoin_s": 30},
            experiment=[
                {"protocol": ["sequential", "fringe"], "hold_slots": 20, "maintain": "track", "trials": trials // 2}
            ],
        )
        self._next_campaign()

    def inject(self, kind: str) -> None:
        if self._is_finished():
            self._next_campaign()
        if self._draw.random() < 0.6:  # the other faults land in the recovery from the last one
            before = self._lab.completed()
            wait_until(lambda: self._is_finished() or self._lab.completed() > before, "the campaign to go on")
        time.sleep(self._draw.uniform(0, 0.15))
        getattr(self, f"_{kind}")()

    def finish(self) -> None:
        wait_until(self._is_finished, "the campaign to finish", limit_s=60 + self._trials)
        self.problems += [
            f"{name} printed a traceback" for name in self._lab.processes if "Traceback" in self._lab.log(name)
        ]
        for folder in self.folders:
            self.problems += self._compare_with_truth(testbed.load_results(folder))

    def _next_campaign(self) -> None:
        self._lab.out = self._lab.folder / f"campaign-{len(self.folders) + 1}"
        self.folders.append(self._lab.out)
        self._lab.processes.pop("runner", None)
        self._is_finished()

    def _is_finished(self) -> bool:
        """Starts whatever is not running, as systemd would."""
        for name in ("er", _FURTHER_ER, *_ETS_OF_DAEMONS, "runner"):
            process = self._lab.processes.get(name)
            if process is None or process.poll() is not None:
                if process and name == "runner" and self._lab.completed() == self._trials:
                    return True
                self._lab.start_node(name)
        return False

    def _signal(self, number: signal.Signals, until_silent: bool, name: str | None = None) -> Callable[[], None]:
        name = name or self._draw.choice(("runner", "er", _FURTHER_ER, *_ETS_OF_DAEMONS))
        process, began = self._lab.processes[name], time.monotonic()
        process.send_signal(number)
        ets = _ETS_OF_DAEMONS.get(name, _ETS)
        if until_silent:
            # A run that was just being armed may still come on, so one look is not enough for those that end late.
            time.sleep(self._lease_s if number == signal.SIGSTOP or name not in _ETS_OF_DAEMONS else 0)
            wait_until(lambda: self._bench.is_silent(*ets), f"silence after {number.name} to {name}", 20)
            on_s = max(self._bench.went_silent_at[et - 1] for et in ets) - began
            self.longest_on_s = max(self.longest_on_s, on_s)
            if on_s > self._lease_s:
                self.problems.append(f"RF stayed on for {on_s:.2f} s after {number.name} to {name}")
        if number != signal.SIGSTOP:
            process.wait(30)
        return lambda: process.send_signal(signal.SIGCONT)

    def _kill(self) -> None:
        self._signal(signal.SIGKILL, until_silent=True)

    def _restart(self) -> None:
        self._signal(signal.SIGTERM, until_silent=True)

    def _stall(self) -> None:
        thaw = self._signal(signal.SIGSTOP, until_silent=self._draw.random() < 0.5)
        time.sleep(self._draw.uniform(0.1, 0.8) * self._lease_s)
        thaw()

    def _kill_further_er(self) -> None:
        self._wait_for_rf()
        self._signal(signal.SIGKILL, until_silent=True, name=_FURTHER_ER)

    def _stall_further_er(self) -> None:
        self._wait_for_rf()
        thaw = self._signal(signal.SIGSTOP, until_silent=True, name=_FURTHER_ER)
        thaw()

    def _wait_for_rf(self) -> None:
        wait_until(lambda: self._is_finished() or not self._bench.is_silent(), "RF")

    def _radio(self) -> None:
        et = self._draw.choice(_ETS)
        if self._bench.is_silent(et):  # what another program radiates with an idle radio is not our RF
            self._bench.change(et, at.TX_LO, "916000000")
        else:
            self._bench.change(et, *self._draw.choice(_RADIO_CHANGES))

    def _calibration(self) -> None:
        """The ER comes back with another table, until the runner has met it."""
        # A campaign takes its scale from the ER with which it begins, so it must have begun.
        wait_until(lambda: self._is_finished() or (self._lab.completed() and not self._bench.is_silent()), "a trial")
        for offset_db in (30, 0):
            self._lab.processes["er"].terminate()
            self._lab.processes["er"].wait(30)
            self._write_calibration(offset_db)
            if offset_db:
                self._lab.start_node("er")
                self._lab.processes["runner"].wait(90)

    def _lag(self) -> None:
        self._lie(kept=1 + self._draw.randint(1, 3))

    def _stuck(self) -> None:
        self._lie(kept=None)

    def _lie(self, kept: int | None) -> None:
        """The meter keeps so many measurements, or all, and answers with the oldest."""
        measured: deque[float] = deque(maxlen=kept)
        answers: set[float] = set()
        self._lies.append(answers)

        def oldest(answer: str) -> str:
            measured.append(float(answer))
            raw = measured[0] + 1e-11 * len(answers)  # the truth is looked up by these last digits
            answers.add(raw)
            return f"{raw:+.16E}"

        self._bench.fault = oldest
        self._for_queries(self._draw.randint(*_LYING_QUERIES))

    def _extra_line(self) -> None:
        self._bench.fault = lambda answer: f"{answer}\n{float(answer) + 1e-9:+.16E}"
        self._for_queries(1)

    def _greeting(self) -> None:
        self._bench.greeting = self._draw.choice(("", "Welcome to the meter\n", "1\n", "SCPI> \n+0.0E+00\n"))
        self._bench.fault = lambda _: ""
        self._for_queries(1)

    def _garbage(self) -> None:
        garbage = self._draw.choice(("\x00\x7f?", '-113,"Undefined header"', "1.2.3", "OK"))
        self._bench.fault = lambda _: garbage
        self._for_queries(self._draw.randint(1, 3))

    def _not_a_number(self) -> None:
        self._bench.fault = lambda _: "9.91E37"
        self._for_queries(self._draw.randint(1, 4))

    def _dropout(self) -> None:
        self._bench.fault = lambda _: None
        self._for_queries(self._draw.randint(1, 2))

    def _for_queries(self, count: int) -> None:
        """The meter's fault then ends by itself, so that others can fall within it."""
        bench, fault, left = self._bench, self._bench.fault, itertools.count(count - 1, -1)

        def limited(answer: str) -> str | None:
            if next(left) <= 0:
                bench.fault = None
            return fault(answer)

        bench.fault = limited
        wait_until(lambda: self._is_finished() or bench.fault is not limited, "the meter's fault to be used up", 120)
        bench.fault = None

    def _write_calibration(self, offset_db: float) -> None:
        rows = (f"{(dbm - _ZERO_VOLTS_DBM) * _VOLTS_PER_DB},{dbm + offset_db}\n" for dbm in range(-100, 11, 10))
        (self._lab.folder / "table.csv").write_text("volts,rf_dbm\n" + "".join(rows))

    def _compare_with_truth(self, results: testbed.Results) -> Iterator[str]:
        slots = {(slot["point"], slot["trial"]) for slot in results.slots()}
        readings = _readings_by_trial(results.folder)
        complete = [trial for trial in results.trials() if trial["status"] == "ok"]
        if len(complete) != self._trials or len(slots) != self._trials:
            yield f"{results.folder.name} has {len(complete)} ok rows, of {len(slots)} trials, for {self._trials}"
        for reading in read_csv(results.folder / "further_slots.csv"):
            true_w = self._bench.ers[2].truths[float(reading["raw"])].power_w
            if abs(float(reading["power_w"]) / true_w - 1) > _READING_WITHIN:
                yield f"{results.folder.name}: stored {reading['power_w']} W at ER 2 for a true {true_w:.4g} W"
                break
        for trial in complete:
            name = f"{results.folder.name}, point {trial['point']}, trial {trial['trial']}"
            own = readings[trial["point"], trial["trial"]]
            problems, missed = judge_trial(trial, own, self._bench.truths, self._lies)
            yield from (f"{name}: {problem}" for problem in problems)
            if missed:
                self.missed_slots.append(missed)


def run_drill(lab: Lab, faults: int, seed: int, lease_s: float = 0.8, trials: int = 100) -> list[str]:
    """What went wrong; nothing if every promise held. Each kind of fault comes once before any comes twice."""
    draw = random.Random(seed)
    kinds = [*draw.sample(list(_WEIGHTS), len(_WEIGHTS)), *draw.choices(list(_WEIGHTS), _WEIGHTS.values(), k=faults)]

    def to_volts(milliwatts: float) -> float:
        return (10 * math.log10(milliwatts) - _ZERO_VOLTS_DBM) * _VOLTS_PER_DB

    further = random_channels(len(_ETS), 1, seed)
    with closing(FaultyBench(further=further, noise_db=_NOISE_DB, to_raw=to_volts, seconds=[2])) as bench:
        drill = Drill(lab, bench, seed, lease_s, trials)
        for kind in kinds[:faults]:
            drill.inject(kind)
        drill.finish()
    rows = [trial for folder in drill.folders for trial in testbed.load_results(folder).trials()]
    complete = [row for row in rows if row["status"] == "ok"]
    true = [bench.truths[row["raw"]].efficiency for row in complete]
    print(f"Faults: {dict(Counter(kinds[:faults]))}")
    print(f"{len(complete)} trials complete, {sum(row['efficiency'] is None for row in complete)} with no efficiency;")
    print(f"{len(rows) - len(complete)} attempts failed; the least true efficiency of a trial was {min(true):.3f};")
    missed = drill.missed_slots
    print(f"{sum(missed)} slots of {len(missed)} trials were wrong in a short fault between two checks;")
    print(f"RF was on for at most {drill.longest_on_s:.2f} s of a lease of {lease_s:g} s.")
    return drill.problems


@click.command(help=__doc__)
@click.option("--faults", default=1000, show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--lease-s", default=0.8, show_default=True)
@click.option("--trials", default=100, show_default=True, help="In each campaign.")
def main(faults: int, seed: int, lease_s: float, trials: int) -> None:
    folder = Path(tempfile.mkdtemp(prefix="drill-"))
    print(f"Logs and results: {folder}", flush=True)
    with Lab(folder) as lab:
        problems = run_drill(lab, faults, seed, lease_s, trials)
    print("\n".join(problems) or "Every trial is there once and agrees with the air, and RF kept to its lease.")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
