"""One connection to an IIO device, which remembers what it set and names what the device refuses."""

import errno
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

from testbed.devices import libiio
from testbed.errors import DeviceError

# Any other error is the device's own answer, and leaves the connection in step.
_LINK_ERRORS = {
    errno.EPIPE, errno.ETIMEDOUT, errno.ECONNRESET, errno.ENOTCONN, errno.EHOSTUNREACH, errno.ENETUNREACH,
    errno.ENODEV, errno.EBADF,
}  # fmt: skip


class Refusal(DeviceError):
    """The device answered, and said no."""


class Attribute(NamedTuple):
    device: str
    place: Literal["", "debug", "input", "output"]
    channel: str
    name: str
    tolerance: float = 0.0  # between what is written and what reads back
    optional: bool = False
    config_key: str = ""
    limits: str = ""  # told when a value is refused, unless it is within `safe`
    safe: tuple[float, float] | None = None

    def __str__(self) -> str:
        return " ".join(filter(None, (self.device, self.place, self.channel, self.name)))


class IioLink:
    def __init__(self, uri: str | None, serial: str | None, timeout_s: float) -> None:
        self.context = libiio.connect(uri or libiio.usb_uri(serial or ""), timeout_s)
        self._in_step = True
        self._handles: dict[Attribute, Any] = {}  # a look-up costs more than the write
        self._expected: dict[Attribute, tuple[str, float]] = {}  # a value and its tolerance
        found = self.context.attrs.get("hw_serial", "unknown")
        if serial and found.lower() != serial.lower():
            raise DeviceError(f"its serial number is {found}, not {serial}")

    def release(self) -> None:
        """Ends the connection even if a traceback still holds this object: USB admits one at a time."""
        self._handles.clear()
        self.context, self._in_step = None, False

    def outputs_with(self, device: str, kind: str, name: str) -> list[str]:
        """The output channels of this kind that have this attribute."""
        channels = libiio.find_device(self.context, device).channels
        return [one.id for one in channels if one.output and one.id.startswith(kind) and name in one.attrs]

    def offers(self, attribute: Attribute) -> bool:
        try:
            self.read(attribute)
        except Refusal:
            return False
        return True

    def read(self, attribute: Attribute) -> str:
        """The first word, without a unit."""
        try:
            return self._exchange(attribute, None).strip().partition(" ")[0]
        except Refusal as cause:
            raise Refusal(f"cannot read {attribute} ({cause})") from None

    def write(self, attribute: Attribute, value: str, watch: bool = True) -> None:
        if watch:
            self._expected[attribute] = (value, attribute.tolerance)
        try:
            self._exchange(attribute, value)
        except Refusal as cause:
            raise _refusal(attribute, value, str(cause)) from None

    def configure(self, wanted: Mapping[Attribute, str]) -> None:
        """Writes, in order, only what differs. Then takes the device's own rounding as the value to expect."""
        wanted = {one: value for one, value in wanted.items() if not one.optional or self.offers(one)}
        for attribute, value in wanted.items():
            if not _agree(self.read(attribute), value, attribute.tolerance):
                self.write(attribute, value)
        self.confirm(wanted)

    def confirm(self, wanted: Mapping[Attribute, str]) -> None:
        """Some writes are clamped or ignored with no error."""
        for attribute, value in wanted.items():
            found = self.read(attribute)
            if not _agree(found, value, attribute.tolerance):
                raise _refusal(attribute, value, f"it reads back {found}")
            self._expected[attribute] = (found, 0.0)

    def changes(self, only: Iterable[Attribute] | None = None) -> list[str]:
        """Reads back what was set, and describes whatever differs."""
        changes = []
        for attribute in self._expected if only is None else only:
            found, (value, tolerance) = self.read(attribute), self._expected[attribute]
            if not _agree(found, value, tolerance):
                changes.append(f"{attribute} is {found}, but we set {value}")
        return changes

    def _exchange(self, attribute: Attribute, value: str | None) -> str:
        if not self._in_step:
            raise DeviceError("it must be opened again")
        handle = self._handles.get(attribute) or self._look_up(attribute)
        self._in_step = False  # until it answers: after a timeout it answers wrongly
        try:
            if value is None:
                value = str(handle.value)
            else:
                handle.value = value
        except OSError as error:
            if error.errno in _LINK_ERRORS:
                raise
            self._in_step = True
            raise Refusal(error.strerror) from None
        self._in_step = True
        return value

    def _look_up(self, attribute: Attribute) -> Any:
        owner = libiio.find_device(self.context, attribute.device)
        if attribute.channel:
            owner = owner.find_channel(attribute.channel, attribute.place == "output")
        handles = {} if owner is None else owner.debug_attrs if attribute.place == "debug" else owner.attrs
        if attribute.name not in handles:
            raise Refusal("it has no such attribute")
        return self._handles.setdefault(attribute, handles[attribute.name])


def refuse_changes(changes: list[str]) -> None:
    if changes:
        raise DeviceError(f"another program or a reset has changed it: {'; '.join(changes)}")


def _agree(found: str, value: str, tolerance: float) -> bool:
    value = value.partition(" ")[0]
    try:
        return abs(float(found) - float(value)) <= tolerance
    except ValueError:
        return found == value


def _refusal(attribute: Attribute, value: str, cause: str) -> Refusal:
    origin = f"which comes from {attribute.config_key}" if attribute.config_key else "which no config key sets"
    safe = attribute.safe and attribute.safe[0] <= float(value) <= attribute.safe[1]
    limits = f"; {attribute.limits}" if attribute.limits and not safe else ""
    return Refusal(f"it refused {attribute} = {value} ({cause}), {origin}{limits}")
