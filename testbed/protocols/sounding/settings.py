"""The keys of sounding, and how long it probes."""

from typing import Annotated, Literal

from msgspec import Meta

from testbed import Settings

# The power of a fit's error, as a share of the channel's: low enough to stop probing, and to be believed at all.
GOOD_ERROR = 0.01
USABLE_ERROR = 0.1
MOST_TRACKED_PATHS = 1024  # ETs times ERs. The work of a tracked slot grows as its square
_LEAST_SLOTS = 12  # fewer leave too few spare readings to tell a good fit from a wrong one


class SoundingSettings(Settings, frozen=True):
    phase_bits: Annotated[int, Meta(ge=3, le=12)] = 8
    """The bits of each phase that is fed back. Fewer make nulls shallower."""
    max_slots_per_et: Annotated[int, Meta(ge=4, le=100)] = 32
    """The most slots for each ET that probing may take, if the fits stay poor."""
    clocks: Literal["shared", "separate"] = "shared"
    """[`"separate"`](tracking.md) first learns the offsets of the carriers."""


def first_slots(ets: int, ers: int) -> int:
    """The probes before the first fit."""
    slots_per_et = 3 if ers == 1 else 4
    return max(slots_per_et * ets, _LEAST_SLOTS)
