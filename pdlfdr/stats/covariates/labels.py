"""Labels for held-out tests whose scores depend on covariates.

Pseudo-labels cannot judge a score g(p, x). But null p-values are uniform at every x, and
1{p > λ} / (1 − λ) has about the mean of the hidden label. So the number of nulls with a score of at
most s is estimated by

    N(s) = Σ 1{p > λ} / (1 − λ) · ∫ 1{g(u, x) ≤ s} du

over the held-out tests. A test's label is the rise of N from the next smaller score to its own.
Without covariates N(s) is m π0 p, and these are the paper's pseudo-labels.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pdlfdr.stats.arrays.knowledge import Ends
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.estimation.pi0 import in_tail

# N is computed from at most this many tests, which leaves it a relative error of about 1%.
_MOST_TESTS = 8192
# N is computed at these scores, which are closest together where discoveries are made.
_LEVELS = np.r_[np.geomspace(1e-9, 0.1, 33), np.arange(2, 10) / 10, 1 - 1e-9]
# N is also computed at this many quantiles of the scores that occur.
_QUANTILES = 100
# N allows for this many of the commonest bounds at which p-values are censored.
_MOST_BOUNDS = 5


def held_out_labels(
    families: Iterable[tuple[Regression, Ints, Floats]],
    score: Floats,
    held: Tests,
    weight: Floats,
    pi0: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Compute the labels of the module's formula, scaled to a mean of ``pi0`` in each family.

    Parameters
    ----------
    families : iterable
        Each family's regression, the positions of its held-out tests, and their covariates.
    score, weight : (n_tests,) arrays
        Each held-out test's local FDR, and the number of tests that it stands for.
    held : Tests
        The held-out tests.
    pi0 : (n_families,) array
        The share of nulls.

    Returns
    -------
    label : (n_tests,) array
        The labels.
    variance : (n_tests,) array
        What each test adds to the variance of the sum of the labels up to its score.
    error : (n_families,) array
        The mean relative standard error of the rise of N over a tenth of the range of the scores.
    """
    score = score.round(10)  # Scores that differ only by rounding error must count as equal.
    label = np.ones(len(score))
    variance = np.zeros(len(score))
    error = np.zeros(held.n_families)
    tail = in_tail(held) * weight
    low, high, censored = held.known.ends()
    for regression, rows, x in families:
        family = held.codes[rows[0]]
        as_null = tail[rows] if tail[rows].any() else weight[rows]
        used = np.flatnonzero(as_null)[:: np.count_nonzero(as_null) // _MOST_TESTS + 1]
        values, which = np.unique(score[rows], return_inverse=True)
        levels = np.union1d(_LEVELS, values[:: len(values) // _QUANTILES + 1])
        levels = levels[(levels > 0) & (levels < 1)]
        curves, nodes = _as_reported(
            regression, x[used], Ends(low[rows], high[rows], censored[rows])
        )
        lengths = [held.known.null_share_up_to(levels, curve, nodes) for curve in curves]
        nulls = np.array(lengths) * as_null[used, None]
        shares = nulls.sum(axis=0) / as_null[used].sum()
        below = np.interp(values, [0, *levels, 1], [0, *shares, 1])
        rise = pi0[family] * weight[rows].sum() * np.diff(below, prepend=0)
        label[rows] = (rise / np.bincount(which, weight[rows]))[which]
        scale = pi0[family] * weight[rows].sum() / as_null[used].sum()
        squares = np.interp(values, [0, *levels], [0, *(nulls**2).sum(axis=0)]) * scale**2
        variance[rows] = (np.diff(squares, prepend=0) / np.bincount(which))[which]
        tenths = levels.searchsorted(np.arange(1, 10) / 10 - 1e-9)
        by_tenth = np.diff(nulls[:, tenths], prepend=0)
        error[family] = np.sqrt((by_tenth**2).sum(axis=0)).sum() / max(by_tenth.sum(), 1e-300)
    return label, variance, error


def _as_reported(regression: Regression, x: Floats, ends: Ends) -> tuple[Floats, Floats]:
    """Return the score that each row of covariates would get at each p-value, and those p-values.

    A test printed as "< b" has one score for the whole range (0, b). So if some share of the tests
    below b is censored at b, the same share of the curves is made flat over that range. The results
    have the shapes (n_rows, n_nodes) and (n_nodes,).
    """
    nodes = regression.nodes
    curves = regression.on_nodes(x)
    from_zero = ends.censored & (ends.low <= 0) & (ends.high < 1)
    bounds, count = np.unique(ends.high[from_zero], return_counts=True)
    common = np.sort(np.argsort(-count, kind="stable")[:_MOST_BOUNDS])
    uniform_draw = np.arange(len(x)) * (5**0.5 - 1) / 2 % 1
    for bound, n in zip(bounds[common], count[common], strict=True):
        rows = uniform_draw < n / np.count_nonzero(ends.high <= bound)
        high = np.full(rows.sum(), bound)
        flat = regression.over(x[rows], high * 0, high, high > 0)
        curves[np.ix_(rows, nodes <= bound * (1 + 1e-9))] = flat[:, None]
        uniform_draw = (uniform_draw + 2**-0.5) % 1
    return np.maximum.accumulate(curves, axis=1), nodes
