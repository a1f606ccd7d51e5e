"""Which code a process has for each protocol. The halves of a protocol work together only if theirs is the same."""

import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from testbed import protocols
from testbed.errors import InputError
from testbed.plugins.digests import digest_of_package
from testbed.trial.protocols import PROTOCOLS, is_built_in

log = logging.getLogger(__name__)

BUILT_IN = "built-in protocols"  # they share one digest
_REMEDY = "Install the same code everywhere and restart what runs it, as tools/deploy does for the daemons"
_MOST_FILES_NAMED = 5

Code = Mapping[str, str]  # digests, by what they are of: "protocol hill-climb", "radio generator"


def code_key(protocol: str) -> str:
    return BUILT_IN if is_built_in(protocol) else PROTOCOLS.key(protocol)


@cache
def _built_in_code() -> Code:
    return {BUILT_IN: digest_of_package(Path(protocols.__file__).parent)}


def own_code(protocol: str) -> Code:
    return _built_in_code() if is_built_in(protocol) else PROTOCOLS.code_by_file(protocol)


@cache
def load_protocols() -> Code:
    """A daemon calls this as it starts, so that the code that it tells of is the code that it will run."""
    code = dict(_built_in_code())
    for name in PROTOCOLS.names():
        try:
            code |= PROTOCOLS.code_by_file(name)
        except InputError as error:
            log.warning("%s", error)
    return code


def disagreement(protocol: str, reference: Code, where: str, nodes: Mapping[str, Code]) -> str | None:
    """Names the nodes whose code for this protocol is not that of `where`, which has `reference`."""
    key = code_key(protocol)
    differing = {name: code for name, code in nodes.items() if code.get(key) != reference.get(key)}
    lacking = [name for name, code in differing.items() if key not in code]
    others = {name: code for name, code in differing.items() if key in code}
    faults = []
    if lacking:
        faults.append(
            f"the protocol {protocol!r} is not installed on {', '.join(lacking)}, or its log says why it does not load"
        )
    if others:
        files = sorted({file for code in others.values() for file in _differing_files(key, reference, code)})
        detail = f", in {', '.join(files[:_MOST_FILES_NAMED])}" if files else ""
        faults.append(
            f"the code of the protocol {protocol!r} on {', '.join(others)} differs from that on {where}{detail}"
        )
    return f"{'; '.join(faults)}. {_REMEDY}" if faults else None


def _differing_files(key: str, one: Code, other: Code) -> list[str]:
    prefix = f"{key}: "
    names = (name for name in {*one, *other} if name.startswith(prefix))
    return [name.removeprefix(prefix) for name in names if one.get(name) != other.get(name)]
