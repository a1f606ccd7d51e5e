"""Where the AD9361's synthesiser puts a carrier. It is in the Pluto, the USRP B2xx and the bladeRF 2.

Its steps are about a hertz apart at 915 MHz, and the makers' drivers do not all choose the same one.
"""

import math
from fractions import Fraction

_MODULUS = 8_388_593
_LEAST_VCO_HZ = 6_000_000_000
_MOST_COMPARED_HZ = 80_008_000
_USRP_REFERENCE_HZ = 40_000_000


def as_analog_devices_tunes(frequency_hz: int, reference_hz: int) -> float:
    """Their driver, in Linux and in libbladeRF, keeps the frequency in units of 2 Hz and takes the nearest step."""
    even_hz = frequency_hz // 2 * 2
    step_hz = _step_hz(even_hz, reference_hz)
    return float(math.floor(even_hz / step_hz + Fraction(1, 2)) * step_hz)


def as_uhd_tunes(frequency_hz: int) -> float:
    """Before its release 4.10, UHD takes the step below."""
    step_hz = _step_hz(frequency_hz, _USRP_REFERENCE_HZ)
    return float(math.floor(frequency_hz / step_hz) * step_hz)


def _step_hz(frequency_hz: int, reference_hz: int) -> Fraction:
    compared_hz = 2 * reference_hz if 2 * reference_hz <= _MOST_COMPARED_HZ else reference_hz
    divider = 2
    while max(frequency_hz, 1) * divider < _LEAST_VCO_HZ:
        divider *= 2
    return Fraction(compared_hz, _MODULUS * divider)
