import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bus import messages as m
from testbed.bus import wire
from testbed.nodes.lease import Permit
from testbed.training.events import Tick

TICK = wire.encode(m.Command(1, 2, Tick("10")))


def test_the_documented_frame():
    assert b"TB\x01" + msgspec.msgpack.encode(["command", 1, 2, ["tick", "10"]]) == TICK
    assert wire.decoder(m.ToEt)(TICK) == m.Command(1, 2, Tick("10"))


def test_another_version_is_named():
    with pytest.raises(wire.VersionError, match="protocol 9 and we speak 1"):
        wire.decoder(m.ToEt)(b"TB\x09" + TICK[3:])


@pytest.mark.parametrize("message", [["command", 1, 2, ["steer", float("nan")]], ["lease", 1, 1, 1.0, 10.0], ["hello"]])
def test_values_out_of_range_are_malformed(message):
    with pytest.raises(wire.MalformedError):
        wire.decoder(m.ToEt)(TICK[:3] + msgspec.msgpack.encode(message))


@given(st.integers(0, len(TICK)), st.binary(max_size=60), st.sampled_from([m.ToEt, m.ToEr, m.ToOperator]))
def test_arbitrary_bytes_decode_or_are_malformed(kept, rest, expected):
    try:
        assert isinstance(wire.decoder(expected)(TICK[:kept] + rest), expected)
    except wire.MalformedError as error:
        assert str(error)


def test_a_lease_counts_from_its_ping_and_never_beyond_the_ets_own_limit():
    permit = Permit(lease_s=2)
    until = permit.valid_until(m.Lease(permit.ping(now=100).nonce, 7, 3600, -20), now=101)
    assert 101 < until < 102
    permit.hold(7, until)
    assert (permit.has_lapsed(101.5), permit.has_lapsed(102)) == (False, True)


def test_the_last_of_an_operators_lease_still_leaves_time_to_fall_silent():
    permit = Permit(lease_s=2)
    assert permit.valid_until(m.Lease(permit.ping(now=100).nonce, 7, 0.4, -20), now=100) < 100.4 - 0.2


def test_stale_duplicated_and_foreign_leases_permit_nothing():
    permit = Permit(lease_s=2)
    late, twice, after_end = (m.Lease(permit.ping(now=100).nonce, 7, 2, -20) for _ in range(3))
    assert permit.valid_until(late, now=102) is None
    assert permit.valid_until(m.Lease(12345, 7, 2, -20), now=100) is None
    permit.hold(7, permit.valid_until(twice, now=100))
    assert permit.valid_until(twice, now=100) is None
    permit.end()
    assert permit.valid_until(after_end, now=100) is None
