"""The pooled density split into the null and its parts, and each test's likelihood under those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.knowledge import Ends
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.segments import SMALL_CHUNK, Bools, Floats, Ints, find
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression, weights

# The two-sided z at which each part's density falls most steeply. Chosen on TUNED_ON in
# tests/benchmarks/covariates.py.
_PARTS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.75, 5.5])
# A typed bound up to this p-value is some journal's floor, if this share of the tests have it.
# These are round figures.
_HIGHEST_FLOOR = 0.01
_FLOOR_SHARE = 0.01
_LARGEST = 1e305  # density of a part; it guards against overflow
# Weaker parts share this standardised strength. Where effects are strong, a tilt could otherwise
# inflate the weakest parts alone, which look like the null and would take its place.
# Chosen with the estrogen data in view.
_LEAST_STRENGTH = -2.0


class SmoothFit(NamedTuple):
    """The family's smooth fit."""

    pi0: float
    nodes: Floats
    density: Floats  # at the nodes
    edges: Floats  # of the bins of p
    probability: Floats  # of each bin
    reported: Floats  # the relative chance that a test in each bin has a row


def _split(pooled: SmoothFit) -> tuple[Floats, Floats]:
    """The null and the parts: their shares of the density, and of the reported tests in each bin.

    A falling density is a mixture of uniform ones on (0, t), one for each fall. Each fall is shared
    between the two parts whose z are nearest to that of t.
    """
    from scipy.special import ndtri

    nodes = pooled.nodes
    fall = np.maximum(pooled.density - np.append(pooled.density[1:], pooled.pi0), 0)
    z = -ndtri(np.sqrt(nodes) * np.sqrt(np.append(nodes[1:], 1)) / 2)
    parts = np.array([np.interp(z, _PARTS, one) for one in np.eye(len(_PARTS))]) * fall
    density = np.vstack([np.full(len(nodes), pooled.pi0), parts[:, ::-1].cumsum(axis=1)[:, ::-1]])
    middle = np.log(np.maximum(pooled.edges[:-1], pooled.edges[1:] / 100) * pooled.edges[1:]) / 2
    shares = np.array(
        [np.interp(middle, np.log(nodes), one) for one in density / density.sum(axis=0)]
    )
    # The null's share of a bin is known exactly.
    null = np.minimum(pooled.pi0 * np.diff(pooled.edges), pooled.probability)
    shares[1:] *= (pooled.probability - null) / np.maximum(shares[1:].sum(axis=0), 1e-300)
    shares[0] = null
    return density, shares * pooled.reported


