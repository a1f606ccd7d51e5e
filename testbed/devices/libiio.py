"""Careful access to libiio, for the Pluto as radio or meter and for Linux ADCs."""

import errno
import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from testbed.errors import DeviceError, explain

# libiio takes an empty URI, or one with no host, as an order to scan the network.
Uri = Annotated[str, Meta(pattern=r"^(local:|(ip|usb|serial):\S+)$")]

USB_DEVICES = Path("/sys/bus/usb/devices")

_CAUSES = {
    errno.EPIPE: "it hangs or was unplugged",
    errno.ETIMEDOUT: "it does not answer",
    errno.EBUSY: "another program is using it",
    errno.ECONNREFUSED: "nothing listens there",
}


def load(module: str) -> Any:
    """Imports "iio" or "adi". Without the C library they fail with errors other than ImportError."""
    try:
        return importlib.import_module(module)
    except Exception as error:
        how = "with: sudo apt install libiio0" if sys.platform == "linux" else "only to reach a Pluto from this machine"
        raise DeviceError(f"libiio does not load ({explain(error)}); install it {how}") from None


def version() -> str:
    return f"libiio {'.'.join(map(str, load('iio').version[:2]))}, pyadi-iio {load('adi').__version__}"


@contextmanager
def named_errors(what: str) -> Iterator[None]:
    """Turns whatever libiio and pyadi-iio raise into a DeviceError about `what`."""
    try:
        yield
    except Exception as error:
        # A buffer that a traceback keeps alive can be collected after its context, and that segfaults.
        traceback.clear_frames(error.__traceback__)
        cause = _CAUSES.get(getattr(error, "errno", None) or 0)
        raise DeviceError(f"{what}: {cause or explain(error)}") from None


def connect(uri: str, timeout_s: float) -> Any:
    """A new context. After any error, drop it: a connection that timed out returns wrong values."""
    context = load("iio").Context(uri)
    context.set_timeout(round(timeout_s * 1000))
    return context


def find_device(context: Any, name: str) -> Any:
    device = context.find_device(name)
    if device is None:
        present = ", ".join(str(other.name) for other in context.devices)
        raise DeviceError(f"it has no IIO device named {name} (it has: {present})")
    return device


def usb_uri(serial: str) -> str:
    """Today's URI of the USB device with this serial number, from sysfs and so with no scan."""
    if sys.platform != "linux":
        raise DeviceError("finding a USB device by its serial number needs Linux")
    for serial_file in USB_DEVICES.glob("*/serial"):
        if serial_file.read_text().strip().lower() != serial.lower():
            continue
        device = serial_file.parent
        for name in device.glob("*/interface"):
            if name.read_text().strip() == "IIO":
                interface = int((name.parent / "bInterfaceNumber").read_text(), 16)
                return f"usb:{int((device / 'busnum').read_text())}.{int((device / 'devnum').read_text())}.{interface}"
    raise DeviceError("no USB device with an IIO interface has this serial number")


def is_usb(uri: str | None, serial: str | None) -> bool:
    return uri.startswith("usb:") if uri else bool(serial)
