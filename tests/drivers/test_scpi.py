"""The SCPI driver against instruments that behave as real ones are known to."""

import threading
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from testbed import DeviceError
from testbed.devices.meters.scpi import ScpiMeter, ScpiSettings
from testbed.sim.emulated.scpi import Habits, ScpiServer, ScpiTerminal
from tests.drivers.emulation import HZ
from tools.lab import wait_until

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
def test_b1_extra_lines_leave_no_reading_behind(bench, kind, habits):
    follows(opened(bench(habits, kind, setup=("*RST", "*OPC?"))), range(-9, 0))


def test_b1_a_greeting_on_connect(bench):
    follows(opened(bench(Habits(greeting="\xff\xfb\x01PM-1 1.02\r\n2026"))))


@pytest.mark.parametrize("setup", [("A",), ("A", "B", "C")])
@pytest.mark.slow
def test_b1_a_slow_meter_that_answers_every_command_at_once(bench, setup):
    follows(opened(bench(Habits(acknowledgement="0"), measuring_s=0.24, setup=setup, timeout_s=0.8)), [-1, -2])


def test_b1_a_late_reply_on_a_serial_port(bench):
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
def test_b1_a_number_between_samples_is_an_error(bench, kind, stray):
    rig = opened(bench(kind=kind))
    rig.device.send(stray)
    link = rig.meter._link
    if kind is ScpiTerminal:
        wait_until(lambda: link._port.in_waiting, "the stray line")
    with pytest.raises(DeviceError, match=r"-7.0.*unasked"):
        rig.meter.sample()
    follows(opened(rig))


def test_b1_words_between_samples_are_passed_over(bench):
    rig = opened(bench())
    rig.device.send(b"Info: battery low\nREMOTE")
    follows(rig)


@pytest.mark.parametrize(("after_s", "stray"), [(0, b"-7.000000000E+00\n"), (0.25, b"1\n")], ids=["early", "odd"])
@pytest.mark.slow
def test_b1_a_number_ahead_of_the_answer_is_not_returned(bench, after_s, stray):
    rig = opened(bench(measuring_s=0.25))
    rig.during = lambda: (time.sleep(after_s), rig.device.send(stray))
    with pytest.raises(DeviceError, match="unasked"):
        rig.meter.sample()


@pytest.mark.slow
def test_b1_a_lag_that_nothing_betrayed_is_found_by_listening(bench):
    rig = opened(bench(measuring_s=0.1))
    rig.during = lambda: (time.sleep(0.25), rig.device.send(b"-7.000000000E+00\n"))
    rig.meter._dialogue._audited_at -= 60
    with pytest.raises(DeviceError, match="unasked"):
        rig.meter.sample()


def test_b1_two_numbers_for_each_query_are_refused(bench):
    with pytest.raises(DeviceError, match="more than one number"):
        bench(Habits(reading="0\n{}")).meter.open()


def test_b1_a_meter_that_never_falls_silent_is_refused(bench):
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


def test_b1_a_reading_in_place_of_a_status_is_an_error(bench):
    rig = opened(bench(trigger=("GO",), poll_status=True))
    rig.device.habits.acknowledgement = "-7.5"
    with pytest.raises(DeviceError, match="to STAT:OPER:COND"):
        rig.meter.sample()


def test_an_endless_line_is_an_error(bench):
    rig = opened(bench())
    rig.during = lambda: rig.device.send(b"x" * 80_000)
    with pytest.raises(DeviceError, match="no end"):
        rig.meter.sample()


def test_b1_an_echo_is_not_a_field(bench):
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
    ],
)
def test_d1_fields_and_suffixes(bench, reading, keys):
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
        ("9.8999999E37,0", "over range"),
    ],
)
@pytest.mark.slow
def test_d1_what_is_not_a_reading_is_an_error(bench, reading, message):
    rig = opened(bench(timeout_s=1))
    rig.device.habits.reading = reading
    with pytest.raises(DeviceError, match=message):
        rig.meter.sample()


def test_d1_a_missing_field_names_the_key(bench):
    with pytest.raises(DeviceError, match="field = 2"):
        opened(bench(driver_keys={"field": 2})).meter.sample()


def test_minus_infinity_in_dbm_is_below_the_floor(bench):
    assert opened(bench(Habits(reading="-9.9E37"))).meter.sample().below_floor


@pytest.mark.parametrize("keys", [{"baud": 57_600}, {"line_ending": "CR"}, {"line_ending": "CRLF"}])
def test_d2_serial_keys(bench, keys):
    follows(opened(bench(kind=ScpiTerminal, **keys)))
    with pytest.raises(DeviceError, match=next(iter(keys))):
        bench(kind=ScpiTerminal, driver_keys={"timeout_s": 0.05}, **keys).meter.open()


@pytest.mark.parametrize(
    ("preset", "unit"),
    [("rs-nrp-z", "W"), ("rs-nrp", "W"), ("rs-nrp", "dBm"), ("keysight-n1911a", "dBm"), ("keysight-u2000", "W")],
)
def test_d3_presets_trigger_and_tell_the_frequency(bench, preset, unit):
    follows(opened(bench(preset=preset, unit=unit)), [1e-3, 2e-6, 3e-5] if unit == "W" else [-10, -20, -30])


@pytest.mark.parametrize("preset", ["rs-nrp-z", "keysight-n1911a"])
def test_d3_an_emulated_sensor_needs_its_preset(bench, preset):
    with pytest.raises(DeviceError, match="no answer"):
        bench(preset=preset, driver_keys={"timeout_s": 0.05}).meter.open()


def test_d3_a_frequency_that_the_sensor_did_not_take_is_an_error(bench):
    with pytest.raises(DeviceError, match="frequency_hz = 200000000000"):
        bench(preset="keysight-u2000", hz=200 * 10**9).meter.open()


def test_d3_keys_override_a_preset():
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
