"""Measures how well sounding's schedules and nulls are held, with `testbed.simulate`."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
from pandas import DataFrame

import testbed

_SCORED_SEED = 29  # the tracker's constants were chosen with other seeds
_BAD_LINKS = {"burst_probability": 0.03, "burst_dbm": 0, "feedback_bit_error_rate": 0.01}
_SEPARATE_CLOCKS = {"clocks": "separate", "frequency_offset_hz": 3, "settle_s": 0.01}
_FAIR = {"ers": 4}
_NULL = {"ers": 2, "protect": 2}


@dataclass(frozen=True)
class Case:
    name: str
    keys: dict[str, Any]
    drift_deg: float = 0.0
    files: dict[str, str] = field(default_factory=dict)

    def run(self, maintain: list[str], trials: int, hold_slots: int, data: Path | None = None) -> DataFrame:
        files = {key: str(data / name) for key, name in self.files.items() if data}
        mock = {"ers": self.keys["ers"], "noise_db": 0.2, "drift_deg_per_slot": self.drift_deg}
        mock |= files | ({} if "channel_file" in files else {"ets": 16})
        curve = {key: path for key, path in files.items() if key == "rectenna_file"}
        experiment = {"protocol": "sounding", "maintain": maintain, "hold_slots": hold_slots}
        experiment |= self.keys | {"trials": trials, "seed": _SCORED_SEED}
        with tempfile.TemporaryDirectory() as folder:
            config = {"mock": mock, "er": curve, "experiment": [experiment]}
            return testbed.simulate(config, out=Path(folder, "results"), record=0).table("trials")


_T42 = {"channel_file": "channels-techtile.csv"}
_SMS7630 = {"rectenna_file": "rectenna-sms7630.csv"}
CASES = [
    Case("fair, still", _FAIR),
    Case("fair, 0.3°", _FAIR, 0.3),
    Case("fair, 1°", _FAIR, 1),
    Case("sum, 1°", _FAIR | {"goal": "sum"}, 1),
    Case("fair, separate clocks", _FAIR | _SEPARATE_CLOCKS),
    Case("fair, 0.3°, bursts and wrong bits", _FAIR | _BAD_LINKS, 0.3),
    Case("null, still", _NULL),
    Case("null, 0.1°", _NULL, 0.1),
    Case("null, 0.3°", _NULL, 0.3),
    Case("null, 1°", _NULL, 1),
    Case("null, 0.3°, bursts and wrong bits", _NULL | _BAD_LINKS, 0.3),
    Case("fair, 0.3°, T42", _FAIR, 0.3, _T42),
    Case("null, 0.3°, T42", _NULL, 0.3, _T42),
    Case("fair, 0.3°, SMS7630", _FAIR, 0.3, _SMS7630),
    Case("null, 0.3°, SMS7630", _NULL | {"noise_floor_dbm": -71}, 0.3, _SMS7630),
]


def _cell(trials: DataFrame) -> str:
    efficiency = f"{trials.hold_efficiency.mean():.3f}"
    if trials.hold_null_db.isna().all():
        return efficiency
    return f"{trials.hold_null_db.median():.1f} dB, {efficiency}"


@click.command(help=__doc__)
@click.option("--trials", default=20, show_default=True)
@click.option("--hold-slots", default=2500, show_default=True)
@click.option("--maintain", multiple=True, default=["none", "retrain", "track"], show_default=True)
@click.option("--only", default="", help="Only the cases whose names have this text.")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="A folder with channels-techtile.csv and rectenna-sms7630.csv. Without it those cases are left out.",
)
def main(trials: int, hold_slots: int, maintain: tuple[str, ...], only: str, data: Path | None) -> None:
    print(f"| case | {' | '.join(maintain)} |\n{'|---' * (len(maintain) + 1)}|")
    for case in CASES:
        if only in case.name and (data or not case.files):
            table = case.run(list(maintain), trials, hold_slots, data)
            cells = [_cell(table[table.maintain == each]) for each in maintain]
            print(f"| {case.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
