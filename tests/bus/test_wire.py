import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bus import messages as m
from testbed.bus import wire
from testbed.protocols.events import Tick

TICK = wire.encode(m.Command(1, 2, Tick("10")))


def test_a_frame_is_encoded_and_decoded_as_documented():
    assert b"TB\x04" + msgspec.msgpack.encode(["command", 1, 2, ["tick", "10", None]]) == TICK
    assert wire.decoder(m.ToEt)(TICK) == m.Command(1, 2, Tick("10"))


def test_another_version_is_named():
    with pytest.raises(wire.VersionError, match="protocol 9 and we speak 4"):
        wire.decoder(m.ToEt)(b"TB\x09" + TICK[3:])


@pytest.mark.parametrize(
    "message", [["command", 1, 2, ["steer", float("nan")]], ["lease", 1, 1, 1.0, 10.0, 1], ["hello"]]
)
def test_values_out_of_range_are_malformed(message):
    with pytest.raises(wire.MalformedError):
        wire.decoder(m.ToEt)(TICK[:3] + msgspec.msgpack.encode(message))


@given(st.integers(0, len(TICK)), st.binary(max_size=60), st.sampled_from([m.ToEt, m.ToEr, m.ToOperator]))
def test_arbitrary_bytes_decode_or_are_malformed(kept, rest, expected):
    try:
        assert isinstance(wire.decoder(expected)(TICK[:kept] + rest), expected)
    except wire.MalformedError as error:
        assert str(error)
