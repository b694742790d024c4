"""Fit the model of ``regression.py`` to one family: a penalised GAM, by Fisher scoring.

Terms enter by forward selection, and their penalties follow the marginal likelihood of each step's
working model. Clusters divide the log likelihood by a design effect. The formulas are in
docs/methods/covariates.md.

References
----------
Wood (2017), Generalized Additive Models, 2nd edition.
Rao and Scott (1981), J. Am. Stat. Assoc. 76, 221-230.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, combinations_with_replacement, pairwise
from math import comb
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints, log_sum_exp, number_cells
from pdlfdr.stats.arrays.tests import Covariates
from pdlfdr.stats.covariates.intervals import Posterior
from pdlfdr.stats.covariates.parts import Likelihood
from pdlfdr.stats.covariates.regression import N_FUNCTIONS
from pdlfdr.stats.covariates.sparse import RandomEffect, integrated, sparse_effect
from pdlfdr.stats.covariates.terms import BinnedCovariate, CovariateBins, Effect, Interaction

# These four were chosen on TUNED_ON in tests/benchmarks/covariates.py, with the estrogen data in
# view.
_ODDS_AGAINST = 10.0  # the prior odds against a covariate's term, over the number of covariates
_ODDS_AGAINST_PAIR = 20.0  # and against a pair's, over the number of pairs
_SIZES = np.array([0.4, 1.2, 3.6])  # the candidates for a term's prior SD
_SCALES = np.array([1.5, 0.6, 0.2])  # which each function multiplies by this
# Among more covariates than this, only those that have a term are tried in pairs. It saves time.
_ALL_PAIRS_UP_TO = 8
_MAX_ITER = 25  # steps of Fisher scoring; about 7 are usual
_TOL = 0.01  # they end when no function changes by this much, as a root mean square


class _Component(NamedTuple):
    """A term of one of the three functions."""

    effect: Effect
    function: int
    odds_against: float

    @property
    def candidates(self) -> Floats:
        """The prior variances under each size and shape, candidate x coefficient."""
        variances = np.multiply.outer((_SCALES[self.function] * _SIZES) ** 2, self.effect.shapes)
        return np.concatenate(variances)

    @property
    def widest(self) -> Floats:
        """Each coefficient's largest prior variance."""
        return np.asarray(self.candidates.max(axis=0))

    def log_odds(self, score: Floats, information: Floats) -> Floats:
        """Each candidate's log posterior odds against no effect, given exp(u'β − β'Hβ / 2).

        With the score u (d,), the information H (d, d) and the prior variances V, twice the log
        Bayes factor is u'(H + V⁻¹)⁻¹u − log det(I + VH).
        """
        sd = np.sqrt(self.candidates)
        system = information * sd[:, :, None] * sd[:, None] + np.eye(len(score))
        scaled = (sd * score)[..., None]
        explained = (scaled * np.linalg.solve(system, scaled)).sum(axis=(1, 2))
        log_factors = (explained - np.linalg.slogdet(system)[1]) / 2
        return np.asarray(log_factors - np.log(len(sd) * self.odds_against))


def _covariance(information: Floats, variance: Floats) -> Floats:
    """(H + V⁻¹)⁻¹ for a diagonal V, which may have zeros."""
    scale = np.sqrt(np.outer(variance, variance))
    return np.asarray(scale * np.linalg.inv(information * scale + np.eye(len(variance))))


