"""A fitted model as a compact table, for a terminal and for a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Series
from pdlfdr.calibrator.effect_storage import EffectRecord
from pdlfdr.calibrator.matching import Groups
from pdlfdr.calibrator.record import Record
from pdlfdr.containers.families import Families
from pdlfdr.messages import CAUTIOUS_ASSUMPTION, MOST_LISTED, listing, with_digits

_WIDTH = 100


class Display(NamedTuple):
    heading: str
    table: dict[str, list[str]]  # This holds the cells of each column.
    below: list[str]


def aligned(columns: Sequence[Sequence[str]], n_left: int) -> list[str]:
    """Return a table's lines. The first ``n_left`` columns are flush left, and the others right."""
    padded = []
    for i, column in enumerate(columns):
        width = max(map(len, column))
        padded.append([cell.ljust(width) if i < n_left else cell.rjust(width) for cell in column])
    return list(map("  ".join, zip(*padded, strict=True)))


def one_line(name: str, room: int) -> str:
    """Return a name on one line, shortened if it has more than ``room`` characters."""
    text = " ".join(name.split())
    return text if len(text) <= room else f"{text[: room - 3]}..."


def as_text(display: Display) -> str:
    heading, table, notes = display
    lines = aligned([[name, *cells] for name, cells in table.items()], "family" in table)
    wrapped = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in (heading, *notes)]
    return "\n".join([wrapped[0], *lines, *wrapped[1:]])


def as_html(display: Display) -> str:
    heading, *below = (f"<p>{html.escape(text)}</p>" for text in (display.heading, *display.below))
    body = pd.DataFrame(display.table).to_html(index=False, border=0)
    # These classes keep a notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{body}{"".join(below)}</div>'


def _size(groups: Groups, summary: pd.DataFrame) -> str:
    size = f"{groups.kind}: {summary['n_tests'].sum():,} tests"
    if (keys := groups.families.keys) is None:
        return size
    return f"{size} in {len(keys):,} families by {listing(keys.columns, keys.shape[1])}"


def _heading(record: Record) -> str:
    fitted = record.summary
    reporting = record.reporting
    name, *remarks = fitted.curve.description
    parts = [_size(record.groups, fitted.table), name, f"pi0 {record.pi0}"]
    if fitted.codings:
        parts.append(
            f"covariates {listing([coding.name for coding in fitted.codings], len(fitted.codings))}"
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
    parts += [f"{option}={value}" for option, value in options.items() if value is not None]
    parts += ["weighted"] * record.is_weighted
    return ", ".join(parts + ["n_tests given"] * reporting.has_absent + remarks)


def of_curves(record: Record) -> Display:
    summary = record.summary.table
    levels = record.levels
    columns: dict[str, Callable[[Series], str]] = {
        "π0": partial(_with_interval, "pi0"),
        "discoveries": lambda row: f"{row['n_discoveries']:,}",
        f"false among p ≤ {levels.significance:g}": partial(_with_interval, "fdr_significant"),
    }
    meaning = f"Discoveries have a local FDR of at most {levels.alpha:g}."
    if "cautious_fdr" in summary:
        del columns["discoveries"]  # This makes room for the next column.
        columns["cautious estimate"] = partial(_with_interval, "cautious_fdr")
        meaning = (
            "The false share is corrected for selection; the cautious estimate uses the "
            f"significant results alone. {CAUTIOUS_ASSUMPTION}"
        )
    level = levels.confidence or 0.95
    return _display(_heading(record), summary, record.summary.families, columns, meaning, level)


def of_effects(record: EffectRecord) -> Display:
    def mean(row: Series) -> str:
        value, lower, upper = row["effect_mean":"effect_mean_upper"]
        text = with_digits(value, lower, upper)
        return f"{text[0]} ({text[1]} to {text[2]})" if lower < upper else text[0]

    scale = record.scale
    parts = [_size(record.groups, record.table)]
    parts += ["absolute values"] * (not scale.signed) + ["a fitted null"] * scale.fits_null
    parts += ["corrected for selection"] * (record.fitted.study.cut is not None)
    unit = "in the estimates' unit" if scale.has_se else "in standard errors"
    meaning = "The effects are " + (
        "ratios, and the SD is that of their logarithms." if scale.is_ratio else f"{unit}."
    )
    columns = {"mean effect": mean, "SD": lambda row: f"{row['effect_sd']:.3g}"}
    heading = ", ".join(parts)
    return _display(heading, record.table, record.groups.families, columns, meaning, record.level)


def _display(
    heading: str,
    summary: pd.DataFrame,
    families: Families,
    columns: Mapping[str, Callable[[Series], str]],
    meaning: str,
    level: float,
) -> Display:
    """Return the heading with the cells of each column, and the lines that go below the table.

    A long table is shortened to its first and last rows, as pandas does it.
    """
    rows = np.arange(len(summary))
    max_rows = pd.get_option("display.max_rows")
    if cut := bool(max_rows) and len(rows) > max_rows:
        half = max(min(pd.get_option("display.min_rows") or max_rows, max_rows) // 2, 1)
        rows = np.r_[rows[:half], rows[-half:]]
    shown = [row for _, row in summary.iloc[rows].iterrows()]
    table = {"tests": [f"{row['n_tests']:,}" for row in shown]}
    table |= {name: list(map(cell, shown)) for name, cell in columns.items()}
    if families.keys is not None:
        room = _WIDTH - sum(2 + max(map(len, [name, *cells])) for name, cells in table.items())
        names = [
            ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
            for key in families.labels(rows)
        ]
        table = {"family": [one_line(name, room) for name in names], **table}
    for cells in table.values() if cut else ():
        cells.insert(len(rows) // 2, "...")
    below = [f"{meaning} Intervals are {100 * level:g}%."]
    notes = [note for note in summary["notes"].unique() if note]
    below += [
        f"In {families.describe((summary['notes'] == note).to_numpy(), 60)}, {note}"
        for note in notes[:MOST_LISTED]
    ]
    if len(notes) > MOST_LISTED:
        below.append(f"summary() has {len(notes) - MOST_LISTED:,} more notes.")
    return Display(heading, table, below)


def _with_interval(name: str, row: Series) -> str:
    value, lower, upper = (row.get(name + end, np.nan) for end in ("", "_lower", "_upper"))
    if np.isnan(value):
        return "unknown"
    style = (
        ".0e" if value < 0.001 else ".3f" if value < 0.02 or 0 < upper - lower < 0.015 else ".2f"
    )
    return f"{value:{style}}" + (f" ({lower:{style}}–{upper:{style}})" if upper > lower else "")
