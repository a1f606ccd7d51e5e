"""Holding a bench: finding or starting its daemons, arming it, and getting it back after a failure."""

import cmath
import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypeVar

from testbed.backend import Backend
from testbed.bench.connection import Connection, SilentErError, daemon_command, er_is_listening, how_to_start
from testbed.bus import messages as m
from testbed.bus.keys import Kind
from testbed.config.schema import Config, Er, Point
from testbed.devices.meters.reading import Reading
from testbed.errors import BenchError, InputError
from testbed.findings import finding
from testbed.measure.meter import MeterKind
from testbed.measure.stimulus import Measuring, Pattern
from testbed.modes import backend_for
from testbed.presence import Presence, can_look
from testbed.protocols.events import Steer
from testbed.protocols.receivers import HUB
from testbed.protocols.steps import amplitude_of
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.trial.link import Readings
from testbed.trial.places import Place
from testbed.trial.protocol_code import disagreement
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import Setup, TrialSpec

if TYPE_CHECKING:
    from testbed.bench.local import LocalDaemons

log = logging.getLogger(__name__)

T = TypeVar("T")
NodeId = tuple[Kind, int]  # such as ("ET", 3)

_JOIN_S = 6.0  # for daemons that others start
_LOCAL_START_S = 60.0  # for our own, whose death we would see
_OPENING_S = 120.0
_HAND_STARTED_GRACE_S = 0.35  # ETs that were waiting for an ER find ours within this
_POLL_S = 0.03


