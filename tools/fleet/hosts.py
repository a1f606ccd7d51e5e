"""Which daemons run on which machine."""

from dataclasses import dataclass, field
from typing import Any

from testbed.bus import keys
from testbed.config.address import Machine
from testbed.config.schema import Config, Er, Et
from testbed.config.tables import key_types
from testbed.errors import InputError
from testbed.protocols.receivers import HUB


@dataclass(frozen=True)
class Node:
    kind: keys.Kind
    id: int
    run_by: int | None = field(default=None, compare=False)  # the ET whose daemon runs a second channel

    @property
    def is_hub(self) -> bool:
        return self.kind == "ER" and self.id == HUB

    @property
    def name(self) -> str:
        return "ER" if self.is_hub else f"{self.kind} {self.id}"

    @property
    def role(self) -> str:
        """The name of its key, and of its log."""
        return keys.ER if self.is_hub else keys.role_of(self.kind, self.id)

    @property
    def unit(self) -> str:
        if self.is_hub:
            return "testbed-er.service"
        return f"testbed-{self.kind.lower()}@{self.run_by or self.id}.service"


@dataclass
class Host:
    machine: Machine
    nodes: list[Node] = field(default_factory=list)

    @property
    def name(self) -> str:
        """In the inventory. Machines behind one address differ by their ports."""
        return self.machine.name if self.machine.port in (None, 22) else f"{self.machine.name}_{self.machine.port}"

    @property
    def ers(self) -> list[int]:
        return [node.id for node in self.nodes if node.kind == "ER"]

    def variables(self) -> dict[str, Any]:
        """What the config does not say is left to the user's ~/.ssh/config."""
        machine = self.machine
        ssh = {"ansible_host": machine.name, "ansible_user": machine.user, "ansible_port": machine.port}
        nodes = [{"name": node.name, "role": node.role, "unit": node.unit} for node in self.nodes]
        return {key: value for key, value in ssh.items() if value is not None} | {"testbed_nodes": nodes}


def hosts_of(config: Config) -> list[Host]:
    entries: dict[Node, Er | Et] = {Node("ER", number): er for number, er in config.ers.items()}
    entries |= {Node("ET", number, et.section.second_channel_of): et for number, et in config.ets.items()}
    hosts: dict[str, Host] = {}
    for node, entry in entries.items():
        if entry.machine is None:
            key = "node_host" if "host" in key_types(type(entry.driver)) else "host"
            raise InputError(
                f'{config.path}: the table of {_owner(node)} needs its machine, as in {key} = "pi@name.local"'
            )
        new = Host(entry.machine)
        host = hosts.setdefault(new.name, new)
        if host.machine.user != entry.machine.user:
            raise InputError(
                f"{config.path}: {host.nodes[0].name} and {node.name} are both on {host.machine.name}; "
                "give them the same user"
            )
        host.nodes.append(node)
    return list(hosts.values())


def require_reachable_hub(config: Config, hosts: list[Host]) -> None:
    if len(hosts) > 1 and config.address.peer_host.startswith("127."):
        raise InputError(
            f"{config.path}: [bus]: at {config.bus.address} each node would look for the ER on its own machine; "
            f'give the ER\'s address, as in "tcp://{hosts[0].machine.name}:{config.address.port}"'
        )


def _owner(node: Node) -> str:
    return f"ET {node.run_by}" if node.run_by else node.name
