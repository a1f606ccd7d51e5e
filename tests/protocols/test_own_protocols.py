"""What a user's protocol can do with the public names, in `simulate`."""

import cmath
import dataclasses
import importlib
import inspect
import math
import re
import shutil
import sqlite3
import sys
from collections import deque
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from testbed import Protocol, Schedule, read, steer
from testbed.protocols import sounding
from testbed.protocols.paper import sequential
from tests.helpers import CHECKOUT


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(protocol, mock=None, **keys):
    if not isinstance(protocol, Protocol | str):
        protocol = Protocol(protocol)
    study = {"mock": {"ets": 3} | (mock or {}), "experiment": [{"protocol": protocol, "trials": 1} | keys]}
    return testbed.simulate(study, jobs=1)


def trial_of(results):
    return next(results.trials())


def stored(results, table):
    with closing(sqlite3.connect(results.folder / "results.sqlite")) as database:
        return [row[1:] for row in database.execute(f"SELECT * FROM {table}")]


def failure_of(protocol, **keys):
    with pytest.raises(testbed.TestbedError) as failure:
        run(protocol, **keys)
    return str(failure.value)


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    (number,) = [number for number, line in enumerate(lines, first) if text in line]
    return f"({__file__}, line {number}, in {function.__name__})"


def test_a_weight_sets_the_phase_and_the_amplitude_and_its_bits_are_counted():
    levels = []

    def idea(training):
        assert training.weights == {1: 0, 2: 0, 3: 0}
        levels.append((yield steer({2: 1})))
        levels.append((yield steer({2: 0.5j})))
        levels.append((yield steer({2: 0.5j, 3: 0})))
        yield steer({1: -1})
        assert training.weights == pytest.approx({1: -1, 2: 0.5j, 3: 0})

    results = run(idea)
    assert levels[1:] == pytest.approx([levels[0] / 4] * 2)
    assert (trial_of(results)["slots"], trial_of(results)["feedback_bits"]) == (4, 3 * 32)
    rows = [(row["on"], row["amplitude"], row["phase_deg"]) for row in results.phases()]
    assert rows == [(1, 1, 180), (1, 0.5, 90), (0, 0, 0)]


def test_the_ets_of_a_step_may_be_given_as_an_iterator():
    def idea(training):
        yield testbed.switch(True, reversed(training.roster))

    assert [row["on"] for row in run(idea).phases()] == [1, 1, 1]


def test_the_random_start_applies_to_weights_and_stays_hidden():
    def idea(training):
        yield steer(dict.fromkeys(training.roster, 1j))
        assert training.weights == pytest.approx(dict.fromkeys(training.roster, 1j))

    assert len({round(row["phase_deg"]) for row in run(idea, random_start=True).phases()}) == 3


def test_it_reads_every_er_and_knows_roles_weights_and_time():
    seen = {}

    def idea(training):
        began_s = training.time_s
        level = yield steer({1: 1})
        seen["level"] = level == training.readings[2].power_w != training.readings[3].power_w
        seen["ers"] = [(er.id, er.role, er.weight) for er in training.ers]
        seen["slot_s"] = training.time_s - began_s
        seen["sum"] = yield from testbed.compute(sum, [1, 2])

    run(Protocol(idea, serves_several=True), {"ers": 3}, target=2, protect=3, weight=4, settle_s=0.01)
    ers = [(1, "recorded", 1), (2, "served", 4), (3, "protected", 1)]
    assert seen == {"level": True, "ers": ers, "slot_s": pytest.approx(0.011), "sum": 3}


@pytest.mark.parametrize("sets_amplitude", [False, True])
def test_an_ets_half_sets_its_amplitude_only_if_the_protocol_says_so(sets_amplitude):
    class Et(testbed.Transmitter):
        def on_start(self):
            self.on = True
            self.amplitude = 0.25 * (self.et - 1)

    def idea(training):
        yield training.start()

    amplitudes = [row["amplitude"] for row in run(Protocol(idea, Et, sets_amplitude=sets_amplitude)).phases()]
    assert amplitudes == ([0, 0.25, 0.5] if sets_amplitude else [1, 1, 1])


