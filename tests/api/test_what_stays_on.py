"""What a script finds on a bench between its calls."""

import pytest

import testbed


@pytest.fixture
def connect(lab):
    return lambda **mock: testbed.connect(lab.write_config(mock=mock))


def test_noise_goes_on_at_every_er_when_a_gain_is_set(connect):
    with connect(ets=2, ers=2, noise_db=0.5) as bench:
        bench.set_phases({1: 0})
        readings = []
        for _ in range(5):
            bench.set_gain({1: -22})
            readings.append((bench.read(er=1).power_w, bench.read(er=2).power_w))
    assert [len(set(own)) for own in zip(*readings, strict=True)] == [5, 5]


def test_drift_goes_on_from_where_it_was_when_a_gain_is_set(connect):
    def powers_w(sets_gains):
        with connect(ets=2, drift_deg_per_slot=20) as bench:
            bench.set_phases({1: 0, 2: 0})
            for _ in range(5):
                if sets_gains:
                    bench.set_gain({1: -30})
                    bench.set_gain({1: -20})
                yield bench.read().power_w

    left_alone = list(powers_w(sets_gains=False))
    assert len(set(left_alone)) == 5
    assert list(powers_w(sets_gains=True)) == pytest.approx(left_alone)


def slots_into_a_retraining(folder, mock, keys, is_probing):
    """A hold of this length ends in its first retraining."""
    results = testbed.simulate({"mock": mock, "experiment": [keys | {"hold_slots": 2000, "trials": 1}]}, out=folder)
    held = results.table("slots").query("stage == 'hold'").reset_index()
    return int(held.query(is_probing).index[0]) + 4


def test_a_complete_beam_stays_on_after_a_hold_that_ends_in_a_retraining(connect, tmp_path):
    mock = {"ets": 8, "drift_deg_per_slot": 1}
    keys = {"protocol": "sequential", "maintain": "retrain"}
    hold_slots = slots_into_a_retraining(tmp_path / "simulated", mock, keys, "efficiency < 0.3")
    with connect(**mock) as bench:
        beam = bench.train(hold_slots=hold_slots, **keys)
        assert repr(bench).count("°") == 8
        assert bench.read().power_w > 0.9 * beam.power_w


def test_a_null_stays_on_after_a_hold_that_ends_in_a_retraining_and_the_beam_says_whom_it_serves(connect, tmp_path):
    mock = {"ets": 8, "ers": 2, "drift_deg_per_slot": 0.3}
    keys = {"protocol": "sounding", "protect": 1, "maintain": "retrain", "retrain_below": 0.995}
    hold_slots = slots_into_a_retraining(tmp_path / "simulated", mock, keys, "null_db > -5")
    with connect(**mock) as bench:
        beam = bench.train(hold_slots=hold_slots, **keys)
        incoherent_w = beam.powers_w[1] / 10 ** (beam.null_db / 10)
        assert bench.read(er=1).power_w < 0.003 * incoherent_w
    assert "ER 2 " in repr(beam)
    assert "ER 1 " not in repr(beam)
    assert f"null {beam.null_db:.1f} dB, {beam.hold_null_db:.1f} dB in the hold" in repr(beam)
