"""A script may read a CSV file by position, so the columns that a432709 wrote keep their order, and new ones follow."""

from collections.abc import Iterable

_PLACE = "experiment point trial"
_OF_A_SLOT = "slot time_s power_w stage raw efficiency saturated below_floor true_power_w energy_j"
_RELEASED = {
    "trials": f"""{_PLACE} status attempt protocol ets slots feedback_bits training_s power_w raw efficiency
        hold_efficiency hold_power_w hold_feedback_bits retrains saturated_slots floor_slots true_rf_w true_power_w
        true_hold_power_w train_energy_j hold_energy_j energy_j hold_s null_db ended has_readings underflows doubts
        doubts_explained mode efficiency_source power_kind raw_unit""",
    "slots": f"{_PLACE} {_OF_A_SLOT}",
    "unfinished": f"{_PLACE} attempt status {_OF_A_SLOT} x_m y_m z_m",
    "further_slots": f"{_PLACE} slot time_s stage er power_w raw saturated below_floor true_power_w",
    "receivers": f"""{_PLACE} er role power_w true_rf_w true_power_w raw power_kind hold_power_w true_hold_power_w
        turns_power_w null_db""",
}


def in_order(table: str, names: Iterable[str]) -> list[str]:
    positions = {name: position for position, name in enumerate(_RELEASED.get(table, "").split())}
    return sorted(names, key=lambda name: positions.get(name, len(positions)))
