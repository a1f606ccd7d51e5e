"""Simulates many trials of one point at once, with the results that they would have one by one."""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache

import msgspec
import numpy as np

from testbed.config.schema import FILE_KEYS, LAYOUT_KEYS, MockSection
from testbed.protocols.paper.batched import Reals, form_of
from testbed.protocols.protocol import coin_of, derive_seed, expected_slots
from testbed.protocols.receivers import HUB
from testbed.results.quantities import EtRecord, SlotRecord, TrialResult
from testbed.sim.batch.air import BatchAir, Fields
from testbed.sim.batch.meter import BatchMeter
from testbed.sim.batch.results import BatchResults
from testbed.sim.world.scene import Scene
from testbed.sim.world.world import paths_of, radios_of
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSpec

Outcome = tuple[TrialResult, list[SlotRecord]]

# Any other key of [mock] must be at its default, so a new one is simulated one by one until it is listed here.
_BATCHED_KEYS = {"ets", "ers", "channel", "tx_power_dbm", "unknown_lo_phase", "dead_ets", *FILE_KEYS, *LAYOUT_KEYS}
_BATCHED_KEYS |= {"noise_db", "noise_floor_dbm", "detector", "write_latency_s"}
_MOST_SAMPLES = 20_000  # in a trial
# In the arrays at one time, so that memory stays small.
_MOST_COINS = 8000
_MOST_SAMPLES_AT_ONCE = 500_000

_scene_of = lru_cache(maxsize=4)(Scene.unpack)


def can_batch(spec: TrialSpec) -> bool:
    """The same for every trial of a point."""
    settings = spec.settings
    protocol = PROTOCOLS[settings.protocol]
    if not form_of(protocol) or spec.scan or len(spec.setup.ers) > 1 or settings.strongest:
        return False
    if settings.hold_slots and (settings.maintain != "none" or protocol.hold):
        return False
    if _readings(spec) * spec.setup.averages[HUB] > _MOST_SAMPLES:
        return False
    mock = msgspec.structs.asdict(_scene_of(spec.setup.world).mock)
    defaults = msgspec.structs.asdict(MockSection())
    return all(key in _BATCHED_KEYS or value == defaults[key] for key, value in mock.items())


def simulate_batch(specs: Sequence[TrialSpec], recorded: float = math.inf) -> Iterator[Outcome | None]:
    """None for a trial that was too close to call, which must be simulated alone.

    A trial whose number is above `recorded` has only its last reading.
    """
    first = specs[0]
    by_coins = _MOST_COINS // len(first.roster)
    by_samples = _MOST_SAMPLES_AT_ONCE // (_readings(first) * first.setup.averages[HUB])
    size = max(1, min(by_coins, by_samples))
    for start in range(0, len(specs), size):
        yield from _simulate_at_once(specs[start : start + size], recorded)


def _simulate_at_once(specs: Sequence[TrialSpec], recorded: float) -> Iterator[Outcome | None]:
    first = specs[0]
    protocol = PROTOCOLS[first.settings.protocol]
    form = form_of(protocol)
    assert form
    scene = _scene_of(first.setup.world)
    starts = np.array([_random_start(spec) for spec in specs])
    meter = BatchMeter(specs, scene, _readings(first))
    paths = _paths(specs)
    amplitudes = [10 ** (scene.extra_gains_db.get(et, 0.0) / 20) for et in first.roster]
    air = BatchAir(paths * np.multiply(amplitudes, np.exp(1j * starts)), meter, _coins(specs))

    trained = form(air, msgspec.convert(first.protocol_settings, protocol.settings))
    slots = meter.taken
    air.read(trained.phases)
    for _ in range(first.settings.hold_slots):
        meter(meter.rf_w[:, slots])

    outputs = _outputs(first.roster, paths, amplitudes, trained.phases + starts)
    results = BatchResults(first, scene, meter, air.optimum_w, slots, trained.feedback_bits)
    for index, spec in enumerate(specs):
        if air.is_close[index]:
            yield None
        else:
            yield results.result(index, outputs[index]), results.records(index, only_last=spec.trial > recorded)


def _readings(spec: TrialSpec) -> int:
    """Training, the beam, and the hold."""
    protocol = PROTOCOLS[spec.settings.protocol]
    return expected_slots(protocol, spec.protocol_settings, len(spec.roster)) + 1 + spec.settings.hold_slots


def _paths(specs: Sequence[TrialSpec]) -> Fields:
    roster = specs[0].roster
    rows = []
    for spec in specs:
        scene = _scene_of(spec.setup.world)
        radios = radios_of(spec.settings.seed, spec.trial, roster) if scene.mock.unknown_lo_phase else None
        rows.append(paths_of(scene, roster, spec.settings.seed, spec.trial, HUB, radios))
    return np.array(rows, np.complex128)


def _outputs(roster: Sequence[int], paths: Fields, amplitudes: list[float], phases: Reals) -> list[list[EtRecord]]:
    """By the very steps of Agent, MockCarrier and World, so that phases.csv is the bus's to the last digit."""
    wrapped = [[math.remainder(phase, math.tau) for phase in row] for row in phases.tolist()]
    carriers = np.array([list(map(cmath.rect, amplitudes, row)) for row in wrapped])
    full = np.array(amplitudes)
    paths = paths / full
    arrivals = (np.where(full == 1, paths, paths * full) * carriers).tolist()
    return [
        [
            EtRecord(et, True, math.degrees(phase), abs(field) ** 2, math.degrees(cmath.phase(field)))
            for et, phase, field in zip(roster, own_phases, own_fields, strict=True)
        ]
        for own_phases, own_fields in zip(wrapped, arrivals, strict=True)
    ]


def _random_start(spec: TrialSpec) -> list[float]:
    if not spec.random_start:
        return [0.0] * len(spec.setup.gains_db)
    seed = spec.seed_of("start")
    return [coin_of(seed, et).uniform(-math.pi, math.pi) for et in spec.roster]


def _coins(specs: Sequence[TrialSpec]) -> Callable[[], Reals]:
    roster = specs[0].roster

    @cache  # seeding them is slow, and not every protocol tosses
    def coins() -> list[Callable[[], float]]:
        # Those of the first start signal.
        seeds = [derive_seed(spec.seed_of("coins"), 1) for spec in specs]
        return [coin_of(seed, et).random for seed in seeds for et in roster]

    return lambda: np.reshape([toss() for toss in coins()], (len(specs), len(roster)))
