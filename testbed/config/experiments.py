"""Expands [[experiment]] tables into the points of their sweeps."""

import itertools
import math
from typing import Any

import msgspec

from testbed.config.schema import Point
from testbed.config.tables import build, convert, key_types, refuse_unknown
from testbed.errors import InputError
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings

MAX_POINTS = 10_000
MAX_TRIALS = 10_000_000
_MAX_NAME_LENGTH = 200


def expand_experiments(tables: list[dict[str, Any]], et_count: int, file: str) -> list[Point]:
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
        points += _expand(name, {key: value for key, value in table.items() if key != "name"}, et_count, where)
    trials = sum(point.settings.trials for point in points)
    if trials > MAX_TRIALS:
        raise InputError(f"{file}: the experiments have {trials:,} trials, above the limit of {MAX_TRIALS:,}")
    return points


def _expand(name: str, table: dict[str, Any], et_count: int, where: str) -> list[Point]:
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
    kinds = {key: kind for section in (*sections.values(), TrialSettings) for key, kind in key_types(section).items()}
    refuse_unknown(choices, [*kinds, "name"], where)
    in_use = {key for protocol in named for key in key_types(sections[protocol])}
    for key in choices.keys() - in_use:
        choices[key] = [convert(value, kinds[key], key, where) for value in choices[key]]

    swept = tuple(key for key, values in choices.items() if len(values) > 1)
    points = []
    for number, combination in enumerate(itertools.product(*choices.values()), 1):
        chosen = dict(zip(choices, combination, strict=True))
        settings = build(TrialSettings, chosen, where)
        for key, count, most in (("ets", settings.ets, et_count), ("strongest", settings.strongest, settings.ets)):
            if count and count > (most or et_count):
                raise InputError(f"{where}: {key} = {count}, but there are only {most or et_count} ETs")
        own = msgspec.structs.asdict(build(sections[settings.protocol], chosen, where))
        common = {key: value for key, value in msgspec.structs.asdict(settings).items() if value is not None}
        points.append(Point(name, number, settings, own, chosen | own | common, swept))
    return points
