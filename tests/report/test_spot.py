"""The figures of a focal spot, and the scans that cannot give them."""

import math
import sqlite3
from contextlib import closing
from dataclasses import replace
from statistics import fmean

import pytest

import testbed
from testbed.api.campaigns import write_outputs
from testbed.report.charts.places import _describe, scan_maps
from testbed.report.charts.source import sources_of
from testbed.report.tables.spot import Scan
from testbed.results.reader import Reader
from tests.helpers import CHECKOUT
from tests.sim.free_space import SCAN, room
from tests.support.lab import read_csv


def export_as_read(folder):
    """From the meter's readings alone, as on hardware."""
    with closing(sqlite3.connect(folder / "results.sqlite")) as database, database:
        database.execute("UPDATE campaign SET value = 'false' WHERE key = 'has_true_power'")
    write_outputs(Reader(folder))


@pytest.mark.report
@pytest.mark.slow
def test_a_beam_that_decays_during_its_scan_is_called_distorted(tmp_path):
    testbed.simulate(room({"drift_deg_per_slot": 8}, scan=SCAN), out=tmp_path / "o")
    assert float(read_csv(tmp_path / "o" / "spots.csv")[0]["decay_db"]) > 1
    assert "their maps are distorted" in (tmp_path / "o" / "report.html").read_text()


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


def scan_among_three(tmp_path, **experiment):
    """The results, the caption of their map, and the places of the ERs."""
    places = ([-0.35, -0.25, 0], [0.35, -0.15, 0], [0.0, 0.35, 0])
    scan = {"x_m": [-0.6, 0.6], "y_m": [-0.6, 0.6], "step_m": 0.04}
    config = {
        "er": [{"id": er, "position_m": place} for er, place in enumerate(places, 1)],
        "mock": {"ets": 32, "layout": "ring", "layout_size_m": 6, "layout_centre_m": [0, 0, 2]},
        "experiment": [{"protocol": "sounding", "trials": 1, "scan": scan} | experiment],
    }
    results = testbed.simulate(config, out=tmp_path / "o")
    return results, next(scan_maps(sources_of([Reader(results.folder)]))).caption, places


def test_the_focus_of_another_served_er_is_no_side_lobe(tmp_path):
    results, caption, places = scan_among_three(tmp_path)
    scan = results.table("scan")
    from_foci = [((scan.x_m - x_m) ** 2 + (scan.y_m - y_m) ** 2) ** 0.5 for x_m, y_m, _ in places]
    top = scan.true_power_w[from_foci[0] < 0.08].max()
    beyond = scan.true_power_w[(from_foci[0] > 0.15) & (from_foci[1] > 0.15) & (from_foci[2] > 0.15)].max()
    (side_lobe_db,) = results.table("spots").side_lobe_db
    assert side_lobe_db == pytest.approx(10 * math.log10(beyond / top), abs=0.3)
    assert side_lobe_db < -3
    assert f"Highest side lobe: {side_lobe_db:.1f} dB" in caption


def test_a_hub_that_is_not_served_has_no_spot(tmp_path):
    results, caption, _ = scan_among_three(tmp_path, target=2)
    assert results.table("spots")[["width_x_m", "side_lobe_db"]].isna().all(axis=None)
    assert "the hub is not served" in caption


def test_a_second_peak_is_a_side_lobe_only_if_it_is_known_to_be_no_focus():
    xs = [n / 100 for n in range(-20, 60)]
    levels = {
        (i, 0): math.exp(-((x / 0.05) ** 2)) + 0.999 * math.exp(-(((x - 0.4) / 0.05) ** 2)) for i, x in enumerate(xs)
    }
    scan = Scan(xs, [0.0], levels, (0, 0, 0), 0.33, True, 1.0)
    assert "Highest side lobe: +0.0 dB" in _describe(scan)
    assert "none in the scan" in _describe(replace(scan, other_foci=[(0.4, 0, 0)]))
    assert "a served ER has no position_m" in _describe(replace(scan, other_foci=[None]))
