"""Building blocks of a self-contained HTML page. Every text passes through `escape` here."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_REM_IN_AN_INCH = 7.6  # of a figure, so that its text is about the size of the page's
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 76rem; margin: 1.5rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem }
.banner { background: #fff4d6; border-left: 4px solid #e69f00; padding: .5rem .8rem; margin: .5rem 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .55rem; text-align: left; vertical-align: top; border-bottom: 1px solid #e6e6e6 }
th, td { overflow-wrap: break-word; max-width: 34rem } .numbers td + td { white-space: nowrap }
figure { margin: 1.2rem 0 } img { width: 100% } figcaption, small { color: #555; font-size: 13px }
.lead, .gallery { display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: start }
figure { max-width: 100% } .tables { margin: 1rem 0; max-width: 100% }
pre { background: #f6f6f6; padding: .8rem; white-space: pre-wrap; font-size: 12px }
summary { cursor: pointer; margin-top: .6rem }
@media (max-width: 44rem) {
  table, tbody { display: block } thead, td:empty { display: none }
  tr { display: flex; flex-wrap: wrap; gap: 0 .9rem; padding: .35rem 0; border-bottom: 1px solid #e6e6e6 }
  td { padding: 0; border: 0; min-width: 0 } .numbers td + td { white-space: normal }
  td:first-child { width: 100%; font-weight: 600 }
  td[data-name]::before { content: attr(data-name) " "; color: #666; font-size: 12px }
}
"""


def page(title: str, parts: Iterable[str]) -> str:
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
    )
    return "\n".join([head, element("h1", title), *parts, "</body></html>\n"])


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def banner(text: str) -> str:
    return f'<p class="banner">{escape(text)}</p>'


def link(target: str) -> str:
    return f'<p><a href="{escape(target)}">{escape(target)}</a></p>'


def folded(summary: str, parts: Iterable[str]) -> str:
    return f"<details>{element('summary', summary)}{''.join(parts)}</details>"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], numbers: bool = False) -> str:
    """On a phone each row folds into a few lines, so each cell carries its heading. `numbers` are not wrapped."""
    names = [f' data-name="{escape(name)}"' if index and name else "" for index, name in enumerate(headings)]
    head = "".join(element("th", heading) for heading in headings) if any(headings) else ""
    cells = ("".join(f"<td{n}>{escape(str(cell))}</td>" for n, cell in zip(names, row, strict=True)) for row in rows)
    body = "".join(f"<tr>{line}</tr>\n" for line in cells)
    return group(
        "scroll" + " numbers" * numbers, [f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"]
    )


def group(style: str, parts: Iterable[str]) -> str:
    return f'<div class="{style}">{"".join(parts)}</div>'


def picture(image: bytes, kind: str, caption: str, width_in: float) -> str:
    source = f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{base64.b64encode(image).decode()}"
    shown = f'<img alt="{escape(caption)}" src="{source}">{element("figcaption", caption)}'
    return f'<figure style="width: {width_in * _REM_IN_AN_INCH:.1f}rem">{shown}</figure>'
