"""Any array-like as a NumPy array or a Series, with its entries untouched."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array, Spec, Vector

V = TypeVar("V", bound=Vector)


def as_array(values: Spec) -> Vector:
    """Return any array-like as a NumPy array or a Series.

    Masked entries become missing values, the byte order becomes the machine's, and the entries of a
    list keep their types.
    """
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
    """Turn the arrays within a list's entry into lists, with missing values for masked entries.

    If NumPy converted the nested list itself, it would drop the masks and widen float32 numbers.
    """
    if isinstance(item, np.ndarray):
        array = np.asarray(as_array(item))
        return (
            array[()]
            if array.ndim == 0
            else [_unmasked(row) for row in array]
            if array.ndim > 1
            else list(array)
        )
    return type(item)(map(_unmasked, item)) if type(item) in (list, tuple) else item


def _from_list(values: Sequence[Any]) -> Array:
    """Return a list as an array, which holds objects unless the entries are numbers of one type."""
    kinds = set(map(type, values))
    if kinds == {np.ndarray} and len({(row.dtype, row.shape) for row in values}) == 1:
        return native(np.array(values))
    if any(issubclass(kind, np.ndarray | list | tuple) for kind in kinds):
        values = [_unmasked(item) for item in values]
    array = np.array(values, dtype=object)
    inferred_type = pd.api.types.infer_dtype(array.ravel(), skipna=False)
    has_one_type = inferred_type in ("integer", "boolean") or (
        inferred_type == "floating" and len(set(map(type, array.flat))) == 1
    )
    return np.array(values) if has_one_type else array


def native(values: V) -> V:
    """Return the values in the machine's byte order, which pandas needs.

    FITS and NetCDF files store numbers in the opposite order.
    """
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return cast(V, values.astype(dtype.newbyteorder("=")))
    return values


def is_numeric(column: object) -> bool:
    return getattr(getattr(column, "dtype", None), "kind", "O") in "fiub"
