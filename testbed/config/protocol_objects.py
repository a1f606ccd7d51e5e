"""Protocol objects in a config that was given as a dict. The config's text, and the results, have their names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from testbed.errors import InputError, explain
from testbed.files.toml import to_toml
from testbed.protocols.protocol import Protocol, Settings, Transmitter
from testbed.trial.protocols import PROTOCOLS

_NAME = re.compile(r"\w[\w .,+=()-]{0,79}")


def to_named_toml(document: Mapping[str, Any]) -> tuple[str, dict[str, Protocol]]:
    """The text, with a name in place of each object, and the objects by those names."""
    objects: dict[str, Protocol] = {}

    def named(value: Any) -> Any:
        if not isinstance(value, Protocol):
            return value
        if value.name in PROTOCOLS.built_in and value is PROTOCOLS[str(value.name)]:  # as get_protocol gave it
            return value.name
        _check_parts(value)
        name = _name_of(value)
        if objects.setdefault(name, value) != value:
            raise InputError(f'two protocols are named {name!r}; give each its own: Protocol(..., name="...")')
        return name

    return to_toml(document, named), objects


def refuse_on_a_bench(objects: Mapping[str, Protocol]) -> None:
    if objects:
        name = next(iter(objects))
        raise InputError(
            f"the protocol {name!r} is an object, which only testbed.simulate can run. A bench's daemons are programs "
            "of their own: install it on every node as a plug-in, under the entry point group testbed.protocols, and "
            "give its name (see docs/your-protocol.md)"
        )


def _name_of(protocol: Protocol) -> str:
    given: object = protocol.name
    if given is None:
        function = getattr(protocol.receiver, "__name__", "")  # a partial has none, and a lambda no useful one
        given = function if function.isidentifier() else getattr(protocol.transmitter, "__name__", None)
    if not isinstance(given, str) or not _NAME.fullmatch(given.strip()):
        raise InputError(
            f"{given!r:.100} cannot be a protocol's name; it must be up to 80 letters, digits, spaces and _.,+=()-"
        )
    name = given.strip().lower()  # as a config's names of protocols are
    if name in PROTOCOLS.names():
        raise InputError(
            f'{name!r} is the name of a built-in or installed protocol; give the object another, with name="..."'
        )
    return name


def _check_parts(protocol: Protocol) -> None:
    order = "in Protocol(receiver, transmitter, slots, settings, name)"
    for part in ("receiver", "slots", "hold", "refusal"):
        given = getattr(protocol, part)
        if not callable(given) and (given is not None or part == "receiver"):
            raise InputError(f"{order}, {part} must be a function")
    classes: list[tuple[str, object, type]] = [("settings", protocol.settings, Settings)]
    if protocol.transmitter is not None:
        classes.append(("transmitter", protocol.transmitter, Transmitter))
    if not isinstance(protocol.stages, Sequence):
        raise InputError(f"{order}, stages must be a list of subclasses of testbed.Transmitter")
    classes += [("each of stages", stage, Transmitter) for stage in protocol.stages]
    for part, given, base in classes:
        if not (isinstance(given, type) and issubclass(given, base)):
            raise InputError(f"{order}, {part} must be a subclass of testbed.{base.__name__}, not {given!r:.60}")
    try:
        msgspec.inspect.type_info(protocol.settings)
    except (NameError, TypeError) as error:
        raise InputError(f"the types of {protocol.settings.__name__} cannot be read: {explain(error)}") from None
