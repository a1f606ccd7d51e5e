"""Both halves of sounding on channels that a test chooses, and may change between slots."""

from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Tick
from testbed.protocols.goals import bound, value
from testbed.protocols.protocol import Training, TrialState
from testbed.protocols.receivers import Receiver
from testbed.protocols.rectenna import Rectenna
from testbed.protocols.sounding import SOUNDING, SoundingSettings
from testbed.trial.protocols import find_half

# Made up: a square law, a threshold near -12 dBm, and then a falling efficiency.
CURVE = [(-25.0, -50.0), (-13.0, -28.0), (-11.0, -16.0), (0.0, -4.0), (10.0, 1.0)]


def draw_channels(ers, ets, seed=0):
    """As the paper's, at 30 dBm."""
    random = np.random.default_rng([seed, 1])
    sizes = 0.1 * random.uniform(5, 15, (ers, ets)) ** -1.5
    return sizes * np.exp(2j * np.pi * random.random((ers, ets)))


def served(count, curve=None):
    return [Receiver(er, curve=curve) for er in range(1, count + 1)]


class Bench:
    def __init__(self, channels, receivers=None, *, seed=0, noise_db=0.2, dc=False, goal="fair", **settings):
        self.channels = np.array(channels, complex)
        self.receivers = tuple(receivers or served(len(channels)))
        self.roster = tuple(range(1, self.channels.shape[1] + 1))
        dc_meters = frozenset(er.id for er in self.receivers if dc and er.curve)
        ers = tuple(replace(er, power_kind="dc" if er.id in dc_meters else "rf") for er in self.receivers)
        self.outputs = dict.fromkeys(self.roster, Action())
        state = TrialState(self.outputs)
        self.training = Training("sounding", SoundingSettings(**settings), self.roster, seed, ers, goal, _state=state)
        self.noise_db = noise_db
        self.floor_w = 0.0
        self.flags_below_w = 0.0
        self.ceiling_w = np.inf
        self.bit_error_rate = 0.0
        self.disturb = None  # given the slot's number and the RF at each ER, returns the RF that the meters get
        self.rf_w = []  # by slot and ER
        self.on_while_computing = []
        self._agents = {et: Agent(et, find_half) for et in self.roster}
        self._rectennas = {er.id: Rectenna(er.curve) for er in self.receivers if er.id in dc_meters}
        self._random = np.random.default_rng([seed, 2])

    def train(self):
        self.drive(SOUNDING.receiver(self.training))
        return self.training.schedule

    def hold(self, retrain_below):
        self.training.maintain = "retrain" if retrain_below else "none"
        self.training.retrain_below = retrain_below
        return SOUNDING.hold(self.training)

    def drive(self, steps, slots=100_000):
        """True if the steps ended within that many slots."""
        last = len(self.rf_w) + slots
        for step in steps:
            if step.work:
                self.on_while_computing.append(any(output.on for output in self.outputs.values()))
                step.work()
            for et in step.to:
                self.outputs[et] = self._agents[et].handle(self._garbled(step.event))
            if step.read:
                self._read()
            if len(self.rf_w) == last:
                return False
        return True

    def now_w(self):
        beam = [output.on * np.exp(1j * output.phase) for output in self.outputs.values()]
        return np.abs(self.channels @ beam) ** 2

    def depths_db(self):
        return 10 * np.log10(self.now_w() / (np.abs(self.channels) ** 2).sum(axis=1))

    def mean_w(self):
        """What each ER truly harvests over the schedule."""
        means = dict.fromkeys((er.id for er in self.receivers), 0.0)
        for share, weights in self.training.schedule.beams:
            rf_w = np.abs(self.channels @ list(weights.values())) ** 2
            for er, power_w in zip(self.receivers, rf_w, strict=True):
                means[er.id] += share * (Rectenna(er.curve).dc_w(power_w) if er.curve else power_w)
        return means

    def efficiency(self):
        goal = self.training.goal
        ers = [er for er in self.receivers if er.role == "served"]
        return value(goal, ers, self.mean_w()) / bound(goal, ers, dict(enumerate(self.channels, 1)))

    def _garbled(self, event):
        if not isinstance(event, Tick) or not self.bit_error_rate:
            return event
        wrong = self._random.random(len(event.bits)) < self.bit_error_rate
        return Tick("".join(str(int(bit) ^ flip) for bit, flip in zip(event.bits, wrong.tolist(), strict=True)))

    def _read(self):
        rf_w = self.now_w()
        self.rf_w.append(rf_w)
        if self.disturb:
            rf_w = self.disturb(len(self.rf_w), rf_w)
        self.training.readings = {er.id: self._meter(er, w) for er, w in zip(self.receivers, rf_w, strict=True)}

    def _meter(self, er, rf_w):
        power_w = self._rectennas[er.id].dc_w(rf_w) if er.id in self._rectennas else rf_w
        power_w *= 10 ** (self._random.normal(0, self.noise_db) / 10)
        power_w += self._random.normal(0, self.floor_w)
        return SimpleNamespace(
            power_w=float(np.clip(power_w, self.flags_below_w, self.ceiling_w)),
            saturated=power_w > self.ceiling_w,
            below_floor=0 < self.flags_below_w > power_w,
        )
