"""What an emulated Pluto's kernel drivers do with reads and writes, whether it transmits or receives."""

import errno
import math

from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IioContext, Key

COEFFICIENT_STEPS = 16384
FIR_GAIN = 0.5  # of whatever filter an earlier user loaded
_XO_RANGE = 200e-6
_RECALIBRATES_BEYOND_HZ = 100e6
_RF_PLL_MODULUS = 8_388_593
_BASEBAND_PLL_MODULUS = 2_088_960
_MOST_DOUBLED_HZ = 40_004_000
_FILTERS = {at.TX_BANDWIDTH, at.RX_BANDWIDTH, at.BOTH_FIRS, at.TX_FIR, at.RX_FIR}


class EmulatedChip(IioContext):
    """`bursts_hz` has the LO of each transmit calibration. Their level is unknown, so they are not put on the air."""

    def __init__(self, xo_correction: int, facts: dict[str, str], channels: int = 1) -> None:
        super().__init__(at.factory_values(xo_correction, channels), at.formats(channels), facts, at.names(channels))
        self.bursts_hz: list[float] = []
        self._boot_xo = xo_correction
        self._last_automatic_hz = self.calibrated_hz = self.number(at.TX_LO)

    @property
    def bursts(self) -> int:
        return len(self.bursts_hz)

    def number(self, key: Key) -> float:
        return float(self.values[key].removesuffix("dB"))

    def synthesised_hz(self, key: Key) -> float:
        """The step nearest to what an LO was set to, if `xo_correction` is right. Linux keeps only even hertz."""
        asked_hz = self.number(key) // 2 * 2
        compared_hz = self.number(at.XO) * (2 if self.number(at.XO) <= _MOST_DOUBLED_HZ else 1)
        divider = 2 ** math.ceil(math.log2(6e9 / asked_hz))
        steps = (int(asked_hz * divider) * _RF_PLL_MODULUS + int(compared_hz) // 2) // int(compared_hz)
        return float(steps * compared_hz / _RF_PLL_MODULUS / divider)

    def read(self, key: Key) -> str:
        """Frequencies and coefficients read back as the hardware has rounded them."""
        if key in (at.TX_LO, at.RX_LO):
            return str(int(self.synthesised_hz(key)) // 2 * 2)
        if key[3] == "sampling_frequency":
            step_hz = self.number(at.XO) / _BASEBAND_PLL_MODULUS / 2 ** math.floor(math.log2(1430e6 / self.number(key)))
            return str(_in_steps(self.number(key), step_hz))
        if key[3] in ("calibscale", "calibphase", "scale"):
            return f"{round(self.number(key) * COEFFICIENT_STEPS) / COEFFICIENT_STEPS:.6f}"
        if key == at.CALIB_MODE and self.values[key] == "manual_tx_quad":
            return "manual_tx_quad 21"  # with the last calibration's phase
        return self.values[key]

    def write(self, key: Key, value: str) -> None:
        value = at.accept(key, value)
        if self.values[at.ENSM] == "sleep" and key[0] == at.PHY and key[1] != "DEBUG" and key != at.ENSM:
            raise OSError(errno.EINVAL, "asleep")
        if key == at.XO and abs(int(value) - self._boot_xo) > self._boot_xo * _XO_RANGE:
            raise OSError(errno.EINVAL, "out of range")
        if self._calibrates(key, value):
            self.calibrated_hz = float(value) if key == at.TX_LO else self.number(at.TX_LO)
            self.bursts_hz.append(self.calibrated_hz)
            if key == at.TX_LO:
                self._last_automatic_hz = self.calibrated_hz
        if key in (at.TX_RATE, at.RX_RATE):
            self.set_rate(int(value))
        elif key[3] == "sampling_frequency":  # a core's rate only chooses its filter
            factor = round(self.number(at.TX_RATE) / max(int(value), 1))
            if factor not in (1, 8):
                raise OSError(errno.EINVAL, "no such factor")
            self._set_core_rate(key[0], int(self.values[at.TX_RATE]) // factor)
        elif key in (at.BOTH_FIRS, at.TX_FIR, at.RX_FIR):
            self.values |= dict.fromkeys((at.TX_FIR, at.RX_FIR) if key == at.BOTH_FIRS else (key,), value)
            self.values[at.BOTH_FIRS] = min(self.values[at.TX_FIR], self.values[at.RX_FIR])
        elif value != "tx_quad":  # a command, not a mode
            self.values[key] = value

    def set_rate(self, rate: int) -> None:
        """Both directions share one clock, and each core keeps its factor."""
        for core_rate in (at.TX_CORE_RATE, at.RX_CORE_RATE):
            filtered = self.number(at.TX_RATE) > 4 * self.number(core_rate)
            self._set_core_rate(core_rate[0], rate // 8 if filtered else rate)
        self.values |= dict.fromkeys((at.TX_RATE, at.RX_RATE), str(rate))

    def _set_core_rate(self, core: str, rate: int) -> None:
        self.values |= {(*channel, "sampling_frequency"): str(rate) for channel in self.formats if channel[0] == core}

    def _calibrates(self, key: Key, value: str) -> bool:
        mode = self.values[at.CALIB_MODE]
        if key == at.TX_LO:
            return mode == "auto" and abs(int(value) - self._last_automatic_hz) > _RECALIBRATES_BEYOND_HZ
        if key in (at.TX_RATE, at.RX_RATE) or (key in _FILTERS and value != self.values[key]):
            return mode != "manual_tx_quad"
        return (key, value) == (at.CALIB_MODE, "tx_quad")


def _in_steps(hz: float, step_hz: float) -> int:
    return int(round(hz / step_hz) * step_hz)
