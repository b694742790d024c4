"""The terms of the additive model: each one's levels, its basis, and its candidate priors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import design_effect
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.covariates.regression import Pair, Term

# A numeric covariate is fitted in this many bins of its rank. They are narrowest at the ends, where
# a ranking holds its best candidates. Its basis has half as many frequencies. More change little.
_BINS = 32
# The fitted function is interpolated linearly between the bins, in this many steps for each bin.
_STEPS_PER_BIN = 5
# A prior's SD falls with the frequency to one of these powers, from rough curves to near trends.
_DECAYS = np.array([1, 2, 4])  # They were tuned on TUNED_ON in tests/benchmarks/covariates.py.
# An interaction uses this many cosines of a numeric covariate's rank, or this many of a category's
# commonest values. With fewer, the intervals miss the edges of a small region that has effects.
# More cost time.
_N_PATTERNS = 12
# A category is sparse if over _SPARSE_SHARE of the tests have values that fewer than _SPARSE_SIZE
# tests share. A normal approximation would then count each test twice. These are round figures.
_SPARSE_SHARE = 0.1
_SPARSE_SIZE = 30
# A category with more levels than this is fitted separately, since the time of the joint fit grows
# with the cube of their number.
_MOST_LEVELS = 64


class CovariateBins(NamedTuple):
    """How one covariate is cut in one family: into levels, and more finely into steps."""

    ends: Floats
    steps: Floats
    ranks: Floats  # This is the mean rank in each level, from 0 to 1.
    step_ranks: Floats

    @classmethod
    def of(cls, x: Floats, *, is_category: bool) -> CovariateBins:
        known = np.sort(x[~np.isnan(x)])
        last = np.flatnonzero(np.diff(known, append=np.inf))
        return cls.at_ranks(known[last], last.astype(float) + 1, is_category=is_category)

    @classmethod
    def at_ranks(cls, values: Floats, ranks: Floats, *, is_category: bool) -> CovariateBins:
        """Build the bins from sorted distinct values, and the number of tests at or below each.

        The values need only include those at ``wanted_ranks``. If there are few enough for each to
        be a level, all must be given.
        """
        n = ranks.max(initial=0)
        steps = ends = np.arange(len(values))
        if not (is_category or cls.may_be_few(len(values))):
            quantiles = ranks.searchsorted(wanted_ranks(n))
            steps = np.unique(quantiles)
            ends = np.unique(quantiles[_STEPS_PER_BIN - 1 :: _STEPS_PER_BIN])
        middles = (
            (ranks[positions] - np.diff(ranks[positions], prepend=0) / 2) / max(n, 1)
            for positions in (ends, steps)
        )
        return cls(values[ends], values[steps], *middles)

    @staticmethod
    def may_be_few(n_values: int) -> bool:
        """Whether so many distinct values are few enough for each to be a level."""
        return n_values <= _BINS

    def level(self, x: Floats) -> Ints:
        """Return each value's level. A missing value gets the level after the last."""
        return seg.find(self.ends, x)


def wanted_ranks(n: float) -> Floats:
    """Return the ranks, from 1 to n, at which the steps of a numeric covariate end."""
    shares = np.sin(np.linspace(0, np.pi / 2, _BINS * _STEPS_PER_BIN + 1)[1:]) ** 2
    return np.asarray(np.ceil(shares * n - 1e-6))


class Lookup(NamedTuple):
    """A table of functions of the covariates, which belong to one ``function``: a, b or c."""

    function: int
    table: Term | Pair
    columns: int | slice  # These are the columns of the covariates that the table reads.

    def at(self, x: Floats) -> Floats:
        return self.table.effects_at(x[:, self.columns])


class Effect(ABC):
    """A term of the model, ``basis[level] @ coefficients``, with independent normal priors."""

    level: Ints  # This is each test's level.
    basis: Floats  # The shape is (n_levels, n_coefficients).
    # Each row is a candidate for the coefficients' prior variances, up to a common factor.
    shapes: Floats
    # These are the smoothest or commonest patterns over the levels, as (n_levels, n_patterns).
    # Their variances add up to 1.
    broad: Floats

    @abstractmethod
    def lookup(self, function: int, rows: Floats) -> Lookup:
        """Turn ``rows``, which have a value for each level, into functions of the covariates."""

    def design_effect(self, score: Floats, cluster: Ints) -> float:
        """How many times the clusters inflate the variance of the score of the broad patterns."""
        parts = [(cluster, score * pattern[self.level]) for pattern in self.broad.T]
        return design_effect(parts, int(cluster.max()) + 1)


