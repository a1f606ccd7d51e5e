"""A trial that a bench tool runs, to learn what a campaign's trials will find."""

from typing import Any

from msgspec.structs import replace

from testbed.bench.session import Session
from testbed.findings import Finding
from testbed.findings.sentences import FAILURES
from testbed.protocols.receivers import Receiver
from testbed.trial.records import TrialResult, TrialSettings, TrialSpec


def rehearse(session: Session, settle_s: float, protocol: str = "fringe", **keys: Any) -> TrialResult:
    """It trains on the session's `er`, and makes the checks at length, in every mode.

    The result's doubts are those that concern that ER. A check that fails is among them.
    """
    er = session.er
    setup = replace(session.setup, settle_s=settle_s)
    spec = TrialSpec(
        1, TrialSettings(protocol), keys, setup, on_failed_check="keep", rehearsal=True, receivers=(Receiver(er),)
    )
    result = session.run_trial(spec, lambda _: None)
    return replace(result, doubts=[doubt for doubt in result.doubts if er in doubt.values.get("ers", [er])])


def fails_a_trial(doubt: Finding) -> bool:
    return doubt.code in FAILURES
