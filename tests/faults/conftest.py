from contextlib import ExitStack, closing

import pytest

from tools.faulty_bench import FaultyBench


@pytest.fixture
def hardware(lab, libiio):
    """Starts daemons in hardware mode on a FaultyBench. `bench.config` holds the tables that were written."""
    with ExitStack() as stack:

        def start(experiment=None, er=None, bus=None, daemons=True, **physics):
            bench = stack.enter_context(closing(FaultyBench(**physics)))
            bench.config = bench.sections(**er or {}) | {"bus": bus or {}, "experiment": [experiment or {"trials": 1}]}
            lab.write_config(**bench.config)
            if daemons:
                lab.start_daemons(len(bench.channel), ers=len(bench.ers))
            return bench

        yield start
        lab.__exit__()  # the daemons stop while their radios are still there
