"""Standard errors that rest on few degrees of freedom, pulled toward those of the same design.

Tests share a *design* if they are of one family and have about the same degrees of freedom. The
true variances of a design are taken to follow a scaled inverse chi-square distribution with d0
degrees of freedom, which is fitted to the mean and variance of their logarithms.

References
----------
Smyth (2004), Stat. Appl. Genet. Mol. Biol. 3, article 3.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.effects import outliers
from pdlfdr.stats.effects.points import Points, join

# A design needs this many tests. With fewer, the variance of the logarithms is off by over a third.
_FEWEST = 20
# The degrees of freedom at which a new design begins: each band spans a factor of 1.5, which moves
# a standard error by a fifth. Beyond the last, an error is known to 3%.
_BANDS = 1.2 * 1.5 ** np.arange(16)
N_BANDS = len(_BANDS) + 1
# Errors that vary less than this share of what chance alone would give are not separate estimates:
# they share one variance, or were moderated already.
_LEAST_SCATTER = 0.5
# Errors that were moderated already must not be moderated again. They show by a lack of small
# values. The check takes the error of rank 1 + m // _ONE_IN among m, and fails if the fitted
# distribution expects over _MISSING times that many errors below it. Both numbers were tuned on the
# gene expression data in tests/benchmarks/effects.py.
_ONE_IN = 500
_MISSING = 4.0
# An error is too small for its design if the probability that any test of the design has so small
# an error by chance is under this.
_TOO_SMALL = 1e-3


class Variances(NamedTuple):
    """The distribution of the true variances, in each design that is moderated."""

    design: Ints
    d0: Floats
    log_scale: Floats
    # A larger error is left alone, since reducing it could make its test falsely significant.
    largest_log_se: Floats
    least_log_se: Floats  # A smaller error is left alone, since it belongs to a far larger study.

    def moderate(self, points: Points) -> Points:
        """The same estimates, with moderated errors and more degrees of freedom.

        With s² the reported variance and s0² the design's scale, the moderated variance is (df s² +
        d0 s0²) / (df + d0), on df + d0 degrees of freedom (Smyth 2004).
        """
        if points.df is None or not len(self.design):
            return points
        design = _design(points)
        at = np.minimum(self.design.searchsorted(design), len(self.design) - 1)
        applies = (self.design[at] == design) & (points.log_se <= self.largest_log_se[at])
        applies &= points.log_se >= self.least_log_se[at]
        d0 = np.where(applies, self.d0[at], 0)
        relative = np.exp(np.clip(self.log_scale[at] - 2 * points.log_se, -200, 200))
        factor = np.sqrt((points.df + d0 * relative) / (points.df + d0))
        return points._replace(
            t=points.t / factor,
            log_se=points.log_se + np.log(factor),
            df=points.df + d0,
            critical=None if points.critical is None else points.critical / factor,
            blur=None if points.blur is None else points.blur / factor,
        )


NONE = Variances(np.zeros(0, dtype=np.intp), *np.zeros((4, 0)))


def _design(points: Points) -> Ints:
    assert points.df is not None
    return points.family * N_BANDS + _BANDS.searchsorted(points.df)


def fit(
    points: Points,
    tests_per_row: Floats | float = 1.0,
    extra_df: int = 0,
    *,
    always: bool = False,
) -> Variances:
    """Fit the distribution of the true variances in each design, by the method of moments.

    With s² a reported variance, e = log s² − ψ(df / 2) + log(df / 2), and ψ the digamma function,
    the parameters d0 and s0² solve (Smyth 2004)

        ψ'(d0 / 2) = var(e) − mean ψ'(df / 2)
        log s0² = mean(e) + ψ(d0 / 2) − log(d0 / 2)

    Parameters
    ----------
    points : Points of (n_points,) arrays
        The tests, which must have degrees of freedom.
    tests_per_row : (n_points,) array or float
        Under selection, the number of tests that were run for each test that was reported.
    extra_df : int
        The degrees of freedom that the errors have in addition to ``points.df``.
    always : bool
        Whether to keep the designs that have few tests or that look moderated already.
    """
    from scipy.special import digamma, fdtr, fdtri, polygamma

    assert points.df is not None
    designs, design = np.unique(_design(points), return_inverse=True)
    n = len(designs)
    by_design = points._replace(family=design)
    limits = outliers.limits(by_design, n)
    rows = points.count * ~limits.has_odd_error(by_design)
    m = np.maximum(seg.sums(design, rows, n), 2)

    def mean(values: Floats | Bools) -> Floats:
        return by_design._replace(count=rows * tests_per_row).means(values, n)

    half_dfs, which = np.unique((points.df + extra_df) / 2, return_inverse=True)
    log_variance = 2 * points.log_se - (digamma(half_dfs) - np.log(half_dfs))[which]
    mean_log_variance = mean(log_variance)
    scatter = mean((log_variance - mean_log_variance[design]) ** 2) * m / (m - 1)
    by_chance = mean(polygamma(1, half_dfs)[which])
    # The trigamma function is inverted on this grid of d0 / 2.
    grid = np.geomspace(1e4, 1e-3, 2000)
    excess = np.log(np.maximum(scatter - by_chance, 1e-9))
    half_d0 = np.exp(np.interp(excess, np.log(polygamma(1, grid)), np.log(grid)))
    # The m tests of a design cannot support a d0 above m, so d0 is capped there.
    half_d0 = np.minimum(half_d0, m / 2)
    log_scale = mean_log_variance + digamma(half_d0) - np.log(half_d0)
    # An error above the largest that the design should have belongs to some other design.
    df = np.maximum(mean(np.minimum(points.df, _BANDS[-1])), 1e-3)
    with np.errstate(divide="ignore"):
        expected = (log_scale + np.log(fdtri(df, 2 * half_d0, 1 - 0.5 / m))) / 2
        least_log_se = (log_scale + np.log(fdtri(df, 2 * half_d0, _TOO_SMALL / m))).clip(-1e3) / 2
    kept = np.ones(n, dtype=bool)
    if not always:
        rank = m // _ONE_IN + 1
        smallest = _at_rank(by_design._replace(count=rows), points.log_se, rank)
        below = m * fdtr(df, 2 * half_d0, np.exp((2 * smallest - log_scale).clip(-200, 200)))
        # Earlier moderation adds the same fractional d0 to every test's degrees of freedom. So it
        # shows in many tests that share one fractional part.
        fraction = points.df % 1
        median = _at_rank(by_design._replace(count=rows), fraction, m / 2)
        is_shared = mean(np.abs(fraction - median[design]) < 1e-6) > 1 / 3
        is_fraction = is_shared & (np.abs(median - median.round()) > 1e-3)
        is_moderated = (
            (below > _MISSING * rank) | is_fraction | (scatter < _LEAST_SCATTER * by_chance)
        )
        kept = (m >= _FEWEST) & ~is_moderated
    largest = np.fmin(limits.largest_log_se, expected)
    return Variances(
        designs[kept], 2 * half_d0[kept], log_scale[kept], largest[kept], least_log_se[kept]
    )


def _at_rank(points: Points, values: Floats, rank: Floats) -> Floats:
    """In each design, the value that has this rank from below."""
    order = np.lexsort((values, points.family))
    passed = points.count[order].cumsum()
    sizes = points.sums(1.0, len(rank))
    at = passed.searchsorted(sizes.cumsum() - sizes + np.minimum(rank, sizes) - 1e-6)
    return np.asarray(values[order].take(at, mode="clip"))


def with_noise(points: Points, noise: Sequence[Floats], designs: Ints) -> Variances:
    """Fit the variances of some designs from the standard errors and the noise together.

    The noise u is an estimate minus its true effect, in standard errors. It counts as one more
    observation, so s² becomes s² (df + u²) / (df + 1). Since u is uncertain, ``noise`` holds
    several equally likely (n_points,) arrays of it.
    """
    assert points.df is not None
    count = points.count / len(noise)
    factors = (np.log((points.df + deviation**2) / (points.df + 1)) / 2 for deviation in noise)
    augmented = join([points._replace(log_se=points.log_se + log, count=count) for log in factors])
    variances = fit(augmented, extra_df=1, always=True)
    return Variances(*(column[np.isin(variances.design, designs)] for column in variances))  # type: ignore[arg-type]
