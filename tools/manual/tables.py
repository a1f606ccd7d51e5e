"""The manual's tables, from the declarations in the code. A page asks for one between two comments:

<!-- generated: keys testbed.config.schema:BusSection -->
<!-- end -->

A block of keys may name some of them, after its sections. The page's next block of those sections then has the rest.
"""

import json
import pkgutil
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
from msgspec import inspect

import testbed
from testbed.cli import COMMANDS, main
from testbed.config.keys import Key, keys_of
from testbed.config.tables import key_types
from testbed.findings import sentences
from testbed.results import quantities
from testbed.results.columns import OTHER_COLUMNS
from testbed.trial.records import TrialSettings

BLOCK = re.compile(r"(<!-- generated: (.*?) -->\n)(.*?)(<!-- end -->)", re.DOTALL)

_OF_EVERY_CONFIG = ("argument", "option", "mode")
_ONLY_SOMETIMES = {"trials": ["underflows"], "differences": ["left_out"]}
_PLACEHOLDER = re.compile(r"\{(\w+)[^}]*\}")
_FILLED_IN = {
    "table": "`[er]`", "calibrate": "`testbed calibrate`", "ets": "an ET", "readings": "N", "share": "some",
    "raw": "VALUE", "unit": "UNIT", "answers_in": "OTHER", "choices": "OTHER",
}  # fmt: skip


def regenerated(page: str) -> str:
    kinds = _KINDS | {"keys": partial(_keys, set())}

    def block(found: re.Match[str]) -> str:
        kind, *arguments = found[2].split()
        return f"{found[1]}\n{kinds[kind](*arguments)}\n\n{found[4]}"

    return BLOCK.sub(block, page)


def _markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cell.replace('|', '/') for cell in line)} |" for line in lines)


def _keys(listed: set[tuple[str, ...]], *words: str) -> str:
    """`listed` has the sections and the name of each key that the page has shown so far."""
    places = [word for word in words if ":" in word]
    declared = {key.name: key for place in places for key in keys_of(pkgutil.resolve_name(place))}
    names = [word for word in words if word not in places]
    keys = [declared[name] for name in names or declared if (*places, name) not in listed]
    listed.update((*places, key.name) for key in keys)
    rows = [(f"`{key.name}`", _default(key), _values(inspect.type_info(key.kind)), _meaning(key)) for key in keys]
    return _markdown(("key", "default", "values", "meaning"), rows)


def _meaning(key: Key) -> str:
    if not key.meaning:
        raise click.ClickException(f"the key {key.name} has no text below its declaration")
    return key.meaning


def _default(key: Key) -> str:
    if key.is_required:
        return "required"
    return "" if key.default is None or isinstance(key.default, dict) else _as_toml(key.default)


def _as_toml(value: Any) -> str:
    return f"{value:.12g}" if type(value) in (int, float) else f"`{json.dumps(value)}`"


def _values(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata(extra_json_schema={"enum": choices}) | inspect.LiteralType(values=choices):
            return ", ".join(map(_as_toml, choices))
        case inspect.Metadata():
            return _values(kind.type)
        case inspect.UnionType():
            return ", or ".join(_values(each) for each in kind.types if not isinstance(each, inspect.NoneType))
        case inspect.IntType() | inspect.FloatType():
            low = _number(kind.ge) if kind.ge is not None else f"above {kind.gt:g}"
            high = _number(kind.le) if kind.le is not None else f"below {kind.lt:g}"
            return f"{low} to {high}"
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text"
        case inspect.TupleType():
            return f"{len(kind.item_types)} numbers"
        case inspect.StructType():
            return "a table"
    return "a list"


def _number(limit: float) -> str:
    return f"{limit:.2g}" if abs(limit) >= 1e9 else f"{limit:,.9g}"


def _commands() -> str:
    rows = [(f"[`testbed {name}`](#testbed-{name})", summary) for name, (_, summary) in COMMANDS.items()]
    return _markdown(("command", "what it does"), rows)


def _options() -> str:
    parts = []
    for name in COMMANDS:
        command = main.get_command(click.Context(main), name)
        context = click.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context))
        parts += [f"### testbed {name}", f"`testbed {name} {usage}`", " ".join((command.help or "").split())]
        options = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
        rows = [_option(option, context) for option in options if option.name not in _OF_EVERY_CONFIG]
        if rows:
            parts.append(_markdown(("option", "meaning"), rows))
    return "\n\n".join(parts)


