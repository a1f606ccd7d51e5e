"""Trials with several ERs and no truth, on meters that are sound, imperfect or at fault."""

import cmath
import math
import random
from collections import deque

import pytest

from testbed import Reading
from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.errors import BenchError
from testbed.findings import CheckError
from testbed.measure.meter import MeterKind
from testbed.protocols import goals
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action
from testbed.protocols.receivers import Receiver
from testbed.protocols.rectenna import Rectenna
from testbed.trial.engine import Trial
from testbed.trial.observers.checks import Checks
from testbed.trial.observers.history import MeterHistory
from testbed.trial.protocols import find_half
from testbed.trial.records import Setup, TrialSettings, TrialSpec

ETS = range(1, 9)
CURVE = [(-40.0, -62.0), (-20.0, -28.0), (0.0, -3.0)]
THREE = tuple(Receiver(er) for er in (1, 2, 3))
WITH_A_NULL = (Receiver(1), Receiver(2, "protected"))
ON_THE_SECOND = (Receiver(1, "recorded"), Receiver(2), Receiver(3, "recorded"))


class Bench:
    """`meters[er](watts, bench)` turns the true power into the one that is read, or into a Reading."""

    def __init__(self, receivers=THREE, meters=None, power_kinds=None, seed=1):
        draw = random.Random(seed)
        self.receivers = receivers
        self.meters = meters or {}
        self.power_kinds = {each.id: "rf" for each in receivers} | (power_kinds or {})
        self.channels = {
            er: [cmath.rect(draw.uniform(1e-3, 2e-3), draw.uniform(0, 7)) for _ in ETS] for er in self.power_kinds
        }
        self.gauss = draw.gauss
        self.agents = {et: Agent(et, find_half) for et in ETS}
        self.outputs = dict.fromkeys(ETS, Action())
        self.records = []

    async def exchange(self, events):
        answers = [(et, self.agents[et].handle(event)) for et, event in events]
        self.outputs |= dict(answers)
        return answers

    async def read(self):
        phases = {et: action.phase for et, action in self.outputs.items() if action.on}
        readings = {}
        for er in self.channels:
            watts = self.power_w(er, phases) * 10 ** (self.gauss(0, 0.1) / 10)
            read = self.meters[er](watts, self) if er in self.meters else watts
            readings[er] = read if isinstance(read, Reading) else Reading(read, read, read)
        return readings

    async def compute(self, work):
        return work()

    def now(self):
        return len(self.records)

    def power_w(self, er, phases):
        return abs(sum(self.channels[er][et - 1] * cmath.rect(1, phase) for et, phase in phases.items())) ** 2

    def mean_w(self, er, result, harvest=float):
        beams = [(b.time_share, {et: math.radians(own.phase_deg) for et, own in b.ets.items()}) for b in result.beams]
        return sum(share * harvest(self.power_w(er, phases)) for share, phases in beams)

    def count(self, stage):
        return sum(record.stage == stage for record in self.records)

    def run(self, protocol="sounding", keeping=(), **settings):
        setup = Setup(dict.fromkeys(ETS, 0.0), 0, 0.0, dict.fromkeys(self.channels, 1))
        spec = TrialSpec(
            1,
            TrialSettings(protocol, **settings),
            {},
            setup,
            random_start=True,
            receivers=self.receivers,
            keeping=tuple(keeping),
        )
        meters = {er: MeterKind(power_kind, "V") for er, power_kind in self.power_kinds.items()}
        checks = Checks(spec, meters, {er: MeterHistory() for er in meters})
        with pytest.raises(StopIteration) as end:
            Trial(spec, self, checks, self.records.append).run().send(None)
        return end.value.value


def doubts(result):
    return {doubt.code: doubt.values["ers"] for doubt in result.doubts}


def one_behind():
    earlier = deque([0.0], maxlen=2)
    return lambda watts, _: earlier.append(watts) or earlier[0]


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_of_a_fair_schedule_is_near_the_truth(seed):
    bench = Bench(seed=seed)
    result = bench.run(hold_slots=200)
    true = min(bench.mean_w(er, result) for er in bench.channels) / goals.bound("fair", THREE, bench.channels)
    assert result.doubts == []
    assert true > 0.85
    assert result.efficiency == pytest.approx(true, abs=0.04)
    assert result.hold_efficiency == pytest.approx(true, abs=0.04)
    for er, receiver in result.ers.items():
        assert receiver.power_w == pytest.approx(bench.mean_w(er, result), rel=0.05)
        assert receiver.hold_power_w == pytest.approx(receiver.power_w, rel=0.06)
    assert result.number("power_w") == result.ers[1].power_w


