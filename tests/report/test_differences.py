import sqlite3
from contextlib import closing

import pytest

from testbed.report.differences import brief_table, difference_table, differences
from testbed.report.exports import write_exports
from testbed.report.summary import summarise
from tools.lab import read_csv


def test_a_paired_interval_by_hand(study):
    reader = study(protocol=["none", "fringe"], trials=4)
    baseline = [(0.5, 1e-3, "ok"), (0.1, 1e-6, "ok"), (0.7, 1e-4, "ok"), (0.9, 1e-3, "failed: a test")]
    other = [(0.6, 1e-2, "ok"), (0.3, 1e-4, "ok"), (1.0, 1e-1, "ok"), (0.0, 1e-9, "ok")]
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        for point, trials in enumerate((baseline, other), 1):
            update = "UPDATE trials SET efficiency = ?, power_w = ?, status = ? WHERE point_id = ? AND trial = ?"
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
    assert difference.measures["efficiency"].mean == pytest.approx(0.5)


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


def test_a_gain_sweep_is_compared_in_power(study):
    reader = study(gain_db=[-30, -20])
    (row,) = brief_table(list(differences(reader, summarise(reader))))[1]
    assert row[1:] == ["gain_db=-20.0", "gain_db=-30.0", "Δ power, dB", "+10.00 ± 0.00"]


def test_a_hold_is_compared_by_its_efficiency_beside_the_training(study):
    reader = study(protocol=["none", "fringe"], hold_slots=3)
    headings, (row,) = difference_table(list(differences(reader, summarise(reader))))
    assert all(row)
    assert [heading for heading in headings if "Δ" in heading] == ["Δ efficiency", "Δ in hold", "Δ power, dB"]
