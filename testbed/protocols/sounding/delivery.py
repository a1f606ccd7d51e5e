"""Gets messages to the ETs, however often a bit goes wrong."""

from collections.abc import Sequence

from testbed import Steps, TestbedError, Training, tell
from testbed.protocols.sounding.messages import encode_phases, encode_shares

_MOST_SENDS = 200  # with 3% of bits wrong, only one long message in seven arrives whole


def send(training: Training, bits: str, to: Sequence[int]) -> Steps:
    for _ in range(_MOST_SENDS):
        yield tell(bits, to)
        to = training.listening
        if not to:
            return
    raise TestbedError(f"ET {to[0]} got no message with a right checksum in {_MOST_SENDS} tries: too many go wrong")


class Courier:
    """Sends each ET its own part of a schedule, unless it holds that already."""

    def __init__(self, training: Training, held: Sequence[int] = ()) -> None:
        """`held` is the one beam that they hold already, if any."""
        self._training = training
        self._held: dict[int, tuple[list[int], list[int]]] = {}
        for et, code in zip(training.roster, held, strict=False):
            self._held[et] = ([code], [1])

    def deliver(self, beams: Sequence[Sequence[int]], counts: Sequence[int] = (1,)) -> Steps:
        """A beam is the code of each ET's phase, in the roster's order."""
        training = self._training
        told = []
        for place, et in enumerate(training.roster):
            codes = [beam[place] for beam in beams]
            part = (codes, list(counts))
            if self._held.get(et) == part:
                continue
            for bits in encode_phases(codes, training.settings.phase_bits):
                yield from send(training, bits, [et])
            self._held[et] = part
            told.append(et)
        if told:
            for bits in encode_shares(counts):
                yield from send(training, bits, told)
