"""What the results keep of how they were made: the plan, the config, the code and the devices of each run."""

import logging
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import msgspec

from testbed.bus.identity import this_node
from testbed.campaign.code import UNKNOWN, RunCode, caveats_of
from testbed.campaign.plan import Plan
from testbed.findings import Finding
from testbed.results.facts import Facts
from testbed.results.scales import Scales
from testbed.results.store import Store, as_json

log = logging.getLogger(__name__)

_LIBRARIES = ("numpy", "pyzmq", "msgspec", "pyadi-iio", "pylibiio")


def code_of_runs(store: Store) -> list[RunCode]:
    return [msgspec.convert(software, RunCode) for software in store.software_of_runs()]


def latest_code(store: Store) -> RunCode:
    """Nothing is known before the first run."""
    return (code_of_runs(store) or [UNKNOWN])[-1]


def begin_run(
    store: Store,
    plan: Plan,
    engine: str,
    scales: Scales,
    devices: dict[str, Any],
    caveats: Sequence[Finding] = (),
    code: RunCode = UNKNOWN,
) -> None:
    """The plan is stored at each run, since its trials may have grown and its notes changed."""
    of_code = list(caveats_of(code, code_of_runs(store)))
    for caveat in of_code:
        log.warning("%s", caveat)
    before = store.facts or _first_facts(plan, engine, scales)
    texts = before.config_texts
    facts = msgspec.structs.replace(
        before,
        config=plan.resolved_config(),
        config_texts=texts if plan.config.text in texts[-1:] else [*texts, plan.config.text],
        plan=plan.fixed_settings(),
        notes=plan.config.notes,
        caveats=before.caveats | {caveat.code: caveat.values for caveat in (*caveats, *of_code)},
        stopped_by="",
    )
    node = this_node()
    software = {"host": node.host, "runner": node.software}
    software |= {name: metadata.version(name) for name in _LIBRARIES}
    software |= msgspec.structs.asdict(code)
    store.begin_run(facts, _point_rows(plan), software, devices)


def _first_facts(plan: Plan, engine: str, scales: Scales) -> Facts:
    return Facts(
        mode=plan.config.bench.mode,
        engine=engine,
        config_file=plan.config.path.name,
        scales=dict(scales),
        random_start=plan.random_start,
        has_true_power=plan.backend.simulated,
        config={},
        config_texts=[],
        plan={},
        notes={},
        caveats={},
    )


def _point_rows(plan: Plan) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = []
    for point_id, point in enumerate(plan.config.points, 1):
        which = (point_id, point.experiment, point.number, point.settings.protocol, len(point.roster))
        rows.append((*which, point.settings.trials, as_json(plan.parameters(point)), as_json(point.swept)))
    return rows
