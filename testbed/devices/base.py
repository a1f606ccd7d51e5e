"""What a driver implements, and what its emulator is given."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct

from testbed.errors import DeviceError
from testbed.findings import Finding

Metres = Annotated[float, Meta(ge=-100_000, le=100_000)]
Place = tuple[Metres, Metres, Metres]
Output = tuple[float, float]  # of one channel: a phase in radians, and an amplitude from 0 to 1
MUTED: Output = (0.0, 0.0)


class DeviceSettings(Struct, frozen=True, forbid_unknown_fields=True):
    # The keys that only say how to reach the device. They may change within a campaign; a meter's others may not.
    link_keys: ClassVar[tuple[str, ...]] = (
        "address", "baud", "host", "i2c_bus", "latency_s", "port", "resource", "serial", "timeout_s", "uri",
    )  # fmt: skip

    def missing(self) -> str | None:
        """The key, if any, that hardware mode needs and lacks."""
        return None


class Driver(ABC):
    """Any failure raises DeviceError in bounded time; `close` then follows."""

    frequency_range_hz: ClassVar[tuple[float, float]] = (1, 1e12)
    emulator: ClassVar[str] = ""  # "module:name" of what makes its Emulator
    is_instant: ClassVar[bool] = False  # a mock, whose calls neither wait nor fail

    def __init__(self, settings: Any, frequency_hz: int) -> None:
        self.settings, self.frequency_hz = settings, frequency_hz

    @staticmethod
    def describe_library() -> str:
        """For the doctor: the name and version of any system library that it needs. Raises if that is missing."""
        return ""

    @abstractmethod
    def open(self) -> str:
        """Connects, whatever state the device was left in, and describes it. A radio tunes, in silence."""

    @abstractmethod
    def close(self) -> None:
        """Lets the device go; a radio silences it first. Does nothing if it is not open."""


class RadioSettings(DeviceSettings, frozen=True):
    """Base of a driver's own keys in [[et]]."""

    # In place of the defaults, for a radio whose channels are all the ETs of its bench.
    defaults_when_alone: ClassVar[dict[str, Any]] = {}

    def names(self) -> list[str]:
        """What tells this device from the others on its machine. Empty if that is not known."""
        given = (str(getattr(self, key, None) or "").strip().lower() for key in ("uri", "serial"))
        return [name.replace("localhost", "127.0.0.1").removesuffix(":30431") for name in given if name]

    def refusal_of_second_channel(self) -> str | None:
        """Why these keys leave no room for one."""
        return None

    def emit_s(self) -> float:
        """About how long `emit` waits for a new phase to be on the air, for --dry-run."""
        return 0.0


class Radio(Driver):
    """A source of one carrier. The daemon drives every radio as a list of channels, which here has that one."""

    Settings: ClassVar[type[RadioSettings]] = RadioSettings
    least_gain_db: ClassVar[float] = -200.0  # the greatest is 0
    gain_step_db: ClassVar[float] = 0.25
    # When the lease ends, by the monotonic clock. The daemon keeps it current, for a thread of the driver to obey.
    silent_by: float = math.inf
    channels_in_use = 1
    found_caveats: Sequence[Finding] = ()  # what `open` has learnt that the user should know

    @classmethod
    def carrier_hz_of(cls, settings: Any, frequency_hz: int) -> float | None:
        """Where the carrier really is on a perfect reference, as a synthesiser has steps. None if that is not known."""
        return None

    @classmethod
    def gain_step_db_of(cls, settings: Any) -> float:
        return cls.gain_step_db

    def may_be_busy(self) -> bool:
        """Whether a failure to open it may mean only that another process has not let go of it yet."""
        return True

    @abstractmethod
    def set_gain(self, gain_db: float | None) -> None:
        """Sets the level between runs; None is as silent as the device gets. May lose the phase."""

    @abstractmethod
    def emit(self, phase: float | None) -> None:
        """Transmits at this phase in radians, or mutes for None. Keeps the phase reference."""

    def emit_scaled(self, phase: float, amplitude: float) -> None:
        """As `emit`, at this share of the field, between 0 and 1. Keeps the phase reference, and so the gain."""
        raise DeviceError(
            "its radio cannot set an amplitude, as its driver has no emit_scaled. "
            "A protocol that says sets_amplitude=True is refused before it begins"
        )

    def set_channel_gains(self, gains_db: Mapping[int, float | None]) -> None:
        """As `set_gain`, by channel. It must not disturb a channel that it does not name."""
        self.set_gain(gains_db[0])

    def emit_on_channels(self, outputs: Mapping[int, Output]) -> None:
        """Likewise for `emit`. A radio that cannot scale is never asked for more than it can do."""
        phase, amplitude = outputs[0]
        if amplitude == 1:
            self.emit(phase)
        elif amplitude == 0:
            self.emit(None)
        else:
            self.emit_scaled(phase, amplitude)

    def verify(self) -> None:
        """Reads the device back, changing nothing. Raises DeviceError if it is not as this driver last set it."""

    def stream_underflows(self) -> int | None:
        """Of a radio that must be fed with samples: the gaps in its carrier, from `set_gain` to the last `emit`.

        Its `emit` is then repeated after each reading. This must neither wait nor touch the device.
        """
        return None

    def force_off(self) -> None:
        """Silences a device that a dead daemon may have left on."""
        try:
            self.open()
        finally:
            self.close()


