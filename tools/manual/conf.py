"""Sphinx's settings. The site is the repository's Markdown as it stands, and its navigation is the README's tables."""

import re
from typing import Any

project = "sdr-testbed"
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "firmware_notes/*.md"]
exclude_patterns = [".*", "site", "results"]
extensions = ["myst_parser"]
myst_heading_anchors = 4  # as GitHub makes them, so that one link serves both
smartquotes = False  # which would turn --resume into a dash

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sphinx = False
html_use_index = False

_TABLE_OF_PAGES = re.compile(r"^\| (.+?) \| content \|\n\|[-|]+\n((?:\|.*\n)+)", re.MULTILINE)
_FIRST_LINK = re.compile(r"^\| \[(.+?)\]\((\S+)\.md\)", re.MULTILINE)


def _add_navigation(_app: Any, name: str, source: list[str]) -> None:
    """Each table of pages becomes a part of the navigation."""
    for caption, rows in _TABLE_OF_PAGES.findall(source[0]) if name.endswith(root_doc) else ():
        options = [":hidden:", f":caption: {caption}"] if name == root_doc else [":hidden:"]
        pages = [f"{title} <{page}>" if name == root_doc else page for title, page in _FIRST_LINK.findall(rows)]
        source[0] += "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def setup(app: Any) -> None:
    app.connect("source-read", _add_navigation)
