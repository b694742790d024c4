"""Take flat arrays and families out of a user's container, and put results back."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd
import xarray as xr
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pdlfdr.containers.arrays import ArrayTable
from pdlfdr.containers.frames import FrameTable, GroupedTable
from pdlfdr.containers.grids import GridTable
from pdlfdr.containers.table import Table


def open_table(data: Any) -> Table:
    """The adapter for a container."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return FrameTable(data)
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return GroupedTable(data)
    if isinstance(data, xr.Dataset | xr.DataArray):
        return GridTable(data)
    dask_frames = sys.modules.get("dask.dataframe")
    if dask_frames and isinstance(data, dask_frames.DataFrame | dask_frames.Series):
        from pdlfdr.distributed.table import PartitionedTable

        return PartitionedTable(data)
    if isinstance(data, dict) or getattr(getattr(data, "dtype", None), "names", None):
        return FrameTable(pd.DataFrame(data))
    return ArrayTable(data)
