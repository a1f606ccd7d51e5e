"""The words for each code: its cause and its remedy. Codes and the names of their values are stored, so they stay."""

from collections.abc import Mapping
from typing import Any

_MORE_SIGNAL = "move the antennas closer, raise gain_db, or use a more sensitive detector; check the meter's cable"
_BETTER_CLOCKS = (
    "feed every radio from one reference, or each from its own OCXO or GPSDO. On Plutos, select it in the firmware "
    "and give all one xo_correction. A stock Pluto's oscillator cannot be followed"
)
_QUIETER = "switch it off, choose another frequency_hz, or put a filter before the meter"
_MOVES = "someone or something moves near the antennas: keep the room still"
_LEAKS = "muted ETs leak (LO leakage, which is worse at a low gain_db: raise that, and attenuate after the radio)"
_COMPRESSES = "the meter compresses or its scale is bent: attenuate its input, or run {calibrate}"
_HIGH_FLOOR = f"If the meter reads high with the ETs muted, another transmitter is on, or {_LEAKS}"
_CLOCKS_DRIFT = "the clocks drift: `testbed doctor` checks them"
_MOST_ETS_NAMED = 12

# These fail a trial, unless on_failed_check = "keep" makes doubts of them.
FAILURES = {
    "previous_reading": (
        "the meter's readings are stale: it returns the previous measurement",
        "make each query trigger a new one",
    ),
    "earlier_reading": (
        "the meter's readings are stale: it returns the measurement of {readings} readings ago",
        "make each query trigger a new one",
    ),
    "unsettled": (
        "the meter's readings are stale: {share:.0%} of the earlier power still shows",
        "raise settle_s in {table} (`testbed doctor` measures how far), or turn off the meter's own averaging",
    ),
    "sometimes_stale": (
        "some of the meter's readings are stale",
        "make each query trigger a new one, or raise settle_s in {table}",
    ),
    "lapse": ("for a while the meter did not follow the ETs", "check its cables and its trigger"),
    "stuck": ("the meter was stuck at {raw:g} {unit} for a while", "check its cables and its trigger"),
    "constant": (
        "no beam was ever heard: the meter reads {raw:g} {unit} with the ETs on or off, "
        "so it is stuck, or at its floor",
        "check its cables, then run `testbed doctor`",
    ),
    "deaf": (
        "no beam was ever heard: the meter does not respond to the ETs, and even their beam is lost in its floor",
        _MORE_SIGNAL,
    ),
    "fell_silent": (
        "the meter heard the ETs earlier, and now hears nothing of them",
        "check its cable, its antenna and its power, and the amplifiers' power. If they are sound, the beam has fallen "
        "below its floor or a harvester's threshold: raise gain_db",
    ),
    "overloaded": ("the meter is saturated even with every ET off", "attenuate its input, or widen its range"),
    "inverted": (
        "the meter's reading falls as power rises: the detector's slope has the wrong sign",
        "correct detector or slope_mv_per_db in {table}. The AD8318 and AD8317 fall, and the ADL5513 rises",
    ),
    "wrong_unit": (
        'with no RF the meter reads {raw:.3g} "{unit}", so it answers in {answers_in}',
        "set unit = {choices} in {table}",
    ),
}

