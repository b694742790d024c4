"""What a report keeps of the tests one by one: the strongest, some counts, and a map."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Spec, Vector
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.table import Table
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import entries, names, p_values, text
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.writeup import findings

N_TOP = 20
USUAL_Q = 0.05  # the level at which other tools' adjusted p-values are mostly read
# An adjusted column belongs to the p-values if it falls as they rise in at most this share of
# pairs: in one family, and across several. For another contrast's column the share is near half.
_MOST_REVERSED = (0.01, 0.2)
_PAIRS_READ = 2000
_MOST_CELLS = 720  # along each side of a map. A finer field is thinned


class Adjusted(NamedTuple):
    """The tests at or below ``USUAL_Q``, by the table's own adjusted p-values and by ours."""

    name: str
    n_theirs: int
    n_ours: int
    n_with_pi0_of_one: int | None  # by Benjamini and Hochberg; None for several families


class Results(NamedTuple):
    top: pd.DataFrame
    adjusted: Adjusted | None
    map: xr.DataArray | None  # the local FDR over two dimensions


class _Piece(NamedTuple):
    """The results of one piece of a table."""

    top: pd.DataFrame  # indexed by the value that breaks ties in the local FDR
    our_counts: list[int]  # by the q-value, and by that with a pi0 of 1
    their_counts: list[list[int]]  # ``_count_adjusted`` of each adjusted column


def collect(
    backend: Backend, call: Call, label: Spec, effects: Mapping[str, Column], pi0: float | None
) -> Results:
    """``effects`` has further columns for the top. ``pi0`` is that of a single family."""
    table = call.table
    values = call.columns.values
    with WarningCollector(silent=True):
        fitted = backend.columns(call, Request(("local_fdr", "q_value")))
        others = {}
        if (label := _default_label(table, call.p_name) if label is None else label) is not None:
            others["label"] = keys.column(table, label, "label", values)
        candidates = _adjusted_names(table, call.p_name, values)
        others |= {f"adjusted {name}": keys.column(table, name, "p", values) for name in candidates}
        columns = Columns(values, {**fitted, **effects}, scores=others)
        pieces = backend.by_piece(call, columns, partial(_of_piece, pi0=pi0 or 1.0))
    filled = [piece.top for piece in pieces if len(piece.top)] or [pieces[0].top]
    best = pd.concat(filled, ignore_index=True)
    tie_breaker = np.concatenate([piece.top.index.to_numpy() for piece in pieces])
    top = best.take(_strongest(best["local_fdr"].to_numpy(), tie_breaker)).reset_index(drop=True)
    n_ours, n_with_pi0_of_one = np.sum([piece.our_counts for piece in pieces], axis=0).tolist()
    sums = np.sum([piece.their_counts for piece in pieces], axis=0).tolist()
    most_reversed = _MOST_REVERSED[bool(table.groupings or table.outer_dims)]
    matching = (
        Adjusted(name, n_theirs, n_ours, n_with_pi0_of_one if pi0 else None)
        for name, (n_theirs, n_rising, n_falling) in zip(candidates, sums, strict=True)
        if n_rising and n_falling <= most_reversed * (n_rising + n_falling)
    )
    return Results(top, next(matching, None), _map(table, fitted["local_fdr"], values))


def _default_label(table: Table[Any], p_name: Hashable) -> Hashable:
    """The first column of distinct text, unless the index is text; None stands for the index."""
    frame = table.preview()
    if frame is None or _is_text(frame.index):
        return None
    for name, column in frame.items():
        if name != p_name and table.names.count(name) == 1 and _is_text(column):
            present = column.dropna()
            if 2 * len(present) > len(column) and present.is_unique:
                return name
    return None


def _is_text(values: Any) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.dtype.categories
    return bool(pd.api.types.infer_dtype(values) == "string")


