"""Standard errors that rest on few degrees of freedom, pulled toward those of their family.

The true variances are taken to follow a scaled inverse chi-square distribution with d0 degrees of
freedom, which is fitted to the mean and variance of their logarithms.

References
----------
Smyth (2004), Stat. Appl. Genet. Mol. Biol. 3, article 3.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import outliers

# The variance of fewer logarithms is off by more than a third.
_FEWEST = 20


class Variances(NamedTuple):
    """Per family, the distribution of the true variances."""

    d0: Floats
    log_scale: Floats
    largest_log_se: Floats  # pulling a larger one down would make it significant

    def moderate(self, se: Floats, df: Floats, family: Ints) -> tuple[Floats, Floats]:
        """The moderated standard errors, and their degrees of freedom."""
        log_se = np.log(se)
        d0 = np.where(log_se > self.largest_log_se[family], 0, self.d0[family])
        relative = np.exp(np.clip(self.log_scale[family] - 2 * log_se, -600, 600))
        return se * np.sqrt((df + d0 * relative) / (df + d0)), df + d0


def fit(se: Floats, df: Floats, family: Ints, n_families: int) -> Variances:
    from scipy.special import digamma, polygamma

    limits = outliers.limits(se * 0, np.log(se), family, n_families)
    counted = (~limits.has_odd_error(np.log(se), family)).astype(float)
    m = np.maximum(seg.sums(family, counted, n_families), 2)
    halves, which = np.unique(df / 2, return_inverse=True)
    log = 2 * np.log(se) - (digamma(halves) - np.log(halves))[which]
    mean = seg.sums(family, counted * log, n_families) / m
    excess = seg.sums(family, counted * (log - mean[family]) ** 2, n_families) / (m - 1)
    excess -= seg.sums(family, counted * polygamma(1, halves)[which], n_families) / m
    grid = np.geomspace(1e4, 1e-3, 2000)  # of d0 / 2, on which the trigamma function is inverted
    half = np.exp(
        np.interp(np.log(np.maximum(excess, 1e-9)), np.log(polygamma(1, grid)), np.log(grid))
    )
    usual = mean + digamma(half) - np.log(half)
    return Variances(np.where(m >= _FEWEST, 2 * half, 0), usual, limits.largest_log_se)
