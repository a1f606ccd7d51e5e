"""The texts on a figure that come from its table."""

import textwrap
from collections.abc import Mapping, Sequence

from testbed.report.charts.chart import Values
from testbed.report.words import as_text, capitalised, is_plain, label_of, phrase, value_text

_CHARACTER_EMS = 0.56  # the mean width of a character
_MOST_LINES = 3
_MOST_LINES_TO_DIFFER = 6


def literal(text: str) -> str:
    """A dollar sign in a user's name is a dollar sign."""
    return text.replace("$", r"\$")


def characters_in(inches: float, font_size: float) -> int:
    return max(4, int(inches * 72 / (font_size * _CHARACTER_EMS)))


def wrapped(text: str, characters: int, most_lines: int = _MOST_LINES) -> str:
    """Matplotlib's own wrapping comes after its layout, too late to make room."""
    lines = textwrap.wrap(text, characters, break_on_hyphens=False)
    if len(lines) > most_lines:
        rest = " ".join(lines[most_lines - 1 :])
        lines[most_lines - 1 :] = [f"{rest[: characters - 1]}…"]
    return literal("\n".join(lines))


def spellings(key: str, value: object) -> list[str]:
    """By which the user may name a value, the most exact first."""
    raw = as_text(value)
    text = value_text(key, value)
    return [f"{key}={raw}", f"{key}={text}", raw, text]


class Namer:
    """Names the lines, panels or categories that some keys make. `own` are the user's words."""

    def __init__(self, keys: Sequence[str], own: Mapping[str, str], under_a_title: bool = False) -> None:
        self._keys = keys
        self._own = own
        self._is_bare = under_a_title and len(keys) == 1

    @property
    def title(self) -> str | None:
        """What its names leave unsaid."""
        if not self._is_bare:
            return None
        key = self._keys[0]
        return self._own.get(key) or (None if is_plain(key) else literal(capitalised(label_of(key))))

    def names(self, groups: Sequence[Values], characters: int, most_lines: int = _MOST_LINES) -> list[str]:
        for lines in (most_lines, _MOST_LINES_TO_DIFFER):
            names = [self._name(values, characters, lines) for values in groups]
            if len(set(names)) == len(names):
                return names
        # Two files may have one name, and two long names one beginning.
        ends = [", ".join(map(as_text, values))[-characters * most_lines :] for values in groups]
        return [wrapped(end, characters, most_lines + 1) for end in ends]

    def _name(self, values: Values, characters: int, most_lines: int) -> str:
        pairs = list(zip(self._keys, values, strict=True))
        own = [self._own_name(key, value) for key, value in pairs]
        ours = [value_text(key, value) if self._is_bare else phrase(key, value) for key, value in pairs]
        if any(own):
            return ", ".join(theirs or literal(text) for theirs, text in zip(own, ours, strict=True))
        if len(", ".join(ours)) > characters >= max(map(len, ours), default=0) and len(ours) <= most_lines:
            return literal(",\n".join(ours))  # so that no value is parted from its unit
        return wrapped(", ".join(ours), characters, most_lines)

    def _own_name(self, key: str, value: object) -> str | None:
        text = value_text(key, value)
        for spelling in spellings(key, value):
            if spelling in self._own:
                return self._own[spelling]
        if key in self._own and not self._is_bare:
            return f"{self._own[key]} = {literal(text)}"
        return None