def _likelihoods(pooled: SmoothFit, by_bin: Floats, ends: Ends) -> tuple[Floats, Ints]:
    """The likelihood under each part (rows) of each kind of observation, and each test's kind."""
    low, high, censored = ends
    edges = pooled.edges
    n = by_bin.shape[1]
    last = np.clip(find(edges, high) - 1, 0, n - 1)
    if low is high:
        return by_bin, last
    # A range takes the bins whose middles it holds, or else the bin of its own middle.
    middles = (edges[1:] + edges[:-1]) / 2
    first = middles.searchsorted(low, "right")
    last = middles.searchsorted(high, "right") - 1
    own = np.clip(edges.searchsorted((low + high) / 2) - 1, 0, n - 1)
    first, last = (np.where(first <= last, end, own) for end in (first, last))
    kinds, kind = np.unique((first * n + last) * 2 + censored, return_inverse=True)
    bins = np.arange(n)[:, None]
    inside = (bins >= kinds // 2 // n) & (bins <= kinds // 2 % n)
    # A censored test lies somewhere in its bins, and any other is spread evenly over them.
    even = np.diff(edges) / (pooled.probability * pooled.reported)
    return by_bin @ (inside * np.where(kinds % 2, 1, even[:, None])), kind


class Likelihood:
    """The likelihood of the three functions, for tests whose p-values lie within their ``ends``."""

    def __init__(self, pooled: SmoothFit, ends: Ends) -> None:
        density, by_bin = _split(pooled)
        weight = np.maximum(by_bin.sum(axis=1, keepdims=True), 1e-300)
        self._by_bin = by_bin / weight
        self._by_kind, self.kind = _likelihoods(pooled, self._by_bin, ends)
        share = weight[1:, 0] / weight[1:].sum()
        strength = _PARTS - share @ _PARTS
        strength /= max(np.sqrt(share @ strength**2), _PARTS[1])
        self.plain = Regression(  # in which the covariates have no effect
            terms=(),
            intercepts=np.zeros(N_FUNCTIONS),
            pooled=weight[:, 0] / weight.sum(),
            strength=np.maximum(strength, _LEAST_STRENGTH),
            tests_per_row=np.maximum((self._by_bin / pooled.reported).sum(axis=1), 1e-300),
            density=np.minimum(density, _LARGEST * weight) / weight,
            nodes=pooled.nodes,
        )

    def odds(self, functions: Floats, kind: Ints) -> Floats:
        """Each test's odds of an effect, before and after its p-value is seen (rows)."""
        w = weights(functions, self.plain.pooled, self.plain.strength)
        both = np.array([w, w * self._by_kind[:, kind]]) + 1e-100
        return np.asarray(both[:, 1:].sum(axis=1) / both[:, 0])

    def derivatives(self, functions: Floats, kind: Ints) -> tuple[Floats, Floats, Floats]:
        """A test's log likelihood, its score, and its expected information.

        With q = Σ w F the probability of a bin, the score of function i is ∂ᵢq / q in the test's
        own bin, and the information is the sum of ∂ᵢq ∂ⱼq / q over all bins.

        Parameters
        ----------
        functions : (3, n) array
        kind : (n,) array

        Returns
        -------
        arrays of the shapes (n,), (3, n) and (3, 3, n)
        """
        strength = self.plain.strength
        probability = np.empty(len(kind))
        slope = np.empty(functions.shape)
        information = np.empty((N_FUNCTIONS, *functions.shape))
        for first in range(0, len(kind), SMALL_CHUNK):
            rows = slice(first, first + SMALL_CHUNK)
            w = weights(functions[:, rows], self.plain.pooled, strength)
            real = np.maximum(w[1:].sum(axis=0), 1e-300)
            slopes = np.zeros((N_FUNCTIONS, *w.shape))  # of the weights
            slopes[0] = w * w[0]
            slopes[0, 0] = -w[0] * real
            for i, feature in enumerate((strength, strength**2), 1):
                slopes[i, 1:] = w[1:] * (feature[:, None] - feature @ w[1:] / real)
            by_part = self._by_kind[:, kind[rows]]
            probability[rows] = np.maximum((w * by_part).sum(axis=0), 1e-300)
            slope[:, rows] = (slopes * by_part).sum(axis=1)
            by_bin = self._by_bin.T @ slopes
            by_bin /= np.sqrt(np.maximum(self._by_bin.T @ w, 1e-300))
            information[..., rows] = np.einsum("ibn,jbn->ijn", by_bin, by_bin)
        return np.log(probability), slope / probability, information


def without_house_style(ends: Ends, is_bound: Bools, truncation: float) -> Ends:
    """What each test's p-value says, whichever way it was printed.

    A "< x" is placed at x. Among tests whose small p-values are printed in full, that would look
    like weaker effects. So below the highest floor in use no digits count, and any other bound
    stands for its range.
    """
    low, high, censored = ends
    is_bound = is_bound & ~censored
    bounds, count = np.unique(high[is_bound], return_counts=True)
    is_floor = (count >= _FLOOR_SHARE * len(high)) & (bounds * truncation <= _HIGHEST_FLOOR * 1.001)
    floor = bounds[is_floor].max(initial=0)
    below = (low + high) / 2 <= floor * 1.001
    low = np.where(below, 0, np.where(is_bound, high / BOUND_REACH, low))
    return Ends(low, np.where(below, floor, high), censored | below | is_bound)
