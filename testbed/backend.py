"""The seam between real and simulated. `testbed.modes` chooses a back end once; nothing else asks for the mode."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from testbed.config import Config
from testbed.config.radios import meter_name
from testbed.config.schema import Conditions, Point, digest
from testbed.devices.base import Meter, Positioner, Radio, make_radio
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import DETECTORS, Scale, make_scale
from testbed.errors import BenchError, InputError
from testbed.files.table import MAX_TABLE_BYTES
from testbed.files.text import read_text
from testbed.plugins import Registry
from testbed.protocols.receivers import HUB, PowerKind
from testbed.trial.link import Truth
from testbed.trial.places import Place, Reach
from testbed.trial.protocols import ORACLE
from testbed.trial.records import Setup


class Backend:
    """The real bench. The simulated back ends in `testbed.sim` override what differs."""

    simulated = False
    bare_reach: Reach | None = None  # where the hub's antenna can go with no [positioner]
    random_start = True  # else a still bench would begin every trial from the same phases
    can_open_radios = True  # a simulated back end does only once it has joined the ER's air
    # For --dry-run: a slot's cost in the bus and the radios, and that of one sample of the meter.
    slot_s, sample_s = 0.004, 0.004

    def __init__(self, config: Config, er: int = HUB) -> None:
        config.require_ers([er])
        self.config = config
        self.er = config.ers[er]  # whose meter this is
        self.frequency_hz = config.bench.frequency_hz
        self.joined_air = b""  # what an ET last gave to `join`
        self._scales: dict[int, Scale] = {}
        self._table_bytes: str | None = None

    def tune(self, frequency_hz: int) -> None:
        """For the drivers that are made from now on."""
        self.frequency_hz = frequency_hz

    def code_of(self, drivers: Registry[Any], name: str) -> dict[str, str]:
        """The digest of the driver with this name, if that is a plug-in and runs."""
        return drivers.code(name)

    # For an ET.

    def radio(self, et: int) -> Radio:
        """The whole of it, with a channel for each of its ETs."""
        entry = self.config.ets[et]
        if key := entry.driver.missing():
            raise InputError(f"{self.config.path}: [[et]] with id = {et}: hardware mode needs the key {key}")
        return make_radio(entry.radio, entry.driver, self.frequency_hz, len(self.config.ets_on_the_radio_of(et)))

    def radio_driver(self, et: int) -> type[Radio]:
        return self.config.ets[et].radio

    def radio_names(self, et: int) -> list[str]:
        return self.config.ets[et].driver.names()

    def join(self, welcome: bytes) -> None:
        """Takes what `start` returned at the ER."""

    # For the hub.

    def start(self) -> bytes:
        """Readies the hub's side of the bench. Returns what an ET needs to `join` it."""
        self.start_meter()
        if self.config.positioner and (key := self.config.positioner.driver.missing()):
            raise InputError(f"{self.config.path}: [positioner]: hardware mode needs the key {key}")
        return b""

    def positioner(self) -> Positioner:
        assert self.config.positioner
        return self.config.positioner.kind(self.config.positioner.driver, self.frequency_hz)

    @property
    def moves_by_hand(self) -> bool:
        return bool(self.config.positioner and self.config.positioner.kind.by_hand)

    def moved(self, place: Place) -> None:
        """The positioner has been to this place."""

    def new_world(self, setup: Setup, seed: int, trial: int, goes_on: bool = False) -> Truth | None:
        """The radios have the gains of `setup`. Returns the truth, where there is one.

        With `goes_on`, its noise and its drift go on from the last world's.
        """
        return None

    def advance(self, settle_s: float) -> None:
        """Called once before the meters are read."""

    def inputs_w(self, ers: Iterable[int]) -> dict[int, float]:
        """For each further ER's `feed_meter`. A simulated world leaves out an ER that it does not have."""
        return dict.fromkeys(ers, 0.0)

    def restart_emulator(self) -> None:
        """Called many times a second."""

    # For a further ER, which has no world.

    def new_meter(self, world: bytes, seed: int, trial: int, goes_on: bool) -> None:
        """Called when the hub calls `new_world`."""

    def feed_meter(self, input_w: float) -> None:
        """Called before each reading."""

    # For every ER.

    def start_meter(self) -> None:
        if key := self.er.driver.missing():
            raise InputError(f"{self._er_table}: in hardware mode, meter {self.er.section.meter!r} needs the key {key}")

    @property
    def _er_table(self) -> str:
        table = "[er]" if len(self.config.ers) == 1 else f"[[er]] with id = {self.er.section.id}"
        return f"{self.config.path}: {table}"

    def meter_driver(self, er: int) -> type[Meter]:
        return METERS[self.config.ers[er].section.meter]

    def meter(self) -> Meter:
        return self.meter_driver(self.er.section.id)(self.er.driver, self.frequency_hz)

    def meter_name(self) -> str | None:
        return meter_name(self.er.driver)

    @property
    def scale(self) -> Scale:
        """A calibration table may have rows for each frequency."""
        if self.frequency_hz not in self._scales:
            self._table_bytes, before = self._table_digest(), self._table_bytes
            if self._scales and self._table_bytes != before:
                self._table_bytes = before
                raise BenchError("calibration_file has changed since the ER started; restore it, or restart the ER")
            self._scales[self.frequency_hz] = make_scale(self.er.scale, self.meter())
        return self._scales[self.frequency_hz]

    def _table_digest(self) -> str | None:
        table = self.er.scale.calibration_file
        return digest(read_text(Path(table), MAX_TABLE_BYTES)) if table else None

    def scale_keys(self) -> dict[str, str]:
        """All that decides what a reading means, by name. A campaign keeps to those that it began with."""
        er = self.er
        keys = {key: value for key, value in er.own_keys().items() if key not in er.driver.link_keys}
        keys |= self.table_keys()
        if er.scale.detector in DETECTORS and er.scale.intercept_dbm is None:
            keys["intercept_dbm"] = str(float(DETECTORS[er.scale.detector].intercept_dbm))
        return keys

    def table_keys(self) -> dict[str, str]:
        """Of the calibration table on this machine, if there is one. The rows of other bands show only in its text."""
        if not (rows := self.config.calibration_digest(er=self.er.section.id)):
            return {}
        text = {"the text of calibration_file": str(self._table_digest())[:12]}
        return {"calibration_file": rows} | (text if self.config.bench.band_hz else {})

    @property
    def power_kind(self) -> PowerKind:
        return self.scale.power_kind

    def close(self) -> None:
        """Undoes `start` and `join`."""

    # For an operator.

    def setup(
        self,
        roster: Iterable[int],
        trial: int = 1,
        point: Point | None = None,
        gains_db: Mapping[int, float] | None = None,
        ers: Iterable[int] = (HUB,),
    ) -> Setup:
        """As the config has it, but for what the point and then `gains_db` change. A point has its own `ers`."""
        config, given = self.config, point.conditions if point else Conditions()
        gains = {et: config.ets[et].section.gain_db if given.gain_db is None else given.gain_db for et in roster}
        gains |= gains_db or {}
        frequency_hz = given.frequency_hz or config.bench.frequency_hz
        averages = {er: config.averages_at(point, er) for er in sorted({HUB, *(point.roles if point else ers)})}
        # Beside a bench tool, a monitor may read any ER.
        world = self.world(trial, gains, frequency_hz, point, list(averages if point else config.ers))
        return Setup(gains, frequency_hz, config.settle_s_at(point, averages), averages, world, config.place_of(point))

    def world(
        self, trial: int, gains_db: dict[int, float], frequency_hz: int, point: Point | None, ers: Sequence[int]
    ) -> bytes:
        return b""

    def refusal_of(self, point: Point) -> str | None:
        """Why this mode cannot run it."""
        if point.settings.protocol == ORACLE:
            return "protocol 'optimal' is an oracle that reads the simulator's truth, so it cannot run in hardware mode"
        if swept := [key for key in point.swept if key in point.mock]:
            return f"it sweeps {swept[0]}, which is a setting of [mock], so it cannot run in hardware mode"
        return None

    def has_rectenna(self, points: Sequence[Point]) -> bool:
        """Whether a simulated one stands before every meter."""
        return False

    def emit_s(self, et: int) -> float:
        """About how long a new phase takes to come on the air."""
        return self.config.ets[et].driver.emit_s()

    def fixed_settings(self) -> dict[str, Any]:
        """What shapes the results in this mode alone."""
        return {}

    def force_off(self, et: int) -> str:
        """Silences a radio without its daemon, and says how."""
        self.radio(et).force_off()
        return "written to the radio directly"
