"""The hub's first stage: probes until every channel is fitted well, or more probes no longer help."""

from collections import Counter
from collections.abc import Generator
from typing import TYPE_CHECKING

from testbed import Step, Steps, Training, compute, slot, switch
from testbed.protocols.sounding.delivery import send
from testbed.protocols.sounding.messages import encode_centre
from testbed.protocols.sounding.readings import Ear, ProbeReading, ears_of, without_the_dark
from testbed.protocols.sounding.sequences import Probes
from testbed.protocols.sounding.settings import GOOD_ERROR, USABLE_ERROR, first_slots

if TYPE_CHECKING:
    from testbed.protocols.sounding.fit import ChannelFit

_GROWTH = 0.5  # of the probes, after a poor fit
_PROGRESS = 0.9  # an error that more probes do not cut to this share is that of drift
_GOOD_FAINT_ERROR = GOOD_ERROR / 3  # near its threshold, a rectenna loses several dB for each dB of RF
_SLOTS_AT_A_CENTRE = 4
_FADING = 0.7


class Probing:
    def __init__(self, training: Training) -> None:
        self.offsets_w: dict[int, float] = {}  # by ER: what the last fit took off each reading
        self._training = training
        self._ears = ears_of(training, "served", "protected")
        self._probes = [Probes(training.coin(et)) for et in training.roster]
        self._samples: dict[int, list[ProbeReading]] = {ear.id: [] for ear in self._ears}
        self._slots = 0
        self._centre = 0
        self._tries: Counter[tuple[int, int]] = Counter()  # by ER and centre

    def run(self) -> Generator[Step, float, dict[int, "ChannelFit"]]:
        """Ends with all ETs muted."""
        ets = len(self._training.roster)
        first = first_slots(ets, len(self._ears))
        most = max(self._training.settings.max_slots_per_et * ets, first)
        fits: dict[int, ChannelFit] = {}
        yield from self._probe(first)
        while True:
            yield switch(False, self._training.roster)  # no ER is to be lit by one probe for as long as a fit takes
            earlier = fits
            fits = yield from compute(self._fit, earlier)
            poor = [ear for ear in self._ears if _wants_probes(fits[ear.id], earlier.get(ear.id))]
            if not poor or self._slots == most:
                return fits
            slots = min(round(_GROWTH * self._slots), most - self._slots)
            for place, ear in enumerate(poor):
                part = len(range(place, slots, len(poor)))
                if ear.receiver.role == "served" and fits[ear.id].is_faint:
                    yield from self._probe_towards(ear, part)
                else:
                    yield from self._move_centre(0)
                    yield from self._probe(part)

    def _probe(self, slots: int) -> Steps:
        for _ in range(slots):
            yield slot(to=self._training.roster)
            self._slots += 1
            for probes in self._probes:
                probes.draw()
            for ear in self._ears:
                self._samples[ear.id].append(ear.last_sample())

    def _probe_towards(self, ear: Ear, slots: int) -> Steps:
        """Staying near the loudest probe so far lifts the next ones over a rectenna's threshold or a meter's floor."""
        for done in range(0, slots, _SLOTS_AT_A_CENTRE):
            centre = self._loudest_probe(ear)
            self._tries[ear.id, centre] += 1
            yield from self._move_centre(centre)
            yield from self._probe(min(_SLOTS_AT_A_CENTRE, slots - done))

    def _loudest_probe(self, ear: Ear) -> int:
        """Its number, or 0 if all were dark. It counts for less each time it is tried: it may have been noise."""
        promise_w = {
            probe: sample.power_w * _FADING ** self._tries[ear.id, probe]
            for probe, sample in enumerate(self._samples[ear.id], 1)
            if not sample.dark
        }
        return max(promise_w, key=promise_w.__getitem__, default=0)

    def _move_centre(self, probe: int) -> Steps:
        if probe != self._centre:
            yield from send(self._training, encode_centre(probe), self._training.roster)
            self._centre = probe
            for probes in self._probes:
                probes.centre = probe

    def _fit(self, earlier: dict[int, "ChannelFit"]) -> dict[int, "ChannelFit"]:
        from testbed.protocols.sounding.fit import Fitter

        fitter = Fitter([probes.phases for probes in self._probes])
        fits = {}
        for ear in self._ears:
            self.offsets_w[ear.id], samples = without_the_dark(self._samples[ear.id], ear.receiver.dark_w)
            fits[ear.id] = fitter.fit(samples, ear.meter_curve, earlier.get(ear.id))
        return fits


def _wants_probes(fit: "ChannelFit", earlier: "ChannelFit | None") -> bool:
    if fit.error <= (_GOOD_FAINT_ERROR if fit.is_faint else GOOD_ERROR):
        return False
    if earlier is None or fit.error > USABLE_ERROR or fit.is_faint:
        return True
    return fit.error < _PROGRESS * earlier.error
