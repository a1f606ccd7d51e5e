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
from testbed.sim.emulated.lo_leakage import lo_leakage
from testbed.sim.emulated.pluto_chip import COEFFICIENT_STEPS, FIR_GAIN, EmulatedChip

_Tone = tuple[float, complex, complex]  # a frequency, and the complex amplitudes of I and Q at it

_FULL_SCALE = 32768
_BETWEEN_CHANNELS = 1.1  # radians: their traces differ
_SOURCE_REGISTER = 0x418
_DDS, _BUFFER, _ZEROS = 0, 2, 3  # what can feed the DAC, as that register has it
_LOSES_PHASE = {at.TX_LO, at.TX_POWERDOWN, at.TX_RATE, at.RX_RATE, at.TX_BANDWIDTH, at.XO, at.ENSM}


def emulate(settings: PlutoSettings, frequency_hz: int, *antennas: Antenna) -> IiodServer:
    pluto = EmulatedPluto(frequency_hz, *antennas)
    pluto.leave_in_disorder()
    return IiodServer(pluto, usb=is_usb(settings.uri, settings.serial), serial=None)


class EmulatedPluto(EmulatedChip):
    """All emulated Plutos share one 40 MHz clock, and each has its own factory xo_correction.

    `peak_power` is the most that it has radiated, also between two writes, and 1 is a full-scale carrier at the
    antenna's gain. `wraps` counts the states in which the IQ correction overflowed. A test may reset both.
    """

    def __init__(self, frequency_hz: int, *antennas: Antenna, offset_hz: float = 0.0) -> None:
        """With two antennas it is in 2r2t. `offset_hz` is what a reference of its own would put the carrier off by."""
        self._clock_offset_hz = offset_hz
        et = antennas[0].et
        facts = {"hw_model": "emulated Pluto", "hw_serial": f"emulated{et:04d}", "fw_version": "none"}
        super().__init__(at.REFERENCE_HZ + 37 * (et % 200) - 159, facts, len(antennas))
        self.writes = self.wraps = 0
        self.peak_power = 0.0
        self._source = _DDS
        self._bench_hz = frequency_hz
        self._antennas = antennas
        self._random = random.Random(et)
        self._lo_phase = self._start_phase = 0.0
        self._cyclic: bool | None = None  # None while no buffer is open
        self._tones: dict[int, _Tone] | None = None  # by channel, of the buffer that was pushed
        self._radiate()

    def leave_in_disorder(self) -> None:
        """As a careless earlier user might: LO powered down, coefficients changed, a DDS tone set."""
        self.values[at.TX_POWERDOWN] = "1"
        self.set_rate(4_000_000)
        changes = {at.SCALE_I: "0.3", at.Q_INTO_I: "0.5", at.dds(0, "scale"): "0.5", at.dds(2, "scale"): "0.5"}
        for channel in range(len(self._antennas)):
            self.values |= {at.of_channel(key, channel): value for key, value in changes.items()}
        self._radiate()

    def read(self, key: Key) -> str:
        if key == at.CORE_REGISTER:
            return hex(self._source if int(self.values[key], 0) & 0xFFFF == _SOURCE_REGISTER else 0)
        return super().read(key)

    def write(self, key: Key, value: str) -> None:
        if latency_s := self._antennas[0].write_latency_s:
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
                self.values |= {at.dds(tone, "raw"): value for tone in range(4 * len(self._antennas))}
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
        if self._tones is not None:
            raise OSError(errno.EBUSY, "a cyclic buffer takes one push")
        if self._cyclic:  # any other buffer is over in a moment
            channels = [channel for channel in range(len(self._antennas)) if self.buffer_mask >> 2 * channel & 3]
            samples = (np.frombuffer(data, "<i2").reshape(-1, len(channels), 2) & ~0xF) / _FULL_SCALE  # a 12-bit DAC
            self._tones = {channel: _strongest_tone(samples[:, place]) for place, channel in enumerate(channels)}
            self._start_phase = self._any_phase()
            self._radiate()

    def close_buffer(self, device: str) -> None:
        """The DDS takes over, with whatever scales it was left with."""
        self._cyclic = None
        self._tones = None
        self._source = _DDS
        self._start_phase = self._any_phase()
        self._radiate()

    def _any_phase(self) -> float:
        return self._random.uniform(-math.pi, math.pi)

    def _baseband(self, channel: int) -> _Tone:
        """The strongest tone, with its frequency in hertz."""
        if self._source == _BUFFER and self._tones and channel in self._tones:
            cycles, i, q = self._tones[channel]
            return cycles * self.number(at.TX_CORE_RATE), i, q
        if self._source != _DDS:
            return 0.0, 0j, 0j

        def dds(tone: int, attribute: str) -> float:
            return self.number(at.of_channel(at.dds(tone, attribute), channel))

        tone = max((0, 1), key=lambda on_i: dds(on_i, "scale") + dds(on_i + 2, "scale"))
        i, q = (cmath.rect(dds(n, "scale") / 2, math.radians(dds(n, "phase") / 1000 - 90)) for n in (tone, tone + 2))
        return dds(tone, "frequency") or self.number(at.TX_RATE) / 65536, i, q

    def _radiate(self) -> None:
        for channel, antenna in enumerate(self._antennas):
            self._radiate_from(channel, antenna)

    def _radiate_from(self, channel: int, antenna: Antenna) -> None:
        live = not self.number(at.TX_POWERDOWN) and self.values[at.ENSM] == "fdd" and self.values[at.TX_PORT] == "A"
        gain_db = self.number(at.of_channel(at.TX_GAIN, channel))
        level = live * 10 ** ((gain_db - antenna.gain_db) / 20)
        level *= FIR_GAIN if self.values[at.TX_FIR] == "1" else 1
        is_under_test = self.values[at.LOOPBACK] != "0" or self.values[at.BIST_TONE] != "0"
        tone_hz, i, q = (0.0, 0j, 0j) if is_under_test else self._baseband(channel)
        full = abs(i + 1j * q)
        scale_i, q_into_i, scale_q, i_into_q = (
            round(self.number(at.of_channel(key, channel)) * COEFFICIENT_STEPS) / COEFFICIENT_STEPS
            for key in (at.SCALE_I, at.Q_INTO_I, at.SCALE_Q, at.I_INTO_Q)
        )
        i, q = scale_i * i + q_into_i * q, i_into_q * i + scale_q * q
        if max(abs(i), abs(q)) * (2 if tone_hz else 1) > 1:
            self.wraps += 1
            i, q = _wrapped(i, bool(tone_hz)), _wrapped(q, bool(tone_hz))
        if tone_hz:  # the leakage and the tone's image are at other frequencies
            carrier = (i + 1j * q) * cmath.rect(1, self._start_phase)
            stray = lo_leakage(gain_db) ** 2 + abs(i.conjugate() + 1j * q.conjugate()) ** 2
        else:
            carrier, stray = i + 1j * q + lo_leakage(gain_db), 0.0
        offset_hz = (self.synthesised_hz(at.TX_LO) + tone_hz) * at.REFERENCE_HZ / self.number(at.XO) - self._bench_hz
        offset_hz += self._clock_offset_hz
        self.peak_power = max(self.peak_power, (abs(carrier) ** 2 + stray) * level**2)
        phase = self._lo_phase + channel * _BETWEEN_CHANNELS
        antenna.radiate(carrier * cmath.rect(level, phase), full * level, offset_hz, stray * level**2)


def _strongest_tone(samples: np.ndarray) -> _Tone:
    """`samples` has a column of I and one of Q. The frequency is in cycles a sample."""
    spectrum = np.fft.fft(samples, axis=0) / len(samples)
    peak = int(np.argmax(np.abs(spectrum[:, 0] + 1j * spectrum[:, 1])))
    return float(np.fft.fftfreq(len(samples))[peak]), complex(spectrum[peak, 0]), complex(spectrum[peak, 1])


def _wrapped(amplitude: complex, is_tone: bool) -> complex:
    """What is left of I or Q at its own frequency, once the sum has lost its top bits."""
    turns = np.exp(2j * np.pi * np.arange(64) / 64) if is_tone else np.ones(1)
    wave = (amplitude * turns).real * (2 if is_tone else 1)
    return complex(np.mean(((wave + 1) % 2 - 1) / turns))
