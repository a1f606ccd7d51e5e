"""What differs between the folders of an overlay."""

from collections.abc import Sequence
from typing import Any

import msgspec

from testbed.config.schema import MockSection
from testbed.report.tables.summary import mode_label
from testbed.report.words import as_text
from testbed.results.reader import Reader

_MAX_CHARACTERS = 300


def what_differs(readers: Sequence[Reader]) -> list[list[str]]:
    """For each setting that is not the same in all: its name, then its value in each folder."""
    shared = set.intersection(*({point["name"] for point in reader.config["experiment"]} for reader in readers))
    # Hardware has no [mock], and beside it a model's defaults would bury what was chosen.
    defaults = msgspec.json.decode(msgspec.json.encode(MockSection()))
    mocks = [reader.config.get("mock", {}) for reader in readers if reader.has_truth]
    mock_keys = [key for mock in mocks for key, value in mock.items() if value != defaults.get(key)]
    settings = [_settings(reader, shared, mock_keys) for reader in readers]
    rows = []
    for name in dict.fromkeys(name for own in settings for name in own):
        values = [own.get(name) for own in settings]
        if any(value != values[0] for value in values):
            rows.append([name, *("not set" if value is None else _short(as_text(value)) for value in values)])
    return rows


def _short(text: str) -> str:
    return text[:_MAX_CHARACTERS] + "…" * (len(text) > _MAX_CHARACTERS)


def _settings(reader: Reader, shared: set[str], mock_keys: list[str]) -> dict[str, Any]:
    config = reader.config
    found: dict[str, Any] = {"mode": mode_label(reader.mode, reader.engine)}
    found |= {f"[notes] {key}": value for key, value in reader.notes.items()}
    for table, keys in config.items():
        if isinstance(keys, dict) and table not in ("notes", "mock"):
            found |= {f"[{table}] {key}": value for key, value in keys.items()}
    if reader.has_truth:
        found |= {f"[mock] {key}": config.get("mock", {}).get(key) for key in mock_keys}
    found.pop("[bench] mode", None)
    for key in dict.fromkeys(key for et in config["et"] for key in et):
        values = [et.get(key) for et in config["et"]]
        found[f"[[et]] {key}"] = values[0] if all(value == values[0] for value in values) else values
    found["experiments"] = sorted({point["name"] for point in config["experiment"]})
    swept: dict[str, dict[str, Any]] = {}
    for point in config["experiment"]:
        for key in (key for key in point if point["name"] in shared and key not in ("name", "point")):
            swept.setdefault(f"{point['name']}: {key}", {})[repr(point[key])] = point[key]
    for name, distinct in swept.items():
        values = [*distinct.values()]
        found[name] = values if len(values) > 1 else values[0]
    return found
