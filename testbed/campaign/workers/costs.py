"""What each point costs to simulate, and whether it is batched."""

import logging
from collections import Counter
from dataclasses import dataclass

from msgspec.structs import astuple

from testbed.campaign.plan import Plan
from testbed.config.schema import Point
from testbed.errors import BenchError
from testbed.results.quantities import TrialResult
from testbed.sim.batch.trials import can_batch, simulate_batch
from testbed.sim.simulator import simulate_trial
from testbed.trial.protocols import PROTOCOLS

log = logging.getLogger(__name__)

SLOTS_IN_TASK = 5000
# Of a task that is batched. It grows to hold many trials of each point, as a batch of under four is no faster.
_BATCHED_SLOTS = 50_000
_MOST_BATCHED_SLOTS = 200_000
_ROUNDS = 16
_LEAST_ROUNDS = 4
_TRIALS_TO_COMPARE = 3  # at most, since one may be too close to call


@dataclass(frozen=True)
class Cost:
    """Of one trial of a point."""

    slots: int
    is_batched: bool
    work: float  # in slots that are simulated one by one


def costs_of(plan: Plan) -> dict[int, Cost]:
    """By the id of the point. Only the config decides what is batched, so that no digit depends on jobs or resuming."""
    # An ET's row of the results takes as much room as a slot's.
    slots = {id(point): plan.work_per_trial(point) + len(point.roster) for point in plan.config.points}
    round_slots: Counter[str] = Counter()  # of one trial of each point, since a task takes them in turns
    for point in plan.config.points:
        round_slots[point.experiment] += slots[id(point)]
    batches = _Batches(plan)
    costs = {}
    for point in plan.config.points:
        own = slots[id(point)]
        in_a_round = round_slots[point.experiment]
        with PROTOCOLS.including(plan.config.protocols):
            is_batched = in_a_round * _LEAST_ROUNDS <= _MOST_BATCHED_SLOTS and batches.will_do(point)
        in_a_task = min(max(_BATCHED_SLOTS, in_a_round * _ROUNDS), _MOST_BATCHED_SLOTS)
        work = own * SLOTS_IN_TASK / in_a_task if is_batched else own  # so that `in_a_task` batched slots fill a task
        costs[id(point)] = Cost(own, is_batched, work)
    return costs


class _Batches:
    """The two halves define a protocol. So one trial is run both ways, for each protocol, its keys and its ETs."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._compared: set[tuple[str, str, int]] = set()
        self._disagreeing: set[str] = set()

    def will_do(self, point: Point) -> bool:
        protocol = point.settings.protocol
        if protocol in self._disagreeing or not can_batch(self._plan.spec(point, 1)):
            return False
        case = (protocol, repr(point.protocol_settings), len(point.roster))
        if case in self._compared or self._agree(point):
            self._compared.add(case)
            return True
        log.warning("the halves of %r disagree with paper/batched.py or sim/batch/, so only the halves run", protocol)
        self._disagreeing.add(protocol)
        return False

    def _agree(self, point: Point) -> bool:
        for trial in range(1, min(point.settings.trials, _TRIALS_TO_COMPARE) + 1):
            spec = self._plan.spec(point, trial)
            (outcome,) = simulate_batch([spec])
            if outcome is None:
                continue
            batched, _ = outcome
            try:
                alone = simulate_trial(spec)
            except BenchError:
                return False
            return _exact_part(alone) == _exact_part(batched)
        return True


def _exact_part(result: TrialResult) -> object:
    """Powers round a little differently in arrays, so of most numbers only their presence is compared."""
    outputs = [(et.amplitude, et.phase_deg) for et in result.outputs]
    is_empty = [value is None for record in (result, *result.ers.values()) for value in astuple(record)]
    return result.slots, result.feedback_bits, outputs, is_empty, [doubt.code for doubt in result.doubts]
