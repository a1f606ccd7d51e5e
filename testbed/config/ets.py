"""Reads the [[et]] tables. An ET has a radio, or the second channel of another ET's."""

from pathlib import Path
from typing import Any

from msgspec import structs

from testbed.config.schema import Et, EtSection, MachineSection
from testbed.config.tables import build, driver_of, key_types, machine_of, refuse_unknown
from testbed.devices.base import MultiChannelRadio
from testbed.devices.radios import RADIOS
from testbed.errors import InputError

SECOND_CHANNEL = "second_channel_of"


def read_ets(tables: list[dict[str, Any]], file: Path, has_unlisted: bool) -> dict[int, Et]:
    """`has_unlisted` says that a simulated bench has more ETs than these."""
    is_one_radio = len(tables) == 2 and any(SECOND_CHANNEL in table for table in tables) and not has_unlisted
    ets: dict[int, Et] = {}
    for position, table in first_channels_first(tables):
        where = f"{file}: [[et]] number {position}"
        et = _second(table, ets, where) if SECOND_CHANNEL in table else _first(table, is_one_radio, where)
        if et.section.id in ets:
            raise InputError(f"{where}: id = {et.section.id} is already taken")
        ets[et.section.id] = et
    return dict(sorted(ets.items()))


def first_channels_first(tables: list[dict[str, Any]]) -> list[tuple[int, dict[str, Any]]]:
    """Each with its position in the file."""
    return sorted(enumerate(tables, 1), key=lambda numbered: SECOND_CHANNEL in numbered[1])


def on_second_channel(section: EtSection, ets: dict[int, Et], where: str) -> Et:
    number = section.second_channel_of or 0
    where = f"{where}: {SECOND_CHANNEL} = {number}"
    first = ets.get(number)
    if first is None or first.section.second_channel_of:
        raise InputError(f"{where} must be the id of another [[et]], which has the radio")
    if not issubclass(first.radio, MultiChannelRadio):
        raise InputError(f"{where}, but the driver {first.section.radio!r} has only one channel")
    if refusal := first.driver.refusal_of_second_channel():
        raise InputError(f"{where}, but {refusal}")
    for other in ets.values():
        if other.section.second_channel_of == number:
            raise InputError(f"{where}, but ET {other.section.id} has that channel already")
    return Et(structs.replace(section, radio=first.section.radio), first.driver, first.machine)


def require_first_channels(ets: dict[int, Et], file: Path) -> None:
    for number, et in ets.items():
        if (first := et.section.second_channel_of) and first not in ets:
            raise InputError(f"{file}: ET {number} is on the radio of ET {first}, which ets in [mock] leaves out")


def _first(table: dict[str, Any], is_one_radio: bool, where: str) -> Et:
    radio = driver_of(RADIOS, table, "radio", "pluto", where)
    refuse_unknown(table, [*key_types(EtSection), *key_types(MachineSection), *key_types(radio.Settings)], where)
    defaults = radio.Settings.defaults_when_alone if is_one_radio else {}
    section = build(EtSection, table, where)
    return Et(section, build(radio.Settings, defaults | table, where), machine_of(table, radio.Settings, where))


def _second(table: dict[str, Any], ets: dict[int, Et], where: str) -> Et:
    et = on_second_channel(build(EtSection, table, where), ets, where)
    of_the_radio = {"radio", *key_types(MachineSection), *key_types(type(et.driver))}
    if shared := sorted(table.keys() & of_the_radio):
        raise InputError(
            f"{where}: {shared[0]} is the whole radio's, so give it only in the table of ET {table[SECOND_CHANNEL]}"
        )
    refuse_unknown(table, key_types(EtSection), where)
    return et
