"""Fit the model of ``regression.py`` to one family, by Fisher scoring with backfitting.

The likelihood sees only a test's bin of p and its covariates' levels. Tests that share those are
counted once, so one covariate costs little more for a million tests than for a thousand. Where
that leaves many combinations, the steps see only the covariates that have shown an effect, and the
others are tried again after each fit.

With clusters, each effect's score and information are divided by their design effect, so that what
a few clusters share by luck is not learnt. Pairs of covariates are tried at the pooled fit, and
again once the sum has been fitted.

References
----------
Hastie and Tibshirani (1990), Generalized Additive Models, chapter 6.
Rao and Scott (1981), J. Am. Stat. Assoc. 76, 221-230.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Ends
from pdlfdr.stats.arrays.segments import CHUNK, Floats, Ints, number_cells
from pdlfdr.stats.arrays.tests import Covariates
from pdlfdr.stats.covariates import parts, regression
from pdlfdr.stats.covariates.parts import PARTS, SmoothFit
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression
from pdlfdr.stats.covariates.terms import (
    SIZES,
    BinnedCovariate,
    Bins,
    Effect,
    Evidence,
    Interaction,
)

# These were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in view.
# The prior odds that a function does not depend on a covariate, times the number of covariates.
_ODDS_AGAINST = np.array([6.0, 6.0, 12.0])
# The scale of each function's prior, relative to that of the log odds.
_SCALES = np.array([1.5, 0.6, 0.2])
# The same odds for a pair, times the number of pairs.
_ODDS_AGAINST_PAIR = 20.0
# Among more covariates than this, only those that have an effect alone are tried in pairs.
_ALL_PAIRS_UP_TO = 8
_MAX_ITER = 25
_N_SWEEPS = 2  # of backfitting, in each step
_MAX_STEP = 1.0  # the largest root mean square change of a function in one step
_TOL = 0.02  # and the change that ends the steps
# The effect of each value of a sparse category is integrated on this grid of log odds.
_GRID = np.linspace(-8, 8, 65)
_SPARSE_STEPS = 30  # of EM, for the mean and SD of those effects
# The information for the intervals is added up over at most so many combinations, to about 1%.
_MOST_FOR_INTERVALS = 10_000
# An effect that is less probable than this is left out of the intervals.
_IMPROBABLE = 0.02
# Neighbouring bins of p that are joined to find the expected information. It only paces the steps.
_JOINED = 4
_MANY = 50_000  # combinations, from which leaving covariates out of the steps saves time
_LARGEST = 1e305  # density of a part; it guards against overflow


@dataclass
class _Fitted:
    """An effect while it is fitted."""

    effect: Effect
    level: Ints  # of each combination
    odds_against: Floats  # for each function
    design_effect: Floats
    values: Floats  # function x level

    def evidence(self, i: int, score: Floats, information: Floats) -> tuple[Evidence, Floats]:
        """On function i, from the derivatives at the present values; and its information."""
        n = self.effect.n
        curvature = seg.sums(self.level, information[i, i], n)
        at_zero = np.bincount(self.level, score[i], n) + curvature * self.values[i]
        curvature = curvature / self.design_effect[i]
        return self.effect.evidence(at_zero / self.design_effect[i], curvature), curvature

    def estimate(self, i: int, score: Floats, information: Floats) -> Floats:
        evidence = self.evidence(i, score, information)[0]
        if evidence.log_factor < np.log(self.odds_against[i]):
            return np.zeros(self.effect.n)
        return np.asarray(evidence.weights @ evidence.means())

    def is_favoured(self, score: Floats, information: Floats) -> bool:
        return any(
            self.estimate(i, score, information).any() for i in range(self.effect.n_functions)
        )


class _Combinations(NamedTuple):
    """Tests that share a kind of observation and some levels, counted once."""

    kind: Ints
    count: Floats  # type: ignore[assignment]
    functions: Floats  # function x combination; the fit changes them in place


class Solution:
    """The fit to one family. Test i has the covariates x[i], and a p-value within its ``ends``.

    It may stand for ``count[i]`` tests. ``bins`` then has those of each covariate that is a number.
    """

    def __init__(
        self,
        pooled: SmoothFit,
        ends: Ends,
        covariates: Covariates,
        cluster: Ints | None,
        count: Floats | None,
        bins: Sequence[Bins | None],
    ) -> None:
        density, by_bin = parts.split(pooled)
        weight = np.maximum(by_bin.sum(axis=1), 1e-300)
        by_bin = by_bin / weight[:, None]
        share = weight[1:] / weight[1:].sum()
        strength = PARTS - share @ PARTS
        self.strength = strength / max(np.sqrt(share @ strength**2), PARTS[1])
        self.pooled = weight / weight.sum()
        tests_per_row = np.maximum((by_bin / pooled.reported).sum(axis=1), 1e-300)
        self._plain = Regression(
            (), np.zeros(N_FUNCTIONS), self.pooled, self.strength, tests_per_row,
            np.minimum(density, _LARGEST * weight[:, None]) / weight[:, None], pooled.nodes,
        )  # fmt: skip
        self.by_bin = np.add.reduceat(by_bin, np.arange(0, by_bin.shape[1], _JOINED), axis=1).T
        self.likelihood, kind = parts.likelihoods(pooled, by_bin, ends)
        self.covariates = [
            BinnedCovariate(covariates.values[:, j], is_category, count, bins[j])
            for j, is_category in enumerate(covariates.is_category)
        ]
        # Tests that share a kind of observation and all their levels are counted once.
        combination, self._example = number_cells([kind, *(one.level for one in self.covariates)])
        self.count = np.bincount(combination, count).astype(float)
        self.kind = kind[self._example]
        self.intercepts = np.zeros(N_FUNCTIONS)
        self.functions = np.zeros((N_FUNCTIONS, len(self.kind)))
        self.main: list[_Fitted] = []
        self.pairs: list[_Fitted] = []
        self._cluster = cluster
        if cluster is not None:  # the design effects are those at the pooled fit
            own = (self._at_fit()[0] / self.count)[:, combination]
            self._scores = own - own.mean(axis=1, keepdims=True)
        odds = _ODDS_AGAINST * len(self.covariates)
        self.main = [self._start(one, odds) for one in self.covariates]
        self.spreads: list[Floats | None] = [None] * len(self.main)
        # A sum can mimic a strong pair, by very weak effects where there are none. So the pairs
        # that the pooled fit favours are there from the start, and go if the evidence does.
        if len(self.main) > 1:
            self.pairs = self._favoured_pairs(self._at_fit())
        self._solve()
        self.pairs = [one for one in self.pairs if one.values.any()]
        if pairs := self._favoured_pairs(self._last):
            self.pairs += pairs
            self._solve()
        for j, one in enumerate(self.covariates):
            if one.is_sparse:
                self._fit_sparse(j)
        self.regression = self._regression(self.intercepts, [one.values for one in self._all])

    @property
    def _all(self) -> list[_Fitted]:
        return self.main + self.pairs

    @property
    def _dense(self) -> list[_Fitted]:
        pairs = zip(self.main, self.covariates, strict=True)
        return [one for one, covariate in pairs if not covariate.is_sparse] + self.pairs

    def _start(self, effect: Effect, odds_against: Floats) -> _Fitted:
        design = np.ones(N_FUNCTIONS)
        if self._cluster is not None:
            design = np.array([effect.design_effect(one, self._cluster) for one in self._scores])
        values = np.zeros((N_FUNCTIONS, effect.n))
        return _Fitted(effect, effect.level[self._example], odds_against, design, values)

    def _collapsed(self, effects: Sequence[_Fitted]) -> tuple[_Combinations, Ints, Ints]:
        """The combinations of just these effects: with each full one's number, and one of each."""
        cell, example = number_cells([self.kind, *(one.level for one in effects)])
        count = np.bincount(cell, self.count).astype(float)
        return _Combinations(self.kind[example], count, self.functions[:, example]), cell, example

    def _at_fit(self) -> tuple[Floats, Floats]:
        """``_derivatives`` of all the combinations, at the present values."""
        if len(self.kind) < _MANY:
            return self._derivatives(_Combinations(self.kind, self.count, self.functions))
        few, cell, _ = self._collapsed([one for one in self._all if one.values.any()])
        score, information = self._derivatives(few._replace(count=np.ones(len(few.kind))))
        return score.take(cell, -1) * self.count, information.take(cell, -1) * self.count

    def _derivatives(self, combinations: _Combinations) -> tuple[Floats, Floats]:
        """Each combination's score of the three functions, and their expected information."""
        kind, count, functions = combinations
        score = np.empty(functions.shape)
        information = np.empty((N_FUNCTIONS, *functions.shape))
        for first in range(0, len(kind), CHUNK // 64):
            rows = slice(first, first + CHUNK // 64)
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
            own = self.likelihood[:, kind[rows]]
            score[:, rows] = (slopes * own).sum(axis=1) / np.maximum((w * own).sum(axis=0), 1e-300)
            by_bin = self.by_bin @ slopes / np.sqrt(np.maximum(self.by_bin @ w, 1e-300))
            information[..., rows] = np.einsum("ibn,jbn->ijn", by_bin, by_bin)
        return score * count, information * count

    def _solve(self) -> None:
        """Fit the intercepts and the effects. Without any effect, all are 0."""
        if len(self.kind) < _MANY:
            self._last = self._steps(
                _Combinations(self.kind, self.count, self.functions), self._dense
            )
            return
        taken = [one for one in self._dense if one.values.any()]
        while True:
            self._last = self._at_fit()
            others = (one for one in self._dense if not any(one is own for own in taken))
            if not (new := [one for one in others if one.is_favoured(*self._last)]):
                return
            taken += new
            few, cell, example = self._collapsed(taken)
            self._steps(few, [replace(one, level=one.level[example]) for one in taken])
            self.functions = few.functions[:, cell]

    def _steps(self, combinations: _Combinations, effects: list[_Fitted]) -> tuple[Floats, Floats]:
        """Fisher scoring. It gives the derivatives, as the last step left them."""
        functions = combinations.functions
        for _ in range(_MAX_ITER):
            score, information = self._derivatives(combinations)
            now = [self.intercepts, *(one.values for one in effects)]
            before = [values.copy() for values in now]
            for _ in range(_N_SWEEPS):
                for i in range(N_FUNCTIONS):
                    self._sweep(i, effects, score, information)
                if not any(one.values.any() for one in effects):
                    self.intercepts[:] = 0
                    functions[:] = 0
                    return score, information
            by_effect = (one.values[:, one.level] for one in effects if one.values.any())
            step = self.intercepts[:, None] + sum(by_effect) - functions
            size = np.sqrt(np.average(step**2, axis=1, weights=combinations.count)).max()
            pace = min(1.0, _MAX_STEP / max(size, np.abs(step).max() / 3, 1e-12))
            for values, old in zip(now, before, strict=True):
                values += (1 - pace) * (old - values)
            functions += pace * step
            if size < _TOL:
                break
        return score, information

    def _sweep(self, i: int, effects: list[_Fitted], score: Floats, information: Floats) -> None:
        """Update each effect on function i in turn, and take the change out of ``score``."""
        for one in effects:
            if i < one.effect.n_functions:
                change = one.estimate(i, score, information) - one.values[i]
                if change.any():
                    one.values[i] += change
                    score -= information[i] * change[one.level]
        if any(one.values.any() for one in effects):  # the intercepts' prior is N(0, 1)
            curvature = information.sum(axis=2) + np.eye(N_FUNCTIONS)
            change = np.linalg.solve(curvature, score.sum(axis=1) - self.intercepts)
            self.intercepts += change
            score -= np.einsum("ijn,j->in", information, change)

    def _favoured_pairs(self, derivatives: tuple[Floats, Floats]) -> list[_Fitted]:
        """The further interactions for which there is evidence, at the fit with these."""
        few = len(self.main) <= _ALL_PAIRS_UP_TO
        able = [
            j
            for j, one in enumerate(self.covariates)
            if one.contrasts is not None and one.contrasts.size and not one.is_sparse
            if few or self.main[j].values.any()
        ]
        candidates = list(combinations(able, 2))
        odds = np.full(N_FUNCTIONS, _ODDS_AGAINST_PAIR * len(candidates))
        fitted = [one.effect.which for one in self.pairs if isinstance(one.effect, Interaction)]
        new = (Interaction(self.covariates, *both) for both in candidates if both not in fitted)
        pairs = (self._start(one, odds) for one in new)
        return [one for one in pairs if one.is_favoured(*derivatives)]

    def _fit_sparse(self, j: int) -> None:
        """Each value's exact posterior on a grid, under a normal prior that is fitted by EM."""
        own = self.main[j]
        w = regression.weights(self.functions * _SCALES[:, None], self.pooled, self.strength)
        joint = w * self.likelihood[:, self.kind]
        null = joint[0] / np.maximum(joint.sum(axis=0), 1e-300)
        log = np.empty((own.effect.n, len(_GRID)))
        for k, odds in enumerate(np.exp(_GRID)):
            change = np.log((null + (1 - null) * odds) / (w[0] + (1 - w[0]) * odds))
            log[:, k] = np.bincount(own.level, self.count * change, own.effect.n)
        log /= own.design_effect[0]
        peak = log.max(axis=1)
        likelihood = np.exp(np.maximum(log - peak[:, None], -600))
        seen = np.bincount(own.level, minlength=own.effect.n) > 0
        mean = 0.0
        variance = 1.0
        for _ in range(_SPARSE_STEPS):
            prior = np.exp(-0.5 * (_GRID - mean) ** 2 / variance) + 1e-100
            marginal = likelihood @ prior
            first, second = (likelihood @ (prior * _GRID**k) / marginal for k in (1, 2))
            mean = first[seen].mean()
            variance = max(second[seen].mean() - mean**2, SIZES[0] ** 2)
        if (np.log(marginal / prior.sum()) + peak).sum() > np.log(own.odds_against[0] * len(SIZES)):
            own.values[0] = (first - mean) / _SCALES[0]
            self.intercepts[0] += mean / _SCALES[0]
            self.functions[0] += first[own.level] / _SCALES[0]
            self.spreads[j] = np.sqrt(np.maximum(second - first**2, 0))

    def _regression(self, intercepts: Floats, values: Sequence[Floats]) -> Regression:
        scaled = [one * _SCALES[:, None] for one in values]
        terms = map(BinnedCovariate.term, self.covariates, scaled, self.spreads)
        pairs = (
            one.effect.pair(own)
            for one, own in zip(self._all, scaled, strict=True)
            if isinstance(one.effect, Interaction) and own.any()
        )
        return replace(
            self._plain, terms=tuple(terms), intercepts=intercepts * _SCALES, pairs=tuple(pairs)
        )

    def draws(self, n: int) -> list[Regression]:
        """Regressions from Laplace's approximation to the posterior, with a fixed seed.

        An effect that was set to 0 has a prior in proportion to its probability.
        """
        rng = np.random.default_rng(0)
        score, information = self._at_fit()
        some = slice(None, None, len(self.kind) // _MOST_FOR_INTERVALS + 1)
        overall = np.ones(N_FUNCTIONS)
        if self._cluster is not None:
            robust = [(np.bincount(self._cluster, one) ** 2).sum() for one in self._scores]
            overall = np.fmax(seg.ratio(np.array(robust), (self._scores**2).sum(axis=1)), 1)
        intercepts = np.tile(self.intercepts, (n, 1))
        values = [np.tile(one.values, (n, 1, 1)) for one in self._all]
        # For each group of coefficients: its function, what it moves, its directions, its design.
        ones = np.ones((len(self.kind), 1))[some]
        groups = [
            (i, intercepts[:, i, None], ones[:1], ones / np.sqrt(overall[i]))
            for i in range(N_FUNCTIONS)
        ]
        dense = list(map(id, self._dense))
        for one, own in zip(self._all, values, strict=True):
            for i in range(one.effect.n_functions if id(one) in dense else 0):
                evidence, curvature = one.evidence(i, score, information)
                log_odds = np.clip(evidence.log_factor - np.log(one.odds_against[i]), -50, 50)
                chance = 1.0 if one.values[i].any() else 1 / (1 + np.exp(-log_odds))
                if chance < _IMPROBABLE:
                    continue
                if (directions := one.effect.directions(evidence.weights)) is None:
                    precision = curvature + 1 / (chance * evidence.weights @ SIZES**2)
                    own[:, i] += rng.normal(size=own[:, i].shape) / np.sqrt(precision)
                    continue
                directions = directions * np.sqrt(chance)
                design = directions[one.level[some]] / np.sqrt(one.design_effect[i])
                groups.append((i, own[:, i], directions, design))
        for own, spread in zip(values, self.spreads, strict=False):
            if spread is not None:
                own[:, 0] += rng.normal(size=own[:, 0].shape) * spread / _SCALES[0]
        design = np.hstack([group[3] for group in groups])
        function = np.concatenate([np.full(group[3].shape[1], group[0]) for group in groups])
        information = information[..., some] * self.count.sum() / self.count[some].sum()
        precision = np.eye(len(function))
        for i in range(N_FUNCTIONS):
            precision[function == i] += design[:, function == i].T @ (
                design * information[i, function].T
            )
        noise = np.linalg.solve(np.linalg.cholesky(precision).T, _balanced(rng, len(function), n))
        ends = np.cumsum([group[3].shape[1] for group in groups])
        for (_, moved, directions, _), own in zip(groups, np.split(noise, ends[:-1]), strict=True):
            moved += (directions @ own).T
        return [self._regression(intercepts[k], [own[k] for own in values]) for k in range(n)]


def _balanced(rng: np.random.Generator, rows: int, n: int) -> Floats:
    """Normal draws whose rows are orthogonal in blocks of n, so that few give a good variance."""
    blocks = np.linalg.qr(rng.normal(size=(-(-rows // n), n, n)))[0]
    return np.asarray(blocks.reshape(-1, n)[:rows] * np.sqrt(n))
