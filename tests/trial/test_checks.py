"""What a trial with no truth proves about its meter, on many kinds of meter and fault."""

import cmath
import contextlib
import math
import random
from collections import deque

import pytest

from testbed import Reading
from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.errors import BenchError
from testbed.measure.meter import MeterKind
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Verify
from testbed.trial.engine import Trial
from testbed.trial.observers.checks import Checks
from testbed.trial.observers.history import MeterHistory
from testbed.trial.protocols import find_half
from testbed.trial.records import Setup, TrialSettings, TrialSpec

CHANNEL = [cmath.rect(1.0, 0.4), cmath.rect(0.7, 2.9), cmath.rect(1.2, -1.7)]
LAWS = {
    "rf": lambda p: p,
    "relative": lambda p: 50 * p,
    "dc": lambda p: p**1.7,
    "uncalibrated": lambda p: 2.5 + p / 1e3,
}


class Bench:
    """A link whose `meter(level, bench)` turns the true level into the one that is read, or into a Reading."""

    def __init__(self, meter=None, power_kind="rf", channel=CHANNEL, noise_db=0.0, floor=0.0, dark=0.0, seed=1):
        self.meter, self.power_kind, self.channel = meter or (lambda level, _: level), power_kind, channel
        self.noise_db, self.floor, self.dark, self.gauss = noise_db, floor, dark, random.Random(seed).gauss
        self.agents = {et: Agent(et, find_half) for et in range(1, len(channel) + 1)}
        self.outputs = dict.fromkeys(self.agents, Action())
        self.records, self.powers, self.log = [], [], []

    async def exchange(self, events):
        answers = [(et, self.agents[et].handle(event)) for et, event in events]
        self.outputs |= dict(answers)
        self.log += events
        return answers

    async def read(self):
        paths = zip(self.channel, self.outputs.values(), strict=True)
        self.powers.append(abs(sum(h * cmath.rect(a.amplitude, a.phase) for h, a in paths)) ** 2)
        level = LAWS[self.power_kind]((self.powers[-1] + self.dark) * 10 ** (self.gauss(0, self.noise_db) / 10))
        level = self.meter(max(0.0, level + self.gauss(0, self.floor)), self)
        return {1: level if isinstance(level, Reading) else Reading(level, level, level)}

    def now(self):
        return len(self.powers)

    def run(self, unit="V", wary=False, on_failed_check="retry", random_start=False, **settings):
        setup = Setup(dict.fromkeys(self.agents, 0.0), 0, 0.0, {1: 1})
        spec = TrialSpec(
            1, TrialSettings(**settings), {}, setup, random_start, keeping=(1,) * (on_failed_check == "keep")
        )
        history = MeterHistory()
        if wary:
            history.found_fault()
        checks = Checks(spec, {1: MeterKind(self.power_kind, unit)}, {1: history})
        with pytest.raises(StopIteration) as end:
            Trial(spec, self, checks, self.records.append).run().send(None)
        return end.value.value

    def stage(self):
        return self.records[-1].stage if self.records else "survey"


def behind(readings, when=lambda bench: True):
    earlier = deque([0.0] * readings, maxlen=readings + 1)
    return lambda level, bench: earlier.append(level) or (earlier[0] if when(bench) else level)


def filtered(left_over):
    held = [0.0]

    def meter(level, _):
        held[0] = level + left_over * (held[0] - level)
        return held[0]

    return meter


@pytest.mark.parametrize("power_kind", LAWS)
def test_a_sound_meter_passes_and_its_checks_are_not_counted(power_kind):
    result = Bench(power_kind=power_kind).run()
    assert result.slots == 20
    assert result.feedback_bits == 18
    assert result.doubts == []
    assert result.ers[1].power_w == pytest.approx(LAWS[power_kind](2.9**2), rel=0.01)
    assert result.efficiency == (pytest.approx(1, abs=0.002) if power_kind in ("rf", "relative") else None)
    assert [output.alone_w for output in result.outputs] == (
        pytest.approx([1, 0.49, 1.44]) if power_kind == "rf" else [None] * 3
    )


@pytest.mark.parametrize("power_kind", ["rf", "dc"])
@pytest.mark.parametrize("noise_db", [0.05, 0.3, 1.0])
def test_noise_alone_fails_no_trial(power_kind, noise_db):
    for seed in range(25):
        protocol = ("none", "fringe", "sequential")[seed % 3]
        bench = Bench(None, power_kind, noise_db=noise_db, floor=0.01, seed=seed)
        assert bench.run(protocol=protocol, hold_slots=3).ers[1].raw


