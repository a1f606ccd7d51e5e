import pkgutil
from contextlib import closing, contextmanager
from functools import partial

from msgspec.structs import replace

from testbed import Antenna
from testbed.devices.meters import METERS

HZ = 915_000_000


def antenna(air, gain_db=-20):
    return Antenna(1, gain_db, partial(air.radiate, 1))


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
