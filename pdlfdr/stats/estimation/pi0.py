"""Estimators of the share of true nulls, with their standard errors.

References
----------
Storey, Taylor and Siegmund (2004), J. R. Stat. Soc. B 66, 187-205.
Storey and Tibshirani (2003), PNAS 100, 9440-9445.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pdlfdr.messages import check_size
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting, count_unrounded
from pdlfdr.stats.arrays.sample import ROUNDING, Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.paper import storey_lambda

# The grid of R's qvalue, bit for bit, so that rounded p-values fall on the same side of it.
LAMBDAS = np.minimum(0.05 + 0.05 * np.arange(19), 0.95)
# A smaller family's histogram says little. Storey's estimate of pi0 = 0.5 is off by over a quarter,
# and no selection short of a cut shows (tests/benchmarks/selection.py).
FEW_TESTS = 50
_SPLINE_DF = 3  # the spline's degrees of freedom, as in R's qvalue
_QUANTILE = 0.1  # of the grid estimates: the bootstrap's stand-in for the true pi0, as in qvalue


class Pi0Estimate(NamedTuple):
    """Per family: pi0, the standard error of its logarithm, and whether it fell back to 1."""

    value: Floats
    error: Floats
    is_fallback: Bools


def given(value: Floats) -> Pi0Estimate:
    """A value that is taken as known."""
    return Pi0Estimate(value, np.zeros(len(value)), np.zeros(len(value), dtype=bool))


def storey(sample: Sample, reporting: Reporting, rows: Floats) -> Pi0Estimate:
    """Storey's estimator, π0 = min(1, (1 + #{p > λ}) / (m (1 − λ))), or 1 if no p exceeds λ.

    Parameters
    ----------
    sample, reporting : the p-values, and how they were rounded
    rows : (n_families,) array
        The observed rows. They set λ = 1 − rows^(−1/5), because the noise depends on them.

    Returns
    -------
    Pi0Estimate of (n_families,) arrays
    """
    m = np.maximum(sample.m, 1)
    cut = storey_lambda(rows)
    tail = sample.m - count_unrounded(sample, cut[:, None], reporting)[:, 0]
    error = np.sqrt((1 - tail / (m + 1)) / (1 + tail))
    return _bounded((1 + tail) / (m * (1 - cut)), error, tail < 0.5)


def smoother(sample: Sample, reporting: Reporting, rows: Floats) -> Pi0Estimate:
    """Storey and Tibshirani (2003): a spline through the estimates on a grid, at its end."""
    m, tail = _tails(sample, reporting)
    weight = _spline_end() / (1 - LAMBDAS)
    value = (tail * weight).sum(axis=1)
    # The estimate is the mean, over tests, of a step function of p.
    square = (-np.diff(tail, append=0) * weight.cumsum() ** 2).sum(axis=1)
    error = seg.ratio(np.sqrt(np.maximum(square - value**2, 0) / m), value)
    # The spline needs more tests than the estimates that it goes through.
    is_fallback = (m * tail[:, -1] < 0.5) | (m <= len(LAMBDAS)) | (value <= 0)
    return _bounded(value, error, is_fallback)


def bootstrap(sample: Sample, reporting: Reporting, rows: Floats) -> Pi0Estimate:
    """Storey, Taylor and Siegmund (2004): the grid estimate of least estimated squared error."""
    m, tail = _tails(sample, reporting)
    estimates = tail / (1 - LAMBDAS)
    variance = tail * (1 - tail) / (m[:, None] * (1 - LAMBDAS) ** 2)
    loss = variance + (estimates - np.quantile(estimates, _QUANTILE, axis=1, keepdims=True)) ** 2
    best = np.where(loss == loss.min(axis=1, keepdims=True), estimates, np.inf).argmin(axis=1)
    value = estimates[np.arange(len(m)), best]
    # The threshold is chosen for a low estimate, so its own variance would understate the error.
    return _bounded(value, storey(sample, reporting, rows).error, m * tail[:, -1] < 0.5)


def excess(sample: Sample, reporting: Reporting, rows: Floats) -> Floats:
    """The bias of Storey's estimate, if the density keeps falling past λ as it does before."""
    cut = storey_lambda(rows)
    start = np.maximum(2 * cut - 1, 0)
    to_start, to_cut = count_unrounded(sample, np.column_stack([start, cut]), reporting).T
    density_before = (to_cut - to_start) / np.maximum(cut - start, ROUNDING)
    density_after = (sample.m - to_cut) / (1 - cut)
    fall = density_before - density_after
    return seg.ratio(np.maximum(fall, 0), 2 * np.maximum(sample.m, 1))


