"""How a simulated meter departs from a true scale."""

import math
from dataclasses import dataclass
from typing import Self

from testbed.config.schema import MockSection
from testbed.devices.meters.reading import to_dbm, to_watts

_TRUE_AT_DBM = -30.0  # the middle of a log detector's range


@dataclass(frozen=True)
class MeterLaw:
    slope_error: float = 0.0
    ripple_db: float = 0.0
    ripple_period_db: float = 10.0
    step_db: float = 0.0

    @classmethod
    def of(cls, mock: MockSection) -> Self | None:
        """None for a true scale."""
        if mock.slope_error or mock.ripple_db or mock.meter_step_db:
            return cls(mock.slope_error, mock.ripple_db, mock.ripple_period_db, mock.meter_step_db)
        return None

    def reads_w(self, power_w: float) -> float:
        if power_w <= 0:
            return 0.0
        dbm = to_dbm(power_w)
        away_db = dbm - _TRUE_AT_DBM
        dbm += self.slope_error * away_db
        dbm += self.ripple_db * math.sin(math.tau * away_db / self.ripple_period_db)
        if self.step_db:
            dbm -= math.remainder(dbm, self.step_db)
        return to_watts(dbm)
