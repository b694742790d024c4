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

# A family's times are divided into at most this many bins. More bins add little, and the bias of a
# rate grows as the bins get smaller.
_MOST_BINS = 12


class Estimates(NamedTuple):
    """This class holds an estimate for each group of tests, or NaN, and their covariance."""

    value: Floats
    size: Floats  # This is the number of tests in each group.
    df: Floats  # These are the degrees of freedom of each group's estimated variance.
    # This sparse matrix R has a column for each group. RᵀR is the covariance of the estimates.
    root: Any

    @classmethod
    def independent(cls, value: Floats, size: Floats, error: Floats) -> Estimates:
        """Build independent estimates from their standard errors, ``error``."""
        from scipy import sparse

        value = np.where(np.isfinite(value + error), value, np.nan)
        root = sparse.diags_array(np.where(np.isnan(value), 0, error)).tocsc()
        return cls(value, size, np.full(len(value), np.inf), root)

    @classmethod
    def clustered(cls, value: Floats, influence: Floats, clusters: Clusters) -> Estimates:
        """Build estimates with a cluster-robust covariance, from each test's influence.

        A cluster may have tests in several groups, which makes their estimates correlated.
        """
        from scipy import sparse

        group = clusters.owner
        totals = np.where(np.isnan(value[group]), 0, clusters.totals(influence))
        shape = (int(clusters.label.max(initial=0)) + 1, len(value))
        root = sparse.csc_array((totals, (clusters.label, group)), shape)
        df = np.maximum(clusters.n_clusters - 1.0, 1)
        return cls(value, seg.sums(clusters.family, clusters.weight, len(value)), df, root)

    @property
    def variance(self) -> Floats:
        return np.asarray((self.root**2).sum(axis=0))

    def with_error(self, error: Floats) -> Estimates:
        """Add an independent source of noise, with standard error ``error``, to each group."""
        from scipy import sparse

        value = np.where(np.isfinite(error), self.value, np.nan)
        extra_root = sparse.diags_array(np.where(np.isnan(value), 0, error))
        return self._replace(value=value, root=sparse.vstack([self.root, extra_root]).tocsc())

    def floored(self) -> Estimates:
        """Raise each variance to at least median(n × variance) / n, for a group of n tests.

        The median is weighted by n. Without this floor, a rate that is low by chance would also
        have a low estimated variance, and would wrongly stand out.
        """
        known = ~np.isnan(self.value)
        if not known.any():
            return self
        per_test = (self.variance * self.size)[known]
        order = np.argsort(per_test)
        cumulative_size = self.size[known][order].cumsum()
        floor = per_test[order][
            cumulative_size.searchsorted(cumulative_size[-1] / 2, "right")
        ] / self.size.clip(1)
        return self.with_error(np.sqrt(np.maximum(floor - self.variance, 0)))


