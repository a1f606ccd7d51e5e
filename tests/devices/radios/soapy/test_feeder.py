"""The feeder and its lease, on a stream and a queue whose time passes only as samples are written."""

import math
import struct
import threading
from contextlib import ExitStack

import pytest

from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.feeder import Feeder
from testbed.devices.radios.soapy.library import StreamReport
from testbed.devices.radios.soapy.queues import Queue
from testbed.errors import DeviceError

START, WRITE_S = 100.0, 0.125  # their sums are exact
CARRIER = 0.5 + 0.25j
HANG_S = 30  # only a feeder that hangs takes this long


class FakeStream:
    """Notes when each write began. Its time stands still until `write_s` is set."""

    channels = 1

    def __init__(self):
        self.time, self.write_s = START, 0.0
        self.writes, self._reports = {}, []

    def write(self, buffers, flags, _time_s, _timeout_s):
        (samples,) = buffers
        if flags & library.END_BURST and not any(samples):
            self.note("end of burst")
            self._reports.append(StreamReport(0, ends_burst=True))
        else:
            self.note(complex(*struct.unpack_from("2f", samples)))
            self.time += self.write_s
        return len(samples) // library.SAMPLE_BYTES

    def reports(self):
        reports, self._reports = self._reports, []
        return reports

    def note(self, what):
        self.writes[self.time, what] = None  # in order, and each once

    def since(self, moment):
        return [write for write in self.writes if write[0] >= moment]


class FakeQueue(Queue):
    """Always has room, never runs dry, and delays nothing."""

    latency_s = 0.0

    def __init__(self, stream):
        super().__init__(rate_hz=1 / WRITE_S, limit_s=WRITE_S, most_samples=1)
        self._stream = stream

    def now(self):
        return self._stream.time

    def begin(self):
        self.fed_until = math.inf

    def wrote(self, samples, now):
        self.end = now


class Rig:
    def __init__(self, silent_by, acknowledges):
        self.stream, self._muted = FakeStream(), threading.Event()
        self.feeder = Feeder(
            self.stream,
            FakeQueue(self.stream),
            silent_by=lambda: silent_by(self.stream.time),
            check=lambda: None,
            mute=self._mute,
            acknowledges=acknowledges,
            timeout_s=HANG_S,
            lease_clock=lambda: self.stream.time,
        )

    def _mute(self):
        self.stream.note("mute")
        self._muted.set()

    def run_until_it_mutes(self, write_s=WRITE_S):
        self.stream.write_s = write_s
        assert self._muted.wait(HANG_S)
        assert self.feeder.stop()


@pytest.fixture
def start():
    """`silent_by` gives the lease's end as it is known at a time."""
    with ExitStack() as stack:

        def make(silent_by, acknowledges=True):
            rig = Rig(silent_by, acknowledges)
            stack.callback(rig.feeder.stop)
            return rig

        yield make


@pytest.mark.parametrize("acknowledges", [True, False])
def test_at_the_leases_end_it_mutes_and_writes_only_the_bursts_end(start, acknowledges):
    end = START + 1
    rig = start(lambda _now: end, acknowledges)
    rig.feeder.send((CARRIER,))
    rig.run_until_it_mutes()
    assert (end - WRITE_S, CARRIER) in rig.stream.writes
    assert rig.stream.since(end) == [(end, "mute"), (end, "end of burst")]
    with pytest.raises(DeviceError, match="its lease ran out"):
        rig.feeder.send((CARRIER,))


def test_a_renewed_lease_keeps_the_carrier_on_until_its_new_end(start):
    first_end, new_end = START + 1, START + 1.5
    rig = start(lambda now: first_end if now < START + 0.5 else new_end)
    rig.feeder.send((CARRIER,))
    rig.run_until_it_mutes()
    assert (new_end - WRITE_S, CARRIER) in rig.stream.writes
    assert rig.stream.since(new_end) == [(new_end, "mute"), (new_end, "end of burst")]


def test_a_write_that_stalls_past_the_leases_end_is_the_last(start):
    end = START + 1
    rig = start(lambda _now: end)
    rig.feeder.send((CARRIER,))
    rig.run_until_it_mutes(write_s=1.5)
    assert rig.stream.since(end) == [(START + 1.5, "mute"), (START + 1.5, "end of burst")]


def test_a_lease_that_has_already_ended_gets_no_samples(start):
    rig = start(lambda _now: START)
    rig.run_until_it_mutes()
    assert rig.stream.since(START) == [(START, "mute"), (START, "end of burst")]
