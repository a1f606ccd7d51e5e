"""Every section and key of the config file. docs/configuration.md explains them."""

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
ORIGIN: Place = (0.0, 0.0, 0.0)  # where the ER is, under a layout, if nothing says

_HARDWARE_SETTLE_S = 0.01


def digest(table: object) -> str | None:
    return hashlib.sha256(json.encode(table)).hexdigest() if table else None


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class BenchSection(Section, frozen=True):
    mode: Mode = "mock"
    frequency_hz: FrequencyHz = 915_000_000
    band_hz: tuple[_EdgeHz, _EdgeHz] | None = None

    @property
    def band(self) -> tuple[float, float]:
        return self.band_hz or (self.frequency_hz, self.frequency_hz)


class BusSection(Section, frozen=True):
    address: str = "tcp://127.0.0.1:5555"
    lease_s: Annotated[float, Meta(ge=0.1, le=600)] = 2.0
    rejoin_s: Annotated[float, Meta(ge=0, le=86_400)] = 20.0
    retries: Annotated[int, Meta(ge=0, le=1000)] = 3
    keys: str | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        Address(self.address)

    @property
    def is_exposed(self) -> bool:
        return not Address(self.address).is_loopback and not self.keys


class EtSection(Section, frozen=True):
    id: EtId
    radio: str = "pluto"
    gain_db: GainDb = -20.0
    max_gain_db: GainDb | None = None
    position_m: Place | None = None
    second_channel_of: EtId | None = None

    @property
    def gain_cap_db(self) -> float:
        return self.gain_db if self.max_gain_db is None else self.max_gain_db


class ErSection(Section, frozen=True):
    meter: str = "scpi"
    settle_s: SettleS | None = None
    averages: Averages = 1
    position_m: Place | None = None
    on_failed_check: OnFailedCheck = "retry"
    id: ErId = HUB
    weight: Weight = 1.0
    rectenna_file: str | None = None  # the curve as the lab knows it


class MachineSection(Section, frozen=True):
    """Where `tools/deploy` puts a node's daemon. It is apart from the node's own section, which shapes the results."""

    host: str | None = None
    node_host: str | None = None  # the same, for a table whose driver has a `host` of its own

    def __post_init__(self) -> None:
        if self.host is not None and self.node_host is not None:
            raise ValueError("give host or node_host, not both")
        self.machine()

    def machine(self) -> Machine | None:
        given = self.node_host if self.host is None else self.host
        return None if given is None else Machine.parse(given)


class PositionerSection(Section, frozen=True):
    kind: str = "grbl"
    limits: Area | None = None


class Velocity(Section, frozen=True):
    x: _Speed = 0.0
    y: _Speed = 0.0
    z: _Speed = 0.0

    def __str__(self) -> str:
        return f"{self.x:.12g} {self.y:.12g} {self.z:.12g}"


class MockSection(Section, frozen=True):
    ets: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    channel_file: str | None = None
    tx_power_dbm: Dbm = 30.0
    rectenna_file: str | None = None
    noise_db: Annotated[float, Meta(ge=0, le=20)] = 0.0
    noise_floor_dbm: Dbm | None = None
    drift_deg_per_slot: Annotated[float, Meta(ge=0, le=180)] = 0.0
    frequency_offset_hz: _OffsetHz | tuple[_OffsetHz, ...] = 0.0
    frequency_walk_hz: Annotated[float, Meta(ge=0, le=1000)] = 0.0
    unknown_lo_phase: bool = False
    meter_time_constant_s: Annotated[float, Meta(ge=0, le=60)] = 0.0
    feedback_bit_error_rate: Annotated[float, Meta(ge=0, le=1)] = 0.0
    dead_ets: tuple[EtId, ...] = ()
    detector: DetectorName | None = None
    write_latency_s: Annotated[float, Meta(ge=0, le=1)] = 0.0005
    channel: Literal["paper", "free-space"] = "paper"
    er_velocity_m_s: Velocity = Velocity()
    burst_probability: Annotated[float, Meta(ge=0, le=1)] = 0.0
    burst_dbm: Dbm = -20.0
    ripple_db: Annotated[float, Meta(ge=0, le=10)] = 0.0
    ripple_period_db: Annotated[float, Meta(ge=1, le=100)] = 10.0
    slope_error: Annotated[float, Meta(ge=-0.5, le=0.5)] = 0.0
    meter_step_db: Annotated[float, Meta(ge=0, le=10)] = 0.0
    layout: Literal["line", "ring", "grid"] | None = None
    layout_size_m: Annotated[float, Meta(gt=0, le=10_000)] = 4.0
    layout_centre_m: Place | None = None
    ers: ErId | None = None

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
    frequency_hz: FrequencyHz | None = None
    settle_s: SettleS | None = None
    averages: Averages | None = None
    random_start: bool | None = None
    order: Literal["interleaved", "blocked"] = "interleaved"
    position_m: Place | None = None
    scan: Grid | None = None
    ers: ErId | tuple[ErId, ...] | None = None
    target: ErId | None = None
    protect: ErId | tuple[ErId, ...] | None = None
    goal: Goal | None = None
    weight: Weight | tuple[Weight, ...] | None = None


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
