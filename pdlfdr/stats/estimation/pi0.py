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

# This is the grid of λ in R's qvalue package, bit for bit, so that a rounded p-value falls on the
# same side of each λ as it does there.
LAMBDAS = np.minimum(0.05 + 0.05 * np.arange(19), 0.95)
# The histogram of a family with fewer tests than this says little. In simulations, Storey's
# estimate of pi0 = 0.5 is then off by over a quarter, and selection can be detected only if it
# removes every result above a threshold (tests/benchmarks/selection.py).
FEW_TESTS = 50
_SPLINE_DF = 3  # The smoothing spline has these degrees of freedom, as in R's qvalue.
# ``bootstrap`` takes this quantile of the estimates on the grid for the true pi0, as R's qvalue
# does.
_QUANTILE = 0.1


class Pi0Estimate(NamedTuple):
    """Each field is an (n_families,) array.

    ``value`` is pi0, and ``error`` is the standard error of its logarithm. ``is_fallback`` marks
    the families in which the estimator failed, and pi0 was set to 1.
    """

    value: Floats
    error: Floats
    is_fallback: Bools


def given(value: Floats) -> Pi0Estimate:
    """Wrap a pi0 that the user gave, which has no standard error."""
    return Pi0Estimate(value, np.zeros(len(value)), np.zeros(len(value), dtype=bool))


def storey(sample: Sample, reporting: Reporting, rows: Floats) -> Pi0Estimate:
    """Estimate π0 = min(1, (1 + #{p > λ}) / (m (1 − λ))), or 1 if no p exceeds λ.

    This is the estimator of Storey, Taylor and Siegmund (2004).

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
    """Estimate pi0 by the spline method of Storey and Tibshirani (2003).

        π0(λ) = #{p ≥ λ} / (m (1 − λ))

    is computed at each of ``LAMBDAS``. The estimate is a cubic smoothing spline through those
    values, evaluated at the last λ. The arguments and the result are as in ``storey``.
    """
    m, tail = _tails(sample, reporting)
    weight = _spline_end() / (1 - LAMBDAS)
    value = (tail * weight).sum(axis=1)
    # The spline is linear in the counts, so the estimate is a mean over tests of a step function of
    # p. Its standard error follows from the mean square of that function.
    mean_square = (-np.diff(tail, append=0) * weight.cumsum() ** 2).sum(axis=1)
    error = seg.ratio(np.sqrt(np.maximum(mean_square - value**2, 0) / m), value)
    # The estimator fails if the last tail is empty, if there are no more tests than values of λ, or
    # if the spline is not positive.
    is_fallback = (m * tail[:, -1] < 0.5) | (m <= len(LAMBDAS)) | (value <= 0)
    return _bounded(value, error, is_fallback)


def bootstrap(sample: Sample, reporting: Reporting, rows: Floats) -> Pi0Estimate:
    """Estimate pi0 at the λ of least estimated squared error.

    With T the share of tests at or above λ, the estimate is π0(λ) = T / (1 − λ), and

        squared error = T (1 − T) / (m (1 − λ)²) + (π0(λ) − π̃)²

    where π̃ is the ``_QUANTILE`` quantile of π0(λ) over ``LAMBDAS``. The method is that of Storey,
    Taylor and Siegmund (2004). The arguments and the result are as in ``storey``.
    """
    m, tail = _tails(sample, reporting)
    estimates = tail / (1 - LAMBDAS)
    variance = tail * (1 - tail) / (m[:, None] * (1 - LAMBDAS) ** 2)
    loss = variance + (estimates - np.quantile(estimates, _QUANTILE, axis=1, keepdims=True)) ** 2
    best = np.where(loss == loss.min(axis=1, keepdims=True), estimates, np.inf).argmin(axis=1)
    value = estimates[np.arange(len(m)), best]
    # The choice of λ favours a low estimate, so the variance at that λ would understate the
    # uncertainty. The standard error of Storey's estimate is used instead.
    return _bounded(value, storey(sample, reporting, rows).error, m * tail[:, -1] < 0.5)


def excess(sample: Sample, reporting: Reporting, rows: Floats) -> Floats:
    """Return the upward bias of Storey's estimate, as an (n_families,) array.

    Weak effects give some p-values above λ, where they are counted as nulls. Let f1 and f2 be the
    mean densities over (2λ − 1, λ] and (λ, 1]. If the density keeps falling linearly, then f2
    exceeds the density at p = 1 by max(f1 − f2, 0) / 2, which is the result.
    """
    cut = storey_lambda(rows)
    start = np.maximum(2 * cut - 1, 0)
    to_start, to_cut = count_unrounded(sample, np.column_stack([start, cut]), reporting).T
    density_before = (to_cut - to_start) / np.maximum(cut - start, ROUNDING)
    density_after = (sample.m - to_cut) / (1 - cut)
    fall = density_before - density_after
    return seg.ratio(np.maximum(fall, 0), 2 * np.maximum(sample.m, 1))


def in_tail(tests: Tests) -> Floats:
    """Return the share of each test, from 0 to 1, that lies above Storey's λ."""
    return tests.known.share_above(storey_lambda(tests.m))


def pi0_influence(estimate: Pi0Estimate, tests: Tests) -> Floats:
    """Return each test's influence on log pi0: its share of the family's count above λ.

    The result has shape (n_tests,), and is 0 where pi0 was given.
    """
    member = in_tail(tests)
    share = member / np.maximum(tests.weighted_sums(member), 1)[tests.codes]
    return share * (estimate.error > 0)[tests.codes]


def custom(sample: Sample, function: Callable[[Floats], float]) -> Pi0Estimate:
    """Apply the user's estimator to each family's p-values.

    Where its answer is outside (0, 1], pi0 falls back to 1. If that happens in every family, an
    error is raised.
    """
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
    """Return each family's size, and its share of tests at or above each of ``LAMBDAS``."""
    m = np.maximum(sample.m, 1)
    below = count_unrounded(sample, LAMBDAS[None], reporting, "left")
    return m, (sample.m[:, None] - below) / m[:, None]


@cache
def _spline_end() -> Floats:
    """Return the last row of the hat matrix of a cubic smoothing spline with 3 degrees
    of freedom.
    """
    from scipy.optimize import brentq

    n = len(LAMBDAS)
    second_difference = np.diff(np.eye(n), 2, axis=0)
    overlap = (4 * np.eye(n - 2) + np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6
    roughness, basis = np.linalg.eigh(
        second_difference.T @ np.linalg.solve(overlap, second_difference)
    )
    # The search for the penalty needs an upper end. Straight lines are not penalised, and take two
    # degrees of freedom. At this penalty all other components add up to less than one more.
    largest_penalty = n / roughness[2]
    penalty = brentq(lambda s: (1 / (1 + s * roughness)).sum() - _SPLINE_DF, 0, largest_penalty)
    row: Floats = (basis[-1] / (1 + penalty * roughness)) @ basis.T
    return row
