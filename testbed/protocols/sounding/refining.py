"""Deepens nulls in closed loop: reads the beam and three offsets, and cancels the field that remains."""

import cmath
from collections.abc import Generator, Mapping, Sequence
from typing import TYPE_CHECKING

from testbed import Schedule, Step, Steps, Training, compute, read
from testbed.protocols.sounding.delivery import Courier
from testbed.protocols.sounding.messages import code_of
from testbed.protocols.sounding.readings import Ear

if TYPE_CHECKING:
    from testbed.protocols.sounding.nulls import Nuller

_ROUNDS_FOR_ONE, _ROUNDS_FOR_SEVERAL = 2, 3  # of four slots, after one for the first beam


def refine(
    nuller: "Nuller", beam: list[int], protected: Sequence[Ear], courier: Courier
) -> Generator[Step, float, list[int]]:
    """Returns the beam that leaked least."""

    def read_beam(codes: list[int]) -> Generator[Step, float, list[float]]:
        yield from courier.deliver([codes])
        yield read()
        samples = [(ear, ear.last_sample()) for ear in protected]
        return [0.0 if sample.dark else ear.rf_w(sample.power_w) for ear, sample in samples]

    rf_w = yield from read_beam(beam)
    seen = [(beam, rf_w)]
    for _ in range(_ROUNDS_FOR_ONE if len(protected) == 1 else _ROUNDS_FOR_SEVERAL):
        if not nuller.leak(rf_w):
            break
        offsets = yield from compute(nuller.offsets, beam, rf_w)
        offset_rf_w = []
        for offset in offsets:
            offset_rf_w.append((yield from read_beam(offset)))
        deeper = yield from compute(nuller.cancel, [beam, *offsets], [rf_w, *offset_rf_w])
        # Readings that no field explains are the floor's noise or a burst. The same beam is then read again.
        if deeper is not None:
            seen += zip(offsets, offset_rf_w, strict=True)
            beam = deeper
        rf_w = yield from read_beam(beam)
        seen.append((beam, rf_w))
    return min(seen, key=lambda sight: nuller.leak(sight[1]))[0]


def mend(training: Training, schedule: Schedule, protected: Sequence[Ear]) -> Steps:
    """Deepens the nulls of the beam that is on."""
    nuller = yield from compute(new_nuller, training, schedule.channels)
    beam = [code_of(cmath.phase(weight), training.settings.phase_bits) for weight in training.weights.values()]
    courier = Courier(training, held=beam)
    beam = yield from refine(nuller, beam, protected, courier)
    yield from courier.deliver([beam])


def new_nuller(training: Training, channels: Mapping[int, Sequence[complex]]) -> "Nuller":
    from testbed.protocols.sounding.nulls import Nuller

    (served,) = (channels[er.id] for er in training.ers if er.role == "served")
    protected = [channels[er.id] for er in training.ers if er.role == "protected"]
    return Nuller(served, protected, training.settings.phase_bits)
