"""The report's tables, as text. Their headings are plain enough for LaTeX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.messages import CAUTIOUS_ASSUMPTION
from pdlfdr.plot._text import plain, rounded_up
from pdlfdr.writeup import findings
from pdlfdr.writeup.analysis import Analysis

MISSING = "–"
OPEN = "Open findings"
_LEAST = 0.001  # A p-value below this is written as a bound.
_MOST_DECIMALS = 4
_ENDS = ("", "_lower", "_upper")
_HEADINGS = {
    "name": "Name",
    "p_value": "p-value",
    "local_fdr": "Local FDR",
    "q_value": "q-value",
    "estimate": "Estimate",
    "posterior_mean": "Shrunken effect",
}
ESTIMATES = {"fdr_significant": "corrected", "cautious_fdr": "cautious"}


class Sheet(NamedTuple):
    """A sheet is a table of text, with a legend that says what its columns mean."""

    title: str
    table: pd.DataFrame
    n_keys: int
    legend: Mapping[str, str]
    has_intervals: bool = True


def decimals(table: pd.DataFrame, name: str) -> int:
    """Return the number of decimals with which to print the column ``name``.

    It is enough to tell the ends of each interval apart and to show the median value, up to a limit
    of ``_MOST_DECIMALS``.
    """
    ends = table[[name + end for end in _ENDS if name + end in table]].to_numpy(float)
    ends = np.where(np.isinf(ends), np.nan, ends)
    sizes = np.abs(ends[:, 0])
    half_widths = (ends[:, -1] - ends[:, 1]) / 2 if ends.shape[1] > 1 else sizes
    resolution = min(
        half_widths[half_widths > 0].min(initial=np.inf), np.median([*sizes[sizes > 0], 1])
    )
    min_decimals = 1 if sizes[sizes > 0].min(initial=np.inf) >= 10 else 2
    return int(np.clip(-np.floor(np.log10(resolution)), min_decimals, _MOST_DECIMALS))


def number(value: float, decimals: int, sign: str = "") -> str:
    """Format a number. A positive value that would round to 0 is written as a bound.

    ``sign="+"`` gives every value but 0 a sign, and then no bound is written.
    """
    if np.isinf(value):
        return "unbounded"
    if round(value, decimals) == 0:
        return (
            f"< {10.0**-decimals:.{decimals}f}" if value > 0 and not sign else f"{0:.{decimals}f}"
        )
    return f"{value:{sign},.{decimals}f}"


def with_intervals(table: pd.DataFrame, name: str, sign: str = "") -> list[str]:
    """Format a column's values with their intervals, as in "0.05 (0.02–0.11)".

    If the values have signs, "to" replaces the dash, which could be taken for a minus.
    """
    places = decimals(table, name)

    def cell(value: float, lower: float = np.nan, upper: float = np.nan) -> str:
        if np.isnan(value):
            return MISSING
        text = number(value, places, sign)
        if not lower < upper:
            return text
        start = number(round(lower, places), places, sign)
        end = number(upper, places, sign).removeprefix("< ")
        return f"{text} ({start}{' to ' if sign or np.isinf(upper) else '–'}{end})"

    ends = table[[name + end for end in _ENDS if name + end in table]]
    return [cell(*row) for row in ends.to_numpy(float)]


def p_value(p: float) -> str:
    return MISSING if np.isnan(p) else f"< {_LEAST}" if p < _LEAST else f"{p:.{2 + (p < 0.1)}f}"


def _threshold(p: float) -> str:
    return MISSING if np.isnan(p) else rounded_up(p)


def _count(n: float) -> str:
    return f"{n:,.0f}"


def _sheet(analysis: Analysis, title: str, columns: Mapping[str, tuple[list[str], str]]) -> Sheet:
    """Build a sheet with a row for each family, and the families' keys in front.

    ``columns`` maps each heading to its cells and its meaning. A column whose cells are all missing
    is left out.
    """
    kept = {name: column for name, column in columns.items() if set(column[0]) - {MISSING, ""}}
    table = pd.DataFrame({name: cells for name, (cells, _) in kept.items()})
    legend = {name: meaning for name, (_, meaning) in kept.items() if meaning}
    if (keys := analysis.families.keys) is None:
        return Sheet(title, table, 0, legend)
    names = keys.astype(object).map(plain).rename(columns=str)
    return Sheet(title, findings.beside(names, table), keys.shape[1], legend)


def _titles(analysis: Analysis) -> list[str]:
    """Return, for each family, the titles of the findings that cast doubt on it."""
    titles: list[dict[str, None]] = [{} for _ in range(analysis.families.n)]
    for caution in analysis.cautions:
        if caution.casts_doubt:
            for g in range(len(titles)) if findings.WHOLE in caution.advice else caution.advice:
                titles[g][findings.TITLES[caution.kind].lower()] = None
    return ["; ".join(family_titles) for family_titles in titles]


def summary(analysis: Analysis) -> Sheet:
    """Return the sheet with each family's counts, share of false positives and share of nulls."""
    table = analysis.table
    reporting = analysis.settings.reporting
    level = analysis.levels.significance
    is_corrected = "cautious_fdr" in table
    among = "all the tests that were run" if is_corrected or reporting.has_absent else "the tests"
    if reporting.truncation < 1:
        among = f"the tests with p ≤ {reporting.truncation:g}"
    false_share = "the estimated share of true nulls among the significant tests"
    false_share += " that were run, reported or not" * analysis.counts_unreported
    named: dict[str, tuple[str, str]] = {
        "n_tests": ("Tests", ""),
        "n_missing": ("Left out", "rows with no usable p-value, or above a declared cut-off"),
        "n_significant": ("Significant", f"tests with p ≤ {analysis.significance:g}"),
        "fdr_significant": (
            "False share" + ", corrected" * is_corrected,
            false_share + ", corrected for selective reporting" * is_corrected,
        ),
        "cautious_fdr": (
            "False share, cautious",
            f"the same, from the significant results alone. {CAUTIOUS_ASSUMPTION[:-1]}",
        ),
        "selection_ratio": (
            "Selection ratio",
            f"how many times likelier a result was to be reported well below p = "
            f"{reporting.selection_at} than well above it",
        ),
        "n_discoveries": (
            "Discoveries",
            f"tests with a local FDR of at most {analysis.levels.alpha:g}",
        ),
        "p_threshold": ("Up to p", "the largest p-value among the discoveries, rounded up"),
        "local_fdr_at_significance": (
            f"Local FDR at {level:g}",
            f"the probability that a test with p = {level:g} is a true null",
        ),
        "pi0": ("Null share", f"the share of true nulls among {among}, π₀"),
        "shrink_weight": ("Pooling", "the weight that the family gives to the pooled curve"),
    }
    columns = {}
    for name, (heading, meaning) in named.items():
        if name in table and (name != "n_missing" or table[name].any()):
            if name.startswith("n_"):
                cells = list(map(_count, table[name]))
            elif name == "p_threshold":
                cells = list(map(_threshold, table[name]))
            else:
                cells = with_intervals(table, name)
            columns[heading] = cells, meaning
    return _sheet(analysis, "Summary", columns | {OPEN: (_titles(analysis), "")})


