"""The Meter interface, its drivers, and the way from what they read to power."""

from testbed.meters.base import Meter, MeterSettings, Sample
from testbed.plugins import Registry

METERS: Registry[type[Meter]] = Registry(
    "meter",
    {
        "ads1115": "testbed.meters.ads1115:Ads1115",
        "iio": "testbed.meters.iio_adc:IioAdc",
        "pluto": "testbed.meters.pluto:PlutoReceiver",
        "profiler": "testbed.meters.profiler:Profiler",
        "scpi": "testbed.meters.scpi:ScpiMeter",
        "serial": "testbed.meters.serial_board:SerialBoard",
    },
)

__all__ = ["METERS", "Meter", "MeterSettings", "Sample"]
