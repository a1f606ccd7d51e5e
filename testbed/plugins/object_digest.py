"""A digest of a protocol that is given as an object. A notebook has no file to read, so this goes by the bytecode."""

import contextlib
import dataclasses
import dis
import functools
import itertools
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import msgspec

from testbed.plugins.digests import digest_of_file, digest_of_parts
from testbed.plugins.sources import is_installed
from testbed.protocols.protocol import Protocol

_CONSTANTS = (bool, int, float, complex, str, bytes, range, type(None))
# The modules of objects that change by being used, or that say nothing of the results.
_NOT_DATA = ("random", "numpy.random", "itertools", "logging", "typing", "msgspec", "builtins", "dataclasses")
_CHANGING_METHODS = ("append", "extend", "add", "update", "setdefault", "pop", "clear")


def digest_of_object(protocol: Protocol) -> str:
    """Of the user's own functions, classes and modules that it reaches, and of the values that they use.

    A variable that this code assigns or appends to is left out, since running it is no change.
    """
    parts: list[object] = [protocol.receiver, protocol.transmitter, protocol.slots, protocol.settings]
    # Only those that are given, so that a protocol which a432709 ran keeps its digest.
    options = [option.name for option in dataclasses.fields(protocol) if option.kw_only]
    parts += [(name, getattr(protocol, name)) for name in options if getattr(protocol, name)]
    first_walk = _Walk(frozenset())
    first_walk.digest(parts)
    return _Walk(frozenset(first_walk.written)).digest(parts)


class _Walk:
    def __init__(self, left_out: frozenset[str]) -> None:
        self.written: set[str] = set()
        self._left_out = left_out
        self._digests: dict[int, tuple[object, str]] = {}  # by id, with the object, which keeps that id its own

    def digest(self, value: object) -> str:
        if isinstance(value, _CONSTANTS):
            return digest_of_parts([repr(value).encode()])
        if id(value) not in self._digests:
            self._digests[id(value)] = (value, "")  # for a member that refers back to it
            digests = [self.digest(member) for member in self._members(value)]
            if isinstance(value, set | frozenset):  # whose order differs from process to process
                digests.sort()
            self._digests[id(value)] = (value, digest_of_parts(map(str.encode, digests)))
        return self._digests[id(value)][1]

    def _members(self, value: object) -> list[object]:
        match value:
            case tuple() | list() | set() | frozenset():
                return list(value)
            case dict():
                return list(value.items())
            case CodeType():
                return [value.co_code, value.co_names, value.co_consts]
            case ModuleType():
                return [value.__name__ if is_installed(value.__name__) else _file_digest(value)]
            case FunctionType() | type() if is_installed(value.__module__ or ""):
                return [value.__qualname__, getattr(value, "__wrapped__", None)]
            case FunctionType():
                return [value.__code__, value.__defaults__, value.__kwdefaults__, *self._variables(value)]
            case type():
                return [value.__bases__, *(pair for pair in vars(value).items() if _is_in_the_source(*pair))]
            case functools.partial():
                return [value.func, value.args, value.keywords]
            case MethodType():
                return [value.__func__, value.__self__]
            case property():
                return [value.fget]
            case msgspec.Struct():
                return [type(value), msgspec.structs.astuple(value)]
        return _members_of_instance(value)

    def _variables(self, function: FunctionType) -> list[object]:
        """Those outside it that it reads."""
        enclosed = _enclosed(function)
        read = []
        for instruction, following in itertools.pairwise(_instructions(function.__code__)):
            action, _, place = instruction.opname.partition("_")
            name = instruction.argval
            outside = {"GLOBAL": function.__globals__, "DEREF": enclosed}.get(place, {})
            if not outside or name not in outside:
                continue
            if action == "STORE" or _changes(following, outside[name]):
                self.written.add(name)
            elif name not in self._left_out:
                read.append(outside[name])
        return read


def _changes(instruction: dis.Instruction, value: object) -> bool:
    """Whether the instruction that follows the loading of `value` begins to change it."""
    if isinstance(value, SimpleNamespace):
        return instruction.opname in ("STORE_ATTR", "COPY")  # of `=` and of `+=`
    return isinstance(value, list | dict | set | deque) and instruction.argval in _CHANGING_METHODS


def _enclosed(function: FunctionType) -> dict[str, object]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            variables[name] = cell.cell_contents
    return variables


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _members_of_instance(value: object) -> list[object]:
    kind = type(value)
    if hasattr(kind, "tobytes") and hasattr(kind, "tolist"):  # numpy's
        return [repr(kind.tolist(value))]
    if not is_installed(kind.__module__):
        return [kind, getattr(value, "__dict__", None), *_in_slots(value)]
    # One with a name is a compiled function, or a decorator around one of the user's.
    name = getattr(value, "__name__", None)
    return [kind, name, getattr(value, "__wrapped__", None), *([] if name else _contents(value))]


def _in_slots(value: object) -> list[object]:
    return [getattr(value, name, None) for name in getattr(value, "__slots__", ()) if not name.startswith("__")]


def _contents(value: object) -> list[object]:
    """Of a library's object, such as a SimpleNamespace or a DataFrame: what pickle would keep."""
    if type(value).__module__.startswith(_NOT_DATA):
        return []
    try:
        parts = list(value.__reduce_ex__(2))[1:]
    except Exception:  # a file, or a lock
        return []
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _file_digest(module: ModuleType) -> str | None:
    file = Path(getattr(module, "__file__", None) or "")
    return digest_of_file(file.read_bytes()) if file.is_file() else None


def _is_in_the_source(name: str, member: object) -> bool:
    """As against what Python adds to a class, such as its line number."""
    return not name.startswith("__") or isinstance(member, FunctionType)
