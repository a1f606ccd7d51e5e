"""Takes from a SoapySDR receiver's stream only samples that it took after they were asked for."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from testbed.devices.meters.sample_clock import SampleClock
from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.library import SAMPLE_BYTES, Block, Stream
from testbed.errors import DeviceError

if TYPE_CHECKING:
    from numpy.typing import NDArray

_READ_S = 0.002  # of samples at a time
_WAIT_S = 0.002  # short, so that we know how late the queue was still empty
_MARGIN_S = 0.002
_LONGEST_START_S = 0.02
_SLOW_STARTS_TO_BELIEVE = 3
_PACKETS_TO_BELIEVE_TIMES = 2


class FreshSamples:
    def __init__(self, stream: Stream, rate_hz: float, timeout_s: float) -> None:
        self._stream = stream
        self._rate_hz = rate_hz
        self._timeout_s = timeout_s
        self._clock = SampleClock()
        self._kept = bytearray()  # the latest samples, with no gap among them
        self._most_bytes = 0
        self._packet_s = stream.most_samples / rate_hz
        self._end_s = 0.0  # of the samples so far, by their count
        self._told_end_s = 0.0  # the same by the module's own times, if it tells any
        self._times_held_s = 0.0
        self._gaps = 0

    def start(self, slow_starts_s: Sequence[float]) -> float | None:
        """No sample is older than the stream, so its start shows how long they take to reach us.

        A slow start may be a module that calibrates first, or a stall of ours while the stream already runs. Only
        other starts tell which. So this returns how long it took, for `slow_starts_s` of a new stream, until it knows.
        """
        asked_at = time.monotonic()
        self._stream.activate()
        took_s = time.monotonic() - asked_at
        if took_s > _LONGEST_START_S and len(slow_starts_s) < _SLOW_STARTS_TO_BELIEVE:
            return took_s
        started_at = asked_at + max(0.0, min([took_s, *slow_starts_s]) - _LONGEST_START_S)
        self._read_until(self._clock.is_known)
        self._clock.delay_s = max(0.0, self._clock.least_ever_s - started_at) + _MARGIN_S
        return None

    def take(self, count: int) -> "NDArray[Any]":
        import numpy as np  # which an ET does without

        asked_at = time.monotonic()
        self._kept.clear()
        self._most_bytes = count * SAMPLE_BYTES

        def are_fresh() -> bool:
            if not self._clock.is_known():
                return False
            first_s = self._end_s - count / self._rate_hz
            return len(self._kept) == self._most_bytes and self._clock.taken_at(first_s) >= asked_at

        self._read_until(are_fresh, extra_s=count / self._rate_hz + self._clock.delay_s)
        return np.frombuffer(bytes(self._kept), np.complex64).astype(np.complex128)

    def close(self) -> None:
        with contextlib.suppress(DeviceError):
            self._stream.close()

    def _read_until(self, is_done: Callable[[], bool], extra_s: float = 0.0) -> None:
        give_up_at = time.monotonic() + self._timeout_s + min(extra_s, self._timeout_s)
        self._gaps = 0
        self._clock.begin_reading()
        while not is_done():
            if time.monotonic() > give_up_at:
                raise DeviceError(self._why_late())
            self._read()

    def _read(self) -> None:
        block = self._next_block()
        if block.code == library.TIMEOUT:
            return
        if block.code in (library.OVERFLOW, library.CORRUPTION):
            self._note_gap()
            return
        if block.code:
            raise DeviceError(f"its stream does not run (SoapySDR error {block.code})")
        lasts_s = len(block.samples) / SAMPLE_BYTES / self._rate_hz
        if block.time_s is not None:
            self._check_time(block.time_s, lasts_s)
        self._end_s += lasts_s
        self._clock.arrived(self._end_s, time.monotonic())
        self._kept += block.samples
        del self._kept[: max(0, len(self._kept) - self._most_bytes)]

    def _next_block(self) -> Block:
        count = max(1, round(_READ_S * self._rate_hz))
        looked_at = time.monotonic()
        block = self._stream.read(count, 0.0)
        if block.code != library.TIMEOUT:
            return block
        self._clock.awaited(self._end_s + self._packet_s, looked_at)
        return self._stream.read(count, _WAIT_S)

    def _check_time(self, told_s: float, lasts_s: float) -> None:
        """A jump in the module's times shows a gap, if they had held. SoapyRTLSDR 0.3.3's jump at each packet."""
        if abs(told_s - self._told_end_s) * self._rate_hz > 2:
            if self._times_held_s > _PACKETS_TO_BELIEVE_TIMES * self._packet_s:
                self._note_gap()
            self._times_held_s = 0.0
        self._times_held_s += lasts_s
        self._told_end_s = told_s + lasts_s

    def _note_gap(self) -> None:
        self._gaps += 1
        self._kept.clear()

    def _why_late(self) -> str:
        if self._gaps > 2:
            return (
                "its stream overflows again and again, so no reading is whole; "
                "give it a USB port of its own, lighten this machine's load, or lower samples"
            )
        return f"it gave no fresh samples in {self._timeout_s:g} s; it hangs, or this machine cannot keep up with it"
