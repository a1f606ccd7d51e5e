"""Makes the scene of each trial, from the config and the files that it names."""

from collections.abc import Iterable, Sequence
from typing import Any

from msgspec.structs import replace

from testbed.config.layouts import spread
from testbed.config.recordings import Channel
from testbed.config.schema import Config, MockSection, Point, Velocity, digest
from testbed.errors import InputError
from testbed.protocols.receivers import HUB
from testbed.protocols.rectenna import thinned
from testbed.sim.world.room import MAX_MEASURED_PATHS, FreeSpace, Room
from testbed.sim.world.scene import Scene
from testbed.sim.world.scene_files import ChannelFile, SceneFiles
from testbed.trial.places import Place

_MAX_CURVE_ROWS = 20_000  # a scene must fit one message


class Scenes:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._files = SceneFiles(tuple(config.ets))
        self._own_tables = self._read_own_tables()

    def scene(
        self,
        trial: int,
        gains_db: dict[int, float],
        frequency_hz: int,
        point: Point | None,
        ers: Sequence[int] = (HUB,),
    ) -> Scene:
        """Trials cycle through the channel file, unless it has places and the ER has one too."""
        config = self._config
        mock = config.mock_of(point)
        place = config.place_of(point)
        file = self._channel_file(mock, gains_db)
        free_space = self._free_space(mock, gains_db, frequency_hz, point)
        room: Room | None = free_space
        if file and place:
            room = file.room_around(place, frequency_hz)
        moves = mock.er_velocity_m_s != Velocity() or bool(point and point.conditions.scan)
        if not room and (moves or (point and point.conditions.position_m)):
            raise InputError(
                f"{config.path}: a simulated ER that moves needs a layout; or position_m in [er], and in [mock] "
                'either channel = "free-space" or a channel_file with the columns x_m, y_m and z_m'
            )
        if moves and file and len(file.places) * len(file.ets) > MAX_MEASURED_PATHS:
            raise InputError(f"{file.path}: an ER can move among {MAX_MEASURED_PATHS:,} rows at most")
        curve = None
        if mock.rectenna_file:
            curve = thinned(self._files.curve(mock.rectenna_file, frequency_hz), _MAX_CURVE_ROWS)
        seed = point.settings.seed if point else 1
        is_as_described = frequency_hz == config.bench.frequency_hz or isinstance(room, FreeSpace)
        return Scene(
            tuple(config.ets),
            mock,
            curve,
            {er: self._channel(er, free_space, file, seed, trial, point) for er in ers},
            {et: extra for et, db in gains_db.items() if (extra := db - config.ets[et].section.gain_db)},
            None if is_as_described else (config.bench.frequency_hz, frequency_hz),
            point.mock.get("write_latency_s") if point else None,
            room if moves else None,
            place,
            config.second_channels,
        )

    def _channel(
        self,
        er: int,
        free_space: FreeSpace | None,
        file: ChannelFile | None,
        seed: int,
        trial: int,
        point: Point | None,
    ) -> Channel | None:
        """By the ER's place, if it has one and the room is known. None stands for the paper's."""
        config = self._config
        place = config.place_of(point) if er == HUB else config.ers[er].section.position_m  # only the hub can be moved
        if free_space and not place:
            raise InputError(f"{config.path}: in free space, the [[er]] with id = {er} needs its own position_m")
        room: Room | None = free_space
        if file and place and (er == HUB or er not in file.by_er):
            room = file.room_around(place, config.bench.frequency_hz)
        if room and place:
            return room.channels()(place)
        return file.channel_at(er, seed, trial) if file else None

    def fixed_settings(self) -> dict[str, Any]:
        """With what each file holds, so that a change in it is noticed."""
        mock = replace(self._config.mock, channel_file=None, rectenna_file=None)
        return {"[mock]": mock} | self._own_tables | self._experiments_tables()

    def _read_own_tables(self) -> dict[str, Any]:
        """Those of [mock], which are checked even if every experiment has its own."""
        config = self._config
        tables: dict[str, Any] = {"channel_file": None, "rectenna_file": None}
        if path := config.mock.rectenna_file:
            tables["rectenna_file"] = self._files.curve(path, config.bench.frequency_hz)
        if file := self._channel_file(config.mock, config.ets):
            tables["channel_file"] = file.channels
            if len(file.by_er) > 1:
                tables["the further ERs' channel_file"] = file.by_er
            places = [
                *(er.section.position_m for er in config.ers.values()),
                *(point.conditions.position_m for point in config.points),
            ]
            if any(places) and file.places:
                tables["the places of channel_file"] = file.places
        return tables

    def _experiments_tables(self) -> dict[str, str | None]:
        config = self._config
        tables: dict[str, dict[Any, Any]] = {}
        for point in config.points:
            if path := point.mock.get("rectenna_file"):
                frequency_hz = point.conditions.frequency_hz or config.bench.frequency_hz
                curves = tables.setdefault(f"the rectenna_file {point.parameters['rectenna_file']!r}", {})
                curves[frequency_hz] = self._files.curve(path, frequency_hz)
            if path := point.mock.get("channel_file"):
                file = self._files.channel_file(path)
                parts = tables.setdefault(f"the channel_file {point.parameters['channel_file']!r}", {})
                parts["channels"] = file.by_er
                if config.place_of(point):
                    parts["places"] = file.places
        return {name: digest(table) for name, table in tables.items()}

    def _channel_file(self, mock: MockSection, ets: Iterable[int]) -> ChannelFile | None:
        if not mock.channel_file:
            return None
        file = self._files.channel_file(mock.channel_file)
        if absent := set(ets).difference(file.ets):
            raise InputError(f"{file.path}: no rows for ET {min(absent)}, which {self._config.path} has")
        return file

    def _free_space(
        self, mock: MockSection, ets: Iterable[int], frequency_hz: int, point: Point | None
    ) -> FreeSpace | None:
        config = self._config
        if mock.layout:
            places = spread(mock, point.roster if point else tuple(config.ets), config.er.section.position_m)
            if absent := set(ets) - places.keys():
                raise InputError(f"ET {min(absent)} has no place in the layout, as the last training left it out")
            return FreeSpace(places, frequency_hz)
        if mock.channel == "free-space":
            return FreeSpace(self._listed_places(point), frequency_hz)
        return None

    def _listed_places(self, point: Point | None) -> dict[int, Place]:
        config = self._config
        needs = f'{config.path}: channel = "free-space" needs position_m in'
        places = {}
        for number, et in config.ets.items():
            if not et.section.position_m:
                raise InputError(f"{needs} the [[et]] with id = {number}, or a layout")
            places[number] = et.section.position_m
        if not config.place_of(point):
            raise InputError(f"{needs} [er]")
        return places
