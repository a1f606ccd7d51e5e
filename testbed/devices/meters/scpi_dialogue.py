"""Pairs each query with its own answer.

An answer does not name its query, and a minimal instrument has no other query to use as a marker. What can be shown is
silence: an instrument that stays quiet for longer than it takes to answer owes us nothing.
"""

import re
import statistics
import time
from collections import deque

from testbed.devices.meters.scpi_answer import first_number, is_numeric, refuse_if_damaged, shape, to_unit
from testbed.devices.meters.scpi_link import ScpiLink
from testbed.devices.meters.scpi_settings import LINE_ENDINGS, ScpiSettings
from testbed.errors import DeviceError

STATUS_QUERY, MEASURING = "STAT:OPER:COND?", 16
UNIT_QUERY = "UNIT:POW?"
_POLL_S = 0.002
_QUIET_S = 0.04  # a USB serial adapter holds input for 16 ms
_MARGIN = 1.5  # silence must last this many answer times
# A stray number splits one answer time between two queries, so one of them takes at most half of it.
_EARLY = 0.6
_AUDIT_SHARE = 0.05  # of the time, spent listening with no cause for doubt
_SPARE_PROBES = 3  # one for a late reply, one that was under way, one to time
_PASSES = 4
_MAX_LINE = 65_536
_ANY_PROMPT = re.compile(r"(?:[\w.:/@~-]{0,32}[>$#] *)+")


