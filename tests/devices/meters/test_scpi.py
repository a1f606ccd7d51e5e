"""The SCPI driver against instruments that behave as real ones are known to."""

import math
import threading
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from testbed import DeviceError, Sample
from testbed.devices.meters.scpi import ScpiMeter, ScpiSettings
from testbed.devices.meters.scpi_answer import to_sample
from testbed.sim.emulated.scpi import Habits, ScpiServer, ScpiTerminal
from tests.devices.emulation import HZ, emulated_meter
from tests.support.lab import wait_until

both_links = pytest.mark.parametrize("kind", [ScpiServer, ScpiTerminal])


@pytest.fixture
def bench():
    """Makes a meter, not yet open. `rig.during` is called once, in the next measurement."""
    with ExitStack() as stack:

        def make(habits=None, kind=ScpiServer, measuring_s=0.0, hz=HZ, driver_keys=None, **keys):
            rig = SimpleNamespace(value=-50.0, during=None)

            def source():
                value, during, rig.during = rig.value, rig.during, None
                if during:
                    during()
                time.sleep(measuring_s)
                return value

            settings = ScpiSettings(**keys)
            rig.device = stack.enter_context(closing(kind(settings, hz, source, habits)))
            ours = settings if driver_keys is None else ScpiSettings(**driver_keys)
            rig.meter = stack.enter_context(closing(ScpiMeter(replace(ours, **rig.device.keys), hz)))
            return rig

        yield make


def follows(rig, values=(-10.0, -20.0, -30.0)):
    for rig.value in values:
        assert rig.meter.sample().value == pytest.approx(rig.value)


def opened(rig):
    rig.meter.open()
    return rig


@both_links
@pytest.mark.parametrize(
    "habits",
    [
        Habits(answers_queries=True),
        Habits(greeting="Welcome to the PM-1", greets_after=1),
        Habits(greeting="4242", greets_after=2),
        Habits(greeting="Welcome to the PM-1", greets_after=9),
        Habits(acknowledgement="OK"),
        Habits(acknowledgement="0"),
        Habits(acknowledgement='+0,"No error"'),
        Habits(echoes=True, prompt="SCPI> ", answers_queries=True),
    ],
    ids=["opc", "greeting", "numeric-greeting", "late-greeting", "ok", "zero", "no-error", "echo-and-prompt"],
)
def test_extra_lines_leave_no_reading_behind(bench, kind, habits):
    follows(opened(bench(habits, kind, setup=("*RST", "*OPC?"))), range(-9, 0))


def test_a_greeting_on_connecting_is_not_taken_for_a_reading(bench):
    follows(opened(bench(Habits(greeting="\xff\xfb\x01PM-1 1.02\r\n2026"))))


@pytest.mark.parametrize("setup", [("A",), ("A", "B", "C")])
@pytest.mark.slow
def test_a_slow_meters_prompt_acknowledgement_is_not_taken_for_its_reading(bench, setup):
    follows(opened(bench(Habits(acknowledgement="0"), measuring_s=0.24, setup=setup, timeout_s=0.8)), [-1, -2])


def test_a_late_reply_on_a_serial_port_is_not_read_after_reopening(bench):
    rig = opened(bench(kind=ScpiTerminal, timeout_s=1))
    release = threading.Event()
    rig.during = lambda: release.wait(10)
    with pytest.raises(DeviceError, match="no answer"):
        rig.meter.sample()
    with pytest.raises(DeviceError, match="opened anew"):
        rig.meter.sample()
    rig.meter.close()
    timer = threading.Timer(0.05, release.set)  # the reply comes after the port has been flushed
    timer.start()
    follows(opened(rig))
    timer.join(5)


@both_links
@pytest.mark.parametrize("stray", [b"-7.0E+00\n", b"-7.0"])
def test_a_number_between_samples_is_an_error(bench, kind, stray):
    rig = opened(bench(kind=kind))
    rig.device.send(stray)
    link = rig.meter._link
    if kind is ScpiTerminal:
        wait_until(lambda: link._port.in_waiting, "the stray line")
    with pytest.raises(DeviceError, match=r"-7.0.*unasked"):
        rig.meter.sample()
    follows(opened(rig))


def test_words_between_samples_are_passed_over(bench):
    rig = opened(bench())
    rig.device.send(b"Info: battery low\nREMOTE")
    follows(rig)