def test_rectennas_are_judged_on_their_dc_power():
    harvest = Rectenna(CURVE).dc_w
    receivers = tuple(Receiver(er, curve=CURVE) for er in (1, 2))
    bench = Bench(receivers, dict.fromkeys((1, 2), lambda watts, _: harvest(watts)), {1: "dc", 2: "dc"})
    result = bench.run()
    true = min(bench.mean_w(er, result, harvest) for er in (1, 2)) / goals.bound("fair", receivers, bench.channels)
    assert result.efficiency == pytest.approx(true, abs=0.04)


def test_all_meters_judge_one_stimulus():
    alone = Bench((Receiver(1),))
    several = Bench((Receiver(1), *(Receiver(er, "recorded") for er in range(2, 9))))
    for bench in (alone, several):
        bench.run("fringe")
    assert several.count("survey") + several.count("check") <= alone.count("survey") + alone.count("check") + 6


def test_a_protocol_trains_on_its_target_while_the_others_are_recorded():
    bench = Bench(ON_THE_SECOND)
    result = bench.run("fringe")
    phases = {output.et: math.radians(output.phase_deg) for output in result.outputs}
    assert bench.power_w(2, phases) > 0.98 * sum(map(abs, bench.channels[2])) ** 2
    assert result.efficiency == pytest.approx(1, abs=0.05)
    assert [each.power_w for each in result.ers.values()] == pytest.approx(
        [bench.power_w(er, phases) for er in (1, 2, 3)], rel=0.06
    )
    assert result.number("power_w") == result.ers[1].power_w
    assert {output.alone_w for output in result.outputs} == {None}  # they would be the target's, and not the hub's


@pytest.mark.parametrize(("protocol", "receivers"), [("sounding", THREE), ("fringe", ON_THE_SECOND)])
def test_a_stale_meter_at_any_er_fails_the_trial_and_is_named(protocol, receivers):
    with pytest.raises(CheckError, match="at ER 3, the meter's readings are stale"):
        Bench(receivers, {3: one_behind()}).run(protocol)


def test_an_er_that_keeps_a_failed_check_costs_a_schedule_its_efficiency():
    result = Bench(meters={3: one_behind()}).run(keeping=[3], hold_slots=20)
    assert doubts(result) == {"previous_reading": [3]}
    assert (result.efficiency, result.hold_efficiency) == (None, None)


def test_a_recorded_er_that_hears_nothing_is_doubted_and_fails_no_trial():
    result = Bench(ON_THE_SECOND, {3: lambda *_: 0.0}).run("fringe")
    assert doubts(result) == {"no_beam": [3]}
    assert result.efficiency > 0.95


@pytest.mark.slow
def test_a_served_er_that_hears_nothing_fails_the_trial():
    with pytest.raises(CheckError, match="at ER 2"):
        Bench(meters={2: lambda *_: 0.0}).run()


@pytest.mark.parametrize(
    ("meter", "code"),
    [
        (lambda watts, _: watts if watts < 4e-5 else 4e-5 + (watts - 4e-5) / 4, "unpredicted"),
        (lambda watts, _: watts if watts < 4e-5 else Reading(4e-5, 4e-5, 4e-5, SATURATED), "saturated"),
    ],
)
def test_a_meter_that_compresses_the_beam_gives_no_efficiency(meter, code):
    result = Bench(meters={2: meter}).run(hold_slots=20)
    assert doubts(result)[code] == [2]
    assert (result.efficiency, result.hold_efficiency) == (None, None)


def test_a_meter_that_drops_out_in_the_hold_costs_only_the_holds_efficiency():
    result = Bench(meters={2: lambda watts, bench: 0.0 if 20 < bench.count("hold") < 150 else watts}).run(
        hold_slots=200
    )
    assert doubts(result) == {"dropout": [2]}
    assert result.efficiency > 0.8
    assert result.hold_efficiency is None


def test_a_null_is_as_deep_as_it_is_said_to_be():
    bench = Bench(WITH_A_NULL)
    result = bench.run(hold_slots=5)
    true_db = 10 * math.log10(bench.mean_w(2, result) / sum(abs(field) ** 2 for field in bench.channels[2]))
    assert result.doubts == []
    assert result.ers[2].null_db == pytest.approx(true_db, abs=0.5)
    assert true_db < -40


