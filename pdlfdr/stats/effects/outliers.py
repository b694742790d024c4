"""Tests so unlike the rest of their family that they say nothing of it, and must not move it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# These three are round figures, wide enough that ordinary tables have no outliers.
_OUTLYING = 5  # an outlier is this many times beyond the bulk
_LEAST_Z = 4.0  # the bulk reaches at least this |z|
_LEAST_SPREAD = 2.0  # and at least this factor from the standard errors' geometric mean
# The bulk ends before the largest value, or before the largest one in this many.
_ONE_IN = 200


class Limits(NamedTuple):
    """Per family, where the outliers begin."""

    least_log_se: Floats
    largest_log_se: Floats
    largest_z: Floats

    def has_odd_error(self, log_se: Floats, family: Ints) -> Bools:
        return (log_se < self.least_log_se[family]) | (log_se > self.largest_log_se[family])

    def is_far(self, z: Floats, log_se: Floats, family: Ints) -> Bools:
        """The tests to leave unshrunk: a far z, or a clear one with an outlying standard error."""
        size = np.abs(z)
        is_odd = self.has_odd_error(log_se, family)
        return (size > self.largest_z[family]) | (is_odd & (size > _LEAST_Z))


def limits(z: Floats, log_se: Floats, family: Ints, n_families: int) -> Limits:
    centre = family_means(log_se, np.isfinite(log_se), family, n_families)
    centred = log_se - centre[family]
    above = _limit(centred, np.log(_LEAST_SPREAD), family, n_families)
    below = _limit(-centred, np.log(_LEAST_SPREAD), family, n_families)
    log_z = _limit(np.log(np.maximum(np.abs(z), 1)), np.log(_LEAST_Z), family, n_families)
    return Limits(centre - below, centre + above, np.exp(log_z))


def family_means(values: Floats, counted: Bools, family: Ints, n_families: int) -> Floats:
    """The mean of each family's counted values, or 0 if it has none."""
    total = seg.sums(family[counted], values[counted], n_families)
    return total / np.maximum(seg.sums(family[counted], None, n_families), 1)


def _limit(logs: Floats, least: float, family: Ints, n_families: int) -> Floats:
    m = seg.sums(family, None, n_families).astype(np.intp)
    large = np.flatnonzero(logs > least)
    ordered = logs[large][np.lexsort((-logs[large], family[large]))]
    start = seg.starts(np.bincount(family[large], minlength=n_families))
    skipped = np.maximum(m // _ONE_IN, 1)
    bulk = seg.pick(ordered, start[:-1] + skipped, skipped < np.diff(start), least)
    return np.asarray(np.log(_OUTLYING) + bulk)
