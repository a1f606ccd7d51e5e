"""The serial dialogue with a GRBL 1.1 controller: its answers, its status reports and its alarms."""

import contextlib
import re
import termios
import time
from collections.abc import Iterator
from dataclasses import dataclass

import serial

from testbed.errors import AlarmError, DeviceError

RESET, HOLD = b"\x18", b"!"

_POLL_S, _STATUS_EVERY_S, _ANSWER_S = 0.01, 0.2, 3.0
_BOOT_S, _RESETS, _QUIET_S = 2.5, 3, 0.1  # an Arduino restarts when its port is opened, and is deaf meanwhile
_LONGEST_LINE, _LONGEST_TALK_S = 1000, 8.0
_BANNER = re.compile(r"Grbl\w* (\d+\.\d+\w*)")
_PAIR = r"(-?\d+\.\d+),(-?\d+\.\d+)"
_REPORT = re.compile(rf"<(\w+(?::\d)?)\|([MW])Pos:{_PAIR}[^<]*>")
_OFFSET = re.compile(rf"\|WCO:{_PAIR}")
_SETTING = re.compile(r"\$(\d+)=(-?\d+(?:\.\d+)?)")
_INCHES = 13
_ALARMS = {
    "1": "it hit a limit switch",
    "2": "the move leaves its travel; correct origin_m or limits",
    "3": "it was reset while moving",
    "6": "homing was interrupted",
    "7": "the door opened during homing",
    "8": "homing failed, as a switch stays closed",
    "9": "homing failed, as a switch was not found",
}


class SilenceError(DeviceError):
    pass


class CommandError(DeviceError):
    def __init__(self, message: str, answer: str) -> None:
        super().__init__(message)
        self.answer = answer


@dataclass(frozen=True)
class Status:
    """Positions in the plane are complex numbers, in millimetres."""

    state: str
    machine: complex
    work_offset: complex


class GrblLink:
    def __init__(self, port: str, baud: int) -> None:
        self.name = f"the gantry on {port}"
        self.settings: dict[int, float] = {}
        self.unanswered = ""  # the command that awaits its `ok`
        self._unread, self._asked_at, self._heard_at = b"", 0.0, 0.0
        self._report: re.Match[str] | None = None
        self._offset: complex | None = None
        try:
            self._port = serial.Serial(port, baud, timeout=_POLL_S, write_timeout=_ANSWER_S, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            raise DeviceError(f"{self.name}: {error}") from None

    def close(self) -> None:
        self._port.close()

    def reset(self) -> str:
        """Returns the version. Whatever comes before the last banner is past."""
        version = ""
        for _ in range(_RESETS):
            self.write(RESET)
            sent_at = time.monotonic()
            while not self._has_waited(sent_at, _QUIET_S if version else _BOOT_S):
                for line in self._lines():
                    version = banner[1] if (banner := _BANNER.search(line)) else version
            if version:
                self.unanswered, self._offset = "", None
                return version
        raise DeviceError(f"{self.name} gives no GRBL banner; check port and baud")

    def write(self, data: bytes) -> None:
        with self._plugged_in():
            self._port.write(data)

    def send(self, command: str) -> None:
        self.unanswered = command
        self.write(command.encode() + b"\n")

    def command(self, command: str) -> None:
        self.send(command)
        sent_at = time.monotonic()
        while self.unanswered:
            self._await_answer(sent_at)

    @property
    def status_is_due(self) -> bool:
        return time.monotonic() >= self._asked_at + _STATUS_EVERY_S

    def status(self) -> Status:
        """Asked for now. GRBL takes at most five such questions a second."""
        while not self.status_is_due:
            self.listen()
        self._report, self._asked_at = None, time.monotonic()
        self.write(b"?")
        while not (report := self._report):
            self._await_answer(self._asked_at)
        if self._offset is None and report[2] == "W":
            raise DeviceError(f"{self.name} reports work positions without their offset; set $10=1")
        offset = self._offset or 0j
        return Status(report[1], self._millimetres(report[3], report[4]) + offset * (report[2] == "W"), offset)

    def listen(self) -> None:
        """For a moment. Raises for anything that GRBL says is wrong."""
        for line in self._lines():
            if line == "ok":
                self.unanswered = ""
            elif line.startswith("ALARM:"):
                code = line.removeprefix("ALARM:")
                raise AlarmError(f"{self.name} gave {line:.20}: {_ALARMS.get(code, 'see its manual')}")
            elif line == "error:9":
                raise AlarmError(f"{self.name} is locked by an alarm (error:9)")
            elif line.startswith("error:"):
                command, self.unanswered = self.unanswered, ""
                raise CommandError(f"{self.name} answered {command!r} with {line:.40}", line)
            elif _BANNER.search(line):
                raise DeviceError(f"{self.name} restarted, and has lost its position")
            elif setting := _SETTING.match(line):
                self.settings[int(setting[1])] = float(setting[2])
            elif report := _REPORT.fullmatch(line):
                self._report = report
                if offset := _OFFSET.search(line):  # in the first report, and then only now and then
                    self._offset = self._millimetres(offset[1], offset[2])

    def _has_waited(self, sent_at: float, silence_s: float) -> bool:
        """A slow line gets longer, while bytes still come."""
        return time.monotonic() > min(max(sent_at, self._heard_at) + silence_s, sent_at + _LONGEST_TALK_S)

    def _await_answer(self, sent_at: float) -> None:
        if self._has_waited(sent_at, _ANSWER_S):
            raise SilenceError(f"{self.name} does not answer")
        self.listen()

    def _millimetres(self, x: str, y: str) -> complex:
        return complex(float(x), float(y)) * (25.4 if self.settings.get(_INCHES) else 1.0)

    def _lines(self) -> list[str]:
        with self._plugged_in():
            data = self._port.read(self._port.in_waiting or 1)
        self._heard_at = time.monotonic() if data else self._heard_at
        *lines, unread = (self._unread + data).split(b"\n")
        self._unread = unread[-_LONGEST_LINE:]
        return [line.decode(errors="replace").strip() for line in lines]

    @contextlib.contextmanager
    def _plugged_in(self) -> Iterator[None]:
        try:
            yield
        except (OSError, termios.error) as error:
            raise DeviceError(f"{self.name} was unplugged or hangs ({error})") from None
