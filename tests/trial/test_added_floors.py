"""Sounding on a meter whose dark level is a large part of every probe."""

import math
from dataclasses import replace

import pytest

from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench
from tools.drills.honest import true_efficiencies

KIND = Imperfections(ets=8, noise_db=0.1)


def errors_of(bench, trials=3):
    errors = []
    for trial in range(1, trials + 1):
        result = bench.run_one(trial)
        if result.efficiency is not None:
            errors.append(result.efficiency - true_efficiencies(bench, result)[0])
    return errors


@pytest.mark.slow
@pytest.mark.parametrize("below_focus_db", [9, 11, 14])
def test_a_constant_in_the_readings_of_one_er_is_allowed_for(below_focus_db):
    errors = []
    for seed in range(3):
        airs = [ImperfectAir(KIND, seed), ImperfectAir(replace(KIND, added_floor_db=-below_focus_db), 100 + seed)]
        errors += errors_of(ModelBench(airs, {"protocol": "sounding"}))
    assert len(errors) >= 8
    assert max(map(abs, errors)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("below_focus_db", [11, 14, 17])
def test_a_floor_at_which_the_meter_stops_is_not_subtracted(below_focus_db):
    errors = []
    for seed in range(3):
        airs = [ImperfectAir(KIND, seed), ImperfectAir(KIND, 100 + seed)]
        floor_dbm = 20 * math.log10(sum(map(abs, airs[1].arrival.paths))) - below_focus_db
        honest = airs[1].answer
        airs[1].answer = lambda *arguments, honest=honest, floor_dbm=floor_dbm: max(honest(*arguments), floor_dbm)
        errors += errors_of(ModelBench(airs, {"protocol": "sounding"}))
    assert len(errors) >= 8
    assert max(map(abs, errors)) < 0.06


def test_sounding_serves_one_er_on_a_meter_with_only_a_relative_scale(tmp_path):
    (tmp_path / "table.csv").write_text("raw,relative_db\n-90,-80\n0,10\n")
    keys = {"unit": "dBm", "calibration_file": str(tmp_path / "table.csv")}
    result = ModelBench(ImperfectAir(KIND, 1), {"protocol": "sounding"}, **keys).run_one()
    assert result.ers[1].power_w is None
    assert result.efficiency == pytest.approx(1, abs=0.05)
