"""The size of a step in the density at a threshold. Not in the paper.

On the |z| scale the log density of real p-values is smooth, and close to a cubic near any
threshold. So counts in bins around it get a Poisson regression on a polynomial plus a step. A prior
holds the higher powers back until there are enough tests to need them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import BOUND_REACH, Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests

# The window and the prior were chosen on TUNED_ON in tests/benchmarks/selection.py.
_BINS_PER_SIDE = 15  # of the threshold
_REACH = 1.05  # the half-width of the window, in z
# The precision of a normal prior on each power from 0 to 7, and then on the step.
_RIDGE = 1 / np.array([1000, 7, 1.4, 1, 0.8, 0.8, 0.6, 0.4, 7]) ** 2

# The model of a gradual rise was chosen on GRADUAL and TUNED_ON in the same benchmark.
# The rise is a logistic curve in z, with one of these (offset from the threshold, scale) pairs.
_RAMPS = ((-0.3, 0.15), (-0.1, 0.15), (0.1, 0.2))
RAMP_REACH = 1.3  # the half-width of its wider window, in z
# The precisions of its stiffer prior: powers 0 to 4, the step, and the rise.
_RAMP_RIDGE = 1 / np.array([1000, 7, 1, 0.2, 0.06, 7, 3]) ** 2

# Round figures:
_NEWTON_STEPS = 8  # of the regression, which starts at the counts themselves
_MIN_TIES = 5  # a value that so many tests share is a floor or a bound
_MIN_TESTS = 10  # in the window, for a step to be estimated
_PRIOR_BINS = 4  # the dispersion is shrunk toward 1, as if by so many more bins
_LOG_MEAN_RANGE = (-690, 60)  # guards a bin's fitted mean against underflow and overflow
_EDGE_TOL = 1e-9  # the relative numerical tolerance in comparing a p-value with an edge

# For .02 and for .03: the ends of its rounding interval, and of a narrow range around the value.
ROUND_VALUES = np.array([[0.015, 0.025, 0.0199, 0.0205], [0.025, 0.035, 0.0299, 0.0305]])
ROUND_VALUES *= 1 + _EDGE_TOL
# Values count as printed to two decimals if, beyond noise, the narrow ranges hold this share of
# the tests in the intervals. Exact values put 0.06 there.
_TWO_DECIMALS = 0.2


class Step(NamedTuple):
    """Per family: the log of the density just below the threshold over that just above it."""

    size: Floats
    error: Floats  # its standard error; infinite where the data say nothing
    evidence: Floats  # the signed root of the likelihood ratio statistic
    dispersion: Floats  # how many times more the counts scatter than Poisson's
    # For groups of families: their bins' edges, and how far one more test in each moves ``size``.
    influence: Sequence[tuple[Ints, Floats, Floats]] = ()

    def influence_of(self, tests: Tests) -> Floats:
        """How far each test moves the size in its family."""
        influence = np.zeros(len(tests.x))
        for families, edges, by_bin in self.influence:
            table = np.zeros((tests.n_families, len(edges) + 1))
            table[families, 1:-1] = by_bin
            influence += table[tests.codes, edges.searchsorted(tests.x)]
        return influence

    def widened(self, inflation: Floats | float) -> Floats:
        """The standard error under dependence, less the part that the dispersion already covers."""
        return np.asarray(self.error * np.maximum(inflation / np.sqrt(self.dispersion), 1))


class Bins(NamedTuple):
    """The bins of the Poisson regression."""

    edges: Floats  # ascending, on the analysed scale
    design: Floats  # bin x term: the powers of z, and last whether the bin is below the threshold
    width: Floats  # in z; 0 for a bin that is not used


def window(threshold: Floats) -> tuple[Floats, Floats]:
    """The smallest and the largest p-value that a step at each threshold is read from."""
    from scipy.special import ndtr, ndtri

    z = ndtri(threshold / 2)
    return 2 * ndtr(z - _REACH), 2 * ndtr(z + _REACH)


@cache
def bins(threshold: float, reporting: Reporting, reach: float = _REACH) -> Bins:
    """Equal bins in z, moved onto the borders of any rounding."""
    normal = NormalDist()
    centre = -normal.inv_cdf(threshold / 2)
    z = np.maximum(centre + np.linspace(reach, -reach, 2 * _BINS_PER_SIDE + 1), 0)
    p = np.array([math.erfc(value / math.sqrt(2)) for value in z])
    p[_BINS_PER_SIDE] = threshold
    at = threshold / reporting.truncation
    edges = np.minimum(p / reporting.truncation, 1)
    if reporting.decimals is not None:
        edges = np.append(reporting.edge(edges), reporting.edge(np.array([at]), 1))
    edges = np.unique(edges[edges > 0])
    z = np.array([-normal.inv_cdf(edge * reporting.truncation / 2) for edge in edges])
    middle = (z[1:] + z[:-1]) / 2 - centre
    below = edges[1:] <= at
    # A rounding interval that holds the threshold has tests from both sides.
    width = -np.diff(z) * (below | (edges[:-1] >= at))
    width *= (edges[1:] < 1) | (reporting.decimals is None)
    if reporting.selection_at is not None and reporting.selection_at != threshold:
        # Keep to this side of the declared step.
        width *= (
            edges[1:] <= reporting.selection_at
            if threshold < reporting.selection_threshold
            else edges[:-1] >= reporting.selection_threshold
        )
    powers = middle[:, None] ** np.arange(len(_RIDGE) - 1)
    return Bins(edges, np.column_stack([powers, below]), width)


def measure(
    sample: Sample, threshold: float, reporting: Reporting, typed: Sample | None, family: Ints
) -> Step:
    """Estimate the log step s in the density at ``threshold``.

    A bin's count is Poisson, with log mean = log width + polynomial(z) + s 1{p ≤ threshold}.

    Parameters
    ----------
    typed : the tests of ``sample`` that were given as ``< x``, or None
    family : (k,) array of the families to fit

    Returns
    -------
    Step of (k,) arrays
    """
    return _fit_by_rounding(_fit_step, _REACH, sample, threshold, reporting, typed, family)


def measure_ramp(
    sample: Sample, threshold: float, reporting: Reporting, typed: Sample | None, family: Ints
) -> Step:
    """The clearest gradual rise in reporting near the threshold, beside any step there.

    For a mixture of normals, log f(z) + z² / 2 is convex, so the log density cannot rise and then
    level off within a fraction of an SD. A gradual preference for significance makes it do so.
    """
    return _fit_by_rounding(_fit_ramp, RAMP_REACH, sample, threshold, reporting, typed, family)


def _fit_by_rounding(
    fit: Callable[[Floats, Floats, Floats], tuple[Floats, ...]],
    reach: float,
    sample: Sample,
    threshold: float,
    reporting: Reporting,
    typed: Sample | None,
    family: Ints,
) -> Step:
    """Fit each family in bins that suit how its values were printed."""
    printed = has_two_decimals(sample, reporting, family)
    estimates = np.zeros((4, len(family)))
    influence = []
    for rows, rounding in ((~printed, reporting), (printed, as_printed(reporting))):
        if rows.any():
            layout = bins(threshold, rounding, reach)
            counts, exposure = _count(sample, layout, threshold, rounding, typed, family[rows])
            *values, by_bin = fit(counts, exposure, layout.design)
            estimates[:, rows] = values
            influence.append((family[rows], layout.edges, by_bin))
    size, error, evidence, dispersion = estimates
    return Step(size, error, evidence, dispersion, influence)


def as_printed(reporting: Reporting) -> Reporting:
    """The scale for families in which many values have two decimals, though none was declared."""
    return replace(reporting, decimals=min(reporting.decimals or 2, 2))


def has_two_decimals(sample: Sample, reporting: Reporting, family: Ints) -> Bools:
    """Which of these families have so many ties at .02 and .03 that they must be rounded."""
    ends = ROUND_VALUES.reshape(1, -1) / reporting.truncation
    counts = sample.count(ends, family=family).reshape(-1, 2, 2, 2)
    around, tied = (counts[..., 1] - counts[..., 0]).sum(axis=1).T
    noise = 2 * np.sqrt(around)  # two Poisson standard deviations
    rounded: Bools = tied > _TWO_DECIMALS * around + noise + 2
    return rounded


def _count(
    sample: Sample,
    layout: Bins,
    threshold: float,
    reporting: Reporting,
    typed: Sample | None,
    family: Ints,
) -> tuple[Floats, Floats]:
    """The tests in each bin, and its width in z; 0 for a bin that cannot be used."""
    edges, _, width = layout
    at = threshold / reporting.truncation
    below = (
        sample.count(edges[None], family=family)
        if reporting.rounding_width
        else sample.even_count(edges[None], family)
    )
    floor = np.zeros(len(family))
    if typed is not None:
        below, floor = _allow_for_bounds(below, edges, at, typed, family)
    # The least value that a permutation test or a printer can give stands for all below it.
    smallest = seg.pick(sample.x, sample.start[family], sample.sizes[family] > 0, 0.0)
    n_smallest = sample.count(smallest[:, None], family=family)[:, 0]
    is_floor = (n_smallest >= _MIN_TIES) & (smallest < at)
    floor = np.maximum(floor, smallest * is_floor)
    top = np.where(sample.m - sample.present > 0.5, sample.largest, 1.0)[family]
    exposure = (
        width * (edges[:-1] >= floor[:, None] * (1 - _EDGE_TOL)) * (edges[1:] <= top[:, None])
    )
    return np.maximum(np.diff(below), 0) * (exposure > 0), exposure


def _allow_for_bounds(
    below: Floats, edges: Floats, at: float, typed: Sample, family: Ints
) -> tuple[Floats, Floats]:
    """Spread "< x" over x / 5 to x, and find the p-value under which such entries blur the bins."""
    owner = seg.group_ids(typed.start)
    count = typed.weights()
    x = np.maximum(typed.x, 1e-300)[:, None]
    moved = np.clip(1 + np.log(edges / x) / np.log(BOUND_REACH), 0, 1) - (edges >= x)
    change = np.zeros((typed.n_families, len(edges)))
    floor = np.zeros(typed.n_families)
    np.add.at(change, owner, count[:, None] * moved)
    many = (count >= _MIN_TIES) & (typed.x < at / 2)
    np.maximum.at(floor, owner[many], typed.x[many])
    return below + change[family], floor[family]


def _fit_step(counts: Floats, exposure: Floats, design: Floats) -> tuple[Floats, ...]:
    """The step's size, error, evidence and dispersion per family, and its influence per bin."""
    beta, mean, covariance = _regress(counts, exposure, design, _RIDGE)
    beta_without, mean_without, _ = _regress(counts, exposure, design[:, :-1], _RIDGE[:-1])
    deviance_drop = 2 * (counts * np.log(mean / mean_without) - mean + mean_without).sum(axis=1)
    deviance_drop += beta_without**2 @ _RIDGE[:-1] - beta**2 @ _RIDGE
    dispersion = _dispersion(counts, mean)
    is_below = design[:, -1] > 0
    used = exposure > 0
    known = (used @ is_below > 0) & (used @ ~is_below > 0) & (counts.sum(axis=1) >= _MIN_TESTS)
    return (
        beta[:, -1] * known,
        np.where(known, np.sqrt(dispersion * covariance[:, -1, -1]), np.inf),
        np.sign(beta[:, -1]) * np.sqrt(np.maximum(deviance_drop, 0) / dispersion) * known,
        dispersion,
        covariance[:, -1] @ design.T * used,
    )


