"""The door: the one place that picks a container's adapter, and the back end that runs on it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pdlfdr.aliases import Data
from pdlfdr.containers.adapters.arrays import ArrayTable
from pdlfdr.containers.adapters.frames import FrameTable
from pdlfdr.containers.adapters.grids import GridTable
from pdlfdr.containers.adapters.groupby import GroupedTable
from pdlfdr.containers.columns import Column
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Table
from pdlfdr.containers.vectors import as_array
from pdlfdr.engine import operations as in_memory
from pdlfdr.engine.assessment.forecasts import Assessment
from pdlfdr.engine.call import Call, Levels, Request, Scoring
from pdlfdr.engine.effects import Effects
from pdlfdr.engine.nulls import Nulls
from pdlfdr.engine.summary import Summary
from pdlfdr.engine.views import Drawing, View
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats.arrays.segments import Floats


class Backend(Protocol):
    """A module that has the operations of ``engine.operations``."""

    def columns(self, call: Call, request: Request) -> dict[str, Column]: ...
    def summary(self, call: Call, levels: Levels) -> Summary: ...
    def null_share(self, call: Call) -> tuple[Families, Floats]: ...
    def expectation(
        self, call: Call, psi: Callable[[Floats, Floats], ArrayLike]
    ) -> tuple[Families, Floats]: ...
    def assessment(self, call: Call, scoring: Scoring) -> Assessment: ...
    def p_values(self, call: Call, how: Conversion) -> dict[str, Column]: ...
    def effects(self, call: Call, how: Conversion) -> dict[str, Column]: ...
    def fit_effects(self, call: Call, how: Conversion) -> Effects: ...
    def null(self, call: Call, how: Conversion) -> Nulls: ...
    def compare(
        self, call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int
    ) -> pd.DataFrame: ...
    def null_rates(self, call: Call, scoring: Scoring) -> dict[str, Column]: ...
    def views(self, call: Call, drawing: Drawing) -> tuple[Families, list[View]]: ...


def open_data(data: Data) -> tuple[Table[Any], Backend]:
    """The adapter for a container, and its back end."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return FrameTable(data), in_memory
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return GroupedTable(data), in_memory
    if isinstance(data, xr.Dataset | xr.DataArray):
        variables = data.variables.values() if isinstance(data, xr.Dataset) else [data.variable]
        if not any(variable.chunks for variable in variables):
            return GridTable(data), in_memory
        from pdlfdr.distributed import grids

        return GridTable(data), grids
    dask_frames = sys.modules.get("dask.dataframe")
    if dask_frames and isinstance(data, dask_frames.DataFrame | dask_frames.Series):
        from pdlfdr.distributed import operations, table

        return table.PartitionedTable(data), operations
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        masked = {name: as_array(v) for name, v in data.items() if isinstance(v, np.ndarray)}
        return FrameTable(pd.DataFrame({**data, **masked})), in_memory
    return ArrayTable(data), in_memory
