"""What an ER half yields."""

import cmath
import numbers
import operator
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, TypeVar

import msgspec

from testbed.protocols.events import Event, Switch, Tick

T = TypeVar("T")

_ROUNDING = 1e-6  # of a weight, even in single precision


class Step(msgspec.Struct, frozen=True):
    """Tell some ETs an event, or set their weights. Then read the meters if `read`."""

    event: Event | None
    to: Sequence[int] | None = None  # None: the ETs that are listening
    read: bool = False
    work: Callable[[], None] | None = None  # a long computation, which is done beside the bus before the next step
    weights: Mapping[int, complex] | None = None


# Each step that reads is answered with the meter's level: any quantity that rises with power.
Steps = Generator[Step, float, None]

_READ = Step(None, (), read=True)
_NEXT_SLOT = Step(Tick(), read=True)


def slot(bits: str = "", to: Sequence[int] | None = None) -> Step:
    """Tick, with feedback on earlier slots, then read the meters."""
    return Step(Tick(bits), to, True) if bits or to is not None else _NEXT_SLOT


def read() -> Step:
    """A slot in which no ET is told anything."""
    return _READ


def tell(bits: str = "", to: Sequence[int] | None = None) -> Step:
    """Tick without reading the meters."""
    return Step(Tick(bits), to)


def switch(on: bool, to: Sequence[int]) -> Step:
    return Step(Switch(bool(on)), to)


def steer(weights: Mapping[int, complex]) -> Step:
    """Set each ET named to its weight, then read the meters. 0 mutes, and 1 is the ET's gain_db at phase 0."""
    return Step(None, (), True, weights=checked_weights(weights))


def compute(function: Callable[..., T], *arguments: Any) -> Generator[Step, float, T]:
    """For `yield from`: calls the function beside the bus, so that no lease runs out."""
    results: list[T] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            results.append(function(*arguments))
        except (Exception, SystemExit) as error:
            errors.append(error)

    yield Step(None, (), work=work)
    if errors:
        raise errors[0]  # in the protocol, as if it had made the call itself
    return results[0]


def checked_weights(weights: object) -> dict[int, complex]:
    if not isinstance(weights, Mapping):
        raise TypeError(f"weights are a dict of complex numbers by ET, as in {{1: 0.5j}}, not {weights!r:.60}")
    checked = {}
    for et, weight in weights.items():
        if not isinstance(et, numbers.Integral):
            raise TypeError(f"{et!r:.60} is not the id of an ET")
        if not isinstance(weight, numbers.Complex):
            raise TypeError(f"the weight of ET {et} is {weight!r:.60}, and it must be a number")
        if not cmath.isfinite(weight):
            raise ValueError(f"the weight of ET {et} is {weight}, and it must be finite")
        if abs(complex(weight)) > 1 + _ROUNDING:
            raise ValueError(f"the weight of ET {et} has a magnitude of {abs(weight):.7g}, and it must be at most 1")
        checked[operator.index(et)] = complex(weight)
    return checked


def amplitude_of(weight: complex) -> float:
    """One that only rounding keeps from 1 is 1, which any radio can send."""
    amplitude = abs(weight)
    return 1.0 if amplitude > 1 - _ROUNDING else amplitude
