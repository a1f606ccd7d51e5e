"""The driver. A call that a module lacks succeeds without effect, so every setting is read back."""

import cmath
import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from testbed.devices.base import Radio
from testbed.devices.radios.soapy.feeder import Feeder, end_burst
from testbed.devices.radios.soapy.library import APT_INSTALL, Device, Stream, version
from testbed.devices.radios.soapy.queues import FullQueue, TimedQueue
from testbed.devices.radios.soapy.settings import CANNOT_HOLD_A_PHASE, Family, SoapySettings, family_of
from testbed.errors import DeviceError

log = logging.getLogger(__name__)

AMPLITUDE = 0.8  # the interpolation filters overshoot at a step in phase, and must not clip

_TUNING_ERROR = 3e-8  # of the frequency: a synthesiser's step, with the digital mixer at zero
_ACKNOWLEDGE_S, _LOCK_POLL_S = 0.1, 0.02
_LOCK_AT_OPENING_S = 1.0  # short, since until it is open the daemon cannot confirm its silence
_DEBIAN_MODULES = {"uhd": "uhd", "bladerf": "bladerf", "lime": "lms7", "remote": "remote"}
_FACTS = ("mboard_serial", "serial", "boardSerialNumber", "fw_version", "fpga_version")


class SoapyRadio(Radio):
    Settings = SoapySettings
    settings: SoapySettings
    least_gain_db = -89.75  # a B2xx's or bladeRF's; `set_gain` refuses what another cannot reach
    emulator = "testbed.sim.emulated.soapy:EmulatedSoapyRadio"
    describe_library = staticmethod(version)

    def __init__(self, settings: SoapySettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self._name = f"SoapySDR radio {settings.args}"
        self._device: Device | None = None
        self._stream: Stream | None = None
        self._feeder: Feeder | None = None
        self._family = Family()
        self._sample = 0j
        self._as_set: dict[str, tuple[Callable[[], Any], Any]] = {}  # how to read each setting, and its value
        self._locks: dict[str, Callable[[], str]] = {}

    def open(self) -> str:
        """With no reference it still opens, untuned, so that it can say that it is silent."""
        self.close()
        with self._named_errors():
            device = self._connect()
            self._select_clock(device)
            facts = device.call("getHardwareInfo")
            found = [self._name, device.call("getHardwareKey"), *(f"{k} {facts[k]}" for k in _FACTS if k in facts)]
            if not self._wait_for_locks(min(_LOCK_AT_OPENING_S, self.settings.timeout_s)):
                log.warning("%s: not yet locked to its reference, and it will not transmit until it is", self._name)
                return ", ".join([*found, "not yet locked to its reference when opened"])
            self._prepare(device)
            unproven = self.settings.clock != "internal" and "reference" not in self._locks
            return ", ".join([*found, f"{self.settings.clock} clock" + ", with no sensor for its lock" * unproven])

    def set_gain(self, gain_db: float | None) -> None:
        with self._named_errors():
            if gain_db is None:
                try:
                    self._write_gain(None)
                finally:
                    self._stop_feeder()
                return
            if not self._stream:
                if not self._wait_for_locks(self.settings.timeout_s):
                    raise DeviceError(f"{self._no_reference()}, or raise timeout_s if it is slow to lock")
                self._prepare(self._open_device())
            self._refuse_changes()
            self._refuse_unlocked()
            self._write_gain(gain_db)
            self._feeder = self._feeder or self._start_feeder()
            self._feeder.send(self._sample)

    def emit(self, phase: float | None) -> None:
        self._sample = 0j if phase is None else cmath.rect(AMPLITUDE, phase)
        if self._feeder:
            with self._named_errors():
                self._feeder.send(self._sample)

    def verify(self) -> None:
        with self._named_errors():
            if self._feeder:
                self._feeder.raise_failure()
                self._refuse_unlocked()
            self._refuse_changes()

    def stream_underflows(self) -> int | None:
        return feeder.underflows if (feeder := self._feeder) else None

    def close(self) -> None:
        if self._device is None:
            return
        try:
            self.set_gain(None)
        finally:
            self._release()

    def force_off(self) -> None:
        with contextlib.suppress(DeviceError):
            self.close()
        try:
            with self._named_errors():
                self._connect()
        finally:
            self._release()

    def _connect(self) -> Device:
        """Leaves it at its least gain."""
        settings, args = self.settings, self.settings.device_args()
        if not args:
            raise DeviceError("it needs the key args")
        try:
            device = self._device = Device(args, settings.module, settings.channel)
        except DeviceError as error:
            if not str(error).endswith("make() no match"):
                raise
            package = _DEBIAN_MODULES.get(args["driver"])
            remedy = f"; install it with: {APT_INSTALL} soapysdr0.8-module-{package}" if package else ""
            raise DeviceError(f"SoapySDR has no module for driver={args['driver']}{remedy}") from None
        driver_key = device.call("getDriverKey")
        refusal = CANNOT_HOLD_A_PHASE.get(driver_key.lower())
        if refusal or not device.can_transmit():
            self._release()
            raise DeviceError(refusal or f"it has no transmitting channel {settings.channel}")
        self._family = family_of(driver_key, device.call("getHardwareKey"), settings.queue_s)
        self._write_gain(None)
        return device

    def _select_clock(self, device: Device) -> None:
        clock, offered = self.settings.clock, device.call("listClockSources")
        if not device.call("hasHardwareTime", ""):
            raise DeviceError("it cannot hold a phase: its module has no timestamps")
        if clock == "internal" and not offered:
            return
        source = "ref_in" if clock == "external" and clock not in offered and "ref_in" in offered else clock
        if source not in offered:
            raise DeviceError(f"it cannot hold a phase on the {clock} clock: it offers {', '.join(offered) or 'none'}")
        if self._family.reference_hz:
            device.call("setReferenceClockRate", self._family.reference_hz)
        device.call("setClockSource", source)
        self._read_back("clock source", partial(device.call, "getClockSource"), source)
        if clock != "internal" and "ref_locked" in device.call("listSensors"):
            self._locks["reference"] = partial(device.call, "readSensor", "ref_locked")

    def _prepare(self, device: Device) -> None:
        self._tune(device)
        self._open_stream(device)
        self._write_gain(None)  # a calibration may have moved it
        self._refuse_changes()

    def _tune(self, device: Device) -> None:
        """A B2xx restarts its digital mixer after an underflow, which only at 0 Hz leaves the phase alone."""
        wanted, ranges = self._family.rate_hz, device.call("getSampleRateRange")
        rate_hz = min((max(r.least, wanted) for r in ranges if r.greatest >= wanted), default=wanted)
        device.call("setSampleRate", rate_hz)
        self._rate_hz = self._read_back("sample rate", partial(device.call, "getSampleRate"), rate_hz, rate_hz / 100)
        self._select_antenna(device)
        hz = float(self.frequency_hz)
        device.call("setFrequency", hz, {"RF": repr(hz), "BB": "0"})
        if "BB" in device.call("listFrequencies"):
            device.call("setFrequencyComponent", "BB", 0.0, {})
            self._read_back("digital mixer", partial(device.call, "getFrequencyComponent", "BB"), 0.0)
        self._read_back("frequency", partial(device.call, "getFrequency"), hz, 3 + _TUNING_ERROR * hz)
        if "lo_locked" in device.call("listChannelSensors"):
            self._locks["synthesiser"] = partial(device.call, "readChannelSensor", "lo_locked")
        if not self._wait_for_locks(self.settings.timeout_s):
            self._refuse_unlocked()

    def _select_antenna(self, device: Device) -> None:
        offered = device.call("listAntennas")
        antenna = self.settings.antenna or device.call("getAntenna")
        if antenna == "NONE" or (self.settings.antenna and antenna not in offered):
            raise DeviceError(f"set the key antenna to one of: {', '.join(a for a in offered if a != 'NONE')}")
        if self.settings.antenna:
            device.call("setAntenna", antenna)
        self._read_back("antenna", partial(device.call, "getAntenna"), antenna)

    def _open_stream(self, device: Device) -> None:
        stream = self._stream = device.open_stream(self._family.stream_args)
        stream.activate()  # here and not for each run, as a LimeSDR calibrates itself now
        self._acknowledges = self._family.is_timed and end_burst(stream, _ACKNOWLEDGE_S)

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
            mute=partial(device.call, "setGain", device.call("getGainRange").least),
            acknowledges=self._acknowledges,
            timeout_s=self.settings.timeout_s,
        )

    def _stop_feeder(self) -> None:
        if self._feeder and not self._feeder.stop():
            raise DeviceError("its module hangs")
        self._feeder = None

    def _write_gain(self, gain_db: float | None) -> None:
        """SoapySDR counts up from about the least gain. Rounding down never exceeds what was asked."""
        device = self._open_device()
        span = device.call("getGainRange")
        if not span.greatest > span.least:
            raise DeviceError("its module cannot set a gain")
        gain = span.least if gain_db is None else span.greatest + math.floor(gain_db * 4) / 4
        if gain < span.least:
            raise DeviceError(f"gain_db = {gain_db:g} is below its least, {span.least - span.greatest:g}")
        device.call("setGain", gain)
        error_db = self._family.least_gain_error_db if gain_db is None else self._family.gain_error_db
        self._read_back("gain", partial(device.call, "getGain"), gain, error_db)

    def _read_back(self, name: str, read: Callable[[], Any], wanted: float | str, error: float = 0.0) -> Any:
        found = read()
        if not (found == wanted if isinstance(wanted, str) else abs(found - wanted) <= error):
            raise DeviceError(_differs(name, found, wanted))
        self._as_set[name] = (read, found)
        return found

    def _refuse_changes(self) -> None:
        self._open_device()
        found = ((name, read(), value) for name, (read, value) in self._as_set.items())
        if changes := [_differs(name, now, value) for name, now, value in found if now != value]:
            raise DeviceError("; ".join(changes))

    def _unlocked(self) -> str | None:
        return next((name for name, read in self._locks.items() if read().lower() not in ("true", "1")), None)

    def _wait_for_locks(self, limit_s: float) -> bool:
        give_up_at = time.monotonic() + limit_s
        while (unlocked := self._unlocked()) and time.monotonic() < give_up_at:
            time.sleep(_LOCK_POLL_S)
        return not unlocked

    def _refuse_unlocked(self) -> None:
        if unlocked := self._unlocked():
            raise DeviceError(self._no_reference() if unlocked == "reference" else "its synthesiser is not locked")

    def _no_reference(self) -> str:
        check = "the 10 MHz cable and its source" if self.settings.clock == "external" else "the GPS antenna"
        return f"it is not locked to its {self.settings.clock} reference; check {check}"

    def _open_device(self) -> Device:
        if self._device is None:
            raise DeviceError("it must be opened again")
        return self._device

    def _release(self) -> None:
        """A device whose feeder hangs is never freed, since that thread still uses it."""
        device, stream, feeder = self._device, self._stream, self._feeder
        self._device = self._stream = self._feeder = None
        self._as_set, self._locks, self._sample = {}, {}, 0j  # the first two would reach a device that is gone
        if device and not feeder:
            with contextlib.suppress(DeviceError):
                if stream:
                    stream.close()
            with contextlib.suppress(DeviceError):
                device.call("unmake")

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            raise DeviceError(f"{self._name}: {error}") from None


def _differs(name: str, found: float | str, wanted: float | str) -> str:
    found, wanted = (value if isinstance(value, str) else f"{value:.12g}" for value in (found, wanted))
    return f"its {name} is {found or 'empty'}, but we set {wanted}"
