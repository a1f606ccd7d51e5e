"""The guard process, as seen at the radio."""

import signal

import pytest

from tests.hardware_mode import LONG_LEASE, turn_on
from tests.support.faulty_bench import CHANNEL
from tests.support.lab import wait_until


@pytest.mark.parametrize("usb", [True, False], ids=["usb", "ip"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_killed_or_frozen_et_is_silenced_without_systemd(lab, hardware, number, usb):
    bench = hardware(channel=CHANNEL[:1], usb=usb, bus={"lease_s": 1} if number == signal.SIGSTOP else LONG_LEASE)
    turn_on(lab, bench, 1)
    lab.processes["et1"].send_signal(number)
    wait_until(bench.is_silent, "silence", 20)
    lab.wait_for_log("et1", "silenced the radio")
    if number == signal.SIGSTOP:  # it is killed only where it keeps the guard from the radio
        assert lab.processes["et1"].poll() == (-signal.SIGKILL if usb else None)
