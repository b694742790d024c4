"""A loss for held-out tests that needs no labels, and is the same for any grouping.

With y = 1 for a true null, the Brier score of g is E[g²] + E[y (1 - 2 g)]. Null p-values are
uniform, so the second term is E[y (1 - 2 ∫g)], and y has about the mean of 1{p > λ} / (1 - λ).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.models import integrals
from pdlfdr.stats.models.curves import Curve, CurvePerTest
from pdlfdr.stats.models.method import Estimator, Fit

# At 0.5, weak effects bias the differences (tests/benchmarks/choosing.py). The last digit keeps it
# clear of values with two decimals.
_LAMBDA = 0.705


def null_weights(tests: Tests) -> Floats:
    """1{p > λ} / (1 - λ) for each test."""
    cut = float(tests.reporting.edge(np.array([_LAMBDA]))[0])
    return tests.known.share_above(np.full(tests.n_families, cut)) / (1 - cut)


class Split:
    """One fold under one grouping. The ways of fitting that share it share its samples and fits.

    ``by_test`` has the selection that each test was subject to.
    """

    def __init__(self, tests: Tests, by_test: Selection, held: Bools) -> None:
        self._rows = np.flatnonzero(held)
        rest = np.flatnonzero(~held)
        self._held = tests.subset(self._rows)
        self._training = tests.subset(rest)
        self._selection = by_test.take(rest)
        self._fits = dict[object, Fit]()  # by pi0

    def _curves(self, estimator: Estimator) -> Curve:
        if estimator.pi0 not in self._fits:
            self._fits[estimator.pi0] = _fit(self._training, self._selection, estimator)
        return self._fits[estimator.pi0].by_method(estimator.method).curve

    def losses(self, estimator: Estimator, null: Floats, truth: Floats | None) -> Floats:
        """Each held-out test's loss. A family without training tests gets the pooled fit."""
        held = self._held
        training = self._training
        found = self._losses(self._curves(estimator), held, null, truth)
        if (unseen := (training.present == 0)[held.codes]).any():
            pooled = _fit(replace(training, n_families=1), self._selection, estimator).curve
            found = np.where(
                unseen, self._losses(pooled, replace(held, n_families=1), null, truth), found
            )
        return found

    def _losses(self, curve: Curve, held: Tests, null: Floats, truth: Floats | None) -> Floats:
        if truth is not None:
            return (curve.score(held) - truth[self._rows]) ** 2
        losses = mean_square(curve, held)
        tail = np.flatnonzero(null[self._rows])
        losses[tail] += null[self._rows][tail] * (1 - 2 * integral(curve, held.subset(tail)))
        return losses


def mean_square(curve: Curve, tests: Tests) -> Floats:
    """The square of each test's score. For a bound under one curve, it is the mean square."""
    square = curve.score(tests) ** 2
    if (censored := tests.known.censored) is None or isinstance(curve, CurvePerTest):
        return square
    return np.where(censored, tests.known.mean(lambda t, g: curve.at(t, g) ** 2), square)


def integral(curve: Curve, tests: Tests) -> Floats:
    """The mean score of a true null that is like each test in all but its p-value."""
    if isinstance(curve, CurvePerTest):
        return curve.integral(tests)
    return integrals.under_null(curve, tests)


def _fit(tests: Tests, by_test: Selection, estimator: Estimator) -> Fit:
    """A family's selection is the mean of that of its rows above the threshold."""
    selection = None
    if tests.reporting.selection_at is not None:
        above = tests.known.share_above(
            np.full(tests.n_families, tests.reporting.selection_threshold)
        )
        n_above = tests.weighted_sums(above)
        none = Selection.step(np.ones(tests.n_families), tests.reporting)
        means = (seg.ratio(tests.weighted_sums(values * above), n_above) for values in by_test)
        selection = Selection(*map(np.where, [n_above > 0] * len(none), means, none))
    return Fit(tests.sample, estimator, tests.reporting, selection=selection, tests=tests)


def rank(losses: Floats, weight: Floats, cluster: Ints) -> tuple[Floats, Floats, Floats]:
    """Each row's mean loss, its difference to the least, and the paired standard error of that."""
    mean = losses @ weight / weight.sum()
    best = mean.argmin()
    centred = (losses - mean[:, None] - (losses[best] - mean[best])) * weight / weight.sum()
    clusters = Clusters(cluster, np.zeros_like(cluster), 1)
    return mean, mean - mean[best], np.sqrt([clusters.variance(row)[0] for row in centred])
