from pathlib import Path
from statistics import fmean

from testbed.config.schema import MockSection
from testbed.sim.scene import Scene
from testbed.sim.simulator import Simulator
from testbed.trial.records import TrialSettings, TrialSpec

CHECKOUT = Path(__file__).parents[1]


def simulate(ets, trials=1, *, mock=None, rectenna=None, channels=(None,), own=None, record=lambda _: None, **common):
    """`own` holds the protocol's keys, and `common` those that every protocol has."""
    roster = tuple(range(1, ets + 1))
    simulator = Simulator(Scene(roster, MockSection(**mock or {}), rectenna))
    specs = (
        TrialSpec(trial + 1, roster, TrialSettings(**common), own or {}, channels[trial % len(channels)])
        for trial in range(trials)
    )
    return [simulator.run_trial(spec, record) for spec in specs]


def mean(results, measure="efficiency"):
    return fmean(getattr(result, measure) for result in results)


def succeeded(process):
    assert process.returncode == 0, process.stdout
    return process.stdout


def failed(process, status):
    assert process.returncode == status, process.stdout
    assert "Traceback" not in process.stdout
    return process.stdout


def lab_toml(lab, *replacements):
    """The shipped config, on the lab's port."""
    text = (CHECKOUT / "configs" / "lab.toml").read_text().replace(":5555", f":{lab.port}")
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    lab.config.write_text(text)
    return lab.config
