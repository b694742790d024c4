"""Cluster-robust standard errors: how much dependence between tests widens an interval.

References
----------
Liang and Zeger (1986), Biometrika 73, 13-22.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints

# A deviation under this share of its value is rounding error. A numerical tolerance.
_ROUNDING = 1e-9
# The floor of a variance that is divided by. A numerical tolerance.
_MIN_VARIANCE = 1e-12
# The inflation for a family of one cluster: any figure that makes the interval the whole range.
_UNBOUNDED = 1e6


class Clusters:
    """Groups of dependent tests, such as articles, numbered within their families."""

    def __init__(self, label: Ints, family: Ints, n_families: int) -> None:
        span = int(label.max(initial=0)) + 1
        keys, self.code = np.unique(family * span + label, return_inverse=True)
        self.label = label
        self.family = family
        self.owner = keys // span
        self.start = seg.starts(np.bincount(self.owner, minlength=n_families))

    def inflation(self, influence: Floats, level: float) -> Floats:
        """Per family, how much dependence widens an interval for the mean of ``influence``.

        With e the centred influence and G clusters, the design effect is
        G / (G − 1) · Σ_clusters (Σ e)² / Σ e², and at least 1. The factor is its square root, times
        Student's quantile on G − 1 degrees of freedom over the normal one.

        Parameters
        ----------
        influence : (n_tests,) array
        level : the confidence level

        Returns
        -------
        (n_families,) array
        """
        n = len(self.start) - 1
        size = np.maximum(seg.sums(self.family, None, n), 1)
        centred = influence - (seg.sums(self.family, influence, n) / size)[self.family]
        centred[np.abs(centred) <= _ROUNDING * np.abs(influence)] = 0
        robust = seg.sums(self.owner, seg.sums(self.code, centred, len(self.owner)) ** 2, n)
        return self._widening(robust, seg.sums(self.family, centred**2, n), np.arange(n), level)

    def inflation_by_block(self, top: Floats, block: Ints, owner: Ints, level: float) -> Floats:
        """Per block, the inflation of a ratio: its family's sum of ``top`` over its own count.

        ``top`` and ``block`` have an entry per test, and ``top`` adds up to 1 or 0 in each family.
        ``owner`` is the family of each block.
        """
        n = len(self.start) - 1
        n_blocks = len(owner)
        size = np.maximum(seg.sums(block, None, n_blocks), 1)
        pairs, count = np.unique(self.code * n_blocks + block, return_counts=True)
        cluster, pair_block = np.divmod(pairs, max(n_blocks, 1))
        part = count / size[pair_block]
        # Without a numerator, compare a cluster's share of the block with that of the family.
        no_numerator = seg.sums(self.family, top, n) == 0
        tests = np.maximum(seg.sums(self.family, None, n), 1)
        top = top + (no_numerator / tests)[self.family]
        total = seg.sums(self.code, top, len(self.owner))
        robust = seg.sums(self.owner, total**2, n)[owner]
        robust += seg.sums(pair_block, part * (part - 2 * total[cluster]), n_blocks)
        plain = seg.sums(self.family, top**2, n)[owner]
        plain += (1 - 2 * seg.sums(block, top, n_blocks)) / size
        return self._widening(robust, np.maximum(plain, _MIN_VARIANCE), owner, level)

    def _widening(self, robust: Floats, plain: Floats, family: Ints, level: float) -> Floats:
        from scipy.special import stdtrit

        n_clusters = np.diff(self.start)
        df = np.maximum(n_clusters - 1, 1)
        share = 0.5 + level / 2
        design_effect = np.fmax(seg.ratio(robust * (n_clusters / df)[family], plain), 1)
        widened = (
            np.sqrt(design_effect) * (stdtrit(df, share) / NormalDist().inv_cdf(share))[family]
        )
        # One cluster says nothing about its own variability: the interval becomes the whole range.
        return np.where(n_clusters[family] > 1, widened, _UNBOUNDED)
