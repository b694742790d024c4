"""How a covariate, or a pair of them, is cut into levels, and how its effect is estimated.

An effect has a Gaussian process prior on the covariate's ranks, or for categories an independent
normal one. Priors of several shapes and sizes are averaged by their marginal likelihood, and the
effect is 0 unless that average is clearly better than none.

References
----------
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 3 and 5.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Pair, Term

# A number is fitted in so many bins of rank. They are finest at the ends, where a ranking holds its
# best candidates. More change little.
_BINS = 32
_STEPS_PER_BIN = 5  # of the fitted function, which is drawn linearly between the bins
# The rest were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in
# view.
SIZES = np.array([0.2, 0.5, 1.2, 2.5, 5])  # the prior's standard deviations, in log odds
_LENGTHS = (0.5, 0.2, 0.1)  # of its smooth shapes, in ranks from 0 to 1
_N_WAVES = 4  # a number interacts through so many cosines of its rank
_N_CONTRASTS = 8  # and a category through so many of its commonest values
_MOST_IN_PAIR = 64  # one with more values does not interact
# A category is sparse if over this share of the tests are in values with fewer tests than so many.
# A normal approximation then counts each test twice.
_SPARSE_SHARE = 0.1
_SPARSE_SIZE = 30
_LEAST_INFORMATION = 1e-8  # of a level; it guards a division, and is nothing beside any prior
_N_DIRECTIONS = 12  # of a prior, that the intervals allow for


class Evidence(NamedTuple):
    """What a log likelihood of ``score θ - information θ² / 2`` says of an effect θ."""

    log_factors: Floats  # of each prior, against no effect
    # Gives the posterior mean under each, prior x level. Most effects are dropped without it.
    means: Callable[[], Floats]

    @property
    def log_factor(self) -> float:
        largest = self.log_factors.max()
        return float(largest + np.log(np.exp(self.log_factors - largest).mean()))

    @property
    def weights(self) -> Floats:
        weight = np.exp(self.log_factors - self.log_factors.max())
        return np.asarray(weight / weight.sum())


class Effect(ABC):
    """A part of the model that has a value for each of its ``n`` levels."""

    n: int
    level: Ints  # of each test
    n_functions = N_FUNCTIONS  # it moves the first so many

    @abstractmethod
    def evidence(self, score: Floats, information: Floats) -> Evidence: ...

    @abstractmethod
    def directions(self, weights: Floats) -> Floats | None:
        """A square root of the averaged prior, level x direction; None for many categories."""

    @property
    @abstractmethod
    def contrasts(self) -> Floats | None:
        """Its broad patterns, level x pattern; None if it has too many levels for any."""

    def design_effect(self, score: Floats, cluster: Ints) -> float:
        """How many times the clusters inflate the variance of the tests' score for its patterns."""
        if (contrasts := self.contrasts) is None:
            cell = np.unique(cluster * self.n + self.level, return_inverse=True)[1]
            parts = [(cell, score)]
        else:
            parts = [(cluster, score * pattern[self.level]) for pattern in contrasts.T]
        robust = sum((np.bincount(group, values) ** 2).sum() for group, values in parts)
        plain = sum((values**2).sum() for _, values in parts)
        return float(max(robust / plain, 1)) if plain > 0 else 1.0


class Bins(NamedTuple):
    """How one covariate is cut in one family: into levels, and more finely into steps."""

    ends: Floats
    steps: Floats
    ranks: Floats  # the mean rank in each level, from 0 to 1
    step_ranks: Floats

    @classmethod
    def of(cls, x: Floats, *, is_category: bool) -> Bins:
        known = np.sort(x[~np.isnan(x)])
        last = np.flatnonzero(np.diff(known, append=np.inf))
        return cls.at_ranks(known[last], last.astype(float) + 1, is_category=is_category)

    @classmethod
    def at_ranks(cls, values: Floats, ranks: Floats, *, is_category: bool) -> Bins:
        """From distinct values in order, with how many tests lie at or below each.

        They need only include those at ``wanted_ranks``; or if they are few, all.
        """
        n = ranks.max(initial=0)
        steps = ends = np.arange(len(values))
        if not (is_category or cls.may_be_few(len(values))):
            quantiles = ranks.searchsorted(wanted_ranks(n))
            steps = np.unique(quantiles)
            ends = np.unique(quantiles[_STEPS_PER_BIN - 1 :: _STEPS_PER_BIN])
        middles = (
            (ranks[own] - np.diff(ranks[own], prepend=0) / 2) / max(n, 1) for own in (ends, steps)
        )
        return cls(values[ends], values[steps], *middles)

    @staticmethod
    def may_be_few(n_values: int) -> bool:
        """Whether so many distinct values are few enough for each to be a level."""
        return n_values <= _BINS

    def level(self, x: Floats) -> Ints:
        """After the last level comes that of a missing value."""
        return seg.find(self.ends, x)


def wanted_ranks(n: float) -> Floats:
    """Those, from 1 to n, at which the steps of a number end."""
    shares = np.sin(np.linspace(0, np.pi / 2, _BINS * _STEPS_PER_BIN + 1)[1:]) ** 2
    return np.asarray(np.ceil(shares * n - 1e-6))


