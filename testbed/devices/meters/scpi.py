"""A SCPI power meter or voltmeter. It is sent `setup` and `query` and nothing else, unless other keys say so."""

import contextlib
import math
from collections.abc import Iterator

from testbed.devices.base import Meter, Sample
from testbed.devices.meters.scpi_answer import to_hertz, to_sample, watts_to_dbm
from testbed.devices.meters.scpi_dialogue import UNIT_QUERY, Dialogue
from testbed.devices.meters.scpi_link import ScpiLink, open_link
from testbed.devices.meters.scpi_presets import PRESETS
from testbed.devices.meters.scpi_settings import ScpiSettings
from testbed.errors import DeviceError, explain

__all__ = ["ScpiMeter", "ScpiSettings"]

_FREQUENCY_TOLERANCE = 1e-3  # a sensor may round it; its correction changes far more slowly


class ScpiMeter(Meter):
    Settings = ScpiSettings
    emulator = "testbed.sim.emulated.scpi:ScpiServer"
    settings: ScpiSettings

    def __init__(self, settings: ScpiSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.unit = settings.unit
        self._name = f"SCPI meter {settings.resource}"
        self._link: ScpiLink | None = None
        self._dialogue: Dialogue | None = None

    def open(self) -> str:
        self.close()
        with self._named_errors():
            self._link = open_link(self.settings)
            dialogue = Dialogue(self._link, self.settings)
            dialogue.start(self.settings.opening_commands(self.frequency_hz))
            if self.settings.unit_is_read_back:
                self._confirm_unit(dialogue)
            if self.settings.frequency_query:
                self._confirm_frequency(dialogue)
        self._dialogue = dialogue
        return self._name

    def sample(self) -> Sample:
        with self._named_errors():
            if self._dialogue is None:
                raise DeviceError("it is not open")
            answer_unit = self.settings.answer_unit
            sample = to_sample(self._dialogue.read(), self.settings.field, answer_unit)
        return sample if answer_unit == self.unit else watts_to_dbm(sample)

    def close(self) -> None:
        link, self._link, self._dialogue = self._link, None, None
        if link is not None:
            with contextlib.suppress(Exception):
                link.close()

    def _confirm_unit(self, dialogue: Dialogue) -> None:
        wanted = self.settings.answer_unit
        unit = dialogue.ask_unit() or PRESETS[self.settings.preset].fixed_unit
        if unit is None:
            raise DeviceError(
                f"it does not answer {UNIT_QUERY}, so its unit is unknown; check preset, or give its keys without one"
            )
        if unit != wanted:
            raise DeviceError(f"it answers in {unit}, and was not set to {wanted}; check preset and unit")

    def _confirm_frequency(self, dialogue: Dialogue) -> None:
        hz = to_hertz(dialogue.ask(self.settings.frequency_query))
        if not math.isclose(hz, self.frequency_hz, rel_tol=_FREQUENCY_TOLERANCE):
            raise DeviceError(
                f"it corrects for {hz:.0f} Hz, and not for frequency_hz = {self.frequency_hz}; "
                "check the sensor's range, and frequency_command"
            )

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyvisa-py raises plain Exception too
            raise DeviceError(f"{self._name}: {explain(error)}") from None
