"""The driver."""

import cmath
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from testbed.devices.base import MultiChannelRadio, Output
from testbed.devices.radios import synthesiser
from testbed.devices.radios.soapy.connection import SoapyConnection, named_errors
from testbed.devices.radios.soapy.feeder import Feeder, end_burst
from testbed.devices.radios.soapy.library import TX, Stream, version
from testbed.devices.radios.soapy.queues import FullQueue, TimedQueue
from testbed.devices.radios.soapy.settings import (
    BLADERF_GAIN_STEP_DB,
    CANNOT_HOLD_A_PHASE,
    Family,
    SoapySettings,
    family_of,
)
from testbed.errors import DeviceError
from testbed.findings import finding

log = logging.getLogger(__name__)

AMPLITUDE = 0.8  # the interpolation filters overshoot at a step in phase, and must not clip

_ONE_CHANNEL = (
    "it has only one transmitting channel, and second_channel_of needs two. A B210 has both on, and a B200 has one"
)
_TUNING_ERROR = 3e-8  # of the frequency: a synthesiser's step, with the digital mixer at zero
_ACKNOWLEDGE_S, _LOCK_POLL_S = 0.1, 0.02
_LOCK_AT_OPENING_S = 1.0  # short, since until it is open the daemon cannot confirm its silence
_BLADERF_REFERENCE_HZ = 38_400_000
_COARSE_REFERENCE = ("B200mini", "B205mini", "B206mini")


