"""Every message on the bus. docs/bus.md describes the conversations."""

from typing import Annotated

from msgspec import Meta, Struct

from testbed.config.schema import Config, Limits
from testbed.devices.meters.reading import Reading
from testbed.findings import Finding
from testbed.protocols.events import Action, EtId, Event, Steer
from testbed.protocols.receivers import HUB, MAX_ERS, ErId, PowerKind
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.trial.places import Place, Reach
from testbed.trial.records import Averages, GainDb, Setup, TrialSpec

Text = Annotated[str, Meta(max_length=10_000)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]

LONGEST_RADIO_CALL_S = 20.0


class _Message(Struct, frozen=True, array_like=True, tag=str.lower):
    pass


class SharedConfig(Struct, frozen=True):
    """The config on which all nodes must agree."""

    mode: Text
    frequency_hz: int
    lease_s: float

    @classmethod
    def of(cls, config: Config) -> "SharedConfig":
        return cls(config.bench.mode, config.bench.frequency_hz, config.bus.lease_s)

    def disagreement(self, other: "SharedConfig", other_name: str) -> str | None:
        differences = [
            f"{key} is {getattr(other, key)} on {other_name} but {getattr(self, key)} on the ER"
            for key in self.__struct_fields__
            if getattr(other, key) != getattr(self, key)
        ]
        return f"the configs disagree: {'; '.join(differences)}" if differences else None


class NodeState(Struct, frozen=True):
    """A daemon, as the results record it. `problem` is empty while its device works."""

    host: Text
    software: Text
    device: Text
    problem: Text = ""
    limits: Limits | None = None  # of an ET
    is_opening: bool = False  # then its problem is worth waiting for
    caveats: list[Finding] = []  # about its device
    version: Text = ""  # of this package
    code: dict[Text, Text] = {}  # digests of its protocols, and of the plug-ins that drive its devices
    second_channel_of: EtId | None = None  # of an ET, as in its daemon's config


class ErState(Struct, frozen=True):
    """An ER's daemon, and what its readings mean."""

    node: NodeState
    meter_config: dict[str, str] = {}
    scale: dict[str, str] = {}  # all that decides what a reading means
    power_kind: PowerKind = "rf"
    unit: Text = "W"
    scale_kind: PowerKind = "rf"  # as `power_kind`, but without the rectenna of a simulated world
    timeout_s: Seconds = 0.0  # of one sample


class CampaignState(Struct, frozen=True):
    """How far a runner has come, in its own words."""

    folder: Text
    trials_done: int
    trials_planned: int
    share_done: float  # of the work, which grows within a trial too
    eta_s: Seconds | None
    last_failure: Text


# From an ET to the ER.


class Hello(_Message, frozen=True):
    id: EtId
    instance: int  # random for each process, to tell a reconnection from a second daemon
    shared: SharedConfig
    node: NodeState


class Report(_Message, frozen=True):
    """The radio's state: after a Welcome, after a Silence, and when it changes."""

    node: NodeState


class Ping(_Message, frozen=True):
    nonce: int


class Applied(_Message, frozen=True):
    """Answers command number `sequence`; number 0 says that the ET is armed."""

    run: int
    sequence: int
    action: Action
    underflows: Annotated[int, Meta(ge=0, le=2**40)] | None = None  # in this run, if its radio streams


class Fault(_Message, frozen=True):
    """The ET has left this run, for good."""

    run: int
    reason: Text


class LocalOff(_Message, frozen=True):
    """Someone ran `testbed off` on this ET's machine, so long ago, and could not use the bus."""

    age_s: Seconds


class Bye(_Message, frozen=True):
    """From a daemon that stops, or an operator that gives the bench back."""

    campaign: CampaignState | None = None  # a runner's last word, also if it has lost the bench


# From the ER to an ET. The first four, and Refused, also go to a further ER.


class Welcome(_Message, frozen=True):
    air: bytes  # for the back end alone: in a simulated mode, where the air is


class Wait(_Message, frozen=True):
    """Another daemon has this id, and the ER is finding out whether it is alive."""


class HelloAgain(_Message, frozen=True):
    """The ER does not know the sender, which must say Hello again."""


class PingNow(_Message, frozen=True):
    pass


class Lease(_Message, frozen=True):
    """Answers a Ping. Permits RF for `run` until `seconds` after that Ping was sent; run 0 permits none."""

    nonce: int
    run: int
    seconds: Seconds
    gain_db: GainDb
    frequency_hz: int


class Command(_Message, frozen=True):
    run: int
    sequence: int
    event: Event | None  # None changes nothing, but has a streaming radio prove its carrier anew


class Silence(_Message, frozen=True):
    pass


class Refused(_Message, frozen=True):
    """To an ET or an operator. Asking again will not help."""

    reason: Text


# Between the hub and a further ER.


class ErHello(_Message, frozen=True):
    id: Annotated[int, Meta(gt=HUB, le=MAX_ERS)]
    instance: int
    shared: SharedConfig
    state: ErState

    @property
    def node(self) -> NodeState:
        return self.state.node


class ErReport(_Message, frozen=True):
    """Its sign of life. Also sent when its meter's state may have changed."""

    state: ErState


class Noted(_Message, frozen=True):
    """Answers an ErReport."""


class Prepare(_Message, frozen=True):
    """Tune and open the meter. The rest is for a simulated back end, whose meter draws its own noise."""

    frequency_hz: int
    world: bytes
    seed: int
    trial: int
    goes_on: bool