@pytest.mark.parametrize("power_kind", LAWS)
@pytest.mark.parametrize("readings", [*range(1, 10), 12, 16, 20])
def test_a_meter_that_is_behind_fails(power_kind, readings):
    named = "previous measurement" if readings == 1 else f"{readings} readings ago" if readings <= 16 else "meter"
    with pytest.raises(BenchError, match=named):
        Bench(behind(readings), power_kind, noise_db=0.1 * (power_kind != "uncalibrated")).run()


@pytest.mark.parametrize("stages", [("survey", "train"), ("train", "check"), ("hold", "check")])
def test_a_lag_over_any_end_of_training_or_hold_fails(stages):
    def during(bench):
        held = any(record.stage == "hold" for record in bench.records)
        trained = sum(record.stage == "train" for record in bench.records)
        return {"survey": trained < 10, "train": trained > 10 and not held, "hold": held}[stages[0]]

    with pytest.raises(BenchError, match="stale"):
        Bench(behind(1, during)).run(hold_slots=10)


def test_a_meter_that_wakes_in_mid_training_fails():
    with pytest.raises(BenchError, match="for a while the meter did not follow"):
        Bench(lambda level, bench: level if sum(r.stage == "train" for r in bench.records) > 5 else 0.3).run()


@pytest.mark.parametrize(
    ("meter", "cause"),
    [
        (lambda *_: 0.3, "reads 0.3 V with the ETs on or off"),
        (lambda _, bench: 1 + bench.gauss(0, 0.1), "does not respond"),
        (lambda level, _: 1 + level / 1e4, "does not respond"),
        (lambda level, _: 20 - level, "falls as power rises"),
        (lambda *_: Reading(5.0, 5.0, 5.0, SATURATED), "saturated even with every ET off"),
        (filtered(0.2), r"\d\d% of the earlier power still shows; raise settle_s"),
        (filtered(0.6), "raise settle_s"),
    ],
)
def test_each_fault_is_named(meter, cause):
    with pytest.raises(BenchError, match=cause):
        Bench(meter).run()


def codes(result):
    return [doubt.code for doubt in result.doubts]


@pytest.mark.parametrize("meter", [lambda level, _: min(level, 3.0), lambda level, _: level**2], ids=["clips", "dc"])
def test_a_scale_that_is_not_rf_power_is_doubted_and_gives_no_efficiency(meter):
    result = Bench(meter).run(hold_slots=3)
    assert codes(result) == ["nonlinear"]
    assert result.efficiency is None
    assert result.hold_efficiency is None
    assert result.training_factor is None


@pytest.mark.parametrize("power_kind", LAWS)
@pytest.mark.parametrize("ets", [1, 2, 3, 5, 16])
@pytest.mark.parametrize("protocol", ["fringe", "none"])
def test_a_sound_bench_spends_at_most_four_readings_an_et_and_sixteen_on_checks(power_kind, ets, protocol):
    channel = [cmath.rect(1 - et / ets / 2, et**2) for et in range(ets)]
    bench = Bench(power_kind=power_kind, channel=channel, noise_db=0.03, dark=1e-4)
    bench.run(protocol=protocol, hold_slots=5)
    assert sum(record.stage in ("survey", "check") for record in bench.records) <= 4 * ets + 16


@pytest.mark.parametrize(
    ("meter", "code"),
    [
        (behind(1), "previous_reading"),
        (behind(3), "earlier_reading"),
        (filtered(0.3), "unsettled"),
        (lambda *_: 0.3, "constant"),
        (lambda _, bench: 1 + bench.gauss(0, 0.1), "deaf"),
        (lambda level, _: 20 - level, "inverted"),
    ],
)
def test_under_keep_a_failed_check_is_a_doubt_and_no_efficiency_is_claimed(meter, code):
    result = Bench(meter).run(on_failed_check="keep", hold_slots=3)
    assert codes(result) == [code]
    assert result.efficiency is None
    assert result.hold_efficiency is None
    assert result.training_factor is None
    assert result.ers[1].energy_j is None


def test_under_keep_a_meter_that_is_behind_still_gives_the_beams_power():
    bench = Bench(behind(5))
    result = bench.run(on_failed_check="keep", hold_slots=1)
    assert result.ers[1].power_w == pytest.approx(bench.powers[-1])


def test_a_filter_that_has_all_but_settled_passes():
    assert Bench(filtered(0.01)).run().efficiency == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("unit", "raw", "hint"),
    [("dBm", lambda p: p * 1e-5, '"W"'), ("dBm", lambda p: 0.4 + p / 50, '"V"'), ("W", lambda p: p - 60, '"dBm"')],
)
def test_the_wrong_unit_is_named(unit, raw, hint):
    with pytest.raises(BenchError, match=f"set unit = {hint}"):
        Bench(lambda level, _: Reading(1.0, 1.0, raw(level))).run(unit)


