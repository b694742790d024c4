"""Tests so unlike the rest of their family that they say nothing of it, and must not move it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.effects.points import LARGEST_T, Points

# These three are round figures, wide enough that ordinary tables have no outliers.
_OUTLYING = 5  # an outlier is this many times beyond the bulk
_LEAST_Z = 4.0  # the bulk reaches at least this |z|
_LEAST_SPREAD = 2.0  # and at least this factor from the standard errors' geometric mean
# The bulk ends before the largest value, or before the largest one in this many.
_ONE_IN = 200
# However many tests have a larger |t|, they are beyond any doubt and any grid.
_ALWAYS_FAR = 1e6


class Limits(NamedTuple):
    """Per family, where the outliers begin."""

    least_log_se: Floats
    largest_log_se: Floats
    largest_t: Floats

    def has_odd_error(self, points: Points) -> Bools:
        too_small = points.log_se < self.least_log_se[points.family]
        return too_small | (points.log_se > self.largest_log_se[points.family])

    def is_far(self, points: Points) -> Bools:
        """The tests to leave unshrunk: clear results with an outlying size or standard error."""
        far = (np.abs(points.t) > self.largest_t[points.family]) | self.has_odd_error(points)
        far[far] = np.abs(points.take(far).z) > _LEAST_Z
        return far | (np.abs(points.t) >= LARGEST_T)


def limits(points: Points, n_families: int) -> Limits:
    centre = family_means(points, points.log_se, n_families)
    centred = points.log_se - centre[points.family]
    above = _limit(points, centred, np.log(_LEAST_SPREAD), n_families)
    below = _limit(points, -centred, np.log(_LEAST_SPREAD), n_families)
    size = np.abs(points.t)
    log_size = np.log(np.maximum(size, 1)) * (size < _ALWAYS_FAR)
    largest = np.exp(_limit(points, log_size, np.log(_LEAST_Z), n_families))
    return Limits(centre - below, centre + above, np.minimum(largest, _ALWAYS_FAR))


def family_means(points: Points, values: Floats, n_families: int) -> Floats:
    """The mean of a value over each family's tests, or 0 if it has none."""
    return points.sums(values, n_families) / np.maximum(points.sums(1.0, n_families), 1e-300)


def _limit(points: Points, logs: Floats, least: float, n_families: int) -> Floats:
    skipped = np.maximum(points.sums(1.0, n_families) // _ONE_IN, 1)
    large = np.flatnonzero(logs > least)
    large = large[np.lexsort((-logs[large], points.family[large]))]
    start = seg.starts(np.bincount(points.family[large], minlength=n_families))
    passed = np.append(0, points.count[large].cumsum())
    first = passed.searchsorted(passed[start[:-1]] + skipped, "right") - 1
    return np.asarray(np.log(_OUTLYING) + seg.pick(logs[large], first, first < start[1:], least))