class MultiChannelRadio(Radio):
    """Several carriers from one LO. Its calls for one carrier mean the first."""

    @abstractmethod
    def set_channel_gains(self, gains_db: Mapping[int, float | None]) -> None: ...

    @abstractmethod
    def emit_on_channels(self, outputs: Mapping[int, Output]) -> None: ...

    def set_gain(self, gain_db: float | None) -> None:
        self.set_channel_gains({0: gain_db})

    def emit(self, phase: float | None) -> None:
        self.emit_on_channels({0: MUTED if phase is None else (phase, 1.0)})

    def emit_scaled(self, phase: float, amplitude: float) -> None:
        self.emit_on_channels({0: (phase, amplitude)})


def make_radio(driver: type[Radio], settings: RadioSettings, frequency_hz: int, channels: int) -> Radio:
    radio = driver(settings, frequency_hz)
    radio.channels_in_use = channels
    return radio


def can_scale(radio: type[Radio]) -> bool:
    return radio.emit_scaled is not Radio.emit_scaled


class MeterSettings(DeviceSettings, frozen=True):
    """Base of a driver's own keys in [er]."""

    timeout_s: Annotated[float, Meta(ge=0.05, le=600)] = 2.0
    """The time allowed for one sample."""


class Sample(Struct, frozen=True):
    value: float
    saturated: bool = False
    below_floor: bool = False


class Meter(Driver):
    Settings: ClassVar[type[MeterSettings]] = MeterSettings
    unit: Literal["V", "W", "mW", "dBm", "dBFS"] = "V"
    measures: Literal["rf", "dc"] = "rf"  # what a unit of power refers to
    if_deaf: ClassVar[str] = ""  # what else the doctor should suggest, if it hears no ET

    @abstractmethod
    def sample(self) -> Sample:
        """One value in `unit`, measured wholly after this call began, within about `timeout_s`."""


class PositionerSettings(DeviceSettings, frozen=True):
    """Base of a driver's own keys in [positioner]."""

    timeout_s: Annotated[float, Meta(ge=0.05, le=86_400)] = 180.0
    """The time allowed for homing, or for one move."""


class Positioner(Driver):
    """Carries the ER's antenna. Once `halt` is set, a call must stop the motion and end."""

    Settings: ClassVar[type[PositionerSettings]] = PositionerSettings
    by_hand: ClassVar[bool] = False  # a person moves it: to any height, and with the ETs muted

    def __init__(self, settings: Any, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.halt = threading.Event()

    def home(self) -> bool:
        """Finds out where it is, after `open`. False if it can only assume that."""
        return True

    @abstractmethod
    def move(self, place_m: Place) -> None:
        """Returns when the device says that it stands still at this place in the room."""

    def seconds_to_move(self, distance_m: float) -> float:
        """An estimate, for --dry-run. It is called without `open`."""
        return 1.0


@dataclass
class Antenna:
    """An emulated radio's way onto the simulated air.

    `radiate(carrier, full)` takes the complex amplitude now, and the amplitude when not muted. Both are 1 at `gain_db`.
    """

    et: int
    gain_db: float
    radiate: Callable[..., None]
    latency: Callable[[], float] = float

    @property
    def write_latency_s(self) -> float:
        """An experiment may change it at any time."""
        return self.latency()


class Emulator:
    """A running device, made as `(settings, frequency_hz, antenna)` for a radio or `(..., source)` for a meter.

    `source()` is the value that the meter should read now, in its own unit. A positioner's has no third argument,
    and a MultiChannelRadio's has an antenna for each channel in use.
    """

    keys: dict[str, Any]  # replace every key of the driver that could lead it to a real device
    place_m: tuple[float, float]  # of a positioner: where in the room it really is

    def attach(self, driver: Any) -> None:
        """For a meter that no key can redirect."""

    def close(self) -> None:
        """As if unplugged."""
