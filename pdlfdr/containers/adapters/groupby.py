"""The GroupBy objects of pandas and of xarray.

The public methods of pandas' lay out every combination of categories, and hide that a
``pd.Grouper`` sorted the table. Those of xarray's do not give the object that was grouped. So this
module, and no other, reads their private attributes.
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
        data, parts = grouped.obj, grouped._grouper.groupings
        if data.ndim == 2 and grouped._selection is not None:
            data = data[grouped._selection]
        if isinstance(grouped.keys, pd.Grouper):
            specs, columns = [grouped.keys], [_labels(grouped._grouper, parts[0])]
            back = _way_back(grouped.keys, grouped._grouper, columns[0])
            if back is not None:
                data, columns = data.take(back), [columns[0].take(back)]
        else:
            specs = _specs(grouped, len(parts))
            columns = [_in_row_order(*pair) for pair in zip(specs, parts, strict=True)]
        super().__init__(data)
        self._sort = grouped.sort
        self.groupings = [
            Grouping(part.name, column, self._recall(spec, column), _keeps_missing(grouped, spec))
            for spec, part, column in zip(specs, parts, columns, strict=True)
        ]

    def _recall(self, spec: Any, column: Vector) -> Any:
        if isinstance(spec, pd.Series):  # pandas has lined it up already
            spec = pd.Series(pd.Series(column).array, self._index, name=spec.name)
        return keys.recall(self, spec)

    def families(self) -> Families:
        found = super().families()
        if self._sort or found.keys is None:
            return found
        order = pd.unique(found.codes[found.codes >= 0])
        codes = np.append(np.argsort(order), -1)[found.codes]
        return replace(found, codes=codes, keys=found.keys.take(order).reset_index(drop=True))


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
        is_plain = type(grouper.grouper).__name__ == "UniqueGrouper"
        name = grouper.name
        virtual = f"{codes.dims[0]}.{name}"  # as in "time.season"
        known = [one for one in (name, virtual) if is_plain and self.is_name(one)]
        same = (one for one in known if self.same_values(column, self.named(one, "by")))
        return Grouping(name, column, next(same, None))


def _specs(grouped: Any, n: int) -> list[Any]:
    if grouped.keys is None:
        levels = grouped.level if isinstance(grouped.level, list | tuple) else [grouped.level]
        return [pd.Grouper(level=level) for level in levels]
    return (
        grouped.keys
        if isinstance(grouped.keys, list) and len(grouped.keys) == n
        else [grouped.keys]
    )


def _keeps_missing(grouped: Any, spec: Any) -> bool:
    if isinstance(spec, pd.Grouper) and (spec is grouped.keys or spec.freq is not None):
        return not spec.dropna and spec.freq is None
    return not grouped.dropna


def _labels(grouper: Any, part: Any) -> Vector:
    """A key's values. With a missing time, pandas' own vector has the label of the bin before."""
    if not hasattr(grouper, "binlabels"):
        return as_array(part.grouping_vector)
    return as_array(grouper.binlabels.repeat(np.diff(grouper.bins, prepend=0)))


def _in_row_order(spec: Any, part: Any) -> Vector:
    """One of several keys. A Grouper sorts its own values, but then not the table."""
    inner = part.grouping_vector
    values = _labels(inner, part)
    back = _way_back(spec, inner, values) if isinstance(spec, pd.Grouper) else None
    return values if back is None else values.take(back)


def _way_back(spec: Any, grouper: Any, values: Vector) -> Ints | None:
    """The permutation that undoes a Grouper's sort, if it sorted."""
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
