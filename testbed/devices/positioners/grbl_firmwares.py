"""The firmwares that speak GRBL 1.1, and what their alarms and errors ask of a person."""

from dataclasses import dataclass

_ALARMS = {
    "1": "it hit a limit switch",
    "2": "the move leaves its travel; correct origin_m or limits",
    "3": "it was reset while moving",
    "6": "homing was interrupted",
    "7": "the door opened during homing",
    "8": "homing failed, as a switch stays closed",
}
_ERRORS = {"5": "homing is switched off", "9": "it is locked by an alarm", "13": "its door is open"}
_NO_SWITCH = "homing failed, as a switch was not found. If it has no z switch, "


@dataclass(frozen=True)
class Firmware:
    """The same code can mean different things in each."""

    name: str
    alarms: dict[str, str]
    errors: dict[str, str]

    def explain(self, line: str) -> str:
        kind, _, code = line.partition(":")
        meanings = self.alarms if kind == "ALARM" else self.errors
        return f"{line:.60}: " + meanings.get(code, f"see the manual of {self.name}")


GRBL = Firmware(
    "GRBL",
    _ALARMS | {"9": _NO_SWITCH + "build GRBL with only x and y in the HOMING_CYCLE lines of config.h"},
    _ERRORS,
)
GRBL_HAL = Firmware(
    "grblHAL",
    _ALARMS
    | {
        "9": _NO_SWITCH + "set $44=3 and $45=0",
        "10": "its emergency stop is pressed",
        "12": "a limit switch is closed",
        "17": "a motor driver reports a fault",
    },
    _ERRORS
    | {
        "18": "its reset input is active; release it, or invert it with $14",
        "45": "a limit switch is closed",
        "50": "its emergency stop is pressed",
    },
)
FLUID_NC = Firmware(
    "FluidNC",
    _ALARMS
    | {
        "9": _NO_SWITCH + "remove the homing section of z from its config file",
        "12": "a limit switch is closed, and it cannot tell at which end",
        "13": "its emergency stop or fault input is active",
    },
    _ERRORS | {"40": "one of its control inputs is active", "152": "its config file is invalid"},
)


def firmware_named_in(lines: list[str]) -> Firmware:
    """From the answer to $I, since the others can be set to greet as GRBL does."""
    for firmware in (FLUID_NC, GRBL_HAL):
        if any(firmware.name in line for line in lines):
            return firmware
    return GRBL
