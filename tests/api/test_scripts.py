"""The Python API as a script uses it."""

import pytest

import testbed


def test_a_script_can_steer_read_and_run_a_campaign(lab):
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n1,2,-50,90\n")
    lab.write_config(mock={"channel_file": "c.csv"}, experiment=[{"trials": 2}])
    lab.start_daemons(2)
    with testbed.connect(lab.config) as bench:
        assert (bench.ets, bench.mode, bench.read().power_w) == ((1, 2), "mock", 0)
        bench.set_phases({1: 0, 2: 270})
        assert bench.read().power_w == pytest.approx(4e-5)
        bench.set_phases({1: None})
        assert bench.read().power_w == pytest.approx(1e-5)
        with pytest.raises(testbed.InputError, match="ET 3"):
            bench.set_phases({3: 0})
    results = testbed.run_campaign(lab.config, out=lab.out)
    assert [trial["efficiency"] for trial in results.trials()] == pytest.approx([1, 1], abs=1e-3)
