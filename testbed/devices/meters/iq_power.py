"""Power from a receiver's IQ samples, for the Pluto and for SoapySDR receivers."""

import math
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta

from testbed.devices.base import MeterSettings, Sample
from testbed.errors import DeviceError

if TYPE_CHECKING:
    from numpy.typing import NDArray

_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)  # a strong signal leaks 92 dB down


class IqSettings(MeterSettings, frozen=True):
    samples: Annotated[int, Meta(ge=256, le=1_048_576)] = 4096
    """The number of IQ samples in one reading."""
    full_scale_dbm: Annotated[float, Meta(ge=-150, le=60)] | None = None
    """The level that reads 0 dBFS. With it, readings are in dBm."""

    def power_unit(self) -> Literal["dBFS", "dBm"]:
        return "dBFS" if self.full_scale_dbm is None else "dBm"


def to_sample(iq: "NDArray[Any]", settings: IqSettings, clips_at: float, band: tuple[float, float] | None) -> Sample:
    """Full scale is 1. `band` is in cycles a sample; with None, all but the receiver's DC offset counts."""
    power = float(iq.var())
    if not power > 0:
        raise DeviceError("its samples are constant, without even noise")
    if band:
        power = _power_within(iq, *band)
    peak = float(max(abs(iq.real).max(), abs(iq.imag).max()))  # a signal outside the band clips the carrier too
    return Sample(10 * math.log10(max(power, 1e-30)) + (settings.full_scale_dbm or 0), saturated=peak >= clips_at)


def _power_within(iq: "NDArray[Any]", lowest: float, highest: float) -> float:
    import numpy as np  # which an ET does without

    count = len(iq)
    cycles = np.fft.fftfreq(count)
    margin = len(_BLACKMAN_HARRIS) / count  # over which the window spreads a carrier at the band's edge
    spectrum = np.fft.fft(iq * _window(count))
    within = spectrum[(cycles >= lowest - margin) & (cycles <= highest + margin)]
    return float(np.sum(np.abs(within) ** 2)) / count**2


@cache
def _window(count: int) -> "NDArray[Any]":
    """Its mean square is 1, so it keeps a carrier's power."""
    import numpy as np

    turns = math.tau * np.arange(count) / count
    window = np.sum([weight * np.cos(order * turns) for order, weight in enumerate(_BLACKMAN_HARRIS)], axis=0)
    return np.asarray(window / np.sqrt(np.mean(window**2)))
