"""The meters' drivers, and the way from what they read to power."""

from testbed.devices.base import Meter
from testbed.plugins import Registry

METERS: Registry[type[Meter]] = Registry(
    "meter",
    {
        "ads1115": "testbed.devices.meters.ads1115:Ads1115",
        "iio": "testbed.devices.meters.iio_adc:IioAdc",
        "pluto": "testbed.devices.meters.pluto:PlutoReceiver",
        "profiler": "testbed.devices.meters.profiler:Profiler",
        "scpi": "testbed.devices.meters.scpi:ScpiMeter",
        "serial": "testbed.devices.meters.serial_board:SerialBoard",
        "soapy": "testbed.devices.meters.soapy:SoapyReceiver",
    },
)
