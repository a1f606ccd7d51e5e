"""The wait between a change of phase and its reading."""

from tests.hardware_mode import campaign


def test_settle_s_is_waited_for(lab):
    lab.write_config(er={"settle_s": 0.05}, mock={"ets": 2}, experiment=[{"trials": 1, "windows": 2}])
    _, (trial,) = campaign(lab)
    assert float(trial["training_s"]) >= 4 * 0.05