def _fit_ramp(counts: Floats, exposure: Floats, design: Floats) -> tuple[Floats, ...]:
    """As ``_fit_step``, for the one of ``_RAMPS`` with the most evidence in each family."""
    fits = []
    for centre, width in _RAMPS:
        ramp = 0.5 + 0.5 * np.tanh((design[:, 1] - centre) / (2 * width))
        full = np.column_stack([design[:, : len(_RAMP_RIDGE) - 2], design[:, -1], ramp])
        beta, mean, covariance = _regress(counts, exposure, full, _RAMP_RIDGE)
        dispersion = _dispersion(counts, mean)
        error = np.sqrt(dispersion * covariance[:, -1, -1])
        influence = covariance[:, -1] @ full.T * (exposure > 0)
        fits.append((beta[:, -1], error, beta[:, -1] / error, dispersion, influence))
    clearest = np.argmax([fit[2] for fit in fits], axis=0), np.arange(len(counts))
    return tuple(np.array(values)[clearest] for values in zip(*fits, strict=True))


def _regress(
    counts: Floats, exposure: Floats, design: Floats, ridge: Floats
) -> tuple[Floats, Floats, Floats]:
    """Ridge Poisson regression of every family: coefficients, fitted means and covariance."""
    k = len(ridge)
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), k * k)
    offset = np.log(np.maximum(exposure, 1e-300))
    used = exposure > 0
    covariance: Floats
    mean = np.where(used, counts + 0.5, 1e-300)
    for _ in range(_NEWTON_STEPS):
        working = (mean * (np.log(mean) - offset) + counts - mean) * used
        information = (mean @ products).reshape(-1, k, k) + np.diag(ridge)
        covariance = np.asarray(np.linalg.inv(information))
        beta = (covariance @ (working @ design)[:, :, None])[:, :, 0]
        mean = np.exp(np.clip(beta @ design.T + offset, *_LOG_MEAN_RANGE)) * used + 1e-300
    return beta, mean, covariance


def _dispersion(counts: Floats, mean: Floats) -> Floats:
    """Pearson's overdispersion, at least 1. Rounding, dependence and lack of fit all raise it."""
    filled = mean >= 1
    pearson = (filled * (counts - mean) ** 2 / mean).sum(axis=1)
    df = np.maximum(filled.sum(axis=1) - 1, _PRIOR_BINS)
    return np.asarray(np.maximum((pearson + _PRIOR_BINS) / df, 1))
