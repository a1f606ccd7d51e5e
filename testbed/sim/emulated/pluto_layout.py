"""The attributes of an emulated Pluto, as it comes from the factory, and which values each accepts."""

import errno

from testbed.devices.radios.pluto import Pluto
from testbed.sim.emulated.iiod import Key

PHY, CORE, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
REFERENCE_HZ = 40_000_000

XO: Key = (PHY, "", "", "xo_correction")
ENSM: Key = (PHY, "", "", "ensm_mode")
TX_LO: Key = (PHY, "OUTPUT", "altvoltage1", "frequency")
TX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage1", "powerdown")
TX_GAIN: Key = (PHY, "OUTPUT", "voltage0", "hardwaregain")
TX_RATE: Key = (PHY, "OUTPUT", "voltage0", "sampling_frequency")
TX_BANDWIDTH: Key = (PHY, "OUTPUT", "voltage0", "rf_bandwidth")
TX_PORT: Key = (PHY, "OUTPUT", "voltage0", "rf_port_select")
RX_LO: Key = (PHY, "OUTPUT", "altvoltage0", "frequency")
RX_GAIN: Key = (PHY, "INPUT", "voltage0", "hardwaregain")
RX_GAIN_MODE: Key = (PHY, "INPUT", "voltage0", "gain_control_mode")
RX_RATE: Key = (PHY, "INPUT", "voltage0", "sampling_frequency")
SCALE_I: Key = (CORE, "OUTPUT", "voltage0", "calibscale")
Q_INTO_I: Key = (CORE, "OUTPUT", "voltage0", "calibphase")
SCALE_Q: Key = (CORE, "OUTPUT", "voltage1", "calibscale")
I_INTO_Q: Key = (CORE, "OUTPUT", "voltage1", "calibphase")

FORMATS = {
    (device, direction, channel): layout
    for device, direction, layout in ((CORE, "OUTPUT", "le:S16/16>>0"), (ADC, "INPUT", "le:S12/16>>0"))
    for channel in ("voltage0", "voltage1")
}

NAMES = {(CORE, "OUTPUT", f"altvoltage{tone}"): f"TX1_{'IQ'[tone // 2]}_F{tone % 2 + 1}" for tone in range(4)}

_RANGES = {
    "xo_correction": (REFERENCE_HZ - 8000, REFERENCE_HZ + 8000),
    "sampling_frequency": (2_083_333, 61_440_000),
    "rf_bandwidth": (200_000, 40_000_000),
    "powerdown": (0, 1),
    "calibscale": (-1.99995, 1.99995),
    "calibphase": (-1.99995, 1.99995),
    "scale": (0, 1),
}
_WHOLE = {"frequency", "xo_correction", "sampling_frequency", "rf_bandwidth", "powerdown", "phase", "raw"}
_WORDS = {
    "ensm_mode": ("sleep", "wait", "alert", "fdd"),
    "gain_control_mode": ("manual", "fast_attack", "slow_attack", "hybrid"),
    "rf_port_select": ("A", "B"),
}


def dds(tone: int, attribute: str) -> Key:
    """Tones 0 and 1 are on I, 2 and 3 on Q."""
    return (CORE, "OUTPUT", f"altvoltage{tone}", attribute)


def factory_values(xo_correction: int) -> dict[Key, str]:
    values = {
        XO: str(xo_correction),
        ENSM: "fdd",
        TX_LO: "2450000000",
        TX_POWERDOWN: "0",
        TX_GAIN: "-10.000000 dB",
        TX_RATE: "30720000",
        TX_BANDWIDTH: "18000000",
        TX_PORT: "A",
        RX_LO: "2400000000",
        (PHY, "OUTPUT", "altvoltage0", "powerdown"): "0",
        RX_GAIN: "71.000000 dB",
        RX_GAIN_MODE: "slow_attack",
        RX_RATE: "30720000",
        (PHY, "INPUT", "voltage0", "rf_bandwidth"): "18000000",
        (PHY, "INPUT", "out", "voltage_filter_fir_en"): "0",
        SCALE_I: "1.000000",
        Q_INTO_I: "0.000000",
        SCALE_Q: "1.000000",
        I_INTO_Q: "0.000000",
    }
    values |= {(*channel, "sampling_frequency"): "30720000" for channel in FORMATS}
    for tone in range(4):
        values |= {
            dds(tone, "frequency"): "1000000",
            dds(tone, "phase"): "90000" if tone < 2 else "0",
            dds(tone, "scale"): "0.000000",
            dds(tone, "raw"): "1",
        }
    return values


def accept(key: Key, value: str) -> str:
    """The value as it will read back. Raises EINVAL as the kernel driver would."""
    name = key[3]
    if name in _WORDS:
        if value not in _WORDS[name]:
            raise OSError(errno.EINVAL, "not one of the choices")
        return value
    number = int(value) if name in _WHOLE else float(value.removesuffix("dB"))
    special = {TX_GAIN: (Pluto.least_gain_db, 0), RX_GAIN: (-3, 71), TX_LO: (325e6, 3.8e9), RX_LO: (325e6, 3.8e9)}
    low, high = special.get(key) or _RANGES.get(name, (0, 2**32))
    if not low <= number <= high or (key == TX_GAIN and number % 0.25):
        raise OSError(errno.EINVAL, "out of range")
    return f"{number:.6f} dB" if name == "hardwaregain" else value