def test_a_hold_goes_on_from_our_beam_and_hears_its_last_slot():
    def dim(training):
        beam = training.weights
        try:
            while True:
                level = yield steer({et: weight / 2 for et, weight in beam.items()})
                training.trace(heard_w=level)
        finally:
            training.record(ended_s=training.time_s, never=None)

    mine = dataclasses.replace(testbed.get_protocol("fringe"), name="mine", hold=dim)
    results = run(mine, hold_slots=4, random_start=True)
    trial = trial_of(results)
    assert trial["hold_efficiency"] == pytest.approx(trial["efficiency"] / 4)
    assert trial["efficiency"] == trial_of(run("fringe", random_start=True))["efficiency"]
    assert [value for *_, value in stored(results, "traced")] == pytest.approx([trial["power_w"] / 4] * 4)
    assert dict(stored(results, "recorded")) == {"ended_s": list(results.slots())[-1]["time_s"], "never": None}


def test_a_hold_that_returns_has_the_ets_trained_again_at_full_amplitude():
    def brief(training):
        assert [abs(weight) for weight in training.weights.values()] == pytest.approx([1] * 3)
        yield steer({1: 0.1})

    mine = dataclasses.replace(testbed.get_protocol("rpp"), name="mine", hold=brief)
    assert trial_of(run(mine, slots=5, hold_slots=15))["retrains"] == 3


def test_a_hold_can_start_an_et_half_of_its_own():
    class Flipping(testbed.Transmitter):
        def on_start(self):
            self.listening = self.et == 1

        def on_tick(self, bits):
            self.phase += math.pi

    def flip(training):
        yield training.start(Flipping)
        while True:
            yield testbed.slot("1")

    mine = dataclasses.replace(testbed.get_protocol("fringe"), name="mine", hold=flip)
    assert "stages=[Flipping]" in failure_of(mine, hold_slots=4)
    results = run(dataclasses.replace(mine, stages=[Flipping]), hold_slots=4)
    assert [row["efficiency"] > 0.99 for row in results.slots() if row["stage"] == "hold"] == [False, True] * 2
    assert trial_of(results)["hold_feedback_bits"] == 4


def take_turns(training):
    """Finds each ET's phase against the first, at every ER, from three readings."""
    first, *others = training.roster
    beams = {er.id: {first: 1} for er in training.ers}
    for et in others:
        sums = dict.fromkeys(beams, 0j)
        for probe in np.exp(2j * np.pi * np.arange(3) / 3):
            yield steer(dict.fromkeys(others, 0) | {first: 1, et: probe})
            for er in beams:
                sums[er] += training.readings[er].level * probe
        for er, beam in beams.items():
            beam[et] = cmath.rect(1, cmath.phase(sums[er]))
    training.schedule = Schedule([(er.weight, beams[er.id]) for er in training.ers])


def test_a_schedule_is_scored_by_the_goal_as_soundings_is_and_the_usual_hold_plays_it():
    keys = {"goal": "turns", "weight": 3, "hold_slots": 40, "random_start": True}
    mine = run(Protocol(take_turns, serves_several=True), {"ers": 2}, **keys)
    ours = run("sounding", {"ers": 2}, phase_bits=12, **keys)
    for name in ("efficiency", "hold_efficiency", "least_power_w", "hold_total_power_w"):
        assert trial_of(mine)[name] == pytest.approx(trial_of(ours)[name], rel=0.01)
    assert list(mine.table("beams").time_share) == [0.75] * 3 + [0.25] * 3


@pytest.mark.parametrize("how", ["schedule", "steer"])
def test_a_protocol_that_changes_soundings_beams_is_scored_and_held_on_its_own(how):
    ours = testbed.get_protocol("sounding")

    def idea(training):
        yield from ours.receiver(training)
        foci = [np.exp(-1j * np.angle(channel)) for channel in training.schedule.channels.values()]
        beams = [(1, dict(zip(training.roster, focus, strict=True))) for focus in foci]
        if how == "steer":
            yield steer(beams[0][1])
        else:
            training.schedule = dataclasses.replace(training.schedule, beams=beams)

    mine = dataclasses.replace(ours, name="mine", receiver=idea)
    trial = trial_of(run(mine, {"ets": 8, "ers": 2}, hold_slots=20))
    assert trial["efficiency"] < 0.9
    assert trial["hold_efficiency"] == pytest.approx(trial["efficiency"])
    assert "a hold of its own" in failure_of(mine, mock={"ers": 2}, hold_slots=20, maintain="retrain")


