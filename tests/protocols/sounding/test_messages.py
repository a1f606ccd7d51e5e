"""What an ET hears in sounding, and what it does when bits go wrong."""

import itertools
import subprocess
import sys
from collections import Counter

import pytest

import testbed
from testbed.protocols.events import MAX_BITS
from testbed.protocols.holds.turns import interleave
from testbed.protocols.sounding.messages import (
    Centre,
    Shares,
    decode,
    encode_centre,
    encode_phases,
    encode_shares,
)
from tests.protocols.sounding.bench import Bench, draw_channels


@pytest.mark.parametrize("phase_bits", range(3, 13))
def test_phases_arrive_as_they_were_sent(phase_bits):
    codes = [(37 * beam) % (1 << phase_bits) for beam in range(16)]
    ticks = encode_phases(codes, phase_bits)
    assert max(map(len, ticks)) <= MAX_BITS
    assert [code for bits in ticks for code in decode(bits, phase_bits).codes] == codes


def test_shares_and_centres_arrive_as_they_were_sent():
    assert [decode(bits, 8) for bits in encode_shares([65535, 7, 1])] == [Shares([65535, 7]), Shares([1])]
    assert decode(encode_centre(4000), 8) == Centre(4000)


@pytest.mark.parametrize("bits", [*encode_phases([1, 200, 3], 8), *encode_shares([9, 4]), encode_centre(12)])
def test_the_checksum_catches_up_to_three_wrong_bits(bits):
    for places in itertools.combinations_with_replacement(range(len(bits)), 3):
        wrong = int(bits, 2) ^ sum(1 << place for place in set(places))
        assert decode(f"{wrong:0{len(bits)}b}", 8) is None


def test_wrong_bits_never_leave_an_et_at_a_wrong_phase():
    bench = Bench(draw_channels(4, 8))
    bench.bit_error_rate = 0.03
    schedule = bench.train()
    steps = bench.hold(None)
    turns = interleave([share for share, _ in schedule.beams])
    assert len(schedule.beams) > 1
    for step, turn in itertools.islice(zip(steps, turns, strict=True), 200):
        bench.drive([step])
        assert bench.training.weights == schedule.beams[turn][1]


def test_an_et_that_never_gets_its_message_is_named():
    bench = Bench(draw_channels(1, 2))
    bench.bit_error_rate = 0.5
    with pytest.raises(testbed.TestbedError, match="ET 1 got no message"):
        bench.train()


def test_beams_are_evenly_interleaved():
    shares = [0.55, 0.3, 0.14, 0.01]
    played = Counter()
    for slots, beam in enumerate(itertools.islice(interleave(shares), 500), 1):
        played[beam] += 1
        assert all(abs(played[beam] - share * slots) < 1.1 for beam, share in enumerate(shares))


def test_an_et_loads_sounding_without_numpy():
    code = "import sys, testbed.protocols.sounding; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
