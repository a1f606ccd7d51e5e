"""Reads TOML, forgiving what editors and keyboards do to it."""

import itertools
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.files.text import MINUS_SIGNS, read_text

MAX_CONFIG_BYTES = 2**20
_MAX_KEY_PARTS = 16
_MAX_INTEGER_BITS = 1024

# A string that never closes still matches: searching it again from each quote inside would take quadratic time.
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?:\\.|[^"\\]|"(?!""))*+"{0,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'|#[^\n]*)""", re.DOTALL
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MAX_KEY_PARTS}}}")
_TO_PLAIN = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("\xa0\u202f\u2009", " "))
_CURLY_QUOTED = re.compile(r"[\u201c\u201e\u2018]([^\n\u201c\u201d\u201e\u2018\u2019]*+)[\u201d\u201c\u2019]")
_COMMA_NUMBER = re.compile(r"^(\s*[\w.]+\s*=\s*[+-]?)(\d+),(\d+)(\s*(?:#.*)?)$")


def read_toml(path: Path) -> dict[str, Any]:
    """The document, with its keys in lower case."""
    return parse_toml(read_text(path, MAX_CONFIG_BYTES), path)


def to_toml(document: Mapping[str, Any], stand_in: Callable[[Any], Any] = lambda value: value) -> str:
    """For a config that was given as a dict, perhaps with numpy's numbers, ranges and paths in it.

    `stand_in` gives what to write in place of any other value.
    """
    import tomli_w

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | range):
            return [plain(item) for item in itertools.islice(value, MAX_CONFIG_BYTES)]
        return os.fsdecode(value) if isinstance(value, os.PathLike) else stand_in(value)

    try:
        return tomli_w.dumps(plain(document))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"the config holds something that TOML cannot: {error}") from None


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    text = _correct_decimal_commas(_correct_characters(text), path)
    _refuse_deep_keys(text, path)
    try:
        document: dict[str, Any] = _lower_keys(tomllib.loads(text), path)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
        hint = "\n  write a path with / or in single quotes" if "\\" in line else ""
        raise InputError(f"{path}: not valid TOML: {error!s:.300}\n  {line}{hint}".rstrip()) from None
    return document


def _refuse_deep_keys(text: str, path: Path) -> None:
    """tomllib takes quadratic time over the parts of a dotted key."""
    code = _STRING_OR_COMMENT.sub(lambda match: "s" + "\n" * match[0].count("\n"), text)
    if deep := _DEEP_KEY.search(code):
        line = code.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {line}: a key has more than {_MAX_KEY_PARTS} parts; text needs quotes")


def _correct_characters(text: str) -> str:
    parts = _STRING_OR_COMMENT.split(text)
    for index in range(0, len(parts), 2):
        code = re.sub(r"\b(?:True|TRUE|False|FALSE)\b", lambda word: word[0].lower(), parts[index])
        parts[index] = _CURLY_QUOTED.sub(r'"\1"', code.translate(_TO_PLAIN))
    return "".join(parts)


def _correct_decimal_commas(text: str, path: Path) -> str:
    lines = text.split("\n")
    sweepable = False
    for index, line in enumerate(lines):
        if line.lstrip().startswith("["):
            sweepable = "experiment" in line.partition("#")[0].lower()
        if match := _COMMA_NUMBER.match(line):
            key, whole, fraction, rest = match.groups()
            if whole != "0" and (sweepable or len(fraction) == 3):
                other = f"the list [{whole}, {fraction}]" if sweepable else f"{whole}{fraction}"
                raise InputError(
                    f"{path}, line {index + 1}: {line.strip():.120} is ambiguous; "
                    f"write {whole:.40}.{fraction:.40} or {other:.100}"
                )
            lines[index] = f"{key}{whole}.{fraction}{rest}"
    return "\n".join(lines)


def _lower_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS:  # Python would refuse even to print it
        raise InputError(f"{path}: the number that begins {hex(value)[:20]} is too large for any key")
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        name = key.strip().lower()
        if name in lowered:
            raise InputError(f"{path}: '{name:.80}' is given twice, in different letter case")
        lowered[name] = item if name == "notes" else _lower_keys(item, path)  # those are the user's own words
    return lowered
