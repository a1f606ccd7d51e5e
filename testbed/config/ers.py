"""Which ERs a bench has, and the part that each plays at a point."""

import dataclasses
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from testbed.config.recordings import read_channels_by_er, read_rectenna
from testbed.config.schema import Conditions, Config, Er, MockSection, Point
from testbed.config.tables import as_list, as_table
from testbed.errors import InputError
from testbed.protocols.receivers import HUB, Receiver, Role
from testbed.protocols.rectenna import Curve, thinned
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings

_MOST_CURVE_ROWS = 500  # of each ER, so that a trial fits one message


def tables_of_ers(document: dict[str, Any], file: Path) -> list[dict[str, Any]]:
    """[er] is a list of one."""
    return [as_table(table, f"{file}: [er]") for table in as_list(document.get("er") or {})]


def simulated_ers(listed: dict[int, Er], mock: MockSection) -> dict[int, Er]:
    """One that only [mock] or its channel file names has the hub's keys, but for its place."""
    ids = list(listed)
    if mock.ers:
        ids = list(range(1, mock.ers + 1))
    elif len(listed) == 1 and mock.channel_file:
        ids = _ids_in(Path(mock.channel_file))
    hub = listed[HUB]
    return {
        er: listed.get(er) or dataclasses.replace(hub, section=replace(hub.section, id=er, position_m=None))
        for er in ids
    }


def _ids_in(channel_file: Path) -> list[int]:
    try:
        return list(read_channels_by_er(channel_file))
    except InputError:  # only a runner needs the file, and it says what is wrong with it
        return [HUB]


def roles_of(conditions: Conditions, settings: TrialSettings, ids: tuple[int, ...], where: str) -> dict[int, Role]:
    """A protocol that serves several serves all, unless it has a target or a null to make. Any other, its target."""
    taking_part = _taking_part(conditions.ers, ids, where)
    protected = _listed(conditions.protect, "protect", taking_part, where)
    free = [er for er in taking_part if er not in protected]
    targets = _listed(conditions.target, "target", taking_part, where)
    if not free or not set(targets) <= set(free):
        raise InputError(f"{where}: an ER cannot be both protected and served, and one must be served")
    serves_several = PROTOCOLS[settings.protocol].serves_several
    served = targets or (free if serves_several and not protected else free[:1])
    roles: dict[int, Role] = dict.fromkeys(taking_part, "recorded")
    for er in served:
        roles[er] = "served"
    if serves_several:
        for er in protected:
            roles[er] = "protected"
        _check_keys(settings, len(served) + len(protected), where)
    return roles


def weights_of(conditions: Conditions, roles: dict[int, Role], where: str) -> dict[int, float]:
    """`weight` is that of the first served ER, or a list with one for each ER that takes part."""
    given = conditions.weight
    if given is None:
        return {}
    if not isinstance(given, tuple):
        return {next(er for er, role in roles.items() if role == "served"): given}
    if len(given) != len(roles):
        raise InputError(f"{where}: weight has {list(given)}; such a list has one for each of the ERs {list(roles)}")
    return dict(zip(roles, given, strict=True))


def receivers_of(config: Config, point: Point, curves: dict[tuple[int, int], Curve]) -> tuple[Receiver, ...]:
    """`curves` keeps those that have been read, by ER and frequency. Only a goal has a use for one."""
    frequency_hz = point.conditions.frequency_hz or config.bench.frequency_hz
    receivers = []
    for er, role in point.roles.items():
        section = config.ers[er].section
        curve = None
        if section.rectenna_file and config.protocol_of(point).serves_several:
            if (er, frequency_hz) not in curves:
                rows = read_rectenna(Path(section.rectenna_file), frequency_hz)
                curves[er, frequency_hz] = thinned(rows, _MOST_CURVE_ROWS)
            curve = curves[er, frequency_hz]
        receivers.append(Receiver(er, role, point.weights.get(er, section.weight), curve))
    return tuple(receivers)


def describe_ers(value: float | tuple[float, ...]) -> float | str:
    """For the results: a list of ids or of weights as text, as that of ETs is."""
    return " ".join(f"{each:.12g}" for each in value) if isinstance(value, tuple) else value


def _check_keys(settings: TrialSettings, fitted: int, where: str) -> None:
    if settings.strongest:
        raise InputError(f"{where}: {settings.protocol} may serve several ERs, so it takes no strongest; use ets")
    if settings.maintain != "none" and fitted > 1 and not PROTOCOLS[settings.protocol].hold:
        raise InputError(
            f'{where}: maintain = "{settings.maintain}" follows one ER, and would undo a schedule or a null; '
            f"give {settings.protocol} a hold of its own"
        )


def _taking_part(given: int | tuple[int, ...] | None, ids: tuple[int, ...], where: str) -> list[int]:
    """`ers` is how many of the first take part, or a list of ids."""
    if isinstance(given, tuple):
        if not given:
            raise InputError(f"{where}: ers has an empty list, so no ER would take part")
        return _listed(given, "ers", list(ids), where)
    if (given or 0) > len(ids):
        raise InputError(f"{where}: ers = {given}, but the bench has {len(ids)}; add [[er]] tables, or ers in [mock]")
    return list(ids[:given])


def _listed(given: int | tuple[int, ...] | None, key: str, ids: list[int], where: str) -> list[int]:
    named = [given] if isinstance(given, int) else list(given or ())
    if len(set(named)) < len(named) or not set(named) <= set(ids):
        raise InputError(f"{where}: {key} has {named}; it must name some of the ERs {ids}, each once")
    return sorted(named)
