"""The keys of the SCPI meter."""

from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from testbed.devices.base import MeterSettings
from testbed.devices.meters.scpi_presets import PRESETS, PresetName

LINE_ENDINGS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}
_FROM_PRESET: Any = None  # replaced as the settings are made


class ScpiSettings(MeterSettings, frozen=True):
    link_keys: ClassVar[tuple[str, ...]] = (
        *MeterSettings.link_keys,
        "data_bits", "flow_control", "line_ending", "open_delay_s", "parity", "stop_bits", "visa_library",
    )  # fmt: skip

    resource: str | None = None
    """`TCPIP::host::5025::SOCKET`, `TCPIP::host::INSTR`, `ASRL/dev/ttyUSB0::INSTR` or `USB0::...::INSTR`. Hardware mode
    needs this: the driver does not search."""
    query: Annotated[str, Meta(min_length=1)] = _FROM_PRESET
    """Asks for the reading. Either this or `trigger` must start a new measurement."""
    unit: Literal["dBm", "W", "mW", "V"] = _FROM_PRESET
    """That of the answer."""
    setup: tuple[str, ...] = _FROM_PRESET
    """Commands sent at each opening. They may have answers, and all that they start must end within `timeout_s`."""
    visa_library: str = "@py"
    """Or the path of a maker's VISA library. With `"@py"`, sockets and serial ports are opened directly, and the rest
    through pyvisa-py."""
    preset: PresetName | None = None
    """[A known instrument](scpi.md#presets), which changes the defaults of the commands and the unit."""
    frequency_command: str = _FROM_PRESET
    """Tells the sensor the frequency, after `setup`, in place of `{hz}`, `{mhz}` or `{ghz}`. Without this, a sensor
    applies the correction for another frequency."""
    frequency_query: str = _FROM_PRESET
    """Reads the frequency back. The answer is in hertz, unless it names kHz, MHz or GHz. A difference above 0.1% is an
    error."""
    trigger: tuple[str, ...] = _FROM_PRESET
    """Commands sent before each query. One that holds a `?` must answer with a number."""
    poll_status: bool = _FROM_PRESET
    """After `trigger`, asks `STAT:OPER:COND?` until the instrument has finished measuring, which clears bit 4."""
    field: Annotated[int, Meta(ge=1, le=1000)] = 1
    """Which field of an answer is the reading. Commas and semicolons separate the fields. If the answer has neither,
    spaces do, and a number and the word after it then count as one field."""
    line_ending: Literal["LF", "CR", "CRLF"] = "LF"
    """Ends each command. On a socket or serial port an answer may end in any of them."""
    open_delay_s: Annotated[float, Meta(ge=0, le=10)] = 0.0
    """A pause before the first command, for a board that resets when its port opens."""
    baud: Annotated[int, Meta(ge=300, le=12_000_000)] = 9600
    """Of a serial port."""
    data_bits: Literal[7, 8] = 8
    """Of a serial port."""
    parity: Literal["none", "even", "odd"] = "none"
    """Of a serial port."""
    stop_bits: Literal[1, 2] = 1
    """Of a serial port."""
    flow_control: Literal["none", "xon-xoff", "rts-cts"] = "none"
    """Of a serial port."""

    def __post_init__(self) -> None:
        preset = PRESETS[self.preset]
        if self.frequency_query is None and self.frequency_command not in (None, preset.frequency_command):
            force_setattr(self, "frequency_query", "")  # the preset's would read back another setting
        for key in ("query", "unit", "setup", "frequency_command", "frequency_query", "trigger", "poll_status"):
            if getattr(self, key) is None:
                force_setattr(self, key, getattr(preset, key))
        if self.preset and self.setup == preset.setup and self.unit not in preset.units:
            raise ValueError(f"with preset = {self.preset!r}, unit must be {' or '.join(map(repr, preset.units))}")
        if self.frequency_command and self.frequency_command == self._frequency_command(0):
            raise ValueError("frequency_command must hold {hz}, {mhz} or {ghz}, where the carrier's frequency goes")
        for key in ("query", "setup", "trigger", "frequency_command", "frequency_query"):
            if not "".join(getattr(self, key)).isascii():
                raise ValueError(f"{key} must be ASCII; look for a curly quote")

    def missing(self) -> str | None:
        return None if self.resource else "resource"

    @property
    def answer_unit(self) -> str:
        """A preset's own query is answered in watts, since noise can take a power below zero, where it has no dBm."""
        preset = PRESETS[self.preset]
        if self.unit == "dBm" and "dBm" in preset.units and self.query == preset.query:
            return "W"
        return self.unit

    @property
    def unit_is_read_back(self) -> bool:
        """With any preset, unless its sensors have this unit and no other."""
        return self.preset is not None and list(PRESETS[self.preset].units) != [self.answer_unit]

    def opening_commands(self, frequency_hz: int) -> list[str]:
        commands = [*self.setup, *PRESETS[self.preset].units.get(self.answer_unit, ())]
        return [*commands, self._frequency_command(frequency_hz)] if self.frequency_command else commands

    def _frequency_command(self, hz: int) -> str:
        command = self.frequency_command
        for place, size in (("{hz}", 1), ("{mhz}", 1e6), ("{ghz}", 1e9)):
            command = command.replace(place, f"{hz / size:.13g}")
        return command
