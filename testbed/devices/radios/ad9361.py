"""The attributes of an AD936x and its FPGA cores, for the Pluto as radio and as meter."""

from testbed.devices.radios.iio_link import Attribute, IioLink

PHY, CORE, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
LEAST_GAIN_DB = -89.75

_RATE_TOLERANCE_HZ = 2  # the baseband PLL's step, divided down and truncated

ENSM = Attribute(PHY, "", "", "ensm_mode")
CALIB_MODE = Attribute(PHY, "", "", "calib_mode", optional=True)
XO = Attribute(
    PHY,
    "",
    "",
    "xo_correction",
    config_key="xo_correction in [[et]]",
    limits="a Pluto takes only values within 200 ppm of the one that it booted with, about 40000000 on a stock one",
)
BOTH_FIRS = Attribute(PHY, "input", "out", "voltage_filter_fir_en")  # reads 0 while only one is on
# The test modes that replace the samples, and what ends each.
NO_TEST_MODE = {
    Attribute(PHY, "debug", "", "loopback", optional=True): "0",
    Attribute(PHY, "debug", "", "bist_tone", optional=True): "0 0 0 0",
}

TX_LO = Attribute(
    PHY,
    "output",
    "altvoltage1",
    "frequency",
    tolerance=100,  # the synthesiser reads back its nearest step, of a few hertz
    config_key="frequency_hz in [bench]",
    limits="a stock Pluto tunes from 325 to 3800 MHz",
    safe=(325e6, 3800e6),
)
TX_POWERDOWN = Attribute(PHY, "output", "altvoltage1", "powerdown")
TX_GAIN = Attribute(
    PHY,
    "output",
    "voltage0",
    "hardwaregain",
    config_key="gain_db",
    limits=f"a Pluto takes {LEAST_GAIN_DB} to 0 dB",
    safe=(LEAST_GAIN_DB, 0),
)
TX_RATE = Attribute(PHY, "output", "voltage0", "sampling_frequency", _RATE_TOLERANCE_HZ)
TX_CORE_RATE = TX_RATE._replace(device=CORE)
TX_BANDWIDTH = Attribute(PHY, "output", "voltage0", "rf_bandwidth")
TX_PORT = Attribute(PHY, "output", "voltage0", "rf_port_select")
TX_FIR = Attribute(PHY, "output", "voltage0", "filter_fir_en", optional=True)

DDS_ON = Attribute(CORE, "output", "altvoltage0", "raw")  # one switch for all tones
CORE_REGISTER = Attribute(CORE, "debug", "", "direct_reg_access", optional=True)

RX_LO = TX_LO._replace(channel="altvoltage0")
RX_POWERDOWN = TX_POWERDOWN._replace(channel="altvoltage0")
RX_GAIN = Attribute(
    PHY,
    "input",
    "voltage0",
    "hardwaregain",
    tolerance=1,  # it reads back the nearest row of a gain table
    config_key="rx_gain_db in [er]",
    limits="a Pluto takes about -3 to 71 dB, and the ends move with the frequency",
    safe=(0, 60),
)
RX_GAIN_MODE = Attribute(PHY, "input", "voltage0", "gain_control_mode")
RX_RATE = TX_RATE._replace(place="input")
RX_CORE_RATE = RX_RATE._replace(device=ADC)
RX_BANDWIDTH = TX_BANDWIDTH._replace(place="input")
RX_PORT = TX_PORT._replace(place="input", optional=True)
RX_FIR = TX_FIR._replace(place="input")


def tx_gain(channel: int) -> Attribute:
    return TX_GAIN._replace(channel=f"voltage{channel}")


def coefficients(channel: int) -> list[Attribute]:
    """I into I, I into Q, Q into I, Q into Q. They read back in steps of 1/16384."""
    i = f"voltage{2 * channel}"
    q = f"voltage{2 * channel + 1}"
    places = ((i, "calibscale"), (q, "calibphase"), (i, "calibphase"), (q, "calibscale"))
    return [Attribute(CORE, "output", part, name, tolerance=1 / 16384) for part, name in places]


def wake(link: IioLink) -> None:
    """Asleep, the chip refuses every other write. In `alert` it takes them, with its transmitter still off."""
    if not link.offers(ENSM) or link.read(ENSM) in ("sleep", "wait"):
        link.write(ENSM, "alert", watch=False)


def tune(link: IioLink, lo: Attribute, frequency_hz: int) -> None:
    """Allows no tolerance before the write: an LO that was left a few hertz off is not coherent."""
    if link.read(lo) != str(frequency_hz):
        link.write(lo, str(frequency_hz))
    link.confirm({lo: str(frequency_hz)})
