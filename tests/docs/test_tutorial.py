"""Follows docs/tutorial.md: its own configs and commands, against its own quoted output and claims."""

import re
import shlex
import tomllib
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

import pytest

from tests.helpers import CHECKOUT
from tests.support.lab import read_csv

TUTORIAL = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
SECTIONS = dict(section.split("\n", 1) for section in TUTORIAL.split("\n## ")[1:])
SIMULATED, EMULATED = ("A first plot", "Change one setting"), ("An emulated bench",)
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def follow(lab, titles, tolerance):
    """Saves each config, runs each command, and looks for each quoted line in the last command's output."""
    files, output = {}, ""
    for title in titles:
        for prose, language, block in re.findall(r"(.*?)```(\w*)\n(.*?)```", SECTIONS[title], re.DOTALL):
            if language == "toml":
                verb, name = re.search(r"(Save this as|add this to the end of) `(\S+)`:$", unwrapped(prose)).groups()
                files[name] = block if verb.startswith("Save") else files[name] + block
                config = tomllib.loads(files[name])
                assert config.get("bench", {}).get("mode", "mock") in ("mock", "emulated")
                assert "bus" not in config, "the lab's own port must stay"
                lab.write_config(name, **config)
            elif language == "sh":
                for line in block.splitlines():
                    output = run(lab, line, files)
            else:
                assert language == "text"
                for quoted in block.splitlines():
                    assert any(agree(quoted, line, tolerance) for line in output.splitlines()), f"{quoted}\n{output}"


def run(lab, line, files):
    program, command, config, *options = shlex.split(line, comments=True)
    assert program == "testbed"
    assert config in files
    assert not any(option.startswith(("--mode", "--config")) for option in options), "only the checked config may run"
    done = lab.run(command, config, *options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def unwrapped(text):
    return " ".join(text.split())


def agree(quoted, printed, tolerance):
    words = [unwrapped(NUMBER.sub("#", line)) for line in (quoted, printed)]
    numbers = [[float(number) for number in NUMBER.findall(line)] for line in (quoted, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], **tolerance)


def claimed(sentence):
    """The number that the tutorial has in place of the sentence's #."""
    found = re.search(re.escape(sentence).replace(r"\#", f"({NUMBER.pattern})"), unwrapped(TUTORIAL))
    assert found, f"the tutorial no longer says: {sentence}"
    return float(found[1])


def means(folder, column):
    rows = read_csv(folder / "trials.csv")
    protocols = {row["protocol"] for row in rows}
    return {name: mean(float(row[column]) for row in rows if row["protocol"] == name) for name in protocols}


def test_only_the_installation_has_a_block_that_is_not_followed():
    assert [title for title, text in SECTIONS.items() if "```" in text] == ["Install", *SIMULATED, *EMULATED]


@pytest.mark.report
def test_the_tutorial_works_as_printed(lab, request):
    with ThreadPoolExecutor() as pool:  # the doctor mostly waits, so the simulations run meanwhile
        simulations = pool.submit(check_the_first_plot_and_the_changed_setting, lab)
        try:
            request.getfixturevalue("libiio")
            check_the_emulated_bench(lab)
        finally:
            simulations.result()


def check_the_first_plot_and_the_changed_setting(lab):
    follow(lab, SIMULATED, {"abs": 1e-9})
    report = lab.folder / re.search(r"Open `(\S+)` in a browser", TUTORIAL)[1]
    page = report.read_text(encoding="utf-8")
    assert all(caption in page for caption in ("Efficiency against protocol", "slot by slot", "head to tail"))

    first, noisy = report.parent, lab.folder / "results" / "noisy"
    power, efficiency, slots = (means(first, column) for column in ("power_w", "efficiency", "slots"))
    gain_db = claimed("Training gains # dB")
    for protocol in ("sequential", "fringe"):
        assert 10 ** ((gain_db - 0.5) / 10) < power[protocol] / power["none"] < 10 ** ((gain_db + 0.5) / 10)
        assert efficiency[protocol] > 1 - claimed("come within #% of the optimum") / 100
    assert slots["fringe"] < slots["sequential"] / 2

    in_noise = means(noisy, "efficiency")
    assert in_noise["none"] == efficiency["none"], "the ETs stand where they stood"
    assert in_noise["sequential"] < 0.75
    assert in_noise["fringe"] > claimed("and stays above #")
    assert means(noisy, "slots")["fringe"] > slots["fringe"]


def check_the_emulated_bench(lab):
    follow(lab, EMULATED, {"rel": 0.02, "abs": 0.05})  # the doctor times its readings by the real clock
    *alone, beam = (10 ** (float(dbm) / 10) for dbm in re.findall(r"(\S+) dBm", SECTIONS[EMULATED[0]]))
    assert beam > sum(alone)

    trials = read_csv(lab.folder / "results" / "bench" / "trials.csv")
    assert [(trial["status"], trial["mode"]) for trial in trials] == [("ok", "emulated")] * 3
    assert min(float(trial["efficiency"]) for trial in trials) > claimed("three trials reach an efficiency above #")
