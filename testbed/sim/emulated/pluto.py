"""A transmitting Pluto. Its output follows from its attributes and its buffer alone, faults included."""

import cmath
import errno
import math
import random
import time

import numpy as np

from testbed.devices.base import Antenna
from testbed.devices.libiio import is_usb
from testbed.devices.radios.pluto import PlutoSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer, Key
from testbed.sim.emulated.pluto_chip import COEFFICIENT_STEPS, FIR_GAIN, EmulatedChip

_FULL_SCALE = 32768
_SOURCE_REGISTER = 0x418
_DDS, _BUFFER, _ZEROS = 0, 2, 3  # what can feed the DAC, as that register has it
_LO_LEAKAGE = 10 ** (-50 / 20)
_LOSES_PHASE = {at.TX_LO, at.TX_POWERDOWN, at.TX_RATE, at.RX_RATE, at.TX_BANDWIDTH, at.XO, at.ENSM}


def emulate(settings: PlutoSettings, frequency_hz: int, antenna: Antenna) -> IiodServer:
    pluto = EmulatedPluto(frequency_hz, antenna)
    pluto.leave_in_disorder()
    return IiodServer(pluto, usb=is_usb(settings.uri, settings.serial), serial=None)


class EmulatedPluto(EmulatedChip):
    """All emulated Plutos share one 40 MHz clock, and each has its own factory xo_correction.

    `peak_power` is the most that it has radiated, also between two writes, and 1 is a full-scale carrier at the
    antenna's gain. `wraps` counts the states in which the IQ correction overflowed. A test may reset both.
    """

    def __init__(self, frequency_hz: int, antenna: Antenna, offset_hz: float = 0.0) -> None:
        """`offset_hz` is what a reference of its own would put the carrier off by."""
        self._clock_offset_hz = offset_hz
        et = antenna.et
        facts = {"hw_model": "emulated Pluto", "hw_serial": f"emulated{et:04d}", "fw_version": "none"}
        super().__init__(at.REFERENCE_HZ + 37 * (et % 200) - 159, facts)
        self.writes = self.wraps = 0
        self.peak_power = 0.0
        self._source = _DDS
        self._bench_hz, self._antenna = frequency_hz, antenna
        self._random = random.Random(et)
        self._lo_phase = self._start_phase = 0.0
        self._cyclic: bool | None = None  # None while no buffer is open
        self._tone: tuple[float, complex, complex] | None = None
        self._radiate()

    def leave_in_disorder(self) -> None:
        """As a careless earlier user might: LO powered down, coefficients changed, a DDS tone set."""
        self.values |= {at.TX_POWERDOWN: "1", at.SCALE_I: "0.3", at.Q_INTO_I: "0.5"}
        self.set_rate(4_000_000)
        self.values |= {at.dds(0, "scale"): "0.5", at.dds(2, "scale"): "0.5"}
        self._radiate()

    def read(self, key: Key) -> str:
        if key == at.CORE_REGISTER:
            return hex(self._source if int(self.values[key], 0) & 0xFFFF == _SOURCE_REGISTER else 0)
        return super().read(key)

    def write(self, key: Key, value: str) -> None:
        if latency_s := self._antenna.write_latency_s:
            time.sleep(latency_s)
        before = self.values[key]
        super().write(key, value)
        if key == at.CORE_REGISTER:  # only selects what to read
            return
        self.writes += 1
        # One PLL can serve both directions, so tuning the receiver to or from the transmitter retunes it too.
        if key in _LOSES_PHASE or (key == at.RX_LO and self.values[at.TX_LO] in (before, value)):
            self._lo_phase = self._any_phase()
        elif key[0] == at.CORE and key[2].startswith("altvoltage"):
            if key[3] == "raw":  # one switch for all tones, and either way it displaces a buffer
                self._source = _DDS if int(value) else _ZEROS
                self.values |= {at.dds(tone, "raw"): value for tone in range(4)}
            if self._source == _DDS:  # the DDS restarts, at a moment that no other radio shares
                self._start_phase = self._any_phase()
        self._radiate()

    def open_buffer(self, device: str, cyclic: bool) -> None:
        if device != at.CORE:
            raise OSError(errno.ENOSYS, "this Pluto only transmits")
        if self._cyclic is not None:
            raise OSError(errno.EBUSY, "the buffer is in use")
        self._cyclic, self._source = cyclic, _BUFFER
        self._radiate()

    def push(self, device: str, data: bytes) -> None:
        if self._tone is not None:
            raise OSError(errno.EBUSY, "a cyclic buffer takes one push")
        if self._cyclic:  # any other buffer is over in a moment
            samples = (np.frombuffer(data, "<i2").reshape(-1, 2) & ~0xF) / _FULL_SCALE  # a 12-bit DAC
            spectrum = np.fft.fft(samples, axis=0) / len(samples)
            peak = int(np.argmax(np.abs(spectrum[:, 0] + 1j * spectrum[:, 1])))
            self._tone = (float(np.fft.fftfreq(len(samples))[peak]), *map(complex, spectrum[peak]))  # type: ignore[assignment]
            self._start_phase = self._any_phase()
            self._radiate()

    def close_buffer(self, device: str) -> None:
        """The DDS takes over, with whatever scales it was left with."""
        self._cyclic = self._tone = None
        self._source = _DDS
        self._start_phase = self._any_phase()
        self._radiate()

    def _any_phase(self) -> float:
        return self._random.uniform(-math.pi, math.pi)

    def _baseband(self) -> tuple[float, complex, complex]:
        """The strongest tone: its frequency, and the complex amplitudes of I and Q at that frequency."""
        rate = self.number(at.TX_RATE)
        if self._tone and self._source == _BUFFER:
            return self._tone[0] * self.number(at.TX_CORE_RATE), self._tone[1], self._tone[2]
        if self._source != _DDS:
            return 0.0, 0j, 0j
        tone = max((0, 1), key=lambda on_i: self.number(at.dds(on_i, "scale")) + self.number(at.dds(on_i + 2, "scale")))
        i, q = (
            cmath.rect(self.number(at.dds(n, "scale")) / 2, math.radians(self.number(at.dds(n, "phase")) / 1000 - 90))
            for n in (tone, tone + 2)
        )
        return self.number(at.dds(tone, "frequency")) or rate / 65536, i, q

    def _radiate(self) -> None:
        live = not self.number(at.TX_POWERDOWN) and self.values[at.ENSM] == "fdd" and self.values[at.TX_PORT] == "A"
        level = live * 10 ** ((self.number(at.TX_GAIN) - self._antenna.gain_db) / 20)
        level *= FIR_GAIN if self.values[at.TX_FIR] == "1" else 1
        tone_hz, i, q = (
            self._baseband() if self.values[at.LOOPBACK] == self.values[at.BIST_TONE] == "0" else (0, 0j, 0j)
        )
        full = abs(i + 1j * q)
        scale_i, q_into_i, scale_q, i_into_q = (
            round(self.number(key) * COEFFICIENT_STEPS) / COEFFICIENT_STEPS
            for key in (at.SCALE_I, at.Q_INTO_I, at.SCALE_Q, at.I_INTO_Q)
        )
        i, q = scale_i * i + q_into_i * q, i_into_q * i + scale_q * q
        if max(abs(i), abs(q)) * (2 if tone_hz else 1) > 1:
            self.wraps += 1
            i, q = _wrapped(i, bool(tone_hz)), _wrapped(q, bool(tone_hz))
        if tone_hz:  # the leakage and the tone's image are at other frequencies
            carrier = (i + 1j * q) * cmath.rect(1, self._start_phase)
            stray = _LO_LEAKAGE**2 + abs(i.conjugate() + 1j * q.conjugate()) ** 2
        else:
            carrier, stray = i + 1j * q + _LO_LEAKAGE, 0.0
        offset_hz = (self.synthesised_hz(at.TX_LO) + tone_hz) * at.REFERENCE_HZ / self.number(at.XO) - self._bench_hz
        offset_hz += self._clock_offset_hz
        self.peak_power = max(self.peak_power, (abs(carrier) ** 2 + stray) * level**2)
        self._antenna.radiate(carrier * cmath.rect(level, self._lo_phase), full * level, offset_hz, stray * level**2)


def _wrapped(amplitude: complex, is_tone: bool) -> complex:
    """What is left of I or Q at its own frequency, once the sum has lost its top bits."""
    turns = np.exp(2j * np.pi * np.arange(64) / 64) if is_tone else np.ones(1)
    wave = (amplitude * turns).real * (2 if is_tone else 1)
    return complex(np.mean(((wave + 1) % 2 - 1) / turns))
