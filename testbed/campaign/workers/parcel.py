"""Carries Protocol objects to a simulation's workers, which cannot import a notebook or a script."""

import inspect
import io
import marshal
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import CodeType, ModuleType, new_class
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import msgspec

from testbed.errors import InputError, explain
from testbed.plugins.sources import is_installed
from testbed.protocols.protocol import Protocol

Protocols = Mapping[str, Protocol]

# Unpickling a class where it was defined would overwrite its methods with copies, whose globals are frozen.
# So workers that are threads of this process get the objects themselves.
_at_home: dict[bytes, Protocols] = {}

_STRUCT_OPTIONS = ("frozen", "eq", "order", "array_like", "forbid_unknown_fields", "dict", "tag", "tag_field")
_META_KEYS = ("gt", "ge", "lt", "le", "multiple_of", "pattern", "min_length", "max_length", "tz")


@contextmanager
def packed(protocols: Protocols) -> Iterator[bytes]:
    parcel = _pickle(protocols)
    _at_home[parcel] = protocols
    try:
        yield parcel
    finally:
        _at_home.pop(parcel, None)


def unpack(parcel: bytes) -> Protocols:
    protocols: Protocols = _at_home.get(parcel) or pickle.loads(parcel)
    return protocols


def _pickle(protocols: Protocols) -> bytes:
    file = io.BytesIO()
    with ExitStack() as stack:
        for module in _own_modules(protocols):  # a worker may lack them, or have them from before a reload
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            _Pickler(file).dump(dict(protocols))
        except Exception as error:
            raise InputError(
                f"the protocol {' or '.join(map(repr, protocols))} cannot be sent to the workers: {explain(error)}. "
                "Keep files, locks and the like out of it, or simulate with jobs=1 and no executor"
            ) from error
    return file.getvalue()


def _own_modules(protocols: Protocols) -> list[ModuleType]:
    """The user's files that define the protocols' parts, as against installed ones."""
    parts: list[object] = []
    for protocol in protocols.values():
        parts += [protocol.receiver, protocol.slots, protocol.hold, protocol.refusal]
        for kind in (protocol.transmitter, protocol.settings, *protocol.stages):
            parts += kind.mro() if kind else []
    names = {getattr(part, "__module__", "") or "" for part in parts} - cloudpickle.list_registry_pickle_by_value()
    return [sys.modules[name] for name in names if name in sys.modules and not is_installed(name)]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle makes an empty class and then fills it, but a Struct takes its fields only as it is made."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle may drop its file's name, which a failure is to show
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, msgspec.Meta):
            return _make_meta, ({key: getattr(value, key) for key in _META_KEYS},)
        usual = super().reducer_override(value)
        is_importable = usual is NotImplemented
        if is_importable or not isinstance(value, type) or not issubclass(value, msgspec.Struct):
            return usual
        return _reduce_struct(value)


def _reduce_struct(cls: type[msgspec.Struct]) -> tuple[Any, ...]:
    """Its methods follow once it exists, since they may refer to it."""
    fields = [field for field in msgspec.structs.fields(cls) if field.name in inspect.get_annotations(cls)]
    options = {key: getattr(cls.__struct_config__, key) for key in _STRUCT_OPTIONS}
    options["kw_only"] = any(field.name not in cls.__match_args__ for field in fields)
    methods = {name: value for name, value in vars(cls).items() if _is_written_by_hand(name, value, cls)}
    shape = (cls.__name__, cls.__module__, cls.__bases__, fields, options, "__post_init__" in methods)
    return _make_struct, shape, methods, None, None, _add_methods


def _is_written_by_hand(name: str, value: object, cls: type[msgspec.Struct]) -> bool:
    if name.startswith("__") and name.endswith("__"):
        return inspect.isfunction(value)
    return name not in cls.__struct_fields__


def _make_struct(
    name: str,
    module: str,
    bases: tuple[type, ...],
    fields: list[msgspec.structs.FieldInfo],
    options: dict[str, Any],
    has_post_init: bool,
) -> type:
    body: dict[str, Any] = {"__module__": module, "__annotations__": {field.name: field.type for field in fields}}
    for field in fields:
        body[field.name] = msgspec.field(  # type: ignore[call-overload]
            default=field.default, default_factory=field.default_factory, name=field.encode_name
        )
    if has_post_init:  # msgspec keeps the one that it finds now, so this calls the one that comes later
        body["__post_init__"] = lambda self: vars(made)["__post_init__"](self)
    made: type = new_class(name, bases, options, lambda namespace: namespace.update(body))
    return made


def _add_methods(cls: type, methods: dict[str, Any]) -> None:
    for name, method in methods.items():
        setattr(cls, name, method)


def _make_meta(keys: dict[str, Any]) -> msgspec.Meta:
    return msgspec.Meta(**keys)
