"""Large tables, many ETs and many slots."""

from tests.helpers import failed, succeeded


def test_a_large_rectenna_table_crosses_the_bus(lab):
    rows = "".join(f"{n / 1000 - 70:.3f},{n / 500 - 150:.3f}\n" for n in range(70_000))
    (lab.folder / "r.csv").write_text("rf_dbm,dc_dbm\n" + rows)
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n")
    lab.write_config(mock={"rectenna_file": "r.csv", "channel_file": "c.csv"}, experiment=[{"trials": 1}])
    assert "-50.00" in succeeded(lab.run("run-campaign", lab.config))


def test_a_thousand_ets_with_frequency_offsets_are_simulated_within_a_minute(lab):
    lab.write_config(mock={"ets": 1000, "frequency_offset_hz": 2}, experiment=[{"trials": 2}])
    assert "2/2" in succeeded(lab.run("simulate", lab.config, limit_s=60))


def test_a_plan_above_the_engines_limit_fails_its_dry_run(lab):
    lab.write_config(experiment=[{"protocol": "parallel", "intervals": 100_000, "bits": 8, "windows": 5}])
    assert "the limit is 100,000,000" in failed(lab.run("run-campaign", lab.config, "--dry-run"), 2)
