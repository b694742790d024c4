"""A loss for held-out tests that needs no labels, and is the same for any grouping.

With y = 1 for a true null, the Brier score of g is E[g²] + E[y (1 - 2 g)]. Null p-values are
uniform, so the second term is E[y (1 - 2 ∫g)], and y has about the mean of 1{p > λ} / (1 - λ).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.fitting import Estimator, Fit

# At 0.5, weak effects bias the differences (tests/benchmarks/choosing.py). The last digit keeps it
# clear of values with two decimals.
_LAMBDA = 0.705


def held_out_losses(
    tests: Tests, weight: Floats, fold: Ints, estimator: Estimator, truth: Floats | None
) -> Floats:
    """Each test's loss under the curve that the other folds give its family."""
    reporting, loss = tests.reporting, np.empty(len(tests.x))
    cut = float(reporting.edge(np.array([_LAMBDA]))[0])
    null = tests.share_above(np.full(tests.n_families, cut)) / (1 - cut)
    for k in np.unique(fold):
        held, rest = np.flatnonzero(fold == k), np.flatnonzero(fold != k)
        training = tests.subset(rest)
        curves = _fit(training, weight[rest], estimator).curves
        area, unseen = curves.integral(reporting), training.counts == 0
        at: Callable[[Floats, Ints], Floats] = curves.at
        if unseen[tests.codes[held]].any():
            together = replace(training, n_families=1)
            pooled = _fit(together, weight[rest], estimator).curves
            at, area = (
                partial(_or_pooled, curves, pooled, unseen),
                np.where(unseen, pooled.integral(reporting), area),
            )
        if truth is None:  # a test that is known only by its range gets the mean loss over it
            square = tests.apply(partial(_squared, at))[held]
            loss[held] = square + null[held] * (1 - 2 * area[tests.codes[held]])
        else:
            loss[held] = (tests.apply(at)[held] - truth[held]) ** 2
    return loss


def _or_pooled(own: Curves, pooled: Curves, unseen: Bools, t: Floats, family: Ints) -> Floats:
    return np.where(unseen[family], pooled.at(t, ONLY), own.at(t, family))


def _squared(at: Callable[[Floats, Ints], Floats], t: Floats, family: Ints) -> Floats:
    return at(t, family) ** 2


def _fit(tests: Tests, weight: Floats, estimator: Estimator) -> Fit:
    """Under selection, a family's ratio is the mean weight of its rows above the threshold."""
    above = (tests.x > tests.reporting.selection_threshold) | (weight > 1)
    total, rows = (seg.sums(tests.codes, v, tests.n_families) for v in (weight * above, above))
    return Fit(
        tests.sample,
        estimator,
        tests.reporting,
        ratio=np.maximum(total / np.maximum(rows, 1), 1),
        tests=tests,
    )


def rank(losses: Floats, weight: Floats, cluster: Ints) -> tuple[Floats, Floats, Floats]:
    """Each row's mean loss, its difference to the least, and the paired standard error of that."""
    mean = losses @ weight / weight.sum()
    best = mean.argmin()
    centred = (losses - mean[:, None] - (losses[best] - mean[best])) * weight / weight.sum()
    n = len(np.unique(cluster))
    variance = np.array([(np.bincount(cluster, row) ** 2).sum() for row in centred])
    return mean, mean - mean[best], np.sqrt(variance * n / max(n - 1, 1))
