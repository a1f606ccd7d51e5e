"""Every section and key of the config file. The text below a key goes into the manual and the JSON Schema."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, json, structs

from testbed.config.address import Address, Machine
from testbed.devices.base import MeterSettings, Positioner, PositionerSettings, Radio, RadioSettings, can_scale
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.scale import Dbm, DetectorName, ScaleSettings
from testbed.devices.positioners import POSITIONERS
from testbed.devices.radios import RADIOS
from testbed.errors import InputError
from testbed.files.text import printable
from testbed.protocols.events import MAX_ET_ID, EtId
from testbed.protocols.protocol import Protocol
from testbed.protocols.receivers import HUB, ErId, Goal, Role, Weight
from testbed.trial.places import Area, Grid, Place, Reach
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import Averages, GainDb, OnFailedCheck, SettleS, TrialSettings

Mode = Literal["mock", "emulated", "hardware"]
FrequencyHz = Annotated[int, Meta(ge=1, le=10**12)]
_EdgeHz = Annotated[float, Meta(ge=1, le=1e12)]
_OffsetHz = Annotated[float, Meta(ge=-1e6, le=1e6)]
_Speed = Annotated[float, Meta(ge=-1000, le=1000)]

FILE_KEYS = ("channel_file", "rectenna_file")
LAYOUT_KEYS = ("layout", "layout_size_m", "layout_centre_m")
# Those keys of [mock] under which a search can go wrong, so that the paper's bound does not hold.
IMPAIRMENTS = (
    "noise_db", "noise_floor_dbm", "burst_probability", "ripple_db", "meter_step_db", "meter_time_constant_s",
    "drift_deg_per_slot", "frequency_offset_hz", "frequency_walk_hz", "feedback_bit_error_rate",
)  # fmt: skip
ORIGIN: Place = (0.0, 0.0, 0.0)  # where the ER is, under a layout, if nothing says

_HARDWARE_SETTLE_S = 0.01


def digest(table: object) -> str | None:
    return hashlib.sha256(json.encode(table)).hexdigest() if table else None


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class BenchSection(Section, frozen=True):
    mode: Mode = "mock"
    """`"mock"` uses models of the devices. `"emulated"` runs the real drivers on emulated ones. `"hardware"`
    transmits."""
    frequency_hz: FrequencyHz = 915_000_000
    """The frequency of the carrier."""
    band_hz: tuple[_EdgeHz, _EdgeHz] | None = None
    """`[lowest, highest]`: what an experiment on a bench may tune this node to. By default only `frequency_hz`."""

    @property
    def band(self) -> tuple[float, float]:
        return self.band_hz or (self.frequency_hz, self.frequency_hz)


class BusSection(Section, frozen=True):
    address: Annotated[str, Meta(extra_json_schema={"pattern": "^tcp://.+:[0-9]+$"})] = "tcp://127.0.0.1:5555"
    """Where the ER listens and the others connect. Given a host name, the ER listens on all its IPv4 interfaces."""
    lease_s: Annotated[float, Meta(ge=0.1, le=600)] = 2.0
    """An ET is silent within this time of losing the ER, the runner or the network."""
    rejoin_s: Annotated[float, Meta(ge=0, le=86_400)] = 20.0
    """How long a campaign waits, with RF off, for a daemon or device to come back."""
    retries: Annotated[int, Meta(ge=0, le=1000)] = 3
    """Further attempts at a trial that failed, spread over `rejoin_s`."""
    keys: str | None = None
    """The folder of [keys](bus.md#keys) that encrypt the bus. Any address but loopback needs this or `insecure`."""
    insecure: bool = False
    """Allows a network address without keys, with a warning."""

    def __post_init__(self) -> None:
        Address(self.address)

    @property
    def is_exposed(self) -> bool:
        return not Address(self.address).is_loopback and not self.keys


class EtSection(Section, frozen=True):
    id: EtId
    """The number by which commands and results name this ET."""
    radio: str = "pluto"
    """The driver. `"pluto"` also serves other AD936x boards, and [`"soapy"`](soapy.md) serves USRPs. Or a plug-in."""
    gain_db: GainDb = -20.0
    """Decibels below the radio's greatest gain. A Pluto takes -89.75 to 0, rounded down to a quarter."""
    max_gain_db: GainDb | None = None
    """The highest gain that this ET accepts from the bus or an experiment. By default its `gain_db`."""
    position_m: Place | None = None
    """`[x, y, z]`, for the free-space channel and the report's picture of the room. A `layout` replaces it."""
    second_channel_of: EtId | None = None
    """The id of the ET on [whose radio](two-channels.md) this one is."""

    @property
    def gain_cap_db(self) -> float:
        return self.gain_db if self.max_gain_db is None else self.max_gain_db


class ErSection(Section, frozen=True):
    meter: str = "scpi"
    """The driver of [the meter](configuration.md#meters), or a plug-in."""
    settle_s: SettleS | None = None
    """The wait before a reading, once the ETs have confirmed their phases. By default 0.01 on hardware, and else 0."""
    averages: Averages = 1
    """The number of samples in one reading."""
    position_m: Place | None = None
    """`[x, y, z]`: where the ER stands for training. [A positioner](scans.md#positioner) can take it there."""
    on_failed_check: OnFailedCheck = "retry"
    """If a check of the meter fails, `"retry"` fails the trial. `"keep"` keeps it, with [a
    doubt](results.md#failures-and-doubts)."""
    id: ErId = HUB
    """Among [several ERs](several-ers.md), the number of this one, which each `[[er]]` needs. ER 1 is the hub."""
    weight: Weight = 1.0
    """How much this ER counts in [a goal](several-ers.md#goals)."""
    rectenna_file: str | None = None
    """The [table](configuration.md#tables) of its harvester, as the lab knows it. Sounding then plans for DC power."""


class MachineSection(Section, frozen=True):
    """Where `tools/deploy` puts a node's daemon. It is apart from the node's own section, which shapes the results."""

    host: str | None = None
    """For `tools/deploy`: the machine, as ssh reaches it, such as `"et3.local"` or `"pi@192.168.1.13:22"`. Your
    `~/.ssh/config` applies."""
    node_host: str | None = None
    """The same, for a table whose plug-in driver has a `host` of its own. There, `host` means the device."""

    def __post_init__(self) -> None:
        if self.host is not None and self.node_host is not None:
            raise ValueError("give host or node_host, not both")
        self.machine()

    def machine(self) -> Machine | None:
        given = self.node_host if self.host is None else self.host
        return None if given is None else Machine.parse(given)


class PositionerSection(Section, frozen=True):
    kind: str = "grbl"
    """`"grbl"`, `"manual"`, or a [plug-in](extending.md#a-positioner-of-your-own)."""
    limits: Area | None = None
    """`{ x_m = [lowest, highest], y_m = [lowest, highest] }`, in the room. All but a manual positioner need it."""


class Velocity(Section, frozen=True):
    x: _Speed = 0.0
    """In metres a second."""
    y: _Speed = 0.0
    """In metres a second."""
    z: _Speed = 0.0
    """In metres a second."""

    def __str__(self) -> str:
        return f"{self.x:.12g} {self.y:.12g} {self.z:.12g}"


class MockSection(Section, frozen=True):
    ets: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    """Uses the ETs with ids 1 to this number."""
    channel_file: str | None = None
    """A [table](configuration.md#tables) in place of `channel`. Trials cycle through it, unless it has places."""
    tx_power_dbm: Dbm = 30.0
    """Each ET's power at its `gain_db`."""
    rectenna_file: str | None = None
    """A [table](configuration.md#tables) of a harvester's DC power against RF power. The meter then reads DC."""
    noise_db: Annotated[float, Meta(ge=0, le=20)] = 0.0
    """The standard deviation of Gaussian noise, in dB, on each sample."""
    noise_floor_dbm: Dbm | None = None
    """The standard deviation of additive noise on each sample, which is clipped at 0 W."""
    drift_deg_per_slot: Annotated[float, Meta(ge=0, le=180)] = 0.0
    """A random walk of each ET's phase."""
    frequency_offset_hz: _OffsetHz | tuple[_OffsetHz, ...] = 0.0
    """A list gives each ET's offset. One number is the standard deviation of offsets that are drawn for each trial."""
    frequency_walk_hz: Annotated[float, Meta(ge=0, le=1000)] = 0.0
    """A random walk of each ET's frequency, per root second."""
    unknown_lo_phase: bool = False
    """Adds a random phase to each ET in each trial. An emulated radio always has one of its own."""
    meter_time_constant_s: Annotated[float, Meta(ge=0, le=60)] = 0.0
    """The meter settles exponentially, with this time constant."""
    feedback_bit_error_rate: Annotated[float, Meta(ge=0, le=1)] = 0.0
    """Each ET hears each feedback bit wrongly with this probability."""
    dead_ets: tuple[EtId, ...] = ()
    """These ETs answer on the bus, but radiate nothing."""
    detector: DetectorName | None = None
    """In emulated mode, the detector that is really fitted. By default that of `[er]`."""
    write_latency_s: Annotated[float, Meta(ge=0, le=1)] = 0.0005
    """In emulated mode, the time of one write to a Pluto. The emulator reads it from its own config, unless an
    experiment sets it."""
    channel: Literal["paper", "free-space"] = "paper"
    """`"paper"` draws the channel anew for each trial. [`"free-space"`](scans.md#the-channel-in-simulation) works it
    out from the positions."""
    er_velocity_m_s: Velocity = Velocity()
    """A table of any of `x`, `y` and `z`. [The ER moves](scans.md#a-receiver-that-moves) at this velocity during the
    hold."""
    burst_probability: Annotated[float, Meta(ge=0, le=1)] = 0.0
    """The share of the readings to which another transmitter adds `burst_dbm`."""
    burst_dbm: Dbm = -20.0
    """The RF power of such a burst."""
    ripple_db: Annotated[float, Meta(ge=0, le=10)] = 0.0
    """The amplitude of a sine wave on the meter's scale."""
    ripple_period_db: Annotated[float, Meta(ge=1, le=100)] = 10.0
    """That wave's period, in input power."""
    slope_error: Annotated[float, Meta(ge=-0.5, le=0.5)] = 0.0
    """The meter reads this share too many decibels for each one away from -30 dBm. 0.05 is within a log detector's data
    sheet."""
    meter_step_db: Annotated[float, Meta(ge=0, le=10)] = 0.0
    """Each sample is rounded to this step."""
    layout: Literal["line", "ring", "grid"] | None = None
    """[Spreads the ETs evenly](scans.md#layouts), in free space. Not with `channel_file`."""
    layout_size_m: Annotated[float, Meta(gt=0, le=10_000)] = 4.0
    """The length of the line, the diameter of the ring, or the side of the grid."""
    layout_centre_m: Place | None = None
    """`[x, y, z]`. By default 2 m above the ER."""
    ers: ErId | None = None
    """Uses ERs 1 to this number. An ER with no table has the keys of the hub, but not its place."""

    def __post_init__(self) -> None:
        if self.channel_file and self.channel != "paper":
            raise ValueError("give channel or channel_file, not both")
        if self.channel_file and self.layout:
            raise ValueError("give layout or channel_file, not both: a layout makes the channel that of free space")

    def changed(self, keys: dict[str, Any]) -> "MockSection":
        """By an experiment, whose channel file or layout replaces whatever gives the channel here."""
        if "channel_file" in keys or "layout" in keys:
            keys = {"channel": "paper", "channel_file": None, "layout": None} | keys
        return structs.replace(self, **keys)


class Conditions(Section, frozen=True):
    """The keys of [[experiment]] that set the bench. None leaves a setting as its own table has it."""

    gain_db: GainDb | None = None
    """In place of that of every ET. On a bench, sweep it in multiples of the radio's step."""
    frequency_hz: FrequencyHz | None = None
    """In place of that of `[bench]`. On a bench it must be within every node's `band_hz`."""
    settle_s: SettleS | None = None
    """In place of that of every ER."""
    averages: Averages | None = None
    """In place of that of every ER."""
    random_start: bool | None = None
    """Each ET adds a private phase, drawn from the seed and the trial, so that trials on a still bench differ. By
    default true, but false in mock mode."""
    order: Literal["interleaved", "blocked"] = "interleaved"
    """`"interleaved"` runs trial 1 of every point, then trial 2, each round in a seeded order, so that a drifting room
    favours no point. `"blocked"` finishes one point before the next. It cannot be swept."""
    position_m: Place | None = None
    """[Where the ER trains](scans.md#coverage): a place, a list of them, or a grid. By default the ER's own."""
    scan: Grid | None = None
    """[The grid](scans.md#a-scan) that the ER scans after training."""
    ers: ErId | tuple[ErId, ...] | None = None
    """Uses only the first so many ERs. An inner list names them: `[[2, 3]]`. By default all."""
    target: ErId | None = None
    """[The ER that is served](several-ers.md#roles). By default the first that is not protected, or
    with sounding all."""
    protect: ErId | tuple[ErId, ...] | None = None
    """The ER at which sounding makes [a null](several-ers.md#nulls). For several, an inner list: `[[2, 3]]`."""
    goal: Goal | None = None
    """[How sounding shares the power](several-ers.md#goals). By default `"fair"`."""
    weight: Weight | tuple[Weight, ...] | None = None
    """The `weight` of the first served ER, so that it can be swept. An inner list has one for each ER that takes part:
    `[[1, 2, 2]]`."""


class Limits(Struct, frozen=True):
    """What one ET's node accepts from the bus."""

    gain_db: tuple[float, float] = (-200.0, 0.0)
    band_hz: tuple[float, float] = (0.0, 1e12)
    sets_amplitude: bool = True

    def refusal(self, gain_db: float, frequency_hz: int) -> str | None:
        (least, cap), (low, high) = self.gain_db, self.band_hz
        if gain_db > cap:
            return f"asked for a gain of {gain_db:g} dB, but its own config caps it at {cap:g} dB (max_gain_db)"
        if gain_db < least:
            return f"asked for a gain of {gain_db:g} dB, but its radio's least is {least:g} dB"
        if not low <= frequency_hz <= high:
            band = f"{low / 1e6:g} to {high / 1e6:g} MHz" if low < high else f"only {low / 1e6:g} MHz"
            return f"asked for {frequency_hz / 1e6:.9g} MHz, but its own config and radio allow {band} (band_hz)"
        return None


@dataclass(frozen=True)
class Et:
    """One on a second channel has the `driver` and the `machine` of the first."""

    section: EtSection
    driver: RadioSettings
    machine: Machine | None = None

    @property
    def radio(self) -> type[Radio]:
        return RADIOS[self.section.radio]

    @property
    def gain_step_db(self) -> float:
        return self.radio.gain_step_db_of(self.driver)


@dataclass(frozen=True)
class Er:
    section: ErSection
    scale: ScaleSettings
    driver: MeterSettings
    machine: Machine | None = None

    def own_keys(self) -> dict[str, str]:
        """The keys that the ER takes from its own config and not from the operator's."""
        given = {"meter": self.section.meter} | structs.asdict(self.scale) | structs.asdict(self.driver)
        if self.scale.calibration_file:
            given["calibration_file"] = Path(self.scale.calibration_file).name
        return {key: printable(str(value))[:1000] for key, value in given.items() if value is not None}


@dataclass(frozen=True)
class PositionerEntry:
    """The [positioner] table."""

    section: PositionerSection
    driver: PositionerSettings

    @property
    def kind(self) -> type[Positioner]:
        return POSITIONERS[self.section.kind]


@dataclass(frozen=True)
class Point:
    """One combination of an experiment's swept values. `parameters` is what the results list."""

    experiment: str
    number: int
    settings: TrialSettings
    protocol_settings: dict[str, Any]
    parameters: dict[str, Any]
    swept: tuple[str, ...]
    roster: tuple[int, ...]
    conditions: Conditions
    mock: dict[str, Any]  # what it changes of [mock], with absolute paths
    roles: dict[int, Role] = field(default_factory=lambda: {HUB: "served"})  # of the ERs that take part
    goal: Goal = "fair"
    weights: dict[int, float] = field(default_factory=dict)  # by ER, in place of its own


@dataclass(frozen=True)
class Config:
    path: Path
    bench: BenchSection
    bus: BusSection
    ets: dict[int, Et]  # in the order of their ids
    ers: dict[int, Er]  # likewise; the first is the hub
    mock: MockSection
    points: list[Point]
    notes: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    on_disk: bool = True  # False for a config that was given as a dict
    positioner: PositionerEntry | None = None
    has_bench: bool = True  # False in `simulate`, where the limits that protect a bench do not bind
    protocols: dict[str, Protocol] = field(default_factory=dict)  # those given as objects, by name

    @property
    def er(self) -> Er:
        return self.ers[HUB]

    @property
    def reach(self) -> Reach | None:
        """A machine moves in x and y, at the height that [er] gives, or else its own."""
        if not self.positioner:
            return None
        place = self.er.section.position_m or getattr(self.positioner.driver, "origin_m", None)
        return Reach(self.positioner.section.limits, None if self.positioner.kind.by_hand or not place else place[2])

    @property
    def address(self) -> Address:
        return Address(self.bus.address)

    @property
    def settle_s(self) -> float:
        return self.settle_s_of(HUB)

    def settle_s_of(self, er: int) -> float:
        given = self.ers[er].section.settle_s
        return given if given is not None else _HARDWARE_SETTLE_S * (self.bench.mode == "hardware")

    @property
    def gains_db(self) -> dict[int, float]:
        return {number: et.section.gain_db for number, et in self.ets.items()}

    @cached_property
    def second_channels(self) -> dict[int, int]:
        """Each ET that is one, with the ET whose radio it is on."""
        return {number: first for number, et in self.ets.items() if (first := et.section.second_channel_of)}

    def ets_on_the_radio_of(self, et: int) -> list[int]:
        """By channel. The first names the radio's daemon."""
        first = self.second_channels.get(et, et)
        return [first, *(second for second, its_first in self.second_channels.items() if its_first == first)]

    @property
    def radios(self) -> dict[int, Et]:
        """The ET on the first channel of each."""
        return {number: et for number, et in self.ets.items() if number not in self.second_channels}

    def settle_s_at(self, point: Point | None, ers: Iterable[int] = ()) -> float:
        """The point's own; or else that of the slowest ER that is read. A point has its own `ers`."""
        if point and point.conditions.settle_s is not None:
            return point.conditions.settle_s
        return max(map(self.settle_s_of, (HUB, *(point.roles if point else ers))))

    def averages_at(self, point: Point | None, er: int) -> int:
        return (point and point.conditions.averages) or self.ers[er].section.averages

    def place_of(self, point: Point | None) -> Place | None:
        """Where the ER trains."""
        given = (point.conditions.position_m if point else None) or self.er.section.position_m
        if not given and self.bench.mode != "hardware" and self.mock_of(point).layout:
            return ORIGIN
        return given

    @property
    def protocol_names(self) -> list[str]:
        """Those that the experiments use."""
        return sorted({point.settings.protocol for point in self.points})

    def protocol_of(self, point: Point) -> Protocol:
        name = point.settings.protocol
        return self.protocols.get(name) or PROTOCOLS[name]

    def mock_of(self, point: Point | None) -> MockSection:
        return self.mock.changed(point.mock) if point else self.mock

    def calibration_digest(self, frequency_hz: int | None = None, er: int = HUB) -> str | None:
        """None if there is no table, or it is not on this machine: only the ER needs it."""
        table = self.ers[er].scale.calibration_file
        if not table or not Path(table).exists():
            return None
        return digest(vars(Calibration.from_file(Path(table), frequency_hz or self.bench.frequency_hz)))

    def limits(self, et: int) -> Limits:
        radio, (low, high) = self.ets[et].radio, self.bench.band
        band_hz = (max(low, radio.frequency_range_hz[0]), min(high, radio.frequency_range_hz[1]))
        return Limits((radio.least_gain_db, self.ets[et].section.gain_cap_db), band_hz, can_scale(radio))

    def check_setup(self, gains_db: Mapping[int, float], frequency_hz: int, where: str) -> None:
        for et, gain_db in gains_db.items():
            if refusal := self.limits(et).refusal(gain_db, frequency_hz):
                raise InputError(f"{where}: ET {et} would be {refusal}")

    def require_ets(self, ids: Iterable[int]) -> None:
        if unknown := set(ids) - self.ets.keys():
            raise InputError(f"{self.path} has no ET {min(unknown)}; its ids are {', '.join(map(str, self.ets))}")

    def require_ers(self, ids: Iterable[int]) -> None:
        if unknown := set(ids) - self.ers.keys():
            raise InputError(f"{self.path} has no ER {min(unknown)}; its ids are {', '.join(map(str, self.ers))}")
