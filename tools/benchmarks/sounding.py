"""What the hub computes in one sounding: the fit of every ER's channel, and the plan."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import testbed
from testbed.protocols.receivers import Receiver
from testbed.protocols.sounding import SoundingSettings
from testbed.protocols.sounding.fit import Fitter
from testbed.protocols.sounding.holding import hold
from testbed.protocols.sounding.planner import plan
from testbed.protocols.sounding.readings import ProbeReading
from testbed.protocols.sounding.settings import first_slots
from testbed.sim.world.scene import paper_channel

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
    """The hub's own work in a tracked slot. Its loop serves the leases between two slots, so the longest counts too."""
    print("\n| ETs | ERs | of those protected | median ms of CPU | longest |\n|---|---|---|---|---|")
    for ets, ers, protect in ((16, 4, {}), (42, 4, {}), (42, 4, {"protect": [[2, 3, 4]]}), (64, 8, {}), (128, 8, {})):
        times_ms: list[float] = []
        timed = replace(testbed.get_protocol("sounding"), name="timed", hold=partial(_timed_hold, times_ms))
        keys = {"protocol": timed, "maintain": "track", "hold_slots": _TRACKED_SLOTS, "trials": 1} | protect
        with tempfile.TemporaryDirectory() as folder:
            config = {"mock": {"ets": ets, "ers": ers, "noise_db": _NOISE_DB}, "experiment": [keys]}
            testbed.simulate(config, out=Path(folder, "results"), jobs=1)
        print(
            f"| {ets} | {ers} | {3 if protect else 0} | {np.median(times_ms):.2f} | {max(times_ms):.1f} |", flush=True
        )


def _timed_hold(times_ms: list[float], training: testbed.Training) -> testbed.Steps:
    steps = hold(training)
    answer = None
    while True:
        began = time.thread_time()
        step = steps.send(answer)
        times_ms.append(1000 * (time.thread_time() - began))
        answer = yield step


def _samples(er: int, phases: np.ndarray, random: np.random.Generator) -> list[ProbeReading]:
    gains_db, degrees = np.array(list(paper_channel(1, er, len(phases)).values())).T
    channel = 10 ** (gains_db / 20) * np.exp(1j * np.radians(degrees))
    powers_w = np.abs(channel @ np.exp(1j * phases)) ** 2
    return [ProbeReading(power_w * 10 ** (random.normal(0, _NOISE_DB) / 10)) for power_w in powers_w]


if __name__ == "__main__":
    sounding()
    tracking()
