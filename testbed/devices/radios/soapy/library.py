"""libSoapySDR's C interface, as far as we need it. PyPI has no binding."""

import ctypes
import functools
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from typing import Any, NamedTuple

from testbed.errors import DeviceError

LIBRARY = "libSoapySDR.so.0.8"
APT_INSTALL = "sudo apt install --no-install-recommends"  # the recommended modules search the network

END_BURST, HAS_TIME = 1 << 1, 1 << 2
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR = -1, -2, -3, -4, -5, -6
SAMPLE_BYTES = 8  # CF32
TX, RX = 0, 1
_MOST_REPORTS = 64


class Range(ctypes.Structure):
    _fields_ = (("least", c_double), ("greatest", c_double), ("step", c_double))


class StreamReport(NamedTuple):
    """What a device says of its stream. A code other than 0 is trouble."""

    code: int
    ends_burst: bool = False
    time_s: float = -math.inf  # by the hardware time, if it says


class Block(NamedTuple):
    """What one read gave: a code other than 0, or samples with the time of the first, if the module tells it."""

    code: int
    samples: bytes = b""
    time_s: float | None = None


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("values", POINTER(c_char_p)))


_TEXT, _TEXTS, _RANGES = POINTER(ctypes.c_char), POINTER(c_char_p), POINTER(Range)
_CHANNEL = (c_int, c_size_t)
# What each function returns, then what it takes after the device.
_OF_DEVICE: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getDriverKey": (_TEXT,),
    "getHardwareKey": (_TEXT,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c_size_t, c_int),
    "listClockSources": (_TEXTS, c_void_p),
    "setClockSource": (c_int, c_char_p),
    "getClockSource": (_TEXT,),
    "setReferenceClockRate": (c_int, c_double),
    "listSensors": (_TEXTS, c_void_p),
    "readSensor": (_TEXT, c_char_p),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_longlong, c_char_p),
    "closeStream": (c_int, c_void_p),
    "getStreamMTU": (c_size_t, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "setupStream": (c_void_p, c_int, c_char_p, c_void_p, c_size_t, c_void_p),
    "writeStream": (c_int, c_void_p, c_void_p, c_size_t, c_void_p, c_longlong, c_long),
    "readStream": (c_int, c_void_p, c_void_p, c_size_t, c_void_p, c_void_p, c_long),
    "readStreamStatus": (c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_long),
}
# The same, after the direction and the channel.
_OF_CHANNEL: dict[str, tuple[Any, ...]] = {
    "listAntennas": (_TEXTS, c_void_p),
    "setAntenna": (c_int, c_char_p),
    "getAntenna": (_TEXT,),
    "getGainRange": (Range,),
    "hasGainMode": (c_bool,),
    "setGainMode": (c_int, c_bool),
    "getGainMode": (c_bool,),
    "setGain": (c_int, c_double),
    "getGain": (c_double,),
    "getSampleRateRange": (_RANGES, c_void_p),
    "setSampleRate": (c_int, c_double),
    "getSampleRate": (c_double,),
    "listFrequencies": (_TEXTS, c_void_p),
    "getFrequencyRange": (_RANGES, c_void_p),
    "setFrequency": (c_int, c_double, c_void_p),
    "getFrequency": (c_double,),
    "setFrequencyComponent": (c_int, c_char_p, c_double, c_void_p),
    "getFrequencyComponent": (c_double, c_char_p),
    "listChannelSensors": (_TEXTS, c_void_p),
    "readChannelSensor": (_TEXT, c_char_p),
}


@functools.cache
def _library() -> ctypes.CDLL:
    if sys.platform != "linux":
        raise DeviceError("the SoapySDR drivers need Linux, so only their daemons reach those devices")
    try:
        library = ctypes.CDLL(LIBRARY)
    except OSError as error:
        raise DeviceError(
            f"libSoapySDR does not load ({error}); install it with: {APT_INSTALL} libsoapysdr0.8"
        ) from None
    for table, first in ((_OF_DEVICE, ()), (_OF_CHANNEL, _CHANNEL)):
        for name, (result, *arguments) in table.items():
            function = getattr(library, f"SoapySDRDevice_{name}")
            function.restype, function.argtypes = result, (c_void_p, *first, *arguments)
    library.SoapySDRDevice_make.restype = c_void_p
    library.SoapySDRDevice_lastError.restype = library.SoapySDR_getLibVersion.restype = c_char_p
    library.SoapySDR_loadModule.restype = _TEXT
    return library


def version() -> str:
    return f"libSoapySDR {_library().SoapySDR_getLibVersion().decode()}"


@functools.cache
def _load_modules(path: str | None) -> None:
    """With a path, that one alone."""
    if path is None:
        _library().SoapySDR_loadModules()
    elif trouble := _text(_library().SoapySDR_loadModule(path.encode())):
        raise DeviceError(f"the module {path} does not load: {trouble}")


