"""The names that a protocol's own numbers cannot have, since a table or a figure that shows those has them already.

protocols/notes.py also refuses the keys of the campaign, and the endings that the summary adds to a name.
"""

from testbed.results.quantities import OF_A_SLOT, OF_A_TRIAL, OF_AN_ER, OVER_THE_SERVED

_QUANTITIES = {*OF_A_TRIAL, *OF_AN_ER, *OF_A_SLOT, *OVER_THE_SERVED}
_POWERS = [name.removesuffix("_w") for name in _QUANTITIES if name.endswith("_w")]
_OTHERS = {
    "an attempt": "experiment point trial status attempt protocol ets et_ids ended has_readings underflows",
    "a result": "doubts doubts_explained mode efficiency_source power_kind raw_unit trials planned doubted",
    "a reading": "slot stage saturated below_floor er role x_m y_m z_m",
    "a spot": "decay_db peak_x_m peak_y_m width_x_m width_y_m side_lobe_db",
    "a figure": "cdf folder repeat series kind low high n note slots_averaged er_speed_m_s",
}
_NAMES = {
    *_QUANTITIES,
    *(f"{power}_dbm" for power in _POWERS),
    *(f"{power}_db" for power in _POWERS),  # as a paired difference
    *" ".join(_OTHERS.values()).split(),
}

# A key that has one of these names gets its column with this beginning.
TAKEN = frozenset({*_NAMES, *(f"planned_{name}" for name in _NAMES)})