class Contrasts(NamedTuple):
    """This class holds linear combinations of estimates, as arrays of one shape."""

    value: Floats
    variance: Floats
    df: Floats

    def tested(self, level: float, n_at_once: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the values, their lower and upper bounds, and their p-values.

        Both the intervals and the p-values allow for n = ``n_at_once`` comparisons, by the
        correction of Šidák (1967). Each Student's t interval has the level ``level``^(1/n), and an
        unadjusted p-value p becomes 1 − (1 − p)^n.
        """
        from scipy.special import stdtr, stdtrit

        n = max(n_at_once, 1)
        standard_error = np.sqrt(np.maximum(self.variance, 1e-300))
        df = np.clip(np.nan_to_num(self.df, nan=1e9), 1, 1e9)
        margin = stdtrit(df, 0.5 + level ** (1 / n) / 2) * standard_error * (self.variance > 0)
        unadjusted = 2 * stdtr(df, -np.abs(self.value) / standard_error)
        with np.errstate(divide="ignore"):
            p = -np.expm1(n * np.log1p(-unadjusted))
        return self.value, self.value - margin, self.value + margin, p

    def without_rounding_error(self, scale: Floats | float = 1.0) -> Contrasts:
        """Set to 0 the contrasts that are mere rounding error, relative to ``scale``."""
        is_zero = np.abs(self.value) < CANCELLATION * scale
        return self._replace(value=np.where(is_zero, 0.0, self.value))


def weighted(estimates: Estimates, row: Ints, group: Ints, weight: Floats, n: int) -> Contrasts:
    """Return ``n`` weighted sums of the estimates.

    ``row``, ``group`` and ``weight`` have one entry for each term. Term i adds ``weight[i]`` times
    the estimate of ``group[i]`` to the sum ``row[i]``. With v the variance of each term, the
    degrees of freedom are those of Satterthwaite (1946):

        (Σ v)² / Σ (v² / df)
    """
    from scipy import sparse

    matrix = sparse.csc_array((weight, (group, row)), (len(estimates.value), n))
    root = estimates.root @ matrix
    term_variance = weight**2 * estimates.variance[group]
    df = seg.ratio(
        seg.sums(row, term_variance, n) ** 2,
        seg.sums(row, term_variance**2 / estimates.df[group], n),
    )
    value = seg.sums(row, weight * estimates.value[group], n)
    value = np.where(seg.sums(row, None, n) > 0, value, np.nan)
    return Contrasts(value, (root**2).sum(axis=0), df)


def between(estimates: Estimates, first: Ints, second: Ints) -> Contrasts:
    """Return the differences ``first`` − ``second``, for two index arrays of equal length.

    The variance is v(first) + v(second) − 2 cov, and the degrees of freedom are Satterthwaite's. To
    save memory, only the covariances with the groups in ``second`` are computed.
    """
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
    """Return each estimate minus the unweighted mean of the k estimates that are not NaN.

    The contrast has the weight 1 − 1/k on the group itself, and −1/k on every other group. Its
    variance and degrees of freedom are as in ``weighted``, but need no k × k matrix.
    """
    known = ~np.isnan(estimates.value)
    k = known.sum()
    if k < 2:
        return Contrasts(*np.full((3, len(known)), np.nan))
    mean = estimates.root @ (known / k)
    variance = estimates.variance
    other_term_variance = variance * known / k**2
    own_term_variance = variance * (1 - 1 / k) ** 2
    df = seg.ratio(
        (own_term_variance + other_term_variance.sum() - other_term_variance) ** 2,
        (own_term_variance**2 - other_term_variance**2) / estimates.df
        + (other_term_variance**2 / estimates.df).sum(),
    )
    variance = variance - 2 * (estimates.root.T @ mean) + mean @ mean
    return Contrasts(estimates.value - estimates.value[known].mean(), variance, df)


def slopes(estimates: Estimates, time: Floats, family: Ints, n: int) -> Contrasts:
    """Return each family's weighted least-squares slope of its groups' estimates on time.

        slope = Σ size (time − t̄) value / Σ size (time − t̄)²

    Here t̄ is the mean time, weighted by size. Inverse variances would be poor weights: a rate's
    estimated variance rises with the estimate, so they would favour the low estimates.

    ``time`` and ``family`` have shape (n_groups,). The result has an entry for each of the ``n``
    families, which is NaN if the family has fewer than two estimates.
    """
    group = np.flatnonzero(~np.isnan(estimates.value))
    group = group[seg.sums(family[group], None, n)[family[group]] > 1]
    row = family[group]
    size = estimates.size[group]
    centred_time = (
        time[group] - seg.ratio(seg.sums(row, size * time[group], n), seg.sums(row, size, n))[row]
    )
    weight = size * centred_time / seg.sums(row, size * centred_time**2, n)[row]
    slope = weighted(estimates, row, group, weight, n)
    return slope.without_rounding_error(seg.sums(row, np.abs(weight), n))


def time_bins(time: Floats, fewest: int) -> Ints:
    """Return a time bin for each of one family's tests.

    The bins are of about equal size, and hold at least ``fewest`` tests where the times allow.
    """
    n_bins = int(np.clip(len(time) // fewest, 2, _MOST_BINS))
    _, which, count = np.unique(time, return_inverse=True, return_counts=True)
    if len(count) <= n_bins and count.min() >= fewest:
        return which
    middle = (count.cumsum() - count / 2) / len(time)
    return np.unique((middle * n_bins).astype(np.intp), return_inverse=True)[1][which]
