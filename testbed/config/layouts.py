"""Where the ETs stand when they are spread evenly over a line, a ring or a grid."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec

from testbed.config.schema import LAYOUT_KEYS, ORIGIN, MockSection
from testbed.trial.places import Place

_HEIGHT_M = 2.0  # above the ER, unless layout_centre_m is given
_Offset = tuple[float, float]  # x and y from the centre, for a size of 1


def spread(mock: MockSection, roster: Sequence[int], er_place: Place | None) -> dict[int, Place]:
    """`er_place` is that of [er], so that the ETs stay where they are when an experiment moves the ER."""
    assert mock.layout
    er_x, er_y, er_z = er_place or ORIGIN
    x, y, z = mock.layout_centre_m or (er_x, er_y, er_z + _HEIGHT_M)
    size_m = mock.layout_size_m
    offsets = _SHAPES[mock.layout](len(roster))
    return {et: (x + size_m * dx, y + size_m * dy, z) for et, (dx, dy) in zip(roster, offsets, strict=True)}


def et_places(config: dict[str, Any], parameters: dict[str, Any]) -> dict[int, Place]:
    """Where each ET of a point stood, from the config and the parameters that the results of any release store."""
    tables = {table["id"]: table for table in config["et"]}
    if "et_ids" in parameters:
        roster = [int(et) for et in parameters["et_ids"].split()]
    else:
        roster = list(tables)[: parameters.get("ets")]
    mock = _stored_layout(config, parameters)
    if mock.layout:
        return spread(mock, roster, config["er"].get("position_m"))
    return {et: tuple(place) for et in roster if (place := tables[et].get("position_m"))}


def _stored_layout(config: dict[str, Any], parameters: dict[str, Any]) -> MockSection:
    stored = config.get("mock", {})
    # Hardware has no [mock], and earlier releases no layout: a parameter of that name is then a plug-in's.
    if "layout" not in stored or parameters.get("channel_file"):
        return MockSection()
    keys = {key: parameters.get(key, stored[key]) for key in LAYOUT_KEYS}
    try:
        if isinstance(centre := keys["layout_centre_m"], str):
            keys["layout_centre_m"] = [float(metres) for metres in centre.split()]
        return msgspec.convert(keys, MockSection)
    except (ValueError, msgspec.ValidationError):  # a plug-in's own key, after all
        return MockSection()


def _steps(count: int) -> list[float]:
    """From one end of a length of 1 to the other. A single one is in the middle."""
    if count == 1:
        return [0.0]
    return [index / (count - 1) - 0.5 for index in range(count)]


def _line(count: int) -> list[_Offset]:
    return [(x, 0.0) for x in _steps(count)]


def _ring(count: int) -> list[_Offset]:
    angles = [math.tau * index / count for index in range(count)]
    return [(math.cos(angle) / 2, math.sin(angle) / 2) for angle in angles]


def _grid(count: int) -> list[_Offset]:
    """As square as the count allows. Rows differ by one ET at most, and each spans the whole side."""
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    offsets: list[_Offset] = []
    for row, y in enumerate(_steps(rows), 1):
        in_row = round(count * row / rows) - len(offsets)
        offsets += [(x, y) for x in _steps(in_row)]
    return offsets


_SHAPES = {"line": _line, "ring": _ring, "grid": _grid}
