"""Fit the model of ``regression.py`` to one family: a penalised additive model, by Fisher scoring.

Terms enter by forward selection. Each step of Fisher scoring approximates the log likelihood by a
quadratic, the *working model*, whose marginal likelihood sets the penalties. If the tests are in
clusters, the log likelihood is divided by a design effect. The formulas are in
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

# The next four were tuned on the simulations TUNED_ON in tests/benchmarks/covariates.py, with the
# results on the estrogen data set in view.
# The prior odds against a covariate's term are this times the number of covariates.
_ODDS_AGAINST = 10.0
# The prior odds against a pair's term are this times the number of pairs.
_ODDS_AGAINST_PAIR = 20.0
_SIZES = np.array([0.4, 1.2, 3.6])  # These are the candidates for a term's prior SD.
_SCALES = np.array([1.5, 0.6, 0.2])  # The functions a, b and c multiply that SD by these factors.
# Among more covariates than this, only those that have a term are tried in pairs. It saves time.
_ALL_PAIRS_UP_TO = 8
_MAX_ITER = 25  # This caps the steps of Fisher scoring. About 7 are usual.
_TOL = 0.01  # The steps end when no function changes by this much, as a root mean square.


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
        # Each block of coefficients has a function, a basis, and a level for each cell.
        self._blocks = [(f, np.ones((1, 1)), 0 * example) for f in range(N_FUNCTIONS)] + [
            (component.function, component.effect.basis, level[example])
            for component, level in zip(components, levels, strict=True)
        ]
        ends = np.cumsum([0, *(basis.shape[1] for _, basis, _ in self._blocks)])
        self._slices = [slice(*pair_of_ends) for pair_of_ends in pairwise(ends)]
        self.slices = self._slices[N_FUNCTIONS:]  # These locate the components' coefficients.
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
        """Return the values of a, b and c in each cell, as a (3, n_cells) array."""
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
        """Return the coefficients' covariance under the fitted and the widest probable prior."""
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
        """Fit the coefficients by Fisher scoring.

        With the working model exp(u'β − β'Hβ / 2) and the prior variances V, each step aims at β =
        (H + V⁻¹)⁻¹ u (Wood 2017). Three safeguards shorten it:

        1. V is estimated anew at each step, so the steps can oscillate without end. This happens
        where tests have no effects: as their log odds fall, their information vanishes, and the
        working model drops their term. So a step that turns back is shortened by Aitken's secant
        rule.

        2. No step moves a function by more than its value in ``_SCALES``. A longer step could land
        on a solution in which weak effects have taken the place of the nulls.

        3. A step is halved until it raises the penalised likelihood.
        """
        step_length, last_change = 1.0, np.zeros((N_FUNCTIONS, len(self._kind)))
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
            overlap = float(
                np.vdot(change, last_change) / max(np.vdot(last_change, last_change), 1e-300)
            )
            step_length, last_change = step_length / max(1 - overlap, step_length), change
            step *= min(step_length, 1 / max(np.abs(unweighted / _SCALES[:, None]).max(), 1))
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
    log_odds: float  # These are the log posterior odds that the component exists.
    design_effect: float
    score: Floats  # The score and the information are both divided by the design effect.
    information: Floats

    def squared_error(self) -> Floats:
        """Return the mean squared error, at each level, of leaving the component out.

        It is the probability that the component exists, times its posterior mean square.
        """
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
    """Select terms by forward selection. Return the model, and the trials of the omitted terms.

    In each round, every covariate or pair whose posterior odds exceed 1 enters the function a or b,
    whichever has the better odds. A term in b brings a term in c with it. Pairs are tried from the
    first round, because the sum of two single terms can mimic a strong interaction.
    """
    model = _Model(likelihood, count, [])
    dense = [covariate for covariate in covariates if not covariate.is_random]
    odds_against: dict[Effect, float] = dict.fromkeys(dense, _ODDS_AGAINST * len(covariates))
    interaction = cache(Interaction)
    dispersion = 1.0
    while True:
        fitted = {component.effect for component in model.components}
        paired = (
            dense
            if len(dense) <= _ALL_PAIRS_UP_TO
            else [candidate for candidate in dense if candidate in fitted]
        )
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
        for component, _, design_effect, *_ in (
            best[candidate] for candidate in odds_against if candidate in best
        ):
            components.append(component)
            if component.function == 1:
                components.append(component._replace(function=2))
            dispersion = max(dispersion, design_effect)
        model = _Model(likelihood, count / dispersion, components, model)


