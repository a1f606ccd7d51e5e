"""Expands [[experiment]] tables into the points of their sweeps."""

import itertools
import math
from pathlib import Path
from typing import Any

import msgspec

from testbed.config.ers import describe_ers, roles_of, weights_of
from testbed.config.mock_ets import EtIds
from testbed.config.paths import absolute_path
from testbed.config.schema import FILE_KEYS, LAYOUT_KEYS, Conditions, MockSection, Point, Velocity
from testbed.config.tables import as_list, build, convert, key_types, refuse_unknown, takes_number
from testbed.errors import InputError
from testbed.files.text import printable
from testbed.protocols.receivers import Goal
from testbed.trial.places import Grid, describe_place
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings

MAX_POINTS = 10_000
MAX_TRIALS = 10_000_000
_MAX_NAME_LENGTH = 200
PLACE_KEYS = ("position_m", "layout_centre_m")
_MOCK_NUMBERS = {key: kind for key, kind in key_types(MockSection).items() if takes_number(kind) or kind is Velocity}
MOCK_KEYS = _MOCK_NUMBERS | {key: key_types(MockSection)[key] for key in (*FILE_KEYS, *LAYOUT_KEYS)}


def expand_experiments(
    tables: list[dict[str, Any]], ids: EtIds, ers: tuple[int, ...], mock: MockSection, file: Path
) -> list[Point]:
    """Paths are relative to `file`, which errors name."""
    tables = [_with_places(table, f"{file}: [[experiment]] {number}") for number, table in enumerate(tables, 1)]
    # In floats, since thousands of lists make an integer too long to print.
    size = sum(math.prod(float(len(v) or 1) for v in table.values() if isinstance(v, list)) for table in tables)
    if size > MAX_POINTS:
        count = f"{size:,.0f}" if size < 1e15 else "countless"
        raise InputError(f"{file}: the sweeps have {count} points, above the limit of {MAX_POINTS:,}")
    points: list[Point] = []
    names = set()
    for position, table in enumerate(tables, 1):
        name = convert(table.get("name", f"experiment-{position}"), str, "name", f"{file}: [[experiment]] {position}")
        where = f"{file}: [[experiment]] {name[:_MAX_NAME_LENGTH]!r}"
        if not name.strip() or len(name) > _MAX_NAME_LENGTH or any(ord(char) < 32 for char in name):
            raise InputError(f"{where}: name must be 1 to {_MAX_NAME_LENGTH} characters, none a control character")
        if name in names:
            raise InputError(f"{where}: two experiments have this name")
        names.add(name)
        keys = {key: value for key, value in table.items() if key != "name"}
        points += _expand(name, keys, ids, ers, mock, file, where)
    trials = sum(point.settings.trials for point in points)
    if trials > MAX_TRIALS:
        raise InputError(f"{file}: the experiments have {trials:,} trials, above the limit of {MAX_TRIALS:,}")
    return points


def _with_places(table: dict[str, Any], where: str) -> dict[str, Any]:
    """`position_m` is one place, a list of them, or a grid with its height. One place is not a sweep of three."""
    given = table.get("position_m")
    if isinstance(given, dict):
        if "z_m" not in given:
            raise InputError(f"{where}: a grid of position_m needs its height, z_m, beside x_m, y_m and step_m")
        grid = convert({key: value for key, value in given.items() if key != "z_m"}, Grid, "position_m", where)
        table = table | {"position_m": [[x, y, given["z_m"]] for y in grid.axis(grid.y_m) for x in grid.axis(grid.x_m)]}
    for key in PLACE_KEYS:
        places = table.get(key)
        if isinstance(places, list) and places and not isinstance(places[0], list):
            table = table | {key: [places]}
    return table


