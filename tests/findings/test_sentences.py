import re

from testbed.findings import Finding, finding, sentences
from tests.helpers import CHECKOUT


def test_every_code_that_the_source_uses_has_its_words():
    source = "".join(file.read_text() for file in (CHECKOUT / "testbed").rglob("*.py"))
    used = set(re.findall(r'finding\(\s*"(\w+)"', source))
    worded = {*sentences.FAILURES, *sentences.DOUBTS, *sentences.DIAGNOSES, *sentences.CAVEATS}
    assert used == worded - {"inverted"}  # which is named after its verdict


def test_a_code_of_a_later_release_is_still_shown():
    assert str(Finding("new", {"x": 1})).startswith("new; upgrade")
    assert str(Finding("shallow_null", {"new": 1})).startswith("shallow_null; upgrade")


def test_a_long_list_of_ets_is_cut_short():
    assert "ET 12 and 988 more" in finding("unheard_et", ets=list(range(1, 1001))).cause
