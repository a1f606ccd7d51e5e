"""The attributes of an emulated Pluto, as it comes from the factory, and which values each accepts."""

import errno

from testbed.sim.emulated.iiod import Key

PHY, CORE, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
REFERENCE_HZ = 40_000_000

XO: Key = (PHY, "", "", "xo_correction")
ENSM: Key = (PHY, "", "", "ensm_mode")
CALIB_MODE: Key = (PHY, "", "", "calib_mode")
LOOPBACK: Key = (PHY, "DEBUG", "", "loopback")
BIST_TONE: Key = (PHY, "DEBUG", "", "bist_tone")
BOTH_FIRS: Key = (PHY, "INPUT", "out", "voltage_filter_fir_en")
TX_FIR: Key = (PHY, "OUTPUT", "voltage0", "filter_fir_en")
RX_FIR: Key = (PHY, "INPUT", "voltage0", "filter_fir_en")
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
RX_BANDWIDTH: Key = (PHY, "INPUT", "voltage0", "rf_bandwidth")
RX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage0", "powerdown")
RX_PORT: Key = (PHY, "INPUT", "voltage0", "rf_port_select")
RX_CORE_RATE: Key = (ADC, "INPUT", "voltage0", "sampling_frequency")
TX_CORE_RATE: Key = (CORE, "OUTPUT", "voltage0", "sampling_frequency")
CORE_REGISTER: Key = (CORE, "DEBUG", "", "direct_reg_access")
SCALE_I: Key = (CORE, "OUTPUT", "voltage0", "calibscale")
Q_INTO_I: Key = (CORE, "OUTPUT", "voltage0", "calibphase")
SCALE_Q: Key = (CORE, "OUTPUT", "voltage1", "calibscale")
I_INTO_Q: Key = (CORE, "OUTPUT", "voltage1", "calibphase")

_RANGES = {
    "rf_bandwidth": (200_000, 40_000_000),
    "powerdown": (0, 1),
    "calibscale": (-1.99995, 1.99995),
    "calibphase": (-1.99995, 1.99995),
    "scale": (0, 1),
}
_OWN_RANGES: dict[Key, tuple[float, float]] = {
    TX_GAIN: (-89.75, 0),
    RX_GAIN: (-3, 71),
    **dict.fromkeys((TX_LO, RX_LO), (325e6, 3.8e9)),
    **dict.fromkeys((TX_RATE, RX_RATE), (2_083_333, 61_440_000)),
}
_WHOLE = {"frequency", "xo_correction", "sampling_frequency", "rf_bandwidth", "powerdown", "phase", "raw"}
_WORDS = {
    "ensm_mode": ("sleep", "wait", "alert", "fdd"),
    "gain_control_mode": ("manual", "fast_attack", "slow_attack", "hybrid"),
    "rf_port_select": ("A", "B", "A_BALANCED", "B_BALANCED"),
    "calib_mode": ("auto", "manual", "manual_tx_quad", "tx_quad"),
    "loopback": ("0", "1", "2"),
}


def dds(tone: int, attribute: str) -> Key:
    """Tones 0 and 1 are on I, 2 and 3 on Q. The next four are TX2's."""
    return (CORE, "OUTPUT", f"altvoltage{tone}", attribute)


def of_channel(key: Key, channel: int) -> Key:
    """TX2's twin of TX1's gain, coefficient or tone."""
    device, direction, name, attribute = key
    apart = 4 if name.startswith("altvoltage") else 2 if device == CORE else 1
    return (device, direction, f"{name[:-1]}{int(name[-1]) + apart * channel}", attribute)


def formats(channels: int = 1) -> dict[tuple[str, str, str], str]:
    layouts = ((CORE, "OUTPUT", "le:S16/16>>0"), (ADC, "INPUT", "le:S12/16>>0"))
    return {(core, way, f"voltage{n}"): layout for core, way, layout in layouts for n in range(2 * channels)}


def names(channels: int = 1) -> dict[tuple[str, str, str], str]:
    tones = range(4 * channels)
    return {dds(n, "")[:3]: f"TX{n // 4 + 1}_{'IQ'[n // 2 % 2]}_F{n % 2 + 1}" for n in tones}


def factory_values(xo_correction: int, channels: int = 1) -> dict[Key, str]:
    values = {
        XO: str(xo_correction),
        ENSM: "fdd",
        CALIB_MODE: "auto",
        LOOPBACK: "0",
        BIST_TONE: "0",
        CORE_REGISTER: "0x0",
        TX_LO: "2450000000",
        TX_POWERDOWN: "0",
        TX_GAIN: "-10.000000 dB",
        TX_RATE: "30720000",
        TX_BANDWIDTH: "18000000",
        TX_PORT: "A",
        RX_LO: "2400000000",
        RX_POWERDOWN: "0",
        RX_GAIN: "71.000000 dB",
        RX_GAIN_MODE: "slow_attack",
        RX_RATE: "30720000",
        RX_BANDWIDTH: "18000000",
        RX_PORT: "A_BALANCED",
        BOTH_FIRS: "0",
        TX_FIR: "0",
        RX_FIR: "0",
        SCALE_I: "1.000000",
        Q_INTO_I: "0.000000",
        SCALE_Q: "1.000000",
        I_INTO_Q: "0.000000",
    }
    values |= {(*channel, "sampling_frequency"): "30720000" for channel in formats(channels)}
    for channel in range(1, channels):
        values |= {of_channel(key, channel): values[key] for key in (TX_GAIN, SCALE_I, Q_INTO_I, SCALE_Q, I_INTO_Q)}
    for tone in range(4 * channels):
        values |= {
            dds(tone, "frequency"): "1000000",
            dds(tone, "phase"): "90000" if tone % 4 < 2 else "0",
            dds(tone, "scale"): "0.000000",
            dds(tone, "raw"): "1",
        }
    return values


def accept(key: Key, value: str) -> str:
    """The value as it will read back. Raises EINVAL as the kernel driver would."""
    name = key[3]
    if key == of_channel(TX_GAIN, 1):
        key = TX_GAIN
    if name in _WORDS:
        if value not in _WORDS[name]:
            raise OSError(errno.EINVAL, "not one of the choices")
        return value
    if key == BIST_TONE:
        mode, _frequency, _level, _mask = value.split()
        return mode
    number = int(value) if name in _WHOLE else float(value.removesuffix("dB"))
    low, high = _OWN_RANGES.get(key) or _RANGES.get(name, (0, 2**32))
    if not low <= number <= high or (key == TX_GAIN and number % 0.25):
        raise OSError(errno.EINVAL, "out of range")
    return f"{number:.6f} dB" if name == "hardwaregain" else value
