"""What every simulated radio puts on the air, in memory that the processes of one machine share.

It is apart from the control bus, as real air is, and costs no message per slot.
"""

import mmap
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path

from testbed.protocols.events import MAX_ET_ID

# One row for each ET id. Amplitudes are relative to the ET's level at its configured gain.
#   carrier (real, imaginary), the carrier's amplitude when on, its offset from the bench's frequency in Hz,
#   the power that is not in the carrier, and padding, so that a row can be read as complex numbers
FIELDS_IN_ROW = 6
_ROW_BYTES = 8 * FIELDS_IN_ROW
_SIZE = (MAX_ET_ID + 1) * _ROW_BYTES
_OUTPUT = struct.Struct("5d")
_LATENCY, _LATENCY_AT = struct.Struct("2d"), _ROW_BYTES - 16


class Air:
    """With no path, the air is private to this process."""

    def __init__(self, path: Path | None = None, *, create: bool = False) -> None:
        self.path = path
        descriptor = -1
        if path:
            from testbed.sim.world.air_file import AirFile  # which needs Linux, unlike a private air

            self.file = AirFile(path, _SIZE, create)
            descriptor = self.file.number
        self.memory = mmap.mmap(descriptor, _SIZE)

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

    def close(self) -> None:
        if self.path:
            self.file.close()
