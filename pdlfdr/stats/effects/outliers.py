"""Tests so unlike the rest of their family that they say nothing of it, and must not move it."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# An outlier is this many times beyond the bulk. The bulk reaches at least the second figure in |z|,
# and the third as a factor from the standard errors' geometric mean. They are round figures, wide
# enough that ordinary tables have no outliers.
_OUTLYING, _LEAST_Z, _LEAST_SPREAD = 5, 4.0, 2.0


def centre(values: Floats, counted: Bools, family: Ints, n_families: int) -> Floats:
    """Less the mean of the family's counted values."""
    total, n = (seg.sums(family[counted], what, n_families) for what in (values[counted], None))
    return np.asarray(values - (total / np.maximum(n, 1))[family])


def among_errors(log_se: Floats, family: Ints, n_families: int) -> Ints:
    """1 for a standard error far above the others, -1 for one far below, and otherwise 0."""
    centred = centre(log_se, np.isfinite(log_se), family, n_families)
    above, below = (
        _beyond(side * centred, np.log(_LEAST_SPREAD), family, n_families) for side in (1, -1)
    )
    return np.asarray(above.astype(np.int8) - below)


def among_statistics(z: Floats, odd_error: Bools, family: Ints, n_families: int) -> Bools:
    """The tests to leave unshrunk: a far z, or a clear one with an outlying standard error."""
    size = np.log(np.maximum(np.abs(z), 1))
    far = _beyond(size, np.log(_LEAST_Z), family, n_families)
    return np.asarray(far | (odd_error & (np.abs(z) > _LEAST_Z)))


def _beyond(logs: Floats, least: float, family: Ints, n_families: int) -> Bools:
    """The bulk ends before the largest value, or before the largest half percent."""
    m = seg.sums(family, None, n_families).astype(np.intp)
    large = np.flatnonzero(logs > least)
    ordered = logs[large][np.lexsort((-logs[large], family[large]))]
    start = seg.starts(np.bincount(family[large], minlength=n_families))
    skipped = np.maximum(m // 200, 1)
    bulk = seg.pick(ordered, start[:-1] + skipped, skipped < np.diff(start), least)
    return np.asarray(logs > np.log(_OUTLYING) + bulk[family])
