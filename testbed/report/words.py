"""The words and units in which keys are shown. A quantity declares its own."""

import json
from collections.abc import Iterable
from pathlib import PureWindowsPath

from testbed.files.text import printable

POWER_NAMES = {"rf": "RF power", "dc": "harvested DC power"}

# A name that is not here reads as itself, without its underscores and its unit.
_WORDS = {
    "ets": "number of ETs",
    "ers": "ERs",
    "protect": "protected ER",
    "target": "target ER",
    "er": "ER",
    "et_ids": "ETs taking part",
    "strongest": "number of ETs trained",
    "noise_db": "meter noise",
    "gain_db": "transmit gain",
    "tx_power_dbm": "transmit power",
    "drift_deg_per_slot": "phase drift",
    "er_velocity_m_s": "velocity of the ER",
    "position_m": "position of the ER",
    "settle_s": "settling time",
    "averages": "samples in a reading",
    "bits": "bits in a window",
    "step_deg": "perturbation step",
    "slots": "planned slots",
    "er_speed_m_s": "speed of the ER",
    "hold_slots": "slots in the hold",
    "maintain": "upkeep in the hold",
    "retrain_below": "retraining threshold",
    "rectenna_file": "rectenna",
    "channel_file": "channel",
    "layout_size_m": "size of the layout",
    "unknown_lo_phase": "unknown LO phase",
}
# By the end of a name. The first that fits counts.
_UNITS = {
    "_deg_per_slot": "°/slot",
    "_m_s": "m/s",
    "_dbm": "dBm",
    "_db": "dB",
    "_deg": "°",
    "_hz": "Hz",
    "_mw": "mW",
    "_ms": "ms",
    "_s": "s",
    "_v": "V",
    "_m": "m",
    "_w": "W",
    "_j": "J",
}
_OWN_UNITS = {"frequency_hz": "MHz", "frequency_walk_hz": "Hz/√s"}
_UPKEEP = {"none": "no upkeep", "retrain": "retraining", "track": "tracking"}
# The values of these say what they are.
_PLAIN_KEYS = {"protocol", "algorithm", "goal", "maintain", "layout", "rectenna_file", "channel_file"}
_PLAIN_KEYS |= {"experiment", "folder", "repeat", "case", "series"}


def words_of(name: str) -> str:
    name = name.removeprefix("planned_")  # which only keeps a key's column apart from a measure's
    return _WORDS.get(name) or _spelled_out(name)


def unit_of(name: str) -> str:
    return _OWN_UNITS.get(name) or _UNITS.get(_suffix(name), "")


def scale_of(name: str) -> float:
    """What 1 in the shown unit is in the stored one."""
    return 1e6 if name == "frequency_hz" else 1.0


def label_of(name: str) -> str:
    return with_unit(words_of(name), unit_of(name))


def own_label(name: str) -> str:
    """Of a protocol's own number, which our words for a key do not fit."""
    return with_unit(_spelled_out(name), _UNITS.get(_suffix(name), ""))


def with_unit(words: str, unit: str) -> str:
    return f"{words} ({unit})" if unit else words


def is_plain(key: str) -> bool:
    return key in _PLAIN_KEYS


def value_text(key: str, value: object) -> str:
    """The value alone, for where its key and unit are already said."""
    if value is None:
        return f"no {words_of(key)}" if is_plain(key) else "not set"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if key == "repeat":
        return f"#{value}"
    if isinstance(value, int | float):
        return f"{value / scale_of(key):.10g}" if key != "seed" else str(value)
    if key == "er_velocity_m_s":
        return _velocity(value, "")
    text = printable(as_text(value))
    if key == "maintain":
        return _UPKEEP.get(text, text)
    if key == "algorithm" and text in ("a1", "a2"):
        return text.upper()
    if key.endswith("_file"):
        return PureWindowsPath(text).stem  # which parts a path at either slash
    return text


def phrase(key: str, value: object) -> str:
    """A setting that can stand by itself, such as "meter noise 0.2 dB"."""
    text = value_text(key, value)
    if is_plain(key):
        return text
    if key == "er_velocity_m_s" and value is not None:
        return "ER at rest" if text == "0" else f"ER moving at {_velocity(value, ' m/s')}"
    if key == "ets":
        return "1 ET" if value == 1 else f"{text} ETs"
    if key == "er":
        return f"ER {text}"
    if key == "ers" and isinstance(value, int):
        return "1 ER" if value == 1 else f"{text} ERs"
    unit = "" if value is None else unit_of(key)
    if not unit:
        return f"{words_of(key)}: {text}"
    gap = "" if unit.startswith("°") else " "
    return f"{words_of(key)} {text}{gap}{unit}"


def phrases(settings: Iterable[tuple[str, object]]) -> str:
    return ", ".join(phrase(key, value) for key, value in settings)


def capitalised(text: str) -> str:
    """Unless its first word is a symbol, such as x."""
    return text if len(text.partition(" ")[0]) == 1 else text[:1].upper() + text[1:]


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _velocity(value: object, unit: str) -> str:
    """An experiment stores it as text, and [mock] as a table."""
    parts = value.values() if isinstance(value, dict) else str(value).split()
    speeds = dict(zip("xyz", map(float, parts), strict=False))
    return " and ".join(f"{speed:g}{unit} along {axis}" for axis, speed in speeds.items() if speed) or "0"


def _spelled_out(name: str) -> str:
    return name.removesuffix(_suffix(name)).replace("_", " ")


def _suffix(name: str) -> str:
    return next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
