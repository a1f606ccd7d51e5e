"""Silences a Pluto from any state, and proves it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from testbed.devices.radios import ad9361 as chip
from testbed.devices.radios.iio_link import Attribute, IioLink, Refusal
from testbed.errors import DeviceError

_IDENTITY = ("1.000000", "0.000000", "0.000000", "1.000000")


def count_channels(link: IioLink) -> int:
    """Those that the firmware has switched on."""
    gains = link.outputs_with(chip.PHY, "voltage", "hardwaregain")
    halves = link.outputs_with(chip.CORE, "voltage", "calibscale")
    return max(1, min(len(gains), len(halves) // 2))


def least_gains(link: IioLink) -> dict[Attribute, str]:
    channels = link.outputs_with(chip.PHY, "voltage", "hardwaregain")
    return {chip.TX_GAIN._replace(channel=one): f"{chip.LEAST_GAIN_DB:.6f}" for one in ("voltage0", *channels)}


def no_tones(link: IioLink) -> dict[Attribute, str]:
    """The DDS takes over whenever a buffer closes."""
    channels = link.outputs_with(chip.CORE, "altvoltage", "scale")
    return {Attribute(chip.CORE, "output", one, "scale"): "0.000000" for one in channels}


def shut_down(link: IioLink) -> None:
    """Tries every step. Raises unless the gain, the LO and the DDS all read back as off."""
    refusals: list[str] = []
    with _noted_in(refusals):
        chip.wake(link)
    off = least_gains(link) | {chip.TX_POWERDOWN: "1"} | no_tones(link)
    for attribute, value in off.items():
        with _noted_in(refusals):
            link.write(attribute, value)
    left_on: list[str] = []
    for attribute in off:
        with _noted_in(left_on):
            left_on.extend(link.changes([attribute]))
    # Identity is for the next user. If the chip may still transmit, zeros at least cut off its samples.
    for channel in range(count_channels(link)):
        for attribute, value in zip(chip.coefficients(channel), _IDENTITY, strict=True):
            with suppress(Refusal):
                link.write(attribute, "0.000000" if left_on else value)
    if left_on:
        raise DeviceError(f"it may still transmit: {'; '.join(left_on + refusals)}")


@contextmanager
def _noted_in(refusals: list[str]) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        refusals.append(str(refusal))
