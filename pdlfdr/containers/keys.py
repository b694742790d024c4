"""This module decides whether an argument is a column, an index level, a Grouper or data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from pdlfdr.aliases import Keys, KeySpec, Spec
from pdlfdr.containers import time_bins
from pdlfdr.containers.columns import Column
from pdlfdr.containers.table import Grouping, Table
from pdlfdr.inputs.names import unsplit_header
from pdlfdr.messages import listing, show

C = TypeVar("C", bound=Column)


def several(table: Table[C], spec: Keys) -> list[KeySpec]:
    """Return one key or several keys as a list of keys.

    A list that holds a scalar for each row is the values of one key, and not a list of names.
    """
    if spec is None:
        return []
    if not isinstance(spec, list | tuple) or table.is_name(spec):
        return [spec]
    has_value_per_row = len(spec) == table.n_rows and not any(map(table.is_name, spec))
    return (
        [list(spec)] if has_value_per_row and any(map(pd.api.types.is_scalar, spec)) else list(spec)
    )


def column(table: Table[C], spec: Spec, argument: str, like: C | None = None) -> C:
    """Return a column that is given by name or as data, lined up with the column ``like``."""
    if table.is_name(spec):
        return table.fitted_to(table.named(spec, argument), argument, like)
    if pd.api.types.is_scalar(spec) or (isinstance(spec, tuple) and table.names):
        if not table.names and table.only is not None:
            raise KeyError(
                f"{argument}={show(spec)} looks like a column name, but the data is a plain array. "
                "Pass an array with one entry per p-value, or pass a DataFrame."
            )
        names = [*table.names, *(name for name in table.levels if name is not None)]
        unsplit = unsplit_header(table.names, lambda field: field == spec)
        raise KeyError(
            f"{argument}={show(spec)} is not a {table.noun} of the data. "
            f"There are: {listing(names, len(names), 30)}. {unsplit}".strip()
        )
    return table.fitted_to(table.adopt(spec, argument, like), argument, like)


def grouping(table: Table[C], spec: KeySpec, like: C, first_bin: Hashable = None) -> Grouping[C]:
    """Resolve one key of ``by=``. Time bins are laid out from ``first_bin``, if it is given."""
    if isinstance(spec, pd.Grouper):
        return _from_grouper(table, spec, like, first_bin)
    if table.is_name(spec):
        key_column = column(table, spec, "by", like)
        is_column_and_level = table.n_rows is not None and table.has(spec) and spec in table.levels
        if is_column_and_level and not table.same_values(
            key_column, table.level(table.levels.index(spec))
        ):
            raise ValueError(f"by={show(spec)} is both a column and another index level.")
        return Grouping(
            getattr(key_column, "name", spec) if table.noun == "variable" else spec,
            key_column,
            spec,
        )
    if callable(spec) or isinstance(spec, Mapping):
        return Grouping(
            None, table.derive(table.level(None), lambda v: pd.Index(v).map(spec)), None
        )
    key_column = column(table, spec, "by", like)
    return Grouping(getattr(spec, "name", None), key_column, recall(table, spec, like))


def _from_grouper(table: Table[C], spec: Any, like: C, first_bin: Hashable) -> Grouping[C]:
    """Resolve a ``pd.Grouper`` to a column or an index level, or with ``freq=`` to time bins."""
    if spec.key is not None:
        name, key_column = spec.key, column(table, spec.key, "by", like)
    else:
        position = _level_number(table, spec.level)
        name, key_column = table.levels[position], table.level(position)
    if spec.freq is None:
        return Grouping(name, key_column, name, keep_missing=not spec.dropna)
    bins = table.derive(key_column, lambda times: time_bins.labels(times, spec, first_bin))
    return Grouping(name, bins, time_bins.fresh(spec))


def _level_number(table: Table[C], level: object) -> int:
    if level is not None and level in table.levels:
        return table.levels.index(level)
    n = len(table.levels)
    if (level is None and n == 1) or (isinstance(level, int) and -n <= level < n):
        return level or 0
    raise KeyError(f"by= is a Grouper that names no column, and no level among {table.levels}.")


def recall(table: Table[C], spec: KeySpec, like: C | None = None) -> Hashable:
    """Return the name or Grouper by which this key can be found in new data, or None.

    A Series may have a column's name but other values, as ``data["year"] // 10`` does. So its name
    is returned only if the data has a column of that name with the same values.
    """
    if isinstance(spec, pd.Grouper):
        if spec.freq is not None:
            return time_bins.fresh(spec)
        return table.levels[_level_number(table, spec.level)] if spec.key is None else spec.key
    if isinstance(spec, Hashable) and (pd.api.types.is_scalar(spec) or isinstance(spec, tuple)):
        return spec
    name = getattr(spec, "name", None)
    if not table.is_name(name):
        return None
    same = table.same_values(column(table, spec, "by", like), table.named(name, "by"))
    return name if same else None


def group(table: Table[C], by: Keys, dim: Hashable | Iterable[Hashable], like: C) -> None:
    """Set the table's families from ``by`` and ``dim``, or from the groups of a GroupBy."""
    table.span(dim, like)
    if table.grouped:
        if by is not None:
            raise ValueError("by= was given for data that is already grouped. Use one of the two.")
        for key in table.groupings:
            table.fitted_to(key.column, "groupby", like)
        # A dimension that families do not span separates them already, so it is dropped as a key.
        table.groupings = [key for key in table.groupings if key.name not in table.outer_dims]
        return
    specs: Sequence[KeySpec] = several(table, by)
    # A dimension that families do not span separates them already, so it is dropped as a key.
    specs = [spec for spec in specs if not (isinstance(spec, str) and spec in table.outer_dims)]
    table.groupings = [grouping(table, spec, like) for spec in specs]