DOUBTS = {
    "interference": (
        "another transmitter adds its power to some readings (interference), which can mislead the training",
        f"{_QUIETER}. If the band is quiet, check that each query triggers a new measurement",
    ),
    "nonlinear": (
        "the readings do not add up as RF powers do, so the meter's scale is bent or coarse, or it clips or "
        "compresses (the beam reads {ratio:.2f} times what the ETs alone predict)",
        f'run {{calibrate}}, or attenuate its input. For a rectenna, set measures = "dc" in {{table}}. Or {_LEAKS}',
    ),
    "unsteady": (
        "the power changed while the ETs stayed as they were, so no one optimum holds for the trial",
        f"{_MOVES}. Or the bench is still warming up. Or {_CLOCKS_DRIFT}. Or {_LEAKS}. Or the meter's cable or gain "
        "is not steady, or another transmitter comes on",
    ),
    "unheard_et": (
        "nothing was heard from {ets} alone: no power is radiated, or it arrives below the meter's floor",
        "check the antenna, the cable and the amplifier. `testbed doctor` tells a dead ET from a weak one. "
        f"{_HIGH_FLOOR}",
    ),
    "near_floor": (
        "the power is too near the meter's dark level or its smallest step, so it may be 1 dB or more off",
        f"raise the signal, or use a more sensitive meter. {_HIGH_FLOOR}",
    ),
    "no_beam": ("no beam was heard: what the ETs made is lost in the meter's floor", _MORE_SIGNAL),
    "saturated": (
        "the meter is saturated, so the beam is stronger than it reads",
        "lower gain_db, put an attenuator before the detector, or widen the range of the ADC or the calibration",
    ),
    "dropout": (
        "for some slots of the hold the meter read no RF at all, although it had just heard the same beam",
        "check the meter's cable and trigger, and the amplifiers' power. A power at the very edge of what a meter or a "
        "harvester shows can also come and go",
    ),
    "poor_fit": (
        "no channel explains what was read during sounding, so the beams may miss",
        f"the signal is too weak or noisy: raise it, or averages. Or {_MOVES}. Or {_CLOCKS_DRIFT}. Or {_COMPRESSES}",
    ),
    "unpredicted": (
        "its beam reads {ratio:.2f} times what sounding predicted",
        f"{_COMPRESSES}; for a rectenna, check rectenna_file instead. Or {_MOVES}. Or {_CLOCKS_DRIFT}. "
        "Or noise has spoilt the fit: raise averages in {table}",
    ),
    "no_null": (
        "the channel allows no null: the other ETs cannot cancel the strongest",
        "add ETs, lower the gain of the one that is nearest, or move the antenna",
    ),
    "shallow_null": (
        "the null is only {null_db:.0f} dB deep, after training or on average in the hold",
        'drift fills a null in a hold: use maintain = "track". '
        f"Or {_CLOCKS_DRIFT}. Or {_MOVES}. Or the meter's calibration or rectenna_file is wrong, or phase_bits is "
        "too low. Or the ETs probed again in the hold (see retrains), which lights that ER",
    ),
    "null_unseen": (
        "the null is below the meter's floor, so it cannot be deepened further. On hardware it is only known to be at "
        "least as deep as null_db and hold_null_db say",
        f"a more sensitive meter would show how deep it is. {_HIGH_FLOOR}",
    ),
    "noisy": (
        "the readings are too noisy to give an efficiency",
        "raise averages in {table}, or raise the signal",
    ),
}

# For the manual: what each doubt does to the numbers, and whether a simulated trial can have it too.
EFFECTS = {
    "interference": ("`efficiency` is right, or empty. The powers may include that transmitter's.", True),
    "nonlinear": ("No efficiency, since the sum is over 10% off.", False),
    "unsteady": (
        "No efficiency. If it changed only in the hold, only the hold's efficiency and null are empty.",
        False,
    ),
    "unheard_et": ("Efficiency stays if that ET is too weak to matter.", True),
    "near_floor": ("The power is under five times the dark level, or only a few counts of an ADC.", False),
    "no_beam": ("Its power is only noise.", True),
    "saturated": ("On hardware, no efficiency.", True),
    "dropout": ("No efficiency or null for the hold, and `hold_power_w` is too low.", False),
    "poor_fit": ("On hardware, no efficiency.", True),
    "unpredicted": ("No efficiency, since the beam is over 10% off.", False),
    "no_null": (
        "No null of -20 dB exists that leaves the served ER lit. `efficiency` is against the plain focus.",
        True,
    ),
    "shallow_null": ("It is shallower than -20 dB. On hardware, no efficiency if it was so after training.", True),
    "null_unseen": ("On hardware the stored depth is only a limit.", True),
    "noisy": ("No efficiency, or none for the hold.", False),
}

