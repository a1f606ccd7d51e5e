"""What every simulated radio puts on the air, in memory that the processes of one machine share.

It is apart from the control bus, as real air is, and costs no message per slot.
"""

import contextlib
import fcntl
import hashlib
import json
import mmap
import os
import struct
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from testbed.errors import DeviceError
from testbed.training.events import MAX_ET_ID

# One row for each ET id. Amplitudes are relative to the ET's level at its configured gain.
#   carrier (real, imaginary), the carrier's amplitude when on, its offset from the bench's frequency in Hz,
#   the power that is not in the carrier, and padding, so that a row can be read as complex numbers
FIELDS_IN_ROW = 6
_ROW_BYTES = 8 * FIELDS_IN_ROW
_SIZE = (MAX_ET_ID + 1) * _ROW_BYTES
_OUTPUT = struct.Struct("5d")
_LATENCY, _LATENCY_AT = struct.Struct("2d"), _ROW_BYTES - 16


def air_path(bus_address: str) -> Path:
    """Where the air of the ER at this address lives."""
    network = Path("/proc/self/ns/net")  # two network namespaces can each have an ER on one address
    place = f"{bus_address} {network.stat().st_ino if network.exists() else ''}"
    return Path(tempfile.gettempdir(), f"testbed-{os.getuid()}-{hashlib.sha256(place.encode()).hexdigest()[:16]}.air")


class Air:
    """With no path, the air is private to this process."""

    def __init__(self, path: Path | None = None, *, create: bool = False) -> None:
        self.path = path
        self._file = -1 if path is None else _join(path, create)
        self.memory = mmap.mmap(self._file, _SIZE)

    def radiate(self, et: int, carrier: complex, full: float, offset_hz: float = 0.0, stray: float = 0.0) -> None:
        _OUTPUT.pack_into(self.memory, et * _ROW_BYTES, carrier.real, carrier.imag, full, offset_hz, stray)

    def writer(self, et: int) -> Callable[[float, float, float, float, float], None]:
        """`radiate` for one ET, as the five numbers of its row: the simulator's hot path."""
        return partial(_OUTPUT.pack_into, self.memory, et * _ROW_BYTES)

    def carrier(self, et: int) -> complex:
        return complex(*_OUTPUT.unpack_from(self.memory, et * _ROW_BYTES)[:2])

    def power(self, et: int) -> float:
        """All that this ET radiates, relative to its power when on."""
        return abs(self.carrier(et)) ** 2 + float(_OUTPUT.unpack_from(self.memory, et * _ROW_BYTES)[4])

    @property
    def write_latency_s(self) -> float | None:
        """What an experiment has set in place of the emulator's own, kept in the row that no ET has."""
        is_set, seconds = _LATENCY.unpack_from(self.memory, _LATENCY_AT)
        return seconds if is_set else None

    @write_latency_s.setter
    def write_latency_s(self, seconds: float | None) -> None:
        _LATENCY.pack_into(self.memory, _LATENCY_AT, seconds is not None, seconds or 0.0)

    def become_emulator(self, keys: dict[int, dict[str, Any]]) -> bool:
        """Marks this process as the one that emulates the radios, until it ends. False if another is."""
        try:
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 0)
        except OSError:
            return False
        os.ftruncate(self._file, _SIZE)
        os.pwrite(self._file, json.dumps(keys).encode(), _SIZE)  # after the rows
        fcntl.lockf(self._file, fcntl.LOCK_EX, 1, 1)  # the second byte's lock says that the keys are there
        return True

    def emulator_keys(self, et: int) -> dict[str, Any] | None:
        """What points this ET's driver at its emulator, if that runs."""
        return json.loads(os.pread(self._file, 2**20, _SIZE)).get(str(et)) if self.has_emulator() else None

    def has_emulator(self) -> bool:
        """Whether another process is the emulator."""
        try:
            os.lseek(self._file, 1, os.SEEK_SET)
            os.lockf(self._file, os.F_TEST, 1)
        except OSError:
            return True
        return False

    def close(self) -> None:
        """The last one to leave removes the file."""
        if self.path is None or self._file < 0:
            return
        with contextlib.suppress(OSError):
            fcntl.flock(self._file, fcntl.LOCK_UN)
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(self._file).st_nlink:
                self.path.unlink()
            fcntl.flock(self._file, fcntl.LOCK_UN)
        os.close(self._file)
        self._file = -1


def _join(path: Path, create: bool) -> int:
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
            os.pwrite(file, bytes(_SIZE), 0)
        if os.fstat(file).st_size < _SIZE:
            os.close(file)
            raise OSError("not an air file")
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"cannot share the simulated air {path} ({error}); "
            "in mock and emulated mode all daemons must run on one machine, as one user"
        ) from None
    return file
