"""Fit the model of ``model.py`` to one family, by Fisher scoring with backfitting.

The likelihood sees only a test's bin of p and its covariates' levels. Tests that share those are
counted once, so one covariate costs little more for a million tests than for a thousand.

References
----------
Hastie and Tibshirani (1990), Generalized Additive Models, chapter 6.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints
from pdlfdr.stats.covariates import model
from pdlfdr.stats.covariates.model import N_FUNCTIONS, Model
from pdlfdr.stats.covariates.terms import Levels

# These were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in view.
# The two-sided z at which each part's density falls most steeply.
_PARTS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.75, 5.5])
# The prior odds that a function does not depend on a covariate, times the number of covariates.
_ODDS_AGAINST = np.array([6.0, 6.0, 12.0])
# The scale of each function's prior, relative to that of the log odds.
_SCALES = np.array([1.5, 0.6, 0.2])
# The most steps, the backfitting sweeps in each, the largest change in one, and that which ends
# them.
_STEPS, _SWEEPS, _LARGEST_STEP, _CONVERGED = 25, 2, 1.0, 0.02
# Neighbouring bins of p that are joined to find the expected information. It only paces the steps.
_JOINED = 4


class Pooled(NamedTuple):
    """The family's smooth fit."""

    pi0: float
    nodes: Floats
    density: Floats  # at the nodes
    edges: Floats  # of the bins of p
    probability: Floats  # of each bin
    reported: Floats  # the relative chance that a test in each bin has a row


def fit(
    pooled: Pooled,
    low: Floats | None,
    high: Floats,
    censored: Bools,
    x: Floats,
    is_category: Sequence[bool],
) -> Model:
    """Test i has the covariates x[i], and a p-value in (low[i], high[i]] or else at high[i]."""
    density, by_bin = _split(pooled)
    weight = np.maximum(by_bin.sum(axis=1), 1e-300)
    by_bin, share = by_bin / weight[:, None], weight[1:] / weight[1:].sum()
    strength = _PARTS - share @ _PARTS
    strength /= max(np.sqrt(share @ strength**2), _PARTS[1])
    covariates = [Levels(values, kind) for values, kind in zip(x.T, is_category, strict=True)]
    likelihood, kind = _likelihoods(pooled, by_bin, low, high, censored)
    counted = _Counted(kind, covariates, likelihood, by_bin, weight / weight.sum(), strength)
    intercepts, effects = counted.solve()
    tests = np.maximum((by_bin / pooled.reported).sum(axis=1), 1e-300)
    terms = tuple(one.term(own) for one, own in zip(covariates, effects, strict=True))
    return Model(
        terms, intercepts, counted.pooled, strength, tests, density / weight[:, None], pooled.nodes
    )


def _split(pooled: Pooled) -> tuple[Floats, Floats]:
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


