"""This is the only module that picks a container's adapter, and the back end that runs on it."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy
from xarray.core.groupby import GroupBy as XarrayGroupBy

from pdlfdr.aliases import Data
from pdlfdr.containers.adapters.arrays import ArrayTable
from pdlfdr.containers.adapters.frames import FrameTable
from pdlfdr.containers.adapters.grids import GridTable
from pdlfdr.containers.adapters.groupby import GroupedGrid, GroupedTable
from pdlfdr.containers.table import Table
from pdlfdr.containers.vectors import as_array
from pdlfdr.engine.operations import Backend


def is_grid(data: Data) -> bool:
    """Return whether the data is an xarray object, grouped or not."""
    return isinstance(data, xr.Dataset | xr.DataArray | XarrayGroupBy)


def open_data(data: Data) -> tuple[Table[Any], Backend]:
    """Return the adapter that reads a container, and the back end that computes on it."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return FrameTable(data), Backend()
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return GroupedTable(data), Backend()
    if isinstance(data, xr.Dataset | xr.DataArray | XarrayGroupBy):
        grid = GroupedGrid(data) if isinstance(data, XarrayGroupBy) else GridTable(data)
        if not grid.is_chunked:
            return grid, Backend()
        from pdlfdr.distributed import grids

        return grid, grids.OnChunks()
    dask_frames = sys.modules.get("dask.dataframe")
    if dask_frames and isinstance(data, dask_frames.DataFrame | dask_frames.Series):
        from pdlfdr.distributed import operations, table

        return table.PartitionedTable(data), operations.OnPartitions()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        masked = {name: as_array(v) for name, v in data.items() if isinstance(v, np.ndarray)}
        return FrameTable(pd.DataFrame(dict(data) | masked)), Backend()
    return ArrayTable(data), Backend()