def test_the_usual_hold_is_not_let_loose_on_several_ers():
    with pytest.raises(testbed.InputError, match="a hold of its own"):
        run(Protocol(take_turns, serves_several=True), {"ers": 2}, maintain="retrain")
    assert "a hold of its own" in failure_of(take_turns, mock={"ers": 2}, maintain="track", hold_slots=5)


@pytest.mark.parametrize("keys", [{"goal": "fair"}, {"protect": 2, "maintain": "retrain"}])
def test_sounding_gives_the_same_under_another_name_and_from_another_folder(keys, monkeypatch):
    shutil.copytree(Path(sounding.__file__).parent, "copied", ignore=shutil.ignore_patterns("__pycache__"))
    for file in Path("copied").glob("*.py"):
        file.write_text(file.read_text().replace("testbed.protocols.sounding", "copied"))
    monkeypatch.syspath_prepend(".")
    try:
        outcomes = []
        for protocol in (testbed.get_protocol("sounding"), importlib.import_module("copied").SOUNDING):
            for each in ("sounding", dataclasses.replace(protocol, name="mine")):
                mock = {"ets": 6, "ers": 3, "noise_db": 0.2, "drift_deg_per_slot": 1}
                outcomes.append(run(each, mock, hold_slots=80, **keys).table("receivers").drop(columns="experiment"))
    finally:
        for name in [name for name in sys.modules if name.startswith("copied")]:
            del sys.modules[name]
    assert all(outcome.equals(outcomes[0]) for outcome in outcomes)
    assert list(outcomes[0].role)[:2] == ["served", "protected" if "protect" in keys else "served"]


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        (lambda _: steer({1: 1.01}), "magnitude of 1.01, and it must be at most 1"),
        (lambda _: steer({1: complex("nan")}), "must be finite"),
        (lambda _: steer({1: math.inf}), "must be finite"),
        (lambda _: steer({1: "1"}), "must be a number"),
        (lambda _: steer([1, 1]), "weights are a dict"),
        (lambda _: steer({9: 1}), "there is no ET 9 in this trial; its ETs are [1, 2, 3]"),
        (lambda _: testbed.slot(to=[9]), "there is no ET 9"),
        (lambda _: testbed.compute(sum, []), "use `yield from`"),
        (lambda _: None, "yield a step"),
        (lambda training: training.record(efficiency=1), "'efficiency' is already a column"),
        (lambda training: training.record(noise_db=1), "'noise_db' is already a column"),
        (lambda training: training.trace(power_dbm=1), "already a column"),
        (lambda training: training.record(**{"Wake time": 1}), "cannot name a column"),
        (lambda training: training.record(x=math.nan), "None says that there is no value"),
        (lambda training: training.record(x=1j), "a real number or None"),
        (lambda training: training.trace(**{f"x{n}": 1 for n in range(33)}), "the limit is 32"),
    ],
)
def test_a_bad_step_or_number_fails_the_trial_and_names_the_line(statement, said):
    def idea(training):
        yield read()
        yield statement(training)

    failure = failure_of(idea, noise_db=0)
    assert said in failure
    assert f"({__file__}, line" in failure


@pytest.mark.parametrize(
    ("schedule", "said"),
    [
        ([(1, {1: 1})], "must be a testbed.Schedule"),
        (Schedule([]), "1 to 64 beams"),
        (Schedule([(0, {1: 1})]), "a share above 0"),
        (Schedule([(1, {7: 1})]), "names ET 7"),
        (Schedule([(1, {1: 2})]), "at most 1"),
        (Schedule([(1, {1: 1})], {1: [1, 1]}), "a finite number for each ET"),
    ],
)
def test_a_bad_schedule_fails_the_trial(schedule, said):
    def idea(training):
        yield read()
        training.schedule = schedule

    assert said in failure_of(idea)


def test_halves_that_do_nothing_end_in_an_error_and_not_in_a_loop():
    def nothing(_training):
        yield from ()

    assert "without ever reading" in failure_of(Protocol(nothing, hold=nothing), hold_slots=1)
    assert "must be a generator" in failure_of(Protocol(lambda _: None, name="plain"))


def test_a_campaign_has_a_limit_of_names_and_keeps_the_trials_before_it():
    def idea(training):
        yield read()
        training.record(**{f"x{training.seed}_{n}": n for n in range(12)})

    with pytest.raises(testbed.TestbedError, match="limit is 32 recorded names"):
        testbed.simulate({"experiment": [{"protocol": Protocol(idea), "trials": 3}]}, out="out", jobs=1)
    assert [row["status"] == "ok" for row in testbed.load_results("out").trials()] == [True, True, False]


