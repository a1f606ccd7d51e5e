"""The files that are derived from results.sqlite. Each appears whole or not at all."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from testbed.campaign.folder import CONFIG_USED
from testbed.errors import TestbedError
from testbed.files.csv_lines import csv_lines
from testbed.report.tables.differences import difference_rows
from testbed.report.tables.spot import spot_rows
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader
from testbed.results.rows import (
    Rows,
    beam_rows,
    further_slot_rows,
    phase_rows,
    receiver_rows,
    scan_rows,
    slot_rows,
    trial_rows,
    unfinished_rows,
)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    draft = path.with_name(f".{path.name[:60]}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        _replace(path, draft)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _replace(path: Path, draft: Path) -> None:
    try:
        draft.replace(path)
    except PermissionError as error:  # on Windows, for as long as a spreadsheet has it open
        raise TestbedError(
            f"cannot write {path}: {error.strerror}. If a program has it open, close that and try again"
        ) from None


def write_csv(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as file:
        file.writelines(csv_lines([names]))
        file.writelines(csv_lines(rows))


def write_exports(reader: Reader, slots: bool = True) -> None:
    write_csv(reader.folder / "trials.csv", *trial_rows(reader))
    write_csv(reader.folder / "phases.csv", *phase_rows(reader))
    points = summarise(reader)
    if reader.has_scans:
        write_csv(reader.folder / "scan.csv", *scan_rows(reader))
        write_csv(reader.folder / "spots.csv", *spot_rows(reader, points))
    _write_if_any(reader.folder / "differences.csv", difference_rows(reader, points))
    if reader.has_receivers:
        write_csv(reader.folder / "receivers.csv", *receiver_rows(reader))
        _write_if_any(reader.folder / "beams.csv", beam_rows(reader))
    if reader.config_text is not None:
        with replacing(reader.folder / CONFIG_USED) as file:
            file.write(reader.config_text)
    if slots:
        write_csv(reader.folder / "slots.csv", *slot_rows(reader))
        _write_if_any(reader.folder / "further_slots.csv", further_slot_rows(reader))
        _write_if_any(reader.folder / "unfinished.csv", unfinished_rows(reader))
    else:  # earlier ones may lack trials
        for name in ("slots.csv", "further_slots.csv", "unfinished.csv"):
            (reader.folder / name).unlink(missing_ok=True)


def _write_if_any(path: Path, table: Rows) -> None:
    names, rows = table
    if first := next(rows, None):
        write_csv(path, names, itertools.chain([first], rows))
    else:  # as when an attempt that was running at the last export has completed
        path.unlink(missing_ok=True)
