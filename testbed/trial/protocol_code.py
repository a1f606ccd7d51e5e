"""Which code a process has for each protocol. The halves of a protocol work together only if theirs is the same."""

import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from testbed import protocols
from testbed.errors import InputError
from testbed.plugins.digests import digest_of_package
from testbed.trial.protocols import PROTOCOLS

log = logging.getLogger(__name__)

BUILT_IN = "built-in protocols"  # they share one digest
_REMEDY = "Install the same code everywhere and restart what runs it, as tools/deploy does for the daemons"
_MOST_FILES_NAMED = 5

Code = Mapping[str, str]  # digests, by what they are of: "protocol hill-climb", "radio generator"


@cache
def _built_in_code() -> Code:
    return {BUILT_IN: digest_of_package(Path(protocols.__file__).parent)}


def own_code(protocol: str) -> Code:
    """A plug-in may be built on ours, so that counts too."""
    return {**_built_in_code(), **PROTOCOLS.code_by_file(protocol)}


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
    key = BUILT_IN if protocol in PROTOCOLS.built_in else PROTOCOLS.key(protocol)
    what = f"the protocol {protocol!r}"
    own = _difference(key, what, reference, where, nodes)
    if own or BUILT_IN not in reference:
        return own
    return _difference(BUILT_IN, f"the built-in protocols, which {protocol!r} may use,", reference, where, nodes)


def _difference(key: str, what: str, reference: Code, where: str, nodes: Mapping[str, Code]) -> str | None:
    differing = {name: code for name, code in nodes.items() if code.get(key) != reference.get(key)}
    lacking = [name for name, code in differing.items() if key not in code]
    others = {name: code for name, code in differing.items() if key in code}
    faults = []
    if lacking:
        faults.append(f"{what} is not installed on {', '.join(lacking)}, or its log says why it does not load")
    if others:
        files = sorted({file for code in others.values() for file in _differing_files(key, reference, code)})
        detail = f", in {', '.join(files[:_MOST_FILES_NAMED])}" if files else ""
        faults.append(f"the code of {what} on {', '.join(others)} differs from that on {where}{detail}")
    return f"{'; '.join(faults)}. {_REMEDY}" if faults else None


def _differing_files(key: str, one: Code, other: Code) -> list[str]:
    prefix = f"{key}: "
    names = (name for name in {*one, *other} if name.startswith(prefix))
    return [name.removeprefix(prefix) for name in names if one.get(name) != other.get(name)]
