"""What the ETs hear in each tracked slot, and what each makes of it.

In every slot each ET tosses its coin for a row of signs. The hub knows all rows, so a few bits can pick one column: a
sign for every ET. One column corrects the ETs' phases for good, and another dithers them for this slot alone.
"""

import random
from typing import NamedTuple

from testbed.protocols.phases import to_bits

CORRECTIONS = 32  # the columns to choose from
DITHERS = 64
CORRECTION_SIZES = [0.0005 * 2.2**code for code in range(8)]  # radians
DITHER_SIZES = [0.0, *(0.004 * 2**code for code in range(7))]

_WIDTHS = (5, 3, 3, 6)  # of the fields of a Nudge
_CHECK_BITS = 6
_GENERATOR = 0b1101111  # of a CRC that finds any three wrong bits among 31
LONGEST = sum(_WIDTHS) + _CHECK_BITS


class Nudge(NamedTuple):
    correction: int
    correction_size: int
    dither_size: int
    dither: int = 0  # only a null needs a choice, so 0 is not sent


def toss(coin: random.Random) -> bytes:
    """One ET's row of signs, as bits: first those of the corrections, then those of the dithers."""
    return coin.randbytes((CORRECTIONS + DITHERS) // 8)


def turns_of(nudge: Nudge, row: bytes) -> tuple[float, float]:
    """The ET's correction and its dither, in radians."""
    correction = _sign(row, nudge.correction) * CORRECTION_SIZES[nudge.correction_size]
    dither = _sign(row, CORRECTIONS + nudge.dither) * DITHER_SIZES[nudge.dither_size]
    return correction, dither


def encode(nudge: Nudge) -> str:
    fields = [to_bits(value, width) for value, width in zip(nudge, _WIDTHS, strict=True)]
    content = "".join(fields if nudge.dither else fields[:-1])
    return content + _check(content)


def decode(bits: str) -> Nudge | None:
    """None if a bit is wrong."""
    content = bits[:-_CHECK_BITS]
    if bits != content + _check(content):
        return None
    values = []
    for width in _WIDTHS:
        values.append(int(content[:width] or "0", 2))
        content = content[width:]
    return Nudge(*values)


def _sign(row: bytes, column: int) -> int:
    byte, bit = divmod(column, 8)
    return 1 if row[byte] >> bit & 1 else -1


def _check(content: str) -> str:
    remainder = 0
    for bit in content + "0" * _CHECK_BITS:
        remainder = remainder << 1 | (bit == "1")
        if remainder >> _CHECK_BITS:
            remainder ^= _GENERATOR
    return to_bits(remainder, _CHECK_BITS)
