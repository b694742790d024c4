"""The one rule for how an argument that is given as data lines up with the rows.

What has labels is matched by them, or refused. Only what has none is taken by position.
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
    """One direction of the data. A table has one, which has no name."""

    size: int
    labels: Index | None = None


class Unnamed(int):
    """The name of a dimension that has only a position."""


Axes: TypeAlias = Mapping[Hashable, Axis]


def line_up(spec: Spec, axes: Axes, argument: str) -> Vector | xr.DataArray:
    """The values in the data's order: a DataArray over some dimensions, or else of its shape."""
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
        ends = zip(values.shape[::-1], shape[::-1], strict=False)
        if all(given in (1, own) for given, own in ends):
            return np.broadcast_to(values, shape)
    raise ValueError(
        f"{argument}= has shape {values.shape}, but the data {shape}. "
        "Give a name, or one value for each p-value."
    )


def _by_dimension(other: xr.DataArray, axes: Axes, argument: str) -> xr.DataArray:
    for dim in set(other.dims) & set(axes):
        own, given = axes[dim], other.indexes.get(dim)
        problem = f"{argument}= does not line up with the data along {dim!r}."
        if own.labels is not None and given is not None:
            other = other.isel({dim: _positions(own.labels, given, problem)})
        elif other.sizes[dim] != own.size:
            raise ValueError(problem)
    return other


def _by_index(series: Series, axes: Axes, argument: str) -> Vector | xr.DataArray:
    problem = (
        f"{argument}= is a Series whose index does not match the data's. Give it the same index, "
        "or pass its .to_numpy() to match by position."
    )
    names = list(series.index.names)
    dims = names if set(names) <= set(axes) else list(axes)
    if len(dims) > 1 and dims is not names:
        raise ValueError(problem)
    labels = [axes[dim].labels for dim in dims]
    if labels[0] is None and dims is not names:  # the data has no labels to match
        return line_up(series.to_numpy(), axes, argument)
    shape = [axes[dim].size for dim in dims]
    full = [pd.RangeIndex(n) if own is None else own for own, n in zip(labels, shape, strict=True)]
    own = full[0] if len(full) == 1 else pd.MultiIndex.from_product(full, names=dims)
    values = as_array(series)
    place = _positions(own, series.index, problem)
    values = values if isinstance(place, slice) else values.take(place)
    if isinstance(dims[0], Unnamed):
        return values
    return xr.DataArray(np.asarray(values).reshape(shape), dims=dims, name=series.name)


def _positions(own: Index, given: Index, problem: str) -> Ints | slice:
    """Where each of the data's labels stands among the given ones."""
    if own.nlevels != given.nlevels:
        own, given = own.to_flat_index(), given.to_flat_index()
    elif isinstance(given, pd.MultiIndex) and list(own.names) != list(given.names):
        if set(own.names) == set(given.names) and len(set(own.names)) == own.nlevels:
            given = given.reorder_levels(list(own.names))
        elif any(
            a != b and a is not None and a in given.names
            for a, b in zip(own.names, given.names, strict=True)
        ):
            raise ValueError(problem)
    if own.equals(given):
        return slice(None)
    if not (given.is_unique and own.isin(given).all()):
        raise ValueError(problem)
    return given.get_indexer(own)
