"""What an emulated USRP, bladeRF or LimeSDR does. It takes the time as an argument; soapy.py serves it."""

import cmath
import math
import random
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from testbed.devices.base import Antenna
from testbed.errors import DeviceError
from testbed.sim.emulated.lo_leakage import lo_leakage

# SoapySDR's flags and codes, from its headers and not from the driver.
_END_BURST, _HAS_TIME = 2, 4
_TIME_ERROR, _UNDERFLOW = -6, -7

_FULL_SCALE = 1.25  # 2 dB above an emulated Pluto's
_BETWEEN_CHANNELS = 1.1  # radians: their traces differ
_FILTER_DELAY_S = 0.0002
_OWN_CLOCK_ERROR = 1.3e-6
_MODULUS = 8_388_593
_LOSES_PHASE = {"RF", "rate", "clock"}
_OF_EACH_CHANNEL = ("gain", "antenna", "BB")  # the rest is shared

Sample = tuple[complex, ...]  # for each channel of the stream

_B210: dict[str, Any] = {
    "driver": "b200", "hardware": "emulated B210", "channels": 2, "has_time": 1, "packet_samples": 2044,
    "clocks": "internal external gpsdo", "sensors": "ref_locked gps_locked", "channel_sensors": "lo_locked",
    "antennas": "TX/RX", "antenna": "TX/RX", "least_gain": 0.0, "greatest_gain": 89.75, "gain_step": 0.25,
    "least_rate": 62_500, "mixers": "RF BB", "queue_samples": 32_704, "reference_hz": 10e6,
    "lowest_hz": 70e6, "highest_hz": 6e9,
}  # fmt: skip
MODELS: dict[str, dict[str, Any]] = {
    "uhd": _B210,
    "bladerf": _B210 | {
        "driver": "bladeRF", "hardware": "emulated bladerf2", "clocks": "internal ref_in", "sensors": "RFIC_TEMP",
        "channel_sensors": "", "antennas": "TX", "antenna": "TX", "least_gain": -23.75, "greatest_gain": 66.0,
        "gain_step": 1.0,
        "least_rate": 520_834, "mixers": "RF", "packet_samples": 4096, "queue_samples": 131_072,
    },
    "lime": _B210 | {
        "driver": "FX3", "hardware": "LimeSDR, emulated", "clocks": "internal external", "sensors": "clock_locked",
        "antennas": "NONE BAND1 BAND2", "antenna": "BAND1", "least_gain": -12.0, "greatest_gain": 64.0,
        "least_rate": 100_000, "packet_samples": 1020, "queue_samples": 4_177_920, "reference_hz": 0.0,
    },
}  # fmt: skip


class _Packet(NamedTuple):
    seconds: float
    sample: Sample
    flags: int
    start: float
    arrived: float


