"""Expands [[experiment]] tables into the points of their sweeps."""

import itertools
import math
from typing import Any

import msgspec

from testbed.config.schema import Conditions, MockSection, Point, Velocity
from testbed.config.tables import build, convert, key_types, refuse_unknown, takes_number
from testbed.errors import InputError
from testbed.trial.places import Grid, describe_place
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings

MAX_POINTS = 10_000
MAX_TRIALS = 10_000_000
_MAX_NAME_LENGTH = 200
MOCK_NUMBERS = {key: kind for key, kind in key_types(MockSection).items() if takes_number(kind) or kind is Velocity}


def expand_experiments(tables: list[dict[str, Any]], ids: tuple[int, ...], file: str) -> list[Point]:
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
        points += _expand(name, {key: value for key, value in table.items() if key != "name"}, ids, where)
    trials = sum(point.settings.trials for point in points)
    if trials > MAX_TRIALS:
        raise InputError(f"{file}: the experiments have {trials:,} trials, above the limit of {MAX_TRIALS:,}")
    return points


def _with_places(table: dict[str, Any], where: str) -> dict[str, Any]:
    """`position_m` is one place, a list of them, or a grid with its height."""
    given = table.get("position_m")
    if isinstance(given, dict):
        if "z_m" not in given:
            raise InputError(f"{where}: a grid of position_m needs its height, z_m, beside x_m, y_m and step_m")
        grid = convert({key: value for key, value in given.items() if key != "z_m"}, Grid, "position_m", where)
        return table | {"position_m": [[x, y, given["z_m"]] for y in grid.axis(grid.y_m) for x in grid.axis(grid.x_m)]}
    is_one = isinstance(given, list) and given and not isinstance(given[0], list)
    return table | {"position_m": [given]} if is_one else table


def _expand(name: str, table: dict[str, Any], ids: tuple[int, ...], where: str) -> list[Point]:
    choices = {key: value if isinstance(value, list) else [value] for key, value in table.items()}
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
    kinds = MOCK_NUMBERS | key_types(Conditions)
    kinds |= {key: kind for section in (*sections.values(), TrialSettings) for key, kind in key_types(section).items()}
    refuse_unknown(choices, [*kinds, "name"], where)
    in_use = {key for protocol in named for key in key_types(sections[protocol])}  # a plug-in's keys stay its own
    for key in choices.keys() - in_use - {"ets"}:
        choices[key] = [convert(value, kinds[key], key, where) for value in choices[key]]
    if "order" not in in_use and len(choices.get("order", ())) > 1:
        raise InputError(f"{where}: order is that of the experiment's points, so it cannot be swept")
    if any(isinstance(value, tuple) for key in choices.keys() & MOCK_NUMBERS for value in choices[key]):
        raise InputError(f"{where}: a list of each ET's frequency_offset_hz belongs in [mock]; here a list is a sweep")
    by_ids = any(isinstance(value, list) for value in choices.get("ets", ()))

    swept = tuple("et_ids" if key == "ets" and by_ids else key for key, values in choices.items() if len(values) > 1)
    points = []
    for number, combination in enumerate(itertools.product(*choices.values()), 1):
        chosen = dict(zip(choices, combination, strict=True))
        roster = _roster(chosen.get("ets"), ids, where)
        if "ets" in chosen:
            chosen |= {"ets": len(roster)} | ({"et_ids": " ".join(map(str, roster))} if by_ids else {})
        settings = build(TrialSettings, chosen, where)
        if (settings.strongest or 0) > len(roster):
            raise InputError(f"{where}: strongest = {settings.strongest}, but there are only {len(roster)} ETs")
        own = msgspec.structs.asdict(build(sections[settings.protocol], chosen, where))
        common = {key: value for key, value in msgspec.structs.asdict(settings).items() if value is not None}
        bench = {key: value for key, value in chosen.items() if key not in in_use}
        mock = {key: value for key, value in bench.items() if key in MOCK_NUMBERS}
        conditions = build(Conditions, bench, where)
        chosen |= {key: str(value) for key, value in bench.items() if isinstance(value, Grid | Velocity)}
        if place := conditions.position_m:
            chosen |= {"position_m": describe_place(place)} | dict(zip(("x_m", "y_m", "z_m"), place, strict=True))
        points.append(Point(name, number, settings, own, chosen | own | common, swept, roster, conditions, mock))
    return points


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
