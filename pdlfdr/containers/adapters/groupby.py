"""These adapters read the GroupBy objects of pandas and of xarray.

The public methods of a pandas GroupBy list every combination of categories, even those without
rows, and do not reveal that a ``pd.Grouper`` has sorted the table. The public methods of an xarray
GroupBy do not give the object that was grouped. So this module, and no other, reads the private
attributes of these objects.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Vector
from pdlfdr.containers import keys
from pdlfdr.containers.adapters.frames import FrameTable
from pdlfdr.containers.adapters.grids import GridTable
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Grouping
from pdlfdr.containers.vectors import as_array
from pdlfdr.stats.arrays.segments import Ints


class GroupedTable(FrameTable):
    """A GroupBy: its table in the original order, with its groups as the families."""

    grouped = True

    def __init__(self, grouped: Any) -> None:
        data, pandas_keys = grouped.obj, grouped._grouper.groupings
        if data.ndim == 2 and grouped._selection is not None:
            data = data[grouped._selection]
        if isinstance(grouped.keys, pd.Grouper):
            specs, columns = [grouped.keys], [_labels(grouped._grouper, pandas_keys[0])]
            original_order = _unsorting_order(grouped.keys, grouped._grouper, columns[0])
            if original_order is not None:
                data, columns = data.take(original_order), [columns[0].take(original_order)]
        else:
            specs = _specs(grouped, len(pandas_keys))
            columns = [_in_row_order(*pair) for pair in zip(specs, pandas_keys, strict=True)]
        super().__init__(data)
        self._sort = grouped.sort
        self.groupings = [
            Grouping(
                pandas_key.name, column, self._recall(spec, column), _keeps_missing(grouped, spec)
            )
            for spec, pandas_key, column in zip(specs, pandas_keys, columns, strict=True)
        ]

    def _recall(self, spec: Any, column: Vector) -> Any:
        if isinstance(spec, pd.Series):  # pandas has already lined the Series up with the rows.
            spec = pd.Series(pd.Series(column).array, self._index, name=spec.name)
        return keys.recall(self, spec)

    def families(self) -> Families:
        """Return the families, in order of first appearance if the GroupBy has ``sort=False``."""
        families = super().families()
        if self._sort or families.keys is None:
            return families
        order = pd.unique(families.codes[families.codes >= 0])
        codes = np.append(np.argsort(order), -1)[families.codes]
        return replace(families, codes=codes, keys=families.keys.take(order).reset_index(drop=True))


class GroupedGrid(GridTable):
    """An xarray GroupBy or Resample: its object, with its groups as the families."""

    grouped = True

    def __init__(self, grouped: Any) -> None:
        super().__init__(grouped._original_obj)
        self.groupings = [self._grouping(grouper) for grouper in grouped.groupers]

    def _grouping(self, grouper: Any) -> Grouping[xr.DataArray]:
        codes = grouper.codes
        labels = pd.Series(grouper.full_index).reindex(codes.values.ravel()).to_numpy()
        column = xr.DataArray(labels.reshape(codes.shape), dims=codes.dims, name=grouper.name)
        # Bins and resampled times cannot be found again under the name that they are given.
        is_by_value = type(grouper.grouper).__name__ == "UniqueGrouper"
        name = grouper.name
        virtual = f"{codes.dims[0]}.{name}"  # An example is "time.season".
        candidates = [
            candidate for candidate in (name, virtual) if is_by_value and self.is_name(candidate)
        ]
        matching = (
            candidate
            for candidate in candidates
            if self.same_values(column, self.named(candidate, "by"))
        )
        return Grouping(name, column, next(matching, None))


def _specs(grouped: Any, n: int) -> list[Any]:
    """Return the ``n`` keys of a GroupBy as the user gave them, with levels as Groupers."""
    if grouped.keys is None:
        levels = grouped.level if isinstance(grouped.level, list | tuple) else [grouped.level]
        return [pd.Grouper(level=level) for level in levels]
    return (
        grouped.keys
        if isinstance(grouped.keys, list) and len(grouped.keys) == n
        else [grouped.keys]
    )


def _keeps_missing(grouped: Any, spec: Any) -> bool:
    """Return whether pandas makes a group of the rows in which this key is missing."""
    if isinstance(spec, pd.Grouper) and (spec is grouped.keys or spec.freq is not None):
        return not spec.dropna and spec.freq is None
    return not grouped.dropna


def _labels(grouper: Any, pandas_key: Any) -> Vector:
    """Return each row's value of one key.

    Time bins are rebuilt from their sizes, because pandas' own vector gives a row the label of the
    previous bin if any time is missing.
    """
    if not hasattr(grouper, "binlabels"):
        return as_array(pandas_key.grouping_vector)
    return as_array(grouper.binlabels.repeat(np.diff(grouper.bins, prepend=0)))


def _in_row_order(spec: Any, pandas_key: Any) -> Vector:
    """Return the values of one key in a list of keys, in the order of the table's rows.

    A Grouper within a list sorts its own values but not the table, so its sort is undone.
    """
    inner = pandas_key.grouping_vector
    values = _labels(inner, pandas_key)
    original_order = _unsorting_order(spec, inner, values) if isinstance(spec, pd.Grouper) else None
    return values if original_order is None else values.take(original_order)


def _unsorting_order(spec: Any, grouper: Any, values: Vector) -> Ints | None:
    """Return the permutation that undoes a Grouper's sort, or None if it did not sort."""
    if hasattr(grouper, "binlabels"):
        return None if grouper.indexer is None else np.argsort(grouper.indexer)
    # A Grouper holds the order of the last table that it sorted, and the order before its last use.
    order = spec._indexer_deprecated
    if not spec.sort or order is spec._indexer:
        return None
    codes = pd.factorize(values)[0]
    if len(order) != len(codes) or ((np.diff(order) < 0) & (np.diff(codes) == 0)).any():
        raise ValueError(
            "The pd.Grouper of this GroupBy has since sorted another table, so the order of the "
            "rows is lost. Group again, or pass the key as by=."
        )
    return np.argsort(order)
