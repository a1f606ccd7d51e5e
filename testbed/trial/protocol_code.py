"""Which code a process has for each protocol. The halves of a protocol work together only if theirs is the same."""

import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from testbed import training
from testbed.errors import InputError
from testbed.plugins.digests import digest_of_package
from testbed.trial.protocols import PROTOCOLS, is_built_in

log = logging.getLogger(__name__)

BUILT_IN = "built-in protocols"  # they share one digest
_REMEDY = "Install the same code everywhere and restart what runs it, as tools/deploy does for the daemons"

Code = Mapping[str, str]  # digests, by what they are of: "protocol hill-climb", "radio generator"


def code_key(protocol: str) -> str:
    return BUILT_IN if is_built_in(protocol) else PROTOCOLS.key(protocol)


@cache
def _built_in_code() -> Code:
    return {BUILT_IN: digest_of_package(Path(training.__file__).parent)}


def own_code(protocol: str) -> Code:
    return _built_in_code() if is_built_in(protocol) else PROTOCOLS.code(protocol)


@cache
def load_protocols() -> Code:
    """A daemon calls this as it starts, so that the code that it tells of is the code that it will run."""
    code = dict(_built_in_code())
    for name in PROTOCOLS.names():
        try:
            code |= PROTOCOLS.code(name)
        except InputError as error:
            log.warning("%s", error)
    return code


def disagreement(protocol: str, reference: Code, where: str, nodes: Mapping[str, Code]) -> str | None:
    """Names the nodes whose code for this protocol is not that of `where`, which has `reference`."""
    key = code_key(protocol)
    differing = {name: code.get(key) for name, code in nodes.items() if code.get(key) != reference.get(key)}
    lacking = [name for name, digest in differing.items() if digest is None]
    others = [f"{name} ({digest})" for name, digest in differing.items() if digest is not None]
    faults = []
    if lacking:
        faults.append(f"the protocol {protocol!r} is not installed, or does not load, on {', '.join(lacking)}")
    if others:
        faults.append(
            f"the code of the protocol {protocol!r} on {', '.join(others)} "
            f"differs from that on {where} ({reference.get(key)})"
        )
    return f"{'; '.join(faults)}. {_REMEDY}" if faults else None
