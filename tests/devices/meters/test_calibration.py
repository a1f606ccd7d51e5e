"""Calibration and rectenna tables: the band that is used, and whether its rows are one curve."""

import random
from statistics import fmean
from types import SimpleNamespace

import pytest

from testbed import InputError, Sample, TestbedError
from testbed.bench.calibrate import step_one_et
from testbed.config.recordings import read_rectenna
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.reading import Reading, to_dbm
from testbed.devices.meters.scale import ScaleSettings, make_scale
from tests.helpers import CHECKOUT

DATA = CHECKOUT / "tests" / "data"
POWERS = range(-60, 1, 2)


def volts(dbm):
    return 1.76 + dbm / 50


def sweep(offset_db=0.0, powers=POWERS):
    return [(dbm, volts(dbm + offset_db)) for dbm in powers]


def bands(*frequencies):
    """Each reads 5 dB more than the one before."""
    return [(*row, frequency) for place, frequency in enumerate(frequencies) for row in sweep(5 * place)]


@pytest.fixture
def table(tmp_path):
    def write(rows, header="rf_dbm;volts", delimiter=";"):
        lines = [header.replace(";", delimiter), *(delimiter.join(map(str, row)) for row in rows)]
        (tmp_path / "t.csv").write_text("\n".join(lines))
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize(("carrier", "dbm"), [(915e6, -40), (2400e6, -43), (5800e6, -49)])
def test_the_scale_uses_the_rows_nearest_the_carrier(carrier, dbm, caplog):
    settings = ScaleSettings(calibration_file=str(DATA / "calibration-three-bands.csv"))
    scale = make_scale(settings, SimpleNamespace(unit="V", frequency_hz=carrier))
    assert to_dbm(scale.read(Sample(0.96)).power_w) == pytest.approx(dbm)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("frequency_hz", "915e6", "2.450.000.000"),
        ("Freq (GHz)", "0,915", "2.450"),
        ("FreqMHz", "915.000", "2,450"),
        ("f/kHz", "915 000", "2,450,000.0"),
        ("Carrier frequency [MHz]", 915, 2450),
        ("MHz", 2449, 2450),
        ("Frequenz", 915, 2450),
        ("frequency", "915 MHz", "2.45GHz"),
    ],
)
def test_frequencies_are_read_as_people_write_them(table, name, low, high):
    path = table(bands(low, high), f"rf_dbm;volts;{name}")
    assert Calibration.from_file(path, 2450e6).to_db(volts(-35)) == pytest.approx(-40)


def test_a_rectenna_table_with_aligned_columns_gives_the_carriers_band(table):
    path = table([(915, -10, -20), (915, 0, -5), (2450, -9, -30), (2450, 0, -9)], "freq_mhz;rf_dbm;dc_dbm", "  ")
    assert read_rectenna(path, 915e6) == [(-10, -20), (0, -5)]
    assert read_rectenna(path, 2450e6) == [(-9, -30), (0, -9)]


@pytest.mark.parametrize(
    ("name", "cells", "warning"),
    [
        ("freq_mhz", [915], ""),
        ("freq_mhz", [915, ""], ""),
        ("freq_mhz", ["ISM"], ""),
        ("freq_mhz", [914.99, 915, 915.01], ""),
        ("freq_mhz", [914, 915, 916.5], "914, 915, 916.5 MHz are taken as one curve"),
        ("freq_mhz", [2450], "rows at 2450 MHz, and none near the carrier, 915 MHz"),
        ("frequency_offset_hz", [1, 20, 300], ""),
    ],
)
def test_one_band_gives_the_table_without_its_frequencies(table, caplog, name, cells, warning):
    plain = vars(Calibration.from_file(table(sweep())))
    assert list(plain) == ["column", "_sign", "_raws", "decibels"]  # stored results hold a digest of these
    path = table([(*row, cells[place % len(cells)]) for place, row in enumerate(sweep())], f"rf_dbm;volts;{name}")
    assert vars(Calibration.from_file(path, 915e6)) == plain
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("rows", "carrier", "message"),
    [
        (bands(2450, 5800), 915e6, "rows at 2450, 5800 MHz, and none near the carrier, 915 MHz"),
        (bands(915, 2450), None, "915, 2450 MHz, and no carrier"),
        (bands(915, "", 2450), 915e6, "line 33: freq_mhz is ''"),
        (bands(915, "n/a"), 915e6, "line 33: freq_mhz is 'n/a'"),
        ([(-10, 1.5, 915), *bands(868)], 915e6, "line 2: only one power at 915 MHz"),
    ],
)
def test_no_band_is_guessed(table, rows, carrier, message):
    with pytest.raises(InputError, match=message):
        Calibration.from_file(table(rows, "rf_dbm;volts;freq_mhz"), carrier)


def test_two_frequency_columns_must_agree(table):
    rows = [(*row, 3365 - row[2]) for row in bands(915, 2450)]
    with pytest.raises(InputError, match="freq_mhz and lo_mhz disagree"):
        Calibration.from_file(table(rows, "rf_dbm;volts;freq_mhz;lo_mhz"), 915e6)


def test_unrelated_rows_are_refused():
    with pytest.raises(InputError, match=r"unrelated.csv, line \d+: the rows are not one curve"):
        Calibration.from_file(DATA / "calibration-unrelated.csv")


def shuffled(items, seed=1):
    return random.Random(seed).sample(list(items), len(items))


