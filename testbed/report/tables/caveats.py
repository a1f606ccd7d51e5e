"""What a reader must know before trusting a campaign's numbers."""

from collections.abc import Iterator

from testbed.devices.meters.scale import DETECTORS
from testbed.findings import Finding, at_ers, finding
from testbed.findings.sentences import as_sentence
from testbed.measure.meter import MeterKind
from testbed.report.tables.spot import DECAY_THAT_MATTERS_DB, decay_db
from testbed.report.tables.summary import PointSummary
from testbed.results.reader import Reader
from testbed.results.trials import scanned_trials


def all_notes(reader: Reader, points: list[PointSummary]) -> Iterator[str]:
    """What did not complete, then the doubts of the trials that did, then the caveats of the whole campaign."""
    if missing := sum(point.planned - point.completed for point in points):
        cause = reader.stopped_by()
        yield f"Unfinished: {missing} trials are not complete." + (f" What stopped it: {cause}" if cause else "")
    for attempts, status in reader.incomplete_attempts():
        yield f"{_count(attempts, 'attempt')} {status}"
    for trials, doubt in reader.doubts():
        yield f"Doubt in {_count(trials, 'trial')} ({doubt.code}): {doubt.cause}. {as_sentence(doubt.remedy)}"
    for caveat in caveats(reader, points):
        yield as_sentence(str(caveat))


def caveats(reader: Reader, points: list[PointSummary]) -> Iterator[Finding]:
    estimated = [point for point in points if "efficiency" in point.means]
    if lacking := sum(point.completed - point.means["efficiency"].count for point in estimated):
        yield finding("partial_means", count=lacking)
    if saturated := sum(point.saturated_slots for point in points):
        yield finding("saturated_slots", count=saturated)
    if unrecorded := reader.unrecorded_trials():
        yield finding("unrecorded", count=unrecorded)
    if underflows := reader.underflows():
        yield finding("underflows", underflows=underflows)
    changes_db = [abs(decay_db(reader, trial.id) or 0.0) for trial in scanned_trials(reader)]
    if decays := [db for db in changes_db if db > DECAY_THAT_MATTERS_DB]:
        yield finding("scan_decay", count=len(decays), most_db=max(decays))
    yield from (caveat for caveat in reader.stored_caveats() if caveat.code != "nominal_law")  # see below
    if not reader.was_checked:
        yield finding("unchecked")
    if reader.has_truth and not reader.has_true_power and _meter_is_imperfect(reader):
        yield finding("no_true_power")
    if not reader.has_truth:
        yield from _of_the_scale(reader)


def _meter_is_imperfect(reader: Reader) -> bool:
    tables = [reader.config["mock"], *reader.config["experiment"]]
    return any(table.get("noise_db") or table.get("noise_floor_dbm") is not None for table in tables)


def _of_the_scale(reader: Reader) -> Iterator[Finding]:
    nominal = []
    for er, scale in reader.scales.items():
        detector = scale.keys.get("detector", "")
        if detector in DETECTORS and "slope_mv_per_db" not in scale.keys:
            nominal.append((er, finding("nominal_law", detector=detector.upper())))
    yield from at_ers(nominal, among=reader.scales)
    if MeterKind(reader.power_kind).reads_rf_power:
        yield finding("estimated")
    else:
        yield finding("no_efficiency", quantity=reader.power_kind)


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