class Session:
    """`roster` is the ETs to use, by default all. Entering claims the bench; `arm` then readies those ETs.

    `ers` are the ERs to use. The hub is read in any case. `read` and `measure` listen to `er`, at first the lowest.
    """

    def __init__(
        self,
        backend: Backend,
        purpose: str,
        roster: Sequence[int] | None = None,
        setup: Setup | None = None,
        ers: Iterable[int] = (HUB,),
    ) -> None:
        self.backend = backend
        self.config = backend.config
        self.roster = sorted(set(self.config.ets if roster is None else roster))
        self.config.require_ets(self.roster)
        self.ers = sorted(set(ers))
        self.config.require_ers(self.ers)
        self.er = self.ers[0]
        # As last heard of. A daemon may leave at any moment, and `state` then lacks it.
        self.er_states: dict[int, m.ErState] = {}
        self.et_states: dict[int, m.NodeState] = {}
        self.setup = setup or backend.setup(self.roster, ers=self.ers)  # what `arm` sets
        self.seed = 1
        self.read_at_s = 0.0
        self._purpose = purpose
        self._has_armed = False
        self.local: LocalDaemons | None = None

    def __enter__(self) -> Self:
        self._connection = Connection(self.config, self._purpose)
        # For `testbed off`.
        self._presence = Presence("operator", self.config.address.to_connect) if can_look() else None
        try:
            if self.backend.simulated and not er_is_listening(self.config):
                self._start_local_daemons()
            self._claim(_JOIN_S)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._connection.close()
        finally:
            if self._presence:
                self._presence.close()
            if self.local:
                self.local.stop()

    def tell_of(self, campaign: Callable[[], m.CampaignState | None]) -> None:
        """For `testbed status`."""
        self._connection.campaign = campaign

    def status(self, wait_s: float = _JOIN_S) -> m.State:
        self.state = self._connection.status(wait_s)
        self.et_states.update(self.state.ets)
        for er in sorted(self.state.ers.keys() & {HUB, *self.ers}):
            is_new = er not in self.er_states
            self.er_states[er] = self.state.ers[er]
            if is_new:
                self._warn_of_other_meter(er)
        return self.state

    def absent_ets(self, wait_s: float = _JOIN_S) -> dict[int, str]:
        """Waits for the roster's ETs, and says what is wrong with each that is still not ready."""
        return {et: why for (_, et), why in self._absent(self._ets(), wait_s).items()}

    def absent_ers(self, wait_s: float = _JOIN_S) -> dict[int, str]:
        """Likewise, for the further ERs."""
        return {er: why for (_, er), why in self._absent(self._further_ers(), wait_s).items()}

    def use(self, ers: Sequence[int]) -> None:
        """From the next `arm` on, no other further ER is read or needed."""
        self.ers = list(ers)
        self.er = ers[0]
        self.setup = self.backend.setup(self.roster, ers=self.ers)

    def arm(self, gains_db: Mapping[int, float] | None = None, wait_s: float = _JOIN_S) -> None:
        """Every ET of `setup` is then at its gain, or at that given here, and muted."""
        self._require_daemons(wait_s)
        setup = self.backend.setup(self.roster, gains_db=gains_db, ers=self.ers) if gains_db else self.setup
        self._connection.request(m.Arm(setup, self.seed, goes_on=self._has_armed))
        self._has_armed = True
        self.status()  # a simulated world can change what the meter measures

    def refusal_of(self, setups: Iterable[Setup]) -> str | None:
        """Each node's own config has the last word, and is asked before anything transmits."""
        self._require_daemons(_JOIN_S)
        wired_otherwise = self.state.wired_otherwise(self.config)
        for setup in setups:
            for et, gain_db in setup.gains_db.items():
                if et in wired_otherwise:
                    return wired_otherwise[et]
                node = self.et_states[et]
                if refusal := node.limits and node.limits.refusal(gain_db, setup.frequency_hz):
                    return f"ET {et} on {node.host} would be {refusal}"
        return None

    def amplitude_refusal(self, ets: Iterable[int]) -> str | None:
        for et in ets:
            node = self.et_states.get(et)
            if node and node.limits and not node.limits.sets_amplitude:
                return f"the radio of ET {et} on {node.host} cannot set an amplitude, as its driver has no emit_scaled"
        return None

    def daemons(self) -> dict[str, m.NodeState]:
        """Those that this session uses and has heard of, by name."""
        ers = {_er_name(er): state.node for er, state in sorted(self.er_states.items())}
        return ers | {f"ET {et}": self.et_states[et] for et in self.roster if et in self.et_states}

    def code_refusal(self, points: Iterable[Point]) -> str | None:
        """The hub and a point's ETs must have the same code for its protocol, and radios that can do what it needs."""
        names_by_protocol: dict[str, set[str]] = {}
        for point in points:
            if self.config.protocol_of(point).sets_amplitude and (refusal := self.amplitude_refusal(point.roster)):
                return f"the protocol {point.settings.protocol!r} sets amplitudes, and {refusal}"
            names = names_by_protocol.setdefault(point.settings.protocol, {"the ER"})
            names.update(f"ET {et}" for et in point.roster)
        for protocol, names in names_by_protocol.items():
            nodes = {f"{name} at {node.host}": node.code for name, node in self.daemons().items() if name in names}
            plugin = PROTOCOLS.code_by_file(protocol)
            refusal = disagreement(protocol, plugin, "this machine", nodes) if plugin else None
            refusal = refusal or disagreement(protocol, self.state.hub.code, "the ER", nodes)
            if refusal:
                return refusal
        return None

    def prepare_positioner(self, place: Place | None = None) -> None:
        """Only where a person has just asked for the bench, as it clears an alarm."""
        entry = self.config.positioner
        if self.local and entry and entry.section.kind == "manual" and self.backend.moves_by_hand:
            raise InputError(
                f"the manual positioner asks at the ER's terminal; run: {daemon_command(self.config, 'er')}"
            )
        self._connection.request(m.PreparePositioner(place))
        if self.status().is_unhomed:
            log.warning("%s", finding("not_homed"))

    def disarm(self) -> None:
        """Ends whatever the ER is doing for us."""
        self._claim(self.config.bus.lease_s + 1)

    def recover(self, not_before: float = 0.0) -> None:
        """Claims and arms the bench again, giving what failed `rejoin_s` to return. RF is off meanwhile."""
        config = self.config
        deadline = time.monotonic() + config.bus.rejoin_s
        pause_s = _POLL_S
        while True:
            try:
                if self.local:
                    self.local.start_er()
                self._claim(config.bus.lease_s + 1)
                self._pause_until(not_before)
                self._connection.request(m.TryMeter())
                return self.arm(wait_s=min(1.0, config.bus.rejoin_s))
            except BenchError:
                if time.monotonic() > max(deadline, not_before):
                    raise
                pause_s = min(2 * pause_s, 1.0)
                time.sleep(pause_s)

    def set_weights(self, weights: Mapping[int, complex]) -> None:
        steering = {int(et): Steer(cmath.phase(weight), amplitude_of(weight)) for et, weight in weights.items()}
        self._connection.request(m.SetWeights(steering))

    def set_phases(self, phases_deg: Mapping[int, float | None]) -> None:
        self.set_weights({et: 0 if deg is None else cmath.rect(1, math.radians(deg)) for et, deg in phases_deg.items()})

    def only(self, phases_deg: Mapping[int, float]) -> None:
        """These ETs on, and every other one muted."""
        self.set_phases({et: phases_deg.get(et) for et in self.roster})

    def read(self, settle_s: float | None = None) -> Reading:
        return self.read_all(settle_s)[self.er]

    def read_all(self, settle_s: float | None = None) -> Readings:
        done = self._connection.request(m.ReadMeters(settle_s))
        self.read_at_s = done.read_at_s
        return done.readings

    @property
    def meter(self) -> MeterKind:
        state = self.er_states[self.er]
        return MeterKind(state.power_kind, state.unit)

    @property
    def er_config(self) -> Er:
        return self.config.ers[self.er]

    def measure(self, measuring: Measuring[T], settle_s: float | None = None) -> T:
        """Every ET is muted afterwards."""
        shown: Pattern | None = None
        try:
            pattern = next(measuring)
            while True:
                if pattern != shown:
                    self.set_weights({et: pattern.get(et, 0) for et in self.roster})
                    shown = pattern
                pattern = measuring.send(self.meter.signed(self.read(settle_s)))
        except StopIteration as end:
            result: T = end.value
        self.only({})
        return result

    def run_trial(self, spec: TrialSpec, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
        self.setup = spec.setup
        scales = {er: self.er_states[er].scale for er in spec.setup.ers}
        try:
            result = self._connection.request(m.RunTrial(spec, scales), on_records).trial
        except SilentErError as error:
            if spec.settings.protocol in PROTOCOLS.built_in:
                raise
            advice = "if it sleeps, loops or works at length between two steps, give that to testbed.compute"
            raise BenchError(f"{error} while it ran {spec.settings.protocol!r}; {advice}") from None
        assert result is not None
        return result

    def _ets(self) -> list[NodeId]:
        return [("ET", et) for et in self.roster]

    def _further_ers(self) -> list[NodeId]:
        return [("ER", er) for er in self.ers if er != HUB]

    def _require_daemons(self, wait_s: float) -> None:
        """In one wait, so that all are ready at the same time."""
        if absent := self._absent([*self._ets(), *self._further_ers()], wait_s):
            raise BenchError("\n".join(absent.values()))

    def _absent(self, members: Sequence[NodeId], wait_s: float) -> dict[NodeId, str]:
        wait_s = max(wait_s, _LOCAL_START_S) if self.local else wait_s
        deadline = time.monotonic() + wait_s
        most_ready = 0
        last_chance = time.monotonic() + _OPENING_S
        while True:
            nodes = _connected(self.status())
            absent = [member for member in members if member not in nodes or nodes[member].problem]
            ready = len(members) - len(absent)
            opening = any(nodes[member].is_opening for member in absent if member in nodes)
            # Many daemons starting on one machine take their turns, and each bounds its own opening.
            if ready > most_ready or (opening and time.monotonic() < last_chance):
                deadline = time.monotonic() + wait_s
                most_ready = max(ready, most_ready)
            if not absent or time.monotonic() > deadline:
                return {member: self._why_absent(*member, nodes.get(member)) for member in absent}
            if self.local:
                self.local.start(member for member in absent if member not in nodes)
            time.sleep(_POLL_S)

    def _pause_until(self, moment: float) -> None:
        while (left_s := moment - time.monotonic()) > 0:
            time.sleep(min(left_s, 0.25))
            self._connection.status(self.config.bus.lease_s + 1)  # which also hears of a `testbed off`

    def _claim(self, wait_s: float) -> None:
        self._connection.claim(wait_s)
        self.status(wait_s)

    def _start_local_daemons(self) -> None:
        if sys.platform != "linux":
            raise InputError(
                f"no ER answers at {self.config.bus.address}, and the daemons need Linux: "
                "run them on a Linux machine and name it in [bus] address, or use `testbed simulate`"
            )
        from testbed.bench.local import LocalDaemons

        local = LocalDaemons(self.config)
        self.local = local
        deadline = time.monotonic() + _LOCAL_START_S
        while local.er.alive and time.monotonic() < deadline:
            with contextlib.suppress(BenchError):
                if er_is_listening(self.config) and not self._connection.status(wait_s=1.0).hub.problem:
                    time.sleep(_HAND_STARTED_GRACE_S)
                    if local.er.alive:
                        return
            time.sleep(_POLL_S)
        failure = local.er.start_error()
        local.stop()
        self.local = None
        if not er_is_listening(self.config):  # else someone started one just before ours
            raise BenchError(failure)

    def _why_absent(self, kind: Kind, number: int, node: m.NodeState | None) -> str:
        if node:
            return f"{kind} {number} has no working {'radio' if kind == 'ET' else 'meter'}: {node.problem}"
        return f"{kind} {number} is not connected; {how_to_start(self.config, kind, number)}"

    def _warn_of_other_meter(self, er: int) -> None:
        name = _er_name(er)
        state = self.er_states[er]
        ours = self.config.ers[er].own_keys()
        theirs = state.meter_config
        differing = sorted(key for key in ours | theirs if ours.get(key) != theirs.get(key))
        if differing and state.scale:  # a mock meter has none
            used = ", ".join(f"{key} = {theirs.get(key)}" for key in differing)
            log.warning("%s's own [er] differs from %s, and is what counts: %s", name, self.config.path, used)
        if has_other_table(self.config, er, state):
            log.warning(
                "%s's calibration differs from %s, and is what counts. "
                "It reads its table when it starts, so restart it after a change",
                name,
                self.config.ers[er].scale.calibration_file,
            )


def _er_name(er: int) -> str:
    return "the ER" if er == HUB else f"ER {er}"


def _connected(state: m.State) -> dict[NodeId, m.NodeState]:
    ets: dict[NodeId, m.NodeState] = {("ET", et): node for et, node in state.ets.items()}
    return ets | {("ER", er): each.node for er, each in state.ers.items()}


def has_other_table(config: Config, er: int, state: m.ErState) -> bool:
    """Whether this machine has a calibration table for that ER, and it is not the one in use."""
    try:
        table_keys = backend_for(config, er).table_keys()
    except InputError:  # only the ER needs a table that works
        return False
    return any(state.scale.get(key, own) != own for key, own in table_keys.items())
