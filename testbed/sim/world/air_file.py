"""The file through which the daemons of one Linux machine share the air, and find their emulator."""

import contextlib
import fcntl
import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from testbed.errors import DeviceError


def air_path(bus_address: str) -> Path:
    """Where the air of the ER at this address lives."""
    network = Path("/proc/self/ns/net")  # two network namespaces can each have an ER on one address
    place = f"{bus_address} {network.stat().st_ino if network.exists() else ''}"
    return Path(tempfile.gettempdir(), f"testbed-{os.getuid()}-{hashlib.sha256(place.encode()).hexdigest()[:16]}.air")


class AirFile:
    """Its first `size` bytes are the air."""

    def __init__(self, path: Path, size: int, create: bool) -> None:
        self._path = path
        self._size = size
        self.number = _join(path, size, create)  # the descriptor

    def become_emulator(self, keys: dict[int, dict[str, Any]]) -> bool:
        """Marks this process as the one that emulates the radios, until it ends. False if another is."""
        try:
            fcntl.lockf(self.number, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 0)
        except OSError:
            return False
        os.ftruncate(self.number, self._size)
        os.pwrite(self.number, json.dumps(keys).encode(), self._size)  # after the rows
        fcntl.lockf(self.number, fcntl.LOCK_EX, 1, 1)  # the second byte's lock says that the keys are there
        return True

    def emulator_keys(self, et: int) -> dict[str, Any] | None:
        """What points this ET's driver at its emulator, if that runs."""
        return json.loads(os.pread(self.number, 2**20, self._size)).get(str(et)) if self.has_emulator() else None

    def has_emulator(self) -> bool:
        """Whether another process is the emulator."""
        try:
            os.lseek(self.number, 1, os.SEEK_SET)
            os.lockf(self.number, os.F_TEST, 1)
        except OSError:
            return True
        return False

    def close(self) -> None:
        """The last one to leave removes the file."""
        if self.number < 0:
            return
        with contextlib.suppress(OSError):
            fcntl.flock(self.number, fcntl.LOCK_UN)
            fcntl.flock(self.number, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(self.number).st_nlink:
                self._path.unlink()
            fcntl.flock(self.number, fcntl.LOCK_UN)
        os.close(self.number)
        self.number = -1


def _join(path: Path, size: int, create: bool) -> int:
    try:
        if path.suffix != ".air":
            raise OSError("not an air file")
        while True:
            file = os.open(path, os.O_RDWR | os.O_NOFOLLOW | (os.O_CREAT if create else 0), 0o600)
            fcntl.flock(file, fcntl.LOCK_SH)
            if os.fstat(file).st_nlink:  # else the last user removed it just now
                break
            os.close(file)
        if create and os.fstat(file).st_size == 0:
            os.pwrite(file, bytes(size), 0)
        if os.fstat(file).st_size < size:
            os.close(file)
            raise OSError("not an air file")
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"cannot share the simulated air {path} ({error}); "
            "in mock and emulated mode all daemons must run on one machine, as one user"
        ) from None
    return file
