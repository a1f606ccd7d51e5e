"""Every number of the results, declared once. The database, its upgrades, the exports and the labels follow from this.

To add a column, add a field with its Quantity to a record here, and set that field where the number is computed.
The records cross the bus as they are.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, get_args, get_type_hints

from msgspec import Struct

from testbed.devices.base import Place
from testbed.findings import Finding
from testbed.protocols.receivers import HUB, PowerKind, Role

Number = float | None
# "survey" and "check" are readings for the record, before and after training, and "focus" those before and after a
# scan. No protocol sees them.
Stage = Literal["survey", "train", "check", "focus", "scan", "hold"]

IMPOSSIBLE = 1.5  # an efficiency that no noise explains

_A_HOLD = "hold_slots, and trials with no doubt about it"
_A_SIMULATION = "a simulation (try power_dbm)"
_WATTS = "a meter that reads watts"
_A_SCALE = "a calibrated meter, and of one kind at all served ERs"
_A_NULL = 'protect, with a protocol that makes nulls, such as "sounding"'


@dataclass(frozen=True)
class Quantity:
    """In `words`, {power} and {energy} become those of the ER's meter, such as "RF power" and "RF energy"."""

    words: str
    unit: str = ""
    meaning: str = ""  # for the manual's table of columns
    since: int = 1  # the format that brought it. Give a new quantity the next number
    truth: str = ""  # for what a meter read: the quantity that has its true value, in a simulation
    mean_of: str = ""  # for a mean over the hold: the quantity of a slot that it is the mean of
    needs: str = ""  # for it to have a value
    heading: str = ""  # in a table. With one, it is in the summary of every point, and in the paired differences
    form: Literal["plain", "efficiency", "raw", "running total"] = "plain"  # a raw one has its meter's unit
    # For a quantity of an ER, whose value trials.csv has: the hub's, the shallowest null's, or none.
    in_trials: Literal["hub", "highest"] | None = "hub"
    # For one that is not stored: the SQL function, and the quantity of the served ERs that it is taken over.
    over_served: tuple[str, str] | None = None
    name: str = ""  # that of its field
    is_count: bool = False  # whether its field is an int


def declared(record: type[Struct]) -> dict[str, Quantity]:
    """The record's quantities by name, in the order of its fields."""
    quantities = {}
    for name, hint in get_type_hints(record, include_extras=True).items():
        match get_args(hint):
            case (kind, Quantity() as quantity):
                quantities[name] = replace(quantity, name=name, is_count=kind is int)
    return quantities


# Those that several records have.
PowerW = Annotated[
    Number,
    Quantity(
        "{power} as read",
        "W",
        meaning="What the meter read, in watts: of the trained beam, or in that slot or place. Empty on an "
        "uncalibrated meter.",
        truth="true_power_w",
        needs=_A_SCALE,
        heading="power",
    ),
]
Raw = Annotated[
    float,
    Quantity(
        "raw reading",
        meaning="The same reading in the meter's own unit, with any `divider` applied.",
        heading="raw",
        form="raw",
    ),
]
TruePowerW = Annotated[
    Number,
    Quantity(
        "{power}",
        "W",
        meaning="In simulation, what a perfect meter would read, without bursts. Behind a rectenna this is DC.",
        since=2,
        needs=_A_SIMULATION,
    ),
]
EnergyJ = Annotated[
    Number,
    Quantity(
        "{energy}",
        "J",
        meaning="[The energy](#power-and-energy) of the training and the hold; in a slot, so far.",
        since=2,
        needs=_WATTS,
        form="running total",
    ),
]
NullDb = Annotated[
    Number,
    Quantity(
        "null depth",
        "dB",
        meaning="A protected ER's RF power over what random phases would bring it; in simulation the true one. "
        "`trials.csv` has the shallowest null. Elsewhere it is that ER's own, and a slot has one only in a hold.",
        since=2,
        needs=_A_NULL,
        heading="null",
        in_trials="highest",
    ),
]
Efficiency = Annotated[
    Number,
    Quantity(
        "efficiency",
        meaning="RF power over the optimum of the ETs that take part, or [a goal's](several-ers.md#goals) "
        "value over its bound. On hardware it is [estimated](checks.md#efficiency), and a slot has "
        "one only if its trial or its hold has.",
        heading="efficiency",
        form="efficiency",
    ),
]
PhaseDeg = Annotated[float, Quantity("phase", "°", meaning="The ET's phase, which includes its random start.")]
Amplitude = Annotated[
    float,
    Quantity(
        "amplitude",
        meaning="The ET's field as a share of that at its `gain_db`: 1 unless the protocol sets it, and 0 if "
        "it is muted.",
        since=3,
    ),
]


