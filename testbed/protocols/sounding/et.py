"""The ET's half. It listens only while it lacks a valid message; the hub addresses every other tick to it."""

import copy
from collections.abc import Iterator

from testbed import Transmitter
from testbed.protocols.holds.turns import interleave
from testbed.protocols.sounding.messages import Centre, Phases, Shares, decode, phase_of
from testbed.protocols.sounding.sequences import Probes, shares_of
from testbed.protocols.sounding.tracking import nudges


class SoundingEt(Transmitter):
    def on_start(self) -> None:
        self.on = False
        self._nudge_coin = copy.copy(self.coin)
        self._offset = 0.0  # that tracking has added to every beam
        self._probes = Probes(self.coin)
        self._phases: list[float] = []
        self._turns: Iterator[int] | None = None
        self._new_codes: list[int] = []
        self._new_counts: list[int] = []

    def on_tick(self, bits: str) -> None:
        if len(bits) > nudges.LONGEST:
            self._hear(bits)
        elif bits:
            self._take_nudge(bits)
        elif self._turns:
            self.phase = self._phases[next(self._turns)]
        else:
            self.phase = self._probes.draw()
            self.on = True

    def _hear(self, bits: str) -> None:
        message = decode(bits, self.settings.phase_bits)
        self.listening = message is None
        match message:
            case Centre():
                self._probes.centre = message.probe
            case Phases():
                self._new_codes += message.codes
            case Shares():
                self._new_counts += message.counts
                if len(self._new_counts) == len(self._new_codes):
                    self._adopt_schedule()

    def _take_nudge(self, bits: str) -> None:
        """One with a wrong bit is not sent again: the hub only notes that this ET missed it."""
        assert self._turns
        row = nudges.toss(self._nudge_coin)
        nudge = nudges.decode(bits)
        self.listening = nudge is None
        correction, dither = nudges.turns_of(nudge, row) if nudge else (0.0, 0.0)
        self._offset += correction
        self.phase = self._phases[next(self._turns)] + self._offset + dither

    def _adopt_schedule(self) -> None:
        self._phases = [phase_of(code, self.settings.phase_bits) for code in self._new_codes]
        self._turns = interleave(shares_of(self._new_counts))
        self.phase = self._phases[next(self._turns)]
        self._new_codes = []
        self._new_counts = []
