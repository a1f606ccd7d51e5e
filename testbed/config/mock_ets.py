"""Which ETs a simulated bench has."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from testbed.config.paths import absolute_path
from testbed.config.schema import MockSection
from testbed.config.tables import as_list
from testbed.errors import InputError
from testbed.protocols.events import MAX_ET_ID

_DEFAULT_COUNT = 5


@dataclass(frozen=True)
class EtIds:
    """Those of the bench. Where it has them from its experiments' channel files, a point has those of its own."""

    bench: tuple[int, ...]
    by_file: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def of(self, channel_file: str | None) -> tuple[int, ...]:
        return self.by_file.get(channel_file or "", self.bench)


def named_ids(listed: tuple[int, ...], mock: MockSection) -> EtIds | None:
    """None if [mock] and [[et]] leave them to the experiments."""
    if mock.ets:
        return EtIds(_first(mock.ets))
    if listed:
        return EtIds(listed)
    if mock.channel_file:
        return EtIds(_ids_in(mock.channel_file))
    return None


def needed_ids(experiments: list[dict[str, Any]], mock: MockSection, file: Path) -> EtIds:
    """Those of the channel files, and as many as a layout is asked to hold."""
    by_file: dict[str, tuple[int, ...]] = {}
    in_layouts = 0
    for number, table in enumerate(experiments, 1):
        for text in as_list(table.get("channel_file", [])):
            path = absolute_path(text, "channel_file", file, f"{file}: [[experiment]] {number}")
            if path not in by_file:
                by_file[path] = _ids_in(path)
        if "channel_file" not in table and (mock.layout or "layout" in table):
            in_layouts = max(in_layouts, _largest_count(table))
    ids = set().union(*by_file.values()) or set(_first(_DEFAULT_COUNT))
    if in_layouts > len(ids):
        ids.update(_first(in_layouts))
    return EtIds(tuple(sorted(ids)), by_file)


def check_keys_by_et(mock: MockSection, ids: tuple[int, ...], file: Path) -> None:
    if isinstance(mock.frequency_offset_hz, tuple) and len(mock.frequency_offset_hz) != len(ids):
        raise InputError(f"{file}: [mock]: frequency_offset_hz needs one value for each of the {len(ids)} ETs")
    if unknown := set(mock.dead_ets) - set(ids):
        raise InputError(f"{file}: [mock]: dead_ets names ET {min(unknown)}, which is not on the bench")


def _largest_count(table: dict[str, Any]) -> int:
    """A value that is not valid is refused later, with the rest of its experiment."""
    counts = [int(count) for count in as_list(table.get("ets", [])) if count in range(MAX_ET_ID + 1)]
    return max(counts, default=0)


def _first(count: int) -> tuple[int, ...]:
    return tuple(range(1, count + 1))


def _ids_in(channel_file: str) -> tuple[int, ...]:
    from testbed.config.recordings import read_channels

    return tuple(sorted(read_channels(Path(channel_file))[0]))
