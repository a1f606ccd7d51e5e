"""second_channel_of in [[et]]."""

import re

import pytest

import testbed
from testbed import InputError, Radio
from testbed.config import load_config
from testbed.devices.radios import RADIOS

B210 = {"id": 1, "radio": "soapy", "args": "driver=uhd"}
SECOND = {"id": 2, "second_channel_of": 1}


@pytest.mark.parametrize(
    ("ets", "words"),
    [
        ([{"id": 1}, SECOND | {"second_channel_of": 2}], "must be the id of another [[et]], which has the radio"),
        ([{"id": 1}, SECOND, {"id": 3, "second_channel_of": 2}], "must be the id of another [[et]]"),
        ([{"id": 1}, SECOND, SECOND | {"id": 3}], "ET 2 has that channel already"),
        (
            [{"id": 1}, SECOND | {"uri": "ip:127.0.0.1"}],
            "uri is the whole radio's, so give it only in the table of",
        ),
        ([{"id": 1}, SECOND | {"host": "pi.invalid"}], "host is the whole radio's"),
        ([{"id": 1}, SECOND | {"gain": 1}], "the nearest valid one is 'gain_db'"),
        ([B210 | {"channel": 1}, SECOND], "two ETs take channels 0 and 1"),
        ([B210, B210 | {"id": 2, "channel": 1}], "use second_channel_of"),
    ],
)
def test_a_wrong_use_is_refused(ets, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_config({"et": ets})


def test_a_plug_in_radio_has_one_channel():
    with RADIOS.including({"mine": Radio}), pytest.raises(InputError, match="'mine' has only one channel"):
        load_config({"et": [{"id": 1, "radio": "mine"}, SECOND]})


def test_a_simulated_bench_cannot_leave_the_first_channel_out():
    with pytest.raises(InputError, match="ET 1 is on the radio of ET 2"):
        load_config({"et": [{"id": 2}, {"id": 1, "second_channel_of": 2}], "mock": {"ets": 1}})


@pytest.mark.parametrize(
    ("ets", "clock"),
    [
        ([B210, SECOND], "internal"),
        ([B210 | {"clock": "external"}, SECOND], "external"),
        ([B210, SECOND, {"id": 3}], "external"),
        ([B210], "external"),
    ],
)
def test_only_a_radio_that_is_the_whole_bench_uses_its_own_clock_unasked(ets, clock):
    assert load_config({"et": ets}).ets[1].driver.clock == clock


def test_simulated_channels_of_one_radio_share_its_clock(tmp_path):
    study = {
        "et": [{"id": 1}, SECOND],
        "mock": {"frequency_offset_hz": 30, "frequency_walk_hz": 5},
        "experiment": [{"protocol": "fringe", "trials": 3, "hold_slots": 100}],
    }
    assert testbed.simulate(study, out=tmp_path).table("trials").hold_efficiency.min() > 0.99