class Dialogue:
    def __init__(self, link: ScpiLink, settings: ScpiSettings) -> None:
        self._link, self._settings = link, settings
        self._lines: deque[str] = deque()
        self._unfinished = ""
        self._sent: set[str] = set()
        self._prompt: re.Pattern[str] | None = _ANY_PROMPT
        self._in_step = False
        self._waits: deque[float] = deque(maxlen=5)
        self._shapes: set[str] = set()
        self._audited_at = 0.0

    def start(self, commands: list[str]) -> None:
        """Sends the opening commands, and leaves nothing owed."""
        settings, link = self._settings, self._link
        time.sleep(settings.open_delay_s)
        if link.is_stream:
            self._listen(0)
        for command in commands:
            self._send(command)
            if "?" in command and not link.is_stream:  # the next command would interrupt it
                link.receive(settings.timeout_s)
        if link.is_stream or not settings.preset:
            self._resynchronise(len(commands) + _SPARE_PROBES)
        else:  # these sensors drop an unread answer, and take an idle read for an error
            self._measure()
        # From here on only the prompt that it showed is one: "> 20" may mean over range.
        shown = re.match(r".*?[>$#]", self._unfinished.strip())
        self._prompt = re.compile(f"(?:{re.escape(shown[0])} *)+") if shown else None
        self._in_step, self._audited_at = True, time.monotonic()

    def ask(self, query: str) -> str:
        """The numeric line that answers a query about a setting."""
        self._send(query)
        return self._answer(query, time.monotonic() + self._settings.timeout_s)

    def ask_unit(self) -> str | None:
        """None from a sensor that names none in time, as one without the command does."""
        self._send(UNIT_QUERY)
        deadline = time.monotonic() + self._settings.timeout_s
        while (left := deadline - time.monotonic()) > 0:
            self._receive(left)
            while self._lines:
                if unit := to_unit(self._lines.popleft()):
                    return unit
        return None

    def read(self) -> str:
        """The answer to a measurement that starts now."""
        if not self._in_step:
            raise DeviceError("it must be opened anew after an error")
        try:
            if not self._link.is_stream:
                return self._measure()[0]
            self._expect_silence(0)
            line, waited = self._measure()
            self._check(line, waited)
            return line
        except BaseException:
            self._in_step = False
            raise

    def _resynchronise(self, probes: int) -> None:
        """Each probe takes a line, so the last ones time real answers even if every command was answered."""
        timeout_s = self._settings.timeout_s
        for _ in range(_PASSES):
            self._waits.clear()
            quiet_s = 0.0
            for left in reversed(range(probes)):
                line, waited = self._measure()
                self._waits.append(waited)
                self._shapes = {shape(line)}
                quiet_s = max(quiet_s, self._quiet_s())
                if left * waited > timeout_s:  # a slow instrument: the longest silence is the quicker proof
                    quiet_s = timeout_s
                    break
            if not self._listen(quiet_s, limit_s=probes * timeout_s):
                return
        raise DeviceError(f"it keeps sending more than one number for each {self._settings.query}")

    def _check(self, line: str, waited: float) -> None:
        """Where an answer may not be ours, waits for the real one that would follow it."""
        usual, quiet_s = statistics.median(self._waits), self._quiet_s()
        self._waits.append(waited)
        if shape(line) not in self._shapes or (time.monotonic() - self._audited_at) * _AUDIT_SHARE > quiet_s:
            self._expect_silence(max(quiet_s, self._quiet_s()))
            self._shapes.add(shape(line))
            self._audited_at = time.monotonic()
        elif waited < _EARLY * usual:
            self._expect_silence(min(_MARGIN * usual, self._settings.timeout_s))

    def _quiet_s(self) -> float:
        return min(_QUIET_S + _MARGIN * max(self._waits), self._settings.timeout_s)

    def _measure(self) -> tuple[str, float]:
        """The answer, and how long the query waited for it."""
        settings = self._settings
        deadline = time.monotonic() + settings.timeout_s
        for command in settings.trigger:
            self._send(command)
            if "?" in command:
                self._answer(command, deadline)
        while settings.poll_status and self._is_measuring(deadline):
            if time.monotonic() > deadline:
                raise DeviceError(f"it was still measuring after timeout_s = {settings.timeout_s:g}")
            time.sleep(_POLL_S)
        asked_at = time.monotonic()
        self._send(settings.query)
        return self._answer(settings.query, deadline), time.monotonic() - asked_at

    def _is_measuring(self, deadline: float) -> bool:
        self._send(STATUS_QUERY)
        status = first_number(self._answer(STATUS_QUERY, deadline + _QUIET_S))
        if self._in_step and not status.is_integer():
            raise DeviceError(f"it answered {status:g} to {STATUS_QUERY}, so it is out of step")
        return status.is_integer() and bool(int(status) & MEASURING)

    def _send(self, command: str) -> None:
        self._sent.add(command.strip())
        self._link.send((command + LINE_ENDINGS[self._settings.line_ending]).encode())

    def _answer(self, query: str, deadline: float) -> str:
        other = ""
        while True:
            while self._lines:
                if self._is_answer(line := self._lines.popleft()):
                    return line
                other = line
            if (left := deadline - time.monotonic()) <= 0:
                break
            self._receive(left)
        hint = "" if self._in_step else "; check query, timeout_s, line_ending and, on a serial port, baud"
        if other := other or self._bare(self._unfinished):
            raise DeviceError(f"garbled answer {other[:40]!a} to {query}, and no number{hint}")
        raise DeviceError(f"no answer to {query} in {self._settings.timeout_s:g} s{hint}")

    def _expect_silence(self, quiet_s: float) -> None:
        # Draining would not do: the sample before this one may already have taken a stray number for its answer.
        if strays := self._listen(quiet_s):
            raise DeviceError(f"it sent {strays[0][:40]!a} unasked, so its readings may be out of step")

    def _listen(self, quiet_s: float, limit_s: float = 0.0) -> list[str]:
        """The numeric lines that arrive until there has been none for `quiet_s`."""
        strays: list[str] = []
        now = time.monotonic()
        until, limit = now + quiet_s, now + quiet_s + (limit_s or self._settings.timeout_s)
        while True:
            while self._lines:
                if self._is_answer(line := self._lines.popleft()):
                    strays.append(line)
                    until = time.monotonic() + quiet_s
            if strays and self._in_step:
                return strays
            if (now := time.monotonic()) > limit:
                raise DeviceError("it never falls silent; turn off its continuous output")
            begun = self._bare(self._unfinished)
            if not self._receive(max(until - now, _QUIET_S if begun else 0)):
                if not begun:
                    return strays
                self._lines.append(begun)  # or it would run into the next answer
                self._unfinished = ""

    def _receive(self, wait_s: float) -> bool:
        data = self._link.receive(wait_s)
        *lines, self._unfinished = re.split("[\r\n]", self._unfinished + data.decode("latin-1"))
        if len(self._unfinished) > _MAX_LINE:
            raise DeviceError(f"garbled answer {self._unfinished[:40]!a}, with no end")
        self._lines.extend(line for line in map(self._bare, lines) if line and line not in self._sent)
        return bool(data)

    def _bare(self, line: str) -> str:
        line = line.strip(" \t")
        prompt = self._prompt and self._prompt.match(line)
        return line[prompt.end() :] if prompt else line

    def _is_answer(self, line: str) -> bool:
        numeric = is_numeric(line, self._settings.field)
        if self._in_step and not numeric:
            refuse_if_damaged(line)
        return numeric