def differences(analysis: Analysis) -> Sheet:
    """Return the sheet that compares each family's share of false positives with their mean."""
    columns: dict[str, tuple[list[str], str]] = {}
    for name, table in analysis.differences.items():
        suffix = f", {ESTIMATES[name]}" * ("cautious_fdr" in analysis.table)
        is_first = not columns
        meaning = (
            "the family's false share less the plain mean of all. All share one estimator here, so "
            "these are not the differences of the summary's rows"
        )
        columns[f"Difference{suffix}"] = (
            with_intervals(table, "difference", "+"),
            meaning * is_first,
        )
        columns[f"Adjusted p{suffix}"] = (
            list(map(p_value, table["p_value"])),
            "it holds for all the families at once, as the intervals do" * is_first,
        )
    return _sheet(analysis, "Differences between families", columns)


def rates(analysis: Analysis, table: pd.DataFrame) -> Sheet:
    """Return the sheet with each family's rates of wrong signs, exaggeration and replication."""
    named = {
        "sign_error_rate": (
            "Wrong sign",
            "the share of significant results whose effect is zero or has the other sign",
        ),
        "exaggeration": ("Exaggeration", "how many times too large their estimates are"),
        "replication_rate": (
            "Replication rate",
            "the share of them that an exact repeat would find again, at p ≤ 0.05 with the same "
            "sign",
        ),
        "mean_power": ("Mean power", "the share of all tests run that should have p ≤ 0.05"),
    }
    tests = f"tests with {analysis.two_sided}"
    columns = {"Significant": (list(map(_count, table["n_significant"])), tests)}
    columns |= {
        heading: (with_intervals(table, name), text) for name, (heading, text) in named.items()
    }
    return _sheet(analysis, "Signs and sizes", columns)


def strongest(analysis: Analysis) -> Sheet | None:
    """Return the sheet of the strongest results, which begins with their keys and names."""
    if analysis.results is None:
        return None
    results = analysis.results.top
    n_keys = list(results.columns).index("name") + 1
    cells = [
        list(map(_name if i < n_keys else _figure, column.tolist()))
        for i, (_, column) in enumerate(results.items())
    ]
    headings = [_HEADINGS.get(name, str(name)) for name in results.columns]
    table = pd.DataFrame(dict(enumerate(cells))).set_axis(headings, axis=1)
    legend = {"q-value": "the false share of the list that ends with this test"}
    if results["name"].dtype.kind in "iu":
        legend["Name"] = "the row's number. To name the results by a column, pass label="
    if "posterior_mean" in results:
        unit = "" if "estimate" in results else ", in standard errors"
        legend["Shrunken effect"] = f"the effect's posterior mean, free of the winner's curse{unit}"
    title = f"The {len(results)} strongest results" if len(results) > 1 else "The result"
    return Sheet(title, table, n_keys, legend, has_intervals=False)


def _name(value: object) -> str:
    return ", ".join(map(plain, value)) if isinstance(value, tuple) else plain(value)


def _figure(value: object) -> str:
    return (
        (MISSING if np.isnan(value) else f"{value:.3g}") if isinstance(value, float) else str(value)
    )


def sheets(analysis: Analysis) -> list[Sheet]:
    """Return the summary, and then any sheets of differences and of rates."""
    all_sheets = [summary(analysis)]
    if analysis.differences:
        all_sheets.append(differences(analysis))
    if analysis.rates is not None:
        all_sheets.append(rates(analysis, analysis.rates))
    return all_sheets
