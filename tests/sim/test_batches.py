"""The batched forms against the daemons' own code."""

import math

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.config.schema import MockSection
from testbed.sim.batch.trials import can_batch, simulate_batch
from testbed.sim.simulator import simulate_trial
from testbed.sim.world.scene import Scene, paper_channel
from testbed.trial.records import Setup, TrialSettings, TrialSpec

CURVE = [(-35.0, -70.0), (-25.0, -45.0), (-20.0, -28.0), (-10.0, -14.0), (0.0, -3.0), (5.0, -2.5)]
SEARCH = {"algorithm": st.sampled_from(["a1", "a2"]), "bits": st.integers(1, 3), "windows": st.integers(1, 6)}
OWN_KEYS = {
    "sequential": SEARCH,
    "parallel": SEARCH | {"probability": st.floats(0.05, 0.95), "intervals": st.integers(1, 4)},
    "rpp": {"step_deg": st.floats(1, 180), "slots": st.integers(1, 30), "forget": st.sampled_from([0.0, 0.02, 0.5])},
    "none": {},
}


def specs_of(roster=(1, 2, 3), mock=None, own=None, trials=3, settle_s=0.0, averages=1, scene=None, **common):
    random_start = common.pop("random_start", False)
    world = Scene(roster, MockSection(**mock or {}), **scene or {}).pack()
    setup = Setup(dict.fromkeys(roster, 0.0), 0, settle_s, {1: averages}, world)
    return [TrialSpec(n + 1, TrialSettings(**common), own or {}, setup, random_start) for n in range(trials)]


@st.composite
def points(draw):
    protocol = draw(st.sampled_from(list(OWN_KEYS)))
    roster = tuple(sorted(draw(st.sets(st.integers(1, 9), min_size=1, max_size=6))))
    mock = {
        "noise_db": draw(st.sampled_from([0.0, 0.1, 2.0])),
        "noise_floor_dbm": draw(st.sampled_from([None, -71.0, -25.0])),
        "tx_power_dbm": draw(st.floats(10, 40)),
        "unknown_lo_phase": draw(st.booleans()),
        "dead_ets": draw(st.sampled_from([(), (), roster[:1], roster[-1:]])),
    }
    scene = {
        "rectenna": draw(st.sampled_from([None, CURVE])),
        "channels": {1: draw(st.sampled_from([None, paper_channel(99, 1, 9)]))},
        "extra_gains_db": draw(st.sampled_from([{}, {roster[0]: -6.5}])),
        "frequencies_hz": draw(st.sampled_from([None, (915_000_000, 868_000_000)])),
    }
    return specs_of(
        roster,
        mock,
        draw(st.fixed_dictionaries(OWN_KEYS[protocol])),
        settle_s=draw(st.sampled_from([0.0, 0.013])),
        averages=draw(st.integers(1, 3)),
        scene=scene,
        protocol=protocol,
        seed=draw(st.integers(0, 2**63 - 1)),
        hold_slots=draw(st.integers(0, 3)),
        random_start=draw(st.booleans()),
    )


def flattened(value):
    if isinstance(value, dict):
        return flattened(list(value.values()))
    return [leaf for each in value for leaf in flattened(each)] if isinstance(value, list | tuple) else [value]


def assert_alike(batched, spec):
    records = []
    alone = simulate_trial(spec, records.append)
    result = batched[0]
    assert [output.phase_deg for output in result.outputs] == [output.phase_deg for output in alone.outputs]
    assert (result.slots, result.feedback_bits) == (alone.slots, alone.feedback_bits)
    for ours, theirs in zip(result.outputs, alone.outputs, strict=True):
        assert ours.alone_w == pytest.approx(theirs.alone_w, rel=1e-12, abs=0)
        assert abs(math.remainder(ours.arrival_deg - theirs.arrival_deg, 360)) < 1e-9
    floor_dbm = Scene.unpack(spec.setup.world).mock.noise_floor_dbm
    floor_w = 0 if floor_dbm is None else 10 ** (floor_dbm / 10 - 3)  # which may all but cancel the power
    ours, theirs = (
        flattened(msgspec.to_builtins([msgspec.structs.replace(own, outputs=[]), slots]))
        for own, slots in (batched, (alone, records))
    )
    for our, their in zip(ours, theirs, strict=True):
        assert (
            math.isclose(our, their, rel_tol=1e-12, abs_tol=1e-12 * floor_w) if type(their) is float else our == their
        )


@given(points())
@settings(max_examples=250)
def test_a_batch_gives_what_its_trials_give_alone(specs):
    assert can_batch(specs[0])
    for batched, spec in zip(simulate_batch(specs), specs, strict=True):
        if batched:
            assert_alike(batched, spec)


@pytest.mark.parametrize("protocol", list(OWN_KEYS))
@pytest.mark.parametrize("noise_db", [0, 0.1])
def test_nearly_every_ordinary_trial_is_batched(protocol, noise_db):
    specs = specs_of(tuple(range(1, 13)), {"noise_db": noise_db}, trials=100, protocol=protocol)
    assert sum(outcome is not None for outcome in simulate_batch(specs)) >= 95


@pytest.mark.parametrize(
    "point",
    [
        {"own": {"windows": 40}},
        {"protocol": "parallel", "own": {"probability": 0.999}},
        {"protocol": "none", "roster": (1, 2), "scene": {"channels": {1: {1: (-50, 0), 2: (-50, 180)}}}},
    ],
    ids=["finer than a float", "all turn together", "a perfect null"],
)
def test_a_trial_that_rounding_decides_is_left_to_the_daemons_code(point):
    assert list(simulate_batch(specs_of(**point))) == [None] * 3


@pytest.mark.parametrize(
    "point",
    [
        {"protocol": "fringe"},
        {"protocol": "optimal"},
        {"strongest": 2},
        {"hold_slots": 5, "maintain": "retrain"},
        {"hold_slots": 10**6},
        *({"mock": {key: 0.1}} for key in ("drift_deg_per_slot", "frequency_offset_hz", "burst_probability")),
        *({"mock": {key: 0.1}} for key in ("meter_step_db", "feedback_bit_error_rate", "meter_time_constant_s")),
    ],
    ids=str,
)
def test_all_else_is_simulated_one_by_one(point):
    assert not can_batch(specs_of(**point)[0])
