"""What each ER's readings mean, which must not change from a campaign's first trial to its last."""

from collections.abc import Iterator, Mapping

from msgspec import Struct

from testbed.protocols.receivers import HUB, PowerKind


class StoredScale(Struct, frozen=True, omit_defaults=True):
    power_kind: PowerKind
    unit: str  # of a raw reading
    keys: dict[str, str] = {}
    known: tuple[str, ...] | None = None  # if it was stored only in part: the keys that can be compared

    def changes(self, now: "StoredScale") -> Iterator[str]:
        """In words. A meter may have a key `unit`, which is another thing than the unit of its raw readings."""
        before = {"quantity": self.power_kind, "unit of raw": self.unit} | self.keys
        after = {"quantity": now.power_kind, "unit of raw": now.unit} | now.keys
        names = before.keys() | after.keys()
        if self.known is not None:
            names = {"quantity", "unit of raw", *(self.known if now.keys else ())}  # a mock meter has no keys
        for name in sorted(names):
            if before.get(name) == after.get(name):
                continue
            if name == "calibration_file" and name in before and name in after:
                yield f"{name} has other rows"
            else:
                yield f"{name} was {before.get(name, 'not set')} and is now {after.get(name, 'not set')}"


Scales = Mapping[int, StoredScale]  # by ER


def changed_scales(before: Scales, now: Scales) -> str:
    """In words. Empty if none has changed."""
    changes = []
    for er in sorted(before.keys() & now.keys()):
        whose = "" if now.keys() == {HUB} else f"ER {er}'s "
        changes += [whose + change for change in before[er].changes(now[er])]
    return "; ".join(changes)
