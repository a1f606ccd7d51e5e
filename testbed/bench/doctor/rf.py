"""The doctor's measurements. They are a trial's, taken at length, and they end with a trial."""

import math
from collections.abc import Generator, Iterator
from typing import TypeVar

from testbed.bench.doctor import settling
from testbed.bench.doctor.clocks import Clocks
from testbed.bench.doctor.lines import Line, failure, fine, warning
from testbed.bench.rehearsal import fails_a_trial, rehearse
from testbed.bench.session import Session
from testbed.devices.meters import METERS
from testbed.devices.meters.reading import Reading, describe
from testbed.findings import Finding, finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Level, Noise, Series, middle_of
from testbed.measure.measurements import LONG, QUICK
from testbed.measure.meter_check import MeterCheck, check_meter, loudest
from testbed.measure.stimulus import DARK, Measuring, Pattern

T = TypeVar("T")

_LONG_SETTLE_S = 0.2
_LISTENING_READINGS = 128
_LEAST_BURST = 0.25  # of the strongest ET
_TRAININGS = 3  # a campaign too would try again, as bursts can spoil one
_ROUNDS_ALONE = 8
_RANDOM_BEAMS = 8
_FRINGE_STEPS = 6
_CLEAR_FRINGE = 5  # deviations; in a fainter one no offset can be measured
_WANTED_NOISE_DB = 0.05
_MOST_AVERAGES = 32


