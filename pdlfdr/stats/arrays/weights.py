"""How many tests a row stands for: by ``weights=``, and under selection. Not in the paper.

A test whose two-sided p-value has the z-score z is reported with the relative chance

    w(z) = 1/k + (1 − 1/k) Φ((|z| − c) / s),

where k is the selection ratio, and c and s are the midpoint and the width of the rise from 1/k
to 1. A width of 0 is the step of Mathur and VanderWeele (2020), at ``selection_at``.

The test's row therefore stands for 1 / w tests. That number is the row's *weight*, and every model
allows for selection through it.

References
----------
Kish (1965), Survey Sampling, Wiley.
Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, 1091-1119.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints


def z_score(p: Floats | float) -> Floats:
    """Return the |z| whose two-sided p-value is ``p``."""
    from scipy.special import ndtri

    return np.asarray(-ndtri(np.asarray(p) / 2))


def p_value(z: Floats | float) -> Floats:
    """Return the two-sided p-value of a z-score of 0 or more."""
    from scipy.special import ndtr

    return np.asarray(2 * ndtr(-np.asarray(z)))


def effective(weight: Floats, family: Ints, n_families: int) -> Floats | None:
    """Rescale the user's weights so that Σ w = Σ w² in each family, or return None if equal.

    Their sum is then Kish's (1965) effective number of tests, (Σ w)² / Σ w². A weighted count has
    about the variance of an unweighted count of that size, so every model can treat it as an
    ordinary count. ``weight``, ``family`` and the result have shape (n_tests,).
    """
    largest = np.zeros(n_families)
    np.maximum.at(largest, family, weight)
    relative = weight / np.where(largest > 0, largest, 1)[family]
    if (relative == 1).all():
        return None
    total, squares = (seg.sums(family, values, n_families) for values in (relative, relative**2))
    return relative * (total / np.maximum(squares, 1))[family]


class Selection(NamedTuple):
    """This class holds each family's w(z), as (n_families,) arrays."""

    ratio: Floats  # This is k in the module's formula.
    midpoint: Floats  # This is the p-value whose z-score is c.
    width: Floats  # This is s.

    @classmethod
    def step(cls, ratio: Floats, reporting: Reporting) -> Selection:
        """Return the selection whose w jumps from 1 / ratio to 1 at ``selection_at``."""
        n = len(ratio)
        return cls(ratio, np.full(n, reporting.selection_at or 1.0), np.zeros(n))

    def take(self, families: Ints | slice) -> Selection:
        return Selection(*(values[families] for values in self))

    def weight(self, x: Floats, family: Ints, reporting: Reporting) -> Floats:
        """Return 1 / w at analysed p-values. ``family`` is as long as ``x``, or of length 1."""
        from scipy.special import ndtr

        ratio = self.ratio[family]
        step = np.where(x > reporting.selection_threshold, ratio, 1.0)
        if not self.width.any():
            return step
        width = self.width[family]
        # A rounded value is analysed at the top of its interval, and weighted at the middle.
        z = z_score(np.maximum(x - reporting.rounding_width / 2, 0))
        rise = ndtr((z - z_score(self.midpoint)[family]) / np.where(width > 0, width, 1))
        return np.where(width > 0, ratio / (1 + (ratio - 1) * rise), step)

    def at_points(self, sample: Sample, reporting: Reporting) -> Floats:
        """Return the weight of the rows at each point of a sample."""
        x = sample.x
        family = seg.ONLY if sample.n_families == 1 else seg.group_ids(sample.start)
        weight = self.weight(x, family, reporting)
        if reporting.ranges is None:
            return weight
        # The rows at a point were spread over the gap below it.
        middle = x - seg.differences(x, seg.first_indices(sample.start)) / 2
        return np.where(self.width[family] > 0, self.weight(middle, family, reporting), weight)

    def weigh(self, rows: Sample, reporting: Reporting) -> Sample:
        """Return the sample of all tests that were run, by giving each row the weight 1 / w."""
        points = rows.distinct()
        unreported = points.weights() * (self.at_points(points, reporting) - 1)
        rank = points.ranks() + seg.scan(np.add, unreported, points.start)
        tests = Sample(points.x, points.start, points.m, rank)
        return Sample(tests.x, tests.start, tests.present + self.ratio * rows.absent, rank)

    def weigh_count(self, n_rows: Floats, rows: Sample, reporting: Reporting) -> Floats:
        """Return, per family, the number of tests that its ``n_rows`` smallest p-values
        stand for.
        """
        points = rows.distinct()
        weight = points.weights()
        included = np.clip(points.each(n_rows) - (points.ranks() - weight), 0, weight)
        unreported = included * (self.at_points(points, reporting) - 1)
        return n_rows + seg.sums(seg.group_ids(points.start), unreported, points.n_families)
