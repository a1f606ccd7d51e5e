"""Measures sounding at its defaults against its bound and against taking turns, with `testbed.simulate`."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
from pandas import DataFrame

import testbed

_SCORED_SEED = 8  # the protocol's constants were chosen on other channels and other noise
_MEASURED = 42  # the ETs of the measured channels
_FLOOR = {"noise_floor_dbm": -71}
_RECTENNAS = ("SMS7630", "P2110B")


@dataclass(frozen=True)
class Case:
    ets: int
    ers: int
    goal: str = "fair"
    rectenna: str = ""
    nulls: int = 0
    note: str = ""
    mock: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        channel = "T42" if self.ets == _MEASURED else f"P{self.ets}"
        if self.nulls:
            task = "one null" if self.nulls == 1 else f"{self.nulls} nulls"
        else:
            task = "one ER" if self.ers == 1 else f"{self.goal}, {self.ers} ERs"
        return ", ".join(filter(None, (task, channel, self.rectenna, self.note)))

    @property
    def needs_data(self) -> bool:
        return self.ets == _MEASURED or bool(self.rectenna)

    def run(self, trials: int, data: Path | None = None) -> DataFrame:
        """A row for each trial. `over_turns` is the goal's true value over that of taking turns."""
        channel = {"channel_file": str(data / "channels-techtile.csv")} if self.ets == _MEASURED else {"ets": self.ets}
        curve = {"rectenna_file": str(data / f"rectenna-{self.rectenna.lower()}.csv")} if self.rectenna else {}
        experiment = {"protocol": "sounding", "goal": self.goal, "trials": trials, "seed": _SCORED_SEED}
        if self.nulls:
            experiment["protect"] = [list(range(2, self.nulls + 2))]
        mock = {"ers": self.ers, "noise_db": 0.2} | channel | curve | self.mock
        with tempfile.TemporaryDirectory() as folder:
            config = {"mock": mock, "er": curve, "experiment": [experiment]}
            results = testbed.simulate(config, out=Path(folder, "results"), jobs=1)
            table = results.table("trials").set_index("trial")
            ers = results.table("receivers")
        by_trial = ers[ers.role == "served"].groupby("trial")[["true_power_w", "turns_power_w"]]
        values = by_trial.sum() if self.goal == "sum" else by_trial.min()
        return table.assign(over_turns=values.true_power_w / values.turns_power_w)


GOALS = [
    *(Case(ets, ers, goal) for goal in ("fair", "sum") for ets, ers in ((16, 4), (42, 4), (42, 8))),
    Case(16, 1),
    Case(64, 1),
]
RECTENNAS = [
    Case(ets, 4, rectenna=rectenna, note=note, mock=mock)
    for note, mock in (("", {}), ("floor", _FLOOR))
    for rectenna in _RECTENNAS
    for ets in (16, 42)
]
NULLS = [
    Case(16, 2, nulls=1),
    Case(16, 2, nulls=1, note="floor", mock=_FLOOR),
    Case(42, 2, nulls=1, note="floor", mock=_FLOOR),
    Case(16, 4, nulls=3),
    Case(16, 2, nulls=1, rectenna="SMS7630", note="floor", mock=_FLOOR),
    Case(16, 2, nulls=1, note="drift 0.1° a slot", mock={"drift_deg_per_slot": 0.1}),
    Case(3, 2, nulls=1),
]
TROUBLE = [
    Case(16, 4, note="1 dB of noise", mock={"noise_db": 1.0}),
    Case(16, 4, note="drift 1° a slot", mock={"drift_deg_per_slot": 1.0}),
    Case(16, 4, note="3% bursts of 0 dBm", mock={"burst_probability": 0.03, "burst_dbm": 0}),
    Case(16, 4, note="floor of -18 dBm", mock={"noise_floor_dbm": -18}),
    Case(16, 4, note="3% of bits wrong", mock={"feedback_bit_error_rate": 0.03}),
    Case(16, 4, rectenna="P2110B", note="floor, 20 dBm", mock=_FLOOR | {"tx_power_dbm": 20}),
    Case(3, 4),
]


def _cost(case: Case, trials: DataFrame) -> str:
    slots = trials.slots / case.ets
    return f"{slots.mean():.1f}, {slots.max():.1f} | {trials.feedback_bits.mean() / case.ets:.0f}"


def goal_row(case: Case, trials: DataFrame) -> str:
    efficiency = f"{trials.efficiency.mean():.3f}, {trials.efficiency.min():.3f}"
    over_turns = f"{trials.over_turns.mean():.2f}, {trials.over_turns.min():.2f}"
    return f"| {case.name} | {efficiency} | {over_turns} | {_cost(case, trials)} |"


def null_row(case: Case, trials: DataFrame) -> str:
    depths = f"{trials.null_db.median():.0f} | {trials.null_db.quantile(0.9):.0f}"
    return f"| {case.name} | {depths} | {trials.efficiency.mean():.3f} | {_cost(case, trials)} |"


_COST = "slots an ET: mean, most | bits an ET"
_GOAL_HEADING = f"| case | efficiency: mean, least | over taking turns: mean, least | {_COST} |"
_NULL_HEADING = f"| case | median, dB | nine trials of ten, dB | efficiency | {_COST} |"
_TABLES = {
    "goals": (_GOAL_HEADING, goal_row, GOALS),
    "rectennas": (_GOAL_HEADING, goal_row, RECTENNAS),
    "nulls": (_NULL_HEADING, null_row, NULLS),
    "trouble": (_GOAL_HEADING, goal_row, TROUBLE),
}


@click.command(help=__doc__)
@click.option("--trials", default=100, show_default=True)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="A folder with channels-techtile.csv and the two rectenna curves. Without it those cases are left out.",
)
@click.argument("parts", nargs=-1, type=click.Choice(list(_TABLES)))
def main(trials: int, data: Path | None, parts: tuple[str, ...]) -> None:
    for heading, row, cases in (_TABLES[name] for name in parts or _TABLES):
        print(f"\n{heading}\n{'|---' * (heading.count('|') - 1)}|")
        for case in cases:
            if data or not case.needs_data:
                print(row(case, case.run(trials, data)), flush=True)


if __name__ == "__main__":
    main()
