import pytest

from tests.helpers import mean, simulate


@pytest.mark.parametrize(
    ("algorithm", "bits", "slots", "feedback"), [("a1", 1, 24, 12), ("a2", 1, 24, 20), ("a2", 8, 3072, 104)]
)
def test_sequential_uses_the_papers_slots_and_bits(algorithm, bits, slots, feedback):
    (result,) = simulate(5, own={"algorithm": algorithm, "bits": bits, "windows": 3})
    assert (result.slots, result.feedback_bits) == (slots, feedback)
    assert result.outputs[0].phase_deg == 0
    assert all(output.on for output in result.outputs)


def test_the_token_goes_up_the_ids():
    records = []
    # Each ET is 20 dB above the one before it, so a slot's power shows who is the last one on.
    simulate(
        4, channels=[{et: (20.0 * et - 110, 0.0) for et in range(1, 5)}], own={"windows": 1}, record=records.append
    )
    powers = [record.ers[1].power_w for record in records if record.stage == "train"]
    assert powers == pytest.approx([1e-7, 1e-7, 1e-5, 1e-5, 1e-3, 1e-3], rel=0.3)


def test_optimal_aligns_every_carrier_and_none_leaves_them_as_they_are():
    assert [
        result.efficiency for result in simulate(7, 5, protocol="optimal", mock={"unknown_lo_phase": True})
    ] == pytest.approx([1] * 5)
    (fixed,) = simulate(2, protocol="none", channels=[{1: (-50, 0), 2: (-50, 90)}])
    assert (fixed.slots, fixed.efficiency) == (0, pytest.approx(0.5))


@pytest.mark.parametrize("protocol", ["sequential", "parallel", "rpp", "none", "optimal", "fringe"])
def test_one_et_is_a_perfect_beam(protocol):
    (result,) = simulate(1, protocol=protocol, hold_slots=50, maintain="track")
    assert (result.efficiency, result.hold_efficiency) == pytest.approx((1, 1))


def test_parallel_intervals_in_which_nobody_adapts_are_no_error():
    (result,) = simulate(3, protocol="parallel", own={"probability": 1e-9, "intervals": 3})
    assert result.slots == 30
    assert [output.phase_deg for output in result.outputs] == [0, 0, 0]


def test_only_the_strongest_are_trained():
    channel = {1: (-70, 10), 2: (-50, 80), 3: (-66, 200), 4: (-52, -100), 5: (-51, 33)}
    (result,) = simulate(5, channels=[channel], strongest=3)
    assert [output.et for output in result.outputs if output.on] == [2, 4, 5]
    assert result.slots == 5 + 2 * 10
    amplitudes = {et: 10 ** (gain_db / 20) for et, (gain_db, _) in channel.items()}
    share = sum(amplitudes[et] for et in (2, 4, 5)) / sum(amplitudes.values())
    assert result.efficiency == pytest.approx(share**2, abs=1e-3)


def test_retraining_restores_a_drifting_beam_and_is_paid_for_in_the_hold():
    drifting = {"ets": 5, "trials": 5, "mock": {"drift_deg_per_slot": 2.0}, "hold_slots": 1500}
    records = []
    retrained = simulate(**drifting, maintain="retrain", record=records.append)
    assert mean(retrained, "retrains") > 1
    assert mean(retrained, "hold_efficiency") > mean(simulate(**drifting), "hold_efficiency") + 0.2
    held = [record.efficiency for record in records if record.stage == "hold"]
    assert len(held) == 5 * 1500
    assert mean(retrained, "hold_efficiency") == pytest.approx(sum(held) / len(held))
    assert min(held) < 0.2


def test_a_still_beam_is_not_retrained():
    assert mean(simulate(5, 3, mock={"noise_db": 0.1}, hold_slots=500, maintain="retrain"), "retrains") == 0


@pytest.mark.parametrize("protocol", ["sequential", "parallel", "rpp", "fringe"])
@pytest.mark.slow
def test_wrong_bits_cost_power_and_break_nothing(protocol):
    noisy = simulate(5, 20, protocol=protocol, mock={"feedback_bit_error_rate": 0.2}, hold_slots=100, maintain="track")
    assert mean(noisy) < mean(simulate(5, 20, protocol=protocol)) - 0.02
