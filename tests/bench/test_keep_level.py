"""The level that `calibrate --keep-level` takes from the meter's present scale."""

from types import SimpleNamespace

import pytest

from testbed.bench.calibrate import present_level_dbm
from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED, Reading


@pytest.mark.parametrize(
    ("kind", "flags", "dbm"), [("rf", 0, -30), ("dc", 0, None), ("rf", SATURATED, None), ("rf", BELOW_FLOOR, None)]
)
def test_only_rf_watts_within_the_meters_range_give_a_level(caplog, kind, flags, dbm):
    session = SimpleNamespace(
        meter=SimpleNamespace(power_kind=kind),
        roster=[1],
        config=SimpleNamespace(gains_db={1: -20}),
        arm=lambda _: None,
        measure=lambda _: [Reading(1e-6, 1e-6, 1.0, flags)] * 3,
    )
    assert present_level_dbm(session) == pytest.approx(dbm)
    assert ("the table is relative" in caplog.text) == (dbm is None)
