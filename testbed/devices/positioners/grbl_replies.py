"""What the lines from a GRBL controller mean. A position is a complex number, x + iy, in the controller's unit."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_PAIR = r"(?P<x>-?\d+\.\d+),(?P<y>-?\d+\.\d+)"
_BANNER = re.compile(r"Grbl\w* (\d+\.\d+\w*)")
_REPORT = re.compile(rf"<(?P<state>\w+(?::\d+)?)\|(?P<frame>[MW])Pos:{_PAIR}[^<]*>")
_OFFSET = re.compile(rf"\[(?P<name>G[\d.]+|TLO):{_PAIR}")
_ACTIVE_SYSTEM = re.compile(r"\[GC:.*\b(G5[4-9](?:\.\d)?)\b")
_SETTING = re.compile(r"\$/?([\w/]+)=(-?\d+(?:\.\d+)?|true|false)")
_OTHER_ANSWER = re.compile(r"\[?HLP:|\[(VER|GC|G54):|\[MSG:.*Unlocked|\$\d+=")
_TRUTHS = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class StatusReport:
    state: str  # with its sub-state, as in Hold:0
    position: complex
    is_work_position: bool

    @property
    def activity(self) -> str:
        return self.state.partition(":")[0]


def version_in(line: str) -> str | None:
    """If the line is a banner."""
    banner = _BANNER.search(line)
    return banner[1] if banner else None


def report_in(line: str) -> StatusReport | None:
    match = _REPORT.fullmatch(line)
    return StatusReport(match["state"], _position(match), match["frame"] == "W") if match else None


def is_answer_to_another_command(line: str) -> bool:
    """Of the answer to $H. With one byte lost or wrong it is another command, which also ends in `ok`."""
    return bool(_OTHER_ANSWER.match(line))


def settings_in(lines: Iterable[str]) -> dict[str, float]:
    """By number, or by their path in FluidNC's config."""
    matches = filter(None, map(_SETTING.match, lines))
    return {match[1]: float(_TRUTHS.get(match[2], match[2])) for match in matches}


def work_offsets_in(lines: list[str]) -> list[complex]:
    """The offsets that a work position may have, from the answers to $G and $#. Empty if they do not tell.

    The first is the whole offset. grblHAL keeps G92 over a reset, but then leaves it out of its reports during a move.
    """
    systems = [match[1] for match in map(_ACTIVE_SYSTEM.match, lines) if match]
    offsets = {match["name"]: _position(match) for match in map(_OFFSET.match, lines) if match}
    if not systems or systems[-1] not in offsets:
        return []
    # A tool offset of z alone is a single number, and so is not among these.
    without_g92 = offsets[systems[-1]] + offsets.get("TLO", 0j)
    return [without_g92 + offsets.get("G92", 0j), without_g92]


def _position(match: re.Match[str]) -> complex:
    return complex(float(match["x"]), float(match["y"]))
