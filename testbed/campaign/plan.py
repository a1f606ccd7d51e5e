"""A campaign as data, so that a dry run costs nothing and a changed plan can be noticed."""

from collections.abc import Iterator
from typing import Any

import msgspec

from testbed.config.schema import Config, Point, digest
from testbed.errors import InputError
from testbed.modes import backend_for
from testbed.trial.engine import MAX_TRAINING_SLOTS
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import TrialSpec

_TRIAL_SLOTS = 10  # what starting, checking and storing a trial take, in slots


class Plan:
    """Making one reads and checks every file that the campaign will need."""

    def __init__(self, config: Config) -> None:
        if not config.points:
            raise InputError(f"{config.path}: there is no [[experiment]] to run")
        self.config = config
        self.backend = backend_for(config)
        self.backend.world(trial=1)
        self._calibration = config.calibration_digest()
        for point in config.points:
            if point.settings.protocol == ORACLE and not self.backend.simulated:
                raise InputError(
                    f"{config.path}: [[experiment]] {point.experiment!r}: protocol 'optimal' is an oracle that reads "
                    "the simulator's truth, so it cannot run in hardware mode"
                )
            if (slots := self.slots_per_trial(point) - point.settings.hold_slots) >= MAX_TRAINING_SLOTS:
                raise InputError(
                    f"{config.path}: [[experiment]] {point.experiment!r}: point {point.number} would train for "
                    f"{slots:,} slots; the limit is {MAX_TRAINING_SLOTS:,}"
                )
        self.trials = sum(point.settings.trials for point in config.points)

    def roster(self, point: Point) -> tuple[int, ...]:
        return tuple(self.config.ets)[: point.settings.ets]

    def specs(self, point: Point) -> Iterator[TrialSpec]:
        roster = self.roster(point)
        for trial in range(1, point.settings.trials + 1):
            yield TrialSpec(trial, point.settings, point.protocol_settings, self.backend.setup(roster, trial))

    def slots_per_trial(self, point: Point) -> int:
        """Training and hold. For a protocol that adapts, an estimate."""
        protocol, ets = PROTOCOLS[point.settings.protocol], len(self.roster(point))
        trained = point.settings.strongest or ets
        training = protocol.slots(msgspec.convert(point.protocol_settings, protocol.settings), trained)
        return training + ets * (trained < ets) + point.settings.hold_slots

    def work_per_trial(self, point: Point) -> int:
        """In slots, with a trial's fixed costs."""
        return self.slots_per_trial(point) + _TRIAL_SLOTS

    def seconds_per_trial(self, point: Point) -> float:
        config = self.config
        slot_s = config.settle_s + self.backend.slot_s + config.er.section.averages * self.backend.sample_s
        return self.work_per_trial(point) * slot_s

    def fixed_settings(self) -> dict[str, Any]:
        """All that shapes the results. The bus and the devices' addresses may change between runs."""
        config = self.config
        parts: dict[str, Any] = {
            "[bench]": config.bench,
            "[[et]]": [et.section for et in config.ets.values()],
            "[er]": [config.er.section, msgspec.structs.replace(config.er.scale, calibration_file=None)],
            "[[experiment]]": [(point.experiment, point.parameters) for point in config.points],
            "calibration_file": self._calibration,
        }
        for name, value in self.backend.fixed_settings().items():
            parts[name] = digest(value) if name.endswith("_file") else value
        return dict(msgspec.json.decode(msgspec.json.encode(parts)))

    def resolved_config(self) -> dict[str, Any]:
        """The config with every default filled in."""
        config, fields = self.config, msgspec.structs.asdict
        resolved = {
            "bench": config.bench,
            "bus": config.bus,
            "et": [fields(et.section) | fields(et.driver) for et in config.ets.values()],
            "er": fields(config.er.section)
            | fields(config.er.scale)
            | fields(config.er.driver)
            | {"settle_s": config.settle_s},
            "experiment": [
                {"name": point.experiment, "point": point.number, **point.parameters} for point in config.points
            ],
        }
        return resolved | ({"mock": config.mock} if self.backend.simulated else {})
