"""Long computations, done beside the bus so that no lease runs out."""

from collections.abc import Callable, Generator
from typing import TypeVar

from testbed.protocols.protocol import Step, compute

T = TypeVar("T")


def computed(function: Callable[..., T], *arguments: object) -> Generator[Step, float, T]:
    results: list[T] = []
    yield compute(lambda: results.append(function(*arguments)))
    return results[0]
