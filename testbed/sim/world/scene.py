"""The [mock] section with its files read: all that a simulated world is made from."""

import math
import random

from msgspec import Struct, field, msgpack, structs

from testbed.config.recordings import Channel
from testbed.config.schema import MockSection
from testbed.protocols.events import EtId
from testbed.protocols.receivers import HUB, ErId
from testbed.protocols.rectenna import Curve
from testbed.sim.world.meter import seed_of
from testbed.sim.world.room import Room
from testbed.trial.places import SPEED_OF_LIGHT, Place

# The paper's line-of-sight channel.
DISTANCE_M = (5.0, 15.0)
GAIN_AT_1_M_DB = -20.0
PATH_LOSS_EXPONENT = 3


class Scene(Struct, frozen=True):
    """The runner sends its own to the ER, so that a result always matches the config stored with it."""

    ets: tuple[EtId, ...]
    mock: MockSection = MockSection()
    rectenna: Curve | None = None
    channels: dict[ErId, Channel | None] = field(default_factory=lambda: {HUB: None})  # None stands for the paper's
    # How the trial departs from the config, whose gains and frequency are those that [mock] describes.
    extra_gains_db: dict[int, float] = field(default_factory=dict)
    frequencies_hz: tuple[int, int] | None = None  # the config's, and the trial's
    write_latency_s: float | None = None
    room: Room | None = None  # only where the ER will move from `place`
    place: Place | None = None
    second_channels: dict[EtId, EtId] = field(default_factory=dict)  # each with the ET whose LO it shares

    def paths(self, seed: int, trial: int, last_et: int, er: int = HUB) -> Channel:
        """Loss grows as the frequency squared. Phases turn with it too where the distances are known."""
        given = self.channels[er]
        channel = given or paper_channel(seed, trial, last_et, er)
        if self.frequencies_hz is None:
            return channel
        own_hz, tuned_hz = self.frequencies_hz
        loss_db = 20 * math.log10(tuned_hz / own_hz)
        deg_per_m = 0.0 if given else -360 * (tuned_hz - own_hz) / SPEED_OF_LIGHT
        return {
            et: (gain_db - loss_db, deg + deg_per_m * 10 ** ((GAIN_AT_1_M_DB - gain_db) / 10 / PATH_LOSS_EXPONENT))
            for et, (gain_db, deg) in channel.items()
        }

    def pack(self) -> bytes:
        mock = structs.replace(self.mock, channel_file=None, rectenna_file=None)  # a path need not be valid UTF-8
        return msgpack.encode(structs.replace(self, mock=mock))

    @classmethod
    def unpack(cls, data: bytes) -> "Scene":
        return msgpack.decode(data, type=cls)


def paper_channel(seed: int, trial: int, last_et: int, er: int = HUB) -> Channel:
    """Depends on the seed and the trial alone, and an ET's channel does not depend on how many there are."""
    draw = random.Random(seed_of("channel", seed, trial, er)).uniform
    return {
        et: (GAIN_AT_1_M_DB - 10 * PATH_LOSS_EXPONENT * math.log10(draw(*DISTANCE_M)), draw(-180, 180))
        for et in range(1, last_et + 1)
    }
