"""Any array-like as a NumPy array or a Series, with its entries untouched."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array, Spec, Vector

V = TypeVar("V", bound=Vector)


def as_array(values: Spec) -> Vector:
    """Masks become missing values, bytes get the machine's order, and lists keep their types."""
    if isinstance(values, np.ma.MaskedArray):
        data, mask = native(np.asarray(values)), np.ma.getmaskarray(values)
        if not mask.any():
            return data
        filled = data.astype(data.dtype if data.dtype.kind in "fmM" else object)
        filled[mask] = None if data.dtype.kind in "mM" else np.nan
        return filled
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return native(pd.Series(values.to_flat_index() if isinstance(values, pd.Index) else values))
    if isinstance(values, list | tuple):
        return _from_list(values)
    return native(np.asarray(values))


def _unmasked(item: Any) -> Any:
    """An entry of a list. NumPy would drop its masks, and widen its float32 numbers."""
    if isinstance(item, np.ndarray):
        array = np.asarray(as_array(item))
        return (
            array[()]
            if array.ndim == 0
            else [_unmasked(part) for part in array]
            if array.ndim > 1
            else list(array)
        )
    return type(item)(map(_unmasked, item)) if type(item) in (list, tuple) else item


def _from_list(values: Sequence[Any]) -> Array:
    kinds = set(map(type, values))
    if kinds == {np.ndarray} and len({(part.dtype, part.shape) for part in values}) == 1:
        return native(np.array(values))
    if any(issubclass(kind, np.ndarray | list | tuple) for kind in kinds):
        values = [_unmasked(item) for item in values]
    array = np.array(values, dtype=object)
    plain = pd.api.types.infer_dtype(array.ravel(), skipna=False)
    same = plain in ("integer", "boolean") or (
        plain == "floating" and len(set(map(type, array.flat))) == 1
    )
    return np.array(values) if same else array


def native(values: V) -> V:
    """In the machine's byte order, which pandas needs. FITS and NetCDF files have the other."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return cast(V, values.astype(dtype.newbyteorder("=")))
    return values


def is_numeric(column: object) -> bool:
    return getattr(getattr(column, "dtype", None), "kind", "O") in "fiub"
