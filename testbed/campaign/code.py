"""Which code runs a campaign: each node's version, and the digests of the plug-ins that take part."""

import logging
from collections.abc import Iterator, Sequence

from msgspec import Struct

from testbed.bus.messages import NodeState
from testbed.config.schema import Config
from testbed.findings import Finding, finding
from testbed.plugins.object_digest import digest_of_object
from testbed.trial.protocol_code import BUILT_IN
from testbed.trial.protocols import PROTOCOLS
from testbed.version import version

log = logging.getLogger(__name__)

RUNNER = "the runner"

_RELEASED_VERSION = "0.1.0"  # of every build that recorded no code
_MOST_NODES_NAMED = 6


class RunCode(Struct, frozen=True):
    """Of one run, by the names of the nodes. The defaults are what is known of an earlier release's run."""

    versions: dict[str, str] = {}
    plugins: dict[str, dict[str, str]] | None = None

    def distinct_versions(self) -> list[str]:
        return sorted(set(self.versions.values())) or [_RELEASED_VERSION]

    def changed_plugins(self, earlier: "RunCode") -> str:
        """In words. Empty if none has changed."""
        nodes_by_key: dict[str, list[str]] = {}
        for node, digests in (self.plugins or {}).items():
            before = (earlier.plugins or {}).get(node, {})
            for key, digest in digests.items():
                if before.get(key, digest) != digest:
                    nodes_by_key.setdefault(key, []).append(node)
        return " and of ".join(f"the {key} on {_named(nodes)}" for key, nodes in nodes_by_key.items())


UNKNOWN = RunCode()


def runners_plugins(config: Config) -> dict[str, str]:
    """The digests of the experiments' protocols, as this process has them."""
    digests = {}
    for name in config.protocol_names:
        if name in config.protocols:
            digests[PROTOCOLS.key(name)] = digest_of_object(config.protocols[name])
        else:
            PROTOCOLS.require_unchanged(name)
            digests |= PROTOCOLS.code(name)
        if PROTOCOLS.is_shadowed(name):
            log.warning("%r is the built-in protocol; the plug-in of that name does not run until it is renamed", name)
    return digests


def code_of(protocols: dict[str, str], daemons: dict[str, NodeState]) -> RunCode:
    """`protocols` are the runner's. A daemon may have others, which take no part."""
    versions = {RUNNER: version()}
    plugins = {RUNNER: protocols}
    for name, node in daemons.items():
        versions[name] = node.version
        plugins[name] = {key: digest for key, digest in node.code.items() if key in protocols or _is_driver(key)}
    return RunCode(versions, {name: digests for name, digests in plugins.items() if digests})


def caveats_of(now: RunCode, earlier: Sequence[RunCode]) -> Iterator[Finding]:
    """`earlier` are the campaign's runs so far."""
    if len(now.distinct_versions()) > 1:
        nodes = {each: [node for node, own in now.versions.items() if own == each] for each in now.distinct_versions()}
        yield finding("versions_differ", versions=", ".join(f"{each} on {_named(nodes[each])}" for each in nodes))
    if earlier and now.distinct_versions() != earlier[-1].distinct_versions():
        in_order = dict.fromkeys(each for run in (*earlier, now) for each in run.distinct_versions())
        yield finding("upgraded", versions=", then ".join(in_order))
    if earlier and earlier[-1].plugins is None and now.plugins:
        yield finding("plugins_unrecorded")


def _is_driver(key: str) -> bool:
    return key != BUILT_IN and not key.startswith(PROTOCOLS.key(""))


def _named(nodes: list[str]) -> str:
    more = len(nodes) - _MOST_NODES_NAMED
    return ", ".join(nodes[:_MOST_NODES_NAMED]) + (f" and {more} more" if more > 0 else "")
