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
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import outliers
from pdlfdr.stats.effects.points import Points, join

# The variance of fewer logarithms is off by more than a third.
_FEWEST = 20
# The degrees of freedom at which a new design begins: each band spans a factor of 1.5, which moves
# a standard error by a fifth. Beyond the last, an error is known to 3%.
_BANDS = 1.2 * 1.5 ** np.arange(16)
# Errors that vary less than this share of what chance alone would give are not separate estimates:
# they share one variance, or were moderated already.
_LEAST_SCATTER = 0.5


class Variances(NamedTuple):
    """The distribution of the true variances, in each design that is moderated."""

    design: Ints
    d0: Floats
    log_scale: Floats
    largest_log_se: Floats  # pulling a larger one down would make it significant

    def moderate(self, points: Points) -> Points:
        """The same estimates, with moderated errors and more degrees of freedom."""
        if points.df is None or not len(self.design):
            return points
        design = _design(points)
        at = np.minimum(self.design.searchsorted(design), len(self.design) - 1)
        applies = (self.design[at] == design) & (points.log_se <= self.largest_log_se[at])
        d0 = np.where(applies, self.d0[at], 0)
        relative = np.exp(np.clip(self.log_scale[at] - 2 * points.log_se, -200, 200))
        factor = np.sqrt((points.df + d0 * relative) / (points.df + d0))
        return points._replace(
            t=points.t / factor,
            log_se=points.log_se + np.log(factor),
            df=points.df + d0,
            critical=None if points.critical is None else points.critical / factor,
        )


NONE = Variances(np.zeros(0, dtype=np.intp), *np.zeros((3, 0)))


def _design(points: Points) -> Ints:
    assert points.df is not None
    return points.family * (len(_BANDS) + 1) + _BANDS.searchsorted(points.df)


def fit(points: Points, tests_per_row: Floats | float = 1.0, extra_df: int = 0) -> Variances:
    """Under selection, each row stands for ``tests_per_row`` of the tests that were run.

    ``extra_df`` says that the errors rest on so many more observations than their design has.
    """
    from scipy.special import digamma, fdtri, polygamma

    assert points.df is not None
    designs, design = np.unique(_design(points), return_inverse=True)
    n = len(designs)
    by_design = points._replace(family=design)
    limits = outliers.limits(by_design, n)
    rows = points.count * ~limits.has_odd_error(by_design)
    m = np.maximum(seg.sums(design, rows, n), 2)

    def mean(values: Floats) -> Floats:
        return outliers.family_means(by_design._replace(count=rows * tests_per_row), values, n)

    halves, which = np.unique((points.df + extra_df) / 2, return_inverse=True)
    log_variance = 2 * points.log_se - (digamma(halves) - np.log(halves))[which]
    centre = mean(log_variance)
    scatter = mean((log_variance - centre[design]) ** 2) * m / (m - 1)
    by_chance = mean(polygamma(1, halves)[which])
    grid = np.geomspace(1e4, 1e-3, 2000)  # of d0 / 2, on which the trigamma function is inverted
    excess = np.log(np.maximum(scatter - by_chance, 1e-9))
    half = np.exp(np.interp(excess, np.log(polygamma(1, grid)), np.log(grid)))
    # A design of m tests cannot show that its variances are more alike than m degrees of freedom.
    half = np.minimum(half, m / 2)
    log_scale = centre + digamma(half) - np.log(half)
    # An error above the largest that the design should have belongs to some other design.
    df = np.maximum(mean(np.minimum(points.df, _BANDS[-1])), 1e-3)
    with np.errstate(divide="ignore"):
        expected = (log_scale + np.log(fdtri(df, 2 * half, 1 - 0.5 / m))) / 2
    kept = (m >= _FEWEST) & (scatter > _LEAST_SCATTER * by_chance * (not extra_df))
    largest = np.fmin(limits.largest_log_se, expected)
    return Variances(designs[kept], 2 * half[kept], log_scale[kept], largest[kept])


def with_noise(points: Points, noise: Sequence[Floats], designs: Ints) -> Variances:
    """The variances of some designs, from the errors and from equally likely values of the noise.

    The noise is each estimate less its true effect, in standard errors.
    """
    assert points.df is not None
    count = points.count / len(noise)
    factors = (np.log((points.df + one**2) / (points.df + 1)) / 2 for one in noise)
    both = join([points._replace(log_se=points.log_se + log, count=count) for log in factors])
    variances = fit(both, extra_df=1)
    return Variances(*(column[np.isin(variances.design, designs)] for column in variances))  # type: ignore[arg-type]
