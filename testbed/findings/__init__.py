"""What was found wrong with a bench, a trial or a campaign. It is data until `sentences` words it."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from msgspec import Struct

from testbed.errors import BenchError
from testbed.findings.sentences import as_sentence, worded


class Finding(Struct, frozen=True, array_like=True):
    """A cause of failure, a doubt or a caveat. Results store the code and the values, never the sentence."""

    code: str
    values: dict[str, Any] = {}

    @property
    def cause(self) -> str:
        return worded(self.code, self.values)[0]

    @property
    def remedy(self) -> str:
        return worded(self.code, self.values)[1]

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}" if self.remedy else self.cause


def finding(code: str, **values: Any) -> Finding:
    return Finding(code, values)


def at_ers(found: Iterable[tuple[int, Finding]], among: Collection[int]) -> list[Finding]:
    """One of each code. Among several ERs, it names all that have it."""
    if len(among) == 1:
        return list({each.code: each for _, each in found}.values())
    by_code: dict[str, Finding] = {}
    for er, each in found:
        first = by_code.get(each.code, each)
        by_code[each.code] = Finding(each.code, first.values | {"ers": sorted({*first.values.get("ers", ()), er})})
    return list(by_code.values())


def as_cells(doubts: Sequence[Finding]) -> tuple[str, str]:
    """For a table: the codes, and the causes with their remedies."""
    return " ".join(doubt.code for doubt in doubts), " ".join(as_sentence(str(doubt)) for doubt in doubts)


class CheckError(BenchError):
    """A trial's check found a meter that would have misled the training."""

    def __init__(self, found: Finding) -> None:
        super().__init__(str(found))
        self.finding = found