class Read(_Message, frozen=True):
    frequency_hz: int
    averages: Averages | None  # None leaves it to the ER's own config
    input_w: float  # for a simulated back end alone: the power at its meter's input


Job = Prepare | Read


class Ask(_Message, frozen=True):
    run: int  # 0 outside a run
    sequence: int  # rises for as long as the hub lives
    job: Job


class Answer(_Message, frozen=True):
    run: int
    sequence: int
    reading: Reading | None = None
    failure: Text = ""


# From an operator (the runner, a bench tool, a script) to the ER.


class Status(_Message, frozen=True):
    pass


class ReadPower(_Message, frozen=True):
    """Asks for the power now, without holding the bench."""


class Off(_Message, frozen=True):
    who: Text


class Claim(_Message, frozen=True):
    who: Text
    instance: int
    age_s: Seconds  # how long this operator has run: one older than the last Off stays off
    shared: SharedConfig


class Keep(_Message, frozen=True):
    grant: int
    beat: int  # rises, so that a replayed Keep keeps nothing
    sequence: int  # the Request that the operator waits for; with none, the Keep gets no answer
    campaign: CampaignState | None = None


class Arm(_Message, frozen=True):
    """Begins a run with these ETs at these gains, all muted. So does a trial whose setup differs from the run's."""

    setup: Setup
    seed: int = 1  # of a simulated world
    goes_on: bool = False  # whether that goes on from the last one, with its noise and its drift


class RunTrial(_Message, frozen=True):
    spec: TrialSpec
    scales: dict[ErId, dict[str, str]] = {}  # that the operator takes its ERs to have


class SetWeights(_Message, frozen=True):
    weights: dict[EtId, Steer]


class ReadMeters(_Message, frozen=True):
    settle_s: Seconds | None


class TryMeter(_Message, frozen=True):
    """One sample of the hub's meter, with no run."""


class PreparePositioner(_Message, frozen=True):
    """Sent once, when a person starts a command: clears an alarm and homes. Then it moves to `place`, if given."""

    place: Place | None = None


Operation = PreparePositioner | TryMeter | Arm | RunTrial | SetWeights | ReadMeters


class Request(_Message, frozen=True):
    grant: int
    sequence: int
    operation: Operation


# From the ER to an operator.


class State(_Message, frozen=True):
    """Answers Status, and Off once the ETs have confirmed. `armed` are those that may radiate, even if gone."""

    shared: SharedConfig
    ers: dict[ErId, ErState]  # the hub, and the further ones that are connected
    ets: dict[EtId, NodeState]
    armed: list[EtId]
    holder: Text | None
    reach: Reach | None = None  # of its positioner, if it has one
    positioner: Text = ""
    campaign: CampaignState | None = None  # the latest that the ER has heard of
    campaign_runs: bool = False  # whether its runner holds the bench
    underflows: dict[EtId, int] = {}  # in the latest run, of the radios that stream
    is_unhomed: bool = False  # its positioner could only assume where it is

    @property
    def hub(self) -> NodeState:
        return self.ers[HUB].node

    def er_condition(self, er: int) -> str:
        """Its problem, or else ready or missing."""
        if er not in self.ers:
            return "missing"
        return self.ers[er].node.problem or "ready"

    def condition(self, et: int) -> str:
        """Its problem, or else armed, silent or missing."""
        if et not in self.ets:
            return "missing"
        return self.ets[et].problem or ("armed" if et in self.armed else "silent")

    def wired_otherwise(self, config: Config) -> dict[int, str]:
        """The ETs whose daemons drive another radio than `config` says, each with a message."""
        return {
            et: f"the configs disagree: second_channel_of of ET {et} is {node.second_channel_of or 'not set'} "
            f"on {node.host}, but {config.second_channels.get(et, 'not set')} here; restart its daemon with this config"
            for et, node in self.ets.items()
            if et in config.ets and node.second_channel_of != config.second_channels.get(et)
        }


class Granted(_Message, frozen=True):
    grant: int


class Kept(_Message, frozen=True):
    """Answers Keep. Not `busy` while the operator still waits for `sequence` means that a message was lost."""

    sequence: int
    busy: bool


class ClaimLost(_Message, frozen=True):
    """The grant is no longer valid. The operator may claim again."""

    grant: int


class Records(_Message, frozen=True):
    sequence: int
    records: list[SlotRecord]


class Done(_Message, frozen=True):
    """Answers a Request, or with `sequence` 0 a ReadPower."""

    sequence: int
    records_sent: int = 0
    trial: TrialResult | None = None
    readings: dict[ErId, Reading] = {}
    failure: Text = ""
    read_at_s: float = 0.0  # by the clock that the carriers turn by
    failed_check: Finding | None = None  # the cause of `failure`, if a check found it


FromEt = Hello | Report | Ping | Applied | Fault | LocalOff
ToEt = Welcome | Wait | HelloAgain | PingNow | Lease | Command | Silence | Refused
FromFurtherEr = ErHello | ErReport | Answer
ToFurtherEr = Welcome | Wait | HelloAgain | PingNow | Noted | Ask | Refused
FromOperator = Status | ReadPower | Off | Claim | Keep | Request
FromViewer = Status | ReadPower
ToOperator = State | Granted | Kept | ClaimLost | Records | Done | Refused
ToEr = FromEt | FromFurtherEr | FromOperator | Bye
Outbox = list[tuple[bytes, ToEt | ToFurtherEr | ToOperator]]  # what the ER has to send, and by which route
