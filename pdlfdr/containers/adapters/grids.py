"""xarray Datasets and DataArrays, in memory or backed by Dask."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Array, Index, Spec, Vector
from pdlfdr.containers.alignment import Axis, line_up
from pdlfdr.containers.columns import Columns, Kernel, Rows
from pdlfdr.containers.families import Families, Key, combine, factorize, key_frame
from pdlfdr.containers.table import Grouping, Scope, Table, are_shares
from pdlfdr.containers.vectors import native
from pdlfdr.messages import LoadWarning, check_size, listing, show, warn
from pdlfdr.stats.arrays.grid import Grid
from pdlfdr.stats.arrays.segments import Floats, Ints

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
# A latitude of at least this many degrees may be a pole, since the middle of a grid's last row of
# cells can lie short of 90.
_POLAR = 85
# These attributes describe the p-values themselves, so results do not inherit them.
_P_VALUE_ATTRS = {
    *("long_name", "standard_name", "description", "units", "actual_range"),
    *("valid_range", "valid_min", "valid_max"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset"),
}


def _long_name(name: str) -> dict[str, str]:
    known = (text for ending, text in _LONG_NAMES.items() if name.endswith(ending))
    return {"long_name": next(known, name.replace("_", " "))}


class GridTable(Table[xr.DataArray]):
    """This adapter treats each cell of an xarray grid as a row.

    The outer dimensions are those that ``dim=`` leaves out. A family is one group of ``by`` at one
    position in the outer dimensions.
    """

    noun = "variable"

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        if isinstance(data, xr.DataArray):
            self.only = data
            name = "p_value" if data.name is None or data.name in data.coords else data.name
            data = data.to_dataset(name=name)
        self._data = data
        self.names = list(data.data_vars)
        self.levels = list(dict.fromkeys([*data.coords, *data.dims]))

    @property
    def is_chunked(self) -> bool:
        return any(variable.chunks for variable in self._data.variables.values())

    def has(self, name: object) -> TypeGuard[Hashable]:
        return super().has(name) or (isinstance(name, str) and name in self._data.coords)

    def is_name(self, spec: object) -> TypeGuard[Hashable]:
        # An example is "time.season".
        if isinstance(spec, str) and "." in spec and not self.has(spec):
            with suppress(KeyError, AttributeError):
                return self._data[spec] is not None
        return super().is_name(spec)

    def named(self, name: Hashable, argument: str) -> xr.DataArray:
        return self._data[name]

    def level(self, position: int | None) -> xr.DataArray:
        return super().level(None) if position is None else self._data[self.levels[position]]

    def columns_of_shares(self) -> list[Hashable]:
        variables = self._data.data_vars.items()
        return [
            name
            for name, variable in variables
            if not variable.chunks and are_shares(variable.values.ravel())
        ]

    def adopt(self, spec: Spec, argument: str, like: xr.DataArray | None) -> xr.DataArray:
        if like is None and not isinstance(spec, xr.DataArray | xr.Variable | pd.Series):
            raise ValueError(
                f"{argument}= takes a name or a DataArray, not a {type(spec).__name__}."
            )
        sizes = self._data.sizes if like is None else like.sizes
        axes = {dim: Axis(size, self._data.indexes.get(dim)) for dim, size in sizes.items()}
        aligned = line_up(spec, axes, argument)
        return (
            aligned
            if isinstance(aligned, xr.DataArray)
            else xr.DataArray(np.asarray(aligned), dims=tuple(axes))
        )

    def fitted_to(
        self, column: xr.DataArray, argument: str, like: xr.DataArray | None
    ) -> xr.DataArray:
        if like is not None and not set(column.dims) <= set(like.dims):
            raise ValueError(
                f"{argument}= has dimensions {column.dims}, but the p-values only {like.dims}."
            )
        return column

    def derive(
        self, column: xr.DataArray, function: Callable[[Vector], Vector | Index]
    ) -> xr.DataArray:
        values = np.asarray(function(column.values.ravel()))
        return xr.DataArray(values.reshape(column.shape), dims=column.dims)

    def same_values(self, first: xr.DataArray, second: xr.DataArray) -> bool:
        if first.chunks or second.chunks:
            return first.dims == second.dims and getattr(first.data, "name", 0) == getattr(
                second.data, "name", 1
            )
        return set(first.dims) == set(second.dims) and first.variable.broadcast_equals(
            second.variable
        )

    def constant(self, value: float) -> xr.DataArray:
        return xr.DataArray(value)

    def spanning(self, columns: Sequence[xr.DataArray]) -> xr.DataArray:
        largest = super().spanning(columns)
        has_all_dims = all(set(column.dims) <= set(largest.dims) for column in columns)
        return largest if has_all_dims else xr.broadcast(largest, *columns)[0]

    def unlabelled_size(self, dim: Hashable) -> int | None:
        return None if dim in self._data.coords else self._data.sizes.get(dim)

    def span(self, dim: Hashable | Iterable[Hashable], like: xr.DataArray) -> None:
        if dim is None or dim is ...:
            dim = like.dims
        spanned = list(dim) if isinstance(dim, Iterable) and not isinstance(dim, str) else [dim]
        for name in spanned:
            if name not in like.dims:
                raise ValueError(
                    f"dim={show(name)} is not a dimension of the p-values. "
                    f"There are: {listing(like.dims, like.ndim, 30)}."
                )
        self.outer_dims = [name for name in like.dims if name not in spanned]

    def _layout(self, columns: Columns[xr.DataArray]) -> dict[Hashable, int]:
        """Return the sizes of the result's dimensions, ordered as in the column that has most."""
        ordered = sorted(columns, key=lambda column: -column.ndim)
        return {dim: size for column in ordered for dim, size in column.sizes.items()}

    def rows(self, columns: Columns[xr.DataArray]) -> Rows:
        if any(column.size and getattr(column.data, "npartitions", 1) > 1 for column in columns):
            warn(
                LoadWarning,
                f"This call loads all {prod(self._layout(columns).values()):,} values of a "
                "Dask-backed array into memory. Select a part first, or call .compute() to accept "
                "that.",
            )
        return self._load(columns)

    def slabs(self, columns: Columns[xr.DataArray]) -> Iterator[Rows]:
        """Yield the rows of a chunked array in pieces, each of which holds whole families."""
        import dask.array as da

        sizes, lazy = self._layout(columns), next(c.data for c in columns if c.chunks)
        limit = max(8 * prod(lazy.chunksize), 1 << 20)
        wanted = tuple("auto" if dim in self.outer_dims else -1 for dim in sizes)
        current_chunks = self._chunks(columns)
        chunks = da.core.normalize_chunks(
            wanted, tuple(sizes.values()), limit, float, current_chunks
        )
        ends = {dim: np.cumsum([0, *lengths]) for dim, lengths in zip(sizes, chunks, strict=True)}
        shape = [sizes[dim] for dim in self.outer_dims]
        for spans in product(*(pairwise(ends[dim]) for dim in self.outer_dims)):
            where = {dim: slice(*span) for dim, span in zip(self.outer_dims, spans, strict=True)}
            cut = partial(xr.DataArray.isel, indexers=where, missing_dims="ignore")
            slab = GridTable(
                xr.Dataset(
                    coords={
                        d: self._axis(d, n)[where.get(d, slice(None))] for d, n in sizes.items()
                    }
                )
            )
            slab.groupings = [replace(key, column=cut(key.column)) for key in self.groupings]
            slab.outer_dims = self.outer_dims
            rows = slab._load(columns.convert(cut))
            cells = np.ravel_multi_index(
                np.ix_(*(np.arange(*span) for span in spans)), shape
            ).ravel()
            families = replace(rows.families, cells=cells[rows.families.cells])
            yield replace(rows, families=families, pieces=prod(shape) / len(cells))

    def _chunks(self, columns: Columns[xr.DataArray]) -> tuple[tuple[int, ...], ...]:
        given = {d: c for column in columns for d, c in column.variable.chunksizes.items()}
        return tuple(given.get(dim, (size,)) for dim, size in self._layout(columns).items())

    def blocks(
        self, columns: Columns[xr.DataArray], chunks: tuple[tuple[int, ...], ...] | None = None
    ) -> list[Any]:
        """The columns and then the keys, as Dask arrays of one shape with the same chunks."""
        sizes, chunks = self._layout(columns), chunks or self._chunks(columns)
        by_dim = dict(zip(sizes, chunks, strict=True))
        inputs = [
            _in_numpy_type(column).chunk({d: by_dim[d] for d in column.dims})
            for column in (*columns, *(key.column for key in self.groupings))
        ]
        return [variable.set_dims(sizes).data.rechunk(chunks) for variable in inputs]

    def _load(self, columns: Columns[xr.DataArray]) -> Rows:
        sizes = self._layout(columns)
        axes = self.axes(columns)
        flat = columns.convert(lambda column: _flatten(column.variable, sizes))
        return Rows(flat, self._families(sizes), partial(name_cells, axes), grid=self.grid(axes))

    def grid(self, axes: Mapping[Hashable, Index]) -> Grid | None:
        """Return the layout that says which cells are neighbours.

        The result is None if no dimension within a family has an order.
        """
        ordered = tuple(
            i
            for i, (dim, labels) in enumerate(axes.items())
            if dim not in self.outer_dims and _has_order(labels)
        )
        labels = list(axes.values())
        if not ordered or not all(shape := tuple(map(len, labels))):
            return None
        poles = tuple((i, end) for i in ordered for end in (0, -1) if _may_be_pole(labels[i], end))
        return Grid(shape, ordered, poles, any(isinstance(labels[i][0], tuple) for i in ordered))

    def axes(self, columns: Columns[xr.DataArray]) -> dict[Hashable, Index]:
        """The labels along each dimension of the result."""
        return {dim: self._axis(dim, size) for dim, size in self._layout(columns).items()}

    def _axis(self, dim: Hashable, size: int) -> Index:
        if dim in self._data.indexes:
            return self._data.indexes[dim].to_flat_index()
        return pd.RangeIndex(size)

    def _families(self, sizes: Mapping[Hashable, int]) -> Families:
        """Return the families that have cells.

        Combinations of keys that never occur are left out, since they could far outnumber the
        cells.
        """
        keys = []
        for grouping in self.groupings:
            column = grouping.column
            labels: Any = column.values.ravel()
            if isinstance(column.dtype, pd.CategoricalDtype):  # Categories keep their order.
                labels = pd.Series(labels, dtype=column.dtype)
            key = factorize(grouping.name, labels, grouping.keep_missing)
            codes = xr.Variable(column.dims, key.codes.reshape(column.shape))
            keys.append(key._replace(codes=_flatten(codes, sizes)))
        if not self.outer_dims:
            return combine(keys)
        shape = [sizes[dim] for dim in self.outer_dims]
        cells = xr.Variable(self.outer_dims, np.arange(prod(shape)).reshape(shape))
        return self.spell_out(
            combine([*keys, Key(None, _flatten(cells, sizes), pd.RangeIndex(cells.size))])
        )

    def spell_out(self, families: Families) -> Families:
        """Replace the last key, a position among the outer cells, by the coordinates there."""
        assert families.keys is not None
        *named, (_, last) = families.keys.items()
        cells, sizes = last.to_numpy(dtype=np.intp), self._data.sizes
        places = np.unravel_index(cells, [max(sizes[dim], 1) for dim in self.outer_dims])
        columns = [column.array for _, column in named]
        for dim, place in zip(self.outer_dims, places, strict=True):
            columns.append(self._axis(dim, sizes[dim]).take(place).array)
        names = [*(name for name, _ in named), *self.outer_dims]
        return Families(families.codes, key_frame(names, columns), cells)

    def map(
        self,
        kernel: Kernel,
        columns: Columns[xr.DataArray],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, xr.DataArray]:
        sizes = self._layout(columns)
        if any(column.chunks for column in columns) and all(sizes.values()):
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
        columns: Columns[xr.DataArray],
        dtypes: Mapping[str, type],
        scope: Scope,
    ) -> dict[str, Any]:
        """Rechunk so that no block cuts through a family, and run the kernel on each block."""
        import dask.array as da

        sizes = self._layout(columns)
        splittable_dims = {"row": list(sizes), "family": self.outer_dims, "all": []}[scope]
        chunks = current_chunks = self._chunks(columns)
        if any(
            len(lengths) > 1
            for dim, lengths in zip(sizes, current_chunks, strict=True)
            if dim not in splittable_dims
        ):
            wanted = tuple("auto" if dim in splittable_dims else -1 for dim in sizes)
            shape = tuple(sizes.values())
            chunks = da.core.normalize_chunks(
                wanted, shape, dtype=float, previous_chunks=current_chunks
            )
        block = partial(
            _run_block,
            kernel=kernel,
            roles=columns.convert(lambda _: True),
            groupings=[
                Grouping(key.name, np.zeros(0), None, key.keep_missing) for key in self.groupings
            ],
            axes=self.axes(columns),
            outer_dims=list(self.outer_dims),
            outputs=list(dtypes),
        )
        stacked = da.map_blocks(
            block,
            *self.blocks(columns, chunks),
            new_axis=0,
            chunks=((len(dtypes),), *chunks),
            meta=np.empty((0,) * (len(sizes) + 1)),
        )
        if scope == "all":
            stacked = stacked.rechunk((-1, *current_chunks))
        return {name: stacked[i].astype(dtype) for i, (name, dtype) in enumerate(dtypes.items())}

    def _attrs(self, name: str) -> dict[str, str | float]:
        return {**_long_name(name), **self.attrs}

    def labelled(self, column: xr.DataArray, name: str, like: xr.DataArray) -> Any:
        kept = {key: value for key, value in like.attrs.items() if key not in _P_VALUE_ATTRS}
        result = like.copy(deep=False, data=column.data).rename(name)
        result.attrs, result.encoding = kept | self._attrs(name), {}
        return result

    def in_unit_of(self, column: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
        return column.assign_attrs({k: v for k, v in like.attrs.items() if k == "units"})

    def assign(self, columns: Mapping[str, xr.DataArray]) -> Any:
        return self._data.assign({n: c.assign_attrs(self._attrs(n)) for n, c in columns.items()})

    def per_family(self, result: pd.DataFrame, families: Families) -> Any:
        """Return a table with a row per family as a Dataset, over the keys and outer dimensions."""
        keys = pd.DataFrame() if families.keys is None else families.keys
        n_by = keys.shape[1] - len(self.outer_dims)
        levels = [factorize(name, column) for name, column in keys.iloc[:, :n_by].items()]
        outer = [self._data.sizes[dim] for dim in self.outer_dims]
        shape = [len(level.values) for level in levels] + outer
        remedy = "Group by fewer keys, or take the table that fit(...).summary() gives."
        check_size(prod(shape), prod(self._data.sizes.values()), "The grid of families", remedy)
        place = np.zeros(len(result), dtype=np.intp)
        for level in levels:
            place = place * len(level.values) + level.codes
        place = place * prod(outer) + (0 if families.cells is None else families.cells)
        variables = {}
        for name, column in result.iloc[:, keys.shape[1] :].items():
            values = column.to_numpy()
            fill = {"f": np.nan, "i": 0}.get(values.dtype.kind, "")
            full = np.full(prod(shape), fill, dtype=values.dtype)
            full[place] = values
            variables[name] = (list(keys.columns), full.reshape(shape), self._attrs(str(name)))
        spanned = [dim for dim in self._data.dims if dim not in self.outer_dims]
        kept = self._data.coords.to_dataset().drop_dims(spanned, errors="ignore")
        kept = kept.drop_vars([level.name for level in levels], errors="ignore")
        groups = {level.name: np.asarray(level.values) for level in levels}
        return kept.assign_coords(groups).assign(variables).assign_attrs(self._data.attrs)

    def one_per_family(self, values: Floats, name: str, families: Families) -> Any:
        if families.keys is None:
            return float(values[0])
        return self.per_family(families.table({name: values}), families)[name]


def name_cells(axes: Mapping[Hashable, Index], flat: Ints) -> list[Hashable]:
    """Name the cells at these flat positions by their coordinates, for a message."""
    place = np.unravel_index(flat, tuple(map(len, axes.values())) or 1)
    coordinates = [
        [f"{dim}={_short(axes[dim][i])}" for i in at] for dim, at in zip(axes, place, strict=False)
    ]
    return [", ".join(cell) for cell in zip(*coordinates, strict=True)] or list(flat)


def _short(label: object) -> object:
    """A coordinate without the digits that rounding error adds."""
    return float(f"{label:.12g}") if isinstance(label, float) else str(label)


def _may_be_pole(labels: Index, end: int) -> bool:
    """Whether this end is a latitude near 90 degrees, or has no label that says otherwise."""
    if isinstance(labels, pd.RangeIndex):
        return True
    return labels.dtype.kind in "fiu" and bool(_POLAR <= abs(labels.values[end]) <= 90)


def _has_order(labels: Index) -> bool:
    """Return whether the labels are ordered, so that adjacent cells are neighbours.

    Positions, numbers and times are ordered if they run one way, apart from one wrap-around, as
    longitudes may. A stacked dimension is judged by its last level, whose values repeat.
    """
    if len(labels) < 2:
        return False
    if isinstance(first := labels[0], tuple):
        return _has_order(pd.Index(list(dict.fromkeys(label[-1] for label in labels[:1000]))))
    if labels.dtype.kind not in "fiumM":
        return isinstance(first, pd.Period | pd.Interval) or hasattr(first, "calendar")
    if labels.is_monotonic_increasing:
        return True
    n_falls = np.count_nonzero(labels[1:] < labels[:-1])
    return bool(min(n_falls, len(labels) - 1 - n_falls) <= 1)


def _in_numpy_type(column: xr.DataArray) -> xr.Variable:
    """Return the column with a NumPy dtype, since Dask arrays cannot hold pandas' categories."""
    if isinstance(column.dtype, np.dtype):
        return column.variable.to_base_variable()
    return xr.Variable(column.dims, np.asarray(column.values))


def _flatten(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Array:
    return native(np.ravel(variable.to_base_variable().compute().set_dims(dict(sizes)).values))


def _run_block(
    *arrays: Array,
    kernel: Kernel,
    roles: Columns[bool],
    groupings: list[Grouping[Array]],
    axes: dict[Hashable, Index],
    outer_dims: list[Hashable],
    outputs: list[str],
    block_info: Any = None,
) -> Array:
    """Run the kernel on one Dask block, treated as a small Dataset, and stack its results."""
    spans = zip(axes.items(), block_info[0]["array-location"], strict=True)
    table = GridTable(xr.Dataset(coords={dim: axis[a:b] for (dim, axis), (a, b) in spans}))
    columns = [xr.DataArray(array, dims=list(axes)) for array in arrays]
    given = zip(groupings, columns[len(list(roles)) :], strict=True)
    table.groupings = [Grouping(key.name, column, None, key.keep_missing) for key, column in given]
    table.outer_dims = outer_dims
    pieces = prod(len(axes[dim]) / max(columns[0].sizes[dim], 1) for dim in outer_dims)
    result = kernel(replace(table.rows(roles.filled(columns)), pieces=pieces))
    return np.array([result[name].reshape(arrays[0].shape) for name in outputs], dtype=float)
