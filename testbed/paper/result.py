"""What each figure hands back. Each is made by a function of the share of the paper's trials to run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from testbed.report.charts.chart import Chart, Row

ORIGIN = "simulated: the paper's channel, a perfect meter, no RF"
SEED = 1
MILLIWATTS = 1e3


@dataclass(frozen=True)
class PaperClaim:
    text: str
    paper: str
    ours: str
    agrees: bool

    def cells(self) -> tuple[str, str, str, str]:
        return self.text, self.paper, self.ours, "agrees" if self.agrees else "DISAGREES"


@dataclass(frozen=True)
class Reproduction:
    title: str
    chart: Chart
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    claims: list[PaperClaim]


def mark(kind: str, **columns: Any) -> Row:
    return {"kind": kind, "mode": ORIGIN, **columns}