# The doctor's own.
DIAGNOSES = {
    "below_floor": ("the signal is below the meter's floor of {floor}, even once {protocol} has trained", _MORE_SIGNAL),
    "short_settle": (
        "the settle time is too short: after settle_s = {settle_s:g} the earlier power still shows",
        "set settle_s = {needed_s:g} in {table}",
    ),
    "never_settles": (
        "the meter's readings are stale, and waiting up to {longest_s:g} s does not help",
        "turn off the meter's own averaging across readings, or shrink its filter or storage capacitor",
    ),
    "bursts": (
        "with RF off, {share:.0%} of readings have interference from another transmitter, up to {peak}",
        _QUIETER,
    ),
    "faint_et": (
        "alone it is too faint to measure, but it shows a fringe",
        f'protocol = "fringe" copes best with that. Or {_MORE_SIGNAL}. {_HIGH_FLOOR}',
    ),
    "dead_et": (
        "nothing arrives from ET {et}: its radio is dead, or far below the others",
        "check its antenna, its cable on the TX port, its amplifier's power and its gain_db",
    ),
    "shadowed_et": (
        "nothing arrives from ET {et}, though ER {hearing} hears it",
        "it adds nothing to a beam there. If it should, look for what stands between them, or turn its antenna",
    ),
    "few_averages": (
        "{noise_db:.2f} dB a reading, which limits A1 and A2",
        'set averages = {averages} in {table} for {wanted_db} dB, or use protocol = "fringe"',
    ),
    "much_noise": (
        "{noise_db:.2f} dB a reading, which limits A1 and A2",
        'use protocol = "fringe", which copes with it: averaging it away would make every slot too slow',
    ),
    "no_fringe": (
        "ET {et} shows no fringe against ET {reference}: they do not share a clock and are too far apart, or the "
        "meter compresses",
        f"if it reads near the top of its range, lower gain_db or attenuate its input. Else {_BETTER_CLOCKS}",
    ),
    "no_fringe_on_one_radio": (
        "ET {et} shows no fringe against ET {reference}, though they are on one radio",
        f"if the meter reads near the top of its range, lower gain_db or attenuate its input. Or {_MOVES}. Or their "
        "carriers do not add up at the meter: check the cables, and that both antennas have one polarisation",
    ),
    "one_radio_turns": (
        "the two carriers turn against each other at {apart_hz:.3g} Hz, though they are on one radio",
        f"{_MOVES}. Or a cable or an amplifier is loose, or still warming up",
    ),
    "far_clocks": (
        "separate clocks, or something moves: the carriers are up to {apart_hz:.3g} Hz apart, which is too far for "
        "slots of {slot_ms:.3g} ms (at most {most_hz:.3g} Hz)",
        f"shorten settle_s or averages. Or {_BETTER_CLOCKS}",
    ),
    "near_clocks": (
        "separate clocks, or something moves: the carriers are up to {apart_hz:.3g} Hz apart, which is close enough "
        "for slots of {slot_ms:.3g} ms (at most {most_hz:.3g} Hz)",
        'only "fringe" and "sounding" work here, with clocks = "separate". Hold the beam with maintain = "track"',
    ),
    "no_positioner": ("the ER's own config has no [positioner]", "add it there, and restart the ER"),
}

