"""Tell type checkers which container comes back for which input. These do nothing at run time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, TypeAlias, overload

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from numpy.typing import NDArray
    from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

    from pdlfdr.stats.arrays.segments import Floats

    Grid: TypeAlias = xr.Dataset | xr.DataArray
    Frame: TypeAlias = (
        pd.DataFrame | pd.Series[Any] | DataFrameGroupBy[Any, Any] | SeriesGroupBy[Any, Any]
    )
    Plain: TypeAlias = NDArray[Any] | list[Any]

P = ParamSpec("P")


class GivesValues(Protocol[P]):
    @overload
    def __call__(self, data: Grid, *args: P.args, **kwargs: P.kwargs) -> xr.DataArray: ...
    @overload
    def __call__(self, data: Frame, *args: P.args, **kwargs: P.kwargs) -> pd.Series[float]: ...
    @overload
    def __call__(self, data: Plain, *args: P.args, **kwargs: P.kwargs) -> Floats: ...
    @overload
    def __call__(self, data: Any, *args: P.args, **kwargs: P.kwargs) -> Any: ...


class GivesTable(Protocol[P]):
    @overload
    def __call__(self, data: Grid, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset: ...
    @overload
    def __call__(self, data: Frame | Plain, *args: P.args, **kwargs: P.kwargs) -> pd.DataFrame: ...
    @overload
    def __call__(self, data: Any, *args: P.args, **kwargs: P.kwargs) -> Any: ...


def values(function: Callable[Concatenate[Any, P], Any]) -> GivesValues[P]:
    return function  # type: ignore[return-value]


def table(function: Callable[Concatenate[Any, P], Any]) -> GivesTable[P]:
    return function  # type: ignore[return-value]
