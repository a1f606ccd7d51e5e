"""A new column of trials.csv needs its declaration and the code that computes it, and nothing else."""

import json
import shutil
import subprocess
import sys

import pytest

import testbed
from testbed.results.schema import FORMAT_VERSION
from tests.helpers import CHECKOUT
from tests.support.lab import read_csv

SINCE = FORMAT_VERSION + 1
QUANTITIES = (CHECKOUT / "testbed" / "results" / "quantities.py").read_text(encoding="utf-8").splitlines()
RETRAINS = next(line for line in QUANTITIES if line.startswith("    retrains: "))
# Each line is added after the one that is its key: for one quantity of the trial, and one of each ER.
ADDED = {
    "results/quantities.py": {
        RETRAINS: (f'    slot_s: Annotated[Number, Quantity("length of a slot", "s", since={SINCE})] = None'),
        "    energy_j: EnergyJ = None  # of both": (
            f'    train_power_w: Annotated[Number, Quantity("{{power}} in training", "W", since={SINCE})] = None'
        ),
    },
    "trial/engine.py": {
        "        result.training_s = totals.seconds": "        result.slot_s = totals.seconds / totals.slots",
        "            own.train_energy_j = totals.ers[er].energy_j": (
            "            own.train_power_w = totals.ers[er].power_sum_w / totals.slots"
        ),
    },
}
SCRIPT = """
import json
import testbed

opened = testbed.load_results("old").table("trials")
summaries = {}
for out in ("new", "old"):
    summaries[out] = testbed.simulate("bench.toml", out=out, resume=True).table("summary").iloc[0].to_dict()
batched = testbed.simulate({"experiment": [{"protocol": "sequential"}]}, out="batched").table("trials")
assert batched.slot_s.notna().all(), "a batch does not know the column, and so must not be used"
print(json.dumps({"opened": [opened.slot_s.isna().tolist(), opened.train_power_w.isna().tolist()]} | summaries))
"""


def add_the_columns(package):
    for name, lines in ADDED.items():
        text = (package / name).read_text()
        for before, line in lines.items():
            assert text.count(f"\n{before}\n") == 1
            text = text.replace(f"\n{before}\n", f"\n{before}\n{line}\n")
        (package / name).write_text(text)


@pytest.mark.slow
def test_a_declared_quantity_is_stored_exported_and_summarised_and_earlier_results_resume(lab):
    def config(trials):
        return lab.write_config(mock={"ets": 2, "ers": 2}, experiment=[{"protocol": "fringe", "trials": trials}])

    testbed.simulate(config(trials=1), out=lab.folder / "old")
    (unchanged,) = read_csv(lab.folder / "old" / "trials.csv")
    add_the_columns(shutil.copytree(CHECKOUT / "testbed", lab.folder / "testbed"))  # found first, from that folder
    config(trials=2)
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=lab.folder, env=lab.environment, timeout=100)
    said = json.loads(printed)

    assert said["opened"] == [[True], [True]]
    trials = read_csv(lab.folder / "new" / "trials.csv")
    assert trials[0].keys() - unchanged.keys() == {"slot_s", "train_power_w"}
    assert [float(trial["slot_s"]) for trial in trials] == pytest.approx([0.001] * 2)
    powers_w = [float(trial["train_energy_j"]) / float(trial["training_s"]) for trial in trials]
    assert [float(trial["train_power_w"]) for trial in trials] == pytest.approx(powers_w)
    assert all(float(er["train_power_w"]) > 0 for er in read_csv(lab.folder / "new" / "receivers.csv"))
    assert (said["new"]["slot_s"], said["new"]["train_power_w"]) == pytest.approx((0.001, sum(powers_w) / 2))

    first, second = read_csv(lab.folder / "old" / "trials.csv")
    assert first == unchanged | {"trials": "2", "slot_s": "", "train_power_w": ""}
    assert (second["slot_s"], second["train_power_w"]) == (trials[1]["slot_s"], trials[1]["train_power_w"])
    assert (said["old"]["slot_s_n"], said["old"]["train_power_w_n"]) == (1, 1)
    with pytest.raises(testbed.InputError, match=f"format version {SINCE} is newer"):
        testbed.load_results(lab.folder / "old")