def _option(option: click.Option, context: click.Context) -> tuple[str, str]:
    if not option.help:
        raise click.ClickException(f"{option.opts[0]} of {context.info_name} has no help")
    usage, _ = option.get_help_record(context) or ("", "")
    sentences_of_it = [option.help]
    if option.show_default:
        sentences_of_it.append(f"Default: {option.default}.")
    if option.required:
        sentences_of_it.append("It is required.")
    if option.multiple:
        sentences_of_it.append("It may be repeated.")
    return f"`{usage}`", " ".join(sentences_of_it)


def _columns(file: str, *described_above: str) -> str:
    """Those that the files `described_above` have too are only named."""
    names = [*_headers()[file], *_ONLY_SOMETIMES.get(file, ())]
    known = {name for other in described_above for name in _headers()[other]}
    declared = quantities.OF_A_TRIAL | quantities.OF_AN_ER | quantities.OF_A_SLOT | quantities.OF_AN_ET
    meanings = {name: each.meaning or each.words for name, each in (declared | quantities.OVER_THE_SERVED).items()}
    meanings |= OTHER_COLUMNS
    rows = [(f"`{name}`", meanings[name]) for name in names if name not in known]
    if same := [f"`{name}`" for name in names if name in known]:
        rows.insert(0, (", ".join(same), f"As in {' and '.join(f'`{other}.csv`' for other in described_above)}."))
    return _markdown((f"column of `{file}.csv`", "meaning"), rows)


@cache
def _headers() -> dict[str, list[str]]:
    """Those that a campaign really writes, without its keys."""
    scan = {"x_m": [0, 0.01], "y_m": [0, 0.01], "step_m": 0.01}
    experiment = {"protocol": "sounding", "goal": ["fair", "sum"], "trials": 2, "hold_slots": 2, "scan": scan}
    config = {"mock": {"ets": 3, "ers": 2, "layout": "ring"}, "experiment": [experiment]}
    config["er"] = [{"id": 1}, {"id": 2, "position_m": [1, 0, 0]}]
    keys = {*experiment, *key_types(TrialSettings), *key_types(testbed.get_protocol("sounding").settings)}
    keys -= {"protocol", "ets"}
    with tempfile.TemporaryDirectory() as folder:
        testbed.simulate(config, out=folder, jobs=1)
        first_lines = {path.stem: path.read_text().partition("\n")[0] for path in Path(folder).glob("*.csv")}
    return {file: [name for name in line.split(",") if name not in keys] for file, line in first_lines.items()}


def _doubts() -> str:
    rows = []
    for code, (cause, remedy) in sentences.DOUBTS.items():
        effect, in_every_mode = sentences.EFFECTS[code]
        rows.append(
            (f"`{code}`", _sentence(cause), "every" if in_every_mode else "hardware", effect, _sentence(remedy))
        )
    return _markdown(("code", "what it means", "mode", "effect on the numbers", "what to do"), rows)


def _failures() -> str:
    rows = [(f"`{code}`", _sentence(cause), _sentence(remedy)) for code, (cause, remedy) in sentences.FAILURES.items()]
    return _markdown(("code", "what it means", "what to do"), rows)


def _sentence(template: str) -> str:
    return sentences.as_sentence(_PLACEHOLDER.sub(lambda found: _FILLED_IN.get(found[1], "X"), template))


_KINDS: dict[str, Callable[..., str]] = {
    "commands": _commands,
    "options": _options,
    "columns": _columns,
    "doubts": _doubts,
    "failures": _failures,
}