@pytest.mark.parametrize(("after_s", "stray"), [(0, b"-7.000000000E+00\n"), (0.25, b"1\n")], ids=["early", "odd"])
@pytest.mark.slow
def test_a_number_ahead_of_the_answer_is_not_returned(bench, after_s, stray):
    rig = opened(bench(measuring_s=0.25))
    rig.during = lambda: (time.sleep(after_s), rig.device.send(stray))
    with pytest.raises(DeviceError, match="unasked"):
        rig.meter.sample()


@pytest.mark.slow
def test_a_lag_that_nothing_betrayed_is_found_by_listening(bench):
    rig = opened(bench(measuring_s=0.1))
    rig.during = lambda: (time.sleep(0.25), rig.device.send(b"-7.000000000E+00\n"))
    rig.meter._dialogue._audited_at -= 60
    with pytest.raises(DeviceError, match="unasked"):
        rig.meter.sample()


def test_two_numbers_for_each_query_are_refused(bench):
    with pytest.raises(DeviceError, match="more than one number"):
        bench(Habits(reading="0\n{}")).meter.open()


def test_a_meter_that_never_falls_silent_is_refused(bench):
    rig, stop = bench(timeout_s=0.4), threading.Event()

    def stream():
        while not stop.wait(0.002):
            rig.device.send(b"-7.0\n" * 20_000)  # so that more is waiting even if this thread is held up

    (thread := threading.Thread(target=stream)).start()
    try:
        with pytest.raises(DeviceError, match="continuous output"):
            rig.meter.open()
    finally:
        stop.set()
        rig.meter.close()
        thread.join(5)


def test_a_reading_in_place_of_a_status_is_an_error(bench):
    rig = opened(bench(trigger=("GO",), poll_status=True))
    rig.device.habits.acknowledgement = "-7.5"
    with pytest.raises(DeviceError, match="to STAT:OPER:COND"):
        rig.meter.sample()


def test_an_endless_line_is_an_error(bench):
    rig = opened(bench())
    rig.during = lambda: rig.device.send(b"x" * 80_000)
    with pytest.raises(DeviceError, match="no end"):
        rig.meter.sample()


def test_an_echo_is_not_a_field(bench):
    follows(opened(bench(Habits(echoes=True), query="MEAS? 10,0.001", field=2)))


def test_a_minimal_instrument_opens_quickly_and_is_sent_nothing_else(bench):
    rig = bench(setup=("*RST", "*OPC?"), timeout_s=30)
    start = time.monotonic()
    follows(opened(rig), range(-200 + 1, 0))
    assert time.monotonic() - start < 30, "it waited for a timeout"
    assert list(dict.fromkeys(rig.device.commands)) == ["*RST", "*OPC?", "READ?"]


@pytest.mark.parametrize(
    ("reading", "keys"),
    [
        ("{} dBm", {}),
        ("{}DBM", {}),
        ("{},1.2E-03,5.0E+01", {}),
        ("{} VDC;OK", {"unit": "V"}),
        ("{},7", {"field": 3}),
        ("{} 915000000", {}),
        ("{} dBm  915 MHz", {}),
    ],
)
def test_a_reading_is_found_among_fields_and_suffixes(bench, reading, keys):
    follows(opened(bench(Habits(reading=reading), **keys)))


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ("1.0E-05 W", 'unit = "dBm"'),
        ("1.0E-05,W", 'unit = "dBm"'),
        ("-3.0 dB", 'unit = "dBm"'),
        ('-113,"Undefined header"', "reports the error"),
        ("-113,Undefined header", "reports the error"),
        ("-22.0.5\n5.0", "garbled"),
        ("\x00\n2.05", "garbled"),
        ("OVERLOAD", "garbled answer 'OVERLOAD'"),
        ("> 20", "garbled"),
        ("1_0", "garbled"),
        ("9.91E37", "not a number"),
        ("-9.91E37", "not a number"),
        ("NAN", "not a number"),
        ("ERROR -113", "reports the error"),
        ("1 145 915000000 -2.21e+01", "set field"),
        ("-2 2.05", "set field"),
        ("-2.205 E+01", "garbled"),
        ("-22.05 dBm/Hz", "garbled"),
    ],
)
@pytest.mark.slow
def test_what_is_not_a_reading_is_an_error(bench, reading, message):
    rig = opened(bench(timeout_s=1))
    rig.device.habits.reading = reading
    with pytest.raises(DeviceError, match=message):
        rig.meter.sample()


def test_a_missing_field_names_the_key(bench):
    with pytest.raises(DeviceError, match="field = 2"):
        opened(bench(driver_keys={"field": 2})).meter.sample()


@pytest.mark.parametrize("reading", ["-9.9E37", "-INF", "-999"])
def test_minus_infinity_in_dbm_is_below_the_floor(bench, reading):
    assert opened(bench(Habits(reading=reading))).meter.sample().below_floor


