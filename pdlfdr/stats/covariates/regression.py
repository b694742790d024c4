"""One family's local FDR as a function of p and of the covariates x.

The family's smooth density of p-values is split into the null and several *parts*, which stand for
effects from weak to strong (see ``parts.py``). The covariates change the weights of these
components through three functions. Each is a sum of terms for single covariates and for pairs:

    log odds of an effect       a(x), up to a constant
    log weight of part k        log v(k) + b(x) s(k) + c(x) s(k)², up to a constant

Here v is the part's weight without covariates, and s is its standardised strength. So a says how
common effects are, b how strong, and c how varied. The local FDR is the null's weight over the
density. Each part's density falls as p rises, so for fixed x the local FDR never falls.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.knowledge import Ends, Knowledge, gauss
from pdlfdr.stats.arrays.segments import (
    SMALL_CHUNK,
    Bools,
    Floats,
    Ints,
    between_nodes,
    find,
    number_cells,
)

N_FUNCTIONS = 3  # The functions are a, b and c.
# A range of p is averaged over by Gauss's rule with this many points.
_GAUSS_POINTS = 12
# Densities are tabulated if the table has at most this many entries for each row of covariates.
# This affects only the speed.
_NODES_PER_ROW = 4


class Term(NamedTuple):
    """What one covariate adds to the three functions, as a step function of its value."""

    is_category: bool
    levels: Floats  # These are the categories' codes, or the upper ends of the steps.
    has_missing: bool
    effects: Floats  # The shape is (3, n_levels + 1). The last column is for a missing value.
    # The posterior SD of each level's effect on a, if the covariate has one.
    spread: Floats | None = None

    def level_of(self, x: Floats) -> tuple[Ints, Bools]:
        """Return each value's level, and whether the fit has seen that level.

        A number above the fitted range takes the last level.
        """
        missing = np.isnan(x)
        n = len(self.levels)
        level = np.where(missing | (n == 0), n, find(self.levels[:-1], x))
        seen = np.append(self.levels, np.nan)[level] == x if self.is_category else level < n
        return level, np.where(missing, self.has_missing, seen)

    def effects_at(self, x: Floats) -> Floats:
        """Return the (3, n_values) effects. A category that the fit has not seen adds nothing."""
        level, seen = self.level_of(x)
        return self.effects[:, level] * seen


class Pair(NamedTuple):
    """The interaction of two covariates. ``rows`` and ``columns`` only define their levels."""

    first: int
    second: int
    rows: Term
    columns: Term
    effects: Floats  # The shape is (3, levels of the first, levels of the second).

    def effects_at(self, x: Floats) -> Floats:
        """Return the (3, n) effects for an (n, n_covariates) array."""
        row, seen = self.rows.level_of(x[:, self.first])
        column, also_seen = self.columns.level_of(x[:, self.second])
        return self.effects[:, row, column] * (seen & also_seen)


def weights(functions: Floats, pooled: Floats, strength: Floats) -> Floats:
    """Return the weights of the null and of each part, by the formulas of the module.

    ``functions`` is the (3, n) array of a, b and c. ``pooled`` holds the (1 + n_parts,) weights at
    which all three are 0, and ``strength`` is (n_parts,). Each column of the (1 + n_parts, n)
    result sums to 1.
    """
    weight = np.empty((len(pooled), functions.shape[1]))
    log_factor = np.column_stack([strength, strength**2]) @ functions[1:]
    log_factor -= log_factor.max(axis=0)
    np.multiply(np.exp(log_factor, out=log_factor), pooled[1:, None], out=weight[1:])
    odds = pooled[1:].sum() / pooled[0] * np.exp(np.clip(functions[0], -50, 50))
    weight[0] = 1 / (1 + odds)
    weight[1:] *= odds * weight[0] / weight[1:].sum(axis=0)
    return weight


@dataclass(frozen=True)
class Regression:
    """One family's fitted model.

    The weights are shares of the reported tests. Under selection, each reported test of a component
    stands for ``tests_per_row`` tests that were run.
    """

    terms: tuple[Term, ...]
    intercepts: Floats
    pooled: Floats  # These are the weights where the three functions are 0.
    strength: Floats
    tests_per_row: Floats
    # This is the density of the null and of each part (rows) at the nodes, per reported test.
    density: Floats
    nodes: Floats
    pairs: tuple[Pair, ...] = ()

    def weights(self, x: Floats) -> Floats:
        """Return the (1 + n_parts, n) weights for an (n, n_covariates) array."""
        functions = np.tile(self.intercepts[:, None], len(x))
        for term, values in zip(self.terms, x.T, strict=True):
            if term.effects.any():
                functions += term.effects_at(values)
        for pair in self.pairs:
            functions += pair.effects_at(x)
        return weights(functions, self.pooled, self.strength)

    def _averaged(self, share: Floats, x: Floats) -> Floats:
        """Average a probability of being null over the uncertainty in the covariates' effects on a.

        That uncertainty adds a normal variable of variance v to the log odds. By MacKay's (1992)
        approximation, the average has the log odds divided by √(1 + π v / 8). The change is capped
        at v / 2, which is its limit for probabilities near 0 or 1. ``share`` has a row for each row
        of x.
        """
        variance = np.zeros(1)
        for term, values in zip(self.terms, x.T, strict=True):
            if term.spread is not None:
                variance = variance + term.spread[term.level_of(values)[0]] ** 2
        if not variance.any():
            return share
        with np.errstate(divide="ignore", over="ignore"):
            log_odds = np.log(share.T) - np.log1p(-np.minimum(share.T, 1))
            shift = np.clip(log_odds, -1e3, 1e3) * (1 - 1 / np.sqrt(1 + np.pi * variance / 8))
            return np.asarray(
                1 / (1 + np.exp(shift.clip(-variance / 2, variance / 2) - log_odds))
            ).T

    def _alike(self, x: Floats) -> tuple[Ints, Ints]:
        """Group the rows that have equal weights. Return each row's group, and a row of each."""
        used = [(term, j) for j, term in enumerate(self.terms) if term.effects.any()]
        for pair in self.pairs:
            used += [(pair.rows, pair.first), (pair.columns, pair.second)]
        levels = (term.level_of(x[:, j]) for term, j in used)
        return number_cells(
            [np.zeros(len(x), np.intp), *((level + 1) * seen for level, seen in levels)]
        )

    def _n_kinds(self) -> float:
        """Return an upper bound on the number of distinct sets of weights."""
        sizes = [float(term.effects.shape[1]) for term in self.terms if term.effects.any()]
        return prod(sizes + [float(pair.effects[0].size) for pair in self.pairs])

    def prior_null(self, x: Floats) -> Floats:
        """The share of nulls among the tests with these covariates."""
        kind: Ints | slice = slice(None)
        rows = x
        if self._n_kinds() < len(x):
            kind, example = self._alike(x)
            rows = x[example]
        out = np.empty(len(rows))
        for first in range(0, len(rows), SMALL_CHUNK):
            w = self.weights(rows[first : first + SMALL_CHUNK])
            out[first : first + SMALL_CHUNK] = (
                w[0] * self.tests_per_row[0] / (self.tests_per_row @ w)
            )
        return self._averaged(out[kind], x)

    def _between(self, null: Floats, high: Floats, low: Floats, share: Floats) -> Floats:
        """Return the local FDR between two nodes, where the density is log-log linear."""
        density = np.clip(high * (low / high) ** share, low, high)
        return np.asarray(np.minimum(null * self.density[0, 0] / density, 1.0))

    def _at(self, w: Floats, left: Ints, share: Floats) -> Floats:
        high, low = (np.einsum("kn,kn->n", w, self.density.take(left + i, axis=1)) for i in (0, 1))
        return self._between(w[0], high, low, share)

    def at(self, x: Floats, t: Floats) -> Floats:
        """Return the local FDR for (n, n_covariates) covariates x and (n,) p-values t.

        It is min(1, w₀ f₀ / Σ w f(t)), for the weights w at x and the components' densities f,
        where 0 is the null. The three branches give the same result, and differ only in speed.
        """
        local_fdr = np.empty(len(t))
        left, share = between_nodes(self.nodes, t)
        blocks = [slice(first, first + SMALL_CHUNK) for first in range(0, len(t), SMALL_CHUNK)]
        if (n_kinds := self._n_kinds()) >= len(t):
            for rows in blocks:
                local_fdr[rows] = self._at(self.weights(x[rows]), left[rows], share[rows])
            return self._averaged(local_fdr, x)
        # Many rows are of few kinds, so the weights of each kind are worked out once.
        kind, example = self._alike(x)
        w = self.weights(x[example])
        if n_kinds * len(self.nodes) > _NODES_PER_ROW * len(t):
            for rows in blocks:
                local_fdr[rows] = self._at(w.take(kind[rows], axis=1), left[rows], share[rows])
            return self._averaged(local_fdr, x)
        density = np.einsum("kc,kn->cn", w, self.density).ravel()
        for rows in blocks:
            at = kind[rows] * len(self.nodes) + left[rows]
            local_fdr[rows] = self._between(
                w[0, kind[rows]], density[at], density[at + 1], share[rows]
            )
        return self._averaged(local_fdr, x)

    def over(self, x: Floats, low: Floats, high: Floats, censored: Bools) -> Floats:
        """Return the local FDR of tests whose p-values lie between ``low`` and ``high``.

        For a censored test it is the mean weighted by the density, which is the harmonic mean over
        the range. For any other test it is the unweighted mean. The ranges and the result are (n,).
        """
        w = self.weights(x)

        def value_and_inverse(t: Floats) -> Floats:
            value = self._at(w, *between_nodes(self.nodes, t))
            return np.array([value, 1 / np.maximum(value, 1e-300)])

        mean, inverse = gauss(value_and_inverse, low, high, _GAUSS_POINTS)
        return self._averaged(np.minimum(np.where(censored, 1 / inverse, mean), 1.0), x)

    def score(self, x: Floats, ends: Ends, rows: Ints) -> Floats:
        """The local FDR of some ``rows`` of the tests, whose covariates are x."""
        score = self.at(x, ends.high[rows])
        if ends.low is not ends.high and (is_range := ends.low[rows] < ends.high[rows]).any():
            wide = rows[is_range]
            score[is_range] = self.over(
                x[is_range], ends.low[wide], ends.high[wide], ends.censored[wide]
            )
        return score

    def on_nodes(self, x: Floats) -> Floats:
        """The curve of each row of covariates, at the nodes."""
        w = self.weights(x)
        curves = w[0, :, None] * self.density[0, 0] / (w.T @ self.density)
        return self._averaged(np.minimum(curves, 1.0), x)

    def integral(self, x: Floats, known: Knowledge) -> Floats:
        """Each row's mean local FDR over a uniform p."""
        weight = known.null_weights(self.nodes)
        blocks = (x[first : first + SMALL_CHUNK] for first in range(0, len(x), SMALL_CHUNK))
        return np.concatenate([np.zeros(0), *(self.on_nodes(block) @ weight for block in blocks)])
