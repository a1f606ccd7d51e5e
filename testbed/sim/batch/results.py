"""The results and the readings of each trial of a batch."""

import numpy as np

from testbed.findings import finding
from testbed.protocols.paper.batched import Reals
from testbed.protocols.receivers import HUB, PowerKind
from testbed.results.quantities import ErRecord, ErSlot, EtRecord, SlotRecord, Stage, TrialResult
from testbed.sim.batch.meter import BatchMeter
from testbed.sim.world.scene import Scene
from testbed.sim.world.world import READING_S
from testbed.trial.records import TrialSpec


class BatchResults:
    """What Trial and TrueObserver would record. Readings are the training's, then the beam's, then the hold's."""

    def __init__(
        self, spec: TrialSpec, scene: Scene, meter: BatchMeter, optimum_w: Reals, slots: int, bits: int
    ) -> None:
        self._kind: PowerKind = "dc" if scene.rectenna else "rf"
        self._meter = meter
        self._slots = slots
        self._held = spec.settings.hold_slots
        self._bits = bits
        self._stages: list[Stage] = ["train"] * slots
        self._stages.append("check")
        self._stages += ["hold"] * self._held
        self._numbers = [*range(1, slots + 1), 1, *range(slots + 1, slots + self._held + 1)]

        optimum_w = np.where(optimum_w > 0, optimum_w, 1.0)
        self._efficiencies = np.minimum(1.0, meter.rf_w / optimum_w[:, None])
        times_s = np.cumsum(np.full(meter.taken, spec.setup.settle_s + READING_S))
        self._times_s = times_s.tolist()
        slot_energies_j = meter.true_w * np.diff(times_s, prepend=0.0)
        slot_energies_j[:, slots] = 0.0  # the beam's reading is no slot
        self._energies_j = np.cumsum(slot_energies_j, axis=1)
        self._hold_energies_j = slot_energies_j[:, slots:].sum(axis=1)

    def result(self, index: int, outputs: list[EtRecord]) -> TrialResult:
        meter = self._meter
        beam = self._slots
        power_w = meter.read_w.item(index, beam)
        true_power_w = meter.true_w.item(index, beam)
        efficiency = self._efficiencies.item(index, beam)
        own = ErRecord(
            "served",
            self._kind,
            power_w=power_w,
            raw=power_w,
            true_rf_w=meter.rf_w.item(index, beam),
            true_power_w=true_power_w,
            train_energy_j=self._energies_j.item(index, beam),
            energy_j=self._energies_j.item(index, -1),
        )
        training_s = self._times_s[beam - 1] if beam else 0.0
        result = TrialResult({HUB: own}, beam, self._bits, training_s, efficiency, outputs=outputs)
        if self._held:
            own.hold_power_w = float(meter.read_w[index, beam + 1 :].mean())
            own.true_hold_power_w = true_power_w
            own.hold_energy_j = self._hold_energies_j.item(index)
            result.hold_efficiency = efficiency
            result.hold_s = self._times_s[-1] - self._times_s[beam]
        if power_w <= 0 or true_power_w < meter.lost_below_w:
            result.doubts.append(finding("no_beam"))
        if dead := [output.et for output in outputs if not output.alone_w]:
            result.doubts.append(finding("unheard_et", ets=dead))
        return result

    def records(self, index: int, only_last: bool) -> list[SlotRecord]:
        which = slice(-1 if only_last else 0, None)
        columns = zip(
            self._stages[which],
            self._numbers[which],
            self._times_s[which],
            self._meter.read_w[index, which].tolist(),
            self._efficiencies[index, which].tolist(),
            self._meter.true_w[index, which].tolist(),
            self._energies_j[index, which].tolist(),
            strict=True,
        )
        records = []
        for stage, slot, time_s, read_w, efficiency, true_w, energy_j in columns:
            own = ErSlot(read_w, read_w, 0, true_w, None if stage == "check" else energy_j)
            records.append(SlotRecord(stage, slot, time_s, {HUB: own}, efficiency))
        return records