class ErSlot(Struct, array_like=True, gc=False):
    """One ER in one slot."""

    power_w: PowerW
    raw: Raw
    flags: int = 0
    true_power_w: TruePowerW = None
    energy_j: EnergyJ = None  # of all slots of the training and the hold so far
    null_db: NullDb = None


class SlotRecord(Struct, array_like=True, gc=False):
    stage: Stage
    slot: int  # counts from 1 through training and the hold; the other stages count on their own
    time_s: Annotated[float, Quantity("time in the trial", "s", meaning="Seconds since the trial began.")]
    ers: dict[int, ErSlot]  # each that was read
    efficiency: Efficiency = None
    place: Place | None = None  # in a scan
    traced: dict[str, Number] | None = None  # the protocol's own numbers


class EtRecord(Struct, frozen=True, array_like=True):
    """An ET at the end of training. How it arrives at the hub is known only as far as the mode allows."""

    et: int
    on: bool
    phase_deg: PhaseDeg
    alone_w: Annotated[
        Number,
        Quantity(
            "RF power of the ET alone",
            "W",
            meaning="The RF power at ER 1 from this ET alone, at its `amplitude`, where it is known.",
        ),
    ]
    arrival_deg: Annotated[
        Number,
        Quantity("phase at the ER", "°", meaning="The phase with which it arrives at ER 1, where that is known."),
    ]
    amplitude: Amplitude = 1.0


class Sent(Struct, frozen=True, array_like=True):
    """An ET in one beam."""

    phase_deg: PhaseDeg
    amplitude: Amplitude


class BeamRecord(Struct, frozen=True, array_like=True):
    time_share: float
    ets: dict[int, Sent]


class ErRecord(Struct, array_like=True):
    """What one ER got: of the trained schedule, as a mean over its beams, and in the hold."""

    role: Role | None  # None for a hub that takes no part: it is read all the same
    power_kind: PowerKind
    power_w: PowerW = None
    raw: Raw = 0.0
    true_rf_w: Annotated[
        Number,
        Quantity(
            "RF power",
            "W",
            meaning="In simulation, the RF power of the trained beam, without bursts.",
            since=2,
            needs=_A_SIMULATION,
        ),
    ] = None
    true_power_w: TruePowerW = None
    turns_power_w: Annotated[
        Number,
        Quantity(
            "{power} in taking turns",
            "W",
            meaning="What this ER would get if the ETs focused on each served ER in turn. On hardware the fitted "
            "channels predict it.",
            since=2,
            in_trials=None,
        ),
    ] = None
    null_db: NullDb = None
    hold_power_w: Annotated[
        Number,
        Quantity(
            "{power} as read in the hold",
            "W",
            meaning="The mean of `power_w` over all slots of the hold, also those of dither and retraining.",
            truth="true_hold_power_w",
            mean_of="power_w",
            needs=_A_HOLD,
            heading="power",
        ),
    ] = None
    true_hold_power_w: Annotated[
        Number,
        Quantity(
            "{power} in the hold",
            "W",
            meaning="The same of `true_power_w`.",
            since=2,
            mean_of="true_power_w",
            needs=_A_SIMULATION,
        ),
    ] = None
    hold_null_db: Annotated[
        Number,
        Quantity(
            "null depth in the hold",
            "dB",
            meaning="As `null_db`, from the mean power over the hold.",
            since=3,
            mean_of="null_db",
            needs=f"protect, {_A_HOLD}",
            heading="null",
            in_trials="highest",
        ),
    ] = None
    train_energy_j: Annotated[
        Number,
        Quantity(
            "{energy} in training", "J", meaning="The part of `energy_j` that came in training.", since=2, needs=_WATTS
        ),
    ] = None
    hold_energy_j: Annotated[
        Number,
        Quantity(
            "{energy} in the hold", "J", meaning="The part of `energy_j` that came in the hold.", since=2, needs=_A_HOLD
        ),
    ] = None
    energy_j: EnergyJ = None  # of both


