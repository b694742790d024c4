"""The operations on a Dask-backed xarray object: the engine's, except where loading is needless.

Where outer dimensions index the families, a summary is made of one slab of them at a time. Where
a family spans the array, its blocks are surveyed like the partitions of a DataFrame.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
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
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import Summary, fit_rows
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import IN_ONE_PIECE, Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.models.base import Levels

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader


class OnChunks(Backend):
    def summary(self, call: Call, levels: Levels) -> Summary:
        table = cast(GridTable, call.table)
        values = cast(xr.DataArray, call.columns.values)
        estimator = call.settings.estimator
        if not values.chunks or not values.size or estimator.method.needs_rows:
            return super().summary(call, levels)
        if table.outer_dims:
            return _by_slab(call, levels)
        is_plain = values.dtype.kind in "fiu" and not call.settings.reporting.ranges
        can_split = not (callable(estimator.pi0) or call.columns.clusters)
        if not (is_plain and can_split and find_spec("pyarrow")):  # dask.dataframe needs pyarrow
            return super().summary(call, levels)
        from pdlfdr.distributed import estimation

        return estimation.summary(call._replace(table=cast(Any, _Blocks(table))), levels)

    def checked_p_values(self, call: Call, how: Conversion) -> dict[str, Column]:
        nulls.compute(self.rows(call), how)
        return self.p_values(call, replace(how, is_quiet=True))

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        return self.summary(call, Levels()).null_share


def _by_slab(call: Call, levels: Levels) -> Summary:
    """Each slab is fitted in silence, so that one warning can name the families of them all."""
    table = cast(GridTable, call.table)
    parts = []
    problems = []
    recorded = Recorded()
    for rows in table.slabs(cast("Columns[xr.DataArray]", call.columns)):
        with WarningCollector(silent=True) as of_rows:
            intake = Intake(rows, call.settings)
        with WarningCollector(silent=True):
            fit = intake.fit(ranked=False)
            problems.append(intake.check(fit))
            parts.append(fit_rows(intake, fit, problems[-1], levels))
        recorded = {kind: (*said, IN_ONE_PIECE) for kind, said in of_rows.items()} | recorded
    warn_all(recorded)
    whole, order = _join(parts, len(table.groupings))
    sizes = [part.families.n for part in parts]
    notes.report(notes.concatenate(problems, sizes, order), whole.families)
    return whole


class _Blocks:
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
        names = tuple((key.name, key.keep_missing) for key in self._table.groupings)
        return graph.compute(partial(build, Reader(given.convert(lambda _: True), names)))


def _as_frame(axes: Mapping[Hashable, Index], *blocks: Array) -> pd.DataFrame:
    frame = pd.DataFrame({i: native(block.ravel()) for i, block in enumerate(blocks)}, copy=False)
    frame.attrs[ROW_NAMES] = partial(name_cells, axes)
    return frame


def _join(parts: Sequence[Summary], n_by: int) -> tuple[Summary, Ints]:
    """Summaries of different families as one, in the order that the whole array would give."""
    keys = pd.concat([part.families.keys for part in parts], ignore_index=True)
    cells = np.concatenate([cast(Array, part.families.cells) for part in parts])
    order = np.lexsort((cells, unite([keys.iloc[:, :n_by]]).codes)) if n_by else np.argsort(cells)

    curve = parts[0].curve.joined([part.curve for part in parts[1:]], order)
    table = pd.concat([part.table for part in parts]).take(order).reset_index(drop=True)
    families = Families(seg.ONLY, keys.take(order).reset_index(drop=True), cells[order])
    return Summary(families, curve, table), order
