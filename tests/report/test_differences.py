import sqlite3
from contextlib import closing

import pytest

from testbed.report.tables.brief import point_by_point
from testbed.report.tables.differences import difference_table, differences
from testbed.report.tables.exports import write_exports
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader
from tests.support.lab import read_csv


def test_a_paired_interval_matches_one_worked_out_by_hand(study):
    reader = study(protocol=["none", "fringe"], trials=4)
    baseline = [(0.5, 1e-3, "ok"), (0.1, 1e-6, "ok"), (0.7, 1e-4, "ok"), (0.9, 1e-3, "failed: a test")]
    other = [(0.6, 1e-2, "ok"), (0.3, 1e-4, "ok"), (1.0, 1e-1, "ok"), (0.0, 1e-9, "ok")]
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        for point, trials in enumerate((baseline, other), 1):
            update = "UPDATE trials SET efficiency = ?, true_power_w = ?, status = ? WHERE point_id = ? AND trial = ?"
            database.executemany(update, [(*row, point, trial) for trial, row in enumerate(trials, 1)])
    write_exports(reader, slots=False)
    efficiency, power = read_csv(reader.folder / "differences.csv")
    # 0.1, 0.2 and 0.3 have a deviation of 0.1, and 4.3027 * 0.1 / sqrt(3) is 0.24841. Likewise 10, 20 and 30 dB.
    numbers = [float(row[key]) for row in (efficiency, power) for key in ("pairs", "difference", "low", "high")]
    assert numbers == pytest.approx([3, 0.2, -0.04841, 0.44841, 3, 20, -4.841, 44.841], rel=1e-4)
    assert [power[key] for key in ("label", "baseline", "measure", "verdict")] == ["fringe", "none", "power_db", "tie"]
    rows = difference_table(list(differences(reader, summarise(reader))))[1]
    assert rows == [["fringe", "none", "+0.2000 ± 0.2484 tie", "+20.00 ± 24.84 tie", "3"]]


@pytest.mark.parametrize("status", ["failed: a test", "unfinished"])
@pytest.mark.parametrize("point_id", [1, 2], ids=["baseline", "point"])
def test_an_attempt_that_was_not_completed_on_either_side_makes_no_pair(study, point_id, status):
    reader = study(protocol=["none", "fringe"], trials=3)
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE trials SET efficiency = 0.25 WHERE point_id = 1")
        database.execute("UPDATE trials SET efficiency = 0.75 WHERE point_id = 2")
        spoil = "UPDATE trials SET status = ?, efficiency = 0 WHERE point_id = ? AND trial = 2"
        database.execute(spoil, (status, point_id))
    (difference,) = differences(reader, summarise(reader))
    assert difference.pairs == 2
    assert difference.changes["efficiency"].estimate.mean == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("experiment", "pairs"),
    [
        ({"protocol": ["none", "rpp", "fringe"], "noise_db": [0, 1]}, [(3, 1), (4, 2), (5, 1), (6, 2)]),
        ({"protocol": ["fringe", "fringe"], "seed": [1, 2]}, [(3, 1), (4, 2)]),
        ({"windows": [2, 3, 4]}, [(2, 1), (3, 1)]),
        ({"seed": [1, 2]}, []),
    ],
)
def test_each_point_is_set_against_the_first_value_with_its_seed(study, experiment, pairs):
    reader = study(**experiment)
    assert [(each.point.number, each.baseline.number) for each in differences(reader, summarise(reader))] == pairs


def paired_column(reader):
    return point_by_point(reader, summarise(reader))[-1]


def rewrite(reader, *statements):
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        for statement in statements:
            database.execute(statement)
    write_exports(reader, slots=False)
    return {row["measure"]: row for row in read_csv(reader.folder / "differences.csv")}


def test_a_gain_sweep_is_compared_in_power(study):
    assert paired_column(study(gain_db=[-30, -20])) == ("Δ dB vs transmit gain -30 dB", ["", "+10.00 ± 0.00"])


def test_a_hold_is_compared_beside_the_training(study):
    reader = study(protocol=["none", "fringe"], hold_slots=3)
    headings, (row,) = difference_table(list(differences(reader, summarise(reader))))
    assert all(row)
    assert headings[2:6] == ["Δ efficiency", "Δ in hold", "Δ power, dB", "Δ in hold, dB"]


@pytest.mark.parametrize(
    "swept", [{"frequency_walk_hz": [0, 30]}, {"layout": "ring", "er_velocity_m_s": [{"x": 0}, {"x": 2}]}], ids=str
)
def test_whatever_is_swept_an_experiment_with_a_hold_is_compared_by_it(study, swept):
    heading, (_, cell) = paired_column(study(protocol="optimal", hold_slots=300, trials=6, **swept))
    assert heading.startswith("held Δ")
    assert float(cell.split()[0]) < -0.2
    assert "tie" not in cell


def test_pairs_at_0_w_leave_no_verdict_on_the_others(study):
    reader = study(protocol=["none", "fringe"], trials=12)
    rows = rewrite(reader, "UPDATE trials SET true_power_w = 0 WHERE point_id = 1 AND trial = 1")
    assert (rows["power_db"]["verdict"], rows["power_db"]["difference"]) == ("no verdict", "")
    assert rows["efficiency"]["verdict"] == "higher"


@pytest.mark.parametrize(("lacking", "verdict"), [(1, "higher"), (2, "no verdict")])
def test_a_measure_that_many_pairs_lack_gets_no_verdict(study, lacking, verdict):
    reader = study(protocol=["none", "fringe"], trials=12)
    rows = rewrite(reader, f"UPDATE trials SET efficiency = NULL WHERE point_id = 2 AND trial <= {lacking}")
    assert (rows["efficiency"]["verdict"], rows["efficiency"]["pairs"]) == (verdict, str(12 - lacking))


@pytest.mark.parametrize(("less", "verdict"), [(6e-8, "tie"), (2e-4, "lower")])
def test_a_difference_that_is_sure_but_negligible_is_a_tie(study, less, verdict):
    reader = study(protocol=["optimal", "optimal"], trials=5)
    lower = f"UPDATE trials SET efficiency = 1 - {less}, true_power_w = true_power_w * (1 - {less}) WHERE point_id = 2"
    assert [row["verdict"] for row in rewrite(reader, lower).values()] == [verdict, verdict]


def test_a_saturated_meter_leaves_no_verdict_on_power(study):
    folder = study(protocol=["none", "fringe"], trials=4).folder
    rewrite(Reader(folder), "UPDATE campaign SET value = 'false' WHERE key = 'has_true_power'")  # as on hardware
    rows = rewrite(Reader(folder), "UPDATE trials SET saturated_slots = 1 WHERE point_id = 2 AND trial = 1")
    assert rows["power_db"]["verdict"] == "no verdict"
