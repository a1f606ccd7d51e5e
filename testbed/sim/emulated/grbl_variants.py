"""Where grblHAL and FluidNC differ from the emulated GRBL 1.1h."""

import math

from testbed.sim.emulated.grbl import EmulatedGrbl

_GREETING_S = 0.2
_REPORTS_OFFSET = 1 << 5
_REPORTS_ALARM_CODE = 1 << 10
_REPORTS_RUN_CODE = 1 << 11
_AXIS_BITS = {"X": 1, "Y": 2, "Z": 4}


class EmulatedGrblHal(EmulatedGrbl):
    banner = "GrblHAL 1.1f ['$' or '$HELP' for help]"
    report_mask = 511
    native_usb = False  # it then greets once more, a moment after its port is opened
    emergency_stop = False
    _greets_at: float | None = None
    _last_error = ""

    def _step(self, data: bytes, seconds: float, now: float) -> None:
        # A pseudo-terminal does not tell when it is opened, so the first byte stands for that.
        if data and self.native_usb and self._greets_at is None:
            self._greets_at = now + _GREETING_S
        if self._greets_at and now > self._greets_at:
            self._greets_at = math.inf
            self._say("", self.banner)
        super()._step(data, seconds, now)

    def _reset(self) -> None:
        if not self.emergency_stop:
            self._last_error = ""
            super()._reset()

    def _locked_messages(self) -> list[str]:
        return ["ALARM:11", "[MSG:Homing cycle required]"]

    def _obey(self, line: str) -> list[str]:
        """G-code is answered with the last error, until a $ command succeeds."""
        if self._last_error and not line.startswith("$"):
            return [self._last_error]
        answer = super()._obey(line)
        self._last_error = next((text for text in answer if text.startswith("error:")), "")
        return answer

    def _build_info(self) -> list[str]:
        options = "VNMZSL" if self.zero_at_home else "VNMSL"
        return ["[VER:1.1f.20260817:]", f"[OPT:{options},100,1024,3,0]", "[FIRMWARE:grblHAL]"]

    def _settings(self) -> dict[int, float]:
        first = sum(_AXIS_BITS[axis] for axis in self.homed_axes if axis == "Z")
        second = sum(_AXIS_BITS[axis] for axis in self.homed_axes if axis != "Z")
        # $22 is a set of flags, of which only the lowest switches homing on.
        return super()._settings() | {22: 5 if self.homing else 4, 44: first, 45: second, 46: 0}

    def _tool_offset_text(self) -> str:
        return self._axes(self.tool_offset)

    def _reported_offset(self) -> complex:
        """G92 survives a reset, but the copy of it that goes with each move does not."""
        return self._offset() - self.g92_offset if self._moves else self._offset()

    def _state_text(self) -> str:
        if self.state == "Alarm" and self.report_mask & _REPORTS_ALARM_CODE:
            return "Alarm:10" if self.emergency_stop else "Alarm:11"
        if self.state == "Run" and self.report_mask & _REPORTS_RUN_CODE:
            return "Run:2"
        return self.state

    def _other_fields(self) -> list[str]:
        fields = ["Bf:100,1023", "FS:0,0,0", "Pn:P"]
        if self._reports == 0:
            fields += ["Ov:100,100,100", "H:1,7"]
        elif self._reports % 10 == 1 and self.report_mask & _REPORTS_OFFSET:
            fields.append(f"WCO:{self._axes(self._reported_offset())}")
        return fields


class EmulatedFluidNc(EmulatedGrbl):
    """As version 3.7, whose `$$` lists nothing about the axes: they are in its config file."""

    banner = "Grbl 3.7 [FluidNC v3.7.8 (wifi) '$' for help]"
    report_mask = 1
    mpos_mm = 0.0  # the machine position after homing, where its travel begins

    def _home_mm(self) -> float:
        return self.mpos_mm

    def _lowest_mm(self) -> float:
        return self.mpos_mm if self.homes_downwards else self.mpos_mm - self.travel_mm

    def _build_info(self) -> list[str]:
        return ["[VER:3.7 FluidNC v3.7.8:]", "[OPT:PHS]", "[MSG: Machine: Gantry]"]

    def _locked_messages(self) -> list[str]:
        return ["[MSG:INFO: ALARM: Unhomed]", "ALARM:14"]

    def _settings(self) -> dict[int, float]:
        return {10: self.report_mask}

    def _obey_system(self, line: str) -> list[str]:
        key = line.removeprefix("$/").lower()
        if value := self._config().get(key):
            return [f"$/{key}={value}", "ok"]
        return super()._obey_system(line)

    def _config(self) -> dict[str, str]:
        config = {"report_inches": str(self.inches).lower()}
        for axis in "xy":
            config[f"axes/{axis}/max_rate_mm_per_min"] = "5000.000"
            config[f"axes/{axis}/acceleration_mm_per_sec2"] = f"{self.braking:.3f}"
            config[f"axes/{axis}/max_travel_mm"] = f"{self.travel_mm:.3f}"
            if self.homing:
                config[f"axes/{axis}/homing/mpos_mm"] = f"{self.mpos_mm:.3f}"
                config[f"axes/{axis}/homing/cycle"] = "2" if axis.upper() in self.homed_axes else "0"
                config[f"axes/{axis}/homing/positive_direction"] = str(not self.homes_downwards).lower()
        return config

    def _other_fields(self) -> list[str]:
        return ["FS:0,0"]  # all its channels share one count, so another may get every WCO
