"""Every message on the bus. docs/bus.md describes the conversations."""

from typing import Annotated

from msgspec import Meta, Struct

from testbed.config.schema import Averages, Config, GainDb, SettleS
from testbed.meters.reading import Reading
from testbed.meters.scale import Quantity
from testbed.sim.scene import Scene
from testbed.training.events import Action, EtId, Event, Phase
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

Text = Annotated[str, Meta(max_length=10_000)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class _Message(Struct, frozen=True, array_like=True, tag=str.lower):
    pass


class Terms(Struct, frozen=True):
    """The config on which all nodes must agree."""

    mode: Text
    frequency_hz: int
    lease_s: float

    @classmethod
    def of(cls, config: Config) -> "Terms":
        return cls(config.bench.mode, config.bench.frequency_hz, config.bus.lease_s)

    def disagreement(self, other: "Terms", other_name: str) -> str | None:
        differences = [
            f"{key} is {getattr(other, key)} on {other_name} but {getattr(self, key)} on the ER"
            for key in self.__struct_fields__
            if getattr(other, key) != getattr(self, key)
        ]
        return f"the configs disagree: {'; '.join(differences)}" if differences else None


class Node(Struct, frozen=True):
    """A daemon, as the results record it. `problem` is empty while its device works."""

    host: Text
    software: Text
    device: Text
    problem: Text = ""


# From an ET to the ER.


class Hello(_Message, frozen=True):
    et: EtId
    instance: int  # random for each process, to tell a reconnection from a second daemon
    terms: Terms
    node: Node


class Report(_Message, frozen=True):
    """The radio's state: after a Welcome, after a Silence, and when it changes."""

    node: Node


class Ping(_Message, frozen=True):
    nonce: int


class Applied(_Message, frozen=True):
    """Answers command number `sequence`; number 0 says that the ET is armed."""

    run: int
    sequence: int
    action: Action


class Fault(_Message, frozen=True):
    """The ET has left this run, for good."""

    run: int
    reason: Text


class Bye(_Message, frozen=True):
    """From an ET that stops, or an operator that gives the bench back."""


# From the ER to an ET.


class Welcome(_Message, frozen=True):
    air: Text | None  # in a simulated mode, where the air is


class Wait(_Message, frozen=True):
    """Another daemon has this id, and the ER is finding out whether it is alive."""


class Stranger(_Message, frozen=True):
    """The ER does not know the sender, which must say Hello again."""


class Wake(_Message, frozen=True):
    """Asks for a Ping now."""


class Lease(_Message, frozen=True):
    """Answers a Ping. Permits RF for `run` until `seconds` after that Ping was sent; run 0 permits none."""

    nonce: int
    run: int
    seconds: Seconds
    gain_db: GainDb | None


class Command(_Message, frozen=True):
    run: int
    sequence: int
    event: Event


class Silence(_Message, frozen=True):
    pass


class Refused(_Message, frozen=True):
    """To an ET or an operator. Asking again will not help."""

    reason: Text


# From an operator (the runner, a bench tool, a script) to the ER.


class Status(_Message, frozen=True):
    pass


class Peek(_Message, frozen=True):
    """Asks for the power now, without holding the bench."""


class Off(_Message, frozen=True):
    who: Text


class Claim(_Message, frozen=True):
    who: Text
    instance: int
    age_s: Seconds  # how long this operator has run: one older than the last Off stays off
    terms: Terms
    scene: Scene | None
    settle_s: SettleS
    averages: Averages


class Keep(_Message, frozen=True):
    grant: int
    beat: int  # rises, so that a replayed Keep keeps nothing
    sequence: int  # the last Request sent


class Arm(_Message, frozen=True):
    """Begins a run with these ETs at these gains, all muted."""

    gains_db: Annotated[dict[EtId, GainDb], Meta(min_length=1)]
    channel: dict[EtId, tuple[float, float]] | None


class RunTrial(_Message, frozen=True):
    spec: TrialSpec


class SetPhases(_Message, frozen=True):
    phases: dict[EtId, Phase | None]


class Measure(_Message, frozen=True):
    settle_s: SettleS | None


Job = Arm | RunTrial | SetPhases | Measure


class Request(_Message, frozen=True):
    grant: int
    sequence: int
    job: Job


# From the ER to an operator.


class State(_Message, frozen=True):
    """Answers Status, and Off once the ETs have confirmed; then `ets` holds only those that did."""

    terms: Terms
    er: Node
    meter_config: dict[str, str]
    quantity: Quantity
    unit: Text
    ets: dict[EtId, Node]
    armed: list[EtId]
    holder: Text | None


class Peeked(_Message, frozen=True):
    reading: Reading | None
    problem: Text


class Granted(_Message, frozen=True):
    grant: int


class Kept(_Message, frozen=True):
    """Answers Keep. Not `busy` while the operator still waits for `sequence` means that a message was lost."""

    sequence: int
    busy: bool


class Lapsed(_Message, frozen=True):
    """The grant is no longer valid. The operator may claim again."""

    grant: int


class Slots(_Message, frozen=True):
    sequence: int
    records: list[SlotRecord]


class Done(_Message, frozen=True):
    sequence: int
    records_sent: int = 0
    trial: TrialResult | None = None
    reading: Reading | None = None


class Failed(_Message, frozen=True):
    sequence: int
    reason: Text


FromEt = Hello | Report | Ping | Applied | Fault | Bye
ToEt = Welcome | Wait | Stranger | Wake | Lease | Command | Silence | Refused
FromOperator = Status | Peek | Off | Claim | Keep | Request | Bye
ToOperator = State | Peeked | Granted | Kept | Lapsed | Slots | Done | Failed | Refused
ToEr = FromEt | FromOperator
