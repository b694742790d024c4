"""Plain array-likes, of any shape."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Spec, Vector
from pdlfdr.containers.alignment import Axis, Unnamed, line_up
from pdlfdr.containers.columns import Columns, Rows
from pdlfdr.containers.table import MemoryTable
from pdlfdr.containers.vectors import as_array
from pdlfdr.stats.arrays.segments import Ints


class ArrayTable(MemoryTable):
    """The array is the p-values; other columns are arrays that broadcast to its shape."""

    def __init__(self, data: Spec) -> None:
        if not isinstance(data, np.ndarray):
            _check_type(data)
        array = as_array(data)
        self._shape: tuple[int, ...] = array.shape
        self._dims = data.dims if isinstance(data, xr.Variable) else None
        self.only, self.size = _flat(array), array.size
        self.n_rows = array.size if array.ndim == 1 else None

    def adopt(self, spec: Spec, argument: str, like: Vector | None) -> Vector:
        dims = self._dims or [Unnamed(i) for i in range(len(self._shape))]
        aligned = line_up(spec, dict(zip(dims, map(Axis, self._shape), strict=True)), argument)
        if isinstance(aligned, xr.DataArray):
            aligned = aligned.variable.set_dims(dict(zip(dims, self._shape, strict=True))).values
        return _flat(aligned)

    def rows(self, columns: Columns[Vector]) -> Rows:
        return Rows(columns, self.families(), self._positions)

    def _positions(self, flat: Ints) -> list[Hashable]:
        if len(self._shape) < 2:
            return list(flat)
        return list(zip(*np.unravel_index(flat, self._shape), strict=True))

    def labelled(self, column: Vector, name: str, like: Vector) -> Any:
        return np.asarray(column).reshape(self._shape)[()]

    def assign(self, columns: Mapping[str, Vector]) -> pd.DataFrame:
        given = pd.Series(self.only, copy=True).array
        return pd.DataFrame({"p_value": given, **columns}, copy=False)


def _flat(values: Vector) -> Vector:
    return values if values.ndim == 1 else np.ravel(values)


def _check_type(data: object) -> None:
    array_like = isinstance(data, list | tuple | range) or hasattr(data, "__array__")
    if hasattr(data, "dask") and array_like:
        raise TypeError("A bare Dask array would be loaded whole. Wrap it in an xarray.DataArray.")
    kind = type(data)
    if hasattr(kind, "collect_schema") or (hasattr(kind, "to_pandas") and hasattr(kind, "columns")):
        library, lazy = type(data).__module__.partition(".")[0], hasattr(type(data), "collect")
        raise TypeError(
            f"data is a {library.capitalize()} {type(data).__name__}, which pdlfdr does not read. "
            f"Convert it with {'.collect()' * lazy}.to_pandas()."
        )
    if hasattr(data, "columns") or data is None or not (array_like or np.isscalar(data)):
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a pandas DataFrame, Series or GroupBy, an "
            "xarray Dataset or DataArray, a Dask DataFrame, or an array; to group, use by=."
        )
