"""The true efficiency of an emulated bench is not taken in a gap of a streaming radio."""

from types import SimpleNamespace

import pytest

from testbed.er.slot_clock import SlotClock


def test_a_look_that_fell_in_a_gap_is_taken_again():
    clock = SlotClock.__new__(SlotClock)
    clock._ets = SimpleNamespace(underflows={2: 0})

    async def answer_after_one_gap(_events):
        clock._ets.underflows[2] = 1

    clock.exchange = answer_after_one_gap
    efficiencies = iter([0.5, 1.0])
    with pytest.raises(StopIteration) as end:
        clock.look(efficiencies.__next__).send(None)
    assert end.value.value == 1.0
