"""Phases and bits, as any protocol handles them."""

import math


def wrap(phase: float) -> float:
    return math.remainder(phase, math.tau)


def to_bits(value: int, width: int) -> str:
    return f"{value:b}".zfill(width)
