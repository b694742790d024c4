"""Plain array-likes, of any shape."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.families import combine, factorize
from pdlfdr.containers.table import MemoryTable, no_dim
from pdlfdr.messages import show
from pdlfdr.stats.arrays.segments import Ints


def as_array(values: Any) -> Any:
    """An array or Series with the entries untouched: masks become NaN, lists keep their types."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "fiu" else object), np.nan)
    if isinstance(values, np.ndarray):
        return np.asarray(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values.to_flat_index() if isinstance(values, pd.Index) else values)
    if isinstance(values, list | tuple):
        array = np.array(values, dtype=object)
        plain = pd.api.types.infer_dtype(array.ravel(), skipna=False)
        return np.array(values) if plain in ("floating", "integer", "boolean") else array
    return np.asarray(values)


class ArrayTable(MemoryTable):
    """The array is the p-values; other columns are arrays that broadcast to its shape."""

    def __init__(self, data: Any) -> None:
        if not isinstance(data, np.ndarray):
            _check_type(data)
        array = as_array(data)
        self._shape: tuple[int, ...] = array.shape
        self.only = array if array.ndim == 1 else array.ravel()

    @property
    def names(self) -> list[Hashable]:
        return []

    def fits(self, values: Sequence[Any]) -> bool:
        return (len(values),) == self._shape

    def column(self, spec: Any, argument: str, like: Column = None) -> Column:
        if pd.api.types.is_scalar(spec):
            raise KeyError(
                f"{argument}={show(spec)} looks like a column name, but the data is a plain array. "
                "Pass an array with one entry per p-value, or pass a DataFrame."
            )
        values = as_array(spec)
        if values.shape == self._shape:
            return values if values.ndim == 1 else values.ravel()
        try:
            if len(self._shape) > 1:
                return np.broadcast_to(values, self._shape).ravel()
        except ValueError:
            pass
        raise ValueError(f"{argument}= has shape {values.shape}, but the data {self._shape}.")

    def constant(self, value: float) -> Column:
        return np.full(self._shape, value).ravel()

    def group(self, by: Any, dim: Any, like: Column, keep_missing: bool = False) -> None:
        no_dim(dim)
        specs = self.several(by)
        self.remembered = names = [getattr(spec, "name", None) for spec in specs]
        self.families = combine(
            [
                factorize(name, self.column(spec, "by"), keep_missing)
                for name, spec in zip(names, specs, strict=True)
            ]
        )

    def rows(self, columns: Columns[Column]) -> Rows:
        return Rows(columns, self.families, self._positions)

    def _positions(self, flat: Ints) -> list[Any]:
        if len(self._shape) < 2:
            return list(flat)
        return list(zip(*np.unravel_index(flat, self._shape), strict=True))

    def labelled(self, column: Column, name: str, like: Column) -> Any:
        return column.reshape(self._shape)[()]

    def assign(self, columns: Mapping[str, Column]) -> Any:
        return pd.DataFrame({"p_value": self.only, **columns})


def _check_type(data: Any) -> None:
    array_like = isinstance(data, list | tuple | range) or hasattr(data, "__array__")
    if hasattr(data, "dask") and array_like:
        raise TypeError("A bare Dask array would be loaded whole. Wrap it in an xarray.DataArray.")
    if hasattr(data, "columns") or data is None or not (array_like or np.isscalar(data)):
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a pandas DataFrame, Series or GroupBy, an "
            "xarray Dataset or DataArray, a Dask DataFrame, or an array; to group, use by=."
        )
