import re
import signal

import pytest

from tests.helpers import failed, succeeded
from tests.support.lab import read_csv


@pytest.fixture
def pair(lab):
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n1,2,-50,-120\n")
    return {"channel_file": "c.csv"}


def test_status_and_monitor_show_the_carrier_that_set_holds(lab, pair):
    lab.write_config(mock=pair)
    assert "start it with: testbed er" in failed(lab.run("status"), 1)
    lab.start_daemons(1)
    assert "testbed et --id 2" in failed(lab.run("status"), 1)
    lab.start_node("et2")
    holder = lab.start("set", "set", "--id", 2, "--phase", 90)
    lab.wait_for_log("set", "-20.00 dBm")
    assert re.search(r"ET 1 +silent.*ET 2 +armed.*Held by set", succeeded(lab.run("status")), re.DOTALL)
    assert "-20.00 dBm" in succeeded(lab.run("monitor", "--seconds", 0))
    holder.send_signal(signal.SIGINT)
    assert holder.wait(20) == 0
    assert "  0 W" in succeeded(lab.run("monitor", "--seconds", 0))
    assert "has no ET 7" in failed(lab.run("set", "--id", 7), 2)
    assert "must be a number" in failed(lab.run("set", "--id", 1, "--phase", "nan"), 2)


def test_sweep_finds_the_peak(lab, pair):
    lab.write_config(mock=pair)
    assert "fitted peak at 120.0°" in succeeded(lab.run("sweep", "--id", 2, "--out", lab.out))
    assert max(read_csv(lab.out / "sweep.csv"), key=lambda row: float(row["power_w"]))["phase_deg"] == "120.0"
    assert (lab.out / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "already holds a sweep" in failed(lab.run("sweep", "--id", 2, "--out", lab.out), 2)


def test_calibrate_makes_an_unknown_detector_read_true_power(lab, libiio, pair):
    bench = {"bench": {"mode": "emulated"}, "mock": pair | {"detector": "ad8317"}, "experiment": [{"trials": 1}]}
    lab.write_config(er={"meter": "serial"}, **bench)
    # An emulated Pluto's samples stay 0.2 dB below full scale.
    succeeded(lab.run("calibrate", "--reference-dbm", -20.2, "--step-db", 2))
    assert "exists" in failed(lab.run("calibrate"), 2)
    lab.write_config(er={"meter": "serial", "calibration_file": "calibration.csv"}, **bench)
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    (trial,) = read_csv(lab.out / "trials.csv")
    assert float(trial["power_w"]) == pytest.approx(4e-5 * 10**-0.02, rel=0.02)
    assert int(trial["saturated_slots"]) == 0  # the table reaches the beam


def test_calibrate_refuses_a_meter_that_does_not_respond(lab):
    lab.write_config(mock={"ets": 1, "dead_ets": [1]})
    assert "does not follow the gain" in failed(lab.run("calibrate", "--span-db", 6), 1)
    assert not (lab.folder / "calibration.csv").exists()
