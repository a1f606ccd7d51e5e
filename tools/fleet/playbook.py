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
    if sys.stdout.isatty():
        environment.setdefault("ANSIBLE_FORCE_COLOR", "1")
    environment["LC_ALL"] = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"  # Ansible takes no other
    command = [*_ANSIBLE_PLAYBOOK, "--inventory", str(inventory), str(_HERE / name)]
    # Through us, since Ansible would stop halfway if its display were lost. It asks for a password at /dev/tty.
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen([*command, *options], env=environment, **pipes) as ansible:
        sys.stdout.writelines(ansible.stdout or ())
    return ansible.returncode == 0
