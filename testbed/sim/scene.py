"""The [mock] section with its files read: all that a simulated world is made from."""

import math
import random
from pathlib import Path
from typing import Any

from msgspec import Struct, field, msgpack, structs

from testbed.config.recordings import Channel, Curve, read_channels, read_rectenna
from testbed.config.schema import Config, MockSection
from testbed.errors import InputError
from testbed.training.events import EtId
from testbed.training.protocol import derive_seed

# The paper's line-of-sight channel.
DISTANCE_M = (5.0, 15.0)
GAIN_AT_1_M_DB = -20.0
PATH_LOSS_EXPONENT = 3
SPEED_OF_LIGHT = 299_792_458

_MAX_CURVE_ROWS = 20_000


class Scene(Struct, frozen=True):
    """The runner sends its own to the ER, so that a result always matches the config stored with it."""

    ets: tuple[EtId, ...]
    mock: MockSection = MockSection()
    rectenna: Curve | None = None
    channel: Channel | None = None  # None stands for the paper's
    # How the trial departs from the config, whose gains and frequency are those that [mock] describes.
    extra_gains_db: dict[int, float] = field(default_factory=dict)
    frequencies_hz: tuple[int, int] | None = None  # the config's, and the trial's
    write_latency_s: float | None = None

    def paths(self, seed: int, trial: int, last_et: int) -> Channel:
        """Loss grows as the frequency squared. Phases turn with it too where the distances are known."""
        channel = self.channel or paper_channel(seed, trial, last_et)
        if self.frequencies_hz is None:
            return channel
        own_hz, tuned_hz = self.frequencies_hz
        loss_db = 20 * math.log10(tuned_hz / own_hz)
        deg_per_m = 0.0 if self.channel else -360 * (tuned_hz - own_hz) / SPEED_OF_LIGHT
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


class SceneFiles:
    """The tables that [mock] names, read once."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._curves: dict[int, Curve | None] = {}
        self.rectenna = self._read_rectenna(config.bench.frequency_hz)
        self.channels: list[Channel] = []
        if path := config.mock.channel_file:
            channels = read_channels(Path(path))
            if absent := config.ets.keys() - channels[0].keys():
                raise InputError(f"{path}: no rows for ET {min(absent)}, which {config.path} has")
            self.channels = [{et: channel[et] for et in config.ets} for channel in channels]

    def scene(self, trial: int, gains_db: dict[int, float], frequency_hz: int, changes: dict[str, Any]) -> Scene:
        """Trials cycle through the channel file."""
        config = self._config
        if frequency_hz not in self._curves:
            self._read_rectenna(frequency_hz)
        return Scene(
            tuple(config.ets),
            structs.replace(config.mock, **changes),
            self._curves[frequency_hz],
            self.channels[(trial - 1) % len(self.channels)] if self.channels else None,
            {et: extra for et, db in gains_db.items() if (extra := db - config.ets[et].section.gain_db)},
            None if frequency_hz == config.bench.frequency_hz else (config.bench.frequency_hz, frequency_hz),
            changes.get("write_latency_s"),
        )

    def _read_rectenna(self, frequency_hz: int) -> Curve | None:
        file = self._config.mock.rectenna_file
        curve = self._curves[frequency_hz] = read_rectenna(Path(file), frequency_hz) if file else None
        if curve and len(curve) > _MAX_CURVE_ROWS:  # a scene must fit one message
            self._curves[frequency_hz] = [*curve[: -1 : len(curve) // _MAX_CURVE_ROWS + 1], curve[-1]]
        return curve


def paper_channel(seed: int, trial: int, last_et: int) -> Channel:
    """Depends on the seed and the trial alone, and an ET's channel does not depend on how many there are."""
    draw = random.Random(derive_seed("channel", seed, trial)).uniform
    return {
        et: (GAIN_AT_1_M_DB - 10 * PATH_LOSS_EXPONENT * math.log10(draw(*DISTANCE_M)), draw(-180, 180))
        for et in range(1, last_et + 1)
    }