def _by_level(
    likelihood: Likelihood, offset: Floats, kind: Ints, level: Ints, weight: Floats, odds: float
) -> RandomEffect | None:
    """Fit normal random effects on all three functions, by penalised quasi-likelihood.

    With a level's working score u and information H, and the prior N(μ, T), its effects have the
    covariance Σ = (H + T⁻¹)⁻¹ and the mean Σ(u + T⁻¹μ). μ is fitted by generalised least squares,
    and the diagonal T by EM. The result is None unless the Bayes factor of a or b exceeds ``odds``.

    ``offset`` is the (3, n_cells) array of the functions so far. The other arrays are (n_cells,).
    """
    effects = np.zeros((level.max() + 1, N_FUNCTIONS))
    variance = _SCALES**2
    for iteration in range(_MAX_ITER):
        _, *by_cell = likelihood.derivatives(offset + effects.T[:, level], kind)
        score, information = (
            np.apply_along_axis(lambda row: np.bincount(level, weight * row), -1, derivative).T
            for derivative in by_cell
        )
        # The log Bayes factors are summed over the levels, and have the shape (n_sizes, 3).
        if not iteration:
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
    for covariate in (candidate for candidate in covariates if candidate.is_random):
        weight = count / _design_effect(covariate, model.score[0, model.cell], cluster)
        coarser, (cell, example) = cell, number_cells([cell, covariate.level])
        functions = functions[:, coarser[example]]
        kind, level = likelihood.kind[example], covariate.level[example]
        weight = np.bincount(cell, weight).astype(float)
        if covariate.is_sparse:
            # The prior is fitted freely, so it is penalised as if it were the best of ``_SIZES``.
            test_odds = likelihood.odds(functions, kind)
            random = sparse_effect(level, weight, *test_odds, odds_against=odds * len(_SIZES))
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
    """Fit one family's regression, and return the approximate posterior of its coefficients.

    The terms are selected and fitted together. Categories that are sparse or have many values are
    then added as random effects, with the other terms held fixed.

    Parameters
    ----------
    likelihood : Likelihood
        The likelihood of the family's n tests.
    covariates : Covariates
        Their (n, n_covariates) values.
    cluster : (n,) array or None
        Each test's cluster, numbered from 0.
    count : (n,) array or None
        The number of tests that each stands for, if the table was counted in bins.
    bins : sequence
        For each covariate, the bins in which it was counted, or None.
    """
    binned = [
        BinnedCovariate(j, covariates.values[:, j], is_category, count, bins[j])
        for j, is_category in enumerate(covariates.is_category)
    ]
    count = np.ones(len(likelihood.kind)) if count is None else count
    model, omitted = _select(likelihood, binned, count, cluster)
    intercepts = model.coefficients[:N_FUNCTIONS].copy()
    covariance, widest = model.covariances()
    effects: dict[Effect, Floats] = {
        covariate: np.zeros((N_FUNCTIONS, covariate.n_levels)) for covariate in binned
    }
    spreads = {}
    bases = []
    for (effect, f, _), block in zip(model.components, model.slices, strict=True):
        by_level = effects.setdefault(effect, np.zeros((N_FUNCTIONS, len(effect.basis))))
        by_level[f] = effect.basis @ model.coefficients[block]
        bases.append(effect.lookup(f, effect.basis.T))
        # ``Regression`` averages its results over a normal uncertainty in each term of a, but a
        # category is left out of that. The posterior of a value without effects is skewed toward
        # −∞, and a normal curve about its mode would give it effects.
        if f == 0 and isinstance(effect, BinnedCovariate) and not effect.plain.is_category:
            spreads[effect] = np.sqrt(_variance_by_level(effect.basis, covariance[block, block]))
    errors = [
        trial.component.effect.lookup(trial.component.function, trial.squared_error()[None])
        for trial in omitted
    ]
    for covariate, random in _random_effects(likelihood, model, binned, count, cluster):
        # This covers all levels, or all but the level of a missing value.
        seen = slice(len(random.spread))
        intercepts += random.mean
        effects[covariate][:, seen] = random.effects - random.mean[:, None]
        spreads[covariate] = np.zeros(covariate.n_levels)
        spreads[covariate][seen] = random.spread
        errors.append(covariate.lookup(0, spreads[covariate][None] ** 2))

    terms = tuple(
        covariate.term(effects[covariate], spreads.get(covariate)) for covariate in binned
    )
    pairs = tuple(
        covariate.pair(values)
        for covariate, values in effects.items()
        if isinstance(covariate, Interaction)
    )
    regression = replace(likelihood.plain, terms=terms, intercepts=intercepts, pairs=pairs)
    return Posterior(regression, tuple(bases), widest, tuple(errors))
