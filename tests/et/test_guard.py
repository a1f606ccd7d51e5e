"""The guard's rules, on a script of what its daemon says and when."""

import math
from types import SimpleNamespace

import pytest

from testbed import DeviceError
from testbed.et import guard

LEASE_S, PID = 2.0, 12345
DIES = object()


@pytest.fixture
def play(monkeypatch):
    def run(*script, refusals=0):
        """`script` is (time, message) pairs. Returns when the radio was tried, and when the daemon was killed."""
        clock, tries, kills = [100.0], [], []

        def force_off():
            tries.append(clock[0])
            if len(tries) <= refusals:
                raise DeviceError("another program is using it")

        def select(_readable, _writable, _broken, wait_s):
            comes = wait_s is None or pending[0][0] <= clock[0] + wait_s
            clock[0] = max(clock[0], pending[0][0]) if comes else clock[0] + wait_s
            return [comes] * comes, [], []

        def sleep(seconds):
            clock[0] += seconds

        pending = [(100, (lambda: SimpleNamespace(force_off=force_off),)), *script]
        monkeypatch.setattr(guard, "select", SimpleNamespace(select=select))
        monkeypatch.setattr(guard, "pickle", SimpleNamespace(loads=lambda data: data[0]))
        monkeypatch.setattr(guard, "time", SimpleNamespace(monotonic=lambda: clock[0], sleep=sleep))
        monkeypatch.setattr(guard, "os", SimpleNamespace(getppid=lambda: PID, kill=lambda *_: kills.append(clock[0])))
        daemon = SimpleNamespace(recv=lambda _: [] if (message := pending.pop(0)[1]) is DIES else [message])
        guard._serve(daemon, LEASE_S, PID)
        return tries, kills

    return run


def test_a_daemon_that_renews_falls_silent_and_says_goodbye_is_left_alone(play):
    assert play((100, 101.7), (101, 102.7), (102.75, math.inf), (200, None)) == ([], [])


def test_a_frozen_daemons_radio_is_silenced_once_and_within_the_lease(play):
    (tried_at,), kills = play((100, 101.7), (200, None))
    assert (101.7 < tried_at < 102, kills) == (True, [])


def test_a_daemon_that_keeps_the_radio_to_itself_is_killed_within_the_lease_unless_it_shows_life(play):
    assert play((100, 101.7), (200, None), refusals=1)[1][0] < 102
    assert play((100, 101.7), (101.9, 101.7), (200, None), refusals=1)[1] == []


def test_a_dead_daemons_radio_is_tried_at_once_and_again_but_not_for_ever(play):
    assert play((100, 101.7), (101, DIES), refusals=2)[0] == pytest.approx([101, 101.05, 101.1])
    assert play((100, 101.7), (101, DIES), refusals=10**6)[0][-1] == pytest.approx(106, abs=0.1)
