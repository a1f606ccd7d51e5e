"""What the table `campaign` says of a whole campaign. It has a row for each field, with the value as JSON."""

from typing import Any

from msgspec import Struct

from testbed.results.scales import StoredScale


class Facts(Struct, frozen=True, kw_only=True):
    # These are fixed when the campaign begins.
    mode: str
    engine: str  # "bus" or "simulate"
    config_file: str
    scales: dict[int, StoredScale]  # of each ER that is read
    random_start: bool  # for the points that do not say
    has_true_power: bool
    was_checked: bool = True  # whether its trials on hardware checked their meters
    # These are written again at each run.
    config: dict[str, Any]  # with every default filled in
    config_texts: list[str]  # each that it has had
    plan: dict[str, Any]  # all that shapes the results, and so may not change
    notes: dict[str, Any]
    caveats: dict[str, dict[str, Any]]  # the values of each, by its code
    stopped_by: str = ""  # why the latest run ended early, if it had the time to say

    @property
    def has_truth(self) -> bool:
        return self.mode != "hardware"
