"""What carries the ER's antenna."""

from testbed.devices.base import Positioner
from testbed.plugins import Registry

POSITIONERS: Registry[type[Positioner]] = Registry(
    "positioner",
    {"grbl": "testbed.devices.positioners.grbl:Grbl", "manual": "testbed.devices.positioners.manual:Manual"},
)

# A reset keeps a controller's count, and one with native USB does not reboot when its port is opened.
ZERO_BY_HAND = "Put it at origin_m, switch its controller off and on, and restart the ER; or make it home x and y"
