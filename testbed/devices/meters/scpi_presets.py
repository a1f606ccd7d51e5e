"""What the common power sensors must be sent. docs/scpi.md gives the source of each command."""

from dataclasses import dataclass, field
from typing import Literal

PresetName = Literal["rs-nrp-z", "rs-nrp", "keysight-n1911a", "keysight-u2000"]


@dataclass(frozen=True)
class Preset:
    """Defaults for the keys of the same names."""

    setup: tuple[str, ...] = ()
    frequency_command: str = ""
    frequency_query: str = ""
    trigger: tuple[str, ...] = ()
    poll_status: bool = False
    query: str = "READ?"  # FETCH? alone would return an old measurement
    unit: str = "dBm"
    # Each unit that the sensor can answer in, and the commands that select it.
    units: dict[str, tuple[str, ...]] = field(default_factory=dict)
    fixed_unit: str | None = None  # that of the family's sensors which have no command for the unit


_UNITS: dict[str, tuple[str, ...]] = {"dBm": ("UNIT:POW DBM",), "W": ("UNIT:POW W",)}


def _rohde_schwarz(units: dict[str, tuple[str, ...]]) -> Preset:
    return Preset(
        setup=(
            "*RST",
            "INIT:CONT OFF",
            'SENS:FUNC "POW:AVG"',
            "SENS:AVER:COUN:AUTO OFF",  # left to itself it averages for longest in the dark
            "SENS:AVER:COUN 4",
            "SENS:AVER:STAT ON",
            "SENS:AVER:TCON REP",  # a moving average would mix in earlier slots
            "FORMAT ASCII",
        ),
        frequency_command="SENS:FREQ {hz}",
        frequency_query="SENS:FREQ?",
        trigger=("INIT:IMM",),
        poll_status=True,
        query="FETCH?",
        unit="W",
        units=units,
        fixed_unit="W",
    )


_KEYSIGHT = Preset(
    setup=(
        "*RST",
        "INIT:CONT OFF",  # or READ? is refused
        "TRIG:SOUR IMM",
        "TRIG:DEL:AUTO ON",  # refills the filter, which would otherwise hold earlier slots
        "SENS:AVER:COUN:AUTO OFF",
        "SENS:AVER:COUN 4",
    ),
    frequency_command="SENS:FREQ {hz}",
    frequency_query="SENS:FREQ?",
    units=_UNITS,
)

PRESETS: dict[PresetName | None, Preset] = {
    None: Preset(),
    "rs-nrp-z": _rohde_schwarz({"W": ()}),
    "rs-nrp": _rohde_schwarz(_UNITS),
    "keysight-n1911a": _KEYSIGHT,
    "keysight-u2000": _KEYSIGHT,
}
