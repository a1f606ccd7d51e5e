"""The [mock] section with its files read: all that a simulated world is made from."""

import logging
import math
import random
from pathlib import Path

from msgspec import Struct, field, msgpack, structs

from testbed.config.recordings import Channel, Curve, read_channels, read_places, read_rectenna
from testbed.config.schema import Config, MockSection, Point, Velocity
from testbed.errors import InputError
from testbed.sim.room import MAX_MEASURED_PATHS, FreeSpace, MeasuredRoom, Room
from testbed.training.events import EtId
from testbed.training.protocol import derive_seed
from testbed.trial.places import SPEED_OF_LIGHT, Place

log = logging.getLogger(__name__)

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
    # How the trial departs from the config, whose gains and frequency are those that [mock] describes.
    extra_gains_db: dict[int, float] = field(default_factory=dict)
    frequencies_hz: tuple[int, int] | None = None  # the config's, and the trial's
    write_latency_s: float | None = None
    room: Room | None = None  # only where the ER will move from `place`
    place: Place | None = None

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
        places = [config.er.section.position_m, *(point.conditions.position_m for point in config.points)]
        self.places = read_places(Path(path)) if path and any(places) else []
        self._measured = MeasuredRoom.of(tuple(config.ets), self.places, self.channels) if self.places else None
        self._warned = False

    def scene(self, trial: int, gains_db: dict[int, float], frequency_hz: int, point: Point | None) -> Scene:
        """Trials cycle through the channel file, unless it has places and the ER has one too."""
        config, changes = self._config, point.mock if point else {}
        if frequency_hz not in self._curves:
            self._read_rectenna(frequency_hz)
        mock = structs.replace(config.mock, **changes)
        place = config.place_of(point)
        room = self._room(place, frequency_hz)
        moves = mock.er_velocity_m_s != Velocity() or bool(point and point.conditions.scan)
        if not room and (moves or (point and point.conditions.position_m)):
            raise InputError(
                f"{config.path}: a simulated ER that moves needs position_m in [er], and in [mock] either "
                'channel = "free-space" or a channel_file with the columns x_m, y_m and z_m'
            )
        if moves and len(self.places) * len(config.ets) > MAX_MEASURED_PATHS:
            raise InputError(f"{mock.channel_file}: an ER can move among {MAX_MEASURED_PATHS:,} rows at most")
        cycled = self.channels[(trial - 1) % len(self.channels)] if self.channels else None
        is_as_described = frequency_hz == config.bench.frequency_hz or isinstance(room, FreeSpace)
        return Scene(
            tuple(config.ets),
            mock,
            self._curves[frequency_hz],
            room.channels()(place) if room and place else cycled,
            {et: extra for et, db in gains_db.items() if (extra := db - config.ets[et].section.gain_db)},
            None if is_as_described else (config.bench.frequency_hz, frequency_hz),
            changes.get("write_latency_s"),
            room if moves else None,
            place,
        )

    def _room(self, place: Place | None, frequency_hz: int) -> Room | None:
        config = self._config
        if config.mock.channel == "free-space":
            ets = {number: et.section.position_m for number, et in config.ets.items() if et.section.position_m}
            if lacking := [
                *(f"the [[et]] with id = {et}" for et in config.ets if et not in ets),
                *["[er]"] * (not place),
            ]:
                raise InputError(f'{config.path}: channel = "free-space" needs position_m in {lacking[0]}')
            return FreeSpace(ets, frequency_hz)
        if not place or not self._measured:
            return None
        away_m = min(math.dist(place, measured) for measured in self.places)
        if away_m > SPEED_OF_LIGHT / frequency_hz / 2 and not self._warned:
            log.warning("the nearest place in %s is %.2f m from %s", config.mock.channel_file, away_m, list(place))
            self._warned = True
        return self._measured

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
