"""Whether the carriers share a clock: each one's offset from a reference ET's, from power readings and their times."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

from testbed.bench.doctor.lines import Line, failure, fine, warning
from testbed.bench.session import Session
from testbed.findings import Finding, finding
from testbed.measure import measurements, stimulus
from testbed.measure.beat import Beat
from testbed.protocols.fringe.offsets import MOST_TURNS_A_SLOT
from testbed.protocols.phases import wrap

_ATTEMPTS = 5  # a stalled slot, or many bursts, can spoil a fit
_OTHER_SPACING = 0.37  # of a slot
_MOST_PHASE_ERROR = 0.2  # radians; a fit to noise alone is worse
_LEAST_VISIBILITY = 0.2
_SAME_RATE = 0.1  # radians a slot
_BASELINE_S = 1.0
_MOST_CREEP = 0.4  # radians between two visits, so that no whole turn is miscounted
_MOST_VISITS = 8
_ONE_CLOCK_HZ = 0.02


class Clocks:
    """`kind` says how to train, by the ETs that have been checked, or is None if that cannot work."""

    def __init__(self, session: Session) -> None:
        self.kind: str | None = "shared"
        self._session = session
        self._checked: set[int] = set()

    def check(self, powers: Mapping[int, float], settle_s: float) -> Iterator[Line]:
        """`powers` are those of the ETs alone at the session's `er`. One that another ER has heard is the reference."""
        known = [et for et in powers if et in self._checked]
        ets = [*known[:1], *(et for et in powers if et not in self._checked)]
        self._powers = {et: powers[et] for et in ets}
        self._settle_s = settle_s
        if len(ets) < 2:
            return
        self._checked.update(ets)
        reference = ets[0]
        beats = self._beats_against(reference)
        if not beats and len(ets) > 2 and (others := self._beats_against(ets[1])):
            reference = ets[1]  # the first one is the odd one out
            beats = others
        for et in ets:
            if et in beats:
                peak = f"peak at {math.degrees(beats[et].fit.phase):.0f}°"
                yield fine(f"ET {et} fringe", f"{peak} against ET {reference}; carrier offset {beats[et].hz:+.3f} Hz")
            elif et != reference:
                self.kind = None
                yield failure(f"ET {et} fringe", self._no_fringe(et, reference))
        if self.kind:
            yield self._verdict(list(beats.values()))

    def _no_fringe(self, et: int, reference: int) -> Finding:
        if reference in self._session.config.ets_on_the_radio_of(et):
            return finding("no_fringe_on_one_radio", et=et, reference=reference)
        return finding("no_fringe", et=et, reference=reference)

    def _verdict(self, beats: list[Beat]) -> Line:
        config = self._session.config
        carriers_hz = [0.0, *(beat.hz for beat in beats)]
        apart_hz = max(carriers_hz) - min(carriers_hz)
        if all(map(_is_still, beats)):
            return fine("clocks", f"one clock: the carriers drift apart by at most {360 * apart_hz:.1f}° a second")
        if len(config.radios) == 1:
            self.kind = None
            return failure("clocks", finding("one_radio_turns", apart_hz=apart_hz))
        slot_s = max(beat.slot_s for beat in beats) + config.settle_s - self._settle_s
        most_hz = MOST_TURNS_A_SLOT / slot_s
        facts = {"apart_hz": apart_hz, "most_hz": most_hz, "slot_ms": 1000 * slot_s}
        if apart_hz > most_hz:
            self.kind = None
            return failure("clocks", finding("far_clocks", **facts))
        self.kind = "separate"
        near = finding("near_clocks", **facts)
        if config.points and all(point.protocol_settings.get("clocks") == "separate" for point in config.points):
            return fine("clocks", near.cause)
        return warning("clocks", near)

    def _beats_against(self, reference: int) -> dict[int, Beat]:
        """Of the ETs that show a full fringe."""
        beats = {et: self._measure(et, reference) for et in self._powers if et != reference}
        return {et: beat for et, beat in beats.items() if beat}

    def _measure(self, et: int, reference: int) -> Beat | None:
        """An offset is believed only if it shows again."""
        found = []
        for _ in range(2):
            if beat := self._find(et, reference):
                found.append(self._refine(et, reference, beat))
            if not found or _is_still(found[-1]):
                break
        return min(found, key=lambda beat: abs(beat.hz), default=None)

    def _find(self, et: int, reference: int) -> Beat | None:
        """A carrier too far off to follow can mimic a near one, but not at two spacings of the readings."""
        close: list[Beat] = []
        wide: list[Beat] = []
        for _ in range(_ATTEMPTS):
            close.append(self._visit(et, reference, self._settle_s))
            wide.append(self._visit(et, reference, self._settle_s + _OTHER_SPACING * close[0].slot_s))
            for one, other in product(close, wide):
                agree = abs(one.rate - other.rate) * one.slot_s < _SAME_RATE
                if agree and self._is_full(one, et, reference) and self._is_full(other, et, reference):
                    return min(one, replace(other, slot_s=one.slot_s), key=lambda beat: beat.rate_error)
        return None

    def _refine(self, et: int, reference: int, beat: Beat) -> Beat:
        """Each visit finds how far the peak has crept since the first, over a longer time and so more exactly."""
        first = self._visit(et, reference, self._settle_s, beat)
        beat = replace(first, rate_error=beat.rate_error)
        for _ in range(_MOST_VISITS):
            baseline_s = min(_BASELINE_S, _MOST_CREEP / max(beat.rate_error, 1e-9))
            self._session.read(max(0.0, first.time_s + baseline_s - self._session.read_at_s))
            later = self._visit(et, reference, self._settle_s, beat)
            since_s = later.time_s - first.time_s
            crept = wrap(later.fit.phase - first.fit.phase - beat.rate * since_s)
            error = math.hypot(first.phase_error, later.phase_error) / since_s
            beat = replace(later, rate=beat.rate + crept / since_s, rate_error=error, slot_s=first.slot_s)
            if since_s >= _BASELINE_S:
                break
        return beat

    def _visit(self, et: int, reference: int, settle_s: float, known: Beat | None = None) -> Beat:
        session = self._session
        measuring = measurements.offset(et, stimulus.solo(reference), lambda: session.read_at_s, known)
        return session.measure(measuring, settle_s)

    def _is_full(self, beat: Beat, et: int, reference: int) -> bool:
        full = 2 * math.sqrt(self._powers[et] * self._powers[reference]) if self._session.meter.reads_rf_power else 0.0
        return beat.phase_error < _MOST_PHASE_ERROR and beat.fit.amplitude > _LEAST_VISIBILITY * full


def _is_still(beat: Beat) -> bool:
    return abs(beat.hz) < _ONE_CLOCK_HZ + 3 * beat.rate_error / math.tau
