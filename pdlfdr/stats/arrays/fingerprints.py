"""Numbers that look random, but depend on a row's contents alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays.segments import CHUNK, Floats

# The steps of SplitMix64's finaliser (Steele, Lea and Flood 2014): a shift, and then a multiplier.
_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def fingerprint(columns: Sequence[NDArray[np.uint64] | Floats], seed: int = 1) -> Floats:
    """For each row of some columns of 64 bits, a number that is as if uniform on [0, 1)."""
    out = np.empty(len(columns[0]))
    for first in range(0, len(out), CHUNK):
        part = slice(first, first + CHUNK)
        state = np.full(len(out[part]), seed, dtype=np.uint64)
        for column in columns:
            state += column[part].view(np.uint64)
            for shift, multiplier in _STEPS:
                state ^= state >> np.uint64(shift)
                state *= np.uint64(multiplier)
        out[part] = (state >> np.uint64(11)) * 2.0**-53
    return out
