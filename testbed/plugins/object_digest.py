"""A digest of a protocol that is given as an object. A notebook has no file to read, so this goes by the bytecode."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType

from testbed.plugins.digests import digest_of_parts, is_installed

_CONSTANTS = (bool, int, float, complex, str, bytes, type(None))


def digest_of_object(value: object) -> str:
    """Of the user's own functions and classes that it reaches, and of the constants and arrays that they use.

    Lists and dicts are left out, as a protocol may fill them while it runs.
    """
    return digest_of_parts(_parts(value, set()))


def _parts(value: object, seen: set[int]) -> Iterator[bytes]:
    if isinstance(value, _CONSTANTS):
        yield repr(value).encode()
    elif isinstance(value, frozenset):  # whose order differs from process to process
        yield from sorted(digest_of_object(member).encode() for member in value)
    elif hasattr(type(value), "tobytes") and hasattr(value, "tolist"):  # numpy's
        yield repr(value.tolist()).encode()
    elif not isinstance(value, FunctionType | type) or _is_new_and_own(value, seen):
        for member in _members(value):
            yield from _parts(member, seen)


def _is_new_and_own(value: FunctionType | type, seen: set[int]) -> bool:
    if id(value) in seen or is_installed(value.__module__):
        return False
    seen.add(id(value))
    return True


def _members(value: object) -> list[object]:
    match value:
        case tuple():
            return list(value)
        case CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case FunctionType():
            used = [value.__globals__.get(name) for name in _names(value.__code__)]
            enclosed = inspect.getclosurevars(value).nonlocals.values()
            return [value.__code__, value.__defaults__, *(value.__kwdefaults__ or {}).items(), *enclosed, *used]
        case type():
            own = [(name, member) for name, member in vars(value).items() if _is_written(name, member)]
            return [value.__bases__, *own]
        case functools.partial():
            return [value.func, value.args, *value.keywords.items()]
        case MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [type(value), inspect.getattr_static(value, "__wrapped__", None)]


def _is_written(name: str, member: object) -> bool:
    """As against what Python adds to a class, such as its line number."""
    return not name.startswith("__") or isinstance(member, FunctionType)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
