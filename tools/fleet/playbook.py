"""Runs one of the playbooks beside this file."""

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_HERE = Path(__file__).resolve().parent
# Its libraries warn of things that only Ansible's authors can mend.
_ANSIBLE_PLAYBOOK = (sys.executable, "-P", "-W", "ignore", "-m", "ansible", "playbook")


def play(name: str, hosts: Mapping[str, Mapping[str, Any]], folder: Path, options: Sequence[str]) -> bool:
    """Whether it succeeded on every host. `hosts` has the variables of each, and `folder` gets the inventory."""
    inventory = folder / "inventory.json"
    inventory.write_text(json.dumps({"testbed": {"hosts": hosts}}, indent=2), encoding="utf-8")
    environment = {"ANSIBLE_CONFIG": str(_HERE / "ansible.cfg")} | dict(os.environ)
    environment["LC_ALL"] = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"  # Ansible takes no other
    command = [*_ANSIBLE_PLAYBOOK, "--inventory", str(inventory), str(_HERE / name)]
    return subprocess.run([*command, *options], env=environment, check=False).returncode == 0
