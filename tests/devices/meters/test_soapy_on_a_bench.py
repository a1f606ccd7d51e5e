"""Benches with a SoapySDR receiver as the meter, from the commands down to the emulated device."""

from contextlib import closing

import pytest

import testbed
from testbed.devices.meters.soapy import SoapyMeterSettings
from testbed.sim.emulated.soapy_receiver import EmulatedSoapyReceiver
from tests.helpers import failed, succeeded

pytestmark = pytest.mark.usefixtures("soapy")


def test_an_emulated_bench_trains_on_an_rtl_sdr_that_is_off_frequency_and_hears_a_stronger_signal(lab, libiio):
    lab.write_config(
        bench={"mode": "emulated"},
        et=[{"id": et} for et in (1, 2, 3)],
        er={"meter": "soapy", "args": "driver=rtlsdr", "timeout_s": 15, "full_scale_dbm": 10.0},
        experiment=[{"protocol": ["sequential", "fringe"], "trials": 1}],
    )
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    rows = list(testbed.load_results(lab.out).trials())
    assert [(row["status"], row["doubts"]) for row in rows] == [("ok", "")] * 2
    assert min(row["efficiency"] for row in rows) > 0.99
    assert max(row["power_w"] for row in rows) < 1e-3 * 10 ** ((10 - 12) / 10)  # the other signal's


def test_the_doctor_names_the_tolerance_when_a_soapy_meter_hears_nothing(lab, hardware):
    bench = hardware(daemons=False, channel=(0.1, 0.07j))
    with closing(EmulatedSoapyReceiver(SoapyMeterSettings(), bench.frequency_hz, lambda: -20.0)) as receiver:
        receiver.error_ppm = 100.0
        lab.write_config(**bench.config | {"er": {"meter": "soapy", "settle_s": 0, "timeout_s": 15, **receiver.keys}})
        lab.start_daemons(2)
        assert "within tolerance_ppm of the carrier" in " ".join(failed(lab.run("doctor"), 1).split())
        lab.__exit__()