def pick(items):
    return np.array(items)[5]


@pytest.mark.parametrize("where", ["the half", "compute", "the ET"])
@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_exception_names_the_users_file_and_line(where, jobs):
    class Et(testbed.Transmitter):
        def on_start(self):
            pick([])

    def idea(training):
        if where == "the ET":
            yield training.start()
        elif where == "compute":
            yield from testbed.compute(pick, [])
        pick([])

    with pytest.raises(testbed.TestbedError, match="IndexError") as failure:
        testbed.simulate({"experiment": [{"protocol": Protocol(idea, Et), "trials": 2000}]}, jobs=jobs)
    assert str(failure.value).endswith(line_of(pick, "[5]"))


class Slotted:
    __slots__ = ("phase",)


def slotted(phase):
    holder = Slotted()
    holder.phase = phase
    return holder


@pytest.mark.parametrize("holding", [lambda x: SimpleNamespace(x=x), lambda x: deque([x]), Fraction, slotted])
def test_resuming_is_refused_if_a_value_in_any_kind_of_object_has_changed(holding):
    def resume(value, trials):
        held = holding(value)

        def hold(_training):
            while held is not None:
                yield read()

        mine = dataclasses.replace(testbed.get_protocol("none"), name="mine", hold=hold)
        study = {"experiment": [{"protocol": mine, "hold_slots": 1, "trials": trials}]}
        return testbed.simulate(study, out="out", resume=trials > 1, jobs=1)

    resume(1, trials=1)
    assert len(list(resume(1, trials=2).trials())) == 2
    with pytest.raises(testbed.InputError, match="has changed"):
        resume(2, trials=3)


def test_a_protocol_that_keeps_a_log_or_a_count_resumes():
    log = deque()
    counts = SimpleNamespace(trials=0)

    def counting(_training):
        log.append((yield read()))
        counts.trials += 1

    for trials in (1, 2):
        study = {"experiment": [{"protocol": testbed.Protocol(counting), "trials": trials}]}
        results = testbed.simulate(study, out="out", resume=trials > 1, jobs=1)
    assert len(list(results.trials())) == counts.trials == 2


def test_an_et_that_a_hold_turned_down_and_off_retrains_at_full_amplitude():
    amplitudes = []

    def train(training):
        yield from sequential.SEQUENTIAL.receiver(training)
        amplitudes.append(abs(training.weights[1]))

    def hold(_training):
        yield steer({1: 0.2})
        yield testbed.switch(False, [1])

    mine = dataclasses.replace(sequential.SEQUENTIAL, name="mine", receiver=train, hold=hold, sets_amplitude=True)
    run(mine, hold_slots=30)
    assert amplitudes == pytest.approx([1, 1])


def test_an_et_that_is_switched_off_after_sounding_stays_off():
    sounding = testbed.get_protocol("sounding")

    def train(training):
        yield from sounding.receiver(training)
        yield testbed.switch(False, [1])

    results = run(dataclasses.replace(sounding, name="mine", receiver=train))
    assert [et["on"] for et in results.phases()] == [0, 1, 1]


def test_a_broken_half_shows_in_simulate_although_there_is_a_batch(monkeypatch, caplog):
    assert trial_of(run("sequential", trials=20))["efficiency"] > 0.99
    assert "disagree" not in caplog.text
    sound = sequential.SEQUENTIAL.transmitter.on_tick

    def broken(self, bits):
        sound(self, bits)
        self.phase += math.pi * (not self.listening)

    monkeypatch.setattr(sequential.SEQUENTIAL.transmitter, "on_tick", broken)
    assert run("sequential", trials=20).table("summary").efficiency[0] < 0.5
    assert "the halves of 'sequential' disagree" in caplog.text


def test_the_first_protocol_of_the_manual_runs_as_printed(capsys):
    page = (CHECKOUT / "docs" / "your-protocol.md").read_text()
    names = {"__name__": "__main__"}
    exec(re.search("```python\n(.*?)```", page, re.DOTALL)[1].replace("(study)", "(study, jobs=1)"), names)
    assert "best_mw" in capsys.readouterr().out
    assert names["results"].table("summary").efficiency[0] > 0.8