def in_tail(tests: Tests) -> Floats:
    """How far each test lies in the upper tail that Storey's estimator counts: 0 to 1."""
    return tests.known.share_above(storey_lambda(tests.m))


def pi0_influence(estimate: Pi0Estimate, tests: Tests) -> Floats:
    """Each test's share of the upper tail, from which pi0 is read; 0 if pi0 was given."""
    member = in_tail(tests)
    share = member / np.maximum(tests.weighted_sums(member), 1)[tests.codes]
    return np.asarray(share * (estimate.error > 0)[tests.codes])


def custom(sample: Sample, function: Callable[[Floats], float]) -> Pi0Estimate:
    """A user's estimator. It may fail on some families, but not on all."""
    value = np.ones(sample.n_families)
    filled = np.flatnonzero(sample.sizes)
    for g in filled.tolist():
        family = sample.families(g, g + 1)
        check_size(family.m[0], len(family.x), "The array for the pi0 function", "Give a number.")
        point_of_test = family.ranks().searchsorted(
            np.arange(max(round(family.m[0] - 1e-9), 1)) + 0.5
        )
        answer = function(family.x[point_of_test])
        if np.ndim(answer) or np.asarray(answer).dtype.kind not in "fiu":
            raise ValueError(f"The pi0= function must return one number; got {answer!r:.60}.")
        value[g] = answer
    is_fallback = ~((value > 0) & (value <= 1))
    if len(filled) and is_fallback[filled].all():
        raise ValueError(
            f"The pi0= function must return a number in (0, 1]; got {value[filled[0]]}. "
            "If it can exceed 1, have it return min(1, estimate)."
        )
    return _bounded(value, np.zeros(len(value)), is_fallback)


ESTIMATORS: dict[str, Callable[[Sample, Reporting, Floats], Pi0Estimate]] = {
    "storey": storey,
    "smoother": smoother,
    "bootstrap": bootstrap,
}


def _bounded(value: Floats, error: Floats, is_fallback: Bools) -> Pi0Estimate:
    value = np.minimum(value, 1.0)
    if np.count_nonzero(is_fallback):
        value = np.where(is_fallback, 1.0, value)
        error = np.where(is_fallback, np.inf, error)
    return Pi0Estimate(value, error, is_fallback)


def _tails(sample: Sample, reporting: Reporting) -> tuple[Floats, Floats]:
    """Each family's size, and its share of tests at or above each of ``LAMBDAS``."""
    m = np.maximum(sample.m, 1)
    below = count_unrounded(sample, LAMBDAS[None], reporting, "left")
    return m, (sample.m[:, None] - below) / m[:, None]


@cache
def _spline_end() -> Floats:
    """The last row of the hat matrix of a cubic smoothing spline with 3 degrees of freedom."""
    from scipy.optimize import brentq

    n = len(LAMBDAS)
    second = np.diff(np.eye(n), 2, axis=0)
    overlap = (4 * np.eye(n - 2) + np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6
    roughness, basis = np.linalg.eigh(second.T @ np.linalg.solve(overlap, second))
    # Only straight lines have no roughness. At this penalty, all else adds up to under one df.
    heavy = n / roughness[2]
    penalty = brentq(lambda s: (1 / (1 + s * roughness)).sum() - _SPLINE_DF, 0, heavy)
    row: Floats = (basis[-1] / (1 + penalty * roughness)) @ basis.T
    return row
