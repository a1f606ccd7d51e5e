"""The tables that [mock] and the experiments name, each kept once it is read."""

import logging
import math
import random
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from testbed.config.recordings import Channel, read_channels_by_er, read_places, read_rectenna
from testbed.errors import InputError
from testbed.protocols.protocol import derive_seed
from testbed.protocols.receivers import HUB, MAX_ERS
from testbed.protocols.rectenna import Curve
from testbed.sim.world.room import MeasuredRoom
from testbed.trial.places import SPEED_OF_LIGHT, Place

log = logging.getLogger(__name__)


class ChannelFile:
    """Its rows for those of `ets` that it has."""

    def __init__(self, path: str, ets: Sequence[int]) -> None:
        by_er = read_channels_by_er(Path(path))
        self.path = path
        self.ets = tuple(et for et in ets if et in by_er[HUB][0])
        self.by_er = {er: [{et: channel[et] for et in self.ets} for channel in own] for er, own in by_er.items()}
        self.channels = self.by_er[HUB]
        self._warned = False

    @cached_property
    def places(self) -> list[Place]:
        return read_places(Path(self.path))

    def channel_at(self, er: int, seed: int, trial: int) -> Channel:
        """From its own rows. If the file has only one ER's, each gets another of its trials, at random."""
        index = (trial - 1) % len(self.channels)
        if er in self.by_er:
            return self.by_er[er][index]
        if len(self.by_er) > 1 or er > len(self.channels):
            raise InputError(f"{self.path}: no rows for ER {er}. Give it the column er, or a trial for each ER")
        others = [other for other in range(len(self.channels)) if other != index]
        draw = random.Random(derive_seed("further channels", seed, trial))
        return self.channels[draw.sample(others, min(len(others), MAX_ERS))[er - 2]]

    def room_around(self, place: Place, frequency_hz: int) -> MeasuredRoom | None:
        """None if the file has no places."""
        if not self.places:
            return None
        away_m = min(math.dist(place, measured) for measured in self.places)
        if away_m > SPEED_OF_LIGHT / frequency_hz / 2 and not self._warned:
            log.warning("the nearest place in %s is %.2f m from %s", self.path, away_m, list(place))
            self._warned = True
        return self._room

    @cached_property
    def _room(self) -> MeasuredRoom:
        return MeasuredRoom.of(self.ets, self.places, self.channels)


class SceneFiles:
    def __init__(self, ets: Sequence[int]) -> None:
        self._ets = ets
        self._channel_files: dict[str, ChannelFile] = {}
        self._curves: dict[tuple[str, int], Curve] = {}

    def channel_file(self, path: str) -> ChannelFile:
        if path not in self._channel_files:
            self._channel_files[path] = ChannelFile(path, self._ets)
        return self._channel_files[path]

    def curve(self, path: str, frequency_hz: int) -> Curve:
        """A table may have rows for each frequency."""
        if (path, frequency_hz) not in self._curves:
            self._curves[path, frequency_hz] = read_rectenna(Path(path), frequency_hz)
        return self._curves[path, frequency_hz]
