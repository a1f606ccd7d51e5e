"""The thread on which a driver's calls run."""

import threading

import pytest

from testbed import DeviceError, Meter, MeterSettings
from testbed.devices.worker import Worker
from tests.support.lab import wait_until


def test_a_driver_that_ignores_its_timeout_cannot_hang_a_daemon():
    released = threading.Event()

    class Stuck(Meter):
        def open(self):
            return "stuck meter"

        def sample(self):
            released.wait(20)

        def close(self):
            pass

    worker = Worker("the meter")
    worker.open(lambda: Stuck(MeterSettings(), 0), limit_s=20)
    wait_until(worker.is_done, "the meter to open")
    assert worker.result() == "stuck meter"
    worker.start(Stuck.sample, limit_s=0.05)
    wait_until(worker.is_done, "the limit")
    with pytest.raises(DeviceError, match="the meter hung"):
        worker.result()
    assert worker.driver is None
    released.set()
