"""The radios' drivers."""

from testbed.devices.base import Radio
from testbed.plugins import Registry

RADIOS: Registry[type[Radio]] = Registry(
    "radio", {"pluto": "testbed.devices.radios.pluto:Pluto", "soapy": "testbed.devices.radios.soapy.radio:SoapyRadio"}
)