def test_a_bench_whose_single_ets_are_below_the_floor_trains():
    for seed in range(8):
        draw = random.Random(seed)
        bench = Bench(channel=[cmath.rect(1, draw.uniform(0, math.tau)) for _ in range(16)], floor=3.0, seed=seed)
        result = bench.run(protocol="fringe")
        assert (result.efficiency, result.ers[1].power_w > 0.7 * 16**2) == (None, True)


def test_a_beam_that_cancels_is_a_result_and_is_held_unchanged():
    bench = Bench(channel=[1, -1], floor=0.001)
    result = bench.run(protocol="none", hold_slots=5)
    assert (result.efficiency, result.hold_efficiency) == pytest.approx((0, 0), abs=0.002)


@pytest.mark.parametrize("seed", range(5))
def test_the_random_start_is_back_after_a_check_has_tried_random_beams(seed):
    def deaf_to_this_beam(level, bench):
        trained = bench.powers[3 + 6] if len(bench.powers) > 3 + 6 else None  # after the solos and a glance
        return 0.0 if bench.powers[-1] == trained else level

    bench = Bench(deaf_to_this_beam)
    result = bench.run(protocol="none", random_start=True, seed=seed, hold_slots=1)
    held = [record.stage for record in bench.records].index("hold")
    fields = [
        path * cmath.rect(1, math.radians(et.phase_deg)) for path, et in zip(CHANNEL, result.outputs, strict=True)
    ]
    assert "no_beam" in codes(result)
    assert all(output.phase_deg for output in result.outputs)
    assert bench.powers[held] == pytest.approx(abs(sum(fields)) ** 2)


def test_ets_that_training_left_off_stay_off_in_the_hold():
    assert Bench().run(strongest=2, hold_slots=5).ers[1].hold_power_w == pytest.approx(2.2**2, rel=0.01)


@pytest.mark.parametrize("power_kind", ["rf", "dc"])
def test_no_stored_figure_rests_on_one_reading(power_kind):
    clean = Bench(power_kind=power_kind)
    expected = clean.run(hold_slots=2)
    for index, record in enumerate(clean.records):
        if record.stage in ("survey", "check"):
            bench = Bench(lambda level, bench, index=index: level + 8.4 * (len(bench.records) == index), power_kind)
            result = bench.run(hold_slots=2)
            assert result.ers[1].power_w == pytest.approx(expected.ers[1].power_w)
            assert result.efficiency == pytest.approx(expected.efficiency)
            assert result.hold_efficiency == pytest.approx(expected.hold_efficiency)
            assert [et.alone_w for et in result.outputs] == pytest.approx([et.alone_w for et in expected.outputs])


def test_an_optimum_that_changes_in_the_hold_withdraws_only_the_holds_efficiency():
    def meter(level, bench):
        return level * (0.8 if any(record.stage == "hold" for record in bench.records) else 1)

    result = Bench(meter).run(hold_slots=5)
    assert codes(result) == ["unsteady"]
    assert result.efficiency == pytest.approx(1, abs=0.002)
    assert result.hold_efficiency is None


def flagged(flag, where):
    return lambda level, _: Reading(level, level, level, flag * where(level))


@pytest.mark.parametrize(
    ("bench", "expected"),
    [
        ({"dark": 0.49 / 2.2}, 1),
        ({"dark": 0.49 / 1.9}, None),
        ({"dark": 0.49 / 10, "meter": flagged(BELOW_FLOOR, lambda level: level < 0.1)}, 1),
        ({"meter": lambda level, _: max(level, 0.49 / 3.2)}, 1),
        ({"meter": lambda level, _: Reading(max(0.0, level - 0.1), None, level - 0.1)}, 1),
        ({"dark": 0.49 / 30, "meter": flagged(BELOW_FLOOR, lambda level: level < 0.1)}, 1),
        ({"meter": flagged(BELOW_FLOOR, lambda level: level < 0.6)}, None),
        ({"meter": flagged(SATURATED, lambda level: level > 8)}, None),
    ],
)
def test_an_efficiency_is_claimed_only_where_every_reading_behind_it_is_sound(bench, expected):
    result = Bench(**bench).run("W", hold_slots=2)
    assert (result.efficiency, result.hold_efficiency) == pytest.approx((expected, expected), abs=0.003)
    assert bool(result.doubts) == (expected is None)


def test_the_checks_own_dark_readings_are_not_counted_as_flags():
    result = Bench(flagged(BELOW_FLOOR, lambda level: level == 0)).run(hold_slots=2)
    assert result.floor_slots == 0