@both_links
def test_a_tinysas_marker_is_read(bench, kind):
    follows(opened(bench(Habits(echoes=True, prompt="ch> "), kind, query="marker 1", field=4, line_ending="CR")))


@pytest.mark.parametrize("reading", ["915 MHz {} dBm", "POWER\t{}", "CH 1,{}"])
def test_a_field_keeps_its_unit_and_commas_come_before_spaces(bench, reading):
    follows(opened(bench(Habits(reading=reading), driver_keys={"field": 2})))


def test_the_unit_of_a_field_between_spaces_is_checked(bench):
    rig = opened(bench(Habits(reading="1 {} mW OK"), driver_keys={"field": 2}))
    with pytest.raises(DeviceError, match='in mW, but the config has unit = "dBm"'):
        rig.meter.sample()


def reading_back(bench, answer):
    rig = bench(frequency_command="FREQ {hz}", frequency_query="FREQ?")
    rig.device.instrument.frequency_answer = answer
    return rig


@pytest.mark.parametrize("answer", ["{khz:.0f} kHz", "{mhz}MHZ", "{ghz},GHz", "{hz} Hz"])
def test_a_frequency_is_read_back_in_its_own_unit(bench, answer):
    follows(opened(reading_back(bench, answer)))


@pytest.mark.parametrize(
    ("answer", "message"),
    [("{hz} kHz", "corrects for 915000000000 Hz"), ("{mhz}", "corrects for 915 Hz"), ("{hz} dBm", "not a frequency")],
)
def test_the_right_digits_in_another_unit_are_not_the_frequency(bench, answer, message):
    with pytest.raises(DeviceError, match=message):
        reading_back(bench, answer).meter.open()


@pytest.mark.parametrize(("unit", "value"), [("dBm", -20.0), ("W", 1e-5)])
def test_an_nrp_z_under_the_preset_of_a_later_sensor_reads_true(bench, unit, value):
    rig = bench(preset="rs-nrp-z", driver_keys={"preset": "rs-nrp", "unit": unit, "timeout_s": 0.5})
    rig.value = 1e-5
    assert opened(rig).meter.sample().value == pytest.approx(value)


def test_dbm_is_refused_from_a_sensor_that_has_only_watts(bench):
    keys = {"preset": "rs-nrp", "unit": "dBm", "query": "fetch?", "timeout_s": 0.5}
    with pytest.raises(DeviceError, match="answers in W, and was not set to dBm"):
        bench(preset="rs-nrp-z", driver_keys=keys).meter.open()


def test_a_sensor_that_will_not_name_its_unit_is_refused(bench):
    rig = bench(preset="keysight-u2000", unit="W", timeout_s=0.5)
    rig.device.instrument.has_unit_command = False
    with pytest.raises(DeviceError, match="does not answer UNIT:POW"):
        rig.meter.open()


def test_a_sensor_in_another_unit_than_the_configs_is_refused(bench):
    with pytest.raises(DeviceError, match="answers in dBm, and was not set to mW"):
        bench(preset="keysight-u2000", setup=("*RST",), unit="mW").meter.open()


def test_an_nrp_z_is_sent_no_command_for_the_unit(bench):
    rig = opened(bench(preset="rs-nrp-z"))
    assert not [command for command in rig.device.commands if "UNIT" in command]


@pytest.mark.parametrize("preset", ["keysight-u2000", "rs-nrp"])
def test_a_power_below_zero_is_below_the_floor_in_dbm(bench, preset):
    rig = bench(preset=preset, unit="dBm")
    rig.device.instrument.zero_error_w = -1e-9
    opened(rig)
    rig.value = -90.0
    assert rig.meter.sample() == Sample(-200.0, below_floor=True)
    rig.value = -10.0
    assert rig.meter.sample().value == pytest.approx(-10, abs=0.001)


def test_not_a_number_from_a_preset_is_never_taken_for_the_dark(bench):
    rig = opened(bench(preset="keysight-u2000"))
    rig.device.habits.reading = "9.91E37"
    with pytest.raises(DeviceError, match=r"not a number$"):
        rig.meter.sample()


def test_not_a_number_in_dbm_advises_watts(bench):
    with pytest.raises(DeviceError, match=r'not a number.*unit = "W"'):
        opened(bench(Habits(reading="9.91E37"))).meter.sample()


