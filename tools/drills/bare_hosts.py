"""Test hosts that stand for new Pis: a bare Debian with systemd, sshd and a user `pi`, each in a container.

They have no network but that of tools/drills/namespaces.py, so apt and pip install from folders in their image.
"""

import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.support.lab import wait_until
from tools.drills.namespaces import namespace, namespace_file, run

_BARE = "systemd,systemd-sysv,dbus,udev,openssh-server,sudo,python3"
_ON_OFFER = "libiio0 libusb-1.0-0 python3-venv python3-apt"
_SET_UP = f"""
apt-get install --yes --download-only --no-install-recommends {_ON_OFFER}
mkdir /srv/debs
mv /var/cache/apt/archives/*.deb /srv/debs
useradd --create-home --shell /bin/bash --password '*' pi
echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi
"""
_CGROUPS = Path("/sys/fs/cgroup")


def make_image(image: Path, wheels: Path, public_key: str) -> None:
    hook = f'--customize-hook=chroot "$1" sh -ec "{_SET_UP}"'
    run("mmdebstrap", "--variant=apt", f"--include={_BARE}", hook, "bookworm", image, limit_s=900)
    listing = run("env", "--chdir", image / "srv/debs", "apt-ftparchive", "packages", ".")
    files = {
        "srv/debs/Packages": listing,
        "etc/apt/sources.list": "deb [trusted=yes] file:/srv/debs ./\n",
        "etc/pip.conf": "[global]\nno-index = true\nfind-links = /srv/wheels\n",
        "home/pi/.ssh/authorized_keys": public_key,
        # As on Raspberry Pi OS.
        "usr/lib/systemd/journald.conf.d/40-volatile.conf": "[Journal]\nStorage=volatile\n",
    }
    for name, text in files.items():
        (image / name).parent.mkdir(exist_ok=True)
        (image / name).write_text(text)
    (image / "etc/hostname").unlink(missing_ok=True)
    run("cp", "--recursive", wheels, image / "srv/wheels", limit_s=300)


class BareHost:
    """`root` is its disk."""

    def __init__(self, name: str, root: Path) -> None:
        self.name = name
        self.root = root
        self._running = ExitStack()

    def boot(self) -> None:
        """In the network namespace of its name."""
        container = [
            "systemd-nspawn",
            "--boot",
            "--register=no",
            "--keep-unit",
            "--console=read-only",
            "--link-journal=no",
            "--resolv-conf=off",
            f"--network-namespace-path={namespace_file(self.name)}",
            f"--machine={namespace(self.name)}",
            f"--hostname={self.name}",
            f"--directory={self.root}",
        ]
        groups = self._running.enter_context(_own_cgroups(self.name))
        join = "".join(f"echo $$ > {group}/cgroup.procs; " for group in groups)
        console = self._running.enter_context(_console(self.root).open("wb"))
        command = ["sh", "-ec", f'{join}exec "$@"', "sh", *container]
        self._container = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=console, stderr=console)
        self._running.callback(self._container.wait, 120)
        self._running.callback(self._container.terminate)  # which shuts it down in order
        wait_until(self.is_up, f"{self.name} to boot", 120)

    def shut_down(self) -> None:
        self._running.close()

    def run(self, *command: object) -> str:
        """As its root."""
        pid = self._container.pid
        systemd = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
        return run("nsenter", "--all", "--target", systemd, *command, limit_s=120)

    def is_up(self) -> bool:
        if self._container.poll() is not None:
            raise OSError(f"the container of {self.name} has ended: {_console(self.root).read_text()[-500:]}")
        with suppress(subprocess.CalledProcessError):
            return bool(self.run("systemctl", "is-active", "ssh"))
        return False


@contextmanager
def booted(name: str, image: Path) -> Iterator[BareHost]:
    root = image.with_name(name)
    run("cp", "--archive", image, root, limit_s=300)
    (root / "etc/machine-id").write_text(f"{uuid.uuid4().hex}\n")
    host = BareHost(name, root)
    try:
        host.boot()
        yield host
    finally:
        host.shut_down()


def _console(root: Path) -> Path:
    return root.with_suffix(".log")


@contextmanager
def _own_cgroups(name: str) -> Iterator[list[Path]]:
    """Each systemd needs a control group to itself. Of the older hierarchies, only those two that it manages."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    is_unified = (_CGROUPS / "cgroup.controllers").exists()
    mounts = {"": _CGROUPS} if is_unified else {"name=systemd": _CGROUPS / "systemd", "": _CGROUPS / "unified"}
    groups = [mount / own[key].lstrip("/") / namespace(name) for key, mount in mounts.items() if mount.exists()]
    with ExitStack() as stack:
        for group in groups:
            group.mkdir()
            stack.callback(run, "find", group, "-depth", "-type", "d", "-delete")
        yield groups
