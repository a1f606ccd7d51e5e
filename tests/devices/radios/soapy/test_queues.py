"""The arithmetic of a radio's queue, with the time passed in."""

import pytest

from testbed.devices.radios.soapy import queues
from testbed.devices.radios.soapy.queues import FullQueue, TimedQueue
from testbed.errors import DeviceError

RATE, LIMIT_S = 250e3, 0.02


def feed(queue, depth_s, seconds, clock_rate=1.0, most=10**6):
    """Writes when the queue says, into a device that blocks when full. Yields the time, and the true end."""
    now = 0.0
    queue.now = lambda: now
    queue.begin()
    end = queue.start
    while now < seconds:
        samples = min(queue.write_samples, most)
        end += samples / RATE / clock_rate
        due = max(now, queue.write_at) + 1e-5
        now = max(due, end - depth_s)
        queue.wrote(samples, now)
        yield now, end, now > due


@pytest.mark.parametrize("depth_s", [0.004, 0.012, 0.02, 0.5])
def test_a_timed_queue_is_filled_to_its_limit_or_depth_and_no_write_waits(depth_s):
    queue = TimedQueue(RATE, LIMIT_S, 2044, float)
    filled_s = min(0.85 * depth_s, LIMIT_S)
    for now, end, waited in feed(queue, depth_s, 1):
        assert queue.end == pytest.approx(end)
        if now > 0.3:
            assert not waited
            assert end - now == pytest.approx(filled_s, abs=1e-4)
            assert end - queue.write_at >= filled_s / 2 - 1e-4


@pytest.mark.parametrize(("clock_rate", "most", "seconds"), [(1 - 1e-4, 4096, 200), (1 + 1e-4, 4096, 200), (1, 50, 2)])
def test_a_full_queue_neither_lies_nor_lags_when_the_clocks_drift_apart(clock_rate, most, seconds):
    queue = FullQueue(RATE, 0.1, 4096)
    errors_s = [queue.end + queue.latency_s - end for _, end, _ in feed(queue, 0.3, seconds, clock_rate, most)]
    assert 0 < min(errors_s) <= max(errors_s) < 0.01


def test_a_full_queue_that_was_slow_to_fill_is_not_taken_for_a_short_one():
    queue = FullQueue(RATE, LIMIT_S, 4096)
    queue.now = lambda: 0.0
    queue.begin()
    for write in range(500):  # only as fast as they are played
        queue.wrote(500, write * 0.002)
    assert queue.fed_until < 1.003
    for _ in range(20):
        queue.wrote(500, 1.0)
    assert queue.end == pytest.approx(1.042, abs=0.001)
    for write in range(1, 40):  # and now more slowly, with no long pause
        queue.wrote(500, 1 + write * 0.003)
    assert queue.fed_until < 1 + 39 * 0.003


def test_a_device_that_swallows_samples_is_not_believed():
    with pytest.raises(DeviceError, match="does not transmit them"):
        list(feed(FullQueue(RATE, LIMIT_S, 4096), 1e9, 10))


def test_the_hardware_time_is_followed_but_not_a_slow_answer_nor_a_jump(monkeypatch):
    clock = {"host": 0.0, "offset": 500.0, "delay": 0.0}

    def hardware_s():
        reading = clock["host"] + clock["offset"]
        clock["host"] += clock["delay"]
        return reading

    monkeypatch.setattr(queues, "time", type("time", (), {"monotonic": staticmethod(lambda: clock["host"])}))
    queue = TimedQueue(RATE, LIMIT_S, 2044, hardware_s)
    for change in ({}, {"delay": 0.3}, {"delay": 0.0, "offset": 500.001}, {"offset": 499.999}):
        clock |= change
        queue.read_clock()
        assert queue.now() == pytest.approx(clock["host"] + clock["offset"], abs=1e-6)
    for jump_s in (0.1, -0.2):
        clock["offset"] += jump_s
        with pytest.raises(DeviceError, match="jumped or stopped"):
            queue.read_clock()
