"""Turns a TOML table into typed sections, with errors that name the key."""

import difflib
import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from testbed.config.address import Machine
from testbed.config.schema import (
    BenchSection,
    BusSection,
    Conditions,
    ErSection,
    EtSection,
    MachineSection,
    MockSection,
    PositionerSection,
)
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import ScaleSettings
from testbed.devices.positioners import POSITIONERS
from testbed.devices.radios import RADIOS
from testbed.errors import InputError, MissingKeyError
from testbed.plugins import Registry, suggest
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings

S = TypeVar("S", bound=msgspec.Struct)
T = TypeVar("T")


class ExperimentName(msgspec.Struct):
    name: str | None = None
    """Its name in the results. By default `experiment-N`. It cannot be swept."""


# The sections that every such table has, and where a driver adds keys: its key, its registry and its attribute.
SECTIONS: dict[str, tuple[type[msgspec.Struct], ...]] = {
    "[bench]": (BenchSection,),
    "[bus]": (BusSection,),
    "[[et]]": (EtSection, MachineSection),
    "[er]": (ErSection, MachineSection, ScaleSettings),
    "[positioner]": (PositionerSection,),
    "[mock]": (MockSection,),
    "[[experiment]]": (TrialSettings, Conditions, ExperimentName),
    "[notes]": (),
}
DRIVERS: dict[str, tuple[str, Registry[Any], str]] = {
    "[[et]]": ("radio", RADIOS, "Settings"),
    "[er]": ("meter", METERS, "Settings"),
    "[positioner]": ("kind", POSITIONERS, "Settings"),
    "[[experiment]]": ("protocol", PROTOCOLS, "settings"),
}
TABLE_NAMES = tuple(table.strip("[]") for table in SECTIONS)


@cache
def key_types(section: type[msgspec.Struct]) -> dict[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(section)}


def as_table(value: object, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where}: must be one table of keys")
    return value


def as_list(value: Any) -> list[Any]:
    """The values that a key of [[experiment]] takes: a list is a sweep."""
    return value if isinstance(value, list) else [value]


def refuse_unknown(table: Mapping[str, Any], valid: Iterable[str], where: str) -> None:
    known = set(valid)
    for key in table:
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r:.80}; {_advice(key, table[key], known)}")


def _advice(key: str, value: Any, known: set[str]) -> str:
    if key in TABLE_NAMES:
        return f"{list(SECTIONS)[TABLE_NAMES.index(key)]} is a table of its own"
    is_table = isinstance(value[0] if isinstance(value, list) and value else value, dict)
    homes = [] if is_table else _homes(key)
    if not homes:
        return suggest(key, known)
    alike = difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    return f"it belongs in {', or in '.join(homes)}" + (f"; or did you mean '{alike[0]}'?" if alike else "")


def _homes(key: str) -> list[str]:
    """Each table that takes `key`, with the drivers that do where not all of them do."""
    homes = []
    for table, sections in SECTIONS.items():
        if any(key in key_types(section) for section in sections):
            homes.append(table)
        elif table in DRIVERS:
            choice, registry, attribute = DRIVERS[table]
            drivers = registry.available()
            # A broken plug-in that this config does not use must not hide the error.
            own = {name: getattr(driver, attribute, None) for name, driver in drivers.items()}
            takers = [f'"{name}"' for name, section in own.items() if key in getattr(section, "__struct_fields__", ())]
            if takers:
                homes.append(table if len(takers) == len(drivers) else f"{table} with {choice} = {' or '.join(takers)}")
    return homes


def build(section: type[S], table: Mapping[str, Any], where: str) -> S:
    """Makes `section` from those keys of `table` that it has."""
    kinds = key_types(section)
    values = {key: convert(value, kinds[key], key, where) for key, value in table.items() if key in kinds}
    try:
        return section(**values)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    except TypeError:
        absent = [f.name for f in msgspec.structs.fields(section) if f.required and f.name not in values]
        raise MissingKeyError(f"{where}: the key {', '.join(absent)} is missing") from None


def driver_of(registry: Registry[T], table: dict[str, Any], key: str, default: str, where: str) -> T:
    table[key] = convert(table.get(key, default), str, key, where).strip().lower()
    try:
        return registry[table[key]]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def machine_of(table: dict[str, Any], driver: type[msgspec.Struct], where: str) -> Machine | None:
    """A driver that has a `host` of its own keeps it."""
    left = {key: value for key, value in table.items() if key not in key_types(driver)}
    return build(MachineSection, left, where).machine()


def convert(value: Any, kind: Any, key: str, where: str) -> Any:
    options = _options(kind)
    for option in options:
        if isinstance(option, inspect.StructType) and isinstance(value, option.cls):
            return value
        if isinstance(option, inspect.StructType) and isinstance(value, dict):
            refuse_unknown(value, key_types(option.cls), f"{where}: {key}")
            return build(option.cls, value, f"{where}: {key}")
    words = [word for option in options if isinstance(option, inspect.LiteralType) for word in option.values]
    tidy = value
    if isinstance(value, str):
        tidy = next((word for word in words if str(word).lower() == value.strip().lower()), value)
    elif isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        tidy = int(value)  # 915e6 is a fine way to write a whole number
    if not isinstance(value, float) or math.isfinite(value):
        try:
            return msgspec.convert(tidy, kind)
        except (msgspec.ValidationError, OverflowError):
            pass
    wanted = " or ".join(_describe(option) for option in options if not isinstance(option, inspect.NoneType))
    hint = ""
    if words and isinstance(value, str):
        hint = f"; {suggest(value.lower(), map(str, words)).partition(' (')[0]}"
    raise InputError(f"{where}: {key} = {value!r:.80} is not valid; it must be {wanted}{hint}")


@cache
def _options(kind: Any) -> tuple[inspect.Type, ...]:
    info = inspect.type_info(kind)
    return info.types if isinstance(info, inspect.UnionType) else (info,)


def takes_number(kind: Any) -> bool:
    return any(isinstance(option, inspect.FloatType | inspect.BoolType) for option in _options(kind))


def _describe(info: inspect.Type) -> str:
    match info:
        case inspect.IntType() | inspect.FloatType():
            limits = (("at least", info.ge), ("above", info.gt), ("at most", info.le), ("below", info.lt))
            bounds = " and ".join(f"{word} {limit:.12g}" for word, limit in limits if limit is not None)
            noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            return f"{noun}, {bounds}" if bounds else noun
        case inspect.LiteralType():
            return "one of " + ", ".join(map(repr, info.values))
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return f"text in quotes that matches {info.pattern}" if info.pattern else "text in quotes"
        case inspect.TupleType():
            return f"a list of {len(info.item_types)}, each {_describe(info.item_types[0])}"
        case inspect.VarTupleType() | inspect.ListType():
            return f"a list, each item {_describe(info.item_type)}"
        case inspect.StructType():
            return "a table like { " + ", ".join(f"{field.name} = ..." for field in info.fields) + " }"
    return "of another type"
