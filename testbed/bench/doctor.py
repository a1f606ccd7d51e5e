"""Checks a bench from its libraries up, in the order in which the parts depend on each other."""

from collections.abc import Iterator

from testbed.backend import Backend
from testbed.bench.rf_checks import Finding, check_rf, failure, fine, warning
from testbed.bench.session import Session
from testbed.bus.messages import NOT_HOMED
from testbed.devices.meters import METERS
from testbed.errors import BenchError, DeviceError, RefusedError


def examine(backend: Backend) -> Iterator[Finding]:
    """Transmits, at the configured gains, while it measures. It homes and moves a gantry."""
    config = backend.config
    yield from _check_libraries(backend)
    try:
        with Session(backend, "doctor") as session:
            started = "started for this check" if session.local else f"on {session.state.er.host}"
            yield fine("bus", f"the ER answers at {config.bus.address} ({started})")
            absent = session.absent_ets()
            for et in session.roster:
                topic = f"ET {et}"
                yield (failure(topic, absent[et]) if et in absent else fine(topic, session.state.ets[et].device))
            session.roster = [et for et in session.roster if et not in absent]
            if session.state.reach:
                yield _check_positioner(session)
            elif config.positioner:
                yield failure(
                    "positioner", "the ER's own config has no [positioner]", "Add it there, and restart the ER."
                )
            if session.roster:
                session.setup = backend.setup(session.roster)
                session.arm()
                session.read(0.0)
                yield fine("meter", session.state.er.device)
                yield from check_rf(session)
                yield from _check_streams(session)
    except (BenchError, RefusedError) as error:
        yield failure("bench", str(error))


def _check_positioner(session: Session) -> Finding:
    """The other checks then measure where the ER trains."""
    place = session.config.er.section.position_m
    try:
        session.prepare_positioner(place)
    except BenchError as error:
        return failure("positioner", str(error))
    found = session.state.positioner + (f"; at {list(place)}" if place else "")
    if NOT_HOMED in found:
        return warning("positioner", found, "Fit homing switches, and set $22=1.")
    return fine("positioner", found)


def _check_streams(session: Session) -> Iterator[Finding]:
    underflows = session.status().underflows
    if counts := ", ".join(f"{count} at ET {et}" for et, count in underflows.items() if count):
        yield warning(
            "streams", f"underflows during this check: {counts}", "Raise queue_s, or lighten that machine's load."
        )
    elif underflows:
        yield fine("streams", "no underflow during this check")


def _check_libraries(backend: Backend) -> Iterator[Finding]:
    if backend.instant_devices:
        yield fine("libraries", "mock mode needs no device library")
        return
    # On a real bench this machine may drive no device, and the daemons that do speak for themselves.
    lacking = failure if backend.simulated else warning
    config = backend.config
    drivers = [*map(backend.radio_driver, config.ets), METERS[config.er.section.meter]]
    for library in dict.fromkeys(driver.describe_library for driver in drivers):
        try:
            if found := library():
                yield fine("libraries", found)
        except DeviceError as error:
            yield lacking("libraries", str(error))
