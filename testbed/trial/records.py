"""What a trial is to do. These cross the bus as they are."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, convert
from msgspec.structs import replace

from testbed.protocols.events import MAX_ET_ID, EtId
from testbed.protocols.protocol import Maintain, Protocol, Training, TrialState, derive_seed
from testbed.protocols.receivers import HUB, ErId, Goal, PowerKind, Receiver, Role
from testbed.trial.places import Grid, Place

GainDb = Annotated[float, Meta(ge=-200, le=0)]  # below the radio's greatest gain; its driver states its own limit
SettleS = Annotated[float, Meta(ge=0, le=60)]
Averages = Annotated[int, Meta(ge=1, le=10_000)]
OnFailedCheck = Literal["retry", "keep"]


class TrialSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [[experiment]] that every protocol has."""

    protocol: str = "sequential"
    """One of [the paper's](protocols.md#protocols), our [`"fringe"`](fringe.md) or [`"sounding"`](sounding.md), or a
    [plug-in](your-protocol.md)."""
    trials: Annotated[int, Meta(ge=1, le=10_000_000)] = 10
    """How many trials each point runs."""
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    """Seeds the random draws. All points with one seed see the same channels."""
    ets: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    """Uses only the first so many ETs. An inner list names them: `[[1, 3], [2, 4, 5]]` sweeps two sets. Efficiency is
    relative to those used."""
    strongest: Annotated[int, Meta(ge=1, le=MAX_ET_ID)] | None = None
    """Ranks the ETs by one slot each, and trains only so many. Efficiency stays relative to all."""
    hold_slots: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    """The length of the hold: the slots for which the beam stays on after training."""
    maintain: Maintain = "none"
    """How the hold keeps the beam aligned: [`"retrain"`](protocols.md#retraining) or
    [`"track"`](fringe.md#maintain--track), which sounding does [in its own way](tracking.md)."""
    retrain_below: Annotated[float, Meta(gt=0, lt=1)] | None = None
    """The ETs train again when the reading falls below this share of the beam's. By default 0.8; when tracking 0.5, or
    0.85 for several ERs."""


class Setup(Struct, frozen=True):
    """How the bench is set for a trial, or for a bench tool."""

    gains_db: Annotated[dict[EtId, GainDb], Meta(min_length=1)]  # of the ETs that take part
    frequency_hz: int
    settle_s: SettleS
    averages: dict[ErId, Averages]  # of the ERs that are read in every slot. The hub always is
    world: bytes = b""  # for a simulated back end alone
    position_m: Place | None = None  # of the hub

    @property
    def ers(self) -> tuple[int, ...]:
        return tuple(sorted(self.averages))


class TrialSpec(Struct, frozen=True):
    trial: int
    settings: TrialSettings
    protocol_settings: dict[str, Any]
    setup: Setup
    random_start: bool = False
    keep_on: bool = False  # leave the beam on at the end
    scan: Grid | None = None
    keeping: tuple[ErId, ...] = ()  # the ERs at which a failed check is only a doubt
    rehearsal: bool = False  # a bench tool's: it makes the checks at length, even where there is a truth
    receivers: Annotated[tuple[Receiver, ...], Meta(min_length=1)] = (Receiver(HUB),)  # those that take part
    goal: Goal = "fair"
    keys: tuple[str, ...] = ()  # of all of the campaign's experiments, which are columns of its results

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

    def training(self, protocol: Protocol, power_kinds: Mapping[int, PowerKind], state: TrialState) -> Training:
        """All that the protocol is told, given what each ER's meter reads."""
        return Training(
            self.settings.protocol,
            convert(self.protocol_settings, protocol.settings),
            self.roster,
            self.seed_of("coins"),
            tuple(replace(er, power_kind=power_kinds[er.id]) for er in self.receivers),
            self.goal,
            self.settings.maintain,
            self.settings.retrain_below,
            state,
        )
