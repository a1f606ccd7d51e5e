"""What further ERs add to a slot: hardware mode, with a loopback SCPI meter at each that takes 5 ms."""

import itertools
import statistics
import tempfile
from contextlib import closing
from pathlib import Path

import testbed
from tests.support.faulty_bench import FaultyBench, random_channels
from tests.support.lab import Lab

_ETS = 3
_METER_S = 0.005
_ROUNDS = 3  # the cases take turns, since a machine's speed wanders


def receivers() -> None:
    print("\n| sequential, 3 ETs, meters of 5 ms | slot median ms | over one ER | slot mean ms | over one ER |")
    print("|---|---|---|---|---|")
    gaps_ms: dict[int, list[float]] = {1: [], 2: [], 4: [], 8: []}
    for _, ers in itertools.product(range(_ROUNDS), gaps_ms):
        gaps_ms[ers] += _slots_ms(ers)
    for ers, gaps in gaps_ms.items():
        cells = ["1 ER" if ers == 1 else f"{ers} ERs"]
        for middle in (statistics.median, statistics.fmean):
            cells += [f"{middle(gaps):.1f}", f"{middle(gaps) / middle(gaps_ms[1]):.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def _slots_ms(ers: int) -> list[float]:
    hub, *further = random_channels(_ETS, ers, seed=1)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(FaultyBench(hub, further=further, noise_db=0.02, reading_s=_METER_S)) as bench,
        Lab(Path(folder)) as lab,
    ):
        lab.write_config(**bench.sections(), experiment=[{"trials": 8}])
        lab.start_daemons(_ETS, ers=ers)
        lab.run("run-campaign", lab.config, "--out", lab.out, "--no-report").check_returncode()
        slots = itertools.pairwise(testbed.load_results(lab.out).slots())
        return [1000 * (later["time_s"] - slot["time_s"]) for slot, later in slots if later["slot"] > slot["slot"]]
