"""The report's tables, as text. Their headings are plain enough for LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.messages import CAUTIOUS_ASSUMPTION
from pdlfdr.plot._text import plain, rounded_up
from pdlfdr.writeup import findings
from pdlfdr.writeup.analysis import Analysis

MISSING = "–"
OPEN = "Open findings"
_LEAST = 0.001  # a smaller p-value is written as a bound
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
READINGS = {"fdr_significant": "corrected", "cautious_fdr": "cautious"}


class Sheet(NamedTuple):
    """A table, and what its columns mean."""

    title: str
    table: pd.DataFrame
    n_keys: int
    legend: Mapping[str, str]
    has_intervals: bool = True


def decimals(table: pd.DataFrame, name: str) -> int:
    """For a whole column: enough to tell each interval's ends apart, and to show a small value."""
    ends = table[[name + end for end in _ENDS if name + end in table]].to_numpy(float)
    ends = np.where(np.isinf(ends), np.nan, ends)
    sizes = np.abs(ends[:, 0])
    halves = (ends[:, -1] - ends[:, 1]) / 2 if ends.shape[1] > 1 else sizes
    least = min(halves[halves > 0].min(initial=np.inf), np.median([*sizes[sizes > 0], 1]))
    fewest = 1 if sizes[sizes > 0].min(initial=np.inf) >= 10 else 2
    return int(np.clip(-np.floor(np.log10(least)), fewest, _MOST_DECIMALS))


def number(value: float, decimals: int, sign: str = "") -> str:
    """A positive value that would read as 0 is written as a bound, and 0 has no sign."""
    if np.isinf(value):
        return "unbounded"
    if round(value, decimals) == 0:
        return (
            f"< {10.0**-decimals:.{decimals}f}" if value > 0 and not sign else f"{0:.{decimals}f}"
        )
    return f"{value:{sign},.{decimals}f}"


def with_intervals(table: pd.DataFrame, name: str, sign: str = "") -> list[str]:
    """A column's figures, as in "0.05 (0.02–0.11)". Beside signs, "to" takes the dash's place."""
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


def _column(
    table: pd.DataFrame, name: str, form: Callable[[float], str] | None = None
) -> list[str]:
    return with_intervals(table, name) if form is None else list(map(form, table[name]))


def _threshold(p: float) -> str:
    return MISSING if np.isnan(p) else rounded_up(p)


def _count(n: float) -> str:
    return f"{n:,.0f}"


def _sheet(found: Analysis, title: str, columns: Mapping[str, tuple[list[str], str]]) -> Sheet:
    """``columns`` has each heading's cells and meaning. One without any figure is left out."""
    kept = {name: one for name, one in columns.items() if set(one[0]) - {MISSING, ""}}
    table = pd.DataFrame({name: cells for name, (cells, _) in kept.items()})
    legend = {name: meaning for name, (_, meaning) in kept.items() if meaning}
    if (keys := found.families.keys) is None:
        return Sheet(title, table, 0, legend)
    names = pd.DataFrame({i: map(plain, keys.iloc[:, i].tolist()) for i in range(keys.shape[1])})
    names.columns = pd.Index([str(name) for name in keys.columns])
    return Sheet(title, findings.beside(names, table), keys.shape[1], legend)


def _titles(found: Analysis) -> list[str]:
    """For each family, the titles of the findings that concern it."""
    titles: list[dict[str, None]] = [{} for _ in range(found.families.n)]
    for one in found.cautions:
        if one.kind is not None and one.casts_doubt:
            for g in range(len(titles)) if findings.WHOLE in one.advice else one.advice:
                titles[g][findings.TITLES[one.kind].lower()] = None
    return ["; ".join(own) for own in titles]


def summary(found: Analysis) -> Sheet:
    table = found.table
    reporting = found.settings.reporting
    level = found.levels.significance
    is_corrected = "cautious_fdr" in table
    among = "all the tests that were run" if is_corrected or reporting.has_absent else "the tests"
    if reporting.truncation < 1:
        among = f"the tests with p ≤ {reporting.truncation:g}"
    false_share = "the estimated share of true nulls among the significant tests"
    false_share += " that were run, reported or not" * found.counts_unreported
    named: dict[str, tuple[str, str]] = {
        "n_tests": ("Tests", ""),
        "n_missing": ("Left out", "rows with no usable p-value, or above a declared cut-off"),
        "n_significant": ("Significant", f"tests with p ≤ {found.significance:g}"),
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
            f"tests with a local FDR of at most {found.levels.alpha:g}",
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
            form = _count if name.startswith("n_") else None
            cells = _column(table, name, _threshold if name == "p_threshold" else form)
            columns[heading] = cells, meaning
    return _sheet(found, "Summary", columns | {OPEN: (_titles(found), "")})


def differences(found: Analysis) -> Sheet:
    columns: dict[str, tuple[list[str], str]] = {}
    for name, table in found.differences.items():
        reading = f", {READINGS[name]}" * ("cautious_fdr" in found.table)
        is_first = not columns
        meaning = (
            "the family's false share less the plain mean of all. All share one estimator here, so "
            "these are not the differences of the summary's rows"
        )
        columns[f"Difference{reading}"] = (
            with_intervals(table, "difference", "+"),
            meaning * is_first,
        )
        columns[f"Adjusted p{reading}"] = (
            _column(table, "p_value", p_value),
            "it holds for all the families at once, as the intervals do" * is_first,
        )
    return _sheet(found, "Differences between families", columns)


def rates(found: Analysis, table: pd.DataFrame) -> Sheet:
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
    tests = f"tests with {found.two_sided}"
    columns = {"Significant": (_column(table, "n_significant", _count), tests)}
    columns |= {heading: (_column(table, name), text) for name, (heading, text) in named.items()}
    return _sheet(found, "Signs and sizes", columns)


def strongest(found: Analysis) -> Sheet | None:
    """The strongest results. Their names come first, beside any keys of their families."""
    if found.results is None:
        return None
    top = found.results.top
    n_keys = list(top.columns).index("name") + 1
    columns = [top.iloc[:, i].tolist() for i in range(top.shape[1])]
    cells = [
        list(map(_name if i < n_keys else _figure, column)) for i, column in enumerate(columns)
    ]
    headings = [_HEADINGS.get(name, str(name)) for name in top.columns]
    table = pd.DataFrame(dict(enumerate(cells))).set_axis(headings, axis=1)
    legend = {"q-value": "the false share of the list that ends with this test"}
    if top["name"].dtype.kind in "iu":
        legend["Name"] = "the row's number. To name the results by a column, pass label="
    if "posterior_mean" in top:
        unit = "" if "estimate" in top else ", in standard errors"
        legend["Shrunken effect"] = f"the effect's posterior mean, free of the winner's curse{unit}"
    title = f"The {len(top)} strongest results" if len(top) > 1 else "The result"
    return Sheet(title, table, n_keys, legend, has_intervals=False)


def _name(value: object) -> str:
    return ", ".join(map(plain, value)) if isinstance(value, tuple) else plain(value)


def _figure(value: object) -> str:
    return (
        (MISSING if np.isnan(value) else f"{value:.3g}") if isinstance(value, float) else str(value)
    )


def sheets(found: Analysis) -> list[Sheet]:
    """The summary first, and then what the options bring."""
    every = [summary(found)]
    if found.differences:
        every.append(differences(found))
    if found.rates is not None:
        every.append(rates(found, found.rates))
    return every
