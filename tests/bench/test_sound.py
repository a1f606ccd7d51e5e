"""`testbed sound` on benches whose truth the test knows."""

import cmath
import math
import re
import statistics
import tomllib

import pytest

import testbed
from tests.helpers import failed, interval, succeeded
from tests.support.faulty_bench import CHANNEL


def test_on_a_still_bench_none_has_the_spread_of_random_phases_and_sound_repeats_it(lab, hardware):
    none = {"name": "none", "protocol": "none", "trials": 40}
    rpp = {"name": "rpp", "protocol": "rpp", "slots": 12, "trials": 40}
    bench = hardware(none, noise_db=0.1)
    lab.write_config(**bench.config | {"experiment": [none, rpp]})
    measured = list(testbed.run_campaign(lab.config, out=lab.out).trials())
    shares = [abs(path) ** 2 / sum(map(abs, CHANNEL)) ** 2 for path in CHANNEL]
    random_spread = math.sqrt(sum(shares) ** 2 - sum(share**2 for share in shares))
    assert statistics.stdev(trial["efficiency"] for trial in measured[:40]) == pytest.approx(random_spread, rel=0.25)

    pasted = tomllib.loads(re.search(r"\[mock\].*", succeeded(lab.run("sound")), re.DOTALL)[0])
    assert pasted["mock"]["noise_db"] == pytest.approx(0.1, rel=0.3)
    model = lab.write_config(
        "model.toml", **pasted, experiment=[{"protocol": "optimal", "trials": 1, "noise_db": 0}, rpp | {"trials": 400}]
    )
    optimal, *simulated = testbed.simulate(model, out=lab.folder / "model").trials()
    true_w = (32_000 / 32_768 * sum(map(abs, CHANNEL))) ** 2 / 1000
    assert 10 * math.log10(optimal["power_w"] / true_w) == pytest.approx(0, abs=0.2)
    mean, margin = interval([trial["efficiency"] for trial in measured[40:]])
    assert statistics.fmean(trial["efficiency"] for trial in simulated) == pytest.approx(mean, abs=margin)
    bench.lag()
    assert "stale" in failed(lab.run("sound", "--out", "again.csv"), 1)
    assert not (lab.folder / "again.csv").exists()


def test_sound_finds_each_gain_and_phase_even_of_an_et_below_the_floor(lab):
    truth = {1: (-50, 40), 2: (-45, -100), 3: (-75, 170)}
    (lab.folder / "c.csv").write_text(
        "trial,et,gain_db,phase_deg\n" + "".join(f"1,{et},{g},{p}\n" for et, (g, p) in truth.items())
    )
    lab.write_config(mock={"channel_file": "c.csv", "tx_power_dbm": 20, "noise_floor_dbm": -55})
    assert float(re.search(r"noise_floor_dbm = (\S+)", succeeded(lab.run("sound")))[1]) == pytest.approx(-55, abs=1.5)
    for row, (gain_db, phase_deg) in zip(
        (lab.folder / "channel.csv").read_text().split()[1:], truth.values(), strict=True
    ):
        found = cmath.rect(10 ** (float(row.split(",")[2]) / 20), math.radians(float(row.split(",")[3])))
        assert found == pytest.approx(cmath.rect(10 ** ((gain_db - 10) / 20), math.radians(phase_deg + 100)), rel=0.03)
    assert "exists" in failed(lab.run("sound"), 2)
    lab.write_config(mock={"ets": 2, "frequency_offset_hz": [0, 2]})
    assert "drifted by" in failed(lab.run("sound", "--out", "other.csv"), 1)
