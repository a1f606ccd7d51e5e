"""What goes into a trial and what comes out. These cross the bus as they are."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from testbed.devices.meters.scale import PowerKind
from testbed.findings import Finding
from testbed.protocols.events import MAX_ET_ID, EtId
from testbed.protocols.protocol import derive_seed
from testbed.protocols.receivers import HUB, ErId, Receiver, Role
from testbed.trial.places import Grid, Place

GainDb = Annotated[float, Meta(ge=-200, le=0)]  # below the radio's greatest gain; its driver states its own limit
SettleS = Annotated[float, Meta(ge=0, le=60)]
Averages = Annotated[int, Meta(ge=1, le=10_000)]
Maintain = Literal["none", "retrain", "track"]
OnFailedCheck = Literal["retry", "keep"]
# "survey" and "check" are readings for the record, before and after training, and "focus" those before and after a
# scan. No protocol sees them.
Stage = Literal["survey", "train", "check", "focus", "scan", "hold"]


class TrialSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [[experiment]] that every protocol has."""

    protocol: str = "sequential"
    trials: Annotated[int, Meta(ge=1, le=10_000_000)] = 10
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    ets: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    strongest: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    hold_slots: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    maintain: Maintain = "none"
    retrain_below: Annotated[float, Meta(gt=0, lt=1)] | None = None


class Setup(Struct, frozen=True):
    """How the bench is set for a trial, or for a bench tool."""

    gains_db: Annotated[dict[EtId, GainDb], Meta(min_length=1)]  # of the ETs that take part
    frequency_hz: int
    settle_s: SettleS
    averages: Averages
    world: bytes = b""  # for a simulated back end alone
    position_m: Place | None = None  # of the hub
    further_averages: dict[ErId, Averages] = {}  # of each further ER that is read

    @property
    def ers(self) -> tuple[int, ...]:
        """Those that are read in every slot. The hub always is."""
        return (HUB, *sorted(self.further_averages))

    def averages_of(self, er: int) -> int:
        return self.further_averages.get(er, self.averages)


class TrialSpec(Struct, frozen=True):
    trial: int
    settings: TrialSettings
    protocol_settings: dict[str, Any]
    setup: Setup
    random_start: bool = False
    keep_on: bool = False  # leave the beam on at the end
    scan: Grid | None = None
    on_failed_check: OnFailedCheck = "retry"
    rehearsal: bool = False  # a bench tool's: it makes the checks at length, even where there is a truth
    receivers: Annotated[tuple[Receiver, ...], Meta(min_length=1)] = (Receiver(HUB),)  # those that take part
    further_on_failed_check: dict[ErId, OnFailedCheck] = {}  # where it is not the hub's

    def seed_of(self, purpose: str) -> int:
        return derive_seed(purpose, self.settings.seed, self.trial)

    def having(self, role: Role) -> list[Receiver]:
        return [receiver for receiver in self.receivers if receiver.role == role]

    @property
    def target(self) -> int:
        """The ER whose level a protocol is sent."""
        return self.having("served")[0].id

    @property
    def roster(self) -> tuple[int, ...]:
        return tuple(sorted(self.setup.gains_db))


class FurtherReading(Struct, frozen=True, array_like=True, gc=False):
    er: int
    power_w: float | None
    raw: float
    flags: int
    true_power_w: float | None


class SlotRecord(Struct, frozen=True, array_like=True, gc=False, omit_defaults=True):
    """The powers are the hub's, and the efficiency that of the ER that is served."""

    stage: Stage
    slot: int  # counts from 1 through training and the hold; the other stages count on their own
    time_s: float
    power_w: float | None
    raw: float
    flags: int
    efficiency: float | None
    place: Place | None = None  # in a scan
    true_power_w: float | None = None
    energy_j: float | None = None  # of all slots of the training and the hold so far
    further: list[FurtherReading] | None = None


class EtRecord(Struct, frozen=True, array_like=True):
    """An ET at the end of training. How it arrives at the ER is known only as far as the mode allows."""

    et: int
    on: bool
    phase_deg: float
    alone_w: float | None
    arrival_deg: float | None


class ErRecord(Struct, frozen=True, array_like=True):
    """What one ER got: of the trained beam or the schedule, and in the hold."""

    er: int
    role: Role
    power_w: float | None
    true_rf_w: float | None
    true_power_w: float | None
    raw: float
    power_kind: PowerKind
    hold_power_w: float | None
    true_hold_power_w: float | None
    turns_power_w: float | None  # what it would get if the ETs focused on each served ER in turn
    null_db: float | None


class BeamRecord(Struct, frozen=True, array_like=True):
    time_share: float
    phases_deg: dict[int, float]


class TrialResult(Struct, frozen=True):
    """The powers and energies are the hub's."""

    slots: int
    feedback_bits: int
    training_s: float
    power_w: float | None
    raw: float
    efficiency: float | None
    hold_efficiency: float | None
    hold_power_w: float | None
    hold_feedback_bits: int
    retrains: int
    saturated_slots: int
    floor_slots: int
    outputs: list[EtRecord]
    left_on_deg: dict[int, float] = field(default_factory=dict)
    underflows: dict[int, int] = field(default_factory=dict)  # of each radio that streams
    doubts: list[Finding] = field(default_factory=list)
    training_factor: float | None = 1.0  # corrects the efficiencies of the training's slots; None withdraws them
    true_rf_w: float | None = None
    true_power_w: float | None = None
    true_hold_power_w: float | None = None
    train_energy_j: float | None = None
    hold_energy_j: float | None = None
    energy_j: float | None = None  # of both
    hold_s: float | None = None
    null_db: float | None = None  # the shallowest
    receivers: list[ErRecord] = field(default_factory=list)
    beams: list[BeamRecord] = field(default_factory=list)
