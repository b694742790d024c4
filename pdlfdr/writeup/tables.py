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
_LEAST = 0.001  # a smaller share is written as a bound
READINGS = {"fdr_significant": "corrected", "cautious_fdr": "cautious"}


class Sheet(NamedTuple):
    """A table, and what its columns mean."""

    title: str
    table: pd.DataFrame
    n_keys: int
    legend: Mapping[str, str]


def with_interval(value: float, lower: float = np.nan, upper: float = np.nan) -> str:
    """Two decimals, or three for a small value; and any interval, as in "0.05 (0.02–0.11)"."""
    if np.isnan(value):
        return MISSING
    digits = 3 if 0 < abs(value) < 0.0095 else 2 if abs(value) < 9.995 else 1

    def one(number: float) -> str:
        if np.isinf(number):
            return "unbounded"
        return f"< {_LEAST}" if 0 < number < _LEAST / 2 else f"{number:.{digits}f}"

    if np.isnan(lower + upper) or lower == upper:
        return one(value)
    start = f"{lower:.{digits}f}"
    return (
        f"{one(value)} ({start}{'–' if upper < np.inf else ' to '}{one(upper).replace('< ', '')})"
    )


def _differences(table: pd.DataFrame) -> list[str]:
    """With signs, and "to" for the dash, which would read as a minus."""
    rows = table[["difference", "difference_lower", "difference_upper"]].to_numpy(float)
    digits = 3 if (np.abs(rows[:, 1:]) < 0.005).any() or (np.ptp(rows, axis=1) < 0.05).any() else 2
    return [
        MISSING if np.isnan(row[0]) else "{:+.{n}f} ({:+.{n}f} to {:+.{n}f})".format(*row, n=digits)
        for row in rows
    ]


def p_value(p: float) -> str:
    return MISSING if np.isnan(p) else f"< {_LEAST}" if p < _LEAST else f"{p:.{2 + (p < 0.1)}f}"


def _column(table: pd.DataFrame, name: str, form: Callable[..., str] = with_interval) -> list[str]:
    ends = [name + end for end in ("", "_lower", "_upper") if name + end in table]
    return [form(*row) for row in table[ends].to_numpy(float)]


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
            form: Callable[..., str] = _count if name.startswith("n_") else with_interval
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
            _differences(table),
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


def sheets(found: Analysis) -> list[Sheet]:
    """The summary first, and then what the options bring."""
    every = [summary(found)]
    if found.differences:
        every.append(differences(found))
    if found.rates is not None:
        every.append(rates(found, found.rates))
    return every
