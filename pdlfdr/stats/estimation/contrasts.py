"""Differences and slopes of estimates, with intervals that hold for all of them at once.

References
----------
Šidák (1967), J. Am. Stat. Assoc. 62, 626-633.
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.sample import CANCELLATION
from pdlfdr.stats.arrays.segments import Floats, Ints

_MOST_BINS = 12  # of time in a family. More add little, and a rate's bias grows in small ones


class Estimates(NamedTuple):
    """One for each part. A part without one has NaN."""

    value: Floats
    size: Floats  # its number of tests
    df: Floats  # of its variance
    # A sparse matrix with a column for each part, whose cross product is their covariance.
    root: Any

    @classmethod
    def independent(cls, value: Floats, size: Floats, error: Floats) -> Estimates:
        from scipy import sparse

        value = np.where(np.isfinite(value + error), value, np.nan)
        root = sparse.diags(np.where(np.isnan(value), 0, error)).tocsc()
        return cls(value, size, np.full(len(value), np.inf), root)

    @classmethod
    def clustered(cls, value: Floats, influence: Floats, clusters: Clusters) -> Estimates:
        """From each test's influence. A cluster may have tests in several parts."""
        from scipy import sparse

        part = clusters.owner
        totals = np.where(np.isnan(value[part]), 0, clusters.totals(influence))
        shape = (int(clusters.label.max(initial=0)) + 1, len(value))
        root = sparse.coo_matrix((totals, (clusters.label, part)), shape).tocsc()
        df = np.maximum(clusters.n_clusters - 1.0, 1)
        return cls(value, seg.sums(clusters.family, clusters.weight, len(value)), df, root)

    @property
    def variance(self) -> Floats:
        return np.asarray(self.root.multiply(self.root).sum(axis=0)).ravel()

    def with_error(self, error: Floats) -> Estimates:
        """With a further standard error in each part, independent of all else."""
        from scipy import sparse

        value = np.where(np.isfinite(error), self.value, np.nan)
        more = sparse.diags(np.where(np.isnan(value), 0, error))
        return self._replace(value=value, root=sparse.vstack([self.root, more]).tocsc())

    def floored(self) -> Estimates:
        """No part's variance, times its size, is taken to be under the median of that over tests.

        A rate that is low by chance also has a low estimated variance, and would stand out.
        """
        known = ~np.isnan(self.value)
        if not known.any():
            return self
        per_test = (self.variance * self.size)[known]
        order = np.argsort(per_test)
        below = self.size[known][order].cumsum()
        typical = per_test[order][below.searchsorted(below[-1] / 2, "right")] / self.size.clip(1)
        return self.with_error(np.sqrt(np.maximum(typical - self.variance, 0)))


class Contrasts(NamedTuple):
    value: Floats
    variance: Floats
    df: Floats

    def tested(self, level: float, n_at_once: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The values, their lower and upper bounds, and their p-values."""
        from scipy.special import stdtr, stdtrit

        n = max(n_at_once, 1)
        error = np.sqrt(np.maximum(self.variance, 1e-300))
        df = np.clip(np.nan_to_num(self.df, nan=1e9), 1, 1e9)
        margin = stdtrit(df, 0.5 + level ** (1 / n) / 2) * error * (self.variance > 0)
        alone = 2 * stdtr(df, -np.abs(self.value) / error)
        with np.errstate(divide="ignore"):
            p = -np.expm1(n * np.log1p(-alone))
        return self.value, self.value - margin, self.value + margin, p

    def without_rounding_error(self, scale: Floats | float = 1.0) -> Contrasts:
        """Estimates that are equal by construction differ by 0. ``scale`` is a contrast's unit."""
        is_zero = np.abs(self.value) < CANCELLATION * scale
        return self._replace(value=np.where(is_zero, 0.0, self.value))


def weighted(estimates: Estimates, row: Ints, part: Ints, weight: Floats, n: int) -> Contrasts:
    """``n`` weighted sums: each entry adds ``weight`` times a part's estimate to a row."""
    from scipy import sparse

    matrix = sparse.coo_matrix((weight, (part, row)), (len(estimates.value), n)).tocsc()
    root = estimates.root @ matrix
    own = weight**2 * estimates.variance[part]
    df = seg.ratio(seg.sums(row, own, n) ** 2, seg.sums(row, own**2 / estimates.df[part], n))
    value = seg.sums(row, weight * estimates.value[part], n)
    value = np.where(seg.sums(row, None, n) > 0, value, np.nan)
    return Contrasts(value, np.asarray(root.multiply(root).sum(axis=0)).ravel(), df)


def between(estimates: Estimates, first: Ints, second: Ints) -> Contrasts:
    """The differences of some pairs. It needs only the covariances with the parts in ``second``."""
    others, column = np.unique(second, return_inverse=True)
    covariance = (estimates.root.T @ estimates.root[:, others]).toarray()[first, column]
    variance = estimates.variance
    total = variance[first] + variance[second]
    by_df = variance**2 / estimates.df
    return Contrasts(
        estimates.value[first] - estimates.value[second],
        np.where(first == second, 0, total - 2 * covariance),
        seg.ratio(total**2, by_df[first] + by_df[second]),
    )


def from_mean(estimates: Estimates) -> Contrasts:
    """Each estimate less the plain mean of those that are known."""
    known = ~np.isnan(estimates.value)
    k = known.sum()
    if k < 2:
        return Contrasts(*np.full((3, len(known)), np.nan))
    mean = estimates.root @ (known / k)
    variance = estimates.variance
    shared = variance * known / k**2
    own = variance * (1 - 1 / k) ** 2
    df = seg.ratio(
        (own + shared.sum() - shared) ** 2,
        (own**2 - shared**2) / estimates.df + (shared**2 / estimates.df).sum(),
    )
    variance = variance - 2 * (estimates.root.T @ mean) + mean @ mean
    return Contrasts(estimates.value - estimates.value[known].mean(), variance, df)


def slopes(estimates: Estimates, time: Floats, family: Ints, n: int) -> Contrasts:
    """Each family's least-squares slope through its parts.

    The weights are the parts' sizes. Their estimated variances rise with the estimates themselves,
    and as weights would favour the low ones.
    """
    part = np.flatnonzero(~np.isnan(estimates.value))
    part = part[seg.sums(family[part], None, n)[family[part]] > 1]
    row = family[part]
    size = estimates.size[part]
    apart = time[part] - seg.ratio(seg.sums(row, size * time[part], n), seg.sums(row, size, n))[row]
    weight = size * apart / seg.sums(row, size * apart**2, n)[row]
    slope = weighted(estimates, row, part, weight, n)
    return slope.without_rounding_error(seg.sums(row, np.abs(weight), n))


def time_bins(time: Floats, fewest: int) -> Ints:
    """Bins of about equal size for one family's tests, of at least ``fewest`` where times allow."""
    n_bins = int(np.clip(len(time) // fewest, 2, _MOST_BINS))
    _, which, count = np.unique(time, return_inverse=True, return_counts=True)
    if len(count) <= n_bins and count.min() >= fewest:
        return which
    middle = (count.cumsum() - count / 2) / len(time)
    return np.unique((middle * n_bins).astype(np.intp), return_inverse=True)[1][which]
