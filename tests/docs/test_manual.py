"""The manual as a whole."""

import re

import pytest

from tests.helpers import CHECKOUT
from tools.manual.tables import BLOCK

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/**/*.md")), *sorted(CHECKOUT.glob("firmware_notes/*.md"))]


def prose(page):
    return re.sub("```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(CHECKOUT).as_posix())
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_manual_stays_short():
    first = [CHECKOUT / "README.md", CHECKOUT / "docs" / "tutorial.md", *CHECKOUT.glob("docs/guides/*.md")]
    words = {page: len(BLOCK.sub("", page.read_text(encoding="utf-8")).split()) for page in PAGES}
    assert sum(words[page] for page in first) < 7000
    assert sum(words[page] for page in PAGES if page not in first) < 42_873  # as many as a432709 had


@pytest.mark.parametrize("fault", ["amplitude varies with its phase", "meters that are swapped", "A short fault"])
def test_the_manual_names_the_faults_that_give_a_wrong_number_with_no_doubt(fault):
    _, _, unseen = prose(CHECKOUT / "docs" / "checks.md").partition("## What the checks cannot see")
    assert fault in unseen.partition("\n## ")[0]
