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

# An estimate needs this many clusters to be about normally distributed, and to have a usable
# standard error. The number is a round figure.
FEWEST_CLUSTERS = 10
# A family with a single cluster has its intervals widened by this factor. Any factor would do that
# is large enough to make an interval cover the whole range.
_UNBOUNDED = 1e6


class Clusters:
    """This class numbers groups of dependent tests, such as articles, within their families.

    A test's *influence* is the change that the test makes to an estimate, to first order.
    ``weight`` is ``Tests.weight``, and every influence is given per unit of weight.
    """

    def __init__(
        self, label: Ints, family: Ints, n_families: int, weight: Floats | None = None
    ) -> None:
        span = int(label.max(initial=0)) + 1
        keys, self.code = np.unique(family * span + label, return_inverse=True)
        # Each cluster keeps its original label, which may also occur in other families.
        self.label = keys % span
        self.family = family
        self.owner = keys // span
        self.start = seg.starts(np.bincount(self.owner, minlength=n_families))
        self.weight = np.ones(len(label)) if weight is None else weight
        has_weight = seg.sums(self.code, self.weight, len(keys)) > 0
        # Each family counts only its clusters of positive weight.
        self.n_clusters = seg.sums(self.owner, has_weight, n_families)

    @property
    def small_sample_factor(self) -> Floats:
        """Return G / (G − 1) for each family, where G is its number of clusters."""
        return self.n_clusters / np.maximum(self.n_clusters - 1, 1)

    def totals(self, influence: Floats) -> Floats:
        """Return each cluster's sum of a centred influence, times the root of G / (G − 1)."""
        sums = seg.sums(self.code, influence, len(self.owner))
        return sums * np.sqrt(self.small_sample_factor)[self.owner]

    def variance(self, influence: Floats) -> Floats:
        """Return, per family, the cluster-robust variance of the sum of a centred influence."""
        return seg.sums(self.owner, self.totals(influence) ** 2, len(self.start) - 1)

    def inflation(self, influence: Floats, level: float) -> Floats:
        """Return, per family, how much dependence widens an interval for the mean of ``influence``.

        With e the centred influence, w the weight and G clusters, the design effect is G / (G − 1)
        · Σ_clusters (Σ w e)² / Σ w e², and at least 1. The factor is its square root, times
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
        size = np.maximum(seg.sums(self.family, self.weight, n), 1)
        centred = (
            influence - (seg.sums(self.family, self.weight * influence, n) / size)[self.family]
        )
        centred[np.abs(centred) <= CANCELLATION * np.abs(influence)] = 0
        robust = self.variance(self.weight * centred)
        independent = seg.sums(self.family, self.weight * centred**2, n)
        return self._widening(robust, independent, np.arange(n), level)

    def inflation_by_block(
        self, numerator: Floats, block: Ints, owner: Ints, level: float
    ) -> Floats:
        """Return, for each block of the isotonic fit, how much dependence widens its interval.

        The fitted value of block b is a ratio: the family's sum of ``numerator``, over the number
        n(b) of tests in the block. Test i has this influence on the logarithm of the ratio:

            e(i) = numerator(i) − 1{i is in b} / n(b)

        The factor follows from e as in ``inflation``. The sums of squares are expanded, so that no
        array of tests by blocks is needed.

        Parameters
        ----------
        numerator : (n_tests,) array, whose weighted sum is 1 or 0 in each family
        block : (n_tests,) array of the block of each test
        owner : (n_blocks,) array of the family of each block
        level : the confidence level

        Returns
        -------
        (n_blocks,) array
        """
        n = len(self.start) - 1
        n_blocks = len(owner)
        weight = self.weight
        size = np.maximum(seg.sums(block, weight, n_blocks), ROUNDING)
        pairs, pair_of_test = np.unique(self.code * n_blocks + block, return_inverse=True)
        cluster, pair_block = np.divmod(pairs, max(n_blocks, 1))
        share_of_block = seg.sums(pair_of_test, weight, len(pairs)) / size[pair_block]
        # A numerator of 0 means that pi0 was given. A cluster's share of the block is then compared
        # with its share of the family.
        no_numerator = seg.sums(self.family, weight * numerator, n) == 0
        n_tests = np.maximum(seg.sums(self.family, weight, n), 1)
        numerator = numerator + (no_numerator / n_tests)[self.family]
        total = seg.sums(self.code, weight * numerator, len(self.owner))
        robust = seg.sums(self.owner, total**2, n)[owner]
        robust += seg.sums(
            pair_block, share_of_block * (share_of_block - 2 * total[cluster]), n_blocks
        )
        robust *= self.small_sample_factor[owner]
        independent = seg.sums(self.family, weight * numerator**2, n)[owner]
        independent += (1 - 2 * seg.sums(block, weight * numerator, n_blocks)) / size
        return self._widening(robust, np.maximum(independent, ROUNDING), owner, level)

    def _widening(self, robust: Floats, independent: Floats, family: Ints, level: float) -> Floats:
        """Return √max(robust / independent, 1), times Student's quantile over the normal one."""
        from scipy.special import stdtrit

        n_clusters = self.n_clusters
        df = np.maximum(n_clusters - 1, 1)
        probability = 0.5 + level / 2
        design_effect = np.fmax(seg.ratio(robust, independent), 1)
        widened = (
            np.sqrt(design_effect)
            * (stdtrit(df, probability) / NormalDist().inv_cdf(probability))[family]
        )
        # One cluster says nothing about its own variability: the interval becomes the whole range.
        return np.where(n_clusters[family] > 1, widened, _UNBOUNDED)


def design_effect(parts: Sequence[tuple[Ints, Floats]], n_clusters: int) -> float:
    """Return the factor by which clustering raises the variance of a sum of scores e.

        max(1, G / (G − 3) · Σ_clusters (Σ e)² / Σ e²)

    G is ``n_clusters``. Each item of ``parts`` is a pair of arrays of equal length: the cluster of
    each test, and its score.

    Centred scores leave G clusters ν = G − 1 degrees of freedom, so G / ν removes the bias. A score
    over the root of that estimate has Student's variance ν / (ν − 2), and the design effect takes
    in that factor too. Under four clusters that variance is infinite, and G − 3 counts as 1.
    """
    robust = sum((np.bincount(cluster, score) ** 2).sum() for cluster, score in parts)
    robust *= n_clusters / max(n_clusters - 3, 1)
    independent = sum((score**2).sum() for _, score in parts)
    return float(max(robust / independent, 1)) if independent > 0 else 1.0