class SoapyDevice:
    """Follows the B2xx's FPGA. What the other two do when their samples stop is not known, so they hold the last.

    For tests: `values` are its settings, with "gain 1" for channel 1's. Those named in `ignored` are accepted without
    effect, `has_reference` is the 10 MHz cable, and no packet crosses the link before `stalled_until`.
    Call `radiate` after changing one.
    """

    def __init__(self, model: str, frequency_hz: int, antennas: Sequence[Antenna], now: float) -> None:
        self.values = MODELS[model] | {"serial": f"emulated{antennas[0].et:04d}", "lo_locked": "true"}
        self.values["gps_locked"] = "true"
        self.values |= {"clock": "internal", "rate": 16e6, "RF": 100e6, "BB": 1234.0}
        self.values["gain"] = self.values["greatest_gain"]
        self.values |= {_own(name, 1): self.values[name] for name in _OF_EACH_CHANNEL}
        self.ignored: set[str] = set()
        self.has_reference, self.lock_s, self.stalled_until = True, 0.05, 0.0
        self.reports_stalled_until = 0.0
        self.reports: list[tuple[int, int, int]] = []  # code, flags and time, for the server to send
        self.underflows = 0
        self._model = model
        self.is_usrp = model == "uhd"
        self.antennas = antennas
        self._bench_hz = frequency_hz
        self._random = random.Random(antennas[0].et)
        self._streamed: list[int] = []  # the channels of the stream
        self._booted = now - self._random.uniform(5, 5000)
        self._lo_phase, self._locked_at = 0.0, now
        self._waiting: deque[_Packet] = deque()
        self._playing: _Packet | None = None
        self._free_at = now  # when the packet that plays ends, or the last one did
        self._discards = False
        self._sample: Sample | None = None  # None with the transmitter off
        self.radiate()

    def get(self, name: str, channel: int, now: float) -> object:
        if name == "time_ns":  # the others' is their idle receiver's
            return self._time_ns(now) * self.is_usrp
        if name == "ref_locked":
            return str(self._follows_reference and now >= self._locked_at).lower()
        return self.values[_own(name, channel)]

    def set(self, name: str, channel: int, text: str, now: float) -> None:
        values = self.values
        value: Any = text if isinstance(values[name], str) else float(text)
        if name in ("clock", "antenna") and value not in values[f"{name}s"].split():
            raise DeviceError(f"unknown {name}: {value}")
        if _own(name, channel) in self.ignored:
            return
        if name == "gain":
            value = min(max(value, values["least_gain"]), values["greatest_gain"])
            value = round(value / values["gain_step"]) * values["gain_step"]  # a bladeRF's least reads -24
        if name == "RF":
            value = self._synthesised(value)
        values[_own(name, channel)] = max(value, values["least_rate"]) if name == "rate" else value
        if name == "clock":
            self._locked_at = now + self.lock_s
        if name in _LOSES_PHASE:
            self.lose_phase()
        self.radiate()

    def set_up_stream(self, args: dict[str, str], channels: list[int]) -> None:
        """Only the host's part of a queue can be shortened."""
        if channels != self._streamed:  # the chip is then calibrated anew
            self.lose_phase()
        if self.is_usrp and len(channels) == 2:  # UHD halves its clock, and tunes again to where it was, truncating
            self.values["RF"] = self._synthesised(self.values["RF"])
        self._streamed = channels
        if "buffers" in args:
            self.values["queue_samples"] = int(args["buffers"]) * int(args.get("buflen", 4096)) + 27_000
        if "bufferLength" in args:
            self.values["queue_samples"] = int(args["bufferLength"]) + 8_000

    def lose_phase(self) -> None:
        self._lo_phase = self._random.uniform(-math.pi, math.pi)

    def write(self, count: int, sample: Sample, flags: int, time_ns: int, now: float) -> int:
        """The samples taken, or minus the microseconds until there is room."""
        rate = self.values["rate"]
        taken = min(count, self.values["packet_samples"], self.values["queue_samples"])
        held_s = sum(packet.seconds for packet in self._waiting) + max(0.0, self._free_at - now - _FILTER_DELAY_S)
        if (excess_s := held_s + (taken - self.values["queue_samples"]) / rate) > 0:
            return -1 - int(excess_s * 1e6)
        start = self._booted + time_ns / 1e9 + _FILTER_DELAY_S
        flags &= ~_END_BURST if taken < count else ~0
        self._waiting.append(_Packet(taken / rate, sample, flags, start, now + _FILTER_DELAY_S))
        return int(taken)

    def unplug_host(self) -> None:
        """The samples that the host still held are gone."""
        self._waiting.clear()

    def advance(self, now: float) -> float:
        """Plays the queue until now. Returns when its output next changes."""
        while self._free_at <= now:
            playing, packet = self._playing, self._waiting[0] if self._waiting else None
            arrived = max(packet.arrived, self.stalled_until) if packet else math.inf
            if playing and (playing.flags & _END_BURST or arrived > self._free_at):
                self._stop(playing)
                continue
            if packet is None or arrived > now:
                return arrived
            start = max(arrived, self._free_at)
            is_timed = not playing and packet.flags & _HAS_TIME
            if self._discards or (is_timed and packet.start < start):
                if not self._discards:
                    self._report(_TIME_ERROR, 0, start)
                self._waiting.popleft()
                self._discards = False
                continue
            if is_timed and (start := packet.start) > now:
                return start
            self._playing, self._free_at = self._waiting.popleft(), start + packet.seconds
            if packet.sample != self._sample:
                self._sample = packet.sample
                self.radiate()
        return self._next_change()

    def radiate(self) -> None:
        """A lone antenna is on the channel that is streamed to."""
        channels = range(len(self.antennas)) if len(self.antennas) > 1 else self._streamed[:1] or [0]
        samples = dict(zip(self._streamed, self._sample or (), strict=False))
        for channel, antenna in zip(channels, self.antennas, strict=True):
            self._radiate_from(channel, antenna, samples.get(channel))

    def _radiate_from(self, channel: int, antenna: Antenna, sample: complex | None) -> None:
        values = self.values
        below_greatest_db = values[_own("gain", channel)] - values["greatest_gain"]
        gain_db = below_greatest_db - antenna.gain_db
        level = 10 ** (gain_db / 20) * (sample is not None and values[_own("antenna", channel)] != "NONE")
        turn = cmath.rect(level, self._lo_phase + channel * _BETWEEN_CHANNELS)
        leakage = lo_leakage(0 if self._model == "lime" else below_greatest_db)  # a LimeSDR has another chip
        carrier = (_FULL_SCALE * (sample or 0) + leakage) * turn
        hz = values["RF"] + values[_own("BB", channel)] * ("BB" in values["mixers"])
        if not self._follows_reference:
            hz *= 1 + _OWN_CLOCK_ERROR * (1 + self.antennas[0].et / 10)
        full = _FULL_SCALE * abs(sample) * level if sample else 10 ** (gain_db / 20)
        antenna.radiate(carrier, full, hz - self._bench_hz)

    @property
    def _follows_reference(self) -> bool:
        return self.has_reference and self.values["clock"] != "internal" and self.values["reference_hz"] == 10e6

    def _synthesised(self, hz: float) -> float:
        """UHD before 4.10 truncates the AD9361's fraction, and libbladeRF rounds it. A Lime's is not modelled."""
        if self._model == "lime":
            return hz
        compared_hz = 80e6 if self.is_usrp else 76.8e6
        divider = 2 ** math.ceil(math.log2(6e9 / hz))
        whole, fraction = divmod(hz * divider / compared_hz, 1)
        steps = int(fraction * _MODULUS + (0 if self.is_usrp else 0.5))
        return float(compared_hz * (whole + steps / _MODULUS) / divider)

    def _next_change(self) -> float:
        """Packets of the sample that is on the air need no attention."""
        moment, last = self._free_at, self._playing
        for packet in self._waiting:
            if not last or last.flags & _END_BURST or packet.sample != last.sample or moment < self.stalled_until:
                break
            moment, last = moment + packet.seconds, packet
        return moment

    def _stop(self, last: _Packet) -> None:
        self._playing = None
        if last.flags & _END_BURST:
            self._report(0, _END_BURST, self._free_at)
        else:
            self.underflows += 1
            self._discards = self.is_usrp
            self._report(_UNDERFLOW, 0, self._free_at)
            if "BB" in self.values["mixers"] and any(self.values[_own("BB", each)] for each in self._streamed):
                self.lose_phase()
        if self.is_usrp:
            self._sample = None
            self.radiate()

    def _report(self, code: int, flags: int, moment: float) -> None:
        if self.is_usrp and "reports" not in self.ignored:
            self.reports.append((code, flags | _HAS_TIME, self._time_ns(moment)))

    def _time_ns(self, moment: float) -> int:
        return round((moment - self._booted) * 1e9)


def _own(name: str, channel: int) -> str:
    return f"{name} {channel}" if channel and name in _OF_EACH_CHANNEL else name
