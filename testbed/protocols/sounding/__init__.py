"""Sounding: all ETs probe at once, the hub fits every ER's channel, and the ETs then play a schedule of beams.

An ET loads this package, so the modules that need numpy are imported only when the hub first computes.
"""

from testbed import Protocol
from testbed.protocols.fringe.offsets import SLOTS_PER_ET
from testbed.protocols.sounding.et import SoundingEt
from testbed.protocols.sounding.holding import hold
from testbed.protocols.sounding.hub import receive
from testbed.protocols.sounding.readings import refusal
from testbed.protocols.sounding.settings import SoundingSettings, first_slots


def _slots(settings: SoundingSettings, ets: int) -> int:
    for_the_clocks = SLOTS_PER_ET * ets if settings.clocks == "separate" else 0
    return for_the_clocks + first_slots(ets, ers=2)


SOUNDING = Protocol(
    receive,
    SoundingEt,
    _slots,
    SoundingSettings,
    name="sounding",
    hold=hold,
    serves_several=True,
    refusal=refusal,
)
