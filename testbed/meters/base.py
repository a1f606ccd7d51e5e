from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct

Unit = Literal["V", "W", "mW", "dBm", "dBFS"]


class MeterSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """Base of a driver's own keys in [er]."""

    timeout_s: Annotated[float, Meta(ge=0.05, le=600)] = 2.0

    def missing(self) -> str | None:
        """The key, if any, that hardware mode needs and lacks."""
        return None


class Sample(Struct, frozen=True):
    value: float
    saturated: bool = False
    below_floor: bool = False


class Meter(ABC):
    """Any failure raises DeviceError within about `timeout_s`; `close` then follows."""

    Settings: ClassVar[type[MeterSettings]] = MeterSettings
    unit: Unit = "V"
    measures: Literal["rf", "dc"] = "rf"  # what a unit of power refers to

    def __init__(self, settings: Any, frequency_hz: int) -> None:
        self.settings = settings
        self.frequency_hz = frequency_hz

    @abstractmethod
    def open(self) -> str:
        """Connects, and describes the device."""

    @abstractmethod
    def sample(self) -> Sample:
        """One value in `unit`, measured wholly after this call began."""

    @abstractmethod
    def close(self) -> None:
        """Does nothing if it is not open."""