def _expand(
    name: str, table: dict[str, Any], ids: EtIds, ers: tuple[int, ...], mock: MockSection, file: Path, where: str
) -> list[Point]:
    choices = {key: as_list(value) for key, value in table.items()}
    for key, values in choices.items():
        if not values:
            raise InputError(f"{where}: {key:.80} is an empty list, so nothing would run")
    named = choices.get("protocol", [TrialSettings().protocol])
    named = [convert(protocol, str, "protocol", where).strip().lower() for protocol in named]
    choices["protocol"] = named
    try:
        sections = {protocol: PROTOCOLS[protocol].settings for protocol in (*PROTOCOLS.built_in, *named)}
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    # A key of another protocol is allowed, so that `protocol` itself can be swept, and is checked all the same.
    kinds = MOCK_KEYS | key_types(Conditions)
    kinds |= {key: kind for section in (*sections.values(), TrialSettings) for key, kind in key_types(section).items()}
    refuse_unknown(choices, [*kinds, "name"], where)
    in_use = {key for protocol in named for key in key_types(sections[protocol])}  # a plug-in's keys stay its own
    for key in choices.keys() - in_use - {"ets"}:
        choices[key] = [convert(value, kinds[key], key, where) for value in choices[key]]
    if "order" not in in_use and len(choices.get("order", ())) > 1:
        raise InputError(f"{where}: order is that of the experiment's points, so it cannot be swept")
    if any(isinstance(value, tuple) for key in choices.keys() & _MOCK_NUMBERS for value in choices[key]):
        raise InputError(f"{where}: a list of each ET's frequency_offset_hz belongs in [mock]; here a list is a sweep")
    for key in (choices.keys() - in_use) & {"protect", "weight"}:
        if not any(PROTOCOLS[protocol].serves_several for protocol in named):
            raise InputError(f'{where}: {key} needs a protocol that serves several ERs, such as protocol = "sounding"')
    by_ids = any(isinstance(value, list) for value in choices.get("ets", ()))

    swept = tuple("et_ids" if key == "ets" and by_ids else key for key, values in choices.items() if len(values) > 1)
    points = []
    for number, combination in enumerate(itertools.product(*choices.values()), 1):
        chosen = dict(zip(choices, combination, strict=True))
        given = {key: value for key, value in chosen.items() if key not in in_use}
        changes = _mock_changes(given, mock, file, where)
        roster = _roster(chosen.get("ets"), ids.of(changes.get("channel_file")), where)
        if "ets" in chosen:
            chosen |= {"ets": len(roster)} | ({"et_ids": " ".join(map(str, roster))} if by_ids else {})
        settings = build(TrialSettings, chosen, where)
        if (settings.strongest or 0) > len(roster):
            raise InputError(f"{where}: strongest = {settings.strongest}, but there are only {len(roster)} ETs")
        own = msgspec.structs.asdict(build(sections[settings.protocol], chosen, where))
        common = {key: value for key, value in msgspec.structs.asdict(settings).items() if value is not None}
        bench = {key: value for key, value in chosen.items() if key not in in_use}
        conditions = build(Conditions, bench, where)
        chosen |= {key: str(value) for key, value in bench.items() if isinstance(value, Grid | Velocity)}
        chosen |= {key: printable(value) for key, value in bench.items() if key in FILE_KEYS}
        roles = roles_of(conditions, settings, ers, where)
        for key in bench.keys() & ("ers", "protect", "weight"):
            chosen[key] = describe_ers(bench[key])
        if centre := changes.get("layout_centre_m"):
            chosen["layout_centre_m"] = describe_place(centre)
        if place := conditions.position_m:
            chosen |= {"position_m": describe_place(place)} | dict(zip(("x_m", "y_m", "z_m"), place, strict=True))
        goal: Goal = "fair"
        if PROTOCOLS[settings.protocol].serves_several and "goal" not in own:
            goal = convert(chosen.setdefault("goal", goal), Goal, "goal", where)
        weights = weights_of(conditions, roles, where)
        parameters = chosen | own | common
        points.append(
            Point(name, number, settings, own, parameters, swept, roster, conditions, changes, roles, goal, weights)
        )
    return points


def _mock_changes(keys: dict[str, Any], mock: MockSection, file: Path, where: str) -> dict[str, Any]:
    changes = {key: value for key, value in keys.items() if key in MOCK_KEYS}
    for key in changes.keys() & FILE_KEYS:
        if not changes[key].strip():
            raise InputError(f"{where}: {key} is empty; it must be the name of a file")
        changes[key] = absolute_path(changes[key], key, file, where)
    build(MockSection, changes, where)  # refuses keys that conflict
    of_layout = [key for key in LAYOUT_KEYS if key in changes]
    if of_layout and not mock.changed(changes).layout:
        raise InputError(f'{where}: {of_layout[0]} needs a layout: "line", "ring" or "grid"')
    return changes


def _roster(ets: object, ids: tuple[int, ...], where: str) -> tuple[int, ...]:
    """`ets` is how many of the first take part, or a list of ids."""
    if not isinstance(ets, list):
        count = ets if ets is None else convert(ets, key_types(TrialSettings)["ets"], "ets", where)
        if (count or 0) > len(ids):
            raise InputError(f"{where}: ets = {count}, but there are only {len(ids)} ETs")
        return ids[:count]
    roster = convert(ets, tuple[int, ...], "ets", where)
    if not roster or len(set(roster)) < len(roster) or set(roster) - set(ids):
        raise InputError(
            f"{where}: ets has {ets!r:.80}; such a list names some of the ids {list(ids)!r:.200}, each once"
        )
    return tuple(sorted(roster))
