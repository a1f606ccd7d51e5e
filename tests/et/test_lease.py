"""The ET's lease, with the time passed in."""

from testbed.bus import messages as m
from testbed.et.lease import LeaseTimer


def answer(timer, sent_at, seconds=2.0, run=7):
    return m.Lease(timer.ping(sent_at).nonce, run, seconds, -20, 915_000_000)


def test_a_lease_counts_from_its_ping_and_never_beyond_the_ets_own_limit():
    timer = LeaseTimer(lease_s=2)
    assert timer.accept(answer(timer, 100, seconds=3600), now=101)
    assert (timer.has_lapsed(101.6), timer.has_lapsed(101.8)) == (False, True)


def test_the_last_of_an_operators_lease_still_leaves_time_to_fall_silent():
    timer = LeaseTimer(lease_s=2)
    assert timer.accept(answer(timer, 100, seconds=0.4), now=100)
    assert timer.has_lapsed(100.2)


def test_stale_duplicated_and_foreign_leases_permit_nothing():
    timer = LeaseTimer(lease_s=2)
    late, twice, after_end = (answer(timer, 100) for _ in range(3))
    assert not timer.accept(late, now=102)
    assert not timer.accept(m.Lease(12345, 7, 2, -20, 915_000_000), now=100)
    assert timer.accept(twice, now=100)
    assert not timer.accept(twice, now=100)
    timer.end()
    assert not timer.accept(after_end, now=100)


def test_a_lease_for_no_run_permits_nothing():
    timer = LeaseTimer(lease_s=2)
    assert not timer.accept(answer(timer, 100, run=0), now=100)


def test_an_overtaken_lease_does_not_shorten_its_run_and_a_new_run_inherits_no_time():
    timer = LeaseTimer(lease_s=2)
    older, newer = answer(timer, 100), answer(timer, 101)
    assert timer.accept(newer, now=101)
    assert timer.accept(older, now=101)
    assert not timer.has_lapsed(102.6)
    assert timer.accept(answer(timer, 101, seconds=0.5, run=8), now=101)
    assert timer.has_lapsed(101.3)
    assert not timer.accept(answer(timer, 101.3, run=7), now=101.3)