class BinnedCovariate(Effect):
    """One covariate in one family. The last level is for missing values.

    Each of ``x`` may stand for ``count`` tests. A number then comes with the ``bins`` of them all.
    """

    def __init__(
        self, x: Floats, is_category: bool, count: Floats | None, bins: Bins | None
    ) -> None:
        self.is_category = is_category
        self.has_missing = bool(np.isnan(x).any())
        bins = bins or Bins.of(x, is_category=is_category)
        ends, self._steps, self._ranks, self._step_ranks = bins
        self.bins = Term(is_category, ends, self.has_missing, np.zeros((0, len(ends) + 1)))
        self.level = bins.level(x)
        self.n = len(ends) + 1
        self._priors = None if is_category else _priors(self._ranks)
        self._size = seg.sums(self.level, count, self.n)
        in_small = self._size[self._size < _SPARSE_SIZE].sum()
        is_many = is_category and self.n > _N_CONTRASTS
        self.is_sparse = bool(is_many and in_small > _SPARSE_SHARE * self._size.sum())

    def evidence(self, score: Floats, information: Floats) -> Evidence:
        if self._priors is None:
            return _independent(score, information)
        priors = self._priors
        n = self.n
        # With K a prior and D the information, the Cholesky factor of I + √D K √D gives the
        # determinant. Bordered by b = score / √D, its last row also gives the quadratic form.
        root = np.sqrt(np.maximum(information, _LEAST_INFORMATION))
        b = score / root
        system = np.empty((len(priors), n + 1, n + 1))
        np.multiply(priors, np.outer(root, root), out=system[:, :n, :n])
        system[:, n, :n] = system[:, :n, n] = b
        system[:, n, n] = b @ b
        np.einsum("pkk->pk", system)[:] += 1
        pivots = np.einsum("pkk->pk", np.linalg.cholesky(system))
        log_factors = (pivots[:, n] ** 2 - 1) / 2 - np.log(pivots[:, :n]).sum(axis=1)

        def means() -> Floats:
            solved = np.linalg.solve(system[:, :n, :n], np.tile(b[:, None], (len(priors), 1, 1)))
            return np.asarray((priors @ (root[:, None] * solved))[..., 0], float)

        return Evidence(log_factors, means)

    def directions(self, weights: Floats) -> Floats | None:
        if self._priors is None:
            return None if self.n > _MOST_IN_PAIR else np.eye(self.n) * np.sqrt(weights @ SIZES**2)
        variance, vectors = np.linalg.eigh(np.tensordot(weights, self._priors, 1))
        # An eigenvector's sign depends on the linear algebra library, and the draws would too.
        vectors *= np.where(np.cos(np.arange(self.n)) @ vectors < 0, -1, 1)
        return np.asarray((vectors * np.sqrt(variance.clip(0)))[:, -_N_DIRECTIONS:])

    @cached_property
    def contrasts(self) -> Floats | None:
        if self.n > _MOST_IN_PAIR:
            return None
        if self.is_category:
            patterns = np.eye(self.n)[:, np.argsort(-self._size, kind="stable")[:_N_CONTRASTS]]
        else:
            waves = np.arange(1, _N_WAVES + 1)
            patterns = np.zeros((self.n, _N_WAVES + 1))
            patterns[:-1, :-1] = np.cos(np.pi * self._ranks[:, None] * waves) / np.sqrt(waves)
            patterns[-1, -1] = self.has_missing
        share = self._size / self._size.sum()
        patterns = patterns - share @ patterns
        variance = share @ patterns**2
        return np.asarray(patterns[:, variance > 1e-12] / np.sqrt(max(variance.sum(), 1e-12)))

    def term(self, effects: Floats, spread: Floats | None = None) -> Term:
        """The effects by level as a function of the covariate, drawn linearly between the bins."""
        steps = np.zeros((N_FUNCTIONS, len(self._steps) + 1))
        steps[:, -1] = effects[:, -1]
        if len(self._steps):
            steps[:, :-1] = [np.interp(self._step_ranks, self._ranks, one[:-1]) for one in effects]
        return Term(self.is_category, self._steps, self.has_missing, steps, spread)


class Interaction(Effect):
    """What two covariates do together beyond their sum: the products of their patterns."""

    n_functions = 2

    def __init__(self, covariates: list[BinnedCovariate], first: int, second: int) -> None:
        self.which = first, second
        self._one, self._other = one, other = covariates[first], covariates[second]
        assert one.contrasts is not None
        assert other.contrasts is not None
        self._patterns: Floats = np.kron(one.contrasts, other.contrasts).astype(float)
        self.n = one.n * other.n

    @property
    def level(self) -> Ints:  # type: ignore[override]
        return self._one.level * self._other.n + self._other.level

    @property
    def contrasts(self) -> Floats:
        return self._patterns

    def evidence(self, score: Floats, information: Floats) -> Evidence:
        curvature, vectors = np.linalg.eigh(self._patterns.T * information @ self._patterns)
        patterns = self._patterns @ vectors
        log_factors, means = _independent(score @ patterns, curvature.clip(0))
        return Evidence(log_factors, lambda: means() @ patterns.T)

    def directions(self, weights: Floats) -> Floats:
        return np.asarray(self._patterns * np.sqrt(weights @ SIZES**2))

    def pair(self, effects: Floats) -> Pair:
        table = effects.reshape(N_FUNCTIONS, self._one.n, self._other.n)
        return Pair(*self.which, self._one.bins, self._other.bins, table)


def _independent(score: Floats, information: Floats) -> Evidence:
    relative = SIZES[:, None] ** 2 * information
    means = SIZES[:, None] ** 2 / (1 + relative) * score
    return Evidence((means @ score - np.log1p(relative).sum(axis=1)) / 2, lambda: means)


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
    return np.asarray(SIZES[:, None, None, None] ** 2 * padded).reshape(-1, *padded.shape[1:])