def _likelihoods(
    pooled: Pooled, by_bin: Floats, low: Floats | None, high: Floats, censored: Bools
) -> tuple[Floats, Ints]:
    """The likelihood under each part (rows) of each kind of observation, and each test's kind."""
    edges, n = pooled.edges, by_bin.shape[1]
    last = np.clip(edges.searchsorted(high) - 1, 0, n - 1)
    if low is None:
        return by_bin, last
    # A range takes the bins whose middles it holds, or else the bin of its own middle.
    middles = (edges[1:] + edges[:-1]) / 2
    first, last = middles.searchsorted(low, "right"), middles.searchsorted(high, "right") - 1
    own = np.clip(edges.searchsorted((low + high) / 2) - 1, 0, n - 1)
    first, last = (np.where(first <= last, end, own) for end in (first, last))
    kinds, kind = np.unique((first * n + last) * 2 + censored, return_inverse=True)
    bins = np.arange(n)[:, None]
    inside = (bins >= kinds // 2 // n) & (bins <= kinds // 2 % n)
    # A censored test lies somewhere in its bins, and any other is spread evenly over them.
    even = np.diff(edges) / (pooled.probability * pooled.reported)
    return by_bin @ (inside * np.where(kinds % 2, 1, even[:, None])), kind


class _Counted:
    """The distinct combinations of a kind of observation and the covariates' levels."""

    def __init__(
        self,
        kind: Ints,
        covariates: Sequence[Levels],
        likelihood: Floats,
        by_bin: Floats,
        pooled: Floats,
        strength: Floats,
    ) -> None:
        key = kind
        for one in covariates:
            key = (
                key if key.max() < 2**40 else np.unique(key, return_inverse=True)[1]
            ) * one.n + one.level
        _, first, self.count = np.unique(key, return_index=True, return_counts=True)
        self.kind, self.levels = kind[first], [one.level[first] for one in covariates]
        self.covariates, self.likelihood = covariates, likelihood
        self.pooled, self.strength = pooled, strength
        self.by_bin = np.add.reduceat(by_bin, np.arange(0, by_bin.shape[1], _JOINED), axis=1).T

    def _derivatives(self, functions: Floats) -> tuple[Floats, Floats]:
        """Each combination's score of the three functions, and their expected information."""
        score, information = np.empty(functions.shape), np.empty((N_FUNCTIONS, *functions.shape))
        for first in range(0, len(self.kind), CHUNK // 16):
            rows = slice(first, first + CHUNK // 16)
            w = model.weights(functions[:, rows] * _SCALES[:, None], self.pooled, self.strength)
            slopes, real = np.zeros((N_FUNCTIONS, *w.shape)), np.maximum(w[1:].sum(axis=0), 1e-300)
            slopes[0], slopes[0, 0] = w * w[0], -w[0] * real
            for i, feature in enumerate((self.strength, self.strength**2), 1):
                slopes[i, 1:] = w[1:] * (feature[:, None] - feature @ w[1:] / real)
            slopes *= _SCALES[:, None, None]
            own = self.likelihood[:, self.kind[rows]]
            score[:, rows] = (slopes * own).sum(axis=1) / np.maximum((w * own).sum(axis=0), 1e-300)
            by_bin = self.by_bin @ slopes / np.sqrt(np.maximum(self.by_bin @ w, 1e-300))
            information[..., rows] = np.einsum("ibn,jbn->ijn", by_bin, by_bin)
        return score * self.count, information * self.count

    def solve(self) -> tuple[Floats, list[Floats]]:
        """The intercepts, and each covariate's effects by level. Without effects, all are 0."""
        intercepts, effects = (
            np.zeros(N_FUNCTIONS),
            [np.zeros((N_FUNCTIONS, one.n)) for one in self.covariates],
        )
        functions, odds = np.zeros((N_FUNCTIONS, len(self.kind))), _ODDS_AGAINST * len(effects)
        for _ in range(_STEPS):
            score, information = self._derivatives(functions)
            before = [intercepts.copy(), *(one.copy() for one in effects)]
            for _ in range(_SWEEPS):
                for i in range(N_FUNCTIONS):
                    for one, level, own in zip(self.covariates, self.levels, effects, strict=True):
                        curvature = seg.sums(level, information[i, i], one.n)
                        at_zero = np.bincount(level, score[i], one.n) + curvature * own[i]
                        change = one.estimate(at_zero, curvature, odds[i]) - own[i]
                        if change.any():
                            own[i] += change
                            score -= information[i] * change[level]
                    if any(one.any() for one in effects):  # the intercepts' prior is N(0, 1)
                        curvature = information.sum(axis=2) + np.eye(N_FUNCTIONS)
                        change = np.linalg.solve(curvature, score.sum(axis=1) - intercepts)
                        intercepts += change
                        score -= np.einsum("ijn,j->in", information, change)
            if not any(one.any() for one in effects):
                return np.zeros(N_FUNCTIONS), effects
            step = self._functions(intercepts, effects) - functions
            size = np.sqrt(np.average(step**2, axis=1, weights=self.count)).max()
            pace = min(1.0, _LARGEST_STEP / max(size, np.abs(step).max() / 3, 1e-12))
            for now, old in zip((intercepts, *effects), before, strict=True):
                now += (1 - pace) * (old - now)
            functions += pace * step
            if size < _CONVERGED:
                break
        return intercepts * _SCALES, [own * _SCALES[:, None] for own in effects]

    def _functions(self, intercepts: Floats, effects: Sequence[Floats]) -> Floats:
        parts = (own[:, level] for own, level in zip(effects, self.levels, strict=True))
        return np.asarray(intercepts[:, None] + sum(parts))
