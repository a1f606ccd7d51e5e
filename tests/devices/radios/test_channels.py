"""A write to one channel of a radio never disturbs the other."""

import cmath
import pkgutil
from contextlib import closing
from functools import partial

import pytest
from msgspec.structs import replace

from testbed import Antenna, DeviceError
from testbed.devices.base import MUTED, make_radio
from testbed.devices.radios import RADIOS
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.lo_leakage import lo_leakage
from tests.devices.emulation import HZ
from tests.devices.storing_pluto import StoringPluto

GAIN_DB = -20


@pytest.mark.parametrize(
    ("name", "keys"),
    [("pluto", {}), ("pluto", {"carrier": "offset-tone"}), ("soapy", {"args": "driver=uhd", "timeout_s": 20})],
)
@pytest.mark.parametrize("moved", [0, 1])
def test_gain_phase_amplitude_and_mute_are_each_channels_own(libiio, soapy, name, keys, moved):
    carriers = {0: [], 1: []}
    antennas = [Antenna(n + 1, GAIN_DB, partial(lambda n, carrier, *_: carriers[n].append(carrier), n)) for n in (0, 1)]
    driver = RADIOS[name]
    settings = driver.Settings(**keys)
    still = 1 - moved

    def on_the_air(channel):
        """A busy machine may leave a gap in a stream at any moment."""
        getattr(emulator, "catch_up", lambda: None)()
        return next(carrier for carrier in reversed(carriers[channel]) if carrier)

    with (
        closing(pkgutil.resolve_name(driver.emulator)(settings, HZ, *antennas)) as emulator,
        closing(make_radio(driver, replace(settings, **emulator.keys), HZ, channels=2)) as radio,
    ):
        radio.open()
        radio.set_channel_gains({0: GAIN_DB, 1: GAIN_DB})
        radio.emit_on_channels({0: (0.0, 1.0), 1: (0.0, 1.0)})
        kept, reference = on_the_air(still), on_the_air(moved)
        carriers[still][:] = [kept]
        radio.emit_on_channels({moved: (2.0, 0.5)})
        assert on_the_air(moved) / reference == pytest.approx(cmath.rect(0.5, 2.0), abs=0.01)
        radio.set_channel_gains({moved: GAIN_DB - 20})
        assert on_the_air(moved) / reference == pytest.approx(cmath.rect(0.05, 2.0), abs=0.004)
        radio.emit_on_channels({moved: MUTED})
        radio.set_channel_gains({moved: None})
        radio.emit_on_channels({still: (0.0, 1.0)})
        radio.verify()
        assert abs(carriers[moved][-1]) ** 2 < 1e-9
        assert set(carriers[still]) - {0} == {kept}


def test_the_driver_finds_the_second_channel_in_a_real_context(libiio, shared_data):
    device = StoringPluto((shared_data / "ad9361-context.xml").read_bytes().strip())
    with closing(IiodServer(device)) as server, closing(make_radio(Pluto, PlutoSettings(server.uri), HZ, 2)) as radio:
        radio.open()
        radio.set_channel_gains({1: -12})
        radio.emit_on_channels({1: (cmath.pi / 6, 1.0)})
        radio.verify()
        values = {(channel, name): value for (_, way, channel, name), value in device.values.items() if way == "OUTPUT"}
        assert device.buffer_mask == 0x0F
        assert (values["voltage0", "hardwaregain"], values["voltage1", "hardwaregain"]) == (
            "-89.750000",
            "-12.000000",
        )
        assert (values["voltage2", "calibscale"], values["voltage3", "calibphase"]) == ("0.866025", "0.500000")
        assert device.field() == 0


@pytest.mark.parametrize(("gain_db", "dbc"), [(0, -50), (-40, -32)])
def test_the_emulated_lo_leaks_as_the_data_sheet_says(gain_db, dbc):
    assert lo_leakage(gain_db) == pytest.approx(10 ** (dbc / 20))


@pytest.mark.parametrize(("stuck", "other"), [("gain", "gain 1"), ("gain 1", "gain")])
def test_a_channel_whose_gain_is_stuck_does_not_keep_the_other_up(soapy, stuck, other):
    driver = RADIOS["soapy"]
    settings = driver.Settings(args="driver=uhd", timeout_s=20)
    antennas = [Antenna(et, GAIN_DB, lambda *_: None) for et in (1, 2)]
    with (
        closing(pkgutil.resolve_name(driver.emulator)(settings, HZ, *antennas)) as emulator,
        closing(make_radio(driver, replace(settings, **emulator.keys), HZ, channels=2)) as radio,
    ):
        radio.open()
        radio.set_channel_gains({0: GAIN_DB, 1: GAIN_DB})
        radio._stop_feeder = lambda: None  # which would lower the gains too
        emulator.device.ignored.add(stuck)
        with pytest.raises(DeviceError, match="gain is 69"):
            radio.set_channel_gains({0: None, 1: None})
        assert emulator.device.values[other] == 0
        emulator.device.ignored.clear()
        del radio._stop_feeder
