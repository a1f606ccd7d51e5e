"""A trial that a bench tool runs, to learn what a campaign's trials will find.

It makes the checks at length, in every mode. A check that fails is among the result's doubts.
"""

from typing import Any

from msgspec.structs import replace

from testbed.bench.session import Session
from testbed.config.ers import receivers_of
from testbed.config.schema import Point
from testbed.findings import Finding
from testbed.findings.sentences import FAILURES
from testbed.protocols.receivers import Receiver
from testbed.results.quantities import TrialResult
from testbed.trial.records import TrialSettings, TrialSpec


def rehearse(session: Session, settle_s: float, **keys: Any) -> TrialResult:
    """With fringe and these keys of it, on the session's `er`. The doubts are those that concern that ER."""
    er = session.er
    setup = replace(session.setup, settle_s=settle_s)
    spec = TrialSpec(1, TrialSettings("fringe"), keys, setup, receivers=(Receiver(er),))
    result = _run(session, spec)
    result.doubts = [doubt for doubt in result.doubts if er in doubt.values.get("ers", [er])]
    return result


def rehearse_point(session: Session, settle_s: float, point: Point) -> TrialResult:
    """Its training, for its ERs, on the bench as the config's own tables have it."""
    setup = replace(session.backend.setup(point.roster, ers=point.roles), settle_s=settle_s)
    settings = replace(point.settings, hold_slots=0)
    receivers = receivers_of(session.config, point, {})
    return _run(session, TrialSpec(1, settings, point.protocol_settings, setup, receivers=receivers, goal=point.goal))


def _run(session: Session, spec: TrialSpec) -> TrialResult:
    return session.run_trial(replace(spec, keeping=spec.setup.ers, rehearsal=True), lambda _: None)


def fails_a_trial(doubt: Finding) -> bool:
    return doubt.code in FAILURES
