"""The limits that protect a bench, as far as the config alone can break them. A simulation has no bench."""

from testbed.config.schema import Config
from testbed.devices.meters import METERS
from testbed.errors import InputError


def check_limits(config: Config) -> None:
    _check_band(config)
    _check_gain_caps(config)
    _check_ranges(config)
    _require_positioner_limits(config)


def require_bus_keys(config: Config) -> None:
    bus = config.bus
    if bus.is_exposed and not bus.insecure:
        raise InputError(
            f"{config.path}: [bus]: address {bus.address} is not loopback, so anyone on that network could turn RF "
            'on. Run `testbed keys` and set keys = "keys" for CURVE, or accept the risk with insecure = true'
        )


def _check_band(config: Config) -> None:
    frequency_hz = config.bench.frequency_hz
    low, high = config.bench.band
    if not low <= frequency_hz <= high:
        raise InputError(
            f"{config.path}: [bench]: band_hz must be [lowest, highest], with frequency_hz = {frequency_hz} within it"
        )


def _check_gain_caps(config: Config) -> None:
    for number, et in config.ets.items():
        section = et.section
        if section.gain_db > section.gain_cap_db:
            raise InputError(
                f"{config.path}: [[et]] with id = {number}: "
                f"gain_db {section.gain_db:g} is above max_gain_db {section.gain_cap_db:g}"
            )


def _check_ranges(config: Config) -> None:
    def check(key: str, value: float, device: str, low: float, high: float) -> None:
        if not low <= value <= high:
            raise InputError(
                f"{config.path}: {key} = {value:.12g} is not valid; {device} takes {low:.12g} to {high:.12g}"
            )

    frequency_hz = config.bench.frequency_hz
    for er in config.ers.values():
        check("frequency_hz", frequency_hz, "the meter", *METERS[er.section.meter].frequency_range_hz)
    for number, et in config.ets.items():
        check("gain_db", et.section.gain_db, f"ET {number}", et.radio.least_gain_db, 0)
        check("frequency_hz", frequency_hz, f"ET {number}", *et.radio.frequency_range_hz)


def _require_positioner_limits(config: Config) -> None:
    entry = config.positioner
    if entry and not entry.section.limits and not entry.kind.by_hand:
        raise InputError(
            f"{config.path}: [positioner]: a machine needs its limits in the room: "
            "limits = { x_m = [0, 1], y_m = [0, 1] }"
        )
