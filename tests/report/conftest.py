import pytest

import testbed
from testbed.results.reader import Reader


@pytest.fixture
def study(tmp_path):
    """Simulates one experiment on three ETs, and draws nothing."""

    def run(**experiment):
        config = {"bench": {"band_hz": [902e6, 928e6]}, "mock": {"ets": 3}, "experiment": [{"trials": 2} | experiment]}
        return Reader(testbed.simulate(config, out=tmp_path / "study", jobs=1).folder)

    return run
