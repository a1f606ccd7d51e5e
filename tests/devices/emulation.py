import pkgutil
from contextlib import closing, contextmanager
from functools import partial

from msgspec.structs import replace

from testbed import Antenna
from testbed.devices.meters import METERS
from testbed.devices.radios.soapy.radio import SoapyRadio
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.sim.emulated.soapy import EmulatedSoapyRadio

HZ = 915_000_000


def antenna(air, gain_db=-20):
    return Antenna(1, gain_db, partial(air.radiate, 1))


@contextmanager
def emulated_soapy(antenna, driver="uhd", /, **keys):
    """The driver, not yet open, and its emulator."""
    settings = SoapySettings(f"driver={driver}", **{"timeout_s": 20} | keys)
    with (
        closing(EmulatedSoapyRadio(settings, HZ, antenna)) as emulator,
        closing(SoapyRadio(replace(settings, **emulator.keys), HZ)) as radio,
    ):
        yield radio, emulator


@contextmanager
def emulated_meter(name, source, **keys):
    """The driver, not yet open, and its emulator."""
    driver = METERS[name]
    settings = driver.Settings(**keys)
    with closing(pkgutil.resolve_name(driver.emulator)(settings, HZ, source)) as device:
        meter = driver(replace(settings, **device.keys), HZ)
        device.attach(meter)
        with closing(meter):
            yield meter, device
