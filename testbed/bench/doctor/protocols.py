"""The config's own protocols. Where fringe trains well, another may still find no beam, or need more of the meters."""

from collections.abc import Collection, Iterator, Mapping

from testbed.bench.doctor.lines import Line, failure, fine, warning
from testbed.bench.doctor.rf import Examination
from testbed.bench.rehearsal import fails_a_trial, rehearse_point
from testbed.bench.session import Session
from testbed.config.schema import Config, Point
from testbed.errors import BenchError
from testbed.protocols.protocol import expected_slots
from testbed.trial.protocols import ORACLE

_MOST_SLOTS = 5000  # of a training that is worth waiting for


def check_protocols(session: Session, sound: Mapping[int, Examination], named: Collection[str]) -> Iterator[Line]:
    """`sound` are the ERs at which fringe has trained. `named` are the codes of what has been found already."""
    for point in _first_points(session.config):
        protocol = point.settings.protocol
        is_ready = point.roles.keys() <= sound.keys() and set(point.roster) <= set(session.roster)
        if not is_ready or session.code_refusal([point]):  # which has been said
            continue
        session.use(list(point.roles))
        try:
            result = rehearse_point(session, max(sound[er].settle_s for er in point.roles), point)
        except BenchError as error:
            yield failure(protocol, str(error))
            continue
        if fault := next(filter(fails_a_trial, result.doubts), None):
            at_fault = sound.get(fault.values.get("ers", list(point.roles))[0])
            yield failure("beam", at_fault.cause_of(fault, protocol) if at_fault else fault)
            continue
        figures = [f"trains in {result.slots} slots"]
        if result.efficiency is not None:
            figures.append(f"efficiency {result.efficiency:.2f}")
        if (null_db := result.number("null_db")) is not None:
            figures.append(f"null {null_db:.0f} dB")
        yield fine(protocol, ", ".join(figures))
        yield from (warning(protocol, doubt) for doubt in result.doubts if doubt.code not in named)


def _first_points(config: Config) -> list[Point]:
    """One for each protocol, and one more if it also makes nulls."""
    points: dict[tuple[str, bool], Point] = {}
    for point in config.points:
        protocol = config.protocol_of(point)
        slots = expected_slots(protocol, point.protocol_settings, len(point.roster))
        if point.settings.protocol not in ("fringe", ORACLE) and slots <= _MOST_SLOTS:
            points.setdefault((point.settings.protocol, "protected" in point.roles.values()), point)
    return list(points.values())
