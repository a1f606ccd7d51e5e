"""A campaign as data, so that a dry run costs nothing and a changed plan can be noticed."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from testbed.backend import Backend
from testbed.config.ers import receivers_of
from testbed.config.ignored_keys import ignored_key_caveats
from testbed.config.radios import planned_carrier_caveats
from testbed.config.schema import Config, Er, Point, digest
from testbed.devices.meters import METERS
from testbed.errors import InputError
from testbed.modes import backend_for
from testbed.protocols.protocol import TrialState, derive_seed, expected_slots, refusal_of
from testbed.protocols.receivers import HUB, PowerKind
from testbed.protocols.rectenna import Curve
from testbed.results.quantities import SlotRecord
from testbed.trial.engine import MAX_TRAINING_SLOTS
from testbed.trial.places import Reach
from testbed.trial.records import Setup, TrialSpec

_MOST_SETUPS_KEPT = 256
_TRIAL_SLOTS = 10  # what starting, checking and storing a trial take, in slots


class Plan:
    """Making one reads and checks every file that the campaign will need."""

    def __init__(self, config: Config, backend: Backend | None = None, recorded: int | None = None) -> None:
        if not config.points:
            raise InputError(f"{config.path}: there is no [[experiment]] to run")
        self.config = config
        self.recorded = math.inf if recorded is None else recorded  # the trials of each point that keep their readings
        self.backend = backend or backend_for(config)
        self.random_start = self.backend.random_start  # for the points that do not say
        self._setups: dict[int, Setup] = {}  # by the id of the point
        self._keys = tuple(sorted({key for point in config.points for key in point.parameters}))
        self._curves: dict[tuple[int, int], Curve] = {}
        for point, setup in zip(config.points, self.setups(), strict=True):
            self._check_point(point, setup)
        self.has_rectenna = self.backend.has_rectenna(config.points)
        self.ers = sorted({HUB, *(er for point in config.points for er in point.roles)})
        self.require_meters(dict.fromkeys(self.ers, "dc" if self.has_rectenna else "rf"))  # until the ERs say more
        self.table_keys = self._table_keys()
        self.caveats = ignored_key_caveats(config)
        if config.has_bench:
            self._check_limits()
            self.caveats += planned_carrier_caveats(config)
        self.trials = sum(point.settings.trials for point in config.points)

    def require_meters(self, power_kinds: Mapping[int, PowerKind]) -> None:
        """`power_kinds` says what each ER's meter reads."""
        for point in self.config.points:
            protocol = self.config.protocol_of(point)
            training = self.spec(point, 1).training(protocol, power_kinds, TrialState())
            if refusal := refusal_of(protocol, training):
                raise InputError(f"{self._where(point)}: {refusal}")

    def _where(self, point: Point) -> str:
        return f"{self.config.path}: [[experiment]] {point.experiment!r}"

    def _check_point(self, point: Point, setup: Setup) -> None:
        where = self._where(point)
        slots = self.slots_per_trial(point) - point.settings.hold_slots
        if slots >= MAX_TRAINING_SLOTS:
            raise InputError(
                f"{where}: point {point.number} would train {slots:,} slots; the limit is {MAX_TRAINING_SLOTS:,}"
            )
        if refusal := self.backend.refusal_of(point):
            raise InputError(f"{where}: {refusal}")
        receivers_of(self.config, point, self._curves)
        if point.conditions.scan and not setup.position_m:
            raise InputError(f"{where}: a scan needs position_m in [er], the place where it trains")

    def _table_keys(self) -> dict[str, str]:
        """A simulation reads no meter, and so goes on with a calibration table that would not serve."""
        try:
            return self.backend.table_keys()
        except InputError:
            if self.config.has_bench:
                raise
            return {}

    def _check_limits(self) -> None:
        """Of the radios, the meter and the positioner."""
        config = self.config
        for point, setup in zip(config.points, self.setups(), strict=True):
            where = self._where(point)
            config.check_setup(setup.gains_db, setup.frequency_hz, where)
            steps_db = {config.ets[et].gain_step_db for et in point.roster}
            if "gain_db" in point.swept and (uneven := [db for db in steps_db if (point.conditions.gain_db or 0) % db]):
                raise InputError(
                    f"{where}: a swept gain_db must be a multiple of {max(uneven):g}, the radio's own step"
                )
            for er in setup.ers:
                low, high = METERS[config.ers[er].section.meter].frequency_range_hz
                if not low <= setup.frequency_hz <= high:
                    raise InputError(f"{where}: the meter takes {low:.12g} to {high:.12g} Hz, not {setup.frequency_hz}")
        if refusal := self.beyond(config.reach):
            raise InputError(f"{config.path}: {refusal}")
        for frequency_hz in {point.conditions.frequency_hz for point in config.points} - {None}:
            for er in self.ers:
                config.calibration_digest(frequency_hz, er)  # refuses a table with no rows near it

    def setups(self) -> Iterator[Setup]:
        return (self.backend.setup(point.roster, point=point) for point in self.config.points)

    def beyond(self, reach: Reach | None) -> str | None:
        """Why a positioner with this reach, or a bench with none, cannot carry out the plan."""
        reach = reach or self.backend.bare_reach
        for point in self.config.points:
            where, scan = f"[[experiment]] {point.experiment!r}", point.conditions.scan
            place = self.config.place_of(point)
            if not reach and (scan or "position_m" in point.swept):
                return f"{where}: to move the antenna needs a [positioner], in the ER's config and the runner's"
            if reach and place and (refusal := reach.refusal(place, scan)):
                return f"{where}: {refusal}"
        return None

    def order(self) -> Iterator[tuple[int, Point, int]]:
        """Each trial, with its point and that point's id. Interleaved, a drifting room favours no point."""
        for _, group in itertools.groupby(enumerate(self.config.points, 1), key=lambda pair: pair[1].experiment):
            points = list(group)
            first = points[0][1]
            if first.conditions.order == "blocked" or len(points) == 1:
                yield from ((id_, point, trial + 1) for id_, point in points for trial in range(point.settings.trials))
                continue
            for trial in range(1, max(point.settings.trials for _, point in points) + 1):
                points = [(id_, point) for id_, point in points if trial <= point.settings.trials]
                shuffled = random.Random(derive_seed("order", first.settings.seed, trial)).sample(points, len(points))
                yield from ((id_, point, trial) for id_, point in shuffled)

    def spec(self, point: Point, trial: int) -> TrialSpec:
        random_start = self.random_start if point.conditions.random_start is None else point.conditions.random_start
        setup = self._setup(point, trial)
        return TrialSpec(
            trial,
            point.settings,
            point.protocol_settings,
            setup,
            random_start,
            scan=point.conditions.scan,
            keeping=tuple(er for er in setup.ers if self.config.ers[er].section.on_failed_check == "keep"),
            receivers=receivers_of(self.config, point, self._curves),
            goal=point.goal,
            keys=self._keys,
        )

    def _setup(self, point: Point, trial: int) -> Setup:
        """Only a channel file makes it differ from trial to trial, and making one takes as long as a batched trial."""
        if setup := self._setups.get(id(point)):
            return setup
        setup = self.backend.setup(point.roster, trial, point)
        if not self.config.mock_of(point).channel_file and len(self._setups) < _MOST_SETUPS_KEPT:
            self._setups[id(point)] = setup
        return setup

    def parameters(self, point: Point) -> dict[str, Any]:
        """What the results list. On hardware, keys of [mock] have no effect, and so no column."""
        return {
            key: value for key, value in point.parameters.items() if self.backend.simulated or key not in point.mock
        }

    def slots_per_trial(self, point: Point) -> int:
        """Training and hold. For a protocol that adapts, an estimate."""
        protocol = self.config.protocol_of(point)
        ets = len(point.roster)
        trained = point.settings.strongest or ets
        training = expected_slots(protocol, point.protocol_settings, trained)
        return training + ets * (trained < ets) + point.settings.hold_slots

    def work_per_trial(self, point: Point) -> int:
        """In slots, with a trial's fixed costs. A place of a scan counts for as many slots as it takes."""
        scan = point.conditions.scan
        return self.slots_per_trial(point) + _TRIAL_SLOTS + (round(scan.size * self._place_work(point)) if scan else 0)

    def work_until(self, point: Point, latest: SlotRecord) -> int:
        """How much of `work_per_trial` is done at this reading."""
        scan = point.conditions.scan
        if scan and latest.stage == "scan":
            training = self.slots_per_trial(point) - point.settings.hold_slots
            return training + round(latest.slot * self._place_work(point))
        return latest.slot + (round(scan.size * self._place_work(point)) if scan and latest.stage == "hold" else 0)

    def seconds_per_trial(self, point: Point) -> float:
        return self.work_per_trial(point) * self._slot_s(point)

    def _slot_s(self, point: Point) -> float:
        settle_s = self.config.settle_s_at(point)
        averages = self.config.averages_at(point, HUB)
        emit_s = max(map(self.backend.emit_s, point.roster))
        return settle_s + emit_s + self.backend.slot_s + averages * self.backend.sample_s

    def _place_work(self, point: Point) -> float:
        scan, focus = point.conditions.scan, self.config.place_of(point)
        if not (scan and focus and self.config.positioner):
            return 1.0
        seconds = self.backend.positioner().seconds_to_move
        corners = [math.dist(focus[:2], corner) for corner in itertools.product(scan.x_m, scan.y_m)]
        there_and_back_s = seconds(min(corners)) + seconds(max(corners))
        return 1 + (seconds(scan.step_m) + there_and_back_s / scan.size) / self._slot_s(point)

    def fixed_settings(self) -> dict[str, Any]:
        """All that shapes the results. The bus and the devices' addresses may change between runs."""
        config = self.config
        parts: dict[str, Any] = {
            "[bench]": config.bench,
            "[[et]]": [et.section for et in config.ets.values()],
            "[er]": _fixed_keys(config.er),
            "[[experiment]]": [(point.experiment, self.parameters(point)) for point in config.points],
            "calibration_file": self.table_keys.get("calibration_file"),
        }
        if further := [_fixed_keys(config.ers[er]) for er in self.ers if er != HUB]:
            parts["[[er]]"] = further
        if self._curves:
            parts["the rectenna_file of [er]"] = digest(sorted(self._curves.items()))
        if config.positioner and (origin_m := getattr(config.positioner.driver, "origin_m", None)):
            parts["origin_m"] = origin_m
        for name, value in self.backend.fixed_settings().items():
            parts[name] = digest(value) if name.endswith("_file") else value
        return dict(msgspec.json.decode(msgspec.json.encode(parts)))

    def resolved_config(self) -> dict[str, Any]:
        """The config with every default filled in."""
        config, fields = self.config, msgspec.structs.asdict
        ers = [
            fields(er.section) | fields(er.scale) | fields(er.driver) | {"settle_s": config.settle_s_of(number)}
            for number, er in config.ers.items()
        ]
        resolved: dict[str, Any] = {
            "bench": config.bench,
            "bus": config.bus,
            "et": [fields(et.section) | fields(et.driver) for et in config.ets.values()],
            "er": ers[0],
            "experiment": [
                {"name": point.experiment, "point": point.number, **self.parameters(point)} for point in config.points
            ],
        }
        if ers[1:]:
            resolved["further_er"] = ers[1:]
        if config.positioner:
            resolved["positioner"] = fields(config.positioner.section) | fields(config.positioner.driver)
        return resolved | ({"mock": config.mock} if self.backend.simulated else {})


def _fixed_keys(er: Er) -> list[object]:
    """Its tables count by their rows, and not by where they lie."""
    replace = msgspec.structs.replace
    return [replace(er.section, rectenna_file=None), replace(er.scale, calibration_file=None)]
