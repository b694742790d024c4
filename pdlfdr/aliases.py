"""These type aliases describe what the public functions accept."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike, NDArray
    from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy
    from xarray.core.groupby import DataArrayGroupBy, DatasetGroupBy


class Lazy(Protocol):
    """A Dask DataFrame or Series."""

    @property
    def npartitions(self) -> int: ...


Array: TypeAlias = "NDArray[Any]"
Series: TypeAlias = "pd.Series[Any]"
Index: TypeAlias = "pd.Index[Any]"
GroupBy: TypeAlias = "DataFrameGroupBy[Any, Any] | SeriesGroupBy[Any, Any]"
# A Vector is one flat column in memory.
Vector: TypeAlias = "Array | Series"

Frame: TypeAlias = "pd.DataFrame | Series | GroupBy"
Grid: TypeAlias = "xr.Dataset | xr.DataArray | DatasetGroupBy | DataArrayGroupBy"
Plain: TypeAlias = "Array | Sequence[Any]"
Data: TypeAlias = "Frame | Grid | xr.DataTree | Lazy | ArrayLike | Plain | Mapping[Any, ArrayLike]"

# A Spec gives a column, by its name or by its values.
Spec: TypeAlias = "Hashable | ArrayLike | Plain | Series | xr.DataArray | xr.Variable | Lazy"
# A grouping variable can also be a Grouper, or map the index to groups.
KeySpec: TypeAlias = "Spec | pd.Grouper | Callable[[Any], Hashable] | Mapping[Any, Hashable]"
Keys: TypeAlias = "KeySpec | Sequence[KeySpec]"
# A ByGroup holds a number for each group.
ByGroup: TypeAlias = "Mapping[Any, float] | Series"
FunctionOfP: TypeAlias = "Callable[[NDArray[np.float64]], ArrayLike]"
Seed: TypeAlias = "int | np.random.Generator | None"
Errors: TypeAlias = Literal["raise", "coerce"]
