"""Positions, scans and a moving receiver, in simulation."""

import cmath
import csv
import math
import sqlite3
from contextlib import closing
from pathlib import Path
from statistics import fmean, median

import pytest

import testbed
from testbed.api.campaigns import write_outputs
from testbed.campaign.plan import Plan
from testbed.campaign.reader import Reader
from testbed.config import load_config
from testbed.report.spot import Scan
from testbed.trial.places import Grid
from tests.helpers import CHECKOUT, succeeded
from tools.lab import read_csv

WAVELENGTH_M = 299_792_458 / 915e6
ETS = [(0, 0, 2.4), (4, 0, 2.4), (4, 4, 2.4), (0, 4, 2.4), (2, -1, 2), (5, 2, 2), (2, 5, 2), (-1, 2, 2)]
FOCUS = [1.8, 1.85, 0.7]
SCAN = {"x_m": [1.6, 2.0], "y_m": [1.6, 2.0], "step_m": 0.05}
GANTRY = {"port": "none", "origin_m": [2, 2, 0.7], "limits": {"x_m": [1, 2], "y_m": [1, 2]}}
MAP = CHECKOUT.parent / "shared" / "data" / "channels-techtile-map.csv"


def room(mock=None, **experiment):
    return {
        "et": [{"id": et, "position_m": list(place)} for et, place in enumerate(ETS, 1)],
        "er": {"position_m": FOCUS},
        "mock": {"channel": "free-space"} | (mock or {}),
        "experiment": [{"protocol": "fringe", "trials": 1} | experiment],
    }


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
def test_a_beam_that_decays_during_its_scan_is_called_distorted(tmp_path):
    testbed.simulate(room({"drift_deg_per_slot": 8}, scan=SCAN), out=tmp_path / "o")
    assert float(read_csv(tmp_path / "o" / "spots.csv")[0]["decay_db"]) > 1
    assert "their maps are distorted" in (tmp_path / "o" / "report.html").read_text()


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


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"er": {}}, "needs position_m in .er."),
        ({"et": [{"id": 1}]}, "needs position_m in the ..et.. with id = 1"),
        ({"mock": {}}, "free-space"),
        ({"positioner": GANTRY | {"limits": {"x_m": [1, 1.9], "y_m": [1, 2]}}}, "leaves the positioner's limits"),
        ({"positioner": GANTRY | {"limits": {"x_m": [1, 2], "y_m": [1, 1.5]}}}, "outside the positioner's limits"),
        ({"positioner": {"port": "none"}}, "needs its limits"),
        ({"positioner": GANTRY, "experiment": [{"position_m": [1.5, 1.5, 1]}]}, "not at the height"),
        ({"bench": {"mode": "emulated"}}, "needs a .positioner."),
        ({"experiment": [{"scan": SCAN | {"step": 1}}]}, "nearest valid one is 'step_m'"),
        ({"experiment": [{"scan": SCAN | {"x_m": [2, 1]}}]}, "lowest, highest"),
        ({"experiment": [{"scan": SCAN | {"x_m": [1, math.nan]}}]}, "x_m"),
        ({"experiment": [{"scan": SCAN | {"step_m": 0.0001}}]}, "raise step_m"),
        ({"experiment": [{"scan": True}]}, "a table like"),
    ],
)
def test_a_plan_that_cannot_be_carried_out_is_refused(change, words):
    with pytest.raises(testbed.InputError, match=words):
        Plan(load_config(room(scan=SCAN) | change))


def test_the_path_is_short_and_includes_both_ends():
    path = Grid((0, 0.25), (0, 0.2), 0.1).path((1, 1, 0.7))
    assert (path[0], len(set(path)), {x for x, _, _ in path}) == ((0.25, 0.2, 0.7), 12, {0, 0.1, 0.2, 0.25})
    assert max(map(math.dist, path, path[1:])) == pytest.approx(0.1)


