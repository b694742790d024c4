"""Import this module to get ``.lfdr`` on Dask DataFrames and Series."""

from pdlfdr.accessors import LfdrAccessor as _Accessor
from pdlfdr.messages import optional as _optional

__all__: list[str] = []

_extensions = _optional("dask.dataframe.extensions", "dask")
_extensions.register_dataframe_accessor("lfdr")(_Accessor)
_extensions.register_series_accessor("lfdr")(_Accessor)
