"""What is stored, and what a protocol sees, when a meter answers a code in place of a value."""

import math
from types import SimpleNamespace

import pytest

import testbed
from testbed import Sample
from testbed.bench.calibrate import calibration_rows
from testbed.devices.meters.reading import average
from testbed.devices.meters.scale import ScaleSettings, make_scale
from tests.devices.emulation import HZ
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench

# A unit, the keys of its scale, and the raw values of a weak and a strong signal.
SCALES = [
    ("V", {"load_ohm": 1000}, 0.1, 4.0),
    ("V", {"detector": "adl5513"}, 0.6, 1.9),
    ("V", {"detector": "falling"}, 0.0, -3.0),
    ("V", {}, 0.1, 5000.0),
    ("W", {}, 1e-6, 20.0),
    ("mW", {}, 1e-3, 100.0),
    ("dBm", {}, -40.0, 44.0),
    ("dBFS", {}, -40.0, -1.0),
]
every_scale = pytest.mark.parametrize(("unit", "keys", "weak", "strong"), SCALES)
either_sign = pytest.mark.parametrize("code", [1e9, -1e9])


def scale_of(unit, **keys):
    return make_scale(ScaleSettings(**keys), SimpleNamespace(unit=unit, measures="rf", frequency_hz=HZ))


@every_scale
@either_sign
def test_an_overload_is_stored_as_the_strongest_reading_so_far(unit, keys, weak, strong, code):
    scale = scale_of(unit, **keys)
    strongest = scale.read(Sample(strong))
    scale.read(Sample(weak))
    overload = scale.read(Sample(code))
    assert overload.saturated
    assert not overload.below_floor
    assert overload.power_w == strongest.power_w
    assert overload.raw == strong


@pytest.mark.parametrize("detector", ["ad8318", "falling"])
@pytest.mark.parametrize("earlier", [[], [0.9]])
def test_a_falling_log_detector_overloads_a_voltmeter_in_the_dark(detector, earlier):
    scale = scale_of("V", detector=detector)
    for volts in earlier:
        scale.read(Sample(volts))
    overload = scale.read(Sample(1e9))
    assert overload.below_floor
    assert not overload.saturated
    assert overload.level < scale.read(Sample(1.19)).level


@every_scale
@either_sign
def test_an_overload_ranks_above_real_readings_that_come_later(unit, keys, weak, strong, code):
    scale = scale_of(unit, **keys)
    scale.read(Sample(weak))
    overload = scale.read(Sample(code))
    assert overload.level > scale.read(Sample(strong)).level


@pytest.mark.parametrize(
    ("unit", "keys", "raw"),
    [("dBm", {}, 9999.0), ("dBm", {}, 99.99), ("V", {"load_ohm": 50}, 99999.0), ("V", {"detector": "adl5513"}, 12.0)],
)
def test_a_power_that_no_receiver_gets_is_an_overload(unit, keys, raw):
    overload = scale_of(unit, **keys).read(Sample(raw))
    assert overload.saturated
    assert overload.power_w == 0  # nothing more is known


def test_an_average_with_an_overload_in_it_ranks_as_one_and_has_a_real_power():
    scale = scale_of("W")
    mean = average([scale.read(Sample(watts)) for watts in (1.0, 4.0, 1e9)])
    assert mean.saturated
    assert mean.power_w == pytest.approx(3.0)
    assert mean.raw == pytest.approx(3.0)
    assert mean.level > scale.read(Sample(999.0)).level


class OverloadedAir(ImperfectAir):
    """A meter in watts, or a voltmeter across 1 kΩ, that answers 1E+9 above `range_w`. A perfect beam has 43 µW."""

    def __init__(self, unit, range_w):
        super().__init__(Imperfections(), seed=1)
        self._unit = unit
        self._range_w = range_w

    def answer(self, carriers, time_s):
        watts = 10 ** (super().answer(carriers, time_s) / 10 - 3)
        if watts > self._range_w:
            return 1e9
        return math.sqrt(watts * 1000) if self._unit == "V" else watts


@pytest.mark.parametrize("protocol", ["sequential", "fringe"])
def test_a_campaign_goes_on_through_overloads_and_stores_no_impossible_power(tmp_path, protocol):
    experiment = {"protocol": protocol, "trials": 2, "hold_slots": 20}
    ModelBench(OverloadedAir("V", 2e-5), experiment, unit="V", load_ohm=1000).run_campaign(tmp_path)
    results = testbed.load_results(tmp_path)
    trials = list(results.trials())
    assert [trial["status"] for trial in trials] == ["ok", "ok"]
    assert all("saturated" in trial["doubts"] for trial in trials)
    assert all(1e-5 < trial["hold_power_w"] <= 2e-5 for trial in trials)
    assert max(row["power_w"] for row in (*trials, *results.slots())) <= 2e-5


def test_an_et_that_overloads_the_meter_alone_is_stored_with_no_impossible_power(tmp_path):
    ModelBench(OverloadedAir("W", 2e-6), {"protocol": "none", "trials": 6}, unit="W").run_campaign(tmp_path)
    rows = testbed.load_results(tmp_path).phases()
    assert max(value or 0 for row in rows for column, value in row.items() if column.endswith("_w")) <= 2e-6


def test_a_beam_at_the_very_end_of_the_range_fails_no_trial(tmp_path):
    ModelBench(OverloadedAir("W", 4.16e-5), {"trials": 6}, unit="W").run_campaign(tmp_path)
    assert {trial["status"] for trial in testbed.load_results(tmp_path).trials()} == {"ok"}


def test_a_loose_lead_does_not_turn_a_falling_detectors_dark_into_saturation():
    scale = scale_of("V", detector="ad8318")
    for volts in (1.0, 0.0):
        scale.read(Sample(volts))
    assert not scale.read(Sample(1e9)).saturated


def test_an_adc_that_clips_on_a_falling_detector_is_at_its_dark_end():
    scale = scale_of("V", detector="ad8318")
    dark = scale.read(Sample(1.024, saturated=True))
    assert dark.below_floor
    assert not dark.saturated
    assert scale.read(Sample(0.6, saturated=True)).saturated


def test_a_calibration_leaves_overloads_out(caplog):
    rows = calibration_rows(ModelBench(OverloadedAir("W", 1e-6), {}, unit="W"), span_db=20, step_db=1)
    offsets_db = [10 * math.log10(raw) - db for raw, db in rows]
    assert max(offsets_db) - min(offsets_db) < 0.3
    assert "beyond its range" in caplog.text