class TrialResult(Struct):
    ers: dict[int, ErRecord]  # each that was read
    slots: Annotated[
        int,
        Quantity(
            "training slots",
            meaning="The readings that training used, also those that ranked the ETs.",
            heading="slots",
        ),
    ] = 0
    feedback_bits: Annotated[
        int,
        Quantity(
            "feedback bits",
            meaning="The bits that the ER sent in training. A broadcast counts once, a switch is one bit, and a "
            "steered weight is 32. Ticks and addressing do not count.",
            heading="bits",
        ),
    ] = 0
    training_s: Annotated[
        float,
        Quantity(
            "training time",
            "s",
            meaning="How long the training took: real time on the bus, and simulated time in `simulate`.",
        ),
    ] = 0.0
    efficiency: Efficiency = None
    hold_efficiency: Annotated[
        Number,
        Quantity(
            "efficiency in the hold",
            meaning="The mean efficiency over all slots of the hold, but for those with a burst.",
            mean_of="efficiency",
            needs=_A_HOLD,
            heading="efficiency",
            form="efficiency",
        ),
    ] = None
    hold_feedback_bits: Annotated[
        int, Quantity("feedback bits in the hold", meaning="The bits that the ER sent in the hold.")
    ] = 0
    retrains: Annotated[int, Quantity("retrainings", meaning="How often the ETs trained again in the hold.")] = 0
    hold_s: Annotated[
        Number,
        Quantity(
            "length of the hold",
            "s",
            meaning="How long the hold took, by the same clock as `training_s`.",
            since=2,
            needs=_A_HOLD,
        ),
    ] = None
    saturated_slots: Annotated[
        int, Quantity("saturated slots", meaning="In how many slots the meter of a served ER was saturated.")
    ] = 0
    floor_slots: Annotated[
        int,
        Quantity("slots below the floor", meaning="In how many slots the meter of a served ER was below its floor."),
    ] = 0
    outputs: list[EtRecord] = []
    beams: list[BeamRecord] = []  # if the protocol gave a schedule
    doubts: list[Finding] = []
    underflows: dict[int, int] = {}  # of each radio that streams
    recorded: dict[str, Number] = {}  # the protocol's own numbers
    left_on: dict[int, Sent] = {}
    training_factor: float | None = 1.0  # corrects the efficiencies of the training's slots; None withdraws them

    def number(self, name: str) -> Any:
        """As trials.csv has it."""
        if name not in OF_AN_ER:
            return getattr(self, name)
        if OF_AN_ER[name].in_trials == "hub":
            return getattr(self.ers[HUB], name)
        values = [getattr(er, name) for er in self.ers.values()]
        return max((value for value in values if value is not None), default=None)


OF_AN_ER = declared(ErRecord)
OF_AN_ET = declared(EtRecord)
OF_AN_ET_IN_A_BEAM = declared(Sent)
OF_AN_ER_IN_A_SLOT = declared(ErSlot)
OF_A_SLOT = declared(SlotRecord) | OF_AN_ER_IN_A_SLOT
OF_A_TRIAL = declared(TrialResult) | {name: each for name, each in OF_AN_ER.items() if each.in_trials}

_OVER_THE_SERVED = (
    Quantity(
        "least {power} as read",
        "W",
        meaning="The least `power_w` of the served ERs. On hardware it is empty if their meters read "
        "different kinds of power.",
        name="least_power_w",
        over_served=("min", "power_w"),
    ),
    Quantity(
        "total {power} as read",
        "W",
        meaning="Likewise, their sum.",
        name="total_power_w",
        over_served=("sum", "power_w"),
    ),
    Quantity(
        "least {power} as read in the hold",
        "W",
        meaning="Likewise, the least `hold_power_w`.",
        name="hold_least_power_w",
        over_served=("min", "hold_power_w"),
    ),
    Quantity(
        "total {power} as read in the hold",
        "W",
        meaning="Likewise, the sum of `hold_power_w`.",
        name="hold_total_power_w",
        over_served=("sum", "hold_power_w"),
    ),
)
OVER_THE_SERVED = {quantity.name: quantity for quantity in _OVER_THE_SERVED}
