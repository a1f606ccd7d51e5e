"""What the hub computes in one sounding: the fit of every ER's channel, and the plan."""

import time

import numpy as np

from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.protocols.receivers import Receiver
from testbed.protocols.sounding import SoundingSettings
from testbed.protocols.sounding.fit import Fitter
from testbed.protocols.sounding.planner import plan
from testbed.protocols.sounding.readings import ProbeReading
from testbed.protocols.sounding.settings import first_slots
from testbed.sim.simulator import simulate_trial
from testbed.sim.world.scene import paper_channel
from testbed.trial.records import TrialSpec

_SIZES = ((16, 4), (64, 8), (256, 8))
_NOISE_DB = 0.2
_TRACKED_SLOTS = 300


def sounding() -> None:
    print("| ETs | ERs | fits, s of CPU | fair plan, s of CPU | worst fit's own error, dB |\n|---|---|---|---|---|")
    for ets, ers in _SIZES:
        random = np.random.default_rng(1)
        phases = random.uniform(-np.pi, np.pi, (ets, first_slots(ets, ers)))
        served = [Receiver(er) for er in range(1, ers + 1)]
        samples = {er.id: _samples(er.id, phases, random) for er in served}

        began = time.process_time()
        fitter = Fitter(phases.tolist())
        fits = {er: fitter.fit(heard, None) for er, heard in samples.items()}
        fitted = time.process_time()
        plan("fair", served, {er: fit.channel for er, fit in fits.items()}, SoundingSettings().phase_bits)
        planned = time.process_time()

        error_db = 10 * np.log10(max(fit.error for fit in fits.values()))
        print(f"| {ets} | {ers} | {fitted - began:.2f} | {planned - fitted:.2f} | {error_db:.0f} |", flush=True)


def tracking() -> None:
    """The time of a tracked slot in the simulator, less that of one that is left alone. The ETs' part is in it too."""
    print("\n| ETs | ERs | of those protected | a tracked slot, ms of CPU |\n|---|---|---|---|")
    for ets, ers, protect in ((16, 4, {}), (42, 4, {}), (42, 4, {"protect": [[2, 3, 4]]}), (64, 8, {}), (128, 8, {})):
        keys = {"protocol": "sounding", "maintain": ["none", "track"], "hold_slots": _TRACKED_SLOTS} | protect
        config = load_config({"mock": {"ets": ets, "ers": ers, "noise_db": _NOISE_DB}, "experiment": [keys]})
        alone_s, tracked_s = (_slot_s(Plan(config).spec(point, 1)) for point in config.points)
        print(f"| {ets} | {ers} | {3 if protect else 0} | {1000 * (tracked_s - alone_s):.2f} |", flush=True)


def _slot_s(spec: TrialSpec) -> float:
    times_s: list[float] = []
    simulate_trial(spec, lambda _: times_s.append(time.process_time()))
    return float(np.median(np.diff(times_s[-_TRACKED_SLOTS:])))


def _samples(er: int, phases: np.ndarray, random: np.random.Generator) -> list[ProbeReading]:
    gains_db, degrees = np.array(list(paper_channel(1, er, len(phases)).values())).T
    channel = 10 ** (gains_db / 20) * np.exp(1j * np.radians(degrees))
    powers_w = np.abs(channel @ np.exp(1j * phases)) ** 2
    return [ProbeReading(power_w * 10 ** (random.normal(0, _NOISE_DB) / 10)) for power_w in powers_w]


if __name__ == "__main__":
    sounding()
    tracking()
