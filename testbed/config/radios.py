"""Whether the devices of a config can work together."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from testbed.config.schema import Config
from testbed.devices.base import MeterSettings
from testbed.devices.meters.soapy import SoapyMeterSettings
from testbed.devices.radios.soapy.settings import SoapyAddress
from testbed.errors import InputError
from testbed.findings import Finding, finding
from testbed.protocols.receivers import HUB

_ONE_FREQUENCY_WITHIN_HZ = 0.02  # as for the doctor's "one clock"
_SEARCHED_HZ = 20_000
_ADDRESS_KEYS = ("resource", "host", "port", "uri", "serial", "device", "i2c_bus", "address")


def check_devices(config: Config) -> None:
    _refuse_shared_devices(config)
    _refuse_shared_meters(config)
    for er in config.ers:
        _refuse_unheard_carriers(config, er)


def meter_name(meter: MeterSettings) -> str | None:
    """What tells this meter from the others on its machine. None if that is not known."""
    if meter.missing():
        return None
    if isinstance(meter, SoapyAddress):
        return meter.device_name()
    keys = [key for key in _ADDRESS_KEYS if getattr(meter, key, None) is not None]
    # The channels of a chip on I2C share one converter, which two daemons would switch under each other.
    if keys and hasattr(meter, "channel") and "i2c_bus" not in keys:
        keys.append("channel")
    return ", ".join(f"{key} = {_one_spelling(str(getattr(meter, key)))}" for key in keys) or None


def _one_spelling(address: str) -> str:
    if address.startswith("/"):
        return os.path.realpath(address)
    address = address.strip().lower().replace("localhost", "127.0.0.1")
    return re.sub("^(tcpip|usb|gpib)0::", r"\1::", address)  # VISA's first board needs no number


def _real_meters(config: Config) -> dict[str, MeterSettings]:
    """By their ERs' names. Simulated further ERs may all have the keys of the hub."""
    if config.bench.mode != "hardware" or len(config.ers) == 1:
        return {"the ER": config.er.driver}
    return {f"ER {number}": er.driver for number, er in config.ers.items()}


def _refuse_shared_meters(config: Config) -> None:
    """Only on loopback does the config show that all run on one machine. Elsewhere the daemons find out."""
    if not config.address.is_loopback:
        return
    users: dict[str, str] = {}
    for er, meter in _real_meters(config).items():
        name = meter_name(meter)
        if name and users.setdefault(name, er) != er:
            raise InputError(f"{config.path}: {users[name]} and {er} both have the meter {name}; give each its own")


def _refuse_shared_devices(config: Config) -> None:
    """A SoapySDR device opens for one process."""
    users = {f"ET {number}": et.driver for number, et in config.radios.items()} | _real_meters(config)
    addresses = {name: driver for name, driver in users.items() if isinstance(driver, SoapyAddress) and driver.args}
    for (name, one), (other_name, other) in combinations(addresses.items(), 2):
        if one.device_name() != other.device_name():
            continue
        has_serial = "serial" in one.device_args()
        if not has_serial and not config.address.is_loopback:
            continue  # each machine may have its own device under the same args
        is_shared_out = one.channel != other.channel or isinstance(other, MeterSettings)
        if is_shared_out or (has_serial and config.bench.mode == "hardware"):
            raise InputError(
                f"{config.path}: {name} and {other_name} are both on the device {one.args}. It opens for one daemon, "
                "whatever its number of channels, so give each its own, with serial= in args. "
                "For two ETs on one radio, use second_channel_of"
            )


def _refuse_unheard_carriers(config: Config, er: int) -> None:
    """A SoapySDR meter listens to a narrow band, and a Pluto's offset tone is not on `frequency_hz`."""
    meter = config.ers[er].driver
    table = "[er]" if er == HUB else f"the [[er]] with id = {er}"
    if not isinstance(meter, SoapyMeterSettings):
        return
    frequency_hz = config.bench.frequency_hz
    lowest_hz, highest_hz = meter.band_hz(frequency_hz)
    for et, carrier_hz in _carriers_hz(config, config.ets, frequency_hz).items():
        if not lowest_hz <= carrier_hz <= highest_hz:
            raise InputError(
                f"{config.path}: the meter would not hear ET {et}, whose carrier is not where it listens; "
                f"set offset_hz = {round(carrier_hz - frequency_hz, -3):z.0f} in {table}"
            )


def planned_carrier_caveats(config: Config) -> list[Finding]:
    """Of the first point whose radios cannot land on one frequency. One that follows separate clocks does not mind."""
    benches = {
        (point.roster, point.conditions.frequency_hz or config.bench.frequency_hz): None
        for point in config.points
        if point.protocol_settings.get("clocks") != "separate"
    }
    for roster, frequency_hz in benches:
        if caveats := carrier_caveats(config, roster, frequency_hz):
            return caveats
    return []


def carrier_caveats(config: Config, roster: Sequence[int], frequency_hz: int) -> list[Finding]:
    kinds = _one_of_each_kind(config, roster, frequency_hz)
    carriers_hz = _carriers_hz(config, kinds, frequency_hz)
    apart_hz = _apart_hz(carriers_hz.values())
    if apart_hz <= _ONE_FREQUENCY_WITHIN_HZ:
        return []
    facts = {
        "ets": sorted([min(carriers_hz, key=carriers_hz.__getitem__), max(carriers_hz, key=carriers_hz.__getitem__)]),
        "apart_hz": apart_hz,
        "frequency_hz": frequency_hz,
    }
    for other_hz in _nearby_hz(config, frequency_hz):
        if _apart_hz(_carriers_hz(config, kinds, other_hz).values()) <= _ONE_FREQUENCY_WITHIN_HZ:
            return [finding("carriers_differ", **facts, better_hz=other_hz)]
    return [finding("carriers_never_agree", **facts)]


def _one_of_each_kind(config: Config, roster: Sequence[int], frequency_hz: int) -> list[int]:
    """So that a search stays quick with many ETs. Radios that agree on five frequencies are taken to be alike."""
    kinds: dict[tuple[float | None, ...], int] = {}
    for number in roster:
        et = config.ets[number]
        kinds.setdefault(tuple(et.radio.carrier_hz_of(et.driver, frequency_hz + hz) for hz in (0, 2, 4, 6, 8)), number)
    return list(kinds.values())


def _carriers_hz(config: Config, ets: Iterable[int], frequency_hz: int) -> dict[int, float]:
    """Of those whose drivers can tell."""
    carriers = {et: config.ets[et].radio.carrier_hz_of(config.ets[et].driver, frequency_hz) for et in ets}
    return {et: hz for et, hz in carriers.items() if hz is not None}


def _apart_hz(carriers_hz: Iterable[float]) -> float:
    in_order = sorted(carriers_hz)
    return in_order[-1] - in_order[0] if in_order else 0.0


def _nearby_hz(config: Config, frequency_hz: int) -> Iterator[int]:
    """The nearest first. Only even ones, since some drivers drop the last bit."""
    low, high = config.bench.band_hz or (0, frequency_hz + _SEARCHED_HZ)
    for away_hz in range(1, _SEARCHED_HZ):
        for other_hz in (frequency_hz + away_hz, frequency_hz - away_hz):
            if other_hz % 2 == 0 and low <= other_hz <= high:
                yield other_hz
