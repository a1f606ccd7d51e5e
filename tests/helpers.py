from pathlib import Path
from statistics import fmean

from testbed.config.schema import MockSection
from testbed.sim.scene import Scene
from testbed.sim.simulator import simulate_trials

CHECKOUT = Path(__file__).parents[1]


def simulate(ets, trials=1, *, mock=None, rectenna=None, channels=(None,), **settings):
    scenes = [Scene(tuple(range(1, ets + 1)), MockSection(**mock or {}), rectenna, channel) for channel in channels]
    return simulate_trials(ets, trials, scenes=scenes, **settings)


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
