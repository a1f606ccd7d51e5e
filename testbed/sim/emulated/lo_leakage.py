"""What an AD9361 leaks of its LO. Its data sheet has -50 dBc at full gain, and -32 dBc at 40 dB below that."""

_AT_FULL_GAIN = 10 ** (-50 / 20)
_AT_40_DB = 10 ** (-32 / 20)
_PAST_THE_ATTENUATOR = (_AT_40_DB - _AT_FULL_GAIN) / 99  # the part that does not fall with the gain


def lo_leakage(gain_db: float) -> float:
    """As a share of a full-scale field at that gain. Nothing is known beyond 40 dB, so there the share stays."""
    attenuation = 10 ** (min(-gain_db, 40) / 20)
    return float(_AT_FULL_GAIN + _PAST_THE_ATTENUATOR * (attenuation - 1))
