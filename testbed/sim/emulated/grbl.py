"""A GRBL 1.1h gantry on a pseudo-terminal, with the traps of the real one.

Like a board with native USB, it does not reboot when its port is opened.
"""

import os
import re
import select
import threading
import time
from collections import deque

from testbed.devices.positioners.grbl import GrblSettings
from testbed.sim.emulated.serial_meters import Terminal

_TICK_S = 0.002
_BRAKING_S = 0.45
_BRAKING_PACE = 0.1
_TOP_RATE = 5000.0
_PULL_OFF_MM = 1.0
_INCH_MM = 25.4
_OFFSET_EVERY = 10
_WORD = re.compile(r"([A-Z])(-?[\d.]+)")
_KNOWN_CODES = {"1", "4", "20", "21", "53", "54", "55", "90", "91", "93", "94"}


class EmulatedGrbl(Terminal):
    """Positions are complex, in millimetres. `true_mm` is where it is; it believes so only once it has homed.

    A test may set the attributes. `pace` is how much faster than a real gantry it moves.
    """

    banner = "Grbl 1.1h ['$' for help]"
    report_mask = 0  # $10, whose lowest bit chooses machine positions
    inches = False
    braking = 200.0  # mm/s², only as it reports it
    travel_mm = 100_000.0
    zero_at_home = False  # otherwise machine positions are negative, whichever way it homes
    homes_downwards = False
    homing = True
    homed_axes = "XYZ"
    switches = "XYZ"
    work_offset = complex(-120, 35)  # of G54
    g55_offset = complex(40, -15)
    g92_offset = 0j
    tool_offset = 0j
    startup_line = ""  # run after homing, and after a reset that leaves it idle
    veer_mm = 0j  # a fault: it adds this to every target
    _unread: bytes
    _dwelling: bool

    def __init__(self, settings: GrblSettings, frequency_hz: int, pace: float = 20.0) -> None:
        self.pace = pace
        self.true_mm = complex(-170, -90)
        self.state = "Alarm"
        self.heard: list[str] = []
        self._zero_mm = self.true_mm
        self._origin_m = settings.origin_m or (0.0, 0.0, 0.0)
        self._moves: deque[tuple[complex, float]] = deque()
        self._lines: deque[str] = deque()
        self._held_at = 0.0
        self._lock = threading.RLock()  # a fault comes between two steps, never within one
        self._forget()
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
            self.state = "Alarm"
            self._moves.clear()
            self._say(f"ALARM:{code}")
            self._critical = code in (1, 2)
            if self._critical:
                self._say("[MSG:Reset to continue]")

    def restart(self) -> None:
        """As after a dip in its supply: it stops dead, and counts from where it stands."""
        with self._lock:
            self.state = "Alarm" if self.homing else "Idle"
            self._zero_mm = self.true_mm
            self._reset()

    def push_to(self, true_mm: complex) -> None:
        """By hand, which the controller cannot notice."""
        with self._lock:
            self._zero_mm += true_mm - self.true_mm
            self.true_mm = true_mm

    def _serve(self) -> None:
        then = time.monotonic()
        while not self._closed.is_set():
            wait_s = _TICK_S if self.is_moving or self._lines else 0.05
            data = os.read(self._ours, 256) if select.select([self._ours], [], [], wait_s)[0] else b""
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
            self._say(*self._obey(self._lines.popleft()))

    def _hear(self, byte: bytes, now: float) -> None:
        if byte == b"\x18":
            self._reset()
        elif byte == b"?":
            if not self._critical and self.state != "Home":
                self._report()
        elif byte == b"!":
            self.state = {"Run": "Hold:1", "Idle": "Hold:0"}.get(self.state, self.state)
            self._held_at = now
        elif byte == b"\n":
            self.heard.append(self._unread.decode(errors="replace").strip())
            self._lines.append(self.heard[-1].upper())
            self._unread = b""
        else:
            self._unread += byte

    def _forget(self) -> None:
        """All that a reset clears. The machine position is not among it."""
        self._moves.clear()
        self._lines.clear()
        self._unread = b""
        self._dwelling = False
        self._critical = False
        self._reports = 0
        self._feed = 0.0
        self._unit_mm = 1.0
        self._is_relative = False
        self._system = "G54"

    def _reset(self) -> None:
        if self.is_moving:
            self._zero_mm += 3  # the steps that it loses
            self.alarm(6 if self.state == "Home" else 3)
        self._forget()
        self._say("", self.banner)
        if self.state == "Alarm":
            self._say(*self._locked_messages())
        else:
            self._start_up()

    def _locked_messages(self) -> list[str]:
        return ["[MSG:'$H'|'$X' to unlock]"]

    def _start_up(self) -> None:
        self.state = "Idle"
        if self.startup_line:
            self._obey_gcode(self.startup_line)
            self._say(f">{self.startup_line}:ok")

    def _obey(self, line: str) -> list[str]:
        """Returns the lines of the answer, or none if it comes later."""
        if line == "$G":
            return [f"[GC:G0 {self._system} G17 G21 G90 G94 M5 M9 T0 F0 S0]", "ok"]
        if line.startswith("$"):
            return ["error:8"] if self.state == "Run" else self._obey_system(line)
        return ["error:9"] if self.state == "Alarm" else self._obey_gcode(line)

    def _obey_system(self, line: str) -> list[str]:
        if line == "$$":
            return [*(f"${key}={value:g}" for key, value in self._settings().items()), "ok"]
        if line == "$":
            return ["[HLP:$$ $# $G $I $N $x=val $Nx=line $J=line $SLP $C $X $H ~ ! ? ctrl-x]", "ok"]
        if line == "$I":
            return [*self._build_info(), "ok"]
        if line == "$#":
            offsets = {"G54": self.work_offset, "G55": self.g55_offset, "G28": 0j, "G92": self.g92_offset}
            listed = [f"[{name}:{self._axes(offset)}]" for name, offset in offsets.items()]
            return [*listed, f"[TLO:{self._tool_offset_text()}]", f"[PRB:{self._axes(0j)}:0]", "ok"]
        if line == "$H":
            return self._home() if self.homing else ["error:5"]
        if line == "$X":
            self.state = "Idle"
            return ["[MSG:Caution: Unlocked]", "ok"]
        return ["error:3"]

    def _build_info(self) -> list[str]:
        return ["[VER:1.1h.20190830:]", "[OPT:VZ,15,128]" if self.zero_at_home else "[OPT:V,15,128]"]

    def _settings(self) -> dict[int, float]:
        return {
            10: self.report_mask,
            13: self.inches,
            22: self.homing,
            23: 3 if self.homes_downwards else 0,
            27: _PULL_OFF_MM,
            **dict.fromkeys((110, 111), _TOP_RATE),
            **dict.fromkeys((120, 121), self.braking),
            **dict.fromkeys((130, 131), self.travel_mm),
        }

    def _tool_offset_text(self) -> str:
        return "0.000"  # of z alone

    def _home(self) -> list[str]:
        self.state = "Home"
        self._moves.append((self._on_homed_axes(self._home_mm() * (1 + 1j), self.true_mm), _TOP_RATE))
        return []

    def _home_mm(self) -> float:
        """The machine position of each axis after homing."""
        if self.zero_at_home:
            return 0.0
        return _PULL_OFF_MM - self.travel_mm if self.homes_downwards else -_PULL_OFF_MM

    def _lowest_mm(self) -> float:
        return 0.0 if self.zero_at_home and self.homes_downwards else -self.travel_mm

    def _on_homed_axes(self, homed: complex, otherwise: complex) -> complex:
        x = homed if "X" in self.homed_axes else otherwise
        y = homed if "Y" in self.homed_axes else otherwise
        return complex(x.real, y.imag)

    def _end_homing(self) -> None:
        if set(self.homed_axes) <= set(self.switches):
            self._zero_mm = self._on_homed_axes(0j, self._zero_mm)
            self._start_up()
            self._say("ok")
        else:
            self.alarm(9)
            self._say("ok")  # even after a failure
            self._reset()

    def _obey_gcode(self, line: str) -> list[str]:
        words = _WORD.findall(line)
        codes = {value for letter, value in words if letter == "G"}
        values = {letter: float(value) for letter, value in words}
        if not codes or not codes <= _KNOWN_CODES:
            return ["error:20"]
        self._set_modes(codes)
        self._feed = values.get("F", self._feed)
        if "4" in codes:
            self._dwelling = True
            return []
        if "1" not in codes:
            return ["ok"]
        if not self._feed:
            return ["error:22"]
        target = complex(values["X"], values["Y"]) * self._unit_mm + self.veer_mm
        if "53" not in codes:
            target += self._planned_mm() if self._is_relative else self._offset()
        if self.homing and not self._is_within_travel(target):
            self.alarm(2)
            return []
        self._moves.append((target + self._zero_mm, self._feed * self._unit_mm))
        self.state = "Run"
        return ["ok"]

    def _set_modes(self, codes: set[str]) -> None:
        for code in codes:
            if code in ("20", "21"):
                self._unit_mm = _INCH_MM if code == "20" else 1.0
            elif code in ("90", "91"):
                self._is_relative = code == "91"
            elif code in ("54", "55"):
                self._system = f"G{code}"

    def _planned_mm(self) -> complex:
        end = self._moves[-1][0] if self._moves else self.true_mm
        return end - self._zero_mm

    def _offset(self) -> complex:
        system = self.work_offset if self._system == "G54" else self.g55_offset
        return system + self.g92_offset + self.tool_offset

    def _is_within_travel(self, target: complex) -> bool:
        return all(0 <= mm - self._lowest_mm() <= self.travel_mm for mm in (target.real, target.imag))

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
            self._end_homing()

    def _report(self) -> None:
        machine = self.true_mm - self._zero_mm
        if self.report_mask & 1:
            fields = [self._state_text(), f"MPos:{self._axes(machine)}"]
        else:
            fields = [self._state_text(), f"WPos:{self._axes(machine - self._reported_offset())}"]
        fields += self._other_fields()
        self._reports += 1
        self._say(f"<{'|'.join(fields)}>")

    def _reported_offset(self) -> complex:
        return self._offset()

    def _state_text(self) -> str:
        return self.state

    def _other_fields(self) -> list[str]:
        if self._reports % _OFFSET_EVERY == 0:
            return ["FS:0,0", f"WCO:{self._axes(self._offset())}"]
        return ["FS:0,0"]

    def _axes(self, mm: complex) -> str:
        return ",".join(f"{v / _INCH_MM:.4f}" if self.inches else f"{v:.3f}" for v in (mm.real, mm.imag, 0))

    def _say(self, *lines: str) -> None:
        self.send("".join(f"{line}\r\n" for line in lines).encode())