class Examination:
    """Of the bench as the session's `er` sees it."""

    def __init__(self, session: Session) -> None:
        self.settle_s = session.config.settle_s_of(session.er)  # the doctor may find a better one to measure with
        self.has_trained = False
        self.heard: set[int] = set()  # the ETs that it hears alone, or by their fringes
        self._session = session
        self._noise = Noise()
        self._step = 0.0  # of the strongest pattern that was heard untrained
        self._alone: dict[int, Level] = {}
        self._saw_bursts = False

    def run(self, clocks: Clocks) -> Iterator[Line]:
        """Stops at a failure that would make the later measurements meaningless."""
        if not (yield from self.meter()):
            return
        yield from self.floor()
        clear = yield from self.ets_alone()
        yield from clocks.check(clear, self.settle_s)
        if not clocks.kind:
            return
        beam = yield from self.trial(clocks.kind)
        if beam is not None:
            self.has_trained = True
            yield from self.faint_ets(beam if clocks.kind == "shared" else DARK)

    def meter(self) -> Generator[Line, None, bool]:
        """False if its readings cannot be used."""
        configured_s = self.settle_s
        probe, strongest = self._try_patterns()
        shorter_s = [settle_s for settle_s in settling.LADDER_S if settle_s < configured_s]
        enough_s = settling.shortest_settle_s(self._session, probe, shorter_s)
        if enough_s and configured_s > _LONG_SETTLE_S:
            if settling.stays_settled(self._session, probe, enough_s, configured_s):
                self.settle_s = min(2 * enough_s, configured_s)  # or the other checks would take hours
            else:
                enough_s = None
        check = self._check_meter(probe)
        if check.response.verdict == "unsettled":
            needed_s = self._longer_settle_s(probe)
            if not needed_s:
                yield failure("settling", finding("never_settles", longest_s=max(configured_s, *settling.LADDER_S)))
                return False
            yield failure("settling", finding("short_settle", settle_s=configured_s, needed_s=needed_s))
            self.settle_s = needed_s
            check = self._check_meter(probe)
        elif check.response.verdict == "follows" and not check.fault:
            hint = f"; settle_s = {enough_s:g} would do" if enough_s else ""
            yield fine("slope", "the reading rises with power")
            yield fine("settling", f"the reading settles within settle_s = {configured_s:g}{hint}")
        if check.fault and not check.heard_nothing:
            yield failure("meter", check.fault)
            return False
        if strongest.saturated:
            yield failure("saturation", finding("saturated"))
            return False
        self._step = check.response.step if check.response.verdict == "follows" else 0.0
        self._noise = check.response.noise
        return True

    def floor(self) -> Iterator[Line]:
        """Listens with RF off. Where nothing has been heard yet, a burst cannot be told from the meter's own steps."""
        self._session.read(self.settle_s)
        listening = measurements.scatter(DARK, _LISTENING_READINGS, _LEAST_BURST * self._step or math.inf)
        dark = self._session.measure(listening, settle_s=0.0)
        self._floor = _as_reading(max(dark.level, dark.deviation), like=dark.quiet[0])
        yield fine("floor", describe(self._floor))
        if dark.bursts:
            self._saw_bursts = True
            peak = max(dark.bursts, key=lambda reading: reading.level)
            share = len(dark.bursts) / _LISTENING_READINGS
            yield warning("interference", finding("bursts", share=share, peak=describe(peak)))
        elif self._step:
            yield fine("band", f"quiet in {_LISTENING_READINGS} readings with RF off")

    def ets_alone(self) -> Generator[Line, None, dict[int, float]]:
        """Returns the powers of those that are clear enough for their offsets to be measured."""
        noise = self._noise
        solos = measurements.new_solos(self._session.roster)
        self._alone = self._measure(measurements.alone(solos, noise, _ROUNDS_ALONE))
        powers = {et: level.value - noise.dark for et, level in self._alone.items() if level.is_heard(noise)}
        strongest = max(powers.values(), default=0.0)
        least_fringe = _CLEAR_FRINGE * noise.deviation(noise.dark + strongest)
        clear = {et: power for et, power in powers.items() if 2 * math.sqrt(power * strongest) > least_fringe}
        self.heard = set(powers)
        for et in powers:
            reading = self._alone[et].reading
            yield fine(f"ET {et} level", describe(_as_reading(self._alone[et].value, like=reading)))
        if powers:
            yield self._noise_advice(noise.dark + strongest)
        elif hint := METERS[self._session.er_config.section.meter].if_deaf:
            yield warning("meter", hint)
        return clear

    def trial(self, clocks: str) -> Generator[Line, None, Pattern | None]:
        """Returns the beam, unless the trial would have failed."""
        for _ in range(_TRAININGS):
            result = rehearse(self._session, self.settle_s, clocks=clocks)
            if not any(doubt.code == "no_beam" or fails_a_trial(doubt) for doubt in result.doubts):
                break
        if fault := next(filter(fails_a_trial, result.doubts), None):
            yield failure("beam", self.cause_of(fault, "fringe"))
            return None
        doubts = {doubt.code: doubt for doubt in result.doubts}
        if "saturated" in doubts:
            yield failure("saturation", doubts.pop("saturated"))
        else:
            arrived = result.ers[self._session.er]
            yield fine("beam", describe(Reading(0.0, arrived.power_w, arrived.raw)))
        doubts.pop("unheard_et", None)  # `faint_ets` says more
        if self._saw_bursts:
            doubts.pop("interference", None)
        for doubt in doubts.values():
            yield warning("trial", doubt)
        return stimulus.at_phases({output.et: math.radians(output.phase_deg) for output in result.outputs})

    def faint_ets(self, beam: Pattern) -> Iterator[Line]:
        """An ET that is not heard alone still shows a fringe against the strongest, or against the beam."""
        strongest = stimulus.solo(max(self._alone, key=lambda et: self._alone[et].value))
        for et in sorted(self._alone.keys() - self.heard):
            if self._shows_fringe(et, beam) or self._shows_fringe(et, strongest):
                self.heard.add(et)
                yield warning(f"ET {et} level", finding("faint_et"))

    def cause_of(self, fault: Finding, protocol: str) -> Finding:
        """Of a check that failed after this protocol. The meter itself has passed just now."""
        if fault.code in ("deaf", "constant", "fell_silent"):
            return finding("below_floor", floor=describe(self._floor), protocol=protocol)
        return fault

    def _try_patterns(self) -> tuple[Pattern, Reading]:
        """Returns one to check the meter with, and the strongest reading.

        That is one ET, if the meter hears it: several that drift apart would look like a meter that never settles.
        """
        session = self._session
        settle_s = min(self.settle_s, _LONG_SETTLE_S)
        solos = list(measurements.new_solos(session.roster).values())
        beams = [Series(beam) for beam in stimulus.random_beams(session.roster, _RANDOM_BEAMS)]
        best_solo = session.measure(loudest(solos, rounds=2), settle_s)
        best_beam = session.measure(loudest(beams, rounds=1), settle_s)
        response = session.measure(measurements.response(best_solo, session.meter, QUICK), settle_s)
        strongest = middle_of(session.measure(stimulus.play([best_beam] * 5), settle_s))
        return best_beam if response.verdict == "silent" else best_solo, strongest

    def _check_meter(self, probe: Pattern) -> MeterCheck:
        """A fault is believed when it shows again."""
        for _ in range(2):
            check = self._measure(check_meter(probe, self._session.roster, self._session.meter, LONG))
            if not check.fault:
                break
        return check

    def _longer_settle_s(self, probe: Pattern) -> float | None:
        longer_s = [settle_s for settle_s in settling.LADDER_S if settle_s > self.settle_s]
        return settling.shortest_settle_s(self._session, probe, longer_s)

    def _noise_advice(self, level: float) -> Line:
        noise_db = 10 * math.log10(1 + self._noise.deviation(level) / abs(level))
        averages = self._session.er_config.section.averages
        wanted = math.ceil(averages * (noise_db / _WANTED_NOISE_DB) ** 2)
        if wanted <= averages:
            return fine("noise", f"{noise_db:.3f} dB a reading; averages = {averages} is enough")
        if wanted > _MOST_AVERAGES:
            return warning("noise", finding("much_noise", noise_db=noise_db))
        return warning("noise", finding("few_averages", noise_db=noise_db, averages=wanted, wanted_db=_WANTED_NOISE_DB))

    def _shows_fringe(self, et: int, against: Pattern) -> bool:
        """Whether the meter responds when the ET turns from the fringe's peak to its trough."""
        others = {other: weight for other, weight in against.items() if other != et}
        turns = [Series(pattern) for pattern in stimulus.turning(et, others, stimulus.circle(_FRINGE_STEPS))]
        peak = self._measure(loudest(turns, LONG.rounds))
        trough = {**peak, et: -peak[et]}
        return self._measure(measurements.response(peak, self._session.meter, LONG, off=trough)).verdict != "silent"

    def _measure(self, measuring: Measuring[T]) -> T:
        return self._session.measure(measuring, self.settle_s)


def _as_reading(level: float, like: Reading) -> Reading:
    return Reading(level, None if like.power_w is None else level, like.raw)
