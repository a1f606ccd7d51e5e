import math
import os
import shutil
import sqlite3
import subprocess
import tomllib
from contextlib import closing
from pathlib import Path
from statistics import fmean, stdev

from testbed.config.schema import MockSection
from testbed.sim.simulator import simulate_trials
from testbed.sim.world.scene import Scene
from tests.support.lab import TESTBED

CHECKOUT = Path(__file__).parents[1]
QUICK = {"mock": {"ets": 2}, "experiment": [{"trials": 2, "protocol": "none"}]}


def simulate(ets, trials=1, *, mock=None, rectenna=None, channels=(None,), **settings):
    scenes = [
        Scene(tuple(range(1, ets + 1)), MockSection(**mock or {}), rectenna, {1: channel}) for channel in channels
    ]
    return simulate_trials(ets, trials, scenes=scenes, **settings)


def mean(results, measure="efficiency"):
    return fmean(result.number(measure) for result in results)


def released_results(name, folder):
    """A folder as a release wrote it. Never regenerate these files: add another for a new format."""
    folder.mkdir(exist_ok=True)
    with closing(sqlite3.connect(folder / "results.sqlite")) as database:
        database.executescript((CHECKOUT / f"tests/data/results-{name}.sql").read_text())
    return folder


def succeeded(process):
    assert process.returncode == 0, process.stdout
    return process.stdout


def failed(process, status):
    assert process.returncode == status, process.stdout
    assert "Traceback" not in process.stdout
    return process.stdout


def install(lab, **entry_points):
    """What pip would leave of tests/data/mine.py and the manual's examples, where only the lab's processes see it."""
    site = lab.folder / "site"
    (site / "mine-1.0.dist-info").mkdir(parents=True)
    (site / "mine-1.0.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    lines = [
        line
        for group, names in entry_points.items()
        for line in (f"[testbed.{group}]", *map(" = ".join, names.items()))
    ]
    (site / "mine-1.0.dist-info" / "entry_points.txt").write_text("\n".join(lines))
    for module in (CHECKOUT / "tests" / "data" / "mine.py", *(CHECKOUT / "docs" / "example").glob("*.py")):
        shutil.copy(module, site)
    lab.environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))


def install_examples(lab):
    groups = tomllib.loads((CHECKOUT / "docs/example/pyproject.toml").read_text())["project"]["entry-points"]
    install(lab, **{group.removeprefix("testbed."): names for group, names in groups.items()})


def lab_toml(lab, *replacements):
    """The shipped config, on the lab's port."""
    text = (CHECKOUT / "configs" / "lab.toml").read_text().replace(":5555", f":{lab.port}")
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    lab.config.write_text(text)
    return lab.config


def interval(values):
    return fmean(values), 2.1 * stdev(values) / math.sqrt(len(values))


def without_privilege(lab, *arguments):
    """Root could write anywhere."""
    prefix = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
    command = [*prefix, *TESTBED, *map(str, arguments)]
    options = {"cwd": lab.folder, "env": lab.environment, "timeout": 100, "text": True}
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