def test_the_spots_figures_are_those_of_a_known_pattern():
    def lobe(x):
        return (math.sin(math.pi * x) / (math.pi * x)) ** 2 if x else 1.0

    axis = [n / 100 for n in range(-50, 51)]
    levels = {(i, j): lobe(x / 0.2) * lobe(y / 0.1) for i, x in enumerate(axis) for j, y in enumerate(axis)}
    spot = Scan(axis, axis, levels, (0.01, 0, 0), 0.33, True, 0.99).spot()
    assert (spot.width_x_m, spot.width_y_m) == pytest.approx((0.886 * 0.2, 0.886 * 0.1), rel=0.01)
    assert spot.side_lobe_db == pytest.approx(-13.26, abs=0.1)
    middle = {(i - 45, j - 45): level for (i, j), level in levels.items() if 45 <= min(i, j) <= max(i, j) <= 55}
    spot = Scan(axis[45:56], axis[45:56], middle, (0, 0, 0), 0.33, True, 1.0).spot()
    assert (spot.width_x_m, spot.side_lobe_db) == (None, None)


def export_as_read(folder):
    """From the meter's readings alone, as on hardware."""
    with closing(sqlite3.connect(folder / "results.sqlite")) as database, database:
        database.execute("DELETE FROM campaign WHERE key = 'has_true_power'")
    write_outputs(Reader(folder))


def test_a_simulated_spot_is_the_true_one_however_noisy_the_meter(tmp_path):
    testbed.simulate(room(protocol="optimal", noise_db=[0, 3], scan=SCAN), out=tmp_path / "o")
    quiet, noisy = (float(row["width_x_m"]) for row in read_csv(tmp_path / "o" / "spots.csv"))
    assert noisy == quiet


@pytest.mark.parametrize(
    ("noise_db", "scan"),
    [(1, {}), (0, {"step_m": 0.1}), (0, {"y_m": [1.91, 1.91]}), (0, {"x_m": [1.0, 1.4]})],
    ids=["noisy", "coarse", "beside the top", "elsewhere"],
)
@pytest.mark.report
@pytest.mark.slow
def test_a_scan_that_cannot_show_the_spot_gives_no_figures(tmp_path, noise_db, scan):
    testbed.simulate(room({"noise_db": noise_db}, scan=SCAN | scan), out=tmp_path / "o")
    export_as_read(tmp_path / "o")
    (row,) = read_csv(tmp_path / "o" / "spots.csv")
    assert (row["width_x_m"], row["side_lobe_db"], bool(row["decay_db"])) == ("", "", True)


@pytest.mark.slow
def test_a_little_noise_hardly_changes_the_width(tmp_path):
    testbed.simulate(room(noise_db=[0, 0.2], trials=4, scan=SCAN | {"step_m": 0.01}), out=tmp_path / "o")
    export_as_read(tmp_path / "o")
    widths = [float(row["width_x_m"]) for row in read_csv(tmp_path / "o" / "spots.csv")]
    assert fmean(widths[4:]) == pytest.approx(widths[0], rel=0.04)


@pytest.mark.slow
@pytest.mark.report
def test_the_shipped_config_draws_a_spot(tmp_path):
    testbed.simulate(CHECKOUT / "configs" / "focus.toml", out=tmp_path / "o")
    page = (tmp_path / "o" / "report.html").read_text()
    assert all(words in page for words in ("Half-power width: 14", "Highest side lobe: -6", "The room from above"))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("trial,et,gain_db,phase_deg,x_m,y_m\n1,1,-50,0,1,1", "needs the column z_m"),
        ("trial,et,gain_db,phase_deg,x_m,y_m,z_m\n1,1,-50,0,1,1,1\n1,2,-50,0,2,1,1", "line 3: trial 1 has two places"),
        ("trial,et,gain_db,phase_deg\n1,1,-50,0", "a channel_file with the columns"),
    ],
)
def test_a_file_that_cannot_place_the_er_is_refused(tmp_path, table, words):
    (tmp_path / "c.csv").write_text(table)
    with pytest.raises(testbed.InputError, match=words):
        Plan(load_config({"mock": {"channel_file": str(tmp_path / "c.csv")}, "experiment": [{"position_m": FOCUS}]}))
