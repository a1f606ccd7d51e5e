"""The names that a protocol's own numbers cannot have, since the results' tables have them already."""

from testbed.results.quantities import OF_A_SLOT, OF_A_TRIAL, OF_AN_ER, OVER_THE_SERVED

_QUANTITIES = {*OF_A_TRIAL, *OF_AN_ER, *OF_A_SLOT, *OVER_THE_SERVED}
_OF_AN_ATTEMPT = "experiment point trial status attempt protocol ets et_ids ended has_readings underflows"
_OF_A_RESULT = "doubts doubts_explained mode efficiency_source power_kind raw_unit trials planned doubted"
_OF_A_READING = "slot stage saturated below_floor er role x_m y_m z_m"
_OF_A_SPOT = "peak_dbm"
_OF_A_PLOT = "cdf campaign"

TAKEN = frozenset(
    {
        *_QUANTITIES,
        *(f"{name.removesuffix('_w')}_dbm" for name in _QUANTITIES if name.endswith("_w")),
        *f"{_OF_AN_ATTEMPT} {_OF_A_RESULT} {_OF_A_READING} {_OF_A_SPOT} {_OF_A_PLOT}".split(),
    }
)
