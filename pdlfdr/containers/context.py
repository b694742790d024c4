"""This module warns if a table's other columns show that its tests are filtered or unlike."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.aliases import Series
from pdlfdr.containers.columns import Column
from pdlfdr.containers.table import Table, agree, as_floats
from pdlfdr.inputs import names
from pdlfdr.messages import ArgumentWarning, InputWarning, TailWarning, listing, show, warn
from pdlfdr.stats.checks.estimates import cut_by_size
from pdlfdr.stats.checks.ties import SMALLEST_HEAP

# To limit the time, only this many rows and text columns are searched for regression terms.
_ROWS_READ, _COLUMNS_READ = 200, 20
# Adjusted p-values that equal the raw p-values are suspicious only if they have this many distinct
# values. With few tests, a real adjustment may change nothing.
_FEWEST_EQUAL = 10
# Rows are sampled at multiples of the golden ratio, so that a repeating pattern in the table cannot
# hide any term from the sample.
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# If this share of the terms have the smallest number of hits in the table, many others had fewer.
# The share is a round figure.
_AT_FEWEST_HITS = 0.05
_ADDED_BY_HAND = 0.05  # Terms with fewer hits are ignored if they are this rare beside those.
_ONE_SIDED = Advice(
    'by="direction" splits these p-values at 0.5, so they are one-sided.',
    "They are not uniform within a direction, and nulls get half their true local FDR.",
    (Remedy(action='leave "direction" out of by='),),
)


def check(table: Table[Any], values: Column, *, counts_absent: bool, is_discrete: bool) -> None:
    """Warn of problems that the other columns of a pandas table reveal.

    ``values`` holds the p-values or the statistics. ``counts_absent`` says that ``n_tests=`` was
    given, in which case a list that was cut by fold change brings no warning. ``is_discrete`` says
    that ``p_lower=`` was given, in which case the p-values themselves show any missing terms.
    """
    if (frame := table.frame) is None or not len(frame):
        return
    grouped = [key.name for key in table.groupings]
    if "direction" in grouped and _is_split_by_direction(table, values):
        warn(ArgumentWarning, _ONE_SIDED)
    sizes = [] if counts_absent else [name for name in table.names if names.is_fold_change(name)]
    for name in sizes:
        if sizes.count(name) == 1 and (size := as_floats(frame[name])) is not None:
            _warn_of_size(name, cut_by_size(np.abs(size)))
    for hits in () if counts_absent or is_discrete else names.hit_counts(table.names):
        if table.names.count(hits) == 1:
            _warn_of_hits(hits, frame[hits])
    for name in table.names:
        if isinstance(name, str) and names.is_adjusted(name) and table.names.count(name) == 1:
            _warn_if_equal(name, frame[name], values)
    for name, column in _texts(frame):
        if name not in grouped:
            _warn_of_terms(name, column, values, can_group=not (grouped or table.grouped))


def _is_split_by_direction(table: Table[Any], values: Any) -> bool:
    """Return whether the two directions hold p-values on either side of a point near 0.5."""
    direction = next(key.column for key in table.groupings if key.name == "direction")
    if (p := as_floats(values)) is None:
        return False
    sides = pd.Series(p).groupby(np.asarray(direction)).agg(["min", "max"])
    return len(sides) == 2 and bool(0.25 < sides["max"].min() <= sides["min"].max() + 0.01 < 0.75)


def _warn_if_equal(name: str, adjusted: Series, values: Any) -> None:
    """Warn if the p-values equal an adjusted column. Some exports copy it over the raw values."""
    if getattr(values, "name", name) == name or adjusted.dtype.kind != "f":
        return
    head = slice(_ROWS_READ)
    if values.dtype.kind != "f" or not agree(values.iloc[head], adjusted.iloc[head], 1e-9):
        return
    if adjusted.nunique() >= _FEWEST_EQUAL and agree(values, adjusted, 1e-9):
        advice = Advice(
            f"The p-values equal the column {show(name)}, which by its name is adjusted.",
            "If they are adjusted too, the results mean nothing.",
            (
                Remedy(action="use the raw p-values"),
                Remedy("If these are raw", action=f"drop {show(name)}"),
            ),
        )
        warn(InputWarning, advice, topic="equal")


def _warn_of_size(name: Hashable, cut: float | None) -> None:
    if cut is not None:
        advice = Advice(
            f"The sizes in {show(name)} stop at {cut:g}, so the list was cut by fold change.",
            "Nulls then look like discoveries, and no cut-off for p mends that.",
            (
                Remedy(action="run the tool again without its thresholds"),
                Remedy("If you cannot", {"n_tests": Yours("the tests run")}),
            ),
        )
        warn(TailWarning, advice, topic="size")


def _warn_of_hits(name: str, column: Series) -> None:
    """Warn if an enrichment table lacks the terms with fewer than some number of hits."""
    hits = pd.to_numeric(column.astype(object).map(str).str.partition("/")[0], errors="coerce")
    n_terms = hits[hits % 1 == 0].value_counts().sort_index()
    is_heap = n_terms >= max(_AT_FEWEST_HITS * len(hits), SMALLEST_HEAP)
    is_edge = is_heap & (n_terms.cumsum() - n_terms <= _ADDED_BY_HAND * n_terms)
    if 0 < (fewest := n_terms[is_edge].index.min()) < hits.max():
        advice = Advice(
            f"The hits in {show(name)} stop at {fewest:g}, so the terms with fewer are missing.",
            "Nulls then look like discoveries, and no cut-off for p mends that.",
            (Remedy(arguments={"n_tests": Yours("all the terms that could have been hit")}),),
        )
        warn(TailWarning, advice, topic="hits")


def _texts(frame: pd.DataFrame) -> list[tuple[Hashable, Any]]:
    """Return the names and values of the columns and index levels that may hold text."""
    index = frame.index
    is_text = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "OUT"]
    columns: list[tuple[Hashable, Any]] = [
        (frame.columns[i], frame.iloc[:, i]) for i in is_text[:_COLUMNS_READ]
    ]
    if index.dtype.kind in "OUT":
        columns += [(index.names[i], index.get_level_values(i)) for i in range(index.nlevels)]
    return columns


def _warn_of_terms(name: Hashable, column: Series, values: Any, *, can_group: bool) -> None:
    """Warn if a column shows that the rows mix terms of a regression, such as the intercept."""
    rows = np.arange(min(len(column), _ROWS_READ))
    if len(column) > _ROWS_READ:
        rows = (rows * _GOLDEN_RATIO % 1 * len(column)).astype(np.intp)

    def labels(rows: Any) -> list[str]:
        return list(dict.fromkeys(x for x in column.take(rows).tolist() if isinstance(x, str)))

    if not names.are_terms(name, labels(rows)):
        return
    terms = labels(rows[pd.notna(np.asarray(values.take(rows)))])
    if names.are_terms(name, terms):
        remedies = [Remedy(action="keep only the rows of the term that you test")]
        if can_group and name is not None and len(terms) <= len(rows) / 10:
            remedies.append(Remedy("To fit each term on its own", {"by": name}))
        advice = Advice(
            f"{'The index' if name is None else show(name)} has several terms of a regression: "
            f"{listing(terms, len(terms), 3)}.",
            "An intercept or a covariate is seldom null, and makes the other rows look real too.",
            tuple(remedies),
        )
        warn(InputWarning, advice, topic="terms")
