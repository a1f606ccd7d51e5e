"""The paper's guarantees for a perfect meter. `slots` is per interval; `gains` are linear power gains."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec

from testbed.errors import ArgumentError
from testbed.protocols.paper.search import Algorithm

P = ParamSpec("P")


def _checked(bound: Callable[P, float]) -> Callable[P, float]:
    @functools.wraps(bound)
    def checked(*arguments: P.args, **named: P.kwargs) -> float:
        try:
            return bound(*arguments, **named)
        except (TypeError, OverflowError) as error:
            raise ArgumentError(f"{bound.__name__}: {error}") from None

    return checked


@_checked
def phase_error_bound(algorithm: Algorithm, bits: int, slots: float) -> float:
    """The largest phase error, in radians, that a search can leave."""
    probes, shrink = _geometry(algorithm, bits)
    if slots < probes:
        raise ArgumentError(f"a window with {bits} bits takes {probes} slots, more than {slots}")
    return math.pi / probes * math.pow(shrink, 1 - slots / probes)


@_checked
def efficiency_bound(algorithm: Algorithm, bits: int, slots: float, gains: Sequence[float]) -> float:
    """The least efficiency that sequential training can reach."""
    incoherent = _incoherent_share(gains)
    return incoherent + (1 - incoherent) * math.cos(phase_error_bound(algorithm, bits, slots)) ** 2


@_checked
def required_slots(algorithm: Algorithm, bits: int, efficiency: float, gains: Sequence[float]) -> float:
    """The slots that guarantee `efficiency`, not yet rounded up to whole windows. At least one window."""
    if not 0 < efficiency <= 1:
        raise ArgumentError(f"efficiency must be above 0 and at most 1, not {efficiency}")
    probes, shrink = _geometry(algorithm, bits)
    incoherent = _incoherent_share(gains)
    if efficiency <= incoherent:
        return probes
    error = math.acos(math.sqrt((efficiency - incoherent) / (1 - incoherent)))
    if error == 0:
        return math.inf
    return probes * (1 + max(0.0, math.log(math.pi / probes / error, shrink)))


def _geometry(algorithm: Algorithm, bits: int) -> tuple[int, int]:
    """Probes in a window, and the least factor by which a window after the first shrinks the set."""
    if algorithm not in ("a1", "a2") or bits < 1:
        raise ArgumentError(f"expected 'a1' or 'a2' and at least 1 bit, not {algorithm!r} and {bits}")
    probes = 1 << bits
    return probes, probes + (algorithm == "a2")


def _incoherent_share(gains: Sequence[float]) -> float:
    if len(gains) == 0 or min(gains) < 0 or max(gains) == 0:
        raise ArgumentError("gains must be linear power gains, at least one of them above 0")
    return sum(gains) / sum(map(math.sqrt, gains)) ** 2
