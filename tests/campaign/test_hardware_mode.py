"""Hardware mode against servers that are not our emulator: they only store what is written."""

import cmath
import math
import os
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from testbed.devices.meters.scpi import ScpiSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.scpi import ScpiServer
from tests.devices.storing_pluto import StoringPluto
from tests.helpers import CHECKOUT, failed, succeeded
from tests.support.lab import free_port, read_csv, wait_until

CHANNEL = [cmath.rect(0.10, 0.4), cmath.rect(0.07, 2.9), cmath.rect(0.12, -1.7)]


@pytest.fixture
def bench_of(lab, libiio):
    with ExitStack() as stack:

        def start(xml=None, floor_mw=1e-9, experiment=None, er=None, bus=None):
            bench = SimpleNamespace(plutos=[StoringPluto(xml) for _ in CHANNEL], readings=0, nan_at=())

            def measure():
                bench.readings += 1
                milliwatts = abs(sum(h * pluto.field() for h, pluto in zip(CHANNEL, bench.plutos, strict=True))) ** 2
                return 9.91e37 if bench.readings in bench.nan_at else 10 * math.log10(milliwatts + floor_mw)

            servers = [stack.enter_context(closing(IiodServer(pluto))) for pluto in bench.plutos]
            meter = stack.enter_context(closing(ScpiServer(ScpiSettings(), 0, measure)))
            resource = f"TCPIP::127.0.0.1::{meter.port}::SOCKET"
            lab.write_config(
                bench={"mode": "hardware", "frequency_hz": 915_000_000},
                bus={"lease_s": 2.0} | (bus or {}),
                et=[{"id": et, "radio": "pluto", "uri": s.uri, "gain_db": -20} for et, s in enumerate(servers, 1)],
                er={"meter": "scpi", "resource": resource, "query": "READ?", "unit": "dBm"} | (er or {}),
                experiment=[experiment or {"trials": 2}],
            )
            lab.start_daemons(3)
            return bench

        yield start


@pytest.mark.report
def test_a_campaign_trains_on_a_real_plutos_attributes(lab, bench_of, shared_data):
    bench = bench_of((shared_data / "pluto-context.xml").read_bytes().strip())
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    for row in read_csv(lab.out / "trials.csv"):
        assert (row["mode"], row["efficiency_source"], row["power_kind"], row["slots"]) == (
            "hardware",
            "estimated",
            "rf",
            "20",
        )
        assert float(row["efficiency"]) == pytest.approx(1, abs=0.002)
        assert float(row["power_w"]) == pytest.approx(sum(map(abs, CHANNEL)) ** 2 / 1000, rel=0.002)
    assert {(pluto.values[at.XO], pluto.values[at.TX_LO]) for pluto in bench.plutos} == {("40000000", "915000000")}
    wait_until(lambda: not any(pluto.field() for pluto in bench.plutos), "silence between campaigns")
    assert "Rev.C" in (lab.out / "report.html").read_text()


def test_daemons_on_hardware_load_nothing_of_the_simulation(lab, bench_of):
    lab.environment["PYTHONVERBOSE"] = "1"  # which lists every import
    bench_of()
    del lab.environment["PYTHONVERBOSE"]
    succeeded(lab.run("run-campaign", lab.config))
    for name in ("er", "et1"):
        assert "import 'testbed.devices" in lab.log(name)
        assert "import 'testbed.sim" not in lab.log(name)


def test_no_efficiency_is_claimed_where_an_et_alone_is_in_the_floor(lab, bench_of):
    bench_of(floor_mw=0.01)
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert {(row["efficiency"], row["efficiency_source"]) for row in read_csv(lab.out / "trials.csv")} == {("", "")}


@pytest.mark.report
def test_a_nan_fails_its_trial_by_name_and_retries_are_bounded(lab, bench_of):
    bench = bench_of(experiment={"trials": 5}, bus={"rejoin_s": 0})
    bench.nan_at = range(bench.readings + 50, 10**6, 10)  # the meter works between two trials, but never through one
    assert "gave up" in failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    ok, *broken = read_csv(lab.out / "trials.csv")
    assert (ok["status"], len(broken)) == ("ok", 3 * 4)
    assert all("not a number" in row["status"] and row["power_w"] == "" for row in broken)
    assert {row["trial"] for row in read_csv(lab.out / "phases.csv")} == {"1"}
    assert "What stopped it: gave up after 3 trials" in (lab.out / "report.html").read_text()
    bench.nan_at = ()
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out, "--resume"))
    assert [row["trial"] for row in read_csv(lab.out / "trials.csv") if row["status"] == "ok"] == list("12345")


def test_a_radio_that_hangs_fails_its_trial_and_is_reopened(lab, bench_of):
    bench = bench_of(experiment={"protocol": "rpp", "slots": 100, "trials": 1})
    runner = lab.start_node("runner")
    wait_until(lambda: bench.readings > 15, "training")
    bench.plutos[1].running.clear()
    lab.wait_for_log("runner", "trial 1 failed")
    bench.plutos[1].running.set()
    assert runner.wait(60) == 0, lab.log("runner")
    first, *_, last = read_csv(lab.out / "trials.csv")
    assert "ET 2" in first["status"]
    assert last["status"] == "ok"


def test_absent_hardware_is_an_error_and_never_a_mock(lab, libiio):
    nowhere = free_port()
    lab.write_config(
        bench={"mode": "hardware"},
        et=[{"id": 1, "uri": f"ip:127.0.0.1:{nowhere}"}, {"id": 2}],
        er={"resource": f"TCPIP::127.0.0.1::{nowhere}::SOCKET"},
        experiment=[{}],
    )
    assert "nothing listens there" in failed(lab.run("et", "--id", 1), 1)
    assert "needs the key uri" in failed(lab.run("et", "--id", 2), 2)
    assert "SCPI meter" in failed(lab.run("er"), 1)
    assert "start it with: testbed er" in failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert "ET 1: NOT CONFIRMED" in failed(lab.run("off"), 1)
    assert not lab.out.exists()


def test_without_libiio_mock_mode_runs_and_the_others_give_the_apt_command(lab):
    (lab.folder / "broken").mkdir()
    (lab.folder / "broken" / "iio.py").write_text("raise AttributeError('undefined symbol: iio_get_backends_count')")
    lab.environment["PYTHONPATH"] = os.pathsep.join([str(lab.folder / "broken"), str(CHECKOUT)])
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 1}])
    succeeded(lab.run("run-campaign", lab.config))
    assert "sudo apt install libiio0" in failed(lab.run("run-campaign", lab.config, "--mode", "emulated"), 1)
