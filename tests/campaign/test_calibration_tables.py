"""A campaign and the ER's calibration table, through real daemons."""

import shutil

import pytest

from tests.hardware_mode import TWO, campaign
from tests.helpers import CHECKOUT, failed, succeeded
from tests.support.faulty_bench import CHANNEL
from tests.support.lab import wait_until


def test_another_calibration_is_refused_in_a_campaign_and_at_resume(lab, hardware):
    def restart_er(offset_db):
        if er := lab.processes.get("er"):
            er.terminate()
            er.wait(20)
        (lab.folder / "own" / "table.csv").write_text(f"raw,rf_dbm\n-100,{offset_db - 100}\n10,{offset_db + 10}\n")
        lab.start("er", "er", "--config", shutil.copy(lab.config, lab.folder / "own"))

    (lab.folder / "own").mkdir()
    hardware({"trials": 30}, channel=TWO, er={"calibration_file": "table.csv"}, daemons=False)
    restart_er(0)
    for name in ("et1", "et2", "runner"):
        lab.start_node(name)
    wait_until(lambda: lab.completed() >= 2, "some trials")
    restart_er(30)
    assert lab.processes["runner"].wait(60) == 1
    assert "calibration_file has other rows" in lab.log("runner")
    assert "calibration_file has other rows" in campaign(lab, 2, "--resume")[0]
    restart_er(0)
    powers = [float(row["power_w"]) for row in campaign(lab, 0, "--resume")[1] if row["status"] == "ok"]
    assert (len(powers), max(powers) / min(powers)) == (30, pytest.approx(1, abs=0.02))


def test_a_table_that_was_changed_after_the_er_read_it_is_pointed_out(lab, hardware):
    table = lab.folder / "table.csv"
    rows = "frequency_mhz,raw,rf_dbm\n915,-100,-100\n915,10,10\n2400,-100,-100\n2400,10,10\n"
    table.write_text(rows)
    none = {"trials": 1, "protocol": "none"}
    bench = hardware(none, channel=CHANNEL[:1], er={"calibration_file": table.name}, daemons=False)
    bench.config["bench"]["band_hz"] = [9e8, 2.5e9]
    lab.write_config(**bench.config)
    lab.start_daemons(1)
    assert "calibration" not in succeeded(lab.run("run-campaign", lab.config, "--out", "before"))
    table.write_text(rows.replace("2400,10,10", "2400,10,15"))
    said = " ".join(campaign(lab)[0].split())
    assert (f"differs from {table}" in said, "The powers rest on the ER's calibration" in said) == (True, True)


def test_the_commands_use_the_carriers_band_and_refuse_unrelated_rows(lab, hardware):
    for name in ("three-bands", "unrelated"):
        shutil.copy(CHECKOUT / "tests" / "data" / f"calibration-{name}.csv", lab.folder)
    table = {"unit": "V", "calibration_file": "calibration-three-bands.csv"}
    hardware(channel=TWO, er=table, to_raw=lambda _: 0.96, daemons=False)
    lab.start_daemons(0)
    assert "-40.00 dBm" in succeeded(lab.run("monitor", "--seconds", 0))
    lab.config.write_text(lab.config.read_text().replace("three-bands", "unrelated"))
    assert "one curve" in failed(lab.run("run-campaign", lab.config, "--dry-run"), 2)
