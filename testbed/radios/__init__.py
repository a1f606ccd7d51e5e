"""The Radio interface and its drivers."""

from testbed.plugins import Registry
from testbed.radios.base import Radio, RadioSettings

RADIOS: Registry[type[Radio]] = Registry("radio", {"pluto": "testbed.radios.pluto:Pluto"})

__all__ = ["RADIOS", "Radio", "RadioSettings"]