class _Model:
    """The intercepts and some components, fitted together from the coefficients ``start``.

    Tests that share their kind of observation and their levels of these terms are one *cell*.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        weight: Floats,
        components: Sequence[_Component],
        start: _Model | None = None,
    ) -> None:
        self._likelihood = likelihood
        self.components = components
        levels = [component.effect.level for component in components]
        self.cell, example = number_cells([likelihood.kind, *levels])
        self._kind = likelihood.kind[example]
        self._weight = np.bincount(self.cell, weight)
        # Each block of coefficients: its function, its basis, and each cell's level.
        self._blocks = [(f, np.ones((1, 1)), 0 * example) for f in range(N_FUNCTIONS)] + [
            (component.function, component.effect.basis, level[example])
            for component, level in zip(components, levels, strict=True)
        ]
        ends = np.cumsum([0, *(basis.shape[1] for _, basis, _ in self._blocks)])
        self._slices = [slice(*both) for both in pairwise(ends)]
        self.slices = self._slices[N_FUNCTIONS:]  # of the components
        self.coefficients, self._variance = np.zeros((2, ends[-1]))
        self._variance[:N_FUNCTIONS] = _SCALES**2
        self._widest = self._variance.copy()
        if start is not None:
            self.coefficients[: len(start.coefficients)] = start.coefficients
            self._variance[: len(start.coefficients)] = start._variance
        self._log_likelihood = self._evaluate(self.coefficients)
        if components:
            self._fit()

    def functions(self, coefficients: Floats) -> Floats:
        """Their values, function x cell."""
        values = np.zeros((N_FUNCTIONS, len(self._kind)))
        for (f, basis, level), block in zip(self._blocks, self._slices, strict=True):
            values[f] += (basis @ coefficients[block])[level]
        return values

    def _evaluate(self, coefficients: Floats) -> float:
        """The log likelihood. It also sets the score and the information of a test in each cell."""
        functions = self.functions(coefficients)
        log, self.score, self.information = self._likelihood.derivatives(functions, self._kind)
        return float(self._weight @ log)

    def _total_information(self) -> Floats:
        """X'WX for all the coefficients, from tables of W by the levels of each two blocks."""
        from scipy.sparse import coo_array

        total = np.empty((len(self.coefficients),) * 2)
        for (first, i), (second, j) in combinations_with_replacement(
            zip(self._blocks, self._slices, strict=True), 2
        ):
            (f, row_basis, row), (g, column_basis, column) = first, second
            by_cell = self._weight * self.information[f, g]
            if len(row_basis) == 1:
                table = np.bincount(column, by_cell, len(column_basis))[None]
            else:
                table = coo_array((by_cell, (row, column)), (len(row_basis), len(column_basis)))
            total[i, j] = row_basis.T @ (table @ column_basis)
            total[j, i] = total[i, j].T
        return total

    def covariances(self) -> tuple[Floats, Floats]:
        """Of the coefficients: under the fitted prior, and under the widest probable one."""
        information = self._total_information()
        return _covariance(information, self._variance), _covariance(information, self._widest)

    def _smooth(self, score: Floats, information: Floats) -> None:
        """Set each component's prior variances in turn to their posterior mean.

        The other coefficients are integrated out of the working model exp(u'β − β'Hβ / 2).
        """
        for component, block in zip(self.components, self.slices, strict=True):
            self._variance[block] = 0
            projection = information[block] @ _covariance(information, self._variance)
            log_odds = component.log_odds(
                score[block] - projection @ score,
                information[block, block] - projection @ information[:, block],
            )
            probability = np.exp(log_odds - np.logaddexp(log_sum_exp(log_odds, 0), 0))
            self._variance[block] = probability @ component.candidates
            self._widest[block] = probability.sum() * component.widest

    def _fit(self) -> None:
        """Fisher scoring. A step is halved until it raises the penalised likelihood.

        The prior moves with each step, so steps may swing without end. Where tests have no effects,
        the information vanishes as their log odds fall, and the working model drops their term. So
        a step that turns back is shortened by Aitken's secant rule. And no step moves a function
        by more than its scale, or it could land where weak effects have taken the nulls' place.
        """
        pace, last = 1.0, np.zeros((N_FUNCTIONS, len(self._kind)))
        for _ in range(_MAX_ITER):
            information = self._total_information()
            score = information @ self.coefficients + np.concatenate(
                [
                    np.bincount(level, self._weight * self.score[f], len(basis)) @ basis
                    for f, basis, level in self._blocks
                ]
            )
            self._smooth(score, information)
            step = _covariance(information, self._variance) @ score - self.coefficients
            unweighted = self.functions(step)
            change = unweighted * np.sqrt(self._weight / self._weight.sum())
            size = np.sqrt((change**2).sum(axis=1).max())
            repeated = float(np.vdot(change, last) / max(np.vdot(last, last), 1e-300))
            pace, last = pace / max(1 - repeated, pace), change
            step *= min(pace, 1 / max(np.abs(unweighted / _SCALES[:, None]).max(), 1))
            before = self._log_likelihood
            while True:
                self._log_likelihood = self._evaluate(self.coefficients + step)
                penalty = step * (self.coefficients + step / 2) / np.maximum(self._variance, 1e-100)
                if self._log_likelihood - before >= penalty.sum() or not size >= _TOL:
                    break
                step /= 2
                size /= 2
            self.coefficients += step
            if size < _TOL:
                return


