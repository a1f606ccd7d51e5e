"""A user's protocol under the checks of hardware mode."""

import cmath
import dataclasses
import itertools
import random

import pytest

import testbed
from testbed.trial.protocols import PROTOCOLS
from tests.protocols.test_own_protocols import take_turns
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench
from tests.trial.test_checks import CHANNEL, Bench
from tests.trial.test_holds import in_the_hold, scale_readings

FRINGE = testbed.get_protocol("fringe")


@pytest.fixture
def run(monkeypatch):
    def run(protocol, ers=1, dark_slots=(), **keys):
        monkeypatch.setitem(PROTOCOLS._loaded, "mine", protocol)
        airs = [ImperfectAir(Imperfections(ets=4, floor_dbm=-80), er) for er in range(ers)]
        bench = ModelBench(airs, {"protocol": "mine"} | keys)
        scale_readings(bench, 1, in_the_hold(bench, dark_slots, 0))
        return bench.run_one(), [slot for record, slot in bench.truths if record.stage == "hold"]

    return run


@pytest.mark.parametrize("amplitudes", [(0.5, 0.5, 0.5, 0.5), (1, 0.3, 0, 0.8)])
def test_a_beam_with_amplitudes_has_the_right_efficiency_and_no_doubt(run, amplitudes):
    def dimmed(training):
        yield from FRINGE.receiver(training)
        yield testbed.steer({et: weight * amplitudes[et - 1] for et, weight in training.weights.items()})

    result, held = run(dataclasses.replace(FRINGE, receiver=dimmed), hold_slots=20)
    true = held[0][1]
    assert result.doubts == []
    assert [result.efficiency, result.hold_efficiency] == pytest.approx([true.efficiency] * 2, abs=0.02)
    assert result.ers[1].power_w == pytest.approx(true.power_mw / 1000, rel=0.03)
    assert result.outputs[1].alone_w == pytest.approx(abs(true.paths[1] * amplitudes[1]) ** 2 / 1000, rel=0.03)


@pytest.mark.parametrize("serves_several", [False, True])
def test_a_schedule_with_no_channels_has_each_ers_power_and_no_efficiency(run, serves_several):
    result, held = run(testbed.Protocol(take_turns, serves_several=serves_several), ers=2, hold_slots=20)
    assert (result.efficiency, result.hold_efficiency, result.doubts) == (None, None, [])
    for er, own in result.ers.items():
        true_w = sum(slot[er].power_mw for slot in held) / len(held) / 1000
        assert [own.power_w, own.hold_power_w] == pytest.approx([true_w] * 2, rel=0.03)


def test_channels_that_are_wrong_give_a_doubt_and_no_efficiency(run):
    def boastful(training):
        yield from take_turns(training)
        channels = {er.id: [1e-3] * 4 for er in training.ers}
        training.schedule = dataclasses.replace(training.schedule, channels=channels)

    result, _ = run(testbed.Protocol(boastful, serves_several=True), ers=2)
    assert result.efficiency is None
    assert "unpredicted" in [doubt.code for doubt in result.doubts]


def test_a_hold_that_switches_the_ets_on_and_off_is_no_fault_of_the_bench(run):
    def pulsed(training):
        beam = training.weights
        while True:
            for amplitude in (1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.3, 0.3):
                yield testbed.steer({et: weight * amplitude for et, weight in beam.items()})

    result, held = run(dataclasses.replace(FRINGE, hold=pulsed), ers=2, hold_slots=150)
    assert result.doubts == []
    assert result.hold_efficiency == pytest.approx(sum(slot[1].efficiency for slot in held) / 150, abs=0.02)


def test_a_protocol_that_leaves_every_et_off_has_no_beam(run):
    result, _ = run(testbed.Protocol(lambda _: (step for step in [testbed.read()])), hold_slots=5)
    assert "no_beam" in [doubt.code for doubt in result.doubts]


@pytest.mark.parametrize("stride", [0.1, 3.0])
@pytest.mark.parametrize("dark_slots", [(), range(60, 140)])
def test_a_meter_that_goes_dark_is_caught_although_no_beam_repeats(run, stride, dark_slots):
    def turning(training):
        rates = {et: random.Random(et).uniform(-stride, stride) for et in training.roster}
        for slot in itertools.count():
            yield testbed.steer({et: cmath.rect(1, rate * slot) for et, rate in rates.items()})

    result, _ = run(dataclasses.replace(FRINGE, hold=turning), dark_slots=dark_slots, hold_slots=200)
    assert [doubt.code for doubt in result.doubts] == (["dropout"] if dark_slots else [])


def result_of(monkeypatch, receiver, meter=None):
    monkeypatch.setitem(PROTOCOLS._loaded, "mine", testbed.Protocol(receiver))
    return Bench(meter, noise_db=0.03, floor=1e-4).run(protocol="mine")


def test_a_meter_whose_gain_leaps_is_doubted_also_under_a_schedule_with_no_efficiency(monkeypatch):
    def meter(level, bench):
        return level * (10 if any(record.stage == "train" for record in bench.records) else 1)

    def two_beams(training):
        beam = dict.fromkeys(training.roster, 1)
        yield testbed.steer(beam)
        training.schedule = testbed.Schedule([(0.5, beam), (0.5, beam | {1: -1})])

    assert result_of(monkeypatch, two_beams).doubts == []
    assert [doubt.code for doubt in result_of(monkeypatch, two_beams, meter).doubts] == ["unsteady"]


def test_a_beam_that_its_channels_say_is_faint_is_read(monkeypatch):
    def faint(training):
        yield testbed.read()
        training.schedule = testbed.Schedule([(1, {1: 0.2})], channels={1: list(CHANNEL)})

    assert result_of(monkeypatch, faint).ers[1].power_w == pytest.approx(abs(0.2 * CHANNEL[0]) ** 2, rel=0.05)
