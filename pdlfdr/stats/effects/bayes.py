"""Bayes' rule for a block of tests, under their families' priors.

A posterior is a point mass at 0 and a mixture of normals. With degrees of freedom, or for a range
of z, each normal of the prior gives several: one for each node of ``likelihood.py``.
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
# A normal with less posterior weight than this counts toward the signs and the mean alone.
_NEGLIGIBLE = 1e-6
# Where the nodes of ``likelihood.py`` leave gaps between their normals, up to this share of the
# variance between them is moved into each. It keeps the 95% limits within 5% of the exact ones
# (tests/stats/effects/test_likelihood.py).
_SMOOTHING = 0.4
_FLAT = 1e12  # The variance of the prior of a test that is not shrunk, over 1 + t².


class PosteriorOptions(NamedTuple):
    level: float | None  # of the interval; with None it is not computed
    least: float = 0.0  # the least effect that counts


_NO_INTERVAL = PosteriorOptions(None)


class _Model(NamedTuple):
    """One model of some ``tests``. The other arrays are test x normal."""

    tests: Ints
    weight: Floats  # the posterior probability
    normals: Component
    mean_error: Floats


def _models(fitted: FittedPriors, points: Points) -> list[_Model]:
    """The models of each test's family.

    The fit has weighed the models by tests like this one. What it has not counted of this test is
    added here: all but its share under clusters, and the part of its t beyond any that was fitted.
    """
    from scipy.special import softmax

    extent, family = fitted.extent, points.family
    counted = points._replace(t=points.t.clip(extent.lowest_t[family], extent.highest_t[family]))
    design_effect = fitted.study.design_effect
    is_new = design_effect is not None or (counted.t != points.t)[family >= 0].any()

    def log_evidence(tests: Points, normals: Component, weight: Floats | None) -> Floats:
        log, reported = tests.log_likelihood(normals), tests.reported(normals)
        if weight is not None:
            log = log_sum_exp(log + np.log(weight), axis=1)[:, None]
            reported = None if reported is None else (reported * weight).sum(1, keepdims=True)
        return log if reported is None else log - np.log(reported)

    models = []
    updates = []
    for tests, normals, row, share in prior.each(fitted.prior, points):
        covered = points.take(tests)
        unit = normals.unit(covered.log_se, row)
        if normals.power:  # Effects are not taken to scale with errors beyond the fitted ones.
            ends = extent.least_log_se[covered.family], extent.largest_log_se[covered.family]
            unit = prior.in_unit(covered.log_se - covered.log_se.clip(*ends), 0.0)[:, None]
        component = normals.component_in(unit, row)
        weight = normals.weight[row]
        mixed = weight if normals.mean_error is None else None
        if is_new:
            part = 1.0 if design_effect is None else 1 / design_effect[covered.family, None]
            before = log_evidence(counted.take(tests), component, mixed)
            updates.append(log_evidence(covered, component, mixed) - part * before)
        if normals.mean_error is None:
            weight = softmax(covered.log_likelihood(component) + np.log(weight), axis=1)
            error = np.zeros(weight.shape)
        else:
            error = normals.mean_error[row] * unit
        models.append(_Model(tests, weight * share[:, None], component, error))
    logs = [np.log(np.maximum(m.weight, 1e-300)) + u for m, u in zip(models, updates, strict=False)]
    total = np.full(len(family), -np.inf)
    for model, log in zip(models, logs, strict=False):
        total[model.tests] = np.logaddexp(total[model.tests], log_sum_exp(log, axis=1))
    for model, log in zip(models, logs, strict=False):
        model.weight[:] = np.exp(np.maximum(log - total[model.tests, None], -700))
    return models


def _unshrunk(points: Points, models: list[_Model]) -> _Model:
    """A flat prior, for the tests that have no other."""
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
    """The fields of a ``Posterior`` for some tests, in their standard errors, each on demand.

    Small effects are easily taken for none at all. So ``zero`` and the normals are the posterior
    given that the family has some effects, and ``some`` is the probability of that.
    """

    def __init__(
        self,
        fitted: FittedPriors,
        points: Points,
        question: PosteriorOptions = _NO_INTERVAL,
        needed: Floats | None = None,
    ) -> None:
        """``needed`` is the ``significance_threshold`` of each test's exact repeat."""
        self.points, self.question, self.needed = points, question, needed
        self.has_se = fitted.study.has_se
        n = len(points.t)
        self.none, self.some, zero, self.estimate = np.zeros((4, n))
        models = _models(fitted, points)
        unshrunk = _unshrunk(points, models)
        is_range = points.is_range
        is_range[unshrunk.tests] = False  # A flat prior would put the effect at infinity.
        parts = []
        for model in [*models, unshrunk]:
            tests, weight, normals, _ = model
            is_zero = normals.variance == 0
            if is_zero.all():
                self.none[tests] += weight.sum(axis=1)
            else:
                self.some[tests] += weight.sum(axis=1)
                zero[tests] += (weight * is_zero).sum(axis=1)
            parts.append(self._parts(model, ~(is_zero | is_range[tests, None]) & (weight > 0)))
            if is_range.any():
                in_range = np.broadcast_to(is_range[tests, None], is_zero.shape)
                parts.append(self._parts(model, in_range, is_range=True))
        self.estimate[~is_range] = points.t[~is_range]
        test, weight, mean, variance, *self._in_true_errors = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.zero = zero / self.some
        self.normals = MixedNormals(n, test, weight / self.some[test], mean, np.sqrt(variance))

    def _parts(self, model: _Model, chosen: Bools, *, is_range: bool = False) -> list[Any]:
        """Under some normals of the prior, each normal of the posterior.

        Returns
        -------
        Its test and weight; its mean and variance in the results' unit; and those in true errors.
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
        """The chances of an effect strictly above each limit, and strictly below it."""
        below, above = self.normals.tails(limit)
        at_zero = self.none + self.some * self.zero
        chances = self.some * [above, below] + at_zero * np.array([limit < 0, limit > 0])
        return np.asarray(np.minimum(chances, 1))

    def repeat(self, noise: Floats, level: float) -> Floats:
        """For a z test with this error: its chance of success, and the bounds of its estimate."""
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
        asked = zero + tail, zero == 0, tail
        mirrored = estimates._replace(mean=-estimates.mean)
        return np.array([success, estimates.quantile(*asked), -mirrored.quantile(*asked)])

    @cached_property
    def _signs(self) -> tuple[Floats, Floats]:
        return self.normals.tails(0.0)

    @cached_property
    def _matters(self) -> Bools:
        return self.normals.weight > _NEGLIGIBLE

    @cached_property
    def _main(self) -> MixedNormals:
        """The normals that matter, with the weight of the others."""
        main = self.normals.take(self._matters)
        scale = self.normals.total(1.0) / np.maximum(main.total(1.0), 1e-300)
        return main._replace(weight=main.weight * scale[main.test])

    def _log_not_beyond(self, side: int) -> Floats:
        least = self.question.least * np.exp(-self.points.log_se) if self.question.least else None
        tails = self._signs if least is None else self.normals.tails(side * least)
        chance = self.none + self.some * (self.zero + tails[side < 0])
        return np.asarray(np.log(chance.clip(1e-320, 1)))

    log_not_positive = property(lambda self: self._log_not_beyond(1))
    log_not_negative = property(lambda self: self._log_not_beyond(-1))

    def _repeats(self, side: int) -> Floats:
        mean, variance = (values[self._matters] for values in self._in_true_errors)
        needed = self.needed
        assert needed is not None
        needed = needed[:, self._main.test] if np.ptp(needed, axis=1).any() else needed[:, :1]
        by_chance = (self.none + self.some * self.zero) * REPLICATES_AT / 2
        power = self._main.total(likelihood.power(side * mean, variance, needed))
        return np.asarray(by_chance + self.some * power)

    repeats_up = property(lambda self: self._repeats(1))
    repeats_down = property(lambda self: self._repeats(-1))

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.some * self.normals.total(self.normals.mean))

    @property
    def size(self) -> Floats:
        from scipy.special import erf

        _, _, _, mean, sd = main = self._main
        folded = sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)
        return np.asarray(self.some * main.total(mean * erf(mean / sd / np.sqrt(2)) + folded))

    @property
    def sd(self) -> Floats:
        _, test, _, mean, sd = main = self._main
        variance = self.some * main.total((mean - self.mean[test]) ** 2 + sd**2)
        return np.asarray(np.sqrt(variance + (self.none + self.some * self.zero) * self.mean**2))

    def _bound(self, side: int) -> Floats:
        """The lower one for side 1. It is extended to 0 where the whole posterior reaches that."""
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
        return np.asarray(side * np.where(reaches_zero, np.minimum(end, 0), end))

    lower = property(lambda self: self._bound(1))
    upper = property(lambda self: self._bound(-1))


def _smoothed(share: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Draw the normals of the nodes together, and widen each in proportion to its mean."""
    centre = (share * mean).sum(axis=0)
    between = (share * (mean - centre) ** 2).sum(axis=0)
    moved = _SMOOTHING * np.maximum(between - (share * variance).sum(axis=0), 0)
    mean = centre + (mean - centre) * np.sqrt(1 - moved / np.maximum(between, 1e-300))
    relative = mean**2 / np.maximum((share * mean**2).sum(axis=0), 1e-300)
    return mean, variance + moved * relative
