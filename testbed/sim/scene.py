"""The [mock] section with its files read: all that a simulated world is made from."""

import math
import random
from pathlib import Path

from msgspec import Struct, msgpack, structs

from testbed.config.recordings import Channel, Curve, read_channels, read_rectenna
from testbed.config.schema import Config, MockSection
from testbed.errors import InputError
from testbed.training.events import EtId
from testbed.training.protocol import derive_seed

# The paper's line-of-sight channel.
DISTANCE_M = (5.0, 15.0)
GAIN_AT_1_M_DB = -20.0
PATH_LOSS_EXPONENT = 3

_MAX_CURVE_ROWS = 20_000


class Scene(Struct, frozen=True):
    """The runner sends its own to the ER, so that a result always matches the config stored with it."""

    ets: tuple[EtId, ...]
    mock: MockSection = MockSection()
    rectenna: Curve | None = None
    channel: Channel | None = None  # None stands for the paper's

    def pack(self) -> bytes:
        mock = structs.replace(self.mock, channel_file=None, rectenna_file=None)  # a path need not be valid UTF-8
        return msgpack.encode(structs.replace(self, mock=mock))

    @classmethod
    def unpack(cls, data: bytes) -> "Scene":
        return msgpack.decode(data, type=cls)


class SceneFiles:
    """The tables that [mock] names, read once."""

    def __init__(self, config: Config) -> None:
        self._config = config
        curve_file = config.mock.rectenna_file
        self.rectenna = read_rectenna(Path(curve_file), config.bench.frequency_hz) if curve_file else None
        self._curve = self.rectenna
        if self.rectenna and len(self.rectenna) > _MAX_CURVE_ROWS:  # a scene must fit one message
            self._curve = [*self.rectenna[: -1 : len(self.rectenna) // _MAX_CURVE_ROWS + 1], self.rectenna[-1]]
        self.channels: list[Channel] = []
        if path := config.mock.channel_file:
            channels = read_channels(Path(path))
            if absent := config.ets.keys() - channels[0].keys():
                raise InputError(f"{path}: no rows for ET {min(absent)}, which {config.path} has")
            self.channels = [{et: channel[et] for et in config.ets} for channel in channels]

    def scene(self, trial: int) -> Scene:
        """Trials cycle through the channel file."""
        channel = self.channels[(trial - 1) % len(self.channels)] if self.channels else None
        return Scene(tuple(self._config.ets), self._config.mock, self._curve, channel)


def paper_channel(seed: int, trial: int, last_et: int) -> Channel:
    """Depends on the seed and the trial alone, and an ET's channel does not depend on how many there are."""
    draw = random.Random(derive_seed("channel", seed, trial)).uniform
    return {
        et: (GAIN_AT_1_M_DB - 10 * PATH_LOSS_EXPONENT * math.log10(draw(*DISTANCE_M)), draw(-180, 180))
        for et in range(1, last_et + 1)
    }
