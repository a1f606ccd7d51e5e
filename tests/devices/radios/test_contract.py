"""What every radio driver must do. With --real-devices CONFIG, also each radio of that config, at its gain."""

import cmath
from contextlib import closing

import pytest

from testbed.backend import Backend
from testbed.config import load_config
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.pluto import EmulatedPluto
from testbed.sim.mocks import MockCarrier, MockRadio
from testbed.sim.world.air import Air
from tests.devices.emulation import HZ, antenna, emulated_soapy

GAIN_DB = -20.0
SILENT = 1e-9


class UpToDate:
    """An air on which an emulator has played all that is due, even if its thread is late."""

    def __init__(self, air, emulator):
        self._air, self._emulator = air, emulator

    def __getattr__(self, name):
        self._emulator.catch_up()
        return getattr(self._air, name)


@pytest.fixture(params=["mock", "zero-if", "offset-tone", "uhd", "bladerf", "lime"])
def rig(request):
    air = Air()
    if request.param == "mock":
        yield MockRadio([MockCarrier(air, 1, GAIN_DB)]), air
        return
    if request.param in ("uhd", "bladerf", "lime"):
        request.getfixturevalue("soapy")
        with emulated_soapy(antenna(air, GAIN_DB), request.param, queue_s=0.1) as (radio, emulator):
            yield radio, UpToDate(air, emulator)
        return
    request.getfixturevalue("libiio")
    pluto = EmulatedPluto(HZ, antenna(air, GAIN_DB))
    pluto.leave_in_disorder()
    with (
        closing(IiodServer(pluto)) as server,
        closing(Pluto(PlutoSettings(server.uri, carrier=request.param), HZ)) as radio,
    ):
        yield radio, air


def go_through_its_life(radio, gain_db):
    radio.close()
    for _ in range(2):
        try:
            assert radio.open()
            radio.set_gain(gain_db)
            for phase in (0.0, 3.0, None):
                radio.emit(phase)
                radio.verify()
            radio.set_gain(None)
        finally:
            radio.close()
    radio.close()
    radio.force_off()


def test_a_radio_can_be_closed_and_reopened_and_ends_silent(rig):
    radio, air = rig
    go_through_its_life(radio, GAIN_DB)
    assert air.power(1) < SILENT


def test_the_life_cycle_of_real_radios_passes_every_read_back(request):
    """The manual selects this test with `-k life_cycle_of`."""
    if not (path := request.config.getoption("--real-devices")):
        pytest.skip("needs --real-devices CONFIG")
    config = load_config(path, "hardware")
    for number, et in config.radios.items():
        go_through_its_life(Backend(config).radio(number), et.section.gain_db)


def test_silent_until_it_has_both_a_gain_and_a_phase(rig):
    radio, air = rig
    radio.open()
    assert air.power(1) < SILENT
    radio.set_gain(GAIN_DB)
    assert air.power(1) < 2e-5  # LO leakage
    radio.emit(0.0)
    assert air.power(1) == pytest.approx(1, abs=0.06)
    radio.set_gain(GAIN_DB - 10)
    assert air.power(1) == pytest.approx(0.1, abs=0.006)
    radio.close()
    assert air.power(1) < SILENT


@pytest.mark.slow
def test_an_amplitude_scales_the_field_and_keeps_the_phase(rig):
    radio, air = rig
    radio.open()
    radio.set_gain(GAIN_DB)
    radio.emit(0.0)
    reference = air.carrier(1)
    for phase, amplitude in ((0.0, 0.5), (2.0, 0.1), (-1.0, 0.99)):
        radio.emit_scaled(phase, amplitude)
        radio.verify()
        assert air.carrier(1) / reference == pytest.approx(cmath.rect(amplitude, phase), abs=0.01)
    radio.emit(0.0)
    assert air.carrier(1) == pytest.approx(reference)


def test_the_phase_is_as_asked_and_outlasts_muting(rig):
    radio, air = rig
    radio.open()
    radio.set_gain(GAIN_DB)
    radio.emit(0.0)
    reference = air.carrier(1)
    for phase in (0.5, -2.0, 3.1):
        radio.emit(None)
        radio.emit(phase)
        assert air.carrier(1) / reference == pytest.approx(cmath.rect(1, phase), abs=0.01)
