"""What a campaign's readings mean, which must not change from its first trial to its last."""

from dataclasses import dataclass

from testbed.devices.base import DeviceSettings

_FIRST_RELEASE_INTERCEPTS_DBM = {"ad8318": "20.0", "ad8317": "16.0", "adl5513": "-88.0"}


def further_keys(er: int, quantity: str, unit: str, keys: dict[str, str]) -> dict[str, str]:
    """A further ER's scale, under names that can stand among the hub's keys."""
    named = {"quantity": quantity, "unit of raw": unit} | keys
    return {f"ER {er}'s {name}": value for name, value in named.items()}


def further_kind(keys: dict[str, str], er: int) -> tuple[str, str] | None:
    """The quantity and the unit that `further_keys` has put among these."""
    quantity = keys.get(f"ER {er}'s quantity")
    return (quantity, keys[f"ER {er}'s unit of raw"]) if quantity else None


@dataclass(frozen=True)
class StoredScale:
    """`keys` are the hub's, and any `further_keys`. A `partial` scale was stored before some of today's existed."""

    power_kind: str
    unit: str
    keys: dict[str, str]
    partial: bool = False

    def changes(self, now: "StoredScale") -> str:
        before, after = ({"the quantity": s.power_kind, "the unit": s.unit} | s.keys for s in (self, now))
        names = before.keys() & after.keys() if self.partial and not now.keys else before.keys() | after.keys()
        return "; ".join(
            f"{name} has other rows"
            if _is_table(name) and name in before and name in after
            else f"{name} was {before.get(name, 'not set')} and is now {after.get(name, 'not set')}"
            for name in sorted(names)
            if before.get(name) != after.get(name) and not (self.partial and self._cannot_tell(name))
        )

    def _cannot_tell(self, name: str) -> bool:
        return self.keys.get(name) == "" or (name not in self.keys and name not in _UNSET_UNLESS_STORED)


def _is_table(name: str) -> bool:
    return name == "calibration_file" or name.endswith("'s calibration_file")


# The first release stored these whenever they were set, and it had no divider.
_UNSET_UNLESS_STORED = (
    *("the quantity", "the unit", "detector", "slope_mv_per_db", "intercept_dbm", "load_ohm", "calibration_file"),
    *("measures", "floor_dbm", "full_scale_dbm", "full_scale_v", "divider"),
)


def first_release_scale(quantity: str, unit: str, meter: dict[str, str], calibration: str | None) -> StoredScale:
    """From what the first release stored: the ER's keys, and a digest of the runner's copy of its table."""
    keys = {key: value for key, value in meter.items() if key not in (*DeviceSettings.link_keys, "visa_library")}
    if "calibration_file" in keys:
        keys["calibration_file"] = calibration or ""
    if keys.get("detector") in _FIRST_RELEASE_INTERCEPTS_DBM:
        keys.setdefault("intercept_dbm", _FIRST_RELEASE_INTERCEPTS_DBM[keys["detector"]])
    return StoredScale(quantity, unit, keys, partial=True)