def _adjusted_names(table: Table[Any], p_name: Hashable, like: Any) -> list[str]:
    """The columns of adjusted p-values that another tool left, with those of an FDR first."""
    candidates = []
    for name in table.names:
        if not isinstance(name, str) or not names.is_adjusted(name) or table.names.count(name) > 1:
            continue
        is_ours = name == "q_value" and table.has("local_fdr")
        if name == p_name or is_ours or re.search(r"(?i)lfdr|local|log", name):
            continue
        column = table.named(name, "p")
        if is_numeric(column) and set(getattr(column, "dims", ())) <= set(
            getattr(like, "dims", ())
        ):
            candidates.append(name)
    return sorted(candidates, key=lambda name: bool(re.search(r"(?i)bonf|holm|fwe|sidak", name)))


def _strongest(local_fdr: Floats, p: Floats) -> Ints:
    """The positions of the first tests, by their local FDR and then by their p-value."""
    known = np.flatnonzero(~np.isnan(local_fdr))
    if len(known) > N_TOP:
        known = known[local_fdr[known] <= np.partition(local_fdr[known], N_TOP - 1)[N_TOP - 1]]
    return known[np.lexsort((p[known], local_fdr[known]))][:N_TOP]


def _of_piece(rows: Rows, pi0: float) -> _Piece:
    columns = rows.columns
    figures = {name: _numbers(values) for name, values in columns.arguments.items()}
    p = p_values.read(columns.values, rows.labels, "coerce").value
    # P-values that have underflowed to 0 are ranked by the size of their statistic.
    statistic = next((figures[name] for name in ("z", "t") if name in figures), 0)
    rank = np.where(p == 0, -np.abs(statistic), p)
    best = _strongest(figures["local_fdr"], rank)
    label = columns.scores.get("label")
    # A p-value that was typed as text stays so, since it may be a bound.
    typed = p[best] if is_numeric(columns.values) else columns.values.take(best).tolist()
    table = pd.DataFrame(
        {
            "name": pd.Series(
                list(rows.labels(best)) if label is None else label.take(best).tolist()
            ),
            "p_value": typed,
            **{name: values[best] for name, values in figures.items()},
        }
    )
    if (family_keys := rows.families.keys) is not None:
        codes = np.broadcast_to(rows.families.codes, p.shape)
        table = findings.beside(family_keys.take(codes[best]), table)
    q = figures["q_value"]
    adjusted = (_numbers(column) for name, column in columns.scores.items() if name != "label")
    return _Piece(
        table.set_axis(rank[best]),
        [int(np.count_nonzero(values <= USUAL_Q)) for values in (q, q / pi0)],
        [_count_adjusted(values, p) for values in adjusted],
    )


def _count_adjusted(adjusted: Floats, p: Floats) -> list[int]:
    """Those at most ``USUAL_Q``; and the pairs of rows in which they rise with p, and fall."""
    rows = np.flatnonzero(~np.isnan(adjusted + p))
    rows = rows[:: len(rows) // _PAIRS_READ + 1]
    rows = rows[np.argsort(p[rows])]
    lag = len(rows) // 10 + 1
    change = np.sign(adjusted[rows[lag:]] - adjusted[rows[:-lag]]) * (
        p[rows[lag:]] > p[rows[:-lag]]
    )
    return [int(np.count_nonzero(marks)) for marks in (adjusted <= USUAL_Q, change > 0, change < 0)]


def _numbers(column: Vector) -> Floats:
    return entries.read(column, "statistic", text.read_statistic).value


def _map(table: Table[Any], local_fdr: Any, like: Any) -> xr.DataArray | None:
    """Over the last two dimensions that are numbers. Of any others, the slice with most signal."""
    if not isinstance(like, xr.DataArray):
        return None
    field: xr.DataArray = table.labelled(local_fdr, "local_fdr", like)
    dims = [d for d in field.dims if field.sizes[d] > 1 and field[d].dtype.kind in "fiu"]
    dims = ([d for d in dims if d not in table.outer_dims] if table.outer_dims else dims)[-2:]
    if len(dims) < 2:
        return None
    field = field.isel({d: slice(None, None, -(-field.sizes[d] // _MOST_CELLS)) for d in dims})
    if others := [d for d in field.dims if d not in dims]:
        signal = (1 - field).sum(dims).compute()
        field = field.isel(signal.argmax(others))
    is_upright = not str(dims[0]).casefold().startswith(("lon", "x"))
    return field.transpose(*dims[:: 1 if is_upright else -1]).sortby(dims).compute()
