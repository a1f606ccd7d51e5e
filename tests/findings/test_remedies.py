import ast
from string import Formatter

import pytest

from testbed.findings import finding, sentences
from tests.helpers import CHECKOUT

WORDS = sentences.FAILURES | sentences.DOUBTS | sentences.DIAGNOSES | sentences.CAVEATS


def calls_of_finding():
    for path in (CHECKOUT / "testbed").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "finding"
            if is_call and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value, {keyword.arg for keyword in node.keywords}


def test_each_finding_is_given_every_value_that_its_words_need():
    calls = [(code, given) for code, given in calls_of_finding() if None not in given]
    assert len(calls) > 50
    for code, given in calls:
        needed = {name for text in WORDS[code] for _, name, _, _ in Formatter().parse(text) if name}
        assert needed - {"table", "calibrate"} <= given, code


@pytest.mark.parametrize(
    ("found", "causes"),
    [
        (finding("unsteady"), ["moves", "LO leakage", "clocks", "warming up", "another transmitter"]),
        (finding("null_unseen"), ["more sensitive meter", "LO leakage"]),
        (finding("no_fringe", et=2, reference=1), ["share a clock", "compresses"]),
        (finding("unpredicted", ratio=0.5), ["moves", "compresses", "rectenna_file", "clocks"]),
    ],
)
def test_a_remedy_names_every_cause_that_fits(found, causes):
    assert [cause for cause in causes if cause not in str(found)] == []


def test_a_remedy_names_the_table_and_the_command_of_the_er_at_fault():
    assert "`testbed calibrate --er 3 --keep-level --out er3.csv`" in finding("nonlinear", ratio=2, ers=[3]).remedy
    assert "in the [[er]] with id = 3" in finding("noisy", ers=[3]).remedy
    assert "in [er]" in finding("noisy").remedy
