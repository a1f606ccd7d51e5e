"""Devices that cannot work together, as a config shows it."""

import re

import pytest

from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.errors import InputError
from testbed.modes import backend_for
from tests.helpers import succeeded

PLUTO = {"id": 1}
B210 = {"id": 2, "radio": "soapy", "args": "driver=uhd,serial=31AB"}
BLADERF = {"id": 3, "radio": "soapy", "args": "driver=bladerf,serial=77"}


def caveats(ets, frequency_hz, /, **experiment):
    bench = {"frequency_hz": frequency_hz, "band_hz": [frequency_hz - 20_000_000, frequency_hz + 20_000_000]}
    config = load_config({"bench": bench, "et": ets, "experiment": [experiment]})
    return Plan(config, backend_for(config)).caveats


@pytest.mark.parametrize(("frequency_hz", "apart"), [(915_000_000, "1.19 Hz"), (2_450_000_000, "2.38 Hz")])
def test_a_pluto_and_a_b210_are_a_step_apart_and_the_frequency_that_is_named_works(frequency_hz, apart):
    (caveat,) = caveats([PLUTO, B210], frequency_hz)
    assert f"{apart} apart at {frequency_hz} Hz" in str(caveat)
    better_hz = int(re.findall(r"frequency_hz = (\d+)", str(caveat))[0])
    assert abs(better_hz - frequency_hz) < 10
    assert caveats([PLUTO, B210], better_hz) == []


@pytest.mark.parametrize("frequency_hz", [910_000_000, 920_000_000])
def test_a_pluto_and_a_b210_agree_on_some_frequencies(frequency_hz):
    assert caveats([PLUTO, B210], frequency_hz) == []


def test_radios_of_one_kind_always_agree():
    assert caveats([PLUTO, {"id": 2}], 915_000_000) == []
    assert caveats([B210, B210 | {"id": 3, "args": "driver=uhd,serial=31AC"}], 915_000_000) == []


def test_a_swept_frequency_counts_and_a_protocol_for_separate_clocks_does_not():
    assert "915000000 Hz" in str(*caveats([PLUTO, B210], 920_000_000, frequency_hz=[910_000_000, 915_000_000]))
    assert caveats([PLUTO, B210], 915_000_000, protocol="fringe", clocks="separate") == []


def test_carriers_that_agree_nowhere_get_another_remedy():
    (caveat,) = caveats([PLUTO, {"id": 2, "carrier": "offset-tone"}], 915_000_000)
    assert caveat.code == "carriers_never_agree"


def test_a_dry_run_warns_of_carriers_that_are_apart(lab):
    lab.write_config(et=[PLUTO, B210], experiment=[{"trials": 1}])
    said = " ".join(succeeded(lab.run("run-campaign", lab.config, "--dry-run")).split())
    assert re.search(r"Warning: .* 1\.19 Hz apart .* frequency_hz = 91\d{7}", said)


@pytest.mark.parametrize(
    "sections",
    [
        {"et": [B210, B210 | {"id": 3, "channel": 1}]},
        {"et": [B210, B210 | {"id": 3, "channel": 1, "args": "serial=31ab, driver=uhd, type=b200"}]},
        {"et": [B210, B210 | {"id": 3}], "bench": {"mode": "hardware"}},
        {"et": [B210], "er": {"meter": "soapy", "args": B210["args"]}},
    ],
)
def test_one_device_cannot_serve_two_daemons(sections):
    with pytest.raises(InputError, match=r"are both on the device .* opens for one daemon"):
        load_config(sections)


def test_a_swept_gain_must_be_whole_decibels_on_a_bladerf():
    with pytest.raises(InputError, match="a multiple of 1, the radio's own step"):
        caveats([BLADERF], 915_000_000, gain_db=[-20, -20.5])


def two_ers(one, other, mode="hardware", **bus):
    ers = [{"id": 1} | one, {"id": 2} | other]
    return load_config({"bench": {"mode": mode}, "bus": bus, "et": [B210], "er": ers})


SENSOR = {"resource": "TCPIP::127.0.0.1::9::SOCKET"}
DONGLE = {"meter": "soapy", "args": "driver=rtlsdr,serial=1"}


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (SENSOR, {"resource": "tcpip0::localhost::9::SOCKET", "timeout_s": 5}),
        ({"meter": "serial", "port": "/dev/x"}, {"meter": "profiler", "port": "/dev/x"}),
        ({"meter": "ads1115"}, {"meter": "ads1115", "channel": 1}),
        (DONGLE, DONGLE),
        (SENSOR, {"meter": "soapy", "args": B210["args"]}),
    ],
)
def test_an_er_cannot_share_its_device_on_a_real_bench(one, other):
    with pytest.raises(InputError, match=r"and ER 2 .*give each its own"):
        two_ers(one, other)
    two_ers(one, other, mode="emulated")


def test_ers_may_have_like_devices_of_their_own():
    two_ers({"meter": "ads1115"}, {"meter": "ads1115", "address": 0x49})
    two_ers({"meter": "iio", "device": "adc"}, {"meter": "iio", "device": "adc", "channel": "voltage1"})
    two_ers({"meter": "ads1115"}, {"meter": "ads1115"}, address="tcp://hub.invalid:5555", insecure=True)
