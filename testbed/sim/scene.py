"""The [mock] section with its files read: all that a simulated world is made from."""

import math
import random
from pathlib import Path

from msgspec import Struct

from testbed.config.recordings import Channel, Curve, read_channels, read_rectenna
from testbed.config.schema import Config, MockSection
from testbed.errors import InputError
from testbed.training.events import EtId
from testbed.training.protocol import derive_seed

# The paper's line-of-sight channel.
DISTANCE_M = (5.0, 15.0)
GAIN_AT_1_M_DB = -20.0
PATH_LOSS_EXPONENT = 3


class Scene(Struct, frozen=True):
    """The runner sends its own to the ER, so that a result always matches the config stored with it."""

    ets: tuple[EtId, ...]
    mock: MockSection
    rectenna: Curve | None = None


class MockInputs:
    """The scene and the channel file of a config, read once. Hardware mode has neither."""

    def __init__(self, config: Config) -> None:
        self.scene = _load_scene(config) if config.simulated else None
        self.channels = _load_channels(config) if config.simulated else []

    def channel(self, trial: int) -> Channel | None:
        """Trials cycle through the file. None stands for the paper's channel."""
        return self.channels[(trial - 1) % len(self.channels)] if self.channels else None


def _load_scene(config: Config) -> Scene:
    curve = config.mock.rectenna_file
    return Scene(tuple(config.ets), config.mock, read_rectenna(Path(curve)) if curve else None)


def _load_channels(config: Config) -> list[Channel]:
    """The channel file's trials, cut to the bench's ETs. Empty if there is no file."""
    if not config.mock.channel_file:
        return []
    channels = read_channels(Path(config.mock.channel_file))
    if absent := config.ets.keys() - channels[0].keys():
        raise InputError(f"{config.mock.channel_file}: no rows for ET {min(absent)}, which {config.path} has")
    return [{et: channel[et] for et in config.ets} for channel in channels]


def paper_channel(seed: int, trial: int, last_et: int) -> Channel:
    """Depends on the seed and the trial alone, and an ET's channel does not depend on how many there are."""
    draw = random.Random(derive_seed("channel", seed, trial)).uniform
    return {
        et: (GAIN_AT_1_M_DB - 10 * PATH_LOSS_EXPONENT * math.log10(draw(*DISTANCE_M)), draw(-180, 180))
        for et in range(1, last_et + 1)
    }
