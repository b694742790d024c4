"""Cluster-robust standard errors: how much dependence between tests widens an interval.

References
----------
Liang and Zeger (1986), Biometrika 73, 13-22.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import CANCELLATION, ROUNDING
from pdlfdr.stats.arrays.segments import Floats, Ints

# An estimate needs so many clusters to be about normal, and to have a usable error. A round figure.
FEWEST_CLUSTERS = 10
# The inflation for a family of one cluster: any figure that makes the interval the whole range.
_UNBOUNDED = 1e6


class Clusters:
    """Groups of dependent tests, such as articles, numbered within their families.

    ``weight`` is that of ``Tests``. Every influence is given per unit of it.
    """

    def __init__(
        self, label: Ints, family: Ints, n_families: int, weight: Floats | None = None
    ) -> None:
        span = int(label.max(initial=0)) + 1
        keys, self.code = np.unique(family * span + label, return_inverse=True)
        self.label = keys % span  # of each cluster, which other families may have too
        self.family = family
        self.owner = keys // span
        self.start = seg.starts(np.bincount(self.owner, minlength=n_families))
        self.weight = np.ones(len(label)) if weight is None else weight
        takes_part = seg.sums(self.code, self.weight, len(keys)) > 0
        self.n_clusters = seg.sums(self.owner, takes_part, n_families)  # of each family

    @property
    def small_sample_factor(self) -> Floats:
        """G / (G − 1) for each family with G clusters."""
        return np.asarray(self.n_clusters / np.maximum(self.n_clusters - 1, 1))

    def totals(self, influence: Floats) -> Floats:
        """Each cluster's sum of a centred influence, times the root of G / (G − 1)."""
        sums = seg.sums(self.code, influence, len(self.owner))
        return np.asarray(sums * np.sqrt(self.small_sample_factor)[self.owner])

    def variance(self, influence: Floats) -> Floats:
        """Per family, the cluster-robust variance of the sum of a centred influence."""
        return seg.sums(self.owner, self.totals(influence) ** 2, len(self.start) - 1)

    def inflation(self, influence: Floats, level: float) -> Floats:
        """Per family, how much dependence widens an interval for the mean of ``influence``.

        With e the centred influence, w the weight and G clusters, the design effect is
        G / (G − 1) · Σ_clusters (Σ w e)² / Σ w e², and at least 1. The factor is its square root,
        times Student's quantile on G − 1 degrees of freedom over the normal one.

        Parameters
        ----------
        influence : (n_tests,) array
        level : the confidence level

        Returns
        -------
        (n_families,) array
        """
        n = len(self.start) - 1
        size = np.maximum(seg.sums(self.family, self.weight, n), 1)
        centred = (
            influence - (seg.sums(self.family, self.weight * influence, n) / size)[self.family]
        )
        centred[np.abs(centred) <= CANCELLATION * np.abs(influence)] = 0
        robust = self.variance(self.weight * centred)
        plain = seg.sums(self.family, self.weight * centred**2, n)
        return self._widening(robust, plain, np.arange(n), level)

    def inflation_by_block(
        self, numerator: Floats, block: Ints, owner: Ints, level: float
    ) -> Floats:
        """Per block, the inflation of a ratio: its family's sum of ``numerator`` over its count.

        ``numerator`` and ``block`` have an entry per test, and the weighted ``numerator`` adds up
        to 1 or 0 in each family. ``owner`` is the family of each block.
        """
        n = len(self.start) - 1
        n_blocks = len(owner)
        weight = self.weight
        size = np.maximum(seg.sums(block, weight, n_blocks), ROUNDING)
        pairs, pair_of_test = np.unique(self.code * n_blocks + block, return_inverse=True)
        cluster, pair_block = np.divmod(pairs, max(n_blocks, 1))
        part = seg.sums(pair_of_test, weight, len(pairs)) / size[pair_block]
        # Without a numerator, compare a cluster's share of the block with that of the family.
        no_numerator = seg.sums(self.family, weight * numerator, n) == 0
        tests = np.maximum(seg.sums(self.family, weight, n), 1)
        numerator = numerator + (no_numerator / tests)[self.family]
        total = seg.sums(self.code, weight * numerator, len(self.owner))
        robust = seg.sums(self.owner, total**2, n)[owner]
        robust += seg.sums(pair_block, part * (part - 2 * total[cluster]), n_blocks)
        robust *= self.small_sample_factor[owner]
        plain = seg.sums(self.family, weight * numerator**2, n)[owner]
        plain += (1 - 2 * seg.sums(block, weight * numerator, n_blocks)) / size
        return self._widening(robust, np.maximum(plain, ROUNDING), owner, level)

    def _widening(self, robust: Floats, plain: Floats, family: Ints, level: float) -> Floats:
        from scipy.special import stdtrit

        n_clusters = self.n_clusters
        df = np.maximum(n_clusters - 1, 1)
        share = 0.5 + level / 2
        design_effect = np.fmax(seg.ratio(robust, plain), 1)
        widened = (
            np.sqrt(design_effect) * (stdtrit(df, share) / NormalDist().inv_cdf(share))[family]
        )
        # One cluster says nothing about its own variability: the interval becomes the whole range.
        return np.where(n_clusters[family] > 1, widened, _UNBOUNDED)


def design_effect(parts: Sequence[tuple[Ints, Floats]], n_clusters: int) -> float:
    """G / (G − 3) · Σ_clusters (Σ e)² / Σ e², and at least 1, over pairs of clusters and scores e.

    Centred scores leave G clusters ν = G − 1 degrees of freedom, so G / ν removes the bias. A score
    over the root of that estimate has Student's variance ν / (ν − 2), and the design effect takes
    in that factor too. Under four clusters that variance is infinite, and G − 3 counts as 1.
    """
    robust = sum((np.bincount(cluster, score) ** 2).sum() for cluster, score in parts)
    robust *= n_clusters / max(n_clusters - 3, 1)
    plain = sum((score**2).sum() for _, score in parts)
    return float(max(robust / plain, 1)) if plain > 0 else 1.0
