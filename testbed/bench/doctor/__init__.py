"""Checks a bench from its libraries up, in the order in which the parts depend on each other."""

import sys
from collections.abc import Iterator, Mapping
from itertools import chain

from testbed.backend import Backend
from testbed.bench.connection import er_is_listening
from testbed.bench.doctor.clocks import Clocks
from testbed.bench.doctor.lines import Line, failure, fine, warning
from testbed.bench.doctor.protocols import check_protocols
from testbed.bench.doctor.rf import Examination
from testbed.bench.session import Session
from testbed.config.radios import carrier_caveats
from testbed.errors import BenchError, DeviceError, RefusedError
from testbed.findings import Finding, finding
from testbed.protocols.receivers import HUB

_AS_A_DOUBT = {"bursts": "interference"}


def examine(backend: Backend) -> Iterator[Line]:
    """Transmits, at the configured gains, while it measures. It homes and moves a gantry."""
    yield from _check_libraries(backend)
    try:
        with Session(backend, "doctor", ers=backend.config.ers) as session:
            yield from _check_daemons(session)
            yield from _check_positioner(session)
            if session.roster:
                yield from check_ers(session)
                yield from _check_streams(session)
    except (BenchError, RefusedError) as error:
        yield failure("bench", str(error))


def check_ers(session: Session) -> Iterator[Line]:
    """One at a time, so that one's trouble hides no other's. Then all together."""
    clocks = Clocks(session)
    examined: dict[int, Examination] = {}
    named = {"unheard_et"}  # `_check_ets` says more
    for er in list(session.ers):
        session.use([er])
        examined[er] = Examination(session)
        for line in _at_er(session, examined[er].run(clocks)):
            if isinstance(line.about, Finding):
                named.add(_AS_A_DOUBT.get(line.about.code, line.about.code))
            yield line
    yield from _check_ets(session, examined)
    if clocks.kind == "shared":
        yield from check_protocols(session, {er: each for er, each in examined.items() if each.has_trained}, named)


def _at_er(session: Session, checks: Iterator[Line]) -> Iterator[Line]:
    """Makes the checks on the meter of the session's `er`, and names that where there are several."""
    er = session.er
    has_others = len(session.config.ers) > 1
    try:
        session.arm()
        session.read(0.0)
        for line in chain([fine("meter", session.er_states[er].node.device)], checks):
            yield line.at_er(er) if has_others else line
    except BenchError as error:
        if er == HUB:  # which all else needs
            raise
        yield failure(f"ER {er}", str(error))


def _check_ets(session: Session, examined: Mapping[int, Examination]) -> Iterator[Line]:
    """An ET is dead only if no ER hears it."""
    for et in session.roster:
        hearing = [er for er, each in examined.items() if et in each.heard]
        deaf = [er for er, each in examined.items() if each.has_trained and er not in hearing]
        if deaf and hearing:
            yield warning(f"ET {et} level", finding("shadowed_et", et=et, ers=deaf, hearing=hearing[0]))
        elif deaf:
            yield failure(f"ET {et} level", finding("dead_et", et=et))


def _check_daemons(session: Session) -> Iterator[Line]:
    """Leaves the absent ETs and ERs out of the session."""
    started = "started for this check" if session.local else f"on {session.state.hub.host}"
    yield fine("bus", f"the ER answers at {session.config.bus.address} ({started})")
    absent = session.absent_ets()
    for et in session.roster:
        if et in absent:
            yield failure(f"ET {et}", absent[et])
        else:
            yield fine(f"ET {et}", session.et_states[et].device)
            for caveat in session.et_states[et].caveats:
                yield warning(f"ET {et}", caveat)
    session.roster = [et for et in session.roster if et not in absent]
    absent = session.absent_ers()
    for er, problem in absent.items():
        yield failure(f"ER {er}", problem)
    session.ers = [er for er in session.ers if er not in absent]
    if refusal := session.code_refusal(session.config.points):
        yield failure("code", refusal)
    for caveat in carrier_caveats(session.config, session.roster, session.config.bench.frequency_hz):
        yield warning("frequency", caveat)


def _check_positioner(session: Session) -> Iterator[Line]:
    """The other checks then measure where the ER trains."""
    if not session.state.reach:
        if session.config.positioner:
            yield failure("positioner", finding("no_positioner"))
        return
    place = session.config.er.section.position_m
    try:
        session.prepare_positioner(place)
    except BenchError as error:
        yield failure("positioner", str(error))
        return
    yield fine("positioner", session.state.positioner + (f"; at {list(place)}" if place else ""))
    if session.state.is_unhomed:
        yield warning("positioner", finding("not_homed"))


def _check_streams(session: Session) -> Iterator[Line]:
    streams = session.status().underflows
    if underflows := {et: count for et, count in streams.items() if count}:
        yield warning("streams", finding("underflows", underflows=underflows))
    elif streams:
        yield fine("streams", "no underflow during this check")


def _check_libraries(backend: Backend) -> Iterator[Line]:
    config = backend.config
    # Unless it starts the daemons, this machine may drive no device, and those that do speak for themselves.
    starts_daemons = backend.simulated and sys.platform == "linux" and not er_is_listening(config)
    lacking = failure if starts_daemons else warning
    drivers = [*map(backend.radio_driver, config.ets), *map(backend.meter_driver, config.ers)]
    for library in dict.fromkeys(driver.describe_library for driver in drivers):
        try:
            if found := library():
                yield fine("libraries", found)
        except DeviceError as error:
            yield lacking("libraries", str(error))
