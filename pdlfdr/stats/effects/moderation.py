"""Standard errors that rest on few degrees of freedom, pulled toward those of their family.

The true variances are taken to follow a scaled inverse chi-square distribution with d0 degrees of
freedom, which is fitted to the mean and variance of their logarithms.

References
----------
Smyth (2004), Stat. Appl. Genet. Mol. Biol. 3, article 3.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import outliers

# The variance of fewer logarithms is off by more than a third.
_FEWEST = 20


def moderate(se: Floats, df: Floats, family: Ints, n_families: int) -> tuple[Floats, Floats]:
    """The moderated standard errors, and their degrees of freedom."""
    from scipy.special import digamma, polygamma

    odd = outliers.among_errors(np.log(se), family, n_families)
    counted = (odd == 0).astype(float)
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
    d0 = np.where(m >= _FEWEST, 2 * half, 0)[family]
    d0[odd > 0] = 0  # pulling an outlier down would make it significant
    relative = np.exp(np.clip(usual[family] - 2 * np.log(se), -600, 600))
    return se * np.sqrt((df + d0 * relative) / (df + d0)), df + d0
