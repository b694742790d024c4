"""The operations on a Dask-backed xarray object. A summary avoids loading the array if it can.

If outer dimensions index the families, a summary loads one slab of families at a time. If a family
spans the array, its blocks are processed like the partitions of a DataFrame. All other operations
are those of the engine.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from pdlfdr.aliases import Array, Index
from pdlfdr.containers.adapters.grids import GridTable, name_cells
from pdlfdr.containers.columns import ROW_NAMES, Column, Columns
from pdlfdr.containers.families import Families, unite
from pdlfdr.containers.vectors import native
from pdlfdr.engine import notes, nulls
from pdlfdr.engine.call import Call
from pdlfdr.engine.checks.dependence import Neighbours, field_of
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import Summary, checked_summary, joined
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import WarningCollector, warn_all
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.model import Levels

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader


# At most this many cells from the middle of an array are checked for correlated noise (8 MB).
_WINDOW = 1 << 20


class OnChunks(Backend):
    def summary(self, call: Call, levels: Levels) -> Summary:
        table = cast(GridTable, call.table)
        values = cast(xr.DataArray, call.columns.values)
        estimator = call.settings.estimator
        if (
            not values.chunks
            or not values.size
            or estimator.method.passes
            or estimator.method.pools
        ):
            return super().summary(call, levels)
        if table.outer_dims:
            return _by_slab(call, levels)
        is_exact_number = values.dtype.kind in "fiu" and not call.settings.reporting.ranges
        is_clustered = call.columns.clusters or call.settings.finds_blocks
        can_split = not (callable(estimator.pi0) or is_clustered) and call.columns.weights is None
        # dask.dataframe needs pyarrow.
        if not (is_exact_number and can_split and find_spec("pyarrow")) or _needs_neighbours(
            values
        ):
            return super().summary(call, levels)
        from pdlfdr.distributed import estimation

        return estimation.summary(call._replace(table=cast(Any, _Chunks(table))), levels)

    def checked_p_values(self, call: Call, how: Conversion) -> dict[str, Column]:
        nulls.compute(call.table.rows(call.columns), how)
        return self.p_values(call, replace(how, is_quiet=True))

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        return self.summary(call, Levels()).null_share


def _needs_neighbours(values: xr.DataArray) -> bool:
    """Tell whether the middle of the array shows correlated noise, or values repeated at a pole.

    Both need each cell's neighbours, which are lost if the blocks are processed separately.
    """
    sizes = dict(values.sizes)
    while prod(sizes.values()) > _WINDOW:
        sizes[max(sizes, key=sizes.__getitem__)] //= 2
    starts = {dim: (values.sizes[dim] - size) // 2 for dim, size in sizes.items()}
    window = values.isel({dim: slice(start, start + sizes[dim]) for dim, start in starts.items()})
    window_table = GridTable(window.compute())
    assert window_table.only is not None
    rows = window_table.rows(Columns(window_table.only))
    p = np.asarray(rows.columns.values, float)
    if (field := field_of(rows, p)) is None:
        return False
    return bool(Neighbours(field, 1).is_correlated[0]) or field.grid.repeats_at_poles(p) is not None


def _by_slab(call: Call, levels: Levels) -> Summary:
    """Summarise one slab at a time, and then give warnings that cover the families of all slabs."""
    table = cast(GridTable, call.table)
    summaries = []
    batches = []
    for rows in table.slabs(cast("Columns[xr.DataArray]", call.columns)):
        with WarningCollector(silent=True) as recorded:
            summaries.append(checked_summary(Intake(rows, call.settings), levels))
        batches.append((summaries[-1].families, recorded))
    # The order is the one that the whole array would give.
    keys = pd.concat([slab_summary.families.keys for slab_summary in summaries], ignore_index=True)
    cells = np.concatenate([cast(Array, slab_summary.families.cells) for slab_summary in summaries])
    order = np.argsort(cells)
    if n_by := len(table.groupings):
        order = np.lexsort((cells, unite([keys.iloc[:, :n_by]]).codes))
    warn_all(notes.of_batches(batches, order))
    combined = joined(summaries, order)
    return replace(combined, families=replace(combined.families, cells=cells[order]))


class _Chunks:
    """A grid's blocks, offered as partitions."""

    def __init__(self, table: GridTable) -> None:
        self._table = table

    def reduce(
        self, build: Callable[[Reader, Graph], TaskKey], given: Columns[xr.DataArray]
    ) -> Any:
        from dask.array.core import slices_from_chunks
        from dask.base import tokenize
        from dask.core import flatten

        from pdlfdr.distributed.graph import Graph
        from pdlfdr.distributed.table import Reader

        arrays = self._table.blocks(given)
        tasks = {key: task for array in arrays for key, task in array.__dask_graph__().items()}
        graph = Graph([], tokenize(arrays, build), tasks)
        keys = (flatten(array.__dask_keys__()) for array in arrays)
        axes = self._table.axes(given)
        graph.parts = [
            graph.add(
                partial(_as_frame, {d: axes[d][s] for d, s in zip(axes, span, strict=True)}), *block
            )
            for span, *block in zip(slices_from_chunks(arrays[0].chunks), *keys, strict=True)
        ]
        return graph.compute(partial(build, Reader.in_order(given, self._table.groupings)))


def _as_frame(axes: Mapping[Hashable, Index], *blocks: Array) -> pd.DataFrame:
    frame = pd.DataFrame({i: native(block.ravel()) for i, block in enumerate(blocks)}, copy=False)
    frame.attrs[ROW_NAMES] = partial(name_cells, axes)
    return frame
