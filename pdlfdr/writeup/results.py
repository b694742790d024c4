"""This module keeps what a report needs of single tests: the strongest, counts, and a map."""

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
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Table
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import entries, names, p_values, text
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.writeup import findings

N_TOP = 20
USUAL_Q = 0.05  # Other tools' adjusted p-values are mostly compared with this level.
# A table may have adjusted p-values for several contrasts. A column is taken to belong to our
# p-values if it orders at most this share of pairs of rows in the opposite way. The first limit
# is for one family, and the second for several. For another contrast the share is near a half.
_MOST_REVERSED = (0.01, 0.2)
_PAIRS_READ = 2000
_MOST_CELLS = 720  # A map has at most this many cells a side. A finer grid is thinned.


class Adjusted(NamedTuple):
    """This record counts the tests at or below ``USUAL_Q``, by the table's column and by ours."""

    name: str
    n_theirs: int
    n_ours: int
    # This is the count by Benjamini and Hochberg's method. It is None for several families.
    n_with_pi0_of_one: int | None


class Results(NamedTuple):
    top: pd.DataFrame
    adjusted: Adjusted | None
    map: xr.DataArray | None  # This is the local FDR over two dimensions of a grid.


class _Piece(NamedTuple):
    """These are the results of one piece of a table, such as a Dask partition."""

    top: pd.DataFrame  # Its index holds the value that breaks ties in the local FDR.
    our_counts: list[int]  # These count by the q-value, and by the q-value with a pi0 of 1.
    their_counts: list[list[int]]  # Each adjusted column has a list from ``_count_adjusted``.


def collect(
    backend: Backend, call: Call, label: Spec, effects: Mapping[str, Column], pi0: float | None
) -> Results:
    """Return the strongest results, the counts of small adjusted p-values, and a map.

    ``effects`` has further columns for the table of the strongest results. ``pi0`` is the share of
    nulls of a single family, or None if the q-values cannot be compared with Benjamini and
    Hochberg's.
    """
    table = call.table
    values = call.columns.values
    with WarningCollector(silent=True):
        fitted = backend.quiet_columns(call, Request(("local_fdr", "q_value")))
        extra_columns = {}
        if (label := _default_label(table, call.p_name) if label is None else label) is not None:
            extra_columns["label"] = keys.column(table, label, "label", values)
        candidates = _adjusted_names(table, call.p_name, values)
        extra_columns |= {
            f"adjusted {name}": keys.column(table, name, "p", values) for name in candidates
        }
        columns = Columns(values, {**fitted, **effects}, scores=extra_columns)
        pieces = backend.by_piece(call, columns, partial(_of_piece, pi0=pi0 or 1.0))
    filled = [piece.top for piece in pieces if len(piece.top)] or [pieces[0].top]
    piece_leaders = pd.concat(filled, ignore_index=True)
    tie_breaker = np.concatenate([piece.top.index.to_numpy() for piece in pieces])
    strongest = piece_leaders.take(
        _strongest(piece_leaders["local_fdr"].to_numpy(), tie_breaker)
    ).reset_index(drop=True)
    n_ours, n_with_pi0_of_one = np.sum([piece.our_counts for piece in pieces], axis=0).tolist()
    sums = np.sum([piece.their_counts for piece in pieces], axis=0).tolist()
    max_reversed_share = _MOST_REVERSED[bool(table.groupings or table.outer_dims)]
    matching = (
        Adjusted(name, n_theirs, n_ours, n_with_pi0_of_one if pi0 else None)
        for name, (n_theirs, n_rising, n_falling) in zip(candidates, sums, strict=True)
        if n_rising and n_falling <= max_reversed_share * (n_rising + n_falling)
    )
    return Results(strongest, next(matching, None), _map(table, fitted["local_fdr"], values))


def _default_label(table: Table[Any], p_name: Hashable) -> Hashable:
    """Return the name of the first column of distinct text, to name the results by.

    None means that the index names them, because it is text or because no column will do.
    """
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
    """Return the names of other tools' columns of adjusted p-values, with FDR methods first."""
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
    """Return the positions of the ``N_TOP`` strongest tests, by local FDR and then by p-value."""
    known = np.flatnonzero(~np.isnan(local_fdr))
    if len(known) > N_TOP:
        known = known[local_fdr[known] <= np.partition(local_fdr[known], N_TOP - 1)[N_TOP - 1]]
    return known[np.lexsort((p[known], local_fdr[known]))][:N_TOP]


def _of_piece(rows: Rows, pi0: float) -> _Piece:
    """Find the strongest results in one piece of a table, and count its small adjusted p-values."""
    columns = rows.columns
    numbers = {name: _numbers(values) for name, values in columns.arguments.items()}
    p = p_values.read(columns.values, rows.labels, "coerce").value
    # P-values that have underflowed to 0 are ranked by the size of their statistic.
    statistic = next((numbers[name] for name in ("z", "t") if name in numbers), 0)
    rank = np.where(p == 0, -np.abs(statistic), p)
    best = _strongest(numbers["local_fdr"], rank)
    label = columns.scores.get("label")
    # A p-value that was given as text is shown as text, since it may be a bound such as "<.001".
    shown_p = p[best] if is_numeric(columns.values) else columns.values.take(best).tolist()
    table = pd.DataFrame(
        {
            "name": pd.Series(
                list(rows.labels(best)) if label is None else label.take(best).tolist()
            ),
            "p_value": shown_p,
            **{name: values[best] for name, values in numbers.items()},
        }
    )
    if (family_keys := rows.families.keys) is not None:
        codes = np.broadcast_to(rows.families.codes, p.shape)
        table = findings.beside(family_keys.take(codes[best]), table)
    q = numbers["q_value"]
    adjusted = (_numbers(column) for name, column in columns.scores.items() if name != "label")
    return _Piece(
        table.set_axis(rank[best]),
        [int(np.count_nonzero(values <= USUAL_Q)) for values in (q, q / pi0)],
        [_count_adjusted(values, p, rows.families) for values in adjusted],
    )


def _count_adjusted(adjusted: Floats, p: Floats, families: Families) -> list[int]:
    """Return three counts that compare a column of adjusted p-values with the p-values.

    The first counts the adjusted values that are at most ``USUAL_Q``. The other two count, in a
    sample of pairs of rows from one family, the pairs in which the adjusted value rises with p, and
    those in which it falls.
    """
    rows = np.flatnonzero(~np.isnan(adjusted + p))
    rows = rows[:: len(rows) // _PAIRS_READ + 1]
    family = np.broadcast_to(families.codes, p.shape)
    rows = rows[np.lexsort((p[rows], family[rows]))]
    lag = len(rows) // (10 * max(families.n, 1)) + 1
    lower, higher = rows[:-lag], rows[lag:]
    is_pair = (p[higher] > p[lower]) & (family[higher] == family[lower])
    change = np.sign(adjusted[higher] - adjusted[lower]) * is_pair
    return [int(np.count_nonzero(mask)) for mask in (adjusted <= USUAL_Q, change > 0, change < 0)]


def _numbers(column: Vector) -> Floats:
    return entries.read(column, "statistic", text.read_statistic).value


def _map(table: Table[Any], local_fdr: Any, like: Any) -> xr.DataArray | None:
    """Return the local FDR over the last two numeric dimensions, or None if there are not two.

    Along any other dimensions, it takes the slice with the largest sum of 1 - local FDR.
    """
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
