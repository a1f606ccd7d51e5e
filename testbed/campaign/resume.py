"""Whether a plan is the one that a campaign began with. Its trials may have grown, and its on_failed_check changed."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgspec

from testbed.campaign.plan import Plan
from testbed.config.schema import BenchSection, ErSection, EtSection, MockSection
from testbed.devices.meters.scale import ScaleSettings
from testbed.errors import InputError
from testbed.results.store import Store
from testbed.trial.protocols import PROTOCOLS

_KINDS = {
    "[bench]": BenchSection,
    "[[et]]": list[EtSection],
    "[er]": tuple[ErSection, ScaleSettings],
    "[[er]]": list[tuple[ErSection, ScaleSettings]],
    "[mock]": MockSection,
}


def open_store(folder: Path, plan: Plan, engine: str) -> Store:
    """A campaign that has begun there must be of this plan. `engine` is "bus" or "simulate"."""
    store = Store(folder)
    with ExitStack() as stack:
        stack.callback(store.close)
        if facts := store.facts:
            changed = changed_parts(facts.plan, plan.fixed_settings())
            if facts.engine != engine:
                changed.append("the command (simulate or run-campaign)")
            if changed:
                raise InputError(
                    f"{folder}: cannot resume, as the plan has changed in {', '.join(changed)}. "
                    "Restore the config, or run it into a new folder"
                )
            plan.random_start = facts.random_start
        stack.pop_all()
    return store


def changed_parts(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    before, after = _comparable(stored), _comparable(now)
    changed = [part for part in after | before if before.get(part) != after.get(part)]
    pairs = zip(stored["[[experiment]]"], now["[[experiment]]"], strict=False)
    if not changed and any(new["trials"] < old["trials"] for (_, old), (_, new) in pairs):
        changed.append("[[experiment]], whose trials may only grow")
    return changed


def _comparable(plan: dict[str, Any]) -> dict[str, Any]:
    """A key that an earlier release did not have counts as at its default."""
    parts = dict(plan)
    for name, kind in _KINDS.items():
        if name in parts:
            parts[name] = msgspec.convert(parts[name], kind)
    parts["[er]"] = _without_on_failed_check(*parts["[er]"])
    parts["[[er]]"] = [_without_on_failed_check(*er) for er in parts.get("[[er]]", ())]
    parts["[[experiment]]"] = [
        (name, _defaults(keys["protocol"]) | keys | {"trials": None, "order": None})
        for name, keys in plan["[[experiment]]"]
    ]
    return parts


def _without_on_failed_check(section: ErSection, scale: ScaleSettings) -> tuple[ErSection, ScaleSettings]:
    return msgspec.structs.replace(section, on_failed_check="retry"), scale


def _defaults(protocol: str) -> dict[str, Any]:
    if protocol not in PROTOCOLS.built_in:
        return {}
    return dict(msgspec.to_builtins(PROTOCOLS[protocol].settings()))
