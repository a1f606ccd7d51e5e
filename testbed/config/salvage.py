"""What `testbed off` needs of a config, read from a file in any state: the bus and the radios."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct

from testbed.config.ets import SECOND_CHANNEL, first_channels_first, on_second_channel
from testbed.config.load import config_path, load_config
from testbed.config.schema import BenchSection, BusSection, Config, Er, ErSection, Et, EtSection, MockSection
from testbed.config.tables import build, key_types
from testbed.devices.base import MeterSettings
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import ScaleSettings
from testbed.devices.radios import RADIOS
from testbed.errors import InputError, MissingKeyError
from testbed.files.text import read_text, with_home
from testbed.files.toml import MAX_CONFIG_BYTES, parse_toml
from testbed.protocols.receivers import HUB

S = TypeVar("S", bound=Struct)

_HEADER = re.compile(r"\[+[ \t]*([A-Za-z_][\w.-]*)[ \t]*\]*[ \t]*(?:#.*)?")
_RADIO_KEY = re.compile(r"""["']?(?:uri|serial|args)\b""", re.IGNORECASE)


@dataclass(frozen=True)
class Salvage:
    """`config` has the listed ETs alone. The doubts say why it may not name the right bus, or every radio."""

    config: Config
    bus_doubts: list[str]
    radio_doubts: list[str]


def salvage_config(path: Path | None, mode: str | None) -> Salvage:
    file = config_path(path)
    bus_doubts: list[str] = []
    doubts: list[str] = []
    text = read_text(file, MAX_CONFIG_BYTES)
    tables = _tables(text, file, doubts)
    code = re.sub("#.*", "", text).lower()  # for a key that is misspelt, or has lost its table

    def section(kind: type[S], name: str, *vital: str) -> S:
        table = {key: value for other, keys in tables if other == name for key, value in keys.items()}
        if name == "bench":  # silencing a real radio can do no harm, so a mode that cannot be read is hardware
            unsaid = "hardware" if re.search("[\"']hardware", code) else "mock"
            table["mode"] = mode or (table.get("mode", unsaid) if _fits(kind, table, "mode") else "hardware")
        elif "address" not in table and "tcp://" in code:
            bus_doubts.append("[bus] address cannot be read")
        if isinstance(table.get("keys"), str):
            table["keys"] = str(file.absolute().parent / with_home(table["keys"].replace("\\", "/")))
        bus_doubts.extend(f"[{name}] {key} cannot be read" for key in vital if not _fits(kind, table, key))
        return build(kind, {key: value for key, value in table.items() if _fits(kind, table, key)}, "")

    bench, bus = section(BenchSection, "bench"), section(BusSection, "bus", "address")
    ets: dict[int, Et] = {}
    for position, table in first_channels_first([keys for name, keys in tables if name == "et"]):
        try:
            et = _et(table, ets, f"[[et]] number {position}")
            if ets.setdefault(et.section.id, et) != et:
                doubts.append(f"two [[et]] tables have id = {et.section.id}")
        except InputError as error:
            doubts.append(str(error))
    er = Er(ErSection(), ScaleSettings(), MeterSettings())
    return Salvage(
        Config(file, bench, bus, dict(sorted(ets.items())), {HUB: er}, MockSection(), []), bus_doubts, doubts
    )


def simulated_ets(config: Config) -> dict[int, Et]:
    """With those that only [mock] names, if the file can be read that far."""
    try:
        return load_config(config.path, "mock", lenient=True).ets
    except InputError:
        return config.ets


def _et(table: dict[str, Any], ets: dict[int, Et], where: str) -> Et:
    # One that has an address of its own too is taken for a radio of its own, which must be silenced.
    if SECOND_CHANNEL in table and not any(map(_RADIO_KEY.match, table)):
        section = build(EtSection, {key: table[key] for key in table.keys() & {"id", SECOND_CHANNEL}}, where)
        return on_second_channel(section, ets, where)
    radio = str(table.get("radio", "pluto")).strip().lower()
    section = build(EtSection, {key: table[key] for key in table.keys() & {"id"}} | {"radio": radio}, where)
    kind = RADIOS[radio].Settings
    # Without one of these, the driver could reach another radio than the one that is meant.
    kept = {key: value for key, value in table.items() if key in kind.link_keys or _fits(kind, table, key)}
    if not _fits(kind, table, "timeout_s"):
        del kept["timeout_s"]
    return Et(section, build(kind, kept, where))


def _fits(kind: type[Struct], table: dict[str, Any], key: str) -> bool:
    """Whether the key is absent or has a valid value."""
    try:
        build(kind, {key: table[key]} if key in table else {}, "")
    except MissingKeyError:  # another key, which says nothing of this one
        return True
    except InputError:
        return False
    return True


def _tables(text: str, file: Path, doubts: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Line by line if the file is not valid TOML. The value of a line that cannot be read is its error."""
    try:
        groups = parse_toml(text, file).items()
        tables = [(name, t) for name, group in groups for t in (group if isinstance(group, list) else [group])]
    except InputError:
        tables = [("", {})]
        for line in map(str.strip, text.split("\n")):
            key = line.partition("=")[0].strip(" \t\"'").lower()
            if header := _HEADER.fullmatch(line[:200]):
                tables.append((header[1].lower(), {}))
            elif tables[-1][0] in ("bench", "bus", "et", "er") or _RADIO_KEY.match(line):
                if key in tables[-1][1] and tables[-1][0] in ("et", "er"):  # the header between two tables is lost
                    tables.append((tables[-1][0], {}))
                try:
                    tables[-1][1].update(parse_toml(line, file))
                except InputError as error:
                    tables[-1][1][key] = error
    tables = [(name, table) for name, table in tables if isinstance(table, dict)]
    for name, table in tables:
        addresses = {"uri", "serial", "args"} & table.keys()
        if addresses and name not in ("et", "notes") and not (name == "er" and _is_meter(table, addresses)):
            doubts.append(f"[{name}] may be a misspelt [[et]]")
    return tables


def _is_meter(table: dict[str, Any], addresses: set[str]) -> bool:
    """An [[er]] has an id, as an [[et]] has. Its address must then be one that its meter takes."""
    if "id" not in table:
        return True
    try:
        meter = METERS[str(table.get("meter")).strip().lower()]
    except InputError:
        return False
    return addresses <= key_types(meter.Settings).keys() and not {"radio", "gain_db"} & table.keys()
