"""What a host gets in /etc/testbed: the config, its own ERs' tables, and its own daemons' keys."""

import re
from pathlib import Path
from typing import Any

from testbed.bus import keys
from testbed.config.ers import tables_of_ers
from testbed.config.schema import FILE_KEYS, Config
from testbed.errors import InputError
from testbed.files.toml import parse_toml, to_toml
from testbed.protocols.receivers import HUB
from tools.fleet.hosts import Host, Node, hosts_of

FOLDER = Path("/etc/testbed")
HEADER = "# Written by tools/deploy, which undoes any change that is made here."

Files = dict[str, bytes]  # by their paths within a folder


def files_of(host: Host, config: Config) -> Files:
    """The experiments stay with the runner, so that changing one restarts no daemon."""
    _refuse_sources_in_the_way(config)
    document = parse_toml(config.text, config.path)
    document.pop("experiment", None)
    document.pop("notes", None)
    if config.bench.mode == "hardware":
        document.pop("mock", None)
    files = _move_tables(document, host, config)
    for er in host.ers:
        config.calibration_digest(er=er)  # refuses a table with which its daemon would not start
    if config.bus.keys:
        document["bus"]["keys"] = "keys"
        files |= _keys(host, Path(config.bus.keys), dropped_nodes(config))
    files["lab.toml"] = f"{HEADER}\n\n{to_toml(document)}".encode()
    return files


def make_missing_keys(config: Config, hosts: list[Host]) -> list[str]:
    """The roles that have new keys."""
    if not config.bus.keys:
        return []
    folder = Path(config.bus.keys)
    roles = [keys.OPERATOR, keys.VIEWER, *(node.role for host in hosts for node in host.nodes)]
    if (folder / f"{keys.ER}.public").exists() and not (folder / f"{keys.ER}.secret").exists():
        raise InputError(
            f"{folder} has only some of the bench's keys, and lacks {keys.ER}.secret; "
            "deploy from the machine that made them, or copy its whole folder here"
        )
    return keys.make_keys(folder, roles)


def dropped_nodes(config: Config) -> list[Node]:
    """Those that have a key, and are no longer in the config."""
    if not config.bus.keys:
        return []
    with_keys = []
    for path in sorted(Path(config.bus.keys).glob("*.public")):
        if role := re.fullmatch(r"(et|er)-(\d+)", path.stem):
            with_keys.append(Node("ET" if role[1] == "et" else "ER", int(role[2])))
    kept = [node for host in hosts_of(config) for node in host.nodes]
    return [node for node in with_keys if node not in kept]


def _refuse_sources_in_the_way(config: Config) -> None:
    """This machine may be one of the hosts."""
    for source in (config.path, config.bus.keys):
        if source and Path(source).resolve().is_relative_to(FOLDER):
            raise InputError(f"{source} lies in {FOLDER}, which is replaced on every host; deploy from a copy")


def _move_tables(document: dict[str, Any], host: Host, config: Config) -> Files:
    """Points the document at each table's place on a host, and gives those that this host needs."""
    files: Files = {}

    def move(table: dict[str, Any], key: str, source: str | None, folder: str, is_needed: bool) -> None:
        if source:
            table[key] = f"tables/{folder}/{key}/{Path(source).name}"  # results know a table by its name
            if is_needed:
                files[table[key]] = _read(Path(source), f"{config.path}: {key}")

    for table in tables_of_ers(document, config.path):
        number = int(table.get("id", HUB))
        if er := config.ers.get(number):
            move(table, "calibration_file", er.scale.calibration_file, f"er-{number}", number in host.ers)
            move(table, "rectenna_file", er.section.rectenna_file, f"er-{number}", number in host.ers)
    if "mock" in document:
        for key in FILE_KEYS:
            move(document["mock"], key, getattr(config.mock, key), "mock", is_needed=True)
    return files


def _read(path: Path, where: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{where}: {path}: {error.strerror}; a table is deployed from this machine") from None


def _keys(host: Host, folder: Path, dropped: list[Node]) -> Files:
    """The hub admits every public key that it has. Any other daemon needs only the hub's."""
    public = {keys.ER}
    if HUB in host.ers:
        public |= {path.stem for path in folder.glob("*.public")} - {node.role for node in dropped}
    files = {f"keys/{role}.public": keys.public_key(folder, role) + b"\n" for role in public}
    for node in host.nodes:
        files[f"keys/{node.role}.secret"] = keys.secret_key(folder, node.role) + b"\n"
    return files
