"""The manual's tables come from the declarations, and leave nothing out."""

import re

import click
import pytest

from testbed.config.tables import DRIVERS, SECTIONS, key_types
from tests.helpers import CHECKOUT
from tools.manual.__main__ import stale_files
from tools.manual.tables import BLOCK, regenerated

BUS = "<!-- generated: keys testbed.config.schema:BusSection{} -->\n<!-- end -->\n"


@pytest.mark.slow
def test_no_committed_table_or_schema_is_stale():
    assert list(stale_files()) == [], "run tools/build-docs"


def test_every_key_is_in_a_table_of_its_own_section():
    sections = {section for of_a_table in SECTIONS.values() for section in of_a_table}
    for _, registry, attribute in DRIVERS.values():
        sections |= {getattr(registry[name], attribute) for name in registry.built_in}
    blocks = [block for page in CHECKOUT.glob("docs/*.md") for block in BLOCK.findall(page.read_text("utf-8"))]
    for section in sections:
        place = f"{section.__module__}:{section.__name__}"
        tables = "".join(table for _, words, table, _ in blocks if place in words.split())
        assert [key for key in key_types(section) if f"| `{key}` |" not in tables] == [], place


def test_a_default_that_was_edited_by_hand_is_put_right():
    page = regenerated(BUS.format(""))
    assert "| `lease_s` | 2 | 0.1 to 600 |" in page
    assert regenerated(page.replace("| 2 |", "| 3 |")) == page


def test_a_later_block_has_the_keys_that_an_earlier_one_left():
    page = regenerated(BUS.format(" retries address") + BUS.format(""))
    assert re.findall(r"^\| `(\w+)`", page, re.MULTILINE) == [
        "retries", "address", "lease_s", "rejoin_s", "keys", "insecure",
    ]  # fmt: skip


def test_a_key_with_no_description_is_refused():
    with pytest.raises(click.ClickException, match="has no text"):
        regenerated("<!-- generated: keys testbed.bus.messages:SharedConfig -->\n<!-- end -->")
