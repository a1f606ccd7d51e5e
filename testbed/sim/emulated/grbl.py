"""A GRBL 1.1h gantry on a pseudo-terminal, with the traps of the real one."""

import os
import re
import select
import threading
import time
from collections import deque

from testbed.devices.positioners.grbl import GrblSettings
from testbed.sim.emulated.serial_meters import Terminal

_TICK_S = 0.002
_BRAKING_S, _BRAKING_PACE = 0.45, 0.1
_PULL_OFF_MM = 1.0
_OFFSET_EVERY = 10
_WORD = re.compile(r"([A-Z])(-?[\d.]+)")


class EmulatedGrbl(Terminal):
    """Positions are complex, in millimetres. `true_mm` is where it is; it believes so only once it has homed.

    A test may set the attributes. `pace` is how much faster than a real gantry it moves.
    """

    def __init__(self, settings: GrblSettings, frequency_hz: int, pace: float = 20.0) -> None:
        self.pace, self.travel_mm = pace, 100_000.0
        self.homing, self.reports_work, self.inches = True, True, False
        self.homing_alarm, self.braking = 0, 200.0  # mm/s², only as it reports it
        self.work_offset = complex(-120, 35)
        self.true_mm = self._zero_mm = complex(-170, -90)
        self.state = "Alarm"
        self.heard: list[str] = []
        self._origin_m = settings.origin_m or (0.0, 0.0, 0.0)
        self._moves: deque[tuple[complex, float]] = deque()
        self._lines: deque[str] = deque()
        self._unread = b""
        self._feed = self._held_at = 0.0
        self._reports = 0
        self._dwelling = self._critical = False
        self._lock = threading.RLock()  # a fault comes between two steps, never within one
        super().__init__(settings, frequency_hz, float)
        self.keys["rest_s"] = 0.0
        self._say("error:7")

    @property
    def place_m(self) -> tuple[float, float]:  # type: ignore[override]
        return self._origin_m[0] + self.true_mm.real / 1000, self._origin_m[1] + self.true_mm.imag / 1000

    @property
    def is_moving(self) -> bool:
        return self.state in ("Run", "Home", "Hold:1")

    def alarm(self, code: int) -> None:
        """After a hard or soft limit it is silent until a reset."""
        with self._lock:
            self.state, self._critical = "Alarm", code in (1, 2)
            self._moves.clear()
            self._say(f"ALARM:{code}", *["[MSG:Reset to continue]"] * self._critical)

    def restart(self) -> None:
        """As after a dip in its supply: it stops dead, and does not know that it was moving."""
        with self._lock:
            self.state = "Alarm" if self.homing else "Idle"
            self._reset()

    def _serve(self) -> None:
        then = time.monotonic()
        while not self._closed.is_set():
            busy = self.is_moving or self._lines
            data = (
                os.read(self._ours, 256) if select.select([self._ours], [], [], _TICK_S if busy else 0.05)[0] else b""
            )
            now = time.monotonic()
            with self._lock:
                self._step(data, now - then, now)
            then = now

    def _step(self, data: bytes, seconds: float, now: float) -> None:
        self._advance((_BRAKING_PACE if self.state == "Hold:1" else self.pace) * seconds, now)
        for byte in data:
            self._hear(bytes([byte]), now)
        if self._dwelling and self.state == "Idle":
            self._dwelling = False
            self._say("ok")
        while self._lines and not (self._dwelling or self._critical) and self.state in ("Idle", "Run", "Alarm"):
            self._obey(self._lines.popleft())

    def _hear(self, byte: bytes, now: float) -> None:
        if byte == b"\x18":
            self._reset()
        elif byte == b"?":
            if not self._critical and self.state != "Home":
                self._report()
        elif byte == b"!":
            self.state, self._held_at = {"Run": "Hold:1", "Idle": "Hold:0"}.get(self.state, self.state), now
        elif byte == b"\n":
            self.heard.append(self._unread.decode(errors="replace").strip())
            self._lines.append(self.heard[-1].upper())
            self._unread = b""
        else:
            self._unread += byte

    def _reset(self) -> None:
        if self.is_moving:
            self._zero_mm += 3  # the steps that it loses
            self.alarm(6 if self.state == "Home" else 3)
        self.state = "Alarm" if self.state == "Alarm" else "Idle"
        self._moves.clear()
        self._lines.clear()
        self._dwelling = self._critical = False
        self._unread, self._feed, self._reports = b"", 0.0, 0
        self._say("", "Grbl 1.1h ['$' for help]", *["[MSG:'$H'|'$X' to unlock]"] * (self.state == "Alarm"))

    def _obey(self, line: str) -> None:
        if line == "$$":
            settings = {13: self.inches, 22: self.homing, 110: 5000, 111: 5000, 120: self.braking, 121: self.braking}
            self._say(*(f"${key}={value:g}" for key, value in settings.items()), "ok")
        elif line == "$H" and not self.homing:
            self._say("error:5")
        elif line == "$H":
            self.state = "Home"
            self._moves.append((complex(-_PULL_OFF_MM, -_PULL_OFF_MM), 5000.0))
        elif line == "$X":
            self.state = "Idle"
            self._say("[MSG:Caution: Unlocked]", "ok")
        elif self.state == "Alarm":
            self._say("error:9")
        else:
            self._obey_gcode(_WORD.findall(line))

    def _obey_gcode(self, words: list[tuple[str, str]]) -> None:
        values = {letter: float(value) for letter, value in words}
        self._feed = values.get("F", self._feed)
        if ("G", "4") in words:
            self._dwelling = True
        elif ("G", "1") not in words:
            self._say("ok" if words and values.keys() == {"G"} else "error:20")
        elif not self._feed:
            self._say("error:22")
        else:
            to = complex(values["X"], values["Y"]) + self.work_offset
            if self.homing and not (-self.travel_mm <= min(to.real, to.imag) and max(to.real, to.imag) <= 0):
                self.alarm(2)
                return
            self._moves.append((to + self._zero_mm, self._feed))
            self.state = "Run"
            self._say("ok")

    def _advance(self, seconds: float, now: float) -> None:
        while self.is_moving and self._moves and seconds > 0:
            to, feed = self._moves[0]
            needed_s = abs(to - self.true_mm) / feed * 60
            self.true_mm = to if needed_s <= seconds else self.true_mm + (to - self.true_mm) * seconds / needed_s
            if needed_s <= seconds:
                self._moves.popleft()
            seconds -= needed_s
        if self.state == "Hold:1" and now > self._held_at + _BRAKING_S:
            self.state = "Hold:0"
        elif self.state == "Run" and not self._moves:
            self.state = "Idle"
        elif self.state == "Home" and not self._moves:
            self.state = "Idle"
            if self.homing_alarm:
                self.alarm(self.homing_alarm)
            self._say("ok")  # even after a failure
            if self.homing_alarm:
                self._reset()
            else:
                self._zero_mm = 0j

    def _report(self) -> None:
        def axes(mm: complex) -> str:
            return ",".join(f"{v / 25.4:.4f}" if self.inches else f"{v:.3f}" for v in (mm.real, mm.imag, 0))

        machine = self.true_mm - self._zero_mm
        position = f"WPos:{axes(machine - self.work_offset)}" if self.reports_work else f"MPos:{axes(machine)}"
        offset = "" if self._reports % _OFFSET_EVERY else f"|WCO:{axes(self.work_offset)}"
        self._reports += 1
        self._say(f"<{self.state}|{position}|FS:0,0{offset}>")

    def _say(self, *lines: str) -> None:
        self.send("".join(f"{line}\r\n" for line in lines).encode())
