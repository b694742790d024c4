"""Fit the model of ``regression.py`` to one family, by Fisher scoring with backfitting.

The likelihood sees only a test's bin of p and its covariates' levels. Tests that share those are
counted once, so one covariate costs little more for a million tests than for a thousand.

How one covariate is cut into levels, and how its effect is estimated from sums by level.

An effect has a Gaussian process prior on the covariate's ranks, or for categories an independent
normal one. Priors of several shapes and sizes are averaged by their marginal likelihood, and the
effect is 0 unless that average is clearly better than none.

References
----------
Hastie and Tibshirani (1990), Generalized Additive Models, chapter 6.
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 3 and 5.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints
from pdlfdr.stats.covariates import regression
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression, Term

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


class SmoothFit(NamedTuple):
    """The family's smooth fit."""

    pi0: float
    nodes: Floats
    density: Floats  # at the nodes
    edges: Floats  # of the bins of p
    probability: Floats  # of each bin
    reported: Floats  # the relative chance that a test in each bin has a row


def fit(
    pooled: SmoothFit,
    low: Floats | None,
    high: Floats,
    censored: Bools,
    x: Floats,
    is_category: Sequence[bool],
) -> Regression:
    """Test i has the covariates x[i], and a p-value in (low[i], high[i]] or else at high[i]."""
    density, by_bin = _split(pooled)
    weight = np.maximum(by_bin.sum(axis=1), 1e-300)
    by_bin = by_bin / weight[:, None]
    share = weight[1:] / weight[1:].sum()
    strength = _PARTS - share @ _PARTS
    strength /= max(np.sqrt(share @ strength**2), _PARTS[1])
    covariates = [
        BinnedCovariate(values, kind) for values, kind in zip(x.T, is_category, strict=True)
    ]
    likelihood, kind = _likelihoods(pooled, by_bin, low, high, censored)
    counted = _Counted(kind, covariates, likelihood, by_bin, weight / weight.sum(), strength)
    intercepts, effects = counted.solve()
    tests = np.maximum((by_bin / pooled.reported).sum(axis=1), 1e-300)
    terms = tuple(one.term(own) for one, own in zip(covariates, effects, strict=True))
    return Regression(
        terms, intercepts, counted.pooled, strength, tests, density / weight[:, None], pooled.nodes
    )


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


def _likelihoods(
    pooled: SmoothFit, by_bin: Floats, low: Floats | None, high: Floats, censored: Bools
) -> tuple[Floats, Ints]:
    """The likelihood under each part (rows) of each kind of observation, and each test's kind."""
    edges = pooled.edges
    n = by_bin.shape[1]
    last = np.clip(edges.searchsorted(high) - 1, 0, n - 1)
    if low is None:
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


