"""A microcontroller that reads a voltage when asked. firmware_notes/serial_meter has the other end.

    request  R <sequence>
    reply    V <sequence> <microvolts> <saturated: 0 or 1>*<XOR of the bytes before the star, in hex>

The sequence number tells a fresh reply from one that an adapter held back.
"""

import random
import re
import time

from testbed.devices.base import Sample
from testbed.devices.meters.serial_port import SerialMeter, SerialSettings, checksum
from testbed.errors import DeviceError

_REPLY = re.compile(rb"(V (\d{1,5}) (-?\d{1,10}) ([01]))\*([0-9A-Fa-f]{2})")
_MAX_LINE = 200
_BOOT_S = 2.5  # opening the port resets an Uno
_BOOT_RETRY_S = 0.25


def parse_reply(line: bytes) -> tuple[int, Sample] | None:
    """The sequence number and the sample, or None for a garbled line."""
    match = _REPLY.fullmatch(line.strip())
    if match is None or checksum(match[1]) != int(match[5], 16):
        return None
    return int(match[2]), Sample(int(match[3]) / 1e6, saturated=match[4] == b"1")


class SerialBoard(SerialMeter):
    Settings = SerialSettings
    emulator = "testbed.sim.emulated.serial_meters:EmulatedBoard"
    kind = "serial board"

    def open(self) -> str:
        super().open()
        self._sequence = random.getrandbits(16)
        deadline = time.monotonic() + _BOOT_S + self.settings.timeout_s
        while time.monotonic() < deadline:
            if self._ask(_BOOT_RETRY_S, booting=True):
                return self.name
        raise DeviceError(f"{self.name}: no answer; check the baud rate and that it runs the serial_meter sketch")

    def sample(self) -> Sample:
        sample = self._ask(self.settings.timeout_s, booting=False)
        if sample is None:
            raise DeviceError(f"{self.name}: no answer in {self.settings.timeout_s:g} s")
        return sample

    def _ask(self, wait_s: float, booting: bool) -> Sample | None:
        self._sequence = (self._sequence + 1) % 2**16
        deadline = time.monotonic() + wait_s
        unread = b""
        with self.port() as port:
            port.write(b"R %d\n" % self._sequence)
            while time.monotonic() < deadline:
                *lines, unread = (unread[-_MAX_LINE:] + port.read(port.in_waiting or 1)).split(b"\n")
                for line in lines:
                    reply = parse_reply(line)
                    if reply is None and not booting:
                        raise DeviceError(f"{self.name}: garbled reply {line[:40]!r}")
                    if reply is not None and reply[0] == self._sequence:
                        return reply[1]
        return None
