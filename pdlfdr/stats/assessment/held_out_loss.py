"""A loss for held-out tests that needs no labels, and is the same for any grouping.

Let y be 1 for a true null and 0 otherwise. The Brier score of a score g is

    E[(g − y)²] = E[g²] + E[y (1 − 2 g)]

Null p-values are uniform, so in the second term g can be replaced by its integral over p. That
leaves only the mean of y, which is about the mean of 1{p > λ} / (1 − λ). A test's loss is thus

    g² + (1 − 2 ∫ g dp) · 1{p > λ} / (1 − λ)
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

# This is λ. At 0.5, weak effects are counted as nulls often enough to bias the differences between
# losses (tests/benchmarks/choosing.py). The last digit keeps λ from tying with p-values that have
# two decimals.
_LAMBDA = 0.705


def null_weights(tests: Tests) -> Floats:
    """Return 1{p > λ} / (1 − λ) for each test."""
    cut = float(tests.reporting.edge(np.array([_LAMBDA]))[0])
    return tests.known.share_above(np.full(tests.n_families, cut)) / (1 - cut)


class Split:
    """This class holds the training tests and held-out tests of one fold, under one grouping.

    The estimators that are compared on it share its samples and fits. ``by_test`` holds the
    selection that each test was subject to.
    """

    def __init__(self, tests: Tests, by_test: Selection, is_held_out: Bools) -> None:
        self._rows = np.flatnonzero(is_held_out)
        rest = np.flatnonzero(~is_held_out)
        self._held = tests.subset(self._rows)
        self._training = tests.subset(rest)
        self._selection = by_test.take(rest)
        self._fits = dict[object, Fit]()  # The key is the estimator's choice of pi0.

    def _curves(self, estimator: Estimator) -> Curve:
        if estimator.pi0 not in self._fits:
            self._fits[estimator.pi0] = _fit(self._training, self._selection, estimator)
        return self._fits[estimator.pi0].by_method(estimator.method).curve

    def losses(self, estimator: Estimator, null: Floats, truth: Floats | None) -> Floats:
        """Return each held-out test's loss. A family without training tests gets the pooled fit."""
        held_out = self._held
        training = self._training
        test_losses = self._losses(self._curves(estimator), held_out, null, truth)
        if (unseen := (training.present == 0)[held_out.codes]).any():
            pooled = _fit(replace(training, n_families=1), self._selection, estimator).curve
            test_losses = np.where(
                unseen,
                self._losses(pooled, replace(held_out, n_families=1), null, truth),
                test_losses,
            )
        return test_losses

    def _losses(self, curve: Curve, held_out: Tests, null: Floats, truth: Floats | None) -> Floats:
        if truth is not None:
            return (curve.score(held_out) - truth[self._rows]) ** 2
        losses = mean_square(curve, held_out)
        tail = np.flatnonzero(null[self._rows])
        losses[tail] += null[self._rows][tail] * (1 - 2 * integral(curve, held_out.subset(tail)))
        return losses


def mean_square(curve: Curve, tests: Tests) -> Floats:
    """Return the square of each test's score.

    For a censored test, it is the mean of the squared curve over the test's range, unless the curve
    depends on covariates.
    """
    square = curve.score(tests) ** 2
    if (censored := tests.known.censored) is None or isinstance(curve, CurvePerTest):
        return square
    return np.where(censored, tests.known.mean(lambda t, g: curve.at(t, g) ** 2), square)


def integral(curve: Curve, tests: Tests) -> Floats:
    """Return ∫ g dp for each test: its mean score if its p-value were uniform."""
    if isinstance(curve, CurvePerTest):
        return curve.integral(tests)
    return integrals.under_null(curve, tests)


def _fit(tests: Tests, by_test: Selection, estimator: Estimator) -> Fit:
    """Fit the training tests.

    A family's selection is the mean of the selections of its rows above the threshold.
    """
    selection = None
    if tests.reporting.selection_at is not None:
        above = tests.known.share_above(
            np.full(tests.n_families, tests.reporting.selection_threshold)
        )
        n_above = tests.weighted_sums(above)
        no_selection = Selection.step(np.ones(tests.n_families), tests.reporting)
        means = (seg.ratio(tests.weighted_sums(values * above), n_above) for values in by_test)
        selection = Selection(
            *map(np.where, [n_above > 0] * len(no_selection), means, no_selection)
        )
    return Fit(tests.sample, estimator, tests.reporting, selection=selection, tests=tests)


def rank(losses: Floats, weight: Floats, cluster: Ints) -> tuple[Floats, Floats, Floats]:
    """Compare the mean losses of several candidates.

    ``losses`` has shape (n_candidates, n_tests), and ``weight`` and ``cluster`` (n_tests,). Three
    (n_candidates,) arrays are returned: the weighted mean loss, its difference from the smallest
    mean, and the cluster-robust standard error of that paired difference.
    """
    mean = losses @ weight / weight.sum()
    best = mean.argmin()
    centred = (losses - mean[:, None] - (losses[best] - mean[best])) * weight / weight.sum()
    clusters = Clusters(cluster, np.zeros_like(cluster), 1)
    return mean, mean - mean[best], np.sqrt([clusters.variance(row)[0] for row in centred])
