"""xarray Datasets and DataArrays, in memory or backed by Dask."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.containers.arrays import as_array
from pdlfdr.containers.columns import Column, Columns, Kernel, Rows
from pdlfdr.containers.families import Families, combine, factorize, key_frame
from pdlfdr.containers.table import Scope, Table
from pdlfdr.messages import listing, show
from pdlfdr.stats.arrays.segments import Ints

_LONG_NAMES = {
    "p_value": "p-value",
    "pseudo_label": "pseudo-label",
    "local_fdr": "local false discovery rate",
    "local_fdr_lower": "lower bound of the local false discovery rate",
    "local_fdr_upper": "upper bound of the local false discovery rate",
    "q_value": "q-value",
    "reject": "null hypothesis rejected",
    "pi0": "share of true null hypotheses",
}
# These describe the p-values themselves, and would be false of a result.
_OWN_ATTRS = {
    *("long_name", "standard_name", "description", "units", "actual_range"),
    *("valid_range", "valid_min", "valid_max"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset"),
}


def _long_name(name: str) -> dict[str, str]:
    known = (text for ending, text in _LONG_NAMES.items() if name.endswith(ending))
    return {"long_name": next(known, name.replace("_", " "))}


class GridTable(Table):
    """Cells are rows. A family is a group of ``by`` at one position of the outer dimensions."""

    noun = "variable"

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        if isinstance(data, xr.DataArray):
            self.only = data
            name = "p_value" if data.name is None or data.name in data.coords else data.name
            data = data.to_dataset(name=name)
        self._data = data
        self._keys: list[xr.DataArray] = []
        self._keep_missing = False

    @property
    def names(self) -> list[Hashable]:
        return list(self._data.data_vars)

    def has(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self._data.variables

    def column(self, spec: Any, argument: str, like: Column = None) -> Column:
        if isinstance(spec, xr.DataArray):
            found = self._aligned(spec, argument)
        elif pd.api.types.is_scalar(spec):
            try:
                found = self._data[spec]  # also a bare dimension, or "time.season"
            except (KeyError, AttributeError):
                raise self.unknown(spec, argument, list(self._data.variables)) from None
        else:
            values = np.asarray(as_array(spec))
            if like is None or values.shape != like.shape:
                raise ValueError(
                    f"{argument}= takes a name, a DataArray, or an array of the p-values' shape; "
                    f"got a {type(spec).__name__} of shape {values.shape}."
                )
            found = xr.DataArray(values, dims=like.dims)
        if like is not None and not set(found.dims) <= set(like.dims):
            raise ValueError(
                f"{argument}= has dimensions {found.dims}, but the p-values only {like.dims}."
            )
        return found

    def _aligned(self, other: xr.DataArray, argument: str) -> xr.DataArray:
        for dim in set(other.dims) & set(self._data.dims):
            own, given = self._data.indexes.get(dim), other.indexes.get(dim)
            if own is None or given is None:
                matches = other.sizes[dim] == self._data.sizes[dim]
            elif not (matches := own.equals(given)) and given.is_unique and own.isin(given).all():
                other, matches = other.isel({dim: given.get_indexer(own)}), True
            if not matches:
                raise ValueError(f"{argument}= does not line up with the data along {dim!r}.")
        return other

    def constant(self, value: float) -> Column:
        return xr.DataArray(value)

    def group(self, by: Any, dim: Any, like: Column, keep_missing: bool = False) -> None:
        spanned = like.dims if dim is None or dim is ... else dim
        if isinstance(spanned, str) or not pd.api.types.is_list_like(spanned):
            spanned = [spanned]
        for name in spanned:
            if name not in like.dims:
                raise ValueError(
                    f"dim={show(name)} is not a dimension of the p-values. "
                    f"There are: {listing(like.dims, like.ndim, 30)}."
                )
        self.outer_dims = [name for name in like.dims if name not in spanned]
        # An outer dimension separates families already.
        specs = [s for s in self.several(by) if not (isinstance(s, str) and s in self.outer_dims)]
        self._keys = [self.column(spec, "by", like) for spec in specs]
        self._keep_missing = keep_missing
        self.remembered = [self._recall(spec) for spec in specs]

    def _recall(self, spec: Any) -> Any:
        if pd.api.types.is_scalar(spec):
            return spec
        name = getattr(spec, "name", None)
        own = self._data.variables.get(name)
        lazy = own is not None and (own.chunks or spec.chunks)
        return name if own is None or (not lazy and own.equals(spec.variable)) else None

    def _layout(self, columns: Columns[Column]) -> dict[Hashable, int]:
        """The dimensions of the result, in the order of the column that has the most."""
        ordered = sorted(columns, key=lambda column: -column.ndim)
        return {dim: size for column in ordered for dim, size in column.sizes.items()}

    def rows(self, columns: Columns[Column]) -> Rows:
        sizes = self._layout(columns)

        def labels(flat: Ints) -> list[Any]:
            place = zip(sizes, np.unravel_index(flat, tuple(sizes.values()) or 1), strict=False)
            axes = [
                [f"{dim}={self._axis(dim, sizes[dim])[i]}" for i in index] for dim, index in place
            ]
            return [", ".join(cell) for cell in zip(*axes, strict=True)] or list(flat)

        flat = columns.convert(lambda column: _flatten(column.variable, sizes))
        return Rows(flat, self._families(sizes), labels)

    def _axis(self, dim: Hashable, size: int) -> pd.Index[Any]:
        if dim in self._data.indexes:
            return self._data.indexes[dim].to_flat_index()
        return pd.RangeIndex(size)

    def _families(self, sizes: Mapping[Hashable, int]) -> Families:
        keys = []
        for variable in self._keys:
            key = factorize(variable.name, variable.values.ravel(), self._keep_missing)
            codes = xr.Variable(variable.dims, key.codes.reshape(variable.shape))
            keys.append(key._replace(codes=_flatten(codes, sizes)))
        groups = combine(keys)
        if not self.outer_dims:
            return groups
        shape = [sizes[dim] for dim in self.outer_dims]
        cells = prod(shape)
        position = _flatten(xr.Variable(self.outer_dims, np.arange(cells).reshape(shape)), sizes)
        group, *places = np.indices([groups.n, *shape]).reshape(len(shape) + 1, -1)
        named = [] if groups.keys is None else list(groups.keys.items())
        columns = [column.array.take(group) for _, column in named]
        for dim, place in zip(self.outer_dims, places, strict=True):
            columns.append(self._axis(dim, sizes[dim]).take(place))
        return Families(
            np.where(groups.codes < 0, -1, groups.codes * cells + position),
            key_frame([*(name for name, _ in named), *self.outer_dims], columns),
        )

    def map(
        self,
        kernel: Kernel,
        columns: Columns[Column],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, Column]:
        sizes = self._layout(columns)
        if any(column.chunks for column in columns):
            arrays = self._map_blocks(kernel, columns, dtypes, scope)
        else:
            flat = kernel(self.rows(columns))
            arrays = {name: flat[name].reshape(tuple(sizes.values())) for name in dtypes}
        # Only add_p_value can bring dimensions that the data lacks.
        new = {d: c[d] for c in columns for d in c.indexes if d not in self._data.coords}
        return {name: xr.DataArray(array, new, tuple(sizes)) for name, array in arrays.items()}

    def _map_blocks(
        self,
        kernel: Kernel,
        columns: Columns[Column],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, Any]:
        """Rechunk so that no block cuts through a family, and run the kernel on each block."""
        import dask.array as da

        sizes = self._layout(columns)
        free = {"row": list(sizes), "family": self.outer_dims, "all": []}[scope]
        given = {d: c for column in columns for d, c in column.variable.chunksizes.items()}
        before = tuple(given.get(dim, (size,)) for dim, size in sizes.items())
        chunks = before
        if any(len(parts) > 1 for dim, parts in zip(sizes, before, strict=True) if dim not in free):
            wanted = tuple("auto" if dim in free else -1 for dim in sizes)
            shape = tuple(sizes.values())
            chunks = da.core.normalize_chunks(wanted, shape, dtype=float, previous_chunks=before)
        by_dim = dict(zip(sizes, chunks, strict=True))
        inputs = [
            column.variable.to_base_variable().chunk({d: by_dim[d] for d in column.dims})
            for column in (*columns, *self._keys)
        ]
        block = partial(
            _run_block,
            kernel=kernel,
            roles=columns.convert(lambda _: True),
            key_names=[key.name for key in self._keys],
            axes={dim: self._axis(dim, size) for dim, size in sizes.items()},
            outer_dims=list(self.outer_dims),
            keep_missing=self._keep_missing,
            outputs=list(dtypes),
        )
        stacked = da.map_blocks(
            block,
            *(variable.set_dims(sizes).data.rechunk(chunks) for variable in inputs),
            new_axis=0,
            chunks=((len(dtypes),), *chunks),
            meta=np.empty((0,) * (len(sizes) + 1)),
        )
        return {name: stacked[i].astype(dtype) for i, (name, dtype) in enumerate(dtypes.items())}

    def labelled(self, column: Column, name: str, like: Column) -> Any:
        kept = {key: value for key, value in like.attrs.items() if key not in _OWN_ATTRS}
        return xr.DataArray(column.data, like.coords, like.dims, name, kept | _long_name(name))

    def assign(self, columns: Mapping[str, Column]) -> Any:
        return self._data.assign({n: c.assign_attrs(_long_name(n)) for n, c in columns.items()})

    def per_family(self, result: pd.DataFrame, families: Families) -> Any:
        keys = pd.DataFrame() if families.keys is None else families.keys
        n_by = keys.shape[1] - len(self.outer_dims)
        levels = [factorize(name, column) for name, column in keys.iloc[:, :n_by].items()]
        outer = [self._data.sizes[dim] for dim in self.outer_dims]
        shape = [len(level.values) for level in levels] + outer
        place = np.zeros(len(result), dtype=np.intp)
        for level in levels:
            place = place * len(level.values) + level.codes
        place = place * prod(outer) + np.arange(len(result)) % max(prod(outer), 1)
        variables = {}
        for name, column in result.iloc[:, keys.shape[1] :].items():
            values = column.to_numpy()
            fill = {"f": np.nan, "i": 0}.get(values.dtype.kind, "")
            full = np.full(prod(shape), fill, dtype=values.dtype)
            full[place] = values
            variables[name] = (list(keys.columns), full.reshape(shape), _long_name(str(name)))
        spanned = [dim for dim in self._data.dims if dim not in self.outer_dims]
        kept = self._data.coords.to_dataset().drop_dims(spanned, errors="ignore")
        kept = kept.drop_vars([level.name for level in levels], errors="ignore")
        groups = {level.name: np.asarray(level.values) for level in levels}
        return kept.assign_coords(groups).assign(variables).assign_attrs(self._data.attrs)

    def one_per_family(self, values: Any, name: str, families: Families) -> Any:
        if families.keys is None:
            return float(values[0])
        return self.per_family(families.table({name: values}), families)[name]


def _flatten(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Any:
    return variable.to_base_variable().compute().set_dims(dict(sizes)).values.ravel()


def _run_block(
    *arrays: Any,
    kernel: Kernel,
    roles: Columns[bool],
    key_names: list[Hashable],
    axes: dict[Hashable, pd.Index[Any]],
    outer_dims: list[Hashable],
    keep_missing: bool,
    outputs: list[str],
    block_info: Any = None,
) -> Any:
    """Treat one block as a small Dataset in memory."""
    spans = zip(axes.items(), block_info[0]["array-location"], strict=True)
    table = GridTable(xr.Dataset(coords={dim: axis[a:b] for (dim, axis), (a, b) in spans}))
    columns = [xr.DataArray(array, dims=list(axes)) for array in arrays]
    keys = [
        key.rename(name) for key, name in zip(columns[len(list(roles)) :], key_names, strict=True)
    ]
    table.group(keys, [dim for dim in axes if dim not in outer_dims], columns[0], keep_missing)
    result = kernel(table.rows(roles.filled(columns)))
    return np.array([result[name].reshape(arrays[0].shape) for name in outputs], dtype=float)
