"""Positions, scans and a moving receiver, in simulation."""

import cmath
import csv
import math
from pathlib import Path
from statistics import fmean, median

import pytest

import testbed
from tests.helpers import CHECKOUT, succeeded
from tests.sim.free_space import ETS, SCAN, room
from tests.support.lab import read_csv

WAVELENGTH_M = 299_792_458 / 915e6
MAP = CHECKOUT.parent / "shared" / "data" / "channels-techtile-map.csv"


def field(et, place, wavelength_m=WAVELENGTH_M):
    distance_m = math.dist(ETS[et - 1], place)
    return cmath.rect(wavelength_m / (4 * math.pi * distance_m), -math.tau * distance_m / wavelength_m)


@pytest.mark.parametrize("hz", [915e6, 902e6])
def test_a_free_space_scan_equals_the_closed_form_at_every_point(tmp_path, hz):
    config = room(scan=SCAN, frequency_hz=hz) | {"bench": {"band_hz": [902e6, 928e6]}}
    results = testbed.simulate(config, out=tmp_path / "o")
    sent = {row["et"]: cmath.rect(1, math.radians(row["phase_deg"])) for row in results.phases()}
    rows = list(results.scan())
    assert len({(row["x_m"], row["y_m"]) for row in rows}) == len(rows) == 81
    for row in rows:
        total = sum(sent[et] * field(et, (row["x_m"], row["y_m"], 0.7), 299_792_458 / hz) for et in sent)
        assert (row["power_w"], row["z_m"]) == (pytest.approx(abs(total) ** 2, rel=1e-9), 0.7)
    assert float(read_csv(tmp_path / "o" / "spots.csv")[0]["decay_db"]) == pytest.approx(0, abs=1e-9)


def test_the_bus_gives_the_simulators_scan_and_the_hold_follows_at_the_focus(lab):
    lab.write_config(**room({"noise_db": 0.1}, scan=SCAN, hold_slots=5))
    assert "81 places" in succeeded(lab.run("run-campaign", lab.config, "--dry-run"))
    on_bus, alone = testbed.run_campaign(lab.config, out=lab.out), testbed.simulate(lab.config, out=lab.folder / "s")
    assert [row["power_w"] for row in on_bus.scan()] == [row["power_w"] for row in alone.scan()] != []
    assert next(on_bus.trials())["hold_efficiency"] > 0.99


@pytest.mark.skipif(not MAP.exists(), reason="DRAMCO's measured map is not in this repository")
@pytest.mark.slow
def test_a_beam_in_the_measured_room_falls_off_as_its_makers_found(tmp_path):
    with Path(MAP).open() as file:
        places = {int(row["trial"]): [float(row[key]) for key in ("x_m", "y_m", "z_m")] for row in csv.DictReader(file)}
    xs, ys, _ = zip(*places.values(), strict=True)
    scan = {"x_m": [min(xs), max(xs)], "y_m": [min(ys), max(ys)], "step_m": 0.02}
    config = {
        "er": {"position_m": places[351]},
        "mock": {"channel_file": str(MAP)},
        "experiment": [{"protocol": "fringe", "trials": 1, "scan": scan}],
    }
    results = testbed.simulate(config, out=tmp_path / "o")
    focus_w, shares = next(results.trials())["power_w"], {}
    for row in results.scan():
        here = (row["x_m"], row["y_m"], row["z_m"])
        shares[min(places, key=lambda n, here=here: math.dist(places[n], here))] = row["power_w"] / focus_w
    rings = [(1e-9, 0.08), (0.08, 0.14), (0.14, 9)]
    away = {n: math.dist(places[n], places[351]) for n in shares}
    found = [median(shares[n] for n in shares if low < away[n] <= high) for low, high in rings]
    assert found == pytest.approx([0.55, 0.21, 0.03], abs=0.015)


@pytest.mark.report
@pytest.mark.slow
def test_a_swept_position_gives_the_coverage(tmp_path):
    grid = {"x_m": [1, 3], "y_m": [1, 2], "z_m": 0.5, "step_m": 1}
    trials = list(testbed.simulate(room(position_m=grid), out=tmp_path / "o").trials())
    assert len(trials) == 6
    for row in trials:
        best = sum(abs(field(et, (row["x_m"], row["y_m"], 0.5))) for et in range(1, 9)) ** 2
        assert row["power_w"] == pytest.approx(best, rel=0.003)
    assert "Coverage" in (tmp_path / "o" / "report.html").read_text()


@pytest.mark.slow
def test_tracking_holds_a_receiver_that_moves_at_5_cm_a_second(tmp_path):
    mock = {"noise_db": 0.1, "er_velocity_m_s": {"x": 0.05}}
    config = room(mock, maintain=["none", "track"], hold_slots=3000, settle_s=0.01, trials=4)
    trials = list(testbed.simulate(config, out=tmp_path / "o", jobs=1).trials())
    assert min(row["efficiency"] for row in trials) > 0.99  # it stands still while it trains
    held = {how: fmean(row["hold_efficiency"] for row in trials if row["maintain"] == how) for how in ("none", "track")}
    assert held["none"] < 0.3 < 0.9 < held["track"]
