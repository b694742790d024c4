"""The density of the p-values split into components, and each test's likelihood under each.

The *pooled* density is the family's smooth fit without covariates. It is split into the uniform
density of the nulls and several *parts*: falling densities for effects from weak to strong.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.knowledge import Ends
from pdlfdr.stats.arrays.reporting import BOUND_REACH
from pdlfdr.stats.arrays.segments import SMALL_CHUNK, Bools, Floats, Ints, find
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression, weights

# Each part's density falls most steeply at the p-value of one of these two-sided z. They were tuned
# on the simulations TUNED_ON in tests/benchmarks/covariates.py.
_PARTS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.75, 5.5])
# A bound such as "< .001" is a floor, below which a journal prints no digits, if it is at most
# _HIGHEST_FLOOR and at least _FLOOR_SHARE of the tests have it. These are round figures.
_HIGHEST_FLOOR = 0.01
_FLOOR_SHARE = 0.01
_LARGEST = 1e305  # The density of a part is capped at this, to prevent overflow.
# The standardised strength of a part is at least this. Otherwise, in a family of strong effects, a
# covariate could inflate the weakest parts alone. Those look like the null, and would take its
# place. The value was chosen with the results on the estrogen data set in view.
_LEAST_STRENGTH = -2.0


class SmoothFit(NamedTuple):
    """The family's smooth fit."""

    pi0: float
    nodes: Floats
    density: Floats  # This is the density at the nodes.
    edges: Floats  # These are the edges of the bins of p.
    probability: Floats  # This is the probability of each bin.
    reported: Floats  # This is the relative probability that a test in each bin is reported.


def _split(pooled: SmoothFit) -> tuple[Floats, Floats]:
    """Split the pooled density into the null and the parts.

    A falling density is a mixture of uniform densities on (0, t), with one for each t at which it
    falls. Each fall is shared linearly between the two parts whose z are nearest to the z of t.

    Returns
    -------
    (1 + n_parts, n_nodes) array
        What each component adds to the density. The null comes first.
    (1 + n_parts, n_bins) array
        What each component adds to the reported tests in each bin of p.
    """
    from scipy.special import ndtri

    nodes = pooled.nodes
    fall = np.maximum(pooled.density - np.append(pooled.density[1:], pooled.pi0), 0)
    z = -ndtri(np.sqrt(nodes) * np.sqrt(np.append(nodes[1:], 1)) / 2)
    parts = np.array([np.interp(z, _PARTS, values) for values in np.eye(len(_PARTS))]) * fall
    density = np.vstack([np.full(len(nodes), pooled.pi0), parts[:, ::-1].cumsum(axis=1)[:, ::-1]])
    middle = np.log(np.maximum(pooled.edges[:-1], pooled.edges[1:] / 100) * pooled.edges[1:]) / 2
    shares = np.array(
        [np.interp(middle, np.log(nodes), values) for values in density / density.sum(axis=0)]
    )
    # The null's share of a bin is known exactly.
    null = np.minimum(pooled.pi0 * np.diff(pooled.edges), pooled.probability)
    shares[1:] *= (pooled.probability - null) / np.maximum(shares[1:].sum(axis=0), 1e-300)
    shares[0] = null
    return density, shares * pooled.reported


def _likelihoods(pooled: SmoothFit, by_bin: Floats, ends: Ends) -> tuple[Floats, Ints]:
    """Return the (1 + n_parts, n_kinds) likelihoods, and each test's kind of observation.

    Tests are of one kind if their p-values cover the same bins, and they are censored alike.
    """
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
    middle_bin = np.clip(edges.searchsorted((low + high) / 2) - 1, 0, n - 1)
    first, last = (np.where(first <= last, end, middle_bin) for end in (first, last))
    kinds, kind = np.unique((first * n + last) * 2 + censored, return_inverse=True)
    bins = np.arange(n)[:, None]
    inside = (bins >= kinds // 2 // n) & (bins <= kinds // 2 % n)
    # A censored test lies somewhere in its bins, and any other is spread evenly over them.
    even = np.diff(edges) / (pooled.probability * pooled.reported)
    return by_bin @ (inside * np.where(kinds % 2, 1, even[:, None])), kind


class Likelihood:
    """The likelihood of the functions a, b and c of ``regression.py``, for one family's tests.

    Each test's p-value is known to lie within its ``ends``.
    """

    def __init__(self, pooled: SmoothFit, ends: Ends) -> None:
        """Split the pooled density, and standardise the strength of its parts.

        A part's strength is its z in ``_PARTS``, minus the mean z of the parts, over their SD.
        The parts are weighted by their shares of the reported tests, and the SD is at least 0.5.
        """
        density, by_bin = _split(pooled)
        weight = np.maximum(by_bin.sum(axis=1, keepdims=True), 1e-300)
        self._by_bin = by_bin / weight
        self._by_kind, self.kind = _likelihoods(pooled, self._by_bin, ends)
        share = weight[1:, 0] / weight[1:].sum()
        strength = _PARTS - share @ _PARTS
        strength /= max(np.sqrt(share @ strength**2), _PARTS[1])
        self.plain = Regression(  # In this model, the covariates have no effect.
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
        prior_and_posterior = np.array([w, w * self._by_kind[:, kind]]) + 1e-100
        return np.asarray(prior_and_posterior[:, 1:].sum(axis=1) / prior_and_posterior[:, 0])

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
            non_null = np.maximum(w[1:].sum(axis=0), 1e-300)
            slopes = np.zeros((N_FUNCTIONS, *w.shape))  # These are the weights' derivatives.
            slopes[0] = w * w[0]
            slopes[0, 0] = -w[0] * non_null
            for i, feature in enumerate((strength, strength**2), 1):
                slopes[i, 1:] = w[1:] * (feature[:, None] - feature @ w[1:] / non_null)
            by_part = self._by_kind[:, kind[rows]]
            probability[rows] = np.maximum((w * by_part).sum(axis=0), 1e-300)
            slope[:, rows] = (slopes * by_part).sum(axis=1)
            by_bin = self._by_bin.T @ slopes
            by_bin /= np.sqrt(np.maximum(self._by_bin.T @ w, 1e-300))
            information[..., rows] = np.einsum("ibn,jbn->ijn", by_bin, by_bin)
        return np.log(probability), slope / probability, information


def without_house_style(ends: Ends, is_bound: Bools, truncation: float) -> Ends:
    """Return the range of each p-value, in a way that does not depend on its journal's style.

    A p-value printed as "< x" is normally placed at x. Beside tests whose small p-values are
    printed in full, its effect would look weaker, and a covariate such as the journal would pick
    that up. So every p-value below the highest floor in use is censored at that floor. Any other "<
    x" stands for the range from x / ``BOUND_REACH`` to x.
    """
    low, high, censored = ends
    is_bound = is_bound & ~censored
    bounds, count = np.unique(high[is_bound], return_counts=True)
    is_floor = (count >= _FLOOR_SHARE * len(high)) & (bounds * truncation <= _HIGHEST_FLOOR * 1.001)
    floor = bounds[is_floor].max(initial=0)
    below = (low + high) / 2 <= floor * 1.001
    low = np.where(below, 0, np.where(is_bound, high / BOUND_REACH, low))
    return Ends(low, np.where(below, floor, high), censored | below | is_bound)
