"""The serial dialogue with a GRBL 1.1 controller: its answers, its status reports and its alarms."""

import contextlib
import time
from collections.abc import Iterator

from testbed.devices.positioners.grbl_firmwares import GRBL, firmware_named_in
from testbed.devices.positioners.grbl_replies import StatusReport, report_in, version_in
from testbed.devices.terminal import port_errors
from testbed.errors import AlarmError, DeviceError

RESET = b"\x18"
HOLD = b"!"

_POLL_S = 0.01
_STATUS_EVERY_S = 0.2
_ASK_AGAIN_S = 1.0
_ANSWER_S = 3.0
_BOOT_S = 2.5  # an Arduino restarts when its port is opened, and is deaf meanwhile
_RESETS = 3
_GREETING_S = 0.4  # on native USB, grblHAL greets again 0.2 s after its port is opened
_LONGEST_LINE = 1000
_LONGEST_TALK_S = 8.0
_LOCKED = "error:9"


class SilenceError(DeviceError):
    pass


class CommandError(DeviceError):
    pass


class GrblLink:
    def __init__(self, port: str, baud: int) -> None:
        import serial

        self.name = f"the gantry on {port}"
        self.firmware = GRBL
        self.unanswered = ""  # the command that awaits its `ok`
        self.answer: list[str] = []  # the lines that have come since it was sent
        self._report: StatusReport | None = None
        self._unread = b""
        self._asked_at = 0.0
        self._heard_at = 0.0
        refusals: tuple[type[Exception], ...] = (ValueError, *port_errors())
        try:
            self._port = serial.Serial(port, baud, timeout=_POLL_S, write_timeout=_ANSWER_S, exclusive=True)
        except refusals as error:
            raise DeviceError(f"{self.name}: {error}") from None

    def close(self) -> None:
        self._port.close()

    def reset(self) -> str:
        """Returns the version. It drops queued moves, but not the machine position."""
        for _ in range(_RESETS):
            self.write(RESET)
            if version := self._await_greeting():
                self.unanswered = ""
                return version
        try:
            state = self.status().state
        except SilenceError:
            raise DeviceError(f"{self.name} gives no GRBL banner; check port and baud") from None
        raise AlarmError(
            f"{self.name} is in the state {state}, and gives no banner after a reset. Release its emergency stop "
            "(grblHAL's $14 inverts that input), or restore FluidNC's $Start/Message"
        )

    def identify(self) -> list[str]:
        """Returns what the firmware says of its build."""
        build_info = self.command("$I")
        self.firmware = firmware_named_in(build_info)
        return build_info

    def write(self, data: bytes) -> None:
        with self._plugged_in():
            self._port.write(data)

    def send(self, command: str) -> None:
        self.unanswered = command
        self.answer = []
        self.write(command.encode() + b"\n")

    def command(self, command: str) -> list[str]:
        """Returns the lines that came before its `ok`."""
        self.send(command)
        sent_at = time.monotonic()
        while self.unanswered:
            self._await_answer(sent_at)
        return self.answer

    @property
    def status_is_due(self) -> bool:
        return time.monotonic() >= self._asked_at + _STATUS_EVERY_S

    def status(self) -> StatusReport:
        """Asked for now. GRBL takes at most five such questions a second."""
        while not self.status_is_due:
            self.listen()
        self._report = None
        self._ask_status()
        first_asked_at = self._asked_at
        while not (report := self._report):
            if self._has_waited(self._asked_at, _ASK_AGAIN_S):  # a controller can miss one while it is busy
                self._ask_status()
            self._await_answer(first_asked_at)
        return report

    def listen(self) -> None:
        """For a moment. Raises for anything that GRBL says is wrong."""
        for line in self._lines():
            if line == "ok":
                self.unanswered = ""
            elif line.startswith("ALARM:") or line == _LOCKED:
                raise AlarmError(f"{self.name} gave {self.firmware.explain(line)}")
            elif line.startswith("error:"):
                command = self.unanswered
                self.unanswered = ""
                raise CommandError(f"{self.name} answered {command!r} with {self.firmware.explain(line)}")
            elif version_in(line):
                raise DeviceError(f"{self.name} restarted, and has lost its position")
            elif report := report_in(line):
                self._report = report
            elif self.unanswered:
                self.answer.append(line)

    def _ask_status(self) -> None:
        self._asked_at = time.monotonic()
        self.write(b"?")

    def _await_greeting(self) -> str | None:
        """Whatever comes before the banner is past. The alarms just after it say only why it is locked."""
        sent_at = time.monotonic()
        version = None
        while not version and not self._has_waited(sent_at, _BOOT_S):
            version = next(filter(None, map(version_in, self._lines())), None)
        greeted_at = time.monotonic()
        while version and time.monotonic() < greeted_at + _GREETING_S:
            self._lines()
        return version

    def _has_waited(self, sent_at: float, silence_s: float) -> bool:
        """A slow line gets longer, while bytes still come."""
        return time.monotonic() > min(max(sent_at, self._heard_at) + silence_s, sent_at + _LONGEST_TALK_S)

    def _await_answer(self, sent_at: float) -> None:
        if self._has_waited(sent_at, _ANSWER_S):
            raise SilenceError(f"{self.name} does not answer")
        self.listen()

    def _lines(self) -> list[str]:
        with self._plugged_in():
            data = self._port.read(self._port.in_waiting or 1)
        if data:
            self._heard_at = time.monotonic()
        *lines, unread = (self._unread + data).split(b"\n")
        self._unread = unread[-_LONGEST_LINE:]
        return [line.decode(errors="replace").strip() for line in lines]

    @contextlib.contextmanager
    def _plugged_in(self) -> Iterator[None]:
        try:
            yield
        except port_errors() as error:
            raise DeviceError(f"{self.name} was unplugged or hangs ({error})") from None
