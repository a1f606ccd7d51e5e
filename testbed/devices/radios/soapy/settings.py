"""The driver's keys, and what differs between the families of radios."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from testbed.devices.base import RadioSettings

CANNOT_HOLD_A_PHASE = {
    "hackrf": "a HackRF cannot hold a phase: its module has no timestamps and no choice of clock, "
    "and it queues 2 million samples",
}
BLADERF_GAIN_STEP_DB = 1.0
_UHD_PLACES = {"type", "addr", "mgmt_addr", "resource"}


class SoapyAddress:
    """The keys that say which device is meant, for a radio and for a meter."""

    __slots__ = ()
    args: str | None
    channel: int
    module: str | None

    def device_args(self) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in (self.args or "").split(","))
        args = {key.strip(): value.strip() for key, _, value in pairs if key.strip()}
        if args.get("driver") == "uhd" and not any(map(args.get, _UHD_PLACES)):
            args["type"] = "b200"  # else UHD broadcasts
        return args

    def device_name(self) -> str:
        """A device opens for one process at a time, whatever its channel."""
        args = self.device_args()
        telling = {key: args[key] for key in ("driver", "serial")} if "serial" in args else args
        return ",".join(f"{key}={value}" for key, value in sorted(telling.items())).lower()


def check_args(address: SoapyAddress) -> None:
    if address.args is None:
        return
    args = address.device_args()
    if not args.get("driver"):
        raise ValueError(
            'args needs driver=, as in "driver=uhd,type=b200,serial=31AB"; '
            "without it SoapySDR searches the network and opens whatever it finds"
        )
    if args["driver"] == "remote" and not args.get("remote"):
        raise ValueError("args with driver=remote needs remote=, or SoapySDR searches the network")


class SoapySettings(RadioSettings, SoapyAddress, frozen=True):
    link_keys: ClassVar[tuple[str, ...]] = ("args", "channel", "module", "timeout_s")
    defaults_when_alone: ClassVar[dict[str, Any]] = {"clock": "internal"}

    args: str | None = None
    """SoapySDR's arguments for the device. Hardware mode needs them. They are refused without `driver=`, since SoapySDR
    would search the network. For the same reason, `type=b200` is added to `driver=uhd` unless it has a `type` or an
    address."""
    channel: Annotated[int, Meta(ge=0, le=15)] = 0
    """The output to use. A device serves only one daemon, so two ETs need [`second_channel_of`](two-channels.md)."""
    antenna: str | None = None
    """The port to use. By default the module's own choice."""
    clock: Literal["external", "gpsdo", "internal"] = "external"
    """The reference: its 10 MHz input, its GPS-disciplined oscillator, or its own crystal. `"internal"` is too far off
    for training with another radio. It is the default if both ETs of the bench are on this one."""
    queue_s: Annotated[float, Meta(ge=0.005, le=0.25)] = 0.02
    """How far ahead the driver sends samples. A new phase takes this long to come on the air. The machine may stall for
    three quarters of it without a gap in the carrier."""
    module: str | None = None
    """The full path of a module's file, to load that one alone. By default the installed ones."""
    timeout_s: Annotated[float, Meta(ge=0.5, le=60)] = 3.0
    """The time allowed for the reference to lock, and for a new phase to come on the air."""
    needs_gps_fix: bool = True
    """With `clock = "gpsdo"`, the radio transmits only if it has a GPS fix when a campaign begins."""

    def __post_init__(self) -> None:
        check_args(self)
        if refusal := CANNOT_HOLD_A_PHASE.get(self.driver_name()):
            raise ValueError(f"args: {refusal}")

    def missing(self) -> str | None:
        return None if self.args else "args"

    def names(self) -> list[str]:
        return [self.device_name()] if self.args else []

    def refusal_of_second_channel(self) -> str | None:
        return f"it has channel = {self.channel}, and two ETs take channels 0 and 1" if self.channel else None

    def emit_s(self) -> float:
        return self.queue_s

    def driver_name(self) -> str:
        return self.device_args().get("driver", "").lower()


@dataclass(frozen=True)
class Family:
    """The defaults are a USRP's. A low rate makes a queue last long, and costs little."""

    rate_hz: float = 250e3
    is_timed: bool = True  # its hardware time is that of the transmitted samples
    gain_step_db: float = 0.25
    gain_error_db: float = 0.01  # between a gain that was set and the one read back
    least_gain_error_db: float = 0.01
    reference_hz: float | None = None  # if it must be told
    selects_clock_since: str = ""  # the first release of its module that can
    stream_args: dict[str, str] = field(default_factory=dict)


def family_of(driver_key: str, hardware_key: str, queue_s: float) -> Family:
    """The hardware time of the other two is their receiver's. A higher rate empties their fixed buffers sooner."""
    if driver_key.lower() == "bladerf":
        buffers = max(4, round(queue_s * 2e6 / 4096))
        return Family(
            2e6,
            is_timed=False,
            gain_step_db=BLADERF_GAIN_STEP_DB,
            least_gain_error_db=1.0,  # its range begins between two of those steps
            selects_clock_since="SoapyBladeRF 0.4.2",
            stream_args={"buffers": str(buffers), "buflen": "4096"},
        )
    if hardware_key.lower().startswith("lime"):
        args = {"bufferLength": str(round(queue_s * 1e6)), "latency": "0"}
        # Part of its gain is a small whole number, whose steps are coarsest at the bottom.
        return Family(
            1e6,
            is_timed=False,
            gain_error_db=0.5,
            least_gain_error_db=4.0,
            reference_hz=10e6,
            selects_clock_since="LimeSuite 23.10",
            stream_args=args,
        )
    return Family()
