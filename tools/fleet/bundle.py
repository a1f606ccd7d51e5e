"""Lays out, for each host, all that the playbook copies to it."""

from hashlib import sha256
from pathlib import Path
from typing import Any

from tools.fleet.hosts import Host
from tools.fleet.node_files import Files
from tools.fleet.wheels import CHECKOUT, requirements

_UNITS = CHECKOUT / "tools" / "systemd"


def lay_out(host: Host, own_files: Files, wheels: list[Path], folder: Path) -> dict[str, Any]:
    """Writes the files below `folder` as they will lie below the host's root. Returns the playbook's variables."""
    files = {f"/etc/testbed/{name}": content for name, content in own_files.items()}
    files |= {f"/opt/testbed/wheels/{wheel.name}": wheel.read_bytes() for wheel in wheels}
    files |= {f"/etc/systemd/system/{unit.name}": unit.read_bytes() for unit in _UNITS.glob("*.service")}
    files |= {f"/etc/udev/rules.d/{rules.name}": rules.read_bytes() for rules in _UNITS.glob("*.rules")}
    files |= {f"/etc/systemd/journald.conf.d/{conf.name}": conf.read_bytes() for conf in _UNITS.glob("*.conf")}
    for name, content in files.items():
        path = folder / name.removeprefix("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    names = sorted(files)
    return {
        "testbed_bundle": str(folder),
        "testbed_files": names,
        "testbed_checksums": "\n".join(f"{sha256(files[name]).hexdigest()}  {name}" for name in names),
        "testbed_libraries": requirements(wheels, ets_only=not host.ers),
    }