class _Trial(NamedTuple):
    """What a model's residuals say of a component that it lacks."""

    component: _Component
    log_odds: float  # that it exists
    design_effect: float
    score: Floats  # this and the information are divided by the design effect
    information: Floats

    def squared_error(self) -> Floats:
        """That of leaving it out, by level: its probability times its posterior mean square."""
        basis = self.component.effect.basis
        covariance = _covariance(self.information, self.component.widest)
        square = (basis @ (covariance @ self.score)) ** 2 + _variance_by_level(basis, covariance)
        return np.asarray(square * np.exp(-np.logaddexp(0, -self.log_odds)))


def _variance_by_level(basis: Floats, covariance: Floats) -> Floats:
    return np.asarray((basis @ covariance * basis).sum(axis=1).clip(0))


def _design_effect(effect: Effect, score: Floats, cluster: Ints | None) -> float:
    return 1.0 if cluster is None else effect.design_effect(score - score.mean(), cluster)


def _trials(
    model: _Model, odds_against: dict[Effect, float], count: Floats, cluster: Ints | None
) -> Iterator[_Trial]:
    """Try each of these effects on a and on b, with the model's coefficients held fixed."""
    scores = model.score[:2].take(model.cell, axis=1) * count
    informations = model.information[[0, 1], [0, 1]].take(model.cell, axis=1) * count
    for effect, odds in odds_against.items():
        level, basis = effect.level, effect.basis
        for f in range(len(scores)):
            if (component := _Component(effect, f, odds)) not in model.components:
                design = _design_effect(effect, scores[f], cluster)
                score = np.bincount(level, scores[f], len(basis)) @ basis / design
                by_level = np.bincount(level, informations[f], len(basis)) / design
                information = basis.T * by_level @ basis
                log_odds = float(log_sum_exp(component.log_odds(score, information), 0))
                yield _Trial(component, log_odds, design, score, information)


def _select(
    likelihood: Likelihood, covariates: list[BinnedCovariate], count: Floats, cluster: Ints | None
) -> tuple[_Model, list[_Trial]]:
    """Forward selection: the last model, and the trials of what it leaves out.

    In each round an effect may enter a or b, whichever has the better odds, and c comes with b.
    Pairs are tried from the start, since a sum can mimic a strong one.
    """
    model = _Model(likelihood, count, [])
    dense = [covariate for covariate in covariates if not covariate.is_random]
    odds_against: dict[Effect, float] = dict.fromkeys(dense, _ODDS_AGAINST * len(covariates))
    interaction = cache(Interaction)
    dispersion = 1.0
    while True:
        fitted = {component.effect for component in model.components}
        paired = dense if len(dense) <= _ALL_PAIRS_UP_TO else [x for x in dense if x in fitted]
        for pair in combinations(paired, 2):
            odds_against[interaction(*pair)] = _ODDS_AGAINST_PAIR * comb(len(dense), 2)
        trials = list(_trials(model, odds_against, count, cluster))
        best = {
            trial.component.effect: trial
            for trial in sorted(trials, key=lambda trial: trial.log_odds)
            if trial.log_odds > 0
        }
        if not best:
            return model, trials
        components = list(model.components)
        for component, _, design_effect, *_ in (best[x] for x in odds_against if x in best):
            components.append(component)
            if component.function == 1:
                components.append(component._replace(function=2))
            dispersion = max(dispersion, design_effect)
        model = _Model(likelihood, count / dispersion, components, model)


def _by_level(
    likelihood: Likelihood, offset: Floats, kind: Ints, level: Ints, weight: Floats, odds: float
) -> RandomEffect | None:
    """Normal random effects on all three functions, by penalised quasi-likelihood.

    With a level's working score u and information H, and the prior N(μ, T), its effects have the
    covariance Σ = (H + T⁻¹)⁻¹ and the mean Σ(u + T⁻¹μ). μ is fitted by generalised least squares,
    and the diagonal T by EM. They enter as a term does. The arrays have a column or an entry
    for each cell.
    """
    effects = np.zeros((level.max() + 1, N_FUNCTIONS))
    variance = _SCALES**2
    for iteration in range(_MAX_ITER):
        _, *by_cell = likelihood.derivatives(offset + effects.T[:, level], kind)
        score, information = (
            np.apply_along_axis(lambda row: np.bincount(level, weight * row), -1, part).T
            for part in by_cell
        )
        if not iteration:  # the Bayes factors of a and b, size x level x function
            prior = np.outer(_SIZES, _SCALES)[:, None] ** 2
            relative = prior * np.einsum("lff->lf", information)
            log_factors = (prior * score**2 / (1 + relative) - np.log1p(relative)).sum(axis=1) / 2
            if log_sum_exp(log_factors, 0)[:2].max() <= np.log(odds * len(_SIZES)):
                return None
        score = score + np.einsum("lfg,lg->lf", information, effects)
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        shrinkage = covariance / variance[:, None]
        precision = (shrinkage @ information).sum(axis=0) + np.diag(_SCALES**-2)
        mean = np.linalg.solve(precision, np.einsum("lfg,lg->f", shrinkage, score))
        step = np.einsum("lfg,lg->lf", covariance, score + mean / variance) - effects
        effects += step / np.abs(step / _SCALES).max(axis=1, keepdims=True).clip(1)
        variance = ((effects - mean) ** 2 + np.einsum("lff->lf", covariance)).mean(axis=0)
    return RandomEffect(mean, effects.T, np.sqrt(covariance[:, 0, 0]))


