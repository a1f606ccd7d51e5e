"""A simulated trial inherits nothing from the one before."""

from tests.helpers import failed, install, succeeded
from tests.support.lab import read_csv


def test_each_simulated_trial_starts_afresh(lab):
    install(lab, protocols={"buggy": "mine:BUGGY"})
    rpp = {"name": "rpp", "protocol": "rpp", "trials": 1, "ets": 3}
    lab.write_config(experiment=[{"protocol": "buggy", "trials": 1}, rpp])
    failed(lab.run("simulate", lab.config, "--out", "after"), 1)
    succeeded(lab.run("simulate", lab.write_config(experiment=[rpp]), "--out", "alone"))
    after, alone = (read_csv(lab.folder / name / "trials.csv")[-1]["efficiency"] for name in ("after", "alone"))
    assert after == alone
