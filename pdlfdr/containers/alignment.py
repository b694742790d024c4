"""This module lines up an argument that is given as data with the rows of the table.

An argument that has labels, such as a Series, is matched by its labels or refused. Only an argument
without labels is matched by position.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Index, Series, Spec, Vector
from pdlfdr.containers.vectors import as_array
from pdlfdr.stats.arrays.segments import Ints


class Axis(NamedTuple):
    """An axis is one dimension of the data. A table has a single axis, without a name."""

    size: int
    labels: Index | None = None


class Unnamed(int):
    """The name of a dimension that has only a position."""


Axes: TypeAlias = Mapping[Hashable, Axis]


def line_up(spec: Spec, axes: Axes, argument: str) -> Vector | xr.DataArray:
    """Return the values of ``spec`` in the order of the data.

    The result is a DataArray over some of the data's dimensions, or an array of the data's shape.
    """
    named = not any(isinstance(dim, Unnamed) for dim in axes)
    labelled = named or any(axis.labels is not None for axis in axes.values())
    if isinstance(spec, xr.Variable):
        spec = xr.DataArray(spec)
    if isinstance(spec, xr.DataArray):
        if named:
            return _by_dimension(spec, axes, argument)
        if labelled and spec.ndim and set(spec.dims) <= set(spec.indexes):
            spec = spec.to_series()
    if isinstance(spec, pd.Series) and labelled:
        return _by_index(spec, axes, argument)
    values, shape = as_array(spec), tuple(axis.size for axis in axes.values())
    if values.shape == shape:
        return values
    if not labelled and len(shape) > 1 and values.ndim <= len(shape):
        trailing_sizes = zip(values.shape[::-1], shape[::-1], strict=False)
        if all(given in (1, size) for given, size in trailing_sizes):
            return np.broadcast_to(values, shape)
    raise ValueError(
        f"{argument}= has shape {values.shape}, but the data {shape}. "
        "Give a name, or one value for each p-value."
    )


def _by_dimension(other: xr.DataArray, axes: Axes, argument: str) -> xr.DataArray:
    """Reorder a DataArray so that its labels match the data's along each shared dimension."""
    for dim in set(other.dims) & set(axes):
        axis, other_labels = axes[dim], other.indexes.get(dim)
        problem = f"{argument}= does not line up with the data along {dim!r}."
        if axis.labels is not None and other_labels is not None:
            other = other.isel({dim: _positions(axis.labels, other_labels, problem)})
        elif other.sizes[dim] != axis.size:
            raise ValueError(problem)
    return other


def _by_index(series: Series, axes: Axes, argument: str) -> Vector | xr.DataArray:
    """Reorder a Series so that its index matches the data's labels."""
    problem = (
        f"{argument}= is a Series whose index does not match the data's. Give it the same index, "
        "or pass its .to_numpy() to match by position."
    )
    names = list(series.index.names)
    dims = names if set(names) <= set(axes) else list(axes)
    if len(dims) > 1 and dims is not names:
        raise ValueError(problem)
    labels = [axes[dim].labels for dim in dims]
    if labels[0] is None and dims is not names:  # The data has no labels to match.
        return line_up(series.to_numpy(), axes, argument)
    shape = [axes[dim].size for dim in dims]
    indexes = [
        pd.RangeIndex(n) if index is None else index for index, n in zip(labels, shape, strict=True)
    ]
    data_index = (
        indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes, names=dims)
    )
    values = as_array(series)
    positions = _positions(data_index, series.index, problem)
    values = values if isinstance(positions, slice) else values.take(positions)
    if isinstance(dims[0], Unnamed):
        return values
    return xr.DataArray(np.asarray(values).reshape(shape), dims=dims, name=series.name)


def _positions(data_labels: Index, given: Index, problem: str) -> Ints | slice:
    """Return the position of each of the data's labels among the given labels.

    If the labels cannot be matched, ``problem`` is the message of the error.
    """
    if data_labels.nlevels != given.nlevels:
        data_labels, given = data_labels.to_flat_index(), given.to_flat_index()
    elif isinstance(given, pd.MultiIndex) and list(data_labels.names) != list(given.names):
        if (
            set(data_labels.names) == set(given.names)
            and len(set(data_labels.names)) == data_labels.nlevels
        ):
            given = given.reorder_levels(list(data_labels.names))
        elif any(
            a != b and a is not None and a in given.names
            for a, b in zip(data_labels.names, given.names, strict=True)
        ):
            raise ValueError(problem)
    if data_labels.equals(given):
        return slice(None)
    if not (given.is_unique and data_labels.isin(given).all()):
        raise ValueError(problem)
    return given.get_indexer(data_labels)
