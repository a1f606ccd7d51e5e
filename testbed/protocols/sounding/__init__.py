"""Sounding: all ETs probe at once, the hub fits every ER's channel, and the ETs then play a schedule of beams.

An ET loads this package, so the modules that need numpy are imported only when the hub first computes.
"""

from testbed import Protocol
from testbed.protocols.sounding.et import SoundingEt
from testbed.protocols.sounding.holding import hold
from testbed.protocols.sounding.hub import receive
from testbed.protocols.sounding.readings import refusal
from testbed.protocols.sounding.settings import SoundingSettings, first_slots

SOUNDING = Protocol(
    receive,
    SoundingEt,
    lambda _settings, ets: first_slots(ets, ers=2),
    SoundingSettings,
    name="sounding",
    hold=hold,
    serves_several=True,
    refusal=refusal,
)
