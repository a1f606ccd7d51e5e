import cmath

from testbed.devices.base import Radio, RadioSettings
from testbed.sim.world.air import Air


class MockRadio(Radio):
    """A perfect carrier. At `nominal_gain_db` it has the power that [mock] tx_power_dbm gives."""

    def __init__(self, air: Air, et: int, nominal_gain_db: float) -> None:
        super().__init__(RadioSettings(), frequency_hz=0)
        self._write, self._nominal_gain_db = air.writer(et), nominal_gain_db
        self._amplitude = 0.0
        self._phase: float | None = None

    def open(self) -> str:
        self.close()
        return "mock radio"

    def set_gain(self, gain_db: float | None) -> None:
        self._amplitude = 0.0 if gain_db is None else 10 ** ((gain_db - self._nominal_gain_db) / 20)
        self.emit(self._phase)

    def emit(self, phase: float | None) -> None:
        self._phase = phase
        carrier = 0j if phase is None else cmath.rect(self._amplitude, phase)
        self._write(carrier.real, carrier.imag, self._amplitude, 0.0, 0.0)

    def close(self) -> None:
        self._phase = None
        self.set_gain(None)