def _random_effects(
    likelihood: Likelihood,
    model: _Model,
    covariates: list[BinnedCovariate],
    count: Floats,
    cluster: Ints | None,
) -> Iterator[tuple[BinnedCovariate, RandomEffect]]:
    """The random effects that the data favour, each fitted with all before it held fixed."""
    cell, functions = model.cell, model.functions(model.coefficients)
    odds = _ODDS_AGAINST * len(covariates)
    for covariate in (x for x in covariates if x.is_random):
        weight = count / _design_effect(covariate, model.score[0, model.cell], cluster)
        coarser, (cell, example) = cell, number_cells([cell, covariate.level])
        functions = functions[:, coarser[example]]
        kind, level = likelihood.kind[example], covariate.level[example]
        weight = np.bincount(cell, weight).astype(float)
        if covariate.is_sparse:
            # The fitted prior counts as the best of as many candidates as a term has sizes.
            both = likelihood.odds(functions, kind)
            random = sparse_effect(level, weight, *both, odds_against=odds * len(_SIZES))
        else:
            random = _by_level(likelihood, functions, kind, level, weight, odds)
            if random is not None:
                offset = functions + random.effects[:, level]
                offset[0] = functions[0]
                random = integrated(random, level, weight, *likelihood.odds(offset, kind))
        if random is not None:
            functions += random.effects[:, level]
            yield covariate, random


def fit_regression(
    likelihood: Likelihood,
    covariates: Covariates,
    cluster: Ints | None,
    count: Floats | None,
    bins: Sequence[CovariateBins | None],
) -> Posterior:
    """The fit to one family, whose tests may be in numbered clusters.

    A test may stand for ``count`` tests. ``bins`` then has those of each numeric covariate.
    """
    binned = [
        BinnedCovariate(j, covariates.values[:, j], is_category, count, bins[j])
        for j, is_category in enumerate(covariates.is_category)
    ]
    count = np.ones(len(likelihood.kind)) if count is None else count
    model, omitted = _select(likelihood, binned, count, cluster)
    intercepts = model.coefficients[:N_FUNCTIONS].copy()
    covariance, widest = model.covariances()
    effects: dict[Effect, Floats] = {x: np.zeros((N_FUNCTIONS, x.n_levels)) for x in binned}
    spreads = {}
    bases = []
    for (effect, f, _), block in zip(model.components, model.slices, strict=True):
        by_level = effects.setdefault(effect, np.zeros((N_FUNCTIONS, len(effect.basis))))
        by_level[f] = effect.basis @ model.coefficients[block]
        bases.append(effect.lookup(f, effect.basis.T))
        # A category is not averaged over. The posterior of a value without effects is skewed toward
        # −∞, and a normal curve about its mode would give it effects.
        if f == 0 and isinstance(effect, BinnedCovariate) and not effect.plain.is_category:
            spreads[effect] = np.sqrt(_variance_by_level(effect.basis, covariance[block, block]))
    errors = [
        trial.component.effect.lookup(trial.component.function, trial.squared_error()[None])
        for trial in omitted
    ]
    for x, random in _random_effects(likelihood, model, binned, count, cluster):
        seen = slice(len(random.spread))  # all levels, or all but that of a missing value
        intercepts += random.mean
        effects[x][:, seen] = random.effects - random.mean[:, None]
        spreads[x] = np.zeros(x.n_levels)
        spreads[x][seen] = random.spread
        errors.append(x.lookup(0, spreads[x][None] ** 2))

    terms = tuple(x.term(effects[x], spreads.get(x)) for x in binned)
    pairs = tuple(x.pair(values) for x, values in effects.items() if isinstance(x, Interaction))
    regression = replace(likelihood.plain, terms=terms, intercepts=intercepts, pairs=pairs)
    return Posterior(regression, tuple(bases), widest, tuple(errors))
