"""Bayes' rule for a block of tests, under the fitted prior of each test's family.

A test's posterior is a point mass at 0 plus a mixture of normals. For a z statistic, each normal of
the prior gives one normal of the posterior. For a t statistic, or a z that is known only to lie in
a range, it gives one normal for each quadrature node of ``likelihood.py``.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, log_sum_exp
from pdlfdr.stats.effects import likelihood, prior
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.likelihood import Component
from pdlfdr.stats.effects.mixed_normals import MixedNormals
from pdlfdr.stats.effects.points import Points

# A replication succeeds at this p-value.
REPLICATES_AT = 0.05
# A normal with less posterior weight than this is used only for the posterior mean and for the
# probabilities of the signs.
_NEGLIGIBLE = 1e-6
# A few quadrature nodes turn a smooth posterior into narrow normals with gaps between them, which
# distorts its quantiles. So up to this share of the variance between those normals is moved into
# their own variances. That keeps the 95% limits within 5% of the exact limits
# (tests/stats/effects/test_likelihood.py).
_SMOOTHING = 0.4
_FLAT = 1e12  # A test that is not shrunk gets a normal prior whose variance is this times 1 + t².


class PosteriorOptions(NamedTuple):
    level: float | None  # This is the coverage of the interval. With None, no interval is computed.
    least: float = 0.0  # An effect counts as positive or negative only beyond this size.


_NO_INTERVAL = PosteriorOptions(None)


class _Model(NamedTuple):
    """One model of the prior, for some ``tests``. The other arrays are (n_tests, n_normals)."""

    tests: Ints
    weight: Floats  # This is the posterior probability of each normal.
    normals: Component
    mean_error: Floats


def _models(fitted: FittedPriors, points: Points) -> list[_Model]:
    """Return the models of each test's family, with their posterior weights for that test.

    The fitted probabilities of the models already include the evidence of tests like this one, so
    using all of its evidence again would count it twice. Only what the fit left out is added:

        log weight += log f(t) − log f(t₀) / D

    Here f is the model's density of a reported test, t₀ is t clipped to the range that was fitted,
    and D is the design effect of the clusters, or 1. Each test's weights are then scaled to sum to
    1.
    """
    from scipy.special import softmax

    extent, family = fitted.extent, points.family
    clipped = points._replace(t=points.t.clip(extent.lowest_t[family], extent.highest_t[family]))
    design_effect = fitted.study.design_effect
    needs_update = design_effect is not None or (clipped.t != points.t)[family >= 0].any()

    def log_evidence(tests: Points, normals: Component, weight: Floats | None) -> Floats:
        log, reported = tests.log_likelihood(normals), tests.reported(normals)
        if weight is not None:
            log = log_sum_exp(log + np.log(weight), axis=1)[:, None]
            reported = None if reported is None else (reported * weight).sum(1, keepdims=True)
        return log if reported is None else log - np.log(reported)

    models = []
    updates = []
    for tests, normals, row, probability in prior.each(fitted.prior, points):
        covered = points.take(tests)
        unit = normals.unit(covered.log_se, row)
        if normals.power:  # Effects are not taken to scale with errors beyond the fitted ones.
            ends = extent.least_log_se[covered.family], extent.largest_log_se[covered.family]
            unit = prior.in_unit(covered.log_se - covered.log_se.clip(*ends), 0.0)[:, None]
        component = normals.component_in(unit, row)
        weight = normals.weight[row]
        mixture_weight = weight if normals.mean_error is None else None
        if needs_update:
            counted_share = (
                1.0 if design_effect is None else 1 / design_effect[covered.family, None]
            )
            log_counted = log_evidence(clipped.take(tests), component, mixture_weight)
            updates.append(
                log_evidence(covered, component, mixture_weight) - counted_share * log_counted
            )
        if normals.mean_error is None:
            weight = softmax(covered.log_likelihood(component) + np.log(weight), axis=1)
            error = np.zeros(weight.shape)
        else:
            error = normals.mean_error[row] * unit
        models.append(_Model(tests, weight * probability[:, None], component, error))
    log_weights = [
        np.log(np.maximum(candidate.weight, 1e-300)) + update
        for candidate, update in zip(models, updates, strict=False)
    ]
    log_total = np.full(len(family), -np.inf)
    for model, log in zip(models, log_weights, strict=False):
        log_total[model.tests] = np.logaddexp(log_total[model.tests], log_sum_exp(log, axis=1))
    for model, log in zip(models, log_weights, strict=False):
        model.weight[:] = np.exp(np.maximum(log - log_total[model.tests, None], -700))
    return models


def _unshrunk(points: Points, models: list[_Model]) -> _Model:
    """Return a nearly flat prior for the tests that none of the ``models`` covers."""
    is_covered = np.zeros(len(points.t), dtype=bool)
    for model in models:
        is_covered[model.tests] = True
    tests = np.flatnonzero(~is_covered)
    zero = np.zeros((len(tests), 1))
    flat = Component(zero, _FLAT * (1 + points.t[tests, None] ** 2), True)
    return _Model(tests, zero + 1, flat, zero)


def _updated(t: Floats, df: Floats | None, normal: Component, error: Floats) -> tuple[Floats, ...]:
    """The posterior of each test under one normal of the prior, at each true standard error σ.

    With the prior N(μ, v) and the estimate z, both in units of σ, the posterior is
    N(B μ + (1 − B) z, 1 − B + (B · error)²), where B = 1 / (1 + v) is the shrinkage.

    Returns
    -------
    probability, σ / s, mean, variance : arrays that broadcast to (n_nodes, n_tests)
    """
    from scipy.special import softmax

    if df is None:
        ratio = probability = np.ones((1, 1))
    else:
        x, log = np.array(list(normal.nodes(t, df))).transpose(1, 0, 2)
        ratio, probability = np.exp(x), softmax(log, axis=0)
    unit = 1.0 if normal.standardised else ratio
    variance = normal.variance / unit**2
    shrinkage = 1 / (1 + variance)
    mean = shrinkage * normal.mean / unit + shrinkage * variance * t / ratio
    return probability, ratio, mean, shrinkage * variance + (shrinkage * error / unit) ** 2


class Block:
    """The fields of a ``Posterior`` for some tests, each computed when it is first needed.

    Sizes are in units of each test's standard error, and every field is an (n_tests,) array.

    Attributes
    ----------
    none, some
        The probabilities that all of the family's effects are zero, and that some are not.
    zero, normals
        The posterior's point mass at 0 and its normals, given that the family has some effects.
        Intervals use this conditional posterior, because a family with small effects is easily
        mistaken for a family with none.
    """

    def __init__(
        self,
        fitted: FittedPriors,
        points: Points,
        question: PosteriorOptions = _NO_INTERVAL,
        needed: Floats | None = None,
    ) -> None:
        """``needed`` is the ``significance_threshold`` of an exact replication of each test."""
        self.points, self.question, self.needed = points, question, needed
        self.has_se = fitted.study.has_se
        n = len(points.t)
        self.none, self.some, zero, self.estimate = np.zeros((4, n))
        models = _models(fitted, points)
        unshrunk = _unshrunk(points, models)
        is_range = points.is_range
        is_range[unshrunk.tests] = False  # A flat prior would put the effect at infinity.
        pieces = []
        for model in [*models, unshrunk]:
            tests, weight, normals, _ = model
            is_zero = normals.variance == 0
            if is_zero.all():
                self.none[tests] += weight.sum(axis=1)
            else:
                self.some[tests] += weight.sum(axis=1)
                zero[tests] += (weight * is_zero).sum(axis=1)
            pieces.append(self._parts(model, ~(is_zero | is_range[tests, None]) & (weight > 0)))
            if is_range.any():
                in_range = np.broadcast_to(is_range[tests, None], is_zero.shape)
                pieces.append(self._parts(model, in_range, is_range=True))
        self.estimate[~is_range] = points.t[~is_range]
        test, weight, mean, variance, *self._in_true_errors = map(
            np.concatenate, zip(*pieces, strict=True)
        )
        self.zero = zero / self.some
        self.normals = MixedNormals(n, test, weight / self.some[test], mean, np.sqrt(variance))

    def _parts(self, model: _Model, chosen: Bools, *, is_range: bool = False) -> list[Any]:
        """Update the ``chosen`` normals of the prior, and return the normals of the posterior.

        Returns
        -------
        list of six flat arrays
            They hold each normal's test and weight, its mean and variance in the unit of the
            results, and its mean and variance in units of the true standard error.
        """
        points = self.points
        test = model.tests.repeat(chosen.sum(axis=1))
        weight, error = model.weight[chosen], model.mean_error[chosen]
        mean, variance, is_scaled = model.normals
        normal = Component(mean[chosen], variance[chosen], is_scaled)
        if is_range:
            assert points.low is not None
            assert points.high is not None
            z, probability = normal.within(points.low[test], points.high[test])
            self.estimate += np.bincount(test, weight * (probability * z).sum(0), len(points.t))
            _, ratio, mean, variance = _updated(z, None, normal, error)
        else:
            df = None if points.df is None else points.df[test]
            probability, ratio, mean, variance = _updated(points.t[test], df, normal, error)
        size = (mean * ratio, variance * ratio**2) if self.has_se else (mean, variance)
        size = _smoothed(probability, *size) if len(probability) > 1 else size
        arrays = np.broadcast_arrays(test, weight * probability, *size, mean, variance)
        used = normal.variance > 0 if is_range else slice(None)
        return [array[..., used].ravel() for array in arrays]

    def against(self, limit: Floats) -> Floats:
        """Return P(effect > limit) and P(effect < limit), as a (2, n_tests) array."""
        below, above = self.normals.tails(limit)
        at_zero = self.none + self.some * self.zero
        chances = self.some * [above, below] + at_zero * np.array([limit < 0, limit > 0])
        return np.asarray(np.minimum(chances, 1))

    def repeat(self, noise: Floats, level: float) -> Floats:
        """Predict a replication that is a z test with the standard error ``noise``.

        The new estimate is the true effect plus N(0, noise²). The replication succeeds if it is
        significant at ``REPLICATES_AT`` and has the sign of the original.

        Returns
        -------
        (3, n_tests) array
            The probability of success, and the lower and upper prediction limits of the estimate.
        """
        n, test, weight, mean, sd = self._main
        zero = np.zeros(n)
        estimates = MixedNormals(
            n,
            np.append(test, np.arange(n)),
            np.append(self.some[test] * weight, self.none + self.some * self.zero),
            np.append(mean, zero),
            np.append(np.hypot(sd, noise[test]), noise),
        )
        is_negative = self.points.t < 0
        needed = np.where(is_negative, -noise, noise) * likelihood.critical_t(REPLICATES_AT, None)
        success = np.minimum(np.where(is_negative, *estimates.tails(needed)), 1)
        tail = (1 - level) / 2
        quantile_arguments = zero + tail, zero == 0, tail
        mirrored = estimates._replace(mean=-estimates.mean)
        return np.array(
            [
                success,
                estimates.quantile(*quantile_arguments),
                -mirrored.quantile(*quantile_arguments),
            ]
        )

    @cached_property
    def _signs(self) -> tuple[Floats, Floats]:
        return self.normals.tails(0.0)

    @cached_property
    def _matters(self) -> Bools:
        return self.normals.weight > _NEGLIGIBLE

    @cached_property
    def _main(self) -> MixedNormals:
        """The normals whose weight is not negligible, rescaled to keep each test's total weight."""
        main = self.normals.take(self._matters)
        scale = self.normals.total(1.0) / np.maximum(main.total(1.0), 1e-300)
        return main._replace(weight=main.weight * scale[main.test])

    def _log_not_beyond(self, side: int) -> Floats:
        """Return log P(side × effect ≤ least), where ``side`` is 1 or −1."""
        least = self.question.least * np.exp(-self.points.log_se) if self.question.least else None
        tails = self._signs if least is None else self.normals.tails(side * least)
        chance = self.none + self.some * (self.zero + tails[side < 0])
        return np.asarray(np.log(chance.clip(1e-320, 1)))

    log_not_positive = property(lambda self: self._log_not_beyond(1))
    log_not_negative = property(lambda self: self._log_not_beyond(-1))

    def _repeats(self, side: int) -> Floats:
        """Return the probability that an exact replication is significant with the given sign."""
        mean, variance = (values[self._matters] for values in self._in_true_errors)
        needed = self.needed
        assert needed is not None
        needed = needed[:, self._main.test] if np.ptp(needed, axis=1).any() else needed[:, :1]
        by_chance = (self.none + self.some * self.zero) * REPLICATES_AT / 2
        power = self._main.total(likelihood.power(side * mean, variance, needed))
        return by_chance + self.some * power

    repeats_up = property(lambda self: self._repeats(1))
    repeats_down = property(lambda self: self._repeats(-1))

    @cached_property
    def mean(self) -> Floats:
        return self.some * self.normals.total(self.normals.mean)

    @property
    def size(self) -> Floats:
        """The posterior mean of |effect|, from the means of folded normal distributions."""
        from scipy.special import erf

        _, _, _, mean, sd = main = self._main
        folded = sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)
        return self.some * main.total(mean * erf(mean / sd / np.sqrt(2)) + folded)

    @property
    def sd(self) -> Floats:
        _, test, _, mean, sd = main = self._main
        variance = self.some * main.total((mean - self.mean[test]) ** 2 + sd**2)
        return np.sqrt(variance + (self.none + self.some * self.zero) * self.mean**2)

    def _bound(self, side: int) -> Floats:
        """Return the interval's lower limit for ``side`` 1, or its upper limit for ``side`` −1.

        The limit is a quantile of the posterior given that the family has some effects. It is
        extended to 0 if the unconditional posterior puts at least (1 − level) / 2 at or beyond 0.
        """
        if self.question.level is None:
            return self.mean
        tail = (1 - self.question.level) / 2
        beyond = self._signs[side < 0]
        main = self._main._replace(mean=side * self._main.mean)
        share = np.where(beyond >= tail, tail, tail - self.zero) / np.maximum(
            sum(self._signs), 1e-300
        )
        end = main.quantile(share, (beyond >= tail) | (beyond + self.zero < tail), tail)
        reaches_zero = self.none + self.some * (self.zero + beyond) >= tail
        return side * np.where(reaches_zero, np.minimum(end, 0), end)

    lower = property(lambda self: self._bound(1))
    upper = property(lambda self: self._bound(-1))


def _smoothed(share: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Move the normals of the quadrature nodes closer together, and widen them to compensate.

    The mixture keeps its mean and variance. The variance that is moved is ``_SMOOTHING`` times the
    excess of the variance between the normals over the variance within them, and each normal gains
    in proportion to its squared mean. The arrays are (n_nodes, n), and ``share`` holds the weights.
    """
    overall_mean = (share * mean).sum(axis=0)
    between = (share * (mean - overall_mean) ** 2).sum(axis=0)
    moved = _SMOOTHING * np.maximum(between - (share * variance).sum(axis=0), 0)
    mean = overall_mean + (mean - overall_mean) * np.sqrt(1 - moved / np.maximum(between, 1e-300))
    relative = mean**2 / np.maximum((share * mean**2).sum(axis=0), 1e-300)
    return mean, variance + moved * relative
