"""The columns of the exports that are no quantity, and the names that a protocol's own numbers cannot have."""

from testbed.results.quantities import OF_A_SLOT, OF_A_TRIAL, OF_AN_ER, OVER_THE_SERVED

# Each with its meaning, for the manual. These stand in tables that can show a protocol's own numbers.
_BESIDE_OWN_NUMBERS = {
    "experiment": "The experiment's name.",
    "point": "It counts the combinations of a sweep from 1. The last list varies fastest.",
    "trial": "It counts a point's trials from 1.",
    "status": "`ok`, or `failed:` and the cause. It is `unfinished` while it runs, or if its runner was stopped.",
    "attempt": "Which try this was.",
    "protocol": "The protocol's name.",
    "ets": "The number of ETs that took part.",
    "ended": "When the attempt ended, in UTC.",
    "has_readings": "0 if `simulate --record` left this trial out of the slots and scans. Its own row is complete.",
    "underflows": "Gaps in the carriers of [streaming radios](soapy.md#underflows), if the campaign has any of those.",
    "doubts": "The codes of an `ok` trial's [doubts](#failures-and-doubts), separated by spaces.",
    "doubts_explained": "Their causes and remedies.",
    "mode": "The mode in which the trials ran.",
    "efficiency_source": "`true` in mock and emulated mode, and `estimated` on hardware.",
    "power_kind": "`rf`, `dc` (harvested), `relative` or `uncalibrated`.",
    "raw_unit": "The unit of `raw`.",
    "slot": "It counts from 1, through the training and the hold.",
    "stage": "`train` or `hold`.",
    "saturated": "Whether the reading was above the meter's range.",
    "below_floor": "Whether the reading was below the meter's floor.",
    "er": "The ER's id.",
    "role": "`served`, `protected`, or only `recorded`.",
    "x_m": "The place of the ER's antenna.",
    "y_m": "Likewise.",
    "z_m": "Likewise.",
    "decay_db": "How much weaker the focus was after the scan.",
    "peak_x_m": "The strongest place within a quarter wavelength of the focus. If noise cannot tell several places "
    "apart, it is the nearest of them.",
    "peak_y_m": "Likewise.",
    "width_x_m": "The full width at half the peak's power, along x through the peak, interpolated linearly. Empty if "
    "the scan ends before the power halves.",
    "width_y_m": "Likewise, along y.",
    "side_lobe_db": "The strongest place outside the main lobes of the served ERs, relative to the hub's peak. A main "
    "lobe is all that can be reached from its peak without climbing by 1 dB, or by six times the noise. If the scan's "
    "edge cuts a lobe, that lobe is really higher than this.",
    "low": "The lower end of the 95% interval.",
    "high": "Its upper end.",
}
_ELSEWHERE = {
    "et": "The ET's id.",
    "on": "Whether the ET transmits.",
    "beam": "It counts the beams of a schedule. The schedule that follows a retraining is not stored.",
    "time_share": "The beam's share of the time.",
    "baseline_point": "The point that `point` is compared with.",
    "label": "The swept values of `point`.",
    "baseline": "Those of `baseline_point`.",
    "measure": "An efficiency, a null, a recorded number, or on an uncalibrated meter `raw`. Or a power, such as "
    "`power_db` or `hold_total_power_db`, whose difference is the mean of each pair's ratio in dB.",
    "pairs": "The number of trials in which both points have that measure.",
    "difference": "The point minus its baseline.",
    "verdict": "`higher`, `lower`, `tie`, `one pair` or `no verdict`.",
    "left_out": "The pairs that lack the measure, if the campaign records numbers of its own.",
}
OTHER_COLUMNS = _BESIDE_OWN_NUMBERS | _ELSEWHERE

_QUANTITIES = {*OF_A_TRIAL, *OF_AN_ER, *OF_A_SLOT, *OVER_THE_SERVED}
_POWERS = [name.removesuffix("_w") for name in _QUANTITIES if name.endswith("_w")]
_OF_A_SUMMARY = ("et_ids", "trials", "planned", "doubted")
_OF_A_FIGURE = ("cdf", "folder", "repeat", "series", "kind", "n", "note", "slots_averaged", "er_speed_m_s")
_NAMES = {
    *_QUANTITIES,
    *(f"{power}_dbm" for power in _POWERS),
    *(f"{power}_db" for power in _POWERS),  # as a paired difference
    *_BESIDE_OWN_NUMBERS,
    *_OF_A_SUMMARY,
    *_OF_A_FIGURE,
}

# A key that has one of these names gets its column with this beginning. protocols/notes.py also refuses the keys of
# the campaign, and the endings that the summary adds to a name.
TAKEN = frozenset({*_NAMES, *(f"planned_{name}" for name in _NAMES)})
