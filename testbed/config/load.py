"""Reads one config file into a Config."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from testbed.config.ers import simulated_ers, tables_of_ers
from testbed.config.ets import read_ets, require_first_channels
from testbed.config.experiments import expand_experiments
from testbed.config.limits import check_limits, require_bus_keys
from testbed.config.mock_ets import EtIds, check_keys_by_et, named_ids, needed_ids
from testbed.config.paths import absolute_path
from testbed.config.protocol_objects import refuse_on_a_bench, to_named_toml
from testbed.config.radios import check_devices
from testbed.config.schema import (
    FILE_KEYS,
    BenchSection,
    BusSection,
    Config,
    Er,
    ErSection,
    Et,
    EtSection,
    MachineSection,
    MockSection,
    Point,
    PositionerEntry,
    PositionerSection,
)
from testbed.config.tables import (
    TABLE_NAMES,
    as_list,
    as_table,
    build,
    driver_of,
    key_types,
    machine_of,
    refuse_unknown,
)
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import ScaleSettings
from testbed.devices.positioners import POSITIONERS
from testbed.devices.radios import RADIOS
from testbed.errors import InputError
from testbed.files.text import read_text, with_home
from testbed.files.toml import MAX_CONFIG_BYTES, parse_toml, to_toml
from testbed.protocols.protocol import Protocol
from testbed.protocols.receivers import HUB
from testbed.trial.protocols import PROTOCOLS

S = TypeVar("S", bound=msgspec.Struct)
ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | None

_PATH_KEYS = ("keys", "calibration_file", *FILE_KEYS)


def config_path(path: str | os.PathLike[str] | None) -> Path:
    file = with_home((os.environ.get("TESTBED_CONFIG") or "configs/lab.toml") if path is None else path)
    if not os.path.exists(file):  # noqa: PTH110 - Path.exists raises on a name that is too long
        raise InputError(f"{file}: no such config file. Name one, set TESTBED_CONFIG, or write one with `testbed init`")
    return file


def load_config(
    source: ConfigSource = None, mode: str | None = None, *, lenient: bool = False, has_bench: bool = True
) -> Config:
    """`mode`, if given, replaces the file's. Paths in a dict are relative to the working directory.

    `lenient` is for commands that cannot turn RF on: it skips the experiments, and allows a bus without keys.
    `has_bench` is False for `simulate` alone, which opens no device and no bus.
    """
    protocols: dict[str, Protocol] = {}
    if isinstance(source, Mapping):
        file = Path("config")
        own_text, protocols = to_named_toml(source)
    elif source is None or isinstance(source, str | os.PathLike):
        file = config_path(source)
        own_text = read_text(file, MAX_CONFIG_BYTES)
    else:
        raise InputError(f"a config is the path of a file, or a dict, not {source!r:.60}")
    if has_bench:
        refuse_on_a_bench(protocols)
    document = parse_toml(own_text, file)
    refuse_unknown(document, TABLE_NAMES, str(file))
    tables = {name: as_table(document.get(name, {}), f"{file}: [{name}]") for name in ("bench", "bus", "mock")}
    er_tables = tables_of_ers(document, file)
    for name, table in (*tables.items(), *(("er", table) for table in er_tables)):
        for key in table.keys() & _PATH_KEYS:
            table[key] = absolute_path(table[key], key, file, f"{file}: [{name}]")
    bench = _section(BenchSection, tables["bench"] | ({"mode": mode} if mode is not None else {}), f"{file}: [bench]")
    mock = _section(MockSection, tables["mock"], f"{file}: [mock]")
    et_tables = _table_list(document, "et", file)
    ets = read_ets(et_tables, file, has_unlisted=bench.mode != "hardware" and (mock.ets or 0) > len(et_tables))
    ids = EtIds(tuple(ets))
    if bench.mode != "hardware":
        ids = named_ids(tuple(ets), mock) or _ids_from_experiments(document, mock, file, lenient)
        check_keys_by_et(mock, ids.bench, file)
        ets = {number: ets.get(number) or Et(EtSection(number), RADIOS["pluto"].Settings()) for number in ids.bench}
        require_first_channels(ets, file)
    elif not ets:
        raise InputError(f"{file}: hardware mode needs an [[et]] table for each transmitter")
    ers = _ers(er_tables, bench, file)
    if bench.mode != "hardware":
        ers = simulated_ers(ers, mock)
    bus = _section(BusSection, tables["bus"], f"{file}: [bus]")
    with PROTOCOLS.including(protocols):
        points = (
            []
            if lenient
            else expand_experiments(_table_list(document, "experiment", file), ids, tuple(ers), mock, file)
        )
    notes = as_table(document.get("notes", {}), f"{file}: [notes]")
    positioner = _positioner(document["positioner"], f"{file}: [positioner]") if "positioner" in document else None
    on_disk = not isinstance(source, Mapping)
    text = own_text if on_disk else _portable_text(document, points)
    config = Config(file, bench, bus, ets, ers, mock, points, notes, text, on_disk, positioner, has_bench, protocols)
    if has_bench:
        check_limits(config)
    if has_bench and not lenient:
        require_bus_keys(config)
        check_devices(config)
    return config


def with_experiment(config: Config, keys: dict[str, Any], ids: tuple[int, ...], ers: tuple[int, ...] = ()) -> Config:
    """The config with this one experiment, on these ETs and ERs, in place of its own. Paths are as in a dict."""
    text, protocols = to_named_toml(keys)
    refuse_on_a_bench(protocols)
    table = parse_toml(text, config.path)
    points = expand_experiments([table], EtIds(ids), ers or tuple(config.ers), config.mock, Path("train"))
    return dataclasses.replace(config, points=points)


def _section(section: type[S], table: dict[str, Any], where: str) -> S:
    refuse_unknown(table, key_types(section), where)
    return build(section, table, where)


def _table_list(document: dict[str, Any], name: str, file: Path) -> list[dict[str, Any]]:
    tables = document.get(name, [])
    if not isinstance(tables, list):
        raise InputError(f"{file}: write [[{name}]], with double brackets, above each {name}")
    return [as_table(table, f"{file}: [[{name}]]") for table in tables]


def _ids_from_experiments(document: dict[str, Any], mock: MockSection, file: Path, lenient: bool) -> EtIds:
    try:
        return needed_ids(_table_list(document, "experiment", file), mock, file)
    except InputError:
        if not lenient:
            raise
        return needed_ids([], mock, file)


def _portable_text(document: dict[str, Any], points: list[Point]) -> str:
    """Of a config that was given as a dict. Its paths are absolute, so that a daemon can read it anywhere."""
    paths = {point.parameters[key]: point.mock[key] for point in points for key in point.mock.keys() & FILE_KEYS}
    if paths:
        for table in document["experiment"]:
            for key in table.keys() & FILE_KEYS:
                table[key] = [paths.get(text, text) for text in as_list(table[key])]
    return to_toml(document)


def _positioner(value: object, where: str) -> PositionerEntry:
    table = as_table(value, where)
    kind = driver_of(POSITIONERS, table, "kind", PositionerSection().kind, where)
    refuse_unknown(table, [*key_types(PositionerSection), *key_types(kind.Settings)], where)
    return PositionerEntry(build(PositionerSection, table, where), build(kind.Settings, table, where))


def _ers(tables: list[dict[str, Any]], bench: BenchSection, file: Path) -> dict[int, Er]:
    ers: dict[int, Er] = {}
    for position, table in enumerate(tables, 1):
        where = f"{file}: [er]" if len(tables) == 1 else f"{file}: [[er]] number {position}"
        if len(tables) > 1 and "id" not in table:
            raise InputError(f"{where}: the key id is missing")
        er = _er(table, bench, where)
        if er.section.id in ers:
            raise InputError(f"{where}: id = {er.section.id} is already taken")
        ers[er.section.id] = er
    if HUB not in ers:
        raise InputError(f"{file}: one [[er]] must have id = {HUB}: it is the hub, at the bus's address")
    return dict(sorted(ers.items()))


def _er(table: dict[str, Any], bench: BenchSection, where: str) -> Er:
    meter = driver_of(METERS, table, "meter", ErSection().meter, where)
    sections = (ErSection, MachineSection, ScaleSettings, meter.Settings)
    refuse_unknown(table, [key for section in sections for key in key_types(section)], where)
    er = Er(
        build(ErSection, table, where),
        build(ScaleSettings, table, where),
        build(meter.Settings, table, where),
        machine_of(table, meter.Settings, where),
    )
    if conflict := er.scale.conflict(meter(er.driver, bench.frequency_hz).unit):
        raise InputError(f"{where}: {conflict}")
    return er
