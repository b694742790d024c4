"""A Calibrator as a compact table, for a terminal and for a notebook."""

from __future__ import annotations

import html
import textwrap

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series
from pdlfdr.calibrator.record import Record
from pdlfdr.messages import MOST_LISTED, listing

_WIDTH = 100


def as_text(record: Record) -> str:
    table, notes = _table(record)
    widths = [max(map(len, [name, *column])) for name, column in table.items()]
    lines = [
        "  ".join(
            cell.ljust(w) if i == 0 and len(row) > 4 else cell.rjust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in (tuple(table), *zip(*table.values(), strict=True))
    ]
    wrapped = [
        textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in (_heading(record), *notes)
    ]
    return "\n".join([wrapped[0], *lines, *wrapped[1:]])


def as_html(record: Record) -> str:
    table, notes = _table(record)
    heading, *below = (f"<p>{html.escape(text)}</p>" for text in (_heading(record), *notes))
    body = pd.DataFrame(table).to_html(index=False, border=0)
    # These classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{body}{"".join(below)}</div>'


def _heading(record: Record) -> str:
    fitted = record.summary
    reporting = record.reporting
    curves = fitted.curve
    keys = fitted.families.keys
    parts = [f"Calibrator: {fitted.table['n_tests'].sum():,} tests"]
    if keys is not None:
        parts[0] += f" in {len(keys):,} families by {listing(keys.columns, keys.shape[1])}"
    parts += ["isotonic" if curves.is_stepped else "smooth", f"pi0 {record.pi0}"]
    if fitted.codings:
        parts.append(
            f"covariates {listing([one.name for one in fitted.codings], len(fitted.codings))}"
        )
    if reporting.selection_at is not None and len(
        ratios := fitted.table["selection_ratio"].dropna()
    ):
        span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (ratios.min(), ratios.max())))
        parts.append(f"selection ratio {span} at {reporting.selection_at:g}")
    decimals = "auto" if reporting.ranges == "printed" else reporting.decimals
    options = {
        "selected_below": reporting.selected_below,
        "decimals": decimals,
        "p_lower": record.p_lower,
    }
    parts += [f"{name}={value}" for name, value in options.items() if value is not None]
    return ", ".join(parts + ["n_tests given"] * reporting.has_absent + [*curves.remarks])


def _table(record: Record) -> tuple[dict[str, list[str]], list[str]]:
    """The cells by column, cut as pandas cuts a long table; and the lines that go below."""
    summary = record.summary.table
    families = record.summary.families
    levels = record.levels
    rows = np.arange(len(summary))
    most = pd.get_option("display.max_rows")
    if cut := bool(most) and len(rows) > most:
        half = max(min(pd.get_option("display.min_rows") or most, most) // 2, 1)
        rows = np.r_[rows[:half], rows[-half:]]
    shown = [row for _, row in summary.iloc[rows].iterrows()]
    table = {
        "tests": [f"{row['n_tests']:,}" for row in shown],
        "π0": [_with_interval(row, "pi0") for row in shown],
        "discoveries": [f"{row['n_discoveries']:,}" for row in shown],
        f"false among p ≤ {levels.significance:g}": [
            _with_interval(row, "fdr_significant") for row in shown
        ],
    }
    if has_both := "cautious_fdr" in summary:
        del table["discoveries"]  # which makes room
        table["cautious reading"] = [_with_interval(row, "cautious_fdr") for row in shown]
    if families.keys is not None:
        room = _WIDTH - sum(2 + max(map(len, [name, *cells])) for name, cells in table.items())
        names = [
            ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            for key in families.labels(rows)
        ]
        names = [" ".join(name.split()) for name in names]
        table = {
            "family": [name if len(name) <= room else name[: room - 3] + "..." for name in names],
            **table,
        }
    for cells in table.values() if cut else ():
        cells.insert(len(rows) // 2, "...")
    meaning = (
        "The false share is corrected for one step; its cautious reading uses the significant "
        "results alone."
        if has_both
        else f"Discoveries have a local FDR of at most {levels.alpha:g}."
    )
    below = [f"{meaning} Intervals are {100 * (levels.confidence or 0.95):g}%."]
    notes = [note for note in summary["notes"].unique() if note]
    below += [
        f"In {families.describe((summary['notes'] == note).to_numpy(), 60)}, {note}"
        for note in notes[:MOST_LISTED]
    ]
    return table, below + [f"summary() has {len(notes) - MOST_LISTED:,} more notes."] * (
        len(notes) > MOST_LISTED
    )


def _with_interval(row: Series, name: str) -> str:
    value, lower, upper = (row.get(name + end, np.nan) for end in ("", "_lower", "_upper"))
    if np.isnan(value):
        return "unknown"
    style = (
        ".0e" if value < 0.001 else ".3f" if value < 0.02 or 0 < upper - lower < 0.015 else ".2f"
    )
    return f"{value:{style}}" + (f" ({lower:{style}}–{upper:{style}})" if upper > lower else "")
