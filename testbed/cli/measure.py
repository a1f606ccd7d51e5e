"""Commands that measure a curve and write it down."""

import math
import os
from pathlib import Path

import click

from testbed.bench.calibrate import calibration_rows, present_level_dbm
from testbed.bench.channels import MeasuredChannel, measure_channels
from testbed.bench.sweep import fit_sweep, sweep_phase
from testbed.campaign.folder import dated
from testbed.cli.display import figures_option, hold_bench, print_table
from testbed.cli.options import PATH, Number, bar, id_option, say, with_config
from testbed.config import Config
from testbed.config.schema import MockSection
from testbed.devices.meters.reading import describe
from testbed.errors import InputError
from testbed.files.toml import to_toml
from testbed.protocols.receivers import HUB
from testbed.report.tables.exports import write_csv
from testbed.report.tables.summary import mode_label

_er_option = click.option("--er", type=int, default=HUB, help="The ER whose meter to read. Default: 1, the hub.")


@click.command()
@id_option
@click.option("--against", type=int, multiple=True, help="An ET to hold at phase 0. Default: the lowest other id.")
@click.option("--steps", type=click.IntRange(4, 3600), default=24, show_default=True, help="Phases in the circle.")
@click.option("--out", type=PATH, help="Folder for sweep.csv and sweep.png. Default: results/sweep-DATE-TIME.")
@_er_option
@figures_option
@with_config()
def sweep(
    config: Config, et: int, against: tuple[int, ...], steps: int, er: int, out: Path | None, figures: str | None
) -> None:
    """It draws in the terminal too."""
    from testbed.report.sweep import write_sweep

    others = list(against) or [other for other in config.ets if other != et][:1]
    if not others or et in others:
        raise InputError("a sweep needs another ET to interfere with")
    folder = out or dated("sweep")
    if (folder / "sweep.csv").exists() or (folder / "sweep.png").exists():
        raise InputError(f"{folder} already holds a sweep; choose another --out")
    with hold_bench(config, "sweep", [et, *others], [er]) as session:
        session.arm()
        points = sweep_phase(session, et, others, steps)
    levels = [reading.level for _, reading in points]
    for degrees, reading in points:
        say(f"{degrees:6.1f}°  {bar(reading.level / max(levels) if max(levels) > 0 else 0)}  {describe(reading)}")
    peak = math.degrees(fit_sweep(points).phase) % 360
    where = f" at ER {er}" if len(config.ers) > 1 else ""
    title = f"ET {et} against ET {', '.join(map(str, others))}{where}: fitted peak at {peak:.1f}°"
    write_sweep(
        folder, points, title, mode_label(config.bench.mode), session.meter.power_kind, session.meter.unit, figures
    )
    say(f"{title}\nPlot: {folder / 'sweep.png'}")


@click.command()
@click.option("--id", "et", type=int, help="Step only this ET. Default: the lowest id, and then the beam of all.")
@click.option("--out", type=PATH, default="calibration.csv", show_default=True, help="The table to write.")
@click.option(
    "--reference-dbm",
    type=Number(-100, 60),
    help="True RF power at the meter from that one ET at its gain_db. Without it the table is relative.",
)
@click.option(
    "--keep-level", is_flag=True, help="Take that power from the meter, if it gives RF watts; mend only the shape."
)
@click.option("--span-db", type=Number(3, 200), default=40.0, show_default=True, help="How far below gain_db to begin.")
@click.option("--step-db", type=Number(0.25, 10), default=1.0, show_default=True, help="The step of the gain.")
@_er_option
@with_config()
def calibrate(
    config: Config,
    et: int | None,
    out: Path,
    reference_dbm: float | None,
    keep_level: bool,
    span_db: float,
    step_db: float,
    er: int,
) -> None:

    if out.exists():
        raise InputError(f"{out} exists; choose another --out")
    if keep_level and reference_dbm is not None:
        raise InputError("give --reference-dbm or --keep-level, not both")
    roster = list(config.ets) if et is None else [et]
    config.require_ets(roster)
    if step_db % (own_db := max(config.ets[number].gain_step_db for number in roster)):
        raise InputError(f"--step-db must be a multiple of {own_db:g}, the radio's own step")
    with hold_bench(config, "calibrate", roster, [er]) as session:
        points = calibration_rows(session, span_db, step_db)
        if keep_level:
            reference_dbm = present_level_dbm(session)
    names = ["volts" if session.meter.unit == "V" else "raw", "relative_db" if reference_dbm is None else "rf_dbm"]
    write_csv(out, [*names, "mode"], [(raw, db + (reference_dbm or 0), config.bench.mode) for raw, db in points])
    table = "[er]" if len(config.ers) == 1 else f"the [[er]] with id = {er}"
    advice = f"Name it as calibration_file in {table}, in place of any detector or load_ohm."
    say(f"Wrote {len(points)} rows to {out}. {advice}")
    if config.bench.mode == "emulated" and (detector := config.ers[er].scale.detector) and not config.mock.detector:
        say(f'So that the emulated meter keeps its detector, also set detector = "{detector}" in [mock].')


@click.command()
@click.option("--out", type=PATH, default="channel.csv", show_default=True, help="The channel file to write.")
@with_config()
def sound(config: Config, out: Path) -> None:
    """Transmits at the configured gains. With the file, `testbed simulate` repeats this bench."""
    if out.exists():
        raise InputError(f"{out} exists; choose another --out")
    with hold_bench(config, "sound", list(config.ets), config.ers) as session:
        found = measure_channels(session)
    tx_dbm = MockSection().tx_power_dbm
    _write_channels(out, found, tx_dbm, config.bench.mode)
    for er, own in found.items():
        if len(found) > 1:
            say(f"At ER {er}:")
        _show_channel(own)
    say(f"Wrote {out}. To simulate this bench, use:\n")
    # [mock] has one kind of meter, so it takes the noisiest.
    floors_dbm = [round(own.noise_floor_dbm, 1) for own in found.values() if own.noise_floor_dbm is not None]
    mock = {
        "channel_file": os.path.relpath(out, config.path.parent),
        "tx_power_dbm": tx_dbm,
        "unknown_lo_phase": True,  # as on the bench, each trial begins from other phases
        "noise_db": round(max(own.noise_db for own in found.values()), 3),
        "noise_floor_dbm": max(floors_dbm, default=None),
    }
    say(to_toml({"mock": mock}))


def _write_channels(out: Path, found: dict[int, MeasuredChannel], tx_dbm: float, mode: str) -> None:
    columns = ["trial", "er", "et", "gain_db", "phase_deg", "mode"]
    if len(found) == 1:
        columns.remove("er")
    rows = []
    for er, own in found.items():
        for et, dbm in own.power_dbm.items():
            cells = {"trial": 1, "er": er, "et": et, "mode": mode}
            cells |= {"gain_db": round(dbm - tx_dbm, 4), "phase_deg": round(own.phase_deg[et], 3)}
            rows.append([cells[column] for column in columns])
    write_csv(out, columns, rows)


def _show_channel(found: MeasuredChannel) -> None:
    shown = [(et, f"{dbm:.2f}", f"{found.phase_deg[et]:.1f}") for et, dbm in found.power_dbm.items()]
    print_table(["ET", "alone, dBm", "phase, degrees"], shown, left_columns=1)
    for doubt in found.doubts:
        say(f"Doubt ({doubt.code}): {doubt}.")
    say(f"Aligned, they would give {found.optimum_dbm:.2f} dBm.")
