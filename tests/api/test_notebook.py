"""The Python API as a notebook uses it."""

import gc
import tempfile

import numpy as np
import pytest

import testbed
from tests.support.lab import wait_until


@pytest.fixture
def config(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    monkeypatch.setenv("TMPDIR", str(lab.folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n1,2,-50,90\n1,3,-50,200\n")
    return {"bus": {"address": f"tcp://127.0.0.1:{lab.port}"}, "mock": {"channel_file": "c.csv"}}


def test_a_bench_spans_cells_trains_and_changes_gain(config, stray_processes):
    bench = testbed.connect(config)
    assert repr(bench) == "<Bench in mock mode at 915 MHz, ETs [1, 2, 3]; all muted>"
    beam = bench.train(protocol="fringe", random_start=True)
    assert (beam.efficiency, bench.read().power_w) == pytest.approx((1, 9e-5), rel=0.003)
    assert repr(beam).startswith("<Beam by fringe in 12 slots: -10.4")
    bench.set_gain({np.int64(1): np.float32(-40)})
    assert repr(bench.read()) == "<Reading -13.56 dBm>"
    assert bench.train(ets=[1, 3], hold_slots=5, maintain="track").power_w == pytest.approx(1.21e-5, rel=0.003)
    bench.set_phases({1: None, 2: 0, 3: None})
    assert bench.read().power_w == pytest.approx(1e-5)
    for misuse in (
        lambda: bench.train(windows=[2, 3]),
        lambda: bench.train("fringe"),
        lambda: bench.set_gain({1: -(10**400)}),
        lambda: bench.train(protocl="rpp"),
        lambda: bench.train(gain_db=-3),
        lambda: bench.train(seed=object()),
        lambda: bench.set_gain({1: -3}),
        lambda: bench.set_gain({1: None}),
        lambda: bench.set_phases([0, 90]),
        lambda: bench.set_phases({1: "90"}),
        lambda: bench.set_phases({1: float("nan")}),
    ):
        with pytest.raises(testbed.InputError):
            misuse()
    assert bench.read().power_w == pytest.approx(1e-5)

    again = testbed.connect(config, ets=range(1, 3))  # the cell is run again
    with pytest.raises(testbed.TestbedError, match="closed"):
        bench.read()
    bench.close()
    assert (again.ets, again.read().power_w) == ((1, 2), 0)
    del again
    gc.collect()
    wait_until(lambda: not stray_processes(), "the daemons to end with the bench")


def test_an_interrupted_training_turns_rf_off_and_the_bench_goes_on(config, monkeypatch):
    def interrupt(records):
        raise KeyboardInterrupt

    with testbed.connect(config) as bench:
        run_trial = bench._session.run_trial
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(bench._session, "run_trial", lambda spec, _: run_trial(spec, interrupt))
            bench.train(hold_slots=10**8, gain_db=-30)
        assert bench.read().power_w == 0
        bench.set_phases({1: 0})
        assert bench.read().power_w == pytest.approx(1e-5)  # not at the gain of the call that failed
        assert bench.train().efficiency > 0.99


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: testbed.connect(5),
        lambda: testbed.connect({}, mode="real"),
        lambda: testbed.connect({}, ets="12"),
        lambda: testbed.connect({}, ets=[]),
        lambda: testbed.simulate({"experiment": {"trials": 1}}),
        lambda: testbed.simulate({"experiment": [{"trials": {1, 2}}]}),
        lambda: testbed.simulate({1: 2}),
        lambda: testbed.simulate({"experiment": [{}]}, out=3),
        lambda: testbed.simulate({"experiment": [{}]}, jobs=0),
        lambda: testbed.simulate({"experiment": [{}]}, executor="dask"),
        lambda: testbed.load_results(None),
        lambda: testbed.phase_error_bound("a3", 1, 10),
        lambda: testbed.efficiency_bound("a1", 1, 10, None),
    ],
)
def test_any_misuse_is_a_testbed_error(misuse):
    with pytest.raises(testbed.TestbedError):
        misuse()
