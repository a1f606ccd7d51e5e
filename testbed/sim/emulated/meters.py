"""For each meter driver, a device that answers it. Each reads `source`, in the driver's own unit."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from msgspec.structs import replace

from testbed import libiio
from testbed.config import Config
from testbed.errors import InputError
from testbed.meters import METERS, Meter
from testbed.meters.ads1115 import Ads1115
from testbed.meters.scale import Scale, ScaleSettings, make_scale
from testbed.sim.emulated.i2c_adc import EmulatedAds1115
from testbed.sim.emulated.iio_meters import EmulatedAdc, EmulatedReceiver
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.scpi import ScpiServer
from testbed.sim.emulated.serial_meters import EmulatedBoard, EmulatedProfiler
from testbed.sim.world import World

_RECEIVER_FULL_SCALE_DBM = 10.0  # of an emulated Pluto receiver whose config gives none


@contextmanager
def emulate_meter(config: Config, scale: Scale, world: Callable[[], World]) -> Iterator[Callable[[], Meter]]:
    """The configured meter on the simulated air. Its detector is as configured, unless [mock] fits another."""
    name, settings = config.er.section.meter, config.er.driver
    meter = METERS[name](settings, config.bench.frequency_hz)
    if name not in METERS.built_in:
        raise InputError(f"{config.path}: [er]: the plug-in meter {name!r} has no emulation; use mock mode")

    if meter.unit != "V" and config.er.scale.calibration_file:
        scale = make_scale(ScaleSettings(), meter)

    def source() -> float:
        fitted = world().mock.detector if meter.unit == "V" else None
        law = make_scale(ScaleSettings(detector=fitted), meter) if fitted else scale
        return law.to_raw(world().sample_w()) - _RECEIVER_FULL_SCALE_DBM * (meter.unit == "dBFS")

    with emulate_device(name, settings, config.bench.frequency_hz, source) as (make_meter, _):
        yield make_meter


@contextmanager
def emulate_device(
    name: str, settings: Any, frequency_hz: int, source: Callable[[], float]
) -> Iterator[tuple[Callable[[], Meter], Any]]:
    """A maker of drivers that are pointed at the device, and the device, whose `close` unplugs it."""
    driver = METERS[name]
    device: Any
    address: dict[str, Any] = {}
    if name == "scpi":
        device = ScpiServer(settings.query, source)
        address = {"resource": f"TCPIP::127.0.0.1::{device.port}::SOCKET", "visa_library": "@py"}
    elif name in ("serial", "profiler"):
        device = EmulatedBoard(source) if name == "serial" else EmulatedProfiler(source)
        address = {"port": device.port}
    elif name == "iio":
        libiio.load("iio")
        device = IiodServer(EmulatedAdc(settings.channel, source))
        address = {"uri": device.uri, "device": EmulatedAdc.NAME}
    elif name == "pluto":
        libiio.load("iio")
        device = IiodServer(EmulatedReceiver(frequency_hz, settings, source))
        address = {"uri": device.uri, "serial": None}
    else:  # only a kernel module could stand behind /dev/i2c, so this one replaces smbus2's bus object
        device = EmulatedAds1115(settings.address, settings.channel, source)
        driver = type("Ads1115", (Ads1115,), {"open_bus": lambda _: device.bus()})
    with closing(device):
        yield lambda: driver(replace(settings, **address), frequency_hz), device
