"""The config's JSON Schema, made from the sections' own declarations. It is of draft 7, which editors know best."""

import json
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from typing import Any

import msgspec

from testbed.config.ets import SECOND_CHANNEL
from testbed.config.experiments import MOCK_KEYS
from testbed.config.keys import Key, keys_of
from testbed.config.schema import EtSection, MockSection
from testbed.config.tables import DRIVERS, SECTIONS, key_types
from testbed.devices.base import Metres
from testbed.protocols.events import EtId
from testbed.trial.places import Grid

log = logging.getLogger(__name__)

SCHEMA_FILE = "testbed.schema.json"  # as the first line of configs/lab.toml names it

Schema = dict[str, Any]

_LINK = re.compile(r"\[([^][]+)\]\([^)]+\)")
_NEVER_SWEPT = ("name", "order")


def schema_text() -> str:
    return json.dumps(config_schema(), indent=1) + "\n"


def config_schema() -> Schema:
    et = _with_drivers("[[et]]")
    own_keys = [key for key in key_types(EtSection) if key != "radio"]
    et["allOf"].append({"if": {"required": [SECOND_CHANNEL]}, "then": {"propertyNames": {"enum": own_keys}}})
    er = {"$ref": "#/definitions/er"}
    tables = {
        "bench": _table(_keys_in("[bench]")),
        "notes": {"type": "object", "description": "Any keys and values. They are kept with the results."},
        "bus": _table(_keys_in("[bus]")),
        "et": _list_of(et),
        "er": {"anyOf": [er, _list_of(er)]},
        "positioner": _with_drivers("[positioner]"),
        "mock": _table(_keys_in("[mock]")),
        "experiment": _list_of(_experiment()),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A config of sdr-testbed",
        **_object(tables),
        "definitions": {"er": _with_drivers("[er]")},
    }


def _keys_in(table: str) -> list[Key]:
    return [key for section in SECTIONS[table] for key in keys_of(section)]


def _keys_by_driver(table: str) -> dict[str, list[Key]]:
    _, registry, attribute = DRIVERS[table]
    with redirect_stdout(sys.stderr):  # a plug-in may print as it loads
        drivers = registry.available(on_error=lambda error: log.warning("%s; the schema leaves it out", error))
    sections = {name: getattr(driver, attribute, None) for name, driver in drivers.items()}
    return {name: keys_of(section) for name, section in sorted(sections.items()) if section}


def _with_drivers(table: str) -> Schema:
    """An editor completes the keys of every driver. A rule for each driver then admits only its own."""
    choice = DRIVERS[table][0]
    drivers = _keys_by_driver(table)
    schema = _table(_keys_in(table))
    common = schema["properties"]
    common[choice]["enum"] = list(drivers)
    schema["allOf"] = []
    for name, keys in drivers.items():
        is_chosen: Schema = {"properties": {choice: {"const": name}}}
        if name != common[choice]["default"]:
            is_chosen["required"] = [choice]
        own = {key.name: _value(key.kind) for key in keys}
        rule = {"propertyNames": {"enum": list(common | own)}, "properties": own}
        schema["allOf"].append({"if": is_chosen, "then": rule})
    schema["properties"] = _of_any_driver(choice, drivers) | common
    return schema


def _of_any_driver(choice: str, drivers: Mapping[str, list[Key]]) -> dict[str, Schema]:
    variants: defaultdict[str, dict[str, Schema]] = defaultdict(dict)  # by key and driver
    for name, keys in drivers.items():
        for key in keys:
            variants[key.name][name] = _described(key)
    return {key: _any_of(choice, by_driver) for key, by_driver in variants.items()}


def _any_of(choice: str, by_driver: Mapping[str, Schema]) -> Schema:
    distinct: list[Schema] = []
    lines = []
    for schema in by_driver.values():
        if schema not in distinct:
            distinct.append(schema)
            names = " or ".join(f'"{name}"' for name, other in by_driver.items() if other == schema)
            lines.append(f"With {choice} = {names}: {schema.get('description', 'a key of its own.')}")
    merged = distinct[0] if len(distinct) == 1 else {"anyOf": distinct}
    return merged | {"description": "\n\n".join(lines)}


def _experiment() -> Schema:
    protocols = _keys_by_driver("[[experiment]]")
    of_mock = [key for key in keys_of(MockSection) if key.name in MOCK_KEYS]
    values = {key.name: _described(key) for key in (*of_mock, *_keys_in("[[experiment]]"))}
    values["protocol"]["enum"] = list(protocols)
    values["frequency_offset_hz"] = _first_choice(values["frequency_offset_hz"])  # a list is a sweep here
    for name, own in _of_any_driver("protocol", protocols).items():
        values[name] = _or(own, values[name]) if name in values else own
    keys = {name: each if name in _NEVER_SWEPT else _or(each, _sweep(each)) for name, each in values.items()}
    keys["ets"] = _or(values["ets"], _sweep({"anyOf": [_bare(values["ets"]), _sweep(_value(EtId))]}))
    grid = _table([*keys_of(Grid), Key("z_m", Metres, None, True, "The height.")])
    keys["position_m"] = _or(keys["position_m"], grid)
    return _object(keys)


def _sweep(value: Schema) -> Schema:
    return _list_of(_bare(value)) | {"minItems": 1}


def _or(described: Schema, other: Schema) -> Schema:
    """It keeps the description and the default of the first."""
    return _words_of(described) | {"anyOf": [_bare(described), other]}


def _first_choice(described: Schema) -> Schema:
    return _words_of(described) | dict(described["anyOf"][0])


def _words_of(schema: Schema) -> Schema:
    return {word: schema[word] for word in ("description", "default") if word in schema}


def _bare(schema: Schema) -> Schema:
    return {word: value for word, value in schema.items() if word not in _words_of(schema)}


def _list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _object(properties: dict[str, Schema]) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _table(keys: Iterable[Key]) -> Schema:
    keys = list(keys)
    required = [key.name for key in keys if key.is_required]
    return _object({key.name: _described(key) for key in keys}) | ({"required": required} if required else {})


def _described(key: Key) -> Schema:
    schema = _value(key.kind)
    if key.meaning:
        schema["description"] = _LINK.sub(r"\1", key.meaning)
    if key.default is not None:
        schema["default"] = key.default
    return schema


def _value(kind: Any) -> Schema:
    structs: dict[str, type[msgspec.Struct]] = {}
    for option in (kind, *getattr(kind, "__args__", ())):
        if isinstance(option, type) and issubclass(option, msgspec.Struct):
            structs[option.__name__] = option
    try:
        return dict(_for_toml(msgspec.json.schema(kind), structs))
    except TypeError:  # a plug-in's own type, which only its loader can judge
        return {}


def _for_toml(part: Any, structs: Mapping[str, type[msgspec.Struct]]) -> Any:
    """msgspec writes a later draft, and allows a null, which TOML does not have."""
    if isinstance(part, list):
        return [_for_toml(each, structs) for each in part if each not in (None, {"type": "null"})]
    if not isinstance(part, dict):
        return part
    if "$ref" in part:
        struct = structs.get(part["$ref"].rpartition("/")[2])
        return _table(keys_of(struct)) if struct else {}
    schema = {word: _for_toml(value, structs) for word, value in part.items() if word != "$defs"}
    if "prefixItems" in schema:
        schema["items"] = schema.pop("prefixItems")
    if len(schema.get("anyOf", ())) == 1:
        schema |= schema.pop("anyOf")[0]
    return schema
