"""An ER that is told to stop, as seen at the radios."""

import signal
import subprocess
import time
from contextlib import suppress

from tests.hardware_mode import LONG_LEASE, TWO, turn_on
from tests.support.lab import wait_until


def test_a_stopped_er_abandons_its_reading(lab, hardware):
    bench = hardware(channel=TWO, er={"averages": 600}, bus=LONG_LEASE)
    bench.fault = lambda answer: time.sleep(0.2) or answer
    turn_on(lab, bench)
    before = bench.queries
    wait_until(lambda: bench.queries > before, "the reading to be under way")
    lab.processes["er"].terminate()
    wait_until(bench.is_silent, "silence", 20)
    assert lab.processes["er"].wait(20) == 0
    assert bench.queries < before + 100


def test_a_stopped_er_silences_an_et_that_is_slow_to_listen(lab, hardware):
    bench = hardware(channel=TWO, bus=LONG_LEASE)
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    lab.processes["er"].terminate()
    with suppress(subprocess.TimeoutExpired):
        lab.processes["er"].wait(0.5)  # the stall, in which an ER that does not wait is gone
    lab.processes["et2"].send_signal(signal.SIGCONT)
    wait_until(bench.is_silent, "silence", 20)
    assert lab.processes["er"].wait(20) == 0
