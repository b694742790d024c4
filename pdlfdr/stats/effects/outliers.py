"""Outliers: tests so unlike the rest of their family that they are left out of its fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.effects.points import LARGEST_T, Points

# The next three are round figures, wide enough that ordinary tables have no outliers.
_OUTLYING = 5  # An outlier lies this many times beyond the bulk of its family's values.
CLEAR_Z = 4.0  # The bulk is taken to reach at least this |z|.
# The bulk of the standard errors reaches at least this factor from their geometric mean.
_LEAST_SPREAD = 2.0
# The bulk excludes the largest value, or in a large family the largest one in every this many.
_ONE_IN = 200
# A |t| above this is an outlier however many tests have it, since no grid could reach it.
ALWAYS_FAR = 1e6
# A p-value printed as "< .005" or less, whose z is above this, may be arbitrarily small. Such a
# bound is called a floor. A looser bound usually hides a value close to it: in linguistics papers
# parsed by statcheck, the median p-value behind "< .001" is 4e-8, but behind "< .05" it is .03.
_FLOOR_Z = 2.8
# A looser bound is a floor too if the smaller p-values number less than this share of the tests at
# the bound. If the bounds were significance stars, even null tests would give a ninth.
_FEW_BEYOND = 0.05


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
        far[far] = np.abs(points.take(far).z) > CLEAR_Z
        return far | (np.abs(points.t) >= LARGEST_T)


class Extent(NamedTuple):
    """Per family, the least and the largest values that were fitted."""

    lowest_t: Floats
    highest_t: Floats
    least_log_se: Floats
    largest_log_se: Floats
    least_open: Floats  # From this z on, a censored value has no upper limit.

    @classmethod
    def of(cls, points: Points, n_families: int, *, signed: bool) -> Extent:
        t = points.t if signed else np.abs(points.t)
        ends = np.full((4, n_families), -np.inf)
        columns = (-t if signed else t, t, -points.log_se, points.log_se)
        for end, values in zip(ends, columns, strict=True):
            np.maximum.at(end, points.family, values)
        least_open = np.full(n_families, _FLOOR_Z)
        if points.high is not None:
            is_bound = np.isinf(points.high) & (t < _FLOOR_Z)
            for bound in np.unique(t[is_bound].round(9))[::-1]:
                at = points.sums(is_bound & (np.abs(t - bound) < 1e-8), n_families)
                is_open = points.sums(t > bound + 1e-8, n_families) < _FEW_BEYOND * at
                least_open[is_open] = bound - 1e-8
        lowest, highest, least, largest = np.nan_to_num(ends, neginf=0)
        return cls(-lowest, highest, -least, largest, least_open)

    def closed(self, points: Points) -> Points:
        """Give an upper limit to the z of each censored value whose bound is not a floor.

        Authors who print "< .05" would have printed "< .01" if they could. So the p-value is taken
        to lie above the largest power of ten that is at most a fifth of the bound.
        """
        if points.low is None or points.high is None:
            return points
        is_loose = np.isinf(points.high) & (points.low < self.least_open[points.family])
        end = z_score(10 ** np.floor(np.log10(p_value(points.low).clip(1e-9) / BOUND_REACH) + 1e-9))
        return points._replace(high=np.where(is_loose, end, points.high))

    def is_outside(self, points: Points, *, with_errors: bool) -> Bools:
        """Flag new tests that lie far from all the fitted tests. A small |t| is never far."""
        low, high, least_log_se, largest_log_se, _ = (end[points.family] for end in self)
        reach = np.where(points.t > 0, high, -low).clip(0)
        is_odd = np.maximum(least_log_se - points.log_se, points.log_se - largest_log_se) > np.log(
            _OUTLYING
        )
        return np.asarray(
            (np.abs(points.t) > reach + np.maximum(reach / 2, CLEAR_Z)) | (is_odd & with_errors)
        )


def limits(points: Points, n_families: int) -> Limits:
    """Return each family's limits on |t| and the standard error, beyond which outliers lie."""
    mean_log_se = points.means(points.log_se, n_families)
    centred = points.log_se - mean_log_se[points.family]
    above = _limit(points, centred, np.log(_LEAST_SPREAD), n_families)
    below = _limit(points, -centred, np.log(_LEAST_SPREAD), n_families)
    size = np.abs(points.t)
    log_size = np.log(np.maximum(size, 1)) * (size < ALWAYS_FAR)
    largest = np.exp(_limit(points, log_size, np.log(CLEAR_Z), n_families))
    return Limits(mean_log_se - below, mean_log_se + above, np.minimum(largest, ALWAYS_FAR))


def _limit(points: Points, logs: Floats, least: float, n_families: int) -> Floats:
    """Return log(``_OUTLYING``) + max(the end of the bulk of ``logs``, ``least``), by family."""
    skipped = np.maximum(points.sums(1.0, n_families) // _ONE_IN, 1)
    large = np.flatnonzero(logs > least)
    large = large[np.lexsort((-logs[large], points.family[large]))]
    start = seg.starts(np.bincount(points.family[large], minlength=n_families))
    cumulative_count = np.append(0, points.count[large].cumsum())
    first = cumulative_count.searchsorted(cumulative_count[start[:-1]] + skipped, "right") - 1
    return np.asarray(np.log(_OUTLYING) + seg.pick(logs[large], first, first < start[1:], least))
