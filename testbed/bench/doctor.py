"""Checks a bench from its libraries up, in the order in which the parts depend on each other."""

import importlib
from collections.abc import Iterator

from testbed import libiio
from testbed.bench.findings import Finding, failure, fine, warning
from testbed.bench.rf_checks import check_rf
from testbed.bench.session import Session
from testbed.config import Config
from testbed.errors import BenchError, DeviceError, RefusedError, explain

_METER_LIBRARIES = {"scpi": "pyvisa_py", "serial": "serial", "profiler": "serial", "ads1115": "smbus2"}


def examine(config: Config) -> Iterator[Finding]:
    """Transmits, at the configured gains, while it measures."""
    yield from _check_libraries(config)
    try:
        with Session(config, "doctor") as session:
            started = "started for this check" if session.started_daemons else f"on {session.state.er.host}"
            yield fine("bus", f"the ER answers at {config.bus.address} ({started})")
            absent = session.absent_ets()
            for et in session.roster:
                topic = f"ET {et}"
                yield (failure(topic, absent[et]) if et in absent else fine(topic, session.state.ets[et].device))
            session.roster = [et for et in session.roster if et not in absent]
            if session.roster:
                session.arm()
                session.read()
                yield fine("meter", session.state.er.device)
                yield from check_rf(session)
    except (BenchError, RefusedError) as error:
        yield failure("bench", str(error))


def _check_libraries(config: Config) -> Iterator[Finding]:
    if config.bench.mode == "mock":
        yield fine("libraries", "mock mode needs no device library")
        return
    # On a real bench this machine may drive no device, and the daemons that do speak for themselves.
    lacking = failure if config.simulated else warning
    try:
        version = ".".join(map(str, libiio.load("iio").version[:2]))
        yield fine("libraries", f"libiio {version}, pyadi-iio {libiio.load('adi').__version__}")
    except DeviceError as error:
        yield lacking("libraries", str(error))
    if module := _METER_LIBRARIES.get(config.er.section.meter):
        try:
            importlib.import_module(module)
        except ImportError as error:
            yield lacking(
                "libraries", f"the meter's library is missing: {explain(error)}", "Install sdr-testbed again."
            )
