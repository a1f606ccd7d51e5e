"""An emulated RTL-SDR or USRP as the meter. It says what each block holds, and our module makes the samples."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from testbed.devices.meters.soapy import SoapyMeterSettings
from testbed.errors import DeviceError
from testbed.sim.emulated.soapy_server import SoapyServer

_OVERFLOW = -4  # from SoapySDR's headers
_AGC_AMPLITUDE = 0.3
_LEVELS_KEPT = 1024

_RTL_SDR: dict[str, Any] = {
    "driver": "RTLSDR", "hardware": "emulated R820T", "serial": "00000001", "channels": 1, "bits": 8,
    "antennas": "RX", "antenna": "RX", "least_gain": 0.0, "greatest_gain": 49.6, "least_rate": 900_001,
    "mixers": "RF", "packet_samples": 131_072, "packets": 15, "lowest_hz": 24e6, "highest_hz": 1764e6,
}  # fmt: skip
_B210 = _RTL_SDR | {
    "driver": "b200", "hardware": "emulated B210", "channels": 2, "bits": 12, "antennas": "TX/RX RX2", "antenna": "RX2",
    "greatest_gain": 76.0, "least_rate": 62_500, "packet_samples": 2044, "packets": 500, "highest_hz": 6e9,
}  # fmt: skip
# In tenths of a decibel. An R820T raises its LNA and its mixer by turns, until it has the gain that was asked for.
_LNA_STEPS = (9, 13, 40, 38, 13, 31, 22, 26, 31, 26, 14, 19, 5, 35, 13)
_MIXER_STEPS = (5, 10, 10, 19, 9, 10, 25, 17, 10, 8, 16, 13, 6, 3, -8)


class EmulatedSoapyReceiver(SoapyServer):
    """An RTL-SDR, unless `args` names UHD. `source` is what its driver should read at the gain of `settings`.

    Its crystal is `error_ppm` off, another transmitter is on nearby, and its queue holds a quarter of a second or
    more. The RTL-SDR has the faults of SoapyRTLSDR 0.3.3: its packets' times count bytes, its getters repeat what was
    set, and it tunes to anything, though it hears nothing beyond its range.

    For tests: each sample takes `delay_s` more to come, none comes before `stalled_until`, the settings in
    `ignored` are accepted without effect, and `drops_every` so many blocks one is lost, which it says if `tells_drops`.
    """

    def __init__(self, settings: SoapyMeterSettings, frequency_hz: int, source: Callable[[], float]) -> None:
        model = _B210 if settings.device_args().get("driver") == "uhd" else _RTL_SDR
        self.values = model | {"rate": 2_048_000.0, "RF": 100e6, "gain": 0.0, "automatic": 1.0}
        self._is_rtl_sdr = model is _RTL_SDR
        self.error_ppm = settings.tolerance_ppm / 2
        self.other_dbfs = -12.0
        self.other_away_hz = 200e3
        self.delay_s = 0.0
        self.stalled_until = 0.0
        self.drops_every = 0
        self.tells_drops = True
        self.tells_time = True
        self.ignored: set[str] = set()
        self._settings = settings
        self._carrier_hz = frequency_hz + settings.offset_hz
        self._source = source
        self._is_attached = False
        self._levels = deque([(-math.inf, -math.inf)], maxlen=_LEVELS_KEPT)  # from when, and the dBFS
        self._started_at: float | None = None
        self._next = 0  # the first sample that has not been read
        self._reads = 0
        super().__init__()

    def attach(self, driver: Any) -> None:
        """The source is then asked once for each sample, so that one seed gives one result."""
        sample = driver.sample

        def sample_of_a_new_level() -> Any:
            self._listen()
            return sample()

        self._is_attached = True
        driver.sample = sample_of_a_new_level

    def lose_samples(self, seconds: float) -> None:
        """As on USB, where an RTL-SDR's module neither counts nor reports them. Hold `lock`."""
        if self._started_at is not None:
            self._started_at += seconds

    def real_gain_db(self, asked_db: float) -> float:
        if not self._is_rtl_sdr:
            return asked_db
        steps = itertools.chain.from_iterable(zip(_LNA_STEPS, _MIXER_STEPS, strict=True))
        return next(total for total in itertools.accumulate(steps, initial=0) if total >= 10 * int(asked_db)) / 10

    def _listen(self) -> None:
        level_dbfs = self._source() - (self._settings.full_scale_dbm or 0)
        self._levels.append((time.monotonic(), level_dbfs))

    def _lose_host(self) -> None:
        self._started_at = None

    def _answer(self, request: list[str], now: float) -> object:
        match request:
            case ["read", count]:
                return self._read(int(count), now)
            case ["get", name, _]:
                return self.values[name]
            case ["set", name, _, value] if name not in self.ignored:
                self.values[name] = value if isinstance(self.values[name], str) else float(value)
            case ["setup", args, _] if "args" not in self.ignored:
                self._set_up_stream(dict(pair.strip().split("=") for pair in args.split(",") if pair))
            case ["activate"]:
                self._started_at = now
                self._next = 0
        return 0

    def _set_up_stream(self, args: dict[str, str]) -> None:
        if self._is_rtl_sdr:  # its module now reads the gain that it had sent, in whole decibels
            self.values["gain"] = float(int(self.values["gain"]))
        if "bufflen" in args:
            self.values["packet_samples"] = int(args["bufflen"]) // 2
        self.values["packets"] = int(args.get("buffers", self.values["packets"]))

    def _read(self, most: int, now: float) -> str:
        """A code or a count of samples, the microseconds until there are some, and what they hold."""
        if self._started_at is None:
            raise DeviceError("its stream is not active")
        if not self._is_attached:
            self._listen()
        rate_hz = self.values["rate"] * (1 + self.error_ppm * 1e-6)
        packet = self.values["packet_samples"]
        arrived = math.floor((now - self._started_at - self.delay_s) * rate_hz / packet) * packet
        if arrived <= self._next or now < self.stalled_until:
            due_at = self._started_at + self.delay_s + (self._next // packet + 1) * packet / rate_hz
            return f"0 {1 + round(1e6 * (max(due_at, self.stalled_until) - now))}"
        self._reads += 1
        is_dropped = self.drops_every and self._reads % self.drops_every == 0
        if is_dropped and not self.tells_drops:
            self._next += packet // 2
            return "0 1"
        if arrived - self._next > packet * self.values["packets"] or is_dropped:
            self._next = arrived
            return f"{_OVERFLOW} 0"
        first = self._next
        count = min(most, packet - first % packet)
        self._next += count
        ticks = first + (first - first % packet) * self._is_rtl_sdr
        time_ns = round(1e9 * ticks / self.values["rate"]) if self.tells_time else -1
        signals = self._signals(self._started_at + first / rate_hz, rate_hz)
        return " ".join(map(str, [count, 0, first, time_ns, self.values["bits"], *signals]))

    def _signals(self, taken_at: float, rate_hz: float) -> list[float]:
        """The amplitude and the cycles a sample of the carrier, and of the other transmitter."""
        carrier_dbfs = next((dbfs for since, dbfs in reversed(self._levels.copy()) if since <= taken_at), -math.inf)
        extra_db = self.real_gain_db(self.values["gain"]) - self.real_gain_db(self._settings.rx_gain_db)
        carrier = _AGC_AMPLITUDE if self.values["automatic"] else 10 ** ((carrier_dbfs + extra_db) / 20)
        other = 10 ** ((self.other_dbfs + extra_db) / 20)
        lo_hz = self.values["RF"] * (1 + self.error_ppm * 1e-6)
        is_locked = self.values["lowest_hz"] <= self.values["RF"] <= self.values["highest_hz"]
        signals = []
        for amplitude, hz in ((carrier, self._carrier_hz), (other, self._carrier_hz + self.other_away_hz)):
            cycles = (hz - lo_hz) / rate_hz
            signals += [amplitude if is_locked and abs(cycles) < 0.5 else 0.0, cycles]
        return signals
