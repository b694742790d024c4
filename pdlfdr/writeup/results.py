"""What a report keeps of the tests one by one: the strongest, some counts, and a map."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Spec, Vector
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.table import Table, as_floats
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import entries, names, p_values, text
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.writeup import findings

N_TOP = 20
USUAL_Q = 0.05  # the level at which other tools' adjusted p-values are mostly read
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
        if (adjusted := _adjusted_name(table, call.p_name, values)) is not None:
            others["adjusted"] = keys.column(table, adjusted, "p", values)
        columns = Columns(values, {**fitted, **effects}, scores=others)
        pieces = backend.by_piece(call, columns, partial(_of_piece, pi0=pi0 or 1.0))
    best = pd.concat([one for one, _ in pieces if len(one)] or [pieces[0][0]], ignore_index=True)
    order = np.concatenate([one.index.to_numpy() for one, _ in pieces])
    top = best.take(_strongest(best.iloc[:, -2 - len(effects)].to_numpy(), order))
    theirs, ours, plain = (int(n) for n in np.sum([counts for _, counts in pieces], axis=0))
    compared = None if adjusted is None else Adjusted(adjusted, theirs, ours, pi0 and plain)  # type: ignore[arg-type]
    return Results(top.reset_index(drop=True), compared, _map(table, fitted["local_fdr"], values))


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


def _adjusted_name(table: Table[Any], p_name: Hashable, like: Any) -> str | None:
    """The first column of adjusted p-values that another tool left."""
    is_ours = table.has("local_fdr")
    for name in table.names:
        if not isinstance(name, str) or name == p_name or table.names.count(name) > 1:
            continue
        is_local = "lfdr" in name.casefold() or "local" in name.casefold()
        if names.is_adjusted(name) and not (names.is_logarithm(name) or is_local):
            column = table.named(name, "p")
            fits = set(getattr(column, "dims", ())) <= set(getattr(like, "dims", ()))
            is_logged = "log" in name.casefold()
            if fits and is_numeric(column) and not (is_logged or (is_ours and name == "q_value")):
                return name
    return None


def _strongest(local_fdr: Floats, p: Floats) -> Ints:
    """The positions of the first tests, by their local FDR and then by their p-value."""
    known = np.flatnonzero(~np.isnan(local_fdr))
    if len(known) > N_TOP:
        known = known[local_fdr[known] <= np.partition(local_fdr[known], N_TOP - 1)[N_TOP - 1]]
    return known[np.lexsort((p[known], local_fdr[known]))][:N_TOP]


def _of_piece(rows: Rows, pi0: float) -> tuple[pd.DataFrame, list[int]]:
    """The strongest tests, indexed by what breaks their ties; and the counts of ``Adjusted``."""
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
    theirs = as_floats(columns.scores["adjusted"]) if "adjusted" in columns.scores else p[:0]
    q = figures["q_value"]
    counts = [np.count_nonzero(v <= USUAL_Q) for v in (np.asarray(theirs), q, q / pi0)]
    return table.set_axis(rank[best]), [int(n) for n in counts]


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
