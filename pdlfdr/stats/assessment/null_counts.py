"""Labels for a score g(p, x) that depends on covariates, without seeing the truth.

Null p-values are uniform at every x, and 1{p > λ} / (1 − λ) has about the mean of the hidden label.
So the number of nulls with a score of at most s is estimated by

    N(s) = Σ 1{p > λ} / (1 − λ) · ∫ 1{g(u, x) ≤ s} du

over the held-out tests. A test's label is the rise of N from the next smaller score to its own.
Without covariates N(s) is m π0 p, and these are the paper's pseudo-labels.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.knowledge import Knowledge
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.models.curves import Curves
from pdlfdr.stats.paper import storey_lambda

# N is computed from at most so many tests, which leaves it a relative error of about 1%.
_MOST_TESTS = 8192
# It is computed at these scores, and at so many quantiles of the scores that occur.
_LEVELS, _QUANTILES = np.r_[np.geomspace(1e-9, 0.1, 33), np.arange(2, 10) / 10, 1 - 1e-9], 100


def labels(
    tests: Tests, score: Floats, curves: Curves, weight: Floats, pi0: Floats
) -> tuple[Floats, Floats]:
    """Each test's label; and per family, the mean relative error of N in a tenth of the scores.

    ``weight`` is the number of tests that each stands for. The labels have a mean of ``pi0``.
    """
    found = np.ones(len(score))
    error = np.zeros(tests.n_families)
    tail = tests.known.share_above(storey_lambda(tests.m)) * weight
    for model, rows, x in curves.with_rows(tests):
        if not len(rows):
            continue
        g = tests.codes[rows[0]]
        share = tail[rows] if tail[rows].any() else weight[rows]
        used = np.flatnonzero(share)[:: np.count_nonzero(share) // _MOST_TESTS + 1]
        values, which = np.unique(score[rows], return_inverse=True)
        levels = np.union1d(_LEVELS, values[:: len(values) // _QUANTILES + 1])
        levels = levels[(levels > 0) & (levels < 1)]
        nulls = _lengths(model, x[used], levels, tests.known) * share[used, None]
        total = pi0[g] * weight[rows].sum()
        below = np.interp(values, [0, *levels, 1], [0, *nulls.sum(axis=0) / share[used].sum(), 1])
        found[rows] = (total * np.diff(below, prepend=0) / np.bincount(which, weight[rows]))[which]
        by_tenth = np.diff(nulls[:, levels.searchsorted(np.arange(1, 10) / 10 - 1e-9)], prepend=0)
        error[g] = np.sqrt((by_tenth**2).sum(axis=0)).sum() / max(by_tenth.sum(), 1e-300)
    return found, error


def _lengths(model: Regression, x: Floats, levels: Floats, known: Knowledge) -> Floats:
    """For each row of covariates and each level, the share of p in (0, 1) with a score up to it."""
    return np.array([known.null_share_up_to(levels, one, model.nodes) for one in model.on_nodes(x)])