class _Counted:
    """The distinct combinations of a kind of observation and the covariates' levels."""

    def __init__(
        self,
        kind: Ints,
        covariates: Sequence[BinnedCovariate],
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
        self.kind = kind[first]
        self.levels = [one.level[first] for one in covariates]
        self.covariates = covariates
        self.likelihood = likelihood
        self.pooled = pooled
        self.strength = strength
        self.by_bin = np.add.reduceat(by_bin, np.arange(0, by_bin.shape[1], _JOINED), axis=1).T

    def _derivatives(self, functions: Floats) -> tuple[Floats, Floats]:
        """Each combination's score of the three functions, and their expected information."""
        score = np.empty(functions.shape)
        information = np.empty((N_FUNCTIONS, *functions.shape))
        for first in range(0, len(self.kind), CHUNK // 16):
            rows = slice(first, first + CHUNK // 16)
            w = regression.weights(
                functions[:, rows] * _SCALES[:, None], self.pooled, self.strength
            )
            slopes = np.zeros((N_FUNCTIONS, *w.shape))
            real = np.maximum(w[1:].sum(axis=0), 1e-300)
            slopes[0] = w * w[0]
            slopes[0, 0] = -w[0] * real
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
        intercepts = np.zeros(N_FUNCTIONS)
        effects = [np.zeros((N_FUNCTIONS, one.n)) for one in self.covariates]
        functions = np.zeros((N_FUNCTIONS, len(self.kind)))
        odds = _ODDS_AGAINST * len(effects)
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


# A number is fitted in so many bins of rank, and each bin has so many steps in the result. They are
# finest at the ends, where a ranking holds its best candidates. More change little.
_BINS, _STEPS_PER_BIN = 32, 5
# The rest were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in
# view.
# The prior's standard deviations, on the log odds scale; and the lengths of its smooth shapes.
_SIZES, _LENGTHS = np.array([0.2, 0.5, 1.2, 2.5, 5]), (0.5, 0.2, 0.1)


class BinnedCovariate:
    """One covariate in one family. ``level`` is that of each test, and the last is for missing."""

    def __init__(self, x: Floats, is_category: bool) -> None:
        known = np.sort(x[~np.isnan(x)])
        self.is_category = is_category
        self.has_missing = len(known) < len(x)
        steps = _BINS * _STEPS_PER_BIN
        shares = np.sin(np.linspace(0, np.pi / 2, steps + 1)[1:]) ** 2
        quantiles = (
            known[np.ceil(shares * len(known) - 1e-6).astype(np.intp) - 1] if len(known) else known
        )
        few = is_category or np.count_nonzero(np.diff(known)) < _BINS
        self._steps = np.unique(known if few else quantiles)
        ends = self._steps if few else np.unique(quantiles[_STEPS_PER_BIN - 1 :: _STEPS_PER_BIN])
        self.level: Ints = ends.searchsorted(x)  # which puts NaN last
        self.n = len(ends) + 1
        self._ranks, self._step_ranks = (_middle_ranks(known, own) for own in (ends, self._steps))
        self._priors = None if is_category else _priors(self._ranks)

    def estimate(self, score: Floats, information: Floats, odds_against: float) -> Floats:
        """The posterior mean, from a log likelihood of ``score θ - information θ² / 2``."""
        if self._priors is None:
            variance = _SIZES[:, None] ** 2 / (1 + _SIZES[:, None] ** 2 * information)
            means = variance * score
            log_det = np.log1p(_SIZES[:, None] ** 2 * information).sum(axis=1)
        else:
            system = np.eye(self.n) + self._priors * information
            means = np.linalg.solve(system, (self._priors @ score)[..., None])[..., 0]
            log_det = np.linalg.slogdet(system)[1]
        log_factor = (means @ score - log_det) / 2
        weight = np.exp(log_factor - log_factor.max())
        if log_factor.max() + np.log(weight.mean()) < np.log(odds_against):
            return np.zeros(self.n)
        return np.asarray(weight @ means / weight.sum())

    def term(self, effects: Floats) -> Term:
        """The effects by level as a function of the covariate, drawn linearly between the bins."""
        steps = np.zeros((N_FUNCTIONS, len(self._steps) + 1))
        steps[:, -1] = effects[:, -1]
        if len(self._steps):
            steps[:, :-1] = [np.interp(self._step_ranks, self._ranks, one[:-1]) for one in effects]
        return Term(self.is_category, self._steps, self.has_missing, steps)


def _middle_ranks(ordered: Floats, ends: Floats) -> Floats:
    """The mean rank, from 0 to 1, of the values in each bin."""
    upper = ordered.searchsorted(ends, "right")
    return (upper - np.diff(upper, prepend=0) / 2) / max(len(ordered), 1)


def _priors(rank: Floats) -> Floats:
    """Covariance matrices: a trend, smooth curves, and a rough one that can follow a jump."""
    from scipy.special import ndtri

    apart = np.abs(rank[:, None] - rank)
    line = (rank - 0.5) * 12**0.5
    normal = ndtri(rank)
    trend = (np.outer(line, line) + np.outer(normal, normal)) / 2
    shapes = [trend, *(np.exp(-0.5 * (apart / length) ** 2) for length in _LENGTHS), np.exp(-apart)]
    padded = np.zeros((len(shapes), len(rank) + 1, len(rank) + 1))
    padded[:, :-1, :-1] = shapes
    padded[:, -1, -1] = 1
    return np.asarray(_SIZES[:, None, None, None] ** 2 * padded).reshape(-1, *padded.shape[1:])