def test_a_null_below_the_floor_is_claimed_only_down_to_it():
    def detector(watts, _):
        return Reading(1e-8, 1e-8, 1e-8, BELOW_FLOOR) if watts < 1e-8 else watts

    bench = Bench(WITH_A_NULL, {2: detector})
    result = bench.run(hold_slots=5)
    assert doubts(result) == {"null_unseen": [2]}
    assert result.ers[2].null_db == pytest.approx(10 * math.log10(1e-8 / 18e-6), abs=2.5)


def test_a_dead_meter_is_no_null():
    def dies_after_sounding(watts, bench):
        return 0.0 if bench.count("train") >= 32 else watts

    with pytest.raises(CheckError, match="at ER 2"):
        Bench(WITH_A_NULL, {2: dies_after_sounding}).run()


@pytest.mark.parametrize(
    ("power_kind", "remedy"),
    [("uncalibrated", "calibration_file"), ("dc", "rectenna_file"), ("relative", "--reference")],
)
def test_sounding_refuses_a_meter_that_gives_no_rf_power(power_kind, remedy):
    with pytest.raises(BenchError, match=f'ER 2 .*{remedy}.*"fringe"'):
        Bench(power_kinds={2: power_kind}).run()


def test_one_er_needs_only_relative_power():
    assert Bench((Receiver(1),), {1: lambda watts, _: 1e4 * watts}, {1: "relative"}).run().efficiency > 0.95


def bursts_in_the_hold(watts, bench):
    return watts + 1e-3 if bench.count("hold") % 30 == 29 and bench.records[-1].stage == "hold" else watts


@pytest.mark.parametrize(
    ("protocol", "receivers", "er"),
    [("sounding", THREE, 2), ("sounding", WITH_A_NULL, 2), ("fringe", ON_THE_SECOND, 3)],
)
def test_bursts_in_the_hold_are_doubted_at_any_er(protocol, receivers, er):
    result = Bench(receivers, {er: bursts_in_the_hold}).run(protocol, hold_slots=100)
    clean = Bench(receivers).run(protocol, hold_slots=100)
    assert doubts(result)["interference"] == [er]
    assert result.hold_efficiency == pytest.approx(clean.hold_efficiency, abs=0.04)
    assert result.ers[er].hold_null_db == pytest.approx(clean.ers[er].hold_null_db, abs=0.5)


def test_a_recorded_er_that_drops_out_in_the_hold_is_doubted():
    bench = Bench(ON_THE_SECOND, {3: lambda watts, bench: 0.0 if 20 < bench.count("hold") < 30 else watts})
    assert doubts(bench.run("fringe", hold_slots=50)) == {"dropout": [3]}


@pytest.mark.parametrize(
    "meter",
    [lambda watts, bench: max(1e-15, watts + bench.gauss(0, 1e-8)), lambda watts, _: watts if watts > 1e-8 else 1e-15],
    ids=["noise", "squelch"],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_prints_nothing_for_little_claims_no_deeper_null(meter, seed):
    result = Bench(WITH_A_NULL, {2: meter}, seed=seed).run()
    assert result.ers[2].null_db > 10 * math.log10(1e-8 / 18e-6) - 3


def test_a_null_that_is_lost_in_the_hold_is_doubted():
    def turns_a_path(watts, bench):
        if bench.count("hold") == 10:
            bench.channels[2][0] *= -1
        return watts

    result = Bench(WITH_A_NULL, {1: turns_a_path}).run(hold_slots=60)
    assert doubts(result)["shallow_null"] == [2]


def test_two_ers_at_one_place_allow_no_null_and_blame_no_meter():
    bench = Bench(WITH_A_NULL)
    bench.channels[2] = bench.channels[1]
    assert doubts(bench.run(hold_slots=5))["no_null"] == [2]


def test_sounding_names_a_dead_et():
    bench = Bench()
    for channel in bench.channels.values():
        channel[2] = 0j
    assert [(doubt.code, doubt.values) for doubt in bench.run().doubts] == [("unheard_et", {"ets": [3]})]


def test_a_bench_that_changed_before_the_hold_began_is_trained_again():
    def turns_half_the_paths(watts, bench):
        if bench.count("hold") == 0 and bench.count("check") == 1:
            for channel in bench.channels.values():
                channel[::2] = [-field for field in channel[::2]]
        return watts

    assert Bench(meters={1: turns_half_the_paths}).run(hold_slots=200, maintain="retrain").retrains == 1
