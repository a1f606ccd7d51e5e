"""The two things that can run a trial: a bench on the bus, and the simulator."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec.structs import asdict, replace

from testbed.bench.session import Session, has_other_table
from testbed.bus.messages import CampaignState, ErState
from testbed.campaign.code import RunCode, code_of, runners_plugins
from testbed.campaign.plan import Plan
from testbed.config.schema import Point
from testbed.errors import BenchError, InputError, RefusedError
from testbed.findings import Finding, at_ers, finding
from testbed.modes import backend_for
from testbed.protocols.receivers import HUB, PowerKind
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.results.scales import Scales, StoredScale

log = logging.getLogger(__name__)

_WORTH_WORKERS = 40_000  # slots; fewer are done before workers could start
_TASKS_PER_JOB = 4
_JOBS_OF_A_CLUSTER = 64  # an Executor does not say how many workers it has


@dataclass(frozen=True)
class Engine:
    """`recover` takes the moment before which there is to be no further attempt.

    `scales`, `code` and `devices` may have changed after it, since a daemon may have restarted.
    """

    name: str
    run_trial: Callable[[Point, int, Callable[[list[SlotRecord]], None]], TrialResult]
    recover: Callable[[float], None]
    retries: int
    scales: Callable[[], Scales]
    code: Callable[[], RunCode]
    devices: Callable[[], dict[str, Any]] = dict
    tell_of: Callable[[Callable[[], CampaignState]], None] = lambda _: None
    caveats: Sequence[Finding] = ()


class OnTheBus:
    name = "bus"

    @contextmanager
    def start(self, plan: Plan, _pending: Iterable[tuple[Point, int]]) -> Iterator[Engine]:
        config = plan.config
        roster = sorted({et for point in config.points for et in point.roster})
        protocols = runners_plugins(config)
        setup = next(plan.setups())  # so that no gain or frequency is ever used that the plan has not
        with Session(plan.backend, f"run-campaign {config.path.name}", roster, setup, plan.ers) as session:
            if refusal := session.refusal_of(plan.setups()) or plan.beyond(session.state.reach):
                raise RefusedError(f"nothing was run, as {refusal}")
            if refusal := session.code_refusal(config.points):
                raise RefusedError(f"nothing was run, as {refusal}")
            plan.require_meters({er: _reads(plan, session.er_states[er].scale_kind) for er in plan.ers})
            if session.state.reach and any(setup.position_m for setup in plan.setups()):
                try:
                    session.prepare_positioner()
                except BenchError as error:  # the first trial fails of it too, and so it is on record
                    log.warning("%s", error)
                    session.disarm()
            session.arm()

            def code() -> RunCode:
                if refusal := session.code_refusal(config.points):
                    raise RefusedError(refusal)
                return code_of(protocols, session.daemons())

            def run_trial(point: Point, trial: int, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
                return session.run_trial(plan.spec(point, trial), on_records)

            caveats = [*plan.caveats, *_caveats_of_devices(session)]
            other_tables = [er for er in plan.ers if has_other_table(config, er, session.er_states[er])]
            caveats += at_ers([(er, finding("other_calibration")) for er in other_tables], among=plan.ers)
            yield Engine(
                name=self.name,
                run_trial=run_trial,
                recover=session.recover,
                retries=config.bus.retries,
                scales=partial(_scales, plan, session.er_states),
                code=code,
                devices=partial(_devices, session),
                tell_of=session.tell_of,
                caveats=caveats,
            )


def require_configured_meters(plan: Plan) -> None:
    """As far as the config alone tells. A calibration table may lie on its ER's machine only."""
    power_kinds: dict[int, PowerKind] = dict.fromkeys(plan.ers, "rf")
    for er in plan.ers:
        with suppress(InputError):
            power_kinds[er] = _reads(plan, backend_for(plan.config, er).scale.power_kind)
    plan.require_meters(power_kinds)


def _reads(plan: Plan, scale_kind: PowerKind) -> PowerKind:
    """What a meter with this scale will read, whichever simulated world its ER has now."""
    return "dc" if plan.has_rectenna and scale_kind == "rf" else scale_kind


def _scales(plan: Plan, states: dict[int, ErState]) -> Scales:
    return {er: StoredScale(_reads(plan, own.scale_kind), own.unit, own.scale) for er, own in states.items()}


def _devices(session: Session) -> dict[str, Any]:
    ers = session.er_states
    state = session.state
    devices: dict[str, Any] = {"ER": ers[HUB].node, "meter": ers[HUB].meter_config}
    for er, further in sorted(ers.items()):
        if er != HUB:
            devices[f"ER {er}"] = asdict(further.node) | {"meter": further.meter_config}
    devices |= {f"ET {et}": session.et_states[et] for et in session.roster}
    if state.positioner and state.reach:
        devices["positioner"] = replace(state.hub, device=state.positioner)
    return devices


def _caveats_of_devices(session: Session) -> Iterator[Finding]:
    if session.state.is_unhomed:
        yield finding("not_homed")
    for et in session.roster:
        for caveat in session.et_states[et].caveats:
            log.warning("ET %d: %s", et, caveat)
            yield caveat


@dataclass(frozen=True)
class Simulated:
    """On `executor`, or else on `jobs` processes: by default one for each core, if the plan is large enough."""

    jobs: int | None = None
    executor: Executor | None = None
    meanwhile: Callable[[], object] | None = None  # work for this process, done once the workers have theirs
    name = "simulate"

    @contextmanager
    def start(self, plan: Plan, pending: Iterable[tuple[Point, int]]) -> Iterator[Engine]:
        from testbed.campaign.workers import parcel, pool
        from testbed.campaign.workers.ahead import Ahead
        from testbed.campaign.workers.costs import costs_of

        points = plan.config.points
        plugins = runners_plugins(plan.config)
        costs = costs_of(plan)
        is_large = sum(costs[id(point)].work * point.settings.trials for point in points) > _WORTH_WORKERS
        if self.executor:
            jobs = self.jobs or _JOBS_OF_A_CLUSTER
        else:
            jobs = self.jobs or (pool.usable_cores() if is_large else 1)
        with ExitStack() as stack:
            executor = self.executor or stack.enter_context(pool.local_workers(min(jobs, plan.trials)))
            if executor:
                protocols = stack.enter_context(parcel.packed(plan.config.protocols))
                ahead = Ahead(
                    plan,
                    pending,
                    costs,
                    executor,
                    window=_TASKS_PER_JOB * jobs,
                    parcel=protocols,
                    is_users_executor=bool(self.executor),
                )
                if self.executor:  # ours is killed, tasks and all
                    stack.callback(ahead.cancel)
                if self.meanwhile:
                    self.meanwhile()
            else:
                ahead = Ahead(plan, pending, costs)
            scales = dict.fromkeys(plan.ers, StoredScale(_reads(plan, "rf"), "W"))
            yield Engine(
                name=self.name,
                run_trial=ahead.run_trial,
                recover=lambda _: None,
                retries=0,
                scales=lambda: scales,
                code=lambda: code_of(plugins, {}),
                caveats=plan.caveats,
            )