def test_each_radio_is_read_back_before_each_check_of_the_beam():
    bench = Bench()
    bench.run(hold_slots=2)
    assert [et for et, event in bench.log if event == Verify()] == [1, 2, 3] * 2


def sometimes_repeating(share, seed):
    draw, last = random.Random(seed).random, [0.0]

    def meter(level, _):
        last[0] = last[0] if draw() < share else level
        return last[0]

    return meter


@pytest.mark.parametrize("power_kind", ["rf", "dc"])
@pytest.mark.parametrize("share", [0.25, 0.5])
@pytest.mark.slow
def test_a_meter_that_is_stale_only_sometimes_seldom_passes_and_never_a_wary_trial(power_kind, share):
    def passes(seed, wary):
        with contextlib.suppress(BenchError):
            return bool(Bench(sometimes_repeating(share, seed), power_kind, noise_db=0.1, seed=seed).run(wary=wary))
        return False

    assert sum(passes(seed, False) for seed in range(30)) <= 4
    assert not any(passes(seed, True) for seed in range(30))


def test_a_filter_is_found_in_heavy_noise():
    for seed in range(6):
        with pytest.raises(BenchError, match="raise settle_s"):
            Bench(filtered(0.15), noise_db=1, seed=seed).run()


def test_a_noisy_meter_that_sticks_within_the_hold_fails():
    def meter(level, bench):
        return 8.4 if 5 < sum(record.stage == "hold" for record in bench.records) < 40 else level

    with pytest.raises(BenchError, match=r"stuck at 8\.4 V for a while"):
        Bench(meter, noise_db=0.1).run(hold_slots=50)


def lapsing(kind, start, length):
    seen = []

    def meter(level, bench):
        seen.append(level)
        if not start < len(seen) <= start + length:
            return level
        return seen[start] * (1 + 1e-9 * len(seen)) if kind == "stuck" else 1e-5 * (1 + bench.gauss(0, 0.01))

    return meter


@pytest.mark.parametrize("kind", ["stuck", "unplugged"])
@pytest.mark.parametrize("start", [20, 26, 29, 31])  # the beam's check begins at 29
def test_a_meter_that_is_out_while_the_beam_is_read_and_then_returns_fails(kind, start):
    for end in range(38, 90, 3):
        with pytest.raises(BenchError):
            Bench(lapsing(kind, start, end - start), noise_db=0.05, dark=1e-5, seed=end).run()


@pytest.mark.parametrize("back_at", [76, 77, 78, 80, 120])
def test_a_meter_that_is_out_for_both_readings_of_the_beam_fails(back_at):
    first, second = lapsing("unplugged", 29, 16), lapsing("unplugged", 60, back_at - 60)
    with pytest.raises(BenchError):
        Bench(lambda level, bench: second(first(level, bench), bench), noise_db=0.05, dark=1e-5).run()


@pytest.mark.parametrize("turn", [0.06, 0.3, 2])
def test_carriers_that_beat_are_not_taken_for_a_meter_that_is_out(turn):
    def meter(level, bench):
        bench.channel = [1, bench.channel[1] * cmath.rect(1, turn)]
        return level

    for seed in range(15):
        bench = Bench(meter, "dc", [1, cmath.rect(1, seed)], noise_db=0.05, floor=0.003, seed=seed)
        assert bench.run(wary=True, protocol="none").slots == 0


def test_a_high_dark_level_in_noise_gives_the_right_efficiency_or_none():
    found = [Bench(dark=0.49 / 3, noise_db=0.1, seed=seed).run(protocol="fringe").efficiency for seed in range(20)]
    assert [value for value in found if value] == pytest.approx([1] * (20 - found.count(None)), abs=0.1)
    assert found.count(None) < 8


def test_the_checks_switching_is_not_counted_as_feedback():
    assert Bench().run(hold_slots=3).hold_feedback_bits == 0


@pytest.mark.parametrize("wary", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_lag_that_begins_among_the_tilted_beams_does_not_reach_the_hold(wary, seed):
    sound = Bench(noise_db=0.05, seed=seed)
    sound.run(wary=wary, hold_slots=20)
    stages = [record.stage for record in sound.records]
    begins = stages.index("hold") - (19 if wary else 3)

    def is_behind(bench):
        held = [record for record in bench.records if record.stage == "hold"]
        return len(bench.powers) > begins and not held

    bench = Bench(behind(1, is_behind), noise_db=0.05, seed=seed)
    with contextlib.suppress(BenchError):
        bench.run(wary=wary, hold_slots=20)
    for record, power in zip(bench.records, bench.powers, strict=False):
        if record.stage == "hold":
            assert record.power_w == pytest.approx(power, rel=0.1)