@pytest.mark.parametrize("unit", ["V", "W", "mW", "dBm"])
@pytest.mark.parametrize("code", ["1E+9", "-1E+9", "+9.90000000E+37", "9.8999999E37,0", "+9.99999999E+37", "INF"])
def test_an_overload_code_is_a_saturated_sample(unit, code):
    assert to_sample(code, 1, unit).saturated


@pytest.mark.parametrize(
    ("keys", "limit", "beyond"),
    [({"unit": "V"}, 5.0, -6.0), ({"unit": "V"}, 5.0, 6.0), ({"preset": "keysight-u2000"}, 0.1, 25.0)],
)
def test_a_meter_goes_on_after_an_overload(bench, keys, limit, beyond):
    rig = opened(bench(**keys))
    rig.device.instrument.range = limit
    rig.value = beyond
    sample = rig.meter.sample()
    assert sample.saturated
    assert sample.value == 1e9
    follows(rig, [1.0])


@pytest.mark.parametrize("keys", [{"baud": 57_600}, {"line_ending": "CR"}, {"line_ending": "CRLF"}])
def test_a_serial_meter_answers_only_with_the_right_serial_keys(bench, keys):
    follows(opened(bench(kind=ScpiTerminal, **keys)))
    with pytest.raises(DeviceError, match=next(iter(keys))):
        bench(kind=ScpiTerminal, driver_keys={"timeout_s": 0.05}, **keys).meter.open()


@pytest.mark.parametrize(
    ("preset", "unit"),
    [("rs-nrp-z", "W"), ("rs-nrp", "W"), ("rs-nrp", "dBm"), ("keysight-n1911a", "dBm"), ("keysight-u2000", "W")],
)
def test_presets_trigger_and_tell_the_frequency(bench, preset, unit):
    follows(opened(bench(preset=preset, unit=unit)), [1e-3, 2e-6, 3e-5] if unit == "W" else [-10, -20, -30])


@pytest.mark.parametrize("preset", ["rs-nrp-z", "keysight-n1911a"])
def test_an_emulated_sensor_needs_its_preset(bench, preset):
    with pytest.raises(DeviceError, match="no answer"):
        bench(preset=preset, driver_keys={"timeout_s": 0.05}).meter.open()


def test_a_frequency_that_the_sensor_did_not_take_is_an_error(bench):
    with pytest.raises(DeviceError, match="frequency_hz = 200000000000"):
        bench(preset="keysight-u2000", hz=200 * 10**9).meter.open()


def test_keys_override_a_preset():
    settings = ScpiSettings(preset="rs-nrp", setup=("X",), unit="dBm", query="READ?", frequency_command="F {ghz}GHZ")
    assert settings.opening_commands(HZ) == ["X", "UNIT:POW DBM", "F 0.915GHZ"]
    assert (settings.query, settings.frequency_query, settings.trigger) == ("READ?", "", ("INIT:IMM",))


@pytest.mark.parametrize(
    "keys", [{"unit": "dBm", "preset": "rs-nrp-z"}, {"frequency_command": "FREQ"}, {"setup": ("FUNC \u201cPOW\u201d",)}]
)
def test_keys_that_cannot_work_are_refused_by_name(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        ScpiSettings(**keys)


def test_only_keys_that_cannot_change_a_reading_are_link_keys():
    assert set(ScpiSettings.__struct_fields__) - set(ScpiSettings.link_keys) == {
        "preset", "setup", "frequency_command", "frequency_query", "trigger", "poll_status", "query", "field", "unit",
    }  # fmt: skip


@pytest.mark.parametrize("line", ["-22,05 915000000", "-22,05;OK", "-22,05 dBm 3"])
def test_a_decimal_comma_is_refused_with_a_further_field_too(line):
    with pytest.raises(DeviceError, match="decimal comma"):
        to_sample(line, 1, "dBm")


def test_dbm_are_not_taken_for_watts_in_the_dark():
    with pytest.raises(DeviceError, match="cannot be watts"):
        to_sample("-20.0", 1, "W")


def test_a_setup_of_ones_own_may_give_an_nrp_z_preset_dbm():
    assert ScpiSettings(preset="rs-nrp-z", unit="dBm", setup=("UNIT:POW DBM",)).answer_unit == "dBm"


@pytest.mark.parametrize("answer", [9.91e37, math.nan])
def test_scpi_not_a_number_is_an_error(answer):
    with emulated_meter("scpi", lambda: answer) as (meter, _):
        meter.open()
        with pytest.raises(DeviceError, match="not a number"):
            meter.sample()


def test_a_decimal_comma_is_not_taken_for_two_fields():
    with pytest.raises(DeviceError, match="decimal comma"):
        to_sample("-22,05", 1, "dBm")
