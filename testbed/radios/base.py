from abc import ABC, abstractmethod
from typing import Any, ClassVar

from msgspec import Struct


class RadioSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """Base of a driver's own keys in [[et]]."""

    def missing(self) -> str | None:
        """The key, if any, that hardware mode needs and lacks."""
        return None


class Radio(ABC):
    """A source of one carrier. Any failure raises DeviceError in bounded time; `close` then follows."""

    Settings: ClassVar[type[RadioSettings]] = RadioSettings

    def __init__(self, settings: Any, frequency_hz: int) -> None:
        self.settings = settings
        self.frequency_hz = frequency_hz

    @abstractmethod
    def open(self) -> str:
        """Connects and tunes, in silence, whatever state the device was left in. Describes the device."""

    @abstractmethod
    def set_gain(self, gain_db: float | None) -> None:
        """Sets the level between campaigns; None is as silent as the device gets. May lose the phase."""

    @abstractmethod
    def emit(self, phase: float | None) -> None:
        """Transmits at this phase in radians, or mutes for None. Keeps the phase reference."""

    @abstractmethod
    def close(self) -> None:
        """Silences the device and lets it go. Does nothing if it is not open."""

    def force_off(self) -> None:
        """Silences a device that a dead daemon may have left on."""
        try:
            self.open()
        finally:
            self.close()
