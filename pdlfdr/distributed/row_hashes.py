"""A hash of each row's values, by which the row's result is looked up.

The same row may have other types in another partition: one missing value turns integers into
floats, and booleans into objects. So the hash depends on the values, and not on their types.
"""

from __future__ import annotations

from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdlfdr.aliases import Array, Series
from pdlfdr.stats.arrays.hashing import scramble

Bits: TypeAlias = NDArray[np.uint64]
_MISSING = np.uint64(2**64 - 1)  # No number has this pattern of bits.


def hashes_of(frame: pd.DataFrame) -> Array:
    """Return a 106-bit hash of each row, as a complex number, which can be sorted and searched."""
    columns = [_bits(column) for _, column in frame.items()]
    halves = []
    for seed in (1, 2):
        state = np.full(len(frame), seed, dtype=np.uint64)
        for column in columns:
            state = scramble(state + column)
        halves.append((state >> np.uint64(11)).astype(float))
    return np.asarray(halves[0] + 1j * halves[1])


def _bits(column: Series) -> Bits:
    if column.dtype.kind in "fiub":
        values = column.to_numpy(np.float64, na_value=np.nan) + 0.0  # Adding 0.0 turns -0 into 0.
        # Distinct integers from 2**53 on, such as identifiers, can have the same float. So they are
        # hashed as text below.
        if column.dtype.kind == "f" or not (np.abs(values) >= 2**53).any():
            return np.where(np.isnan(values), _MISSING, values.view(np.uint64))
    codes, distinct = pd.factorize(column)
    items = np.asarray(distinct, dtype=object)
    texts = [int(item) if isinstance(item, Integral) else item for item in items]
    bits = pd.util.hash_array(np.array(list(map(repr, texts)), dtype=object), categorize=False)
    is_number = np.array([_is_a_float(item) for item in items], dtype=bool)
    bits[is_number] = (items[is_number].astype(np.float64) + 0.0).view(np.uint64)
    return np.asarray(np.append(bits, _MISSING)[codes], np.uint64)


def _is_a_float(item: object) -> bool:
    if isinstance(item, Integral):
        return abs(int(item)) < 2**53
    return isinstance(item, Real | np.bool_)