DIVERGING = [(dbm, volts(dbm * 0.9)) for dbm in POWERS]
NOT_ONE_CURVE = {
    "two sweeps": sweep() + sweep(3),
    "two sweeps in any order": shuffled(sweep() + sweep(3)),
    "two slopes": sweep() + DIVERGING,
    "two slopes by power": sorted(sweep() + DIVERGING),
    "two grids": sorted(sweep() + sweep(6, range(-59, 0, 2))),
    "many devices": shuffled([row for offset in range(14) for row in sweep(offset)]),
    "turns back": [(dbm, volts(-abs(dbm + 20))) for dbm in POWERS],
    "turns back at the bottom": [(dbm, volts(abs(dbm + 45) - 45)) for dbm in POWERS],
    "a switch of range": [(dbm, volts(dbm - 25 * (dbm > -30))) for dbm in POWERS],
    "all but dead": [(dbm, volts(max(dbm, -4))) for dbm in POWERS],
} | {
    f"shuffled {seed}": list(zip(POWERS, shuffled([10 ** (dbm / 10) for dbm in POWERS], seed), strict=True))
    for seed in range(5)
}


@pytest.mark.parametrize("form", NOT_ONE_CURVE)
def test_rows_that_are_not_one_curve_are_refused(table, form):
    with pytest.raises(InputError, match=r"line \d+: the rows are not one curve"):
        Calibration.from_file(table(NOT_ONE_CURVE[form]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(dbm, dbm - 3 - 6 * (dbm % 2)) for dbm in range(-20, 10)], "not one curve"),
        ([(dbm, -50 - dbm) for dbm in range(-20, 10)], "not one curve"),
        ([(dbm - 5, dbm) for dbm in range(-20, 10)], "swapped"),
    ],
)
def test_a_rectenna_table_that_is_not_one_curve_or_has_swapped_columns_is_refused(table, rows, message):
    with pytest.raises(InputError, match=message):
        read_rectenna(table(rows, "rf_dbm;dc_dbm"))


@pytest.mark.parametrize("name", ["p2110b", "sms7630"])
def test_measured_curves_pass_either_way_round(shared_data, name):
    curve = read_rectenna(shared_data / f"rectenna-{name}.csv")
    for points in (curve, [(dc, rf) for rf, dc in curve], [(10 ** (dc / 20), rf) for rf, dc in curve]):
        raw, db = points[20]
        assert Calibration(points, "dbm").to_db(raw) == pytest.approx(db)


def test_noisy_repeats_with_some_hysteresis_pass(table):
    gauss = random.Random(1).gauss
    rows = [(dbm, raw + gauss(0, 0.01)) for dbm, raw in sweep() + sweep(0.6)[::-1] + sweep()]
    assert Calibration.from_file(table(rows)).to_db(volts(-30)) == pytest.approx(-30, abs=1)


def test_two_sweeps_a_decibel_apart_are_averaged(table):
    assert Calibration.from_file(table(sweep() + sweep(1))).to_db(volts(-29.5)) == pytest.approx(-30)


def calibrate(meter, step_db=1):
    """What `testbed calibrate` measures on a meter that reads `meter(gain_db)`."""
    gains = {}
    radio = SimpleNamespace(radio=SimpleNamespace(least_gain_db=-89))
    session = SimpleNamespace(
        config=SimpleNamespace(gains_db={1: 0}, ets={1: radio}),
        arm=gains.update,
        measure=lambda patterns: [Reading(0, None, meter(gains[1])) for _ in range(9)],
    )
    return step_one_et(session, 1, 40, step_db)


@pytest.mark.parametrize("step_db", [1, 5])
def test_calibrate_copes_with_noise_and_a_floor(table, step_db):
    gauss = random.Random(1).gauss
    meters = [
        lambda db: volts(db + gauss(0, 3)),
        lambda db: -volts(max(db, -22) + gauss(0, 0.5)),
        lambda db: max(0, 10 ** ((db + gauss(0, 0.5)) / 10) + gauss(0, 0.003)),
    ]
    for meter in meters * 10:
        curve = Calibration.from_file(table(calibrate(meter, step_db), "raw;relative_db"))
        assert curve.to_db(fmean(meter(-10) for _ in range(50))) == pytest.approx(-10, abs=3)


def test_calibrate_writes_no_table_that_would_be_refused():
    with pytest.raises(TestbedError, match="not one curve"):
        calibrate(lambda db: volts(-abs(db + 14)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_calibration_with_a_dip_and_a_flat_end_is_monotonic(sign):
    points = [(0.1, -40), (0.1, -35), (0.2, -30), (0.41, -25), (0.40, -20), (0.8, -15)]
    table = Calibration([(sign * volts, dbm) for volts, dbm in points], "rf_dbm")
    decibels = [table.to_db(sign * millivolts / 1000) for millivolts in range(0, 1000, 5)]
    assert decibels == sorted(set(decibels))
    assert table.to_db(sign * 0.2) == pytest.approx(-30)


def test_a_measured_curve_calibrates_despite_its_dip(shared_data):
    curve = read_rectenna(shared_data / "rectenna-sms7630.csv")
    table = Calibration([(dc, rf) for rf, dc in curve], "rf_dbm")
    assert [table.to_db(dc) for _, dc in curve] == pytest.approx([rf for rf, _ in curve], abs=0.35)