class Device:
    """`call` takes a function's name in the C interface. Functions of a channel get ours."""

    def __init__(self, args: dict[str, str], module: str | None, direction: int, channel: int) -> None:
        self._library = _library()
        self._direction = direction
        self.channel = channel
        _load_modules(module)
        self._handle = self._library.SoapySDRDevice_make(_kwargs(args))
        _raise_last_error()

    def call(self, name: str, *arguments: object) -> Any:
        function = getattr(self._library, f"SoapySDRDevice_{name}")
        count, is_list = c_size_t(), function.restype in (_TEXTS, _RANGES)
        given = [a.encode() if isinstance(a, str) else _kwargs(a) if isinstance(a, dict) else a for a in arguments]
        channel = (self._direction, self.channel) if name in _OF_CHANNEL else ()
        result = function(self._handle, *channel, *given, *[byref(count)] * is_list)
        _raise_last_error()
        if function.restype is _TEXT:
            return _text(result)
        if function.restype is _TEXTS:
            with _freed("SoapySDRStrings_clear", byref(result), count):
                return [text.decode(errors="replace") for text in result[: count.value]]
        if function.restype is _RANGES:
            with _freed("SoapySDR_free", result):
                return [Range.from_buffer_copy(each) for each in result[: count.value]]
        if function.restype is _Kwargs:
            with _freed("SoapySDRKwargs_clear", byref(result)):
                return {result.keys[n].decode(): result.values[n].decode(errors="replace") for n in range(result.size)}
        return result

    def has_channel(self) -> bool:
        return bool(self.channel < self.call("getNumChannels", self._direction))

    def open_stream(self, args: dict[str, str], channels: int = 1) -> "Stream":
        """One stream, of our channel and those after it."""
        numbers = (c_size_t * channels)(*range(self.channel, self.channel + channels))
        handle = self.call("setupStream", self._direction, "CF32", numbers, channels, args)
        if not handle:
            raise DeviceError("its module cannot stream to it")
        return Stream(self, self._handle, handle, channels)


class Stream:
    """`read`, `write` and `reports` run hundreds of times a second, so they bypass `Device.call`."""

    def __init__(self, device: Device, device_handle: int, handle: int, channels: int) -> None:
        self.channels = channels
        self._device = device
        self._handle = handle
        self._write = functools.partial(_library().SoapySDRDevice_writeStream, device_handle, handle)
        self._read = functools.partial(_library().SoapySDRDevice_readStream, device_handle, handle)
        self._status = functools.partial(_library().SoapySDRDevice_readStreamStatus, device_handle, handle)
        self._flags, self._time_ns = c_int(), c_longlong()
        self._answers = (byref(c_size_t()), byref(self._flags), byref(self._time_ns))
        self.most_samples = int(device.call("getStreamMTU", handle))

    def activate(self) -> None:
        if code := self._device.call("activateStream", self._handle, 0, 0, 0):
            raise DeviceError(f"its stream does not start (SoapySDR error {code})")

    def write(self, samples: Sequence[bytes], flags: int, time_s: float, timeout_s: float) -> int:
        """Each channel has as many `samples`. Returns how many were taken, or a negative code."""
        buffers = (c_char_p * self.channels)(*samples)
        count = len(samples[0]) // SAMPLE_BYTES
        return _checked(self._write(buffers, count, byref(c_int(flags)), round(time_s * 1e9), round(timeout_s * 1e6)))

    def read(self, most: int, timeout_s: float) -> Block:
        samples = ctypes.create_string_buffer(most * SAMPLE_BYTES)
        flags = c_int()
        time_ns = c_longlong()
        buffers = byref(ctypes.cast(samples, c_void_p))
        count = _checked(self._read(buffers, most, byref(flags), byref(time_ns), round(timeout_s * 1e6)))
        if count <= 0:
            return Block(count or TIMEOUT)
        return Block(0, samples.raw[: count * SAMPLE_BYTES], time_ns.value / 1e9 if flags.value & HAS_TIME else None)

    def reports(self) -> list[StreamReport]:
        """Those that have arrived. For one thread at a time."""
        found: list[StreamReport] = []
        while len(found) < _MOST_REPORTS:
            self._flags.value = 0
            if (code := _checked(self._status(*self._answers, 0))) in (TIMEOUT, NOT_SUPPORTED):
                break
            flags = self._flags.value
            time_s = self._time_ns.value / 1e9 if flags & HAS_TIME else -math.inf
            found.append(StreamReport(code, not code and bool(flags & END_BURST), time_s))
        return found

    def close(self) -> None:
        try:
            self._device.call("deactivateStream", self._handle, 0, 0)
        finally:
            self._device.call("closeStream", self._handle)


def _checked(code: int) -> int:
    if code == STREAM_ERROR:
        _raise_last_error()
        raise DeviceError("its stream has failed; it may have been unplugged")
    return code


def _raise_last_error() -> None:
    """The library keeps one for each thread."""
    if error := _library().SoapySDRDevice_lastError():
        raise DeviceError(" ".join(error.decode(errors="replace").split()))


def _kwargs(pairs: dict[str, str]) -> Any:
    keys, values = ((c_char_p * len(pairs))(*map(str.encode, texts)) for texts in (pairs, pairs.values()))
    return ctypes.pointer(_Kwargs(len(pairs), keys, values))


def _text(pointer: Any) -> str:
    with _freed("SoapySDR_free", pointer):
        return ctypes.string_at(pointer).decode(errors="replace") if pointer else ""


@contextmanager
def _freed(by: str, *arguments: object) -> Iterator[None]:
    try:
        yield
    finally:
        getattr(_library(), by)(*arguments)
