"""What carries the ER's antenna."""

from testbed.devices.base import Positioner
from testbed.plugins import Registry

POSITIONERS: Registry[type[Positioner]] = Registry(
    "positioner",
    {"grbl": "testbed.devices.positioners.grbl:Grbl", "manual": "testbed.devices.positioners.manual:Manual"},
)