class SoapyRadio(MultiChannelRadio):
    Settings = SoapySettings
    settings: SoapySettings
    least_gain_db = -89.75  # a B2xx's or bladeRF's; `set_gain` refuses what another cannot reach
    emulator = "testbed.sim.emulated.soapy:EmulatedSoapyRadio"
    describe_library = staticmethod(version)

    def __init__(self, settings: SoapySettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self._name = f"SoapySDR radio {settings.args}"
        self._device: SoapyConnection | None = None
        self._channels: list[SoapyConnection] = []  # the device, as each channel in use sees it
        self._stream: Stream | None = None
        self._feeder: Feeder | None = None
        self._family = Family()
        self._lacks_a_channel = False
        self._armed: set[int] = set()  # the channels that have a gain
        self._sample: dict[int, complex] = {}  # by channel
        self._locks: dict[str, Callable[[], str]] = {}

    @classmethod
    def carrier_hz_of(cls, settings: SoapySettings, frequency_hz: int) -> float | None:
        if settings.driver_name() == "bladerf":
            return synthesiser.as_analog_devices_tunes(frequency_hz, _BLADERF_REFERENCE_HZ)
        if settings.driver_name() == "uhd" and settings.device_args().get("type") == "b200":
            return synthesiser.as_uhd_tunes(frequency_hz)
        return None

    @classmethod
    def gain_step_db_of(cls, settings: SoapySettings) -> float:
        return BLADERF_GAIN_STEP_DB if settings.driver_name() == "bladerf" else cls.gain_step_db

    def may_be_busy(self) -> bool:
        return not self._lacks_a_channel

    def open(self) -> str:
        """With no reference it still opens, untuned, so that it can say that it is silent."""
        self.close()
        with named_errors(self._name):
            device = self._connect()
            self._lacks_a_channel = len(self._channels) < self.channels_in_use
            if self._lacks_a_channel:
                raise DeviceError(_ONE_CHANNEL)
            self._select_clock(device)
            found = [self._name, *device.describe()]
            if not self._wait_for_locks(min(_LOCK_AT_OPENING_S, self.settings.timeout_s)):
                log.warning("%s: not yet locked to its reference, and it will not transmit until it is", self._name)
                return ", ".join([*found, "not yet locked to its reference when opened"])
            self._prepare(device)
            unproven = self.settings.clock != "internal" and "reference" not in self._locks
            return ", ".join([*found, f"{self.settings.clock} clock" + ", with no sensor for its lock" * unproven])

    def set_channel_gains(self, gains_db: Mapping[int, float | None]) -> None:
        with named_errors(self._name):
            self._disarm([channel for channel, gain_db in gains_db.items() if gain_db is None])
            if raised_db := {channel: gain_db for channel, gain_db in gains_db.items() if gain_db is not None}:
                self._arm(raised_db)

    def emit_on_channels(self, outputs: Mapping[int, Output]) -> None:
        for channel, (phase, amplitude) in outputs.items():
            self._sample[channel] = cmath.rect(AMPLITUDE * amplitude, phase)
        if self._feeder:
            with named_errors(self._name):
                self._feeder.send(tuple(self._sample.values()))

    def verify(self) -> None:
        with named_errors(self._name):
            if self._feeder:
                self._feeder.raise_failure()
                self._refuse_unlocked()
            self._open_device().refuse_changes()

    def stream_underflows(self) -> int | None:
        return feeder.underflows if (feeder := self._feeder) else None

    def close(self) -> None:
        if self._device is None:
            return
        try:
            self.set_channel_gains(dict.fromkeys(range(len(self._channels))))
        finally:
            self._release()

    def force_off(self) -> None:
        with contextlib.suppress(DeviceError):
            self.close()
        try:
            with named_errors(self._name):
                self._connect()
        finally:
            self._release()

    def _arm(self, gains_db: Mapping[int, float]) -> None:
        if not self._stream:
            if not self._wait_for_locks(self.settings.timeout_s):
                raise DeviceError(f"{self._no_reference()}, or raise timeout_s if it is slow to lock")
            self._prepare(self._open_device())
        self._open_device().refuse_changes()
        self._refuse_unlocked()
        self._refuse_no_fix()
        for channel, gain_db in gains_db.items():
            self._write_gain(channel, gain_db)
            self._armed.add(channel)
        self._feeder = self._feeder or self._start_feeder()
        self._feeder.send(tuple(self._sample.values()))

    def _disarm(self, channels: list[int]) -> None:
        """A burst is common to all channels, so it ends only with the last."""
        self._armed.difference_update(channels)
        try:
            self._lower_gains(channels)
        finally:
            if not self._armed:
                self._stop_feeder()

    def _connect(self) -> SoapyConnection:
        """Leaves it at its least gain."""
        device = SoapyConnection(self.settings, TX)
        self._device = device
        driver_key = device.call("getDriverKey")
        refusal = CANNOT_HOLD_A_PHASE.get(driver_key.lower())
        if refusal or not device.has_channel():
            self._release()
            raise DeviceError(refusal or f"it has no transmitting channel {self.settings.channel}")
        self._family = family_of(driver_key, device.call("getHardwareKey"), self.settings.queue_s)
        self._channels = [device]
        while len(self._channels) < self.channels_in_use and self._channels[-1].next_channel().has_channel():
            self._channels.append(self._channels[-1].next_channel())
        self._lower_all_gains()
        self._sample = dict.fromkeys(range(self.channels_in_use), 0j)
        return device

    def _select_clock(self, device: SoapyConnection) -> None:
        clock = self.settings.clock
        offered = device.call("listClockSources")
        if not device.call("hasHardwareTime", ""):
            raise DeviceError("it cannot hold a phase: its module has no timestamps")
        if clock == "internal" and not offered:
            return
        if not offered and self._family.selects_clock_since:
            raise DeviceError(
                f"its module is too old to select the {clock} clock; install {self._family.selects_clock_since} or "
                "later, which Debian 12 does not have"
            )
        source = "ref_in" if clock == "external" and clock not in offered and "ref_in" in offered else clock
        if source not in offered:
            raise DeviceError(f"it cannot hold a phase on the {clock} clock: it offers {', '.join(offered) or 'none'}")
        if self._family.reference_hz:
            device.call("setReferenceClockRate", self._family.reference_hz)
        device.call("setClockSource", source)
        device.read_back("clock source", source, "getClockSource")
        if clock != "internal" and "ref_locked" in device.call("listSensors"):
            self._locks["reference"] = partial(device.call, "readSensor", "ref_locked")
        hardware = device.call("getHardwareKey")
        self.found_caveats = [finding("coarse_reference", model=hardware)] if hardware in _COARSE_REFERENCE else []

    def _refuse_no_fix(self) -> None:
        """`ref_locked` says only that the board follows its GPSDO. `gps_locked` is too slow to read during a run."""
        if self.settings.clock != "gpsdo" or not self.settings.needs_gps_fix:
            return
        device = self._open_device()
        if "gps_locked" in device.call("listSensors") and not _is_true(device.call("readSensor", "gps_locked")):
            raise DeviceError(
                "its GPSDO has no GPS fix; give its antenna a view of the sky and some minutes, "
                "or set needs_gps_fix = false to let it run free"
            )

    def _prepare(self, device: SoapyConnection) -> None:
        """The stream comes before the tuning: for two channels UHD changes its clock, and retunes a step too low."""
        for channel in self._channels:
            self._rate_hz = channel.set_rate(self._family.rate_hz)
        stream = self._stream = device.open_stream(self._family.stream_args, self.channels_in_use)
        for channel in self._channels:
            self._tune(channel)
        stream.activate()  # here and not for each run, as a LimeSDR calibrates itself now
        self._acknowledges = self._family.is_timed and end_burst(stream, _ACKNOWLEDGE_S)
        self._lower_all_gains()  # a calibration may have moved it
        self._open_device().refuse_changes()

    def _tune(self, device: SoapyConnection) -> None:
        """A B2xx restarts its digital mixer after an underflow, which only at 0 Hz leaves the phase alone."""
        device.select_antenna(self.settings.antenna)
        hz = float(self.frequency_hz)
        device.call("setFrequency", hz, {"RF": repr(hz), "BB": "0"})
        if "BB" in device.call("listFrequencies"):
            device.call("setFrequencyComponent", "BB", 0.0, {})
            device.read_back("digital mixer", 0.0, "getFrequencyComponent", "BB")
        device.read_back("frequency", hz, "getFrequency", within=3 + _TUNING_ERROR * hz)
        if "lo_locked" in device.call("listChannelSensors"):
            self._locks["synthesiser"] = partial(device.call, "readChannelSensor", "lo_locked")
        if not self._wait_for_locks(self.settings.timeout_s):
            self._refuse_unlocked()

    def _start_feeder(self) -> Feeder:
        device, stream = self._open_device(), self._stream
        assert stream
        shape = (self._rate_hz, self.settings.queue_s, stream.most_samples)
        is_timed = self._family.is_timed
        return Feeder(
            stream,
            TimedQueue(*shape, lambda: device.call("getHardwareTime", "") / 1e9) if is_timed else FullQueue(*shape),
            silent_by=lambda: self.silent_by,
            check=self._refuse_unlocked,
            mute=partial(_mute, [(channel, channel.call("getGainRange").least) for channel in self._channels]),
            acknowledges=self._acknowledges,
            timeout_s=self.settings.timeout_s,
        )

    def _stop_feeder(self) -> None:
        if self._feeder and not self._feeder.stop():
            raise DeviceError("its module hangs")
        self._feeder = None

    def _lower_all_gains(self) -> None:
        self._lower_gains(range(len(self._channels)))

    def _lower_gains(self, channels: Iterable[int]) -> None:
        with contextlib.ExitStack() as each_even_if_one_fails:
            for channel in channels:
                each_even_if_one_fails.callback(self._write_gain, channel, None)

    def _write_gain(self, channel: int, gain_db: float | None) -> None:
        """SoapySDR counts up from about the least gain. Rounding down never exceeds what was asked."""
        device = self._open_device(channel)
        span = device.call("getGainRange")
        if not span.greatest > span.least:
            raise DeviceError("its module cannot set a gain")
        step_db = self._family.gain_step_db
        gain = span.least if gain_db is None else span.greatest + math.floor(gain_db / step_db) * step_db
        if gain < span.least:
            raise DeviceError(f"gain_db = {gain_db:g} is below its least, {span.least - span.greatest:g}")
        device.call("setGain", gain)
        error_db = self._family.least_gain_error_db if gain_db is None else self._family.gain_error_db
        device.read_back("gain", gain, "getGain", within=error_db)

    def _unlocked(self) -> str | None:
        return next((name for name, read in self._locks.items() if not _is_true(read())), None)

    def _wait_for_locks(self, limit_s: float) -> bool:
        give_up_at = time.monotonic() + limit_s
        while (unlocked := self._unlocked()) and time.monotonic() < give_up_at:
            time.sleep(_LOCK_POLL_S)
        return not unlocked

    def _refuse_unlocked(self) -> None:
        if unlocked := self._unlocked():
            raise DeviceError(self._no_reference() if unlocked == "reference" else "its synthesiser is not locked")

    def _no_reference(self) -> str:
        check = "the 10 MHz cable and its source" if self.settings.clock == "external" else "that its GPSDO is fitted"
        return f"it is not locked to its {self.settings.clock} reference; check {check}"

    def _open_device(self, channel: int = 0) -> SoapyConnection:
        if channel >= len(self._channels):
            raise DeviceError("it must be opened again")
        return self._channels[channel]

    def _release(self) -> None:
        """A device whose feeder hangs is never freed, since that thread still uses it."""
        if self._device and not self._feeder:
            with contextlib.suppress(DeviceError):
                if self._stream:
                    self._stream.close()
            self._device.release()
        self._device = None
        self._stream = None
        self._feeder = None
        self._locks = {}
        self._channels = []
        self._armed = set()


def _mute(least_gains: list[tuple[SoapyConnection, float]]) -> None:
    with contextlib.ExitStack() as each_even_if_one_fails:
        for channel, gain in least_gains:
            each_even_if_one_fails.callback(channel.call, "setGain", gain)


def _is_true(sensor: str) -> bool:
    return sensor.lower() in ("true", "1")
