"""What the hub tells an ET. A message is one tick: its content, then a checksum.

The kinds differ in length, so that a wrong bit cannot turn one into another.
"""

import binascii
import math
from collections.abc import Sequence
from dataclasses import dataclass

from testbed.protocols.phases import to_bits

_CHECK_BITS = 32  # with 3% of bits wrong, 16 would pass a wrong phase about once in 10,000 messages
_TICK_BITS = 64
_SHARES_BITS = _TICK_BITS - _CHECK_BITS
_CENTRE_BITS = _SHARES_BITS - 1
_MOST_PHASES_BITS = _CENTRE_BITS - 1
_COUNT_BITS = 16
MOST_COUNT = (1 << _COUNT_BITS) - 1


@dataclass(frozen=True)
class Phases:
    """The codes of one ET's phases in the next few beams."""

    codes: list[int]


@dataclass(frozen=True)
class Shares:
    """The shares of the time of the next few beams, as whole numbers. The last share puts the schedule in force."""

    counts: list[int]


@dataclass(frozen=True)
class Centre:
    """Probe near the earlier probe with this number, counted from 1. For 0, probe anywhere."""

    probe: int


def phase_of(code: int, phase_bits: int) -> float:
    return math.remainder(math.tau * code / (1 << phase_bits), math.tau)


def code_of(phase: float, phase_bits: int) -> int:
    return round(phase / math.tau * (1 << phase_bits)) % (1 << phase_bits)


def encode_phases(codes: Sequence[int], phase_bits: int) -> list[str]:
    groups = _groups(codes, _MOST_PHASES_BITS // phase_bits)
    return [_sealed(_join(group, phase_bits)) for group in groups]


def encode_shares(counts: Sequence[int]) -> list[str]:
    groups = _groups(counts, _SHARES_BITS // _COUNT_BITS)
    return [_sealed(_join(group, _COUNT_BITS).ljust(_SHARES_BITS, "0")) for group in groups]


def encode_centre(probe: int) -> str:
    return _sealed(to_bits(probe, _CENTRE_BITS))


def decode(bits: str, phase_bits: int) -> Phases | Shares | Centre | None:
    """None if the checksum is wrong."""
    content = bits[:-_CHECK_BITS]
    if not content or bits != _sealed(content):
        return None
    if len(content) == _SHARES_BITS:
        return Shares([count for count in _split(content, _COUNT_BITS) if count])
    if len(content) == _CENTRE_BITS:
        return Centre(int(content, 2))
    return Phases(_split(content, phase_bits))


def _sealed(content: str) -> str:
    return content + to_bits(binascii.crc32(content.encode()), _CHECK_BITS)


def _groups(numbers: Sequence[int], size: int) -> list[Sequence[int]]:
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


def _join(numbers: Sequence[int], width: int) -> str:
    return "".join(to_bits(number, width) for number in numbers)


def _split(bits: str, width: int) -> list[int]:
    return [int(bits[first : first + width], 2) for first in range(0, len(bits), width)]
