"""What an AD9361 leaks of its LO. Its data sheet has -50 dBc at full gain, and -32 dBc at 40 dB below that."""

import math

# As shares of the carrier's power.
_AT_FULL_GAIN = 10 ** (-50 / 10)
_AT_40_DB = 10 ** (-32 / 10)
_PAST_THE_ATTENUATOR = (_AT_40_DB - _AT_FULL_GAIN) / (10**4 - 1)  # the part that does not fall with the gain


def lo_leakage(gain_db: float) -> float:
    """As a share of a full-scale field at that gain. Nothing is known beyond 40 dB, so there the share stays."""
    attenuation = 10 ** (min(-gain_db, 40) / 10)
    return math.sqrt(_AT_FULL_GAIN + _PAST_THE_ATTENUATOR * (attenuation - 1))
