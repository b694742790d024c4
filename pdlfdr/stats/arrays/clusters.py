"""Dependent tests, and how much they widen an interval.

References
----------
Liang and Zeger (1986), Biometrika 73, 13-22.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints


class Clusters:
    """Groups of dependent tests, such as articles, numbered within their families."""

    def __init__(self, label: Ints, family: Ints, n_families: int) -> None:
        span = int(label.max(initial=0)) + 1
        found, self.code = np.unique(family * span + label, return_inverse=True)
        self.family = family
        self.owner = found // span
        self.start = seg.starts(np.bincount(self.owner, minlength=n_families))

    def inflation(self, influence: Floats, level: float) -> Floats:
        """Per family, how much dependence widens an interval for the mean of ``influence``.

        This is the cluster-robust standard error over the plain one, at least 1, with Student's
        quantile for the number of clusters in place of the normal one.
        """
        n = len(self.start) - 1
        size = np.maximum(seg.sums(self.family, None, n), 1)
        centred = influence - (seg.sums(self.family, influence, n) / size)[self.family]
        centred[np.abs(centred) <= 1e-9 * np.abs(influence)] = 0  # a constant, but for rounding
        robust = seg.sums(self.owner, seg.sums(self.code, centred, len(self.owner)) ** 2, n)
        return self._widening(robust, seg.sums(self.family, centred**2, n), np.arange(n), level)

    def inflation_by_block(self, top: Floats, block: Ints, owner: Ints, level: float) -> Floats:
        """The same for a ratio in each block: of the sum of ``top`` to the tests in the block.

        ``top`` adds up to 1 or 0 in each family, and ``owner`` is the family of each block.
        """
        n = len(self.start) - 1
        k = len(owner)
        size = np.maximum(seg.sums(block, None, k), 1)
        pairs, count = np.unique(self.code * k + block, return_counts=True)
        cluster, where = np.divmod(pairs, max(k, 1))
        part = count / size[where]
        # Without a top, each cluster's part is set against its share of the family.
        flat = seg.sums(self.family, top, n) == 0
        tests = np.maximum(seg.sums(self.family, None, n), 1)
        top = top + (flat / tests)[self.family]
        total = seg.sums(self.code, top, len(self.owner))
        robust = seg.sums(self.owner, total**2, n)[owner] + seg.sums(
            where, part * (part - 2 * total[cluster]), k
        )
        plain = seg.sums(self.family, top**2, n)[owner] + (1 - 2 * seg.sums(block, top, k)) / size
        return self._widening(robust, np.maximum(plain, 1e-12), owner, level)

    def _widening(self, robust: Floats, plain: Floats, family: Ints, level: float) -> Floats:
        from scipy.special import stdtrit

        n_clusters = np.diff(self.start)
        df = np.maximum(n_clusters - 1, 1)
        share = 0.5 + level / 2
        effect = np.fmax(seg.ratio(robust * (n_clusters / df)[family], plain), 1)
        widened = np.sqrt(effect) * (stdtrit(df, share) / NormalDist().inv_cdf(share))[family]
        # One cluster says nothing about its own variability: the interval becomes the whole range.
        return np.where(n_clusters[family] > 1, widened, 1e6)