class BinnedCovariate(Effect):
    """The covariate in one ``column``, in one family. The last level is for missing values.

    Each value of ``x`` may stand for ``count`` tests. A numeric covariate must then come with the
    ``bins`` of all those tests. A category that is sparse or has many values is a random effect,
    and has no basis.
    """

    def __init__(
        self,
        column: int,
        x: Floats,
        is_category: bool,
        count: Floats | None,
        bins: CovariateBins | None,
    ) -> None:
        self.column = column
        self._bins = bins = bins or CovariateBins.of(x, is_category=is_category)
        self.level = bins.level(x)
        self.n_levels = n = len(bins.ends) + 1
        size = seg.sums(self.level, count, n)
        share = size / size.sum()
        self.plain = Term(is_category, bins.ends, bool(size[-1]), np.zeros((0, n)))
        self.is_sparse = is_category and share[size < _SPARSE_SIZE].sum() > _SPARSE_SHARE
        self.is_random = self.is_sparse or (is_category and n > _MOST_LEVELS)
        if self.is_random:
            return
        if is_category:
            basis = np.eye(n)[:, np.argsort(-size, kind="stable")[: np.count_nonzero(size)]]
            self.shapes = np.ones((1, basis.shape[1]))
            broad = basis[:, :_N_PATTERNS]
        else:
            basis, self.shapes, broad = _smooth_basis(bins.ranks)
            # The indicator of a missing value has a variance of 1 under each shape.
            if self.plain.has_missing:
                is_missing = np.eye(n)[-1]
                basis, broad = np.c_[basis, is_missing], np.c_[broad, is_missing]
                self.shapes = np.c_[self.shapes, np.ones(len(self.shapes))]
        self.basis = basis - share @ basis
        broad = broad - share @ broad
        self.broad = broad / np.sqrt(max((share @ broad**2).sum(), 1e-12))
        self.broad_variance = share @ self.broad**2

    def design_effect(self, score: Floats, cluster: Ints) -> float:
        """A category's patterns are the indicators of all its values."""
        if not self.plain.is_category:
            return super().design_effect(score, cluster)
        cell = seg.number_cells([cluster, self.level])[0]
        return design_effect([(cell, score)], int(cluster.max()) + 1)

    def _by_step(self, by_level: Floats) -> Floats:
        """Interpolate a function linearly from the covariate's levels to its finer steps."""
        bins = self._bins
        if not len(bins.ranks):
            return by_level
        return np.append(np.interp(bins.step_ranks, bins.ranks, by_level[:-1]), by_level[-1])

    def term(self, effects: Floats, spread: Floats | None = None) -> Term:
        return self.plain._replace(
            levels=self._bins.steps,
            effects=np.array([self._by_step(row) for row in effects]),
            spread=None if spread is None else self._by_step(spread),
        )

    def lookup(self, function: int, rows: Floats) -> Lookup:
        return Lookup(function, self.term(rows), self.column)


def _smooth_basis(rank: Floats) -> tuple[Floats, Floats, Floats]:
    """A number's ``basis``, ``shapes`` and ``broad`` patterns. The missing level has zeros.

    With r the rank, the basis is Φ⁻¹(r), √12 (r − ½), and √2 cos(π k r) from k = 2; the first two
    count as k = 1. A shape has variances in proportion to k^(−2 decay), which add up to 1. The
    patterns are cos(π k r) / √k from k = 1.
    """
    from scipy.special import ndtri

    k = np.arange(1.0, _BINS // 2 + 1)
    waves = np.cos(np.pi * np.outer(rank, k))
    basis = np.c_[ndtri(rank), np.sqrt(12) * (rank - 0.5), np.sqrt(2) * waves[:, 1:]]
    shapes = np.append(1, k) ** (-2 * _DECAYS[:, None])
    broad = (waves / np.sqrt(k))[:, :_N_PATTERNS]
    basis, broad = (np.vstack([matrix, np.zeros(matrix.shape[1])]) for matrix in (basis, broad))
    return basis, shapes / shapes.sum(axis=1, keepdims=True), broad


class Interaction(Effect):
    """What two covariates do together beyond their sum: the products of their broad patterns."""

    def __init__(self, rows: BinnedCovariate, columns: BinnedCovariate) -> None:
        self._rows, self._columns = rows, columns
        self.basis = self.broad = np.kron(rows.broad, columns.broad).astype(float)
        # The prior is even, or favours the broadest products. Either gives a total variance of 1.
        variance = np.kron(rows.broad_variance, columns.broad_variance)
        favouring = variance**2 / max((variance**3).sum(), 1e-300)
        self.shapes = np.array([np.ones(len(variance)), favouring])

    @property
    def level(self) -> Ints:  # type: ignore[override]
        return self._rows.level * self._columns.n_levels + self._columns.level

    def pair(self, effects: Floats) -> Pair:
        rows, columns = self._rows, self._columns
        table = effects.reshape(len(effects), rows.n_levels, columns.n_levels)
        return Pair(rows.column, columns.column, rows.plain, columns.plain, table)

    def lookup(self, function: int, rows: Floats) -> Lookup:
        return Lookup(function, self.pair(rows), slice(None))
