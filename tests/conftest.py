import os
import shutil
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings

from testbed.api import campaigns
from testbed.devices.radios.soapy import library
from testbed.sim.emulated.soapy_build import built_module
from tests.helpers import CHECKOUT
from tests.support.faulty_bench import FaultyBench
from tests.support.lab import Lab, wait_until

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--real-devices", metavar="CONFIG", help="Also test this config's radios and meter. TRANSMITS.")
    parser.addoption("--quick", action="store_true", help="Only the tests that start no daemon and are not slow.")
    parser.addoption("--long", action="store_true", help="Only the long tests, which are otherwise left out.")


def pytest_collection_modifyitems(config, items):
    """A test that is named, by its file or with -k, runs whether it is long or not."""
    is_named = config.args_source == pytest.Config.ArgsSource.ARGS or config.option.keyword

    def is_wanted(item):
        is_long = bool(item.get_closest_marker("long"))
        if config.getoption("--quick"):
            return not (is_long or "lab" in item.fixturenames or item.get_closest_marker("slow"))
        if config.getoption("--long"):
            return is_long
        return is_named or not is_long

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    """Drawing one is half the cost of a short campaign."""
    if not request.node.get_closest_marker("report"):
        monkeypatch.setenv("TESTBED_REPORT", "0")
        monkeypatch.setattr(campaigns, "run_and_report", partial(campaigns.run_and_report, page=False))


@pytest.fixture
def lab(tmp_path, no_report):
    with Lab(tmp_path) as bench:
        yield bench
    wait_until(lambda: not processes_in(tmp_path), "every process of the test to end", limit_s=20)


@pytest.fixture
def stray_processes(tmp_path):
    return lambda: processes_in(tmp_path)


def processes_in(folder):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").readlink() == folder and process.name != str(os.getpid()):
                found.append(process.name)
    return found


@pytest.fixture
def shared_data():
    folder = CHECKOUT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party measurements, which this repository may not carry, are not in ../shared/data")
    return folder


@pytest.fixture
def libiio():
    try:
        import iio
    except Exception:
        pytest.skip("libiio is missing: sudo apt install libiio0")
    return iio


@pytest.fixture(scope="session")
def soapy():
    """Builds the emulated radio's module. One that does not compile fails a test, and does not skip it."""
    if not (shutil.which("c++") and Path("/usr/include/SoapySDR").exists()):
        pytest.skip(f"a compiler or libSoapySDR is missing: {library.APT_INSTALL} g++ libsoapysdr-dev")
    return built_module()


@pytest.fixture
def hardware(lab, libiio):
    """Starts daemons in hardware mode on a FaultyBench. `bench.config` holds the tables that were written."""
    with ExitStack() as stack:

        def start(experiment=None, er=None, bus=None, daemons=True, **physics):
            bench = stack.enter_context(closing(FaultyBench(**physics)))
            bench.config = bench.sections(**er or {}) | {"bus": bus or {}, "experiment": [experiment or {"trials": 1}]}
            lab.write_config(**bench.config)
            if daemons:
                lab.start_daemons(len(bench.channel), ers=len(bench.ers), seconds=bench.seconds)
            return bench

        yield start
        lab.__exit__()  # the daemons stop while their radios are still there
