"""What a section declares of its keys, for the manual and the JSON Schema."""

import ast
import inspect
import textwrap
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec


@dataclass(frozen=True)
class Key:
    name: str
    kind: Any
    default: Any  # as TOML would have it, or None
    is_required: bool
    meaning: str  # in Markdown


def keys_of(section: type[msgspec.Struct]) -> list[Key]:
    meanings: dict[str, str] = {}
    for base in reversed(section.__mro__):
        meanings |= _texts_below_fields(base)
    keys = []
    for field in msgspec.structs.fields(section):
        meaning = meanings.get(field.name, "")
        keys.append(Key(field.name, field.type, _default(section, field), field.required, meaning))
    return keys


def _default(section: type[msgspec.Struct], field: msgspec.structs.FieldInfo) -> Any:
    """A section may fill a default in as it is made."""
    try:
        default = getattr(section(), field.name)
    except (TypeError, ValueError):
        default = None if field.default is msgspec.NODEFAULT else field.default
    with suppress(TypeError):  # a plug-in's may be of any type
        return msgspec.json.decode(msgspec.json.encode(default))
    return None


def _texts_below_fields(section: type) -> dict[str, str]:
    """Python keeps no such text, so it is read from the source."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(section))).body[0]
    except (OSError, TypeError, SyntaxError):
        return {}
    texts = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case (ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text)))):
                texts[name] = " ".join(text.split())
    return texts
