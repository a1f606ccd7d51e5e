"""A protocol's own numbers, until the trial stores them."""

import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

MOST_NAMES = 32  # in a campaign: so many to record, and so many to trace
_NAME = re.compile("[a-z][a-z0-9_]{0,39}")
_DERIVED = ("_low", "_high", "_n", "_never")  # the summary adds these to a name, which another trial may bring

Numbers = dict[str, float | None]


@dataclass
class Notes:
    """Those of the trial, or those of its slots. `taken` are the names of the columns that are there already."""

    taken: Sequence[Collection[str]] = ()
    numbers: Numbers = field(default_factory=dict)
    names: set[str] = field(default_factory=set)

    def add(self, given: Mapping[str, object]) -> None:
        for name, value in given.items():
            if name not in self.names:
                self._admit(name)
            self.numbers[name] = _as_number(name, value)

    def take(self) -> Numbers:
        taken = self.numbers
        self.numbers = {}
        return taken

    def _admit(self, name: str) -> None:
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!r:.60} cannot name a column; it must be a-z, then up to 39 of a-z, 0-9 and _")
        if name.endswith(_DERIVED):
            ending = name[name.rindex("_") :]
            raise ValueError(f"{name!r} ends in {ending}, as columns of the summary do; choose another ending")
        if any(name in names for names in self.taken):
            raise ValueError(f"{name!r} is already a column of the results; choose another name, such as 'my_{name}'")
        if len(self.names) == MOST_NAMES:
            raise ValueError(f"{name!r} is one name too many; the limit is {MOST_NAMES}")
        self.names.add(name)


def _as_number(name: str, value: object) -> float | None:
    if value is None:
        return None
    if getattr(value, "shape", None) == ():  # numpy's scalars, among which its bool is no number
        value = value.item()  # type: ignore[attr-defined]
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r:.60}, and it must be a real number or None")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}, and it must be finite; None says that there is no value")
    return float(value)
