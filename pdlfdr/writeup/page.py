"""A report's content, laid out as one page of HTML or as plain text."""

from __future__ import annotations

import base64
import textwrap
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from pdlfdr.calibrator.display import aligned, one_line
from pdlfdr.writeup.cautions import Item
from pdlfdr.writeup.figures import Picture
from pdlfdr.writeup.tables import OPEN, Sheet

TITLE = "Which results are real?"
_CAREFUL = "What to be careful of"
_ALL_CLEAR = "The checks found nothing. They cannot see every fault, so that proves little."
_OF_DATA = "In the code, data is what this report was made from."
# These limits keep the page small and the text short. ``Report.table`` always has every row.
_MOST_ROWS = 1000
_MOST_LETTERS = 450_000  # A table's HTML is cut off once it passes this many bytes.
_MOST_PRINTED = 25
_LONG = 40  # A table with more rows than this scrolls within the page.
_WIDTH = 100
_LONGEST_NAME = 60  # The plain text shortens a name with more characters than this.

# Every rule is scoped, and colours are inherited or translucent, so the page suits any notebook.
_STYLE = """
.pdlfdr-report{font:16px/1.5 system-ui,sans-serif;max-width:66rem;margin:0 auto;color:inherit;
overflow-wrap:anywhere;text-align:left;contain:inline-size;width:100%}
.pdlfdr-report h1{font-size:1.7em;line-height:1.2;margin:.6em 0}
.pdlfdr-report h2{font-size:1.3em;margin:1.6em 0 .5em}
.pdlfdr-report h3{font-size:1em;font-weight:700;margin:0 0 .2em}
.pdlfdr-report p,.pdlfdr-report li,.pdlfdr-report dl{max-width:48rem;margin:.6em 0;text-align:left}
.pdlfdr-report .lead{font-size:1.15em}
.pdlfdr-report .alarm{font-weight:700;padding:.5em .8em;border-left:4px solid #d55e00;
background:#d55e0020}
.pdlfdr-report .finding{margin:1em 0;padding:.1em 0 .1em .8em;border-left:4px solid #d55e00}
.pdlfdr-report .finding.mild{border-color:#8888}
.pdlfdr-report pre{font:.85em/1.4 ui-monospace,monospace;white-space:pre-wrap;margin:.3em 0;
padding:.5em .7em;color:inherit;background:#8882;border:0;border-radius:4px}
.pdlfdr-report .scroll{overflow:auto;margin-top:1em}
.pdlfdr-report .scroll.long{max-height:40rem;border:1px solid #8885;padding:0 .4em}
.pdlfdr-report table{border-collapse:collapse;font-size:.85em;font-variant-numeric:tabular-nums;
color:inherit;margin:0;table-layout:auto;overflow-wrap:normal}
.pdlfdr-report caption{text-align:left;font-size:1.15em;font-weight:700;caption-side:top;
color:inherit;padding:.3em 0}
.pdlfdr-report td,.pdlfdr-report th{padding:.3em .5em;text-align:right;vertical-align:top;
border-bottom:1px solid #8885;white-space:normal}
.pdlfdr-report thead th{vertical-align:bottom;border-bottom:2px solid #888}
.pdlfdr-report td:not(.words){white-space:nowrap}
.pdlfdr-report .words{text-align:left;min-width:7em;max-width:20em;overflow-wrap:anywhere}
.pdlfdr-report tbody th{font-weight:400}
.pdlfdr-report dl,.pdlfdr-report figcaption,.pdlfdr-report .small{font-size:.85em}
.pdlfdr-report dt{display:inline;font-weight:700;float:none;width:auto;padding:0}
.pdlfdr-report dd{display:inline;margin:0;float:none;width:auto;padding:0}
.pdlfdr-report .figures{display:flex;flex-wrap:wrap;gap:1.2em}
.pdlfdr-report figure{margin:0;max-width:100%}
.pdlfdr-report img{max-width:100%;height:auto;display:block;background:#fff;border-radius:4px}
@media screen and (max-width:50rem){.pdlfdr-report td.words{min-width:18em}}
@media print{
.pdlfdr-report{font-size:10pt}
.pdlfdr-report .scroll,.pdlfdr-report .scroll.long{overflow:visible;max-height:none;border:0}
.pdlfdr-report table{font-size:7pt;width:100%}
.pdlfdr-report td,.pdlfdr-report th{padding:.2em .3em}
.pdlfdr-report .words{min-width:5em}
.pdlfdr-report .figures{display:block}
.pdlfdr-report figure{display:inline-block;vertical-align:top;margin:0 .5em 1em 0}
.pdlfdr-report img{max-height:21cm;object-fit:contain;object-position:left}
.pdlfdr-report figure,.pdlfdr-report tr,.pdlfdr-report .finding{break-inside:avoid}
.pdlfdr-report h2,.pdlfdr-report caption{break-after:avoid}
}
"""
_HEAD = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{TITLE}</title>
<style>@media screen{{:root{{color-scheme:light dark}}body{{margin:1rem}}}}</style>
</head>
<body>
"""


class Content(NamedTuple):
    """This record holds all of a report but its figures.

    Any field may hold text from the user's data, and so must be escaped for HTML.
    """

    alarm: str
    answer: Sequence[str]
    top: Sheet | None
    items: Sequence[Item]
    sheets: Sequence[Sheet]
    level: str  # This is the confidence level of the intervals.
    methods: str
    references: Sequence[str]


def _tag(name: str, text: str, kind: str = "") -> str:
    """Return an HTML element that holds the escaped text. ``kind`` is its CSS class."""
    attribute = f' class="{kind}"' * bool(kind)
    return f"<{name}{attribute}>{escape(text, quote=False)}</{name}>"


def _item(item: Item) -> str:
    remedies = "".join(
        _tag("p", words) + (_tag("pre", code) if code else "") for words, code in item.remedies
    )
    inner = _tag("h3", item.title) + _tag("p", item.text) + remedies
    return f'<div class="finding{" mild" * item.is_mild}">{inner}</div>'


def _sheet(sheet: Sheet, level: str) -> str:
    """Return a table and its legend as HTML, cut short if the table is very large."""
    table = _shown(sheet)
    is_words = [i < sheet.n_keys or name == OPEN for i, name in enumerate(table.columns)]
    head = "".join(
        f'<th scope="col"{" class=words" * words}>{escape(name)}</th>'
        for name, words in zip(table.columns, is_words, strict=True)
    )
    rows: list[str] = []
    n_bytes = 0
    for row in table.head(_MOST_ROWS).itertuples(index=False, name=None):
        cells = [f'<th scope="row" class="words">{escape(key)}</th>' for key in row[: sheet.n_keys]]
        cells += [
            _tag("td", text, "words" * words)
            for text, words in list(zip(row, is_words, strict=True))[sheet.n_keys :]
        ]
        rows.append(f"<tr>{''.join(cells)}</tr>")
        if (n_bytes := n_bytes + len(rows[-1].encode(errors="replace"))) > _MOST_LETTERS:
            break
    legend = "".join(
        f"<div>{_tag('dt', name + ':')} {_tag('dd', meaning + '.')}</div>"
        for name, meaning in sheet.legend.items()
    )
    remark = f"Brackets hold {level} intervals. " * sheet.has_intervals + _rest(
        len(rows), len(table)
    )
    kind = "scroll" + " long" * (len(rows) > _LONG)
    return (
        f'<div class="{kind}" tabindex="0" role="region" aria-label="{escape(sheet.title)}">'
        f"<table>{_tag('caption', sheet.title)}<thead><tr>{head}</tr></thead>"
        f"<tbody>{''.join(rows)}</tbody></table></div>"
        f"<dl>{legend}</dl>{_tag('p', remark.strip(), 'small')}"
    )


def _shown(sheet: Sheet) -> pd.DataFrame:
    """Return the table, without its column of open findings if that is the same in every row.

    The section on what to be careful of has already listed those findings.
    """
    table = sheet.table
    is_alike = table.columns[-1] == OPEN and table[OPEN].nunique() == 1
    return table.iloc[:, :-1] if is_alike else table


def _rest(shown: int, n: int) -> str:
    return f"These are the first {shown:,} of {n:,} rows." * (shown < n)


def _picture(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    size = f'width="{picture.width}" height="{picture.height}"'
    image = f'<img alt="{escape(picture.description)}" {size} src="{source}">'
    return (
        f'<figure style="width:{picture.width}px">'
        f"{image}{_tag('figcaption', picture.caption)}</figure>"
    )


def _has_code(content: Content) -> bool:
    return any(code for item in content.items for _, code in item.remedies)


def as_fragment(content: Content, pictures: Sequence[Picture]) -> str:
    """Return the report as HTML that can be put within a page, such as a notebook.

    The classes tex2jax_ignore and mathjax_ignore stop a notebook from reading dollar signs as
    mathematics.
    """
    lead, *others = content.answer
    others_drawn = (_picture(picture) for picture in pictures if not picture.is_map)
    parts = [
        f"<style>{_STYLE}</style>",
        '<div class="pdlfdr-report tex2jax_ignore mathjax_ignore">',
        _tag("h1", TITLE),
        _tag("p", lead, "lead"),
        _tag("p", content.alarm, "alarm") * bool(content.alarm),
        *(_tag("p", text) for text in others),
        _sheet(content.top, content.level) if content.top else "",
        *(_picture(picture) for picture in pictures if picture.is_map),
        _tag("h2", _CAREFUL),
        *(list(map(_item, content.items)) or [_tag("p", _ALL_CLEAR)]),
        _tag("p", _OF_DATA, "small") * _has_code(content),
        _tag("h2", "Tables" if content.sheets[1:] else "Table"),
        *(_sheet(sheet, content.level) for sheet in content.sheets),
        _tag("h2", "Figures"),
        f'<div class="figures">{"".join(others_drawn)}</div>',
        _tag("h2", "Methods"),
        _tag("p", content.methods),
        f'<ul class="small">{"".join(_tag("li", work) for work in content.references)}</ul>',
        "</div>",
    ]
    # A name that was read from a file may hold a lone Unicode surrogate. UTF-8 cannot encode that,
    # so it is replaced.
    return "\n".join(filter(None, parts)).encode(errors="replace").decode()


def as_page(content: Content, pictures: Sequence[Picture]) -> str:
    return f"{_HEAD}{as_fragment(content, pictures)}\n</body>\n</html>\n"


def _filled(text: str, first_indent: str = "", later_indent: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_on_hyphens=False,
    )


def _heading(text: str) -> str:
    return f"{text}\n{'-' * len(text)}"


def _printed(sheet: Sheet, level: str) -> Iterator[str]:
    """Yield a table's heading and its body as plain text. No row is wrapped, however long."""
    table = _shown(sheet).head(_MOST_PRINTED)
    columns = [[name, *table.iloc[:, i]] for i, name in enumerate(table.columns)]
    for names in columns[: sheet.n_keys]:
        names[:] = [one_line(name, _LONGEST_NAME) for name in names]
    yield _heading(sheet.title + f", with {level} intervals" * sheet.has_intervals)
    lines = aligned(columns, sheet.n_keys)
    yield "\n".join([*lines, _rest(len(table), len(sheet.table))]).rstrip()


def _blocks(content: Content) -> Iterator[str]:
    """Yield the paragraphs, headings and tables of the plain text, in order."""
    lead, *others = content.answer
    yield from map(_filled, filter(None, [lead, content.alarm, *others]))
    if content.top:
        yield from _printed(content.top, content.level)
        yield from (f"Name is {text}." for key, text in content.top.legend.items() if key == "Name")
    yield _heading(_CAREFUL)
    for item in content.items:
        lines = [_filled(f"{item.title}. {item.text}", "* ", "  ")]
        for words, code in item.remedies:
            lines += [_filled(words, "  - ", "    "), *[f"      {code}"] * bool(code)]
        yield "\n".join(lines)
    if not content.items:
        yield _ALL_CLEAR
    for sheet in content.sheets:
        yield from _printed(sheet, content.level)
    yield _heading("Methods")
    yield _filled(content.methods)
    yield "\n".join(_filled(reference, "", "  ") for reference in content.references)


def as_text(content: Content) -> str:
    return "\n\n".join(_blocks(content))