# These concern a whole campaign.
CAVEATS = {
    "nominal_law": (
        "the numbers rest on the nominal law of the {detector}. A real chip departs from it by a decibel or more, "
        "which can move an efficiency by 0.1",
        "{calibrate} measures your own",
    ),
    "not_homed": (
        "the gantry was not homed: origin_m is taken to be where it stood when its controller started",
        "fit homing switches, and set up homing for x and y",
    ),
    "carriers_differ": (
        "even on one reference, the carriers of {ets} are {apart_hz:.3g} Hz apart at {frequency_hz} Hz, since their "
        "synthesisers take different steps. A beam then falls apart as it is trained",
        "the nearest frequency that works is frequency_hz = {better_hz}",
    ),
    "carriers_never_agree": (
        "even on one reference, the carriers of {ets} are {apart_hz:.3g} Hz apart at {frequency_hz} Hz, and they agree "
        "at no frequency nearby",
        'give all ETs one carrier and one xo_correction, or use protocol = "fringe" with clocks = "separate"',
    ),
    "ignored_keys": ("{ignored}", "read those points as a comparison only, or give them an experiment of their own"),
    "coarse_reference": (
        "a {model} follows its reference in steps of 5 ns, ten times a second, so it is unlikely to hold a phase",
        'use a B200 or a B210, or try clocks = "separate" with maintain = "track"',
    ),
    "other_calibration": (
        "the powers rest on the ER's calibration, which differed from the runner's calibration_file",
        "the ER reads its table only when it starts, so restart it after a change",
    ),
    "saturated_slots": ("the meter was saturated in {count} readings", "run `testbed doctor`"),
    "underflows": (
        "underflows interrupted a carrier: {underflows}. Readings that they touched were taken again",
        "raise queue_s, or lighten that machine's load",
    ),
    "scan_decay": (
        "in {count} of the scans the power at the focus changed meanwhile, by up to {most_db:.1f} dB, so their maps "
        "are distorted",
        "spots.csv says which",
    ),
    "unchecked": (
        "the first release began this campaign. Its trials were not checked for stale readings, none has a random "
        "start, and their efficiency is too low where an ET alone is near the dark level",
        "",
    ),
    "no_true_power": (
        "an earlier release began this simulation and kept no true powers, so these are its meter's noisy readings",
        "run it again into a new folder",
    ),
    "unrecorded": (
        "{count:,} completed trials kept no readings, as --record asked, so slots, curves and scans rest on the others",
        "has_readings in trials.csv says which",
    ),
    "versions_differ": ("the nodes had different versions: {versions}", "tools/deploy gives all the same"),
    "upgraded": (
        "the campaign went on after a change of version, so its trials are from {versions}",
        'the report\'s "Runs and devices" says when each ran',
    ),
    "plugins_unrecorded": (
        "an earlier release began this campaign and kept no digest of its plug-ins, so a change to them since then "
        "would have gone unnoticed",
        "",
    ),
    "partial_means": ("{count} completed trials have no efficiency. A mean marked n rests on the others alone", ""),
    "estimated": ("efficiency is estimated from the meter's readings, as hardware has no truth to consult", ""),
    "no_efficiency": (
        "there is no efficiency, as the meter's scale is {quantity} and not RF power",
        "`testbed calibrate` gives it one that is",
    ),
}

_ALL = FAILURES | DOUBTS | DIAGNOSES | CAVEATS


def worded(code: str, values: Mapping[str, Any]) -> tuple[str, str]:
    """The cause and the remedy."""
    shown = dict(values)
    if "ets" in shown:
        shown["ets"] = _name_ets(shown["ets"])
    if "underflows" in shown:
        shown["underflows"] = ", ".join(f"{count} at ET {et}" for et, count in shown["underflows"].items())
    where = f"at {', '.join(f'ER {er}' for er in shown['ers'])}, " if "ers" in shown else ""
    shown |= _for_the_meters(shown.get("ers") or ([shown["er"]] if "er" in shown else []))
    try:
        cause, remedy = _ALL[code]
        return where + cause.format_map(shown), remedy.format_map(shown)
    except KeyError:  # another release stored it
        return code, "upgrade sdr-testbed to read what this means"


def _for_the_meters(ers: list[int]) -> dict[str, str]:
    """Where their keys are, and the commands that calibrate them. There are no `ers` on a bench with one."""
    if not ers:
        return {"table": "[er]", "calibrate": "`testbed calibrate --keep-level`"}
    commands = [f"`testbed calibrate --er {er} --keep-level --out er{er}.csv`" for er in ers]
    return {"table": f"the [[er]] with id = {' and '.join(map(str, ers))}", "calibrate": " and ".join(commands)}


def as_sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}." if words else ""


def _name_ets(ets: list[int]) -> str:
    names = ", ".join(f"ET {et}" for et in ets[:_MOST_ETS_NAMED])
    if len(ets) > _MOST_ETS_NAMED:
        return f"{names} and {len(ets) - _MOST_ETS_NAMED} more"
    return names
