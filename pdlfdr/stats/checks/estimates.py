"""Signs that estimates do not come from their fitted distribution of effects.

For each test, take the model's probability of a smaller |t| than the observed value. If the model
holds, these probabilities are uniform. This is the probability integral transform.

The noise of the estimates smooths any distribution of effects. So the model cannot imitate a gap or
a sharp edge among the estimates, and these show even in the tests that it was fitted to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import FEW_TESTS
from pdlfdr.stats.checks.ties import most_beside
from pdlfdr.stats.effects import prior
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.likelihood import critical_t
from pdlfdr.stats.effects.points import LARGEST_T, Points, in_cells

# These settings were tuned on the faulty and the sound tables of tests/benchmarks/effects.py.
_FEWEST = 30  # A family needs this many tests for the transform to show anything.
# The transform has this many bins among a family's precise tests, and as many among the rest.
_N_BINS = 10
_LEAST_MISFIT = 0.12  # A smaller root mean square relative error of the bins' counts is ignored.
# Missing tests are looked for below each of these quantiles of |t|.
_LOWEST = np.array([0.03, 0.06, 0.1, 0.2])
_HOLLOW = 0.6  # This is the smallest ratio of observed to expected counts that passes.
_WINDOW = 0.3  # Tests are counted within this distance in z on each side of a possible edge.
_STRAGGLERS = 0.1  # At most this share of the tests may have a |z| below an edge.
# An edge is sharp if there are this many times as many tests just above it as just below. A larger
# ratio is needed if the counts go on rising above the edge.
_CLIFF = 4.0
_SLOPE = 1.5  # A smooth density could give this ratio of the two counts.
# An edge this near in z to a declared cut-off is that cut-off, blurred by rounding or binning.
_NARROWEST = 0.1
_LARGEST_Z = 40.0  # Beyond this |z|, a p-value underflows to 0.
# A round cut-off is accepted if at most this many tests are expected between it and the edge.
_GAP = 3.0
_LOST = 0.03  # This share of the tests may be given up in order to suggest a conventional cut-off.


class GoodnessOfFit(NamedTuple):
    """The results of ``misfit``, as (n_families,) arrays."""

    error: Floats  # This is the root mean square relative error of the counts, beyond noise.
    p_value: Floats
    hollow_p_value: Floats  # This tests whether small |t| are as common as the model says.
    share_present: Floats  # This is the ratio of the observed to the expected number of small |t|.


def misfit(fitted: FittedPriors, given: Points) -> GoodnessOfFit:
    """Test whether each family's probability integral transform is uniform.

    A family of m tests is split in two at its mean log standard error, and the transform is counted
    in ``_N_BINS`` equal bins in each half. With observed counts O and expected counts E, Pearson's
    statistic is χ² = Σ (O − E)² / E, and the relative error is √(max(χ² − df, 0) / m).

    A second test looks for missing small |t|. It compares the count below each share q in
    ``_LOWEST`` with a Poisson distribution of mean m q, and reports the smallest p-value.
    """
    from scipy.special import chdtrc, pdtr

    n = fitted.study.n_families
    given = given.take((given.sums(1.0, n) >= _FEWEST)[given.family])
    points, used = fitted.prepared(given)
    # Each test is spread over its cell, so that cells and rounded statistics are uniform too.
    ends = np.array(fitted.extent.closed(given).ends) * np.exp(given.log_se - points.log_se)
    points = points.take(used)
    low, high = 1 - prior.tail(fitted.prior, points, ends[:, used])
    width = np.maximum(high - low, 1e-12)
    mean_log_se = points.means(points.log_se, n)[points.family]
    half = 2 * points.family + (points.log_se > mean_log_se + 1e-9)

    def below(shares: Floats) -> Floats:
        """The tests under each share of the transform: family x half x share."""
        weights = (points.count * ((share - low) / width).clip(0, 1) for share in shares)
        return np.array([seg.sums(half, weight, 2 * n) for weight in weights]).T.reshape(
            n, 2, len(shares)
        )

    size = seg.sums(half, points.count, 2 * n).reshape(n, 2, 1)
    counts = np.diff(below(np.arange(1, _N_BINS) / _N_BINS), prepend=0, append=size)
    expected = size / _N_BINS
    chi2 = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum(axis=(1, 2))
    df = (_N_BINS - 1) * np.maximum((size > 0).sum(axis=(1, 2)), 1)
    m = np.maximum(size.sum(axis=1), 1e-9)
    error = np.sqrt(np.maximum(chi2 - df, 0) / m[:, 0])

    small = below(_LOWEST).sum(axis=1)
    present = small / (m * _LOWEST)
    chance = np.where(present < _HOLLOW, pdtr(small.round(), m * _LOWEST), 1)
    clearest = np.arange(n), chance.argmin(axis=1)
    p_value = np.where(error > _LEAST_MISFIT, chdtrc(df, chi2), 1)
    return GoodnessOfFit(error, p_value, chance[clearest], present[clearest])


class Edge(NamedTuple):
    """Per family, the sharpest edge among its smallest |z|."""

    is_sharp: Bools
    p_value: Floats  # This tests the hypothesis that the density is smooth there.
    cut: Floats  # This is the p-value cut-off that would produce the edge.
    n_beyond: Floats


def edge(points: Points, n_families: int, declared: Floats | None) -> Edge:
    """Find the sharpest lower edge of each family's |z|, which a cut-off in p would leave.

    Each small |z| is a candidate. With A tests in a window just above it and B in a window just
    below, the edge is sharp if A > ``_CLIFF`` r² max(B, 0.5). Here r ≥ 1 is the factor by which the
    count rises from the first window above to the second. The p-value is the binomial probability
    of at least A in A + B, at odds of ``_SLOPE``.

    ``declared`` is an (n_families,) array of the p-values at which an edge or a step is already
    known to be. The windows stop short of it.
    """
    from scipy.special import betainc, ndtr

    m = points.sums(1.0, n_families)
    z = np.minimum(np.abs(points.z), _LARGEST_Z)
    sample = collect(z / _LARGEST_Z, points.family, points.count, m).distinct()
    # Many tests at one value, such as a censored "< .05", must not look like an edge. So a value's
    # weight is capped at twice the largest weight among its neighbours.
    weight = np.minimum(
        sample.weights(), 2 * np.maximum(most_beside(sample, np.arange(len(sample.x))), 1)
    )
    family = seg.group_ids(sample.start)
    sample = collect(sample.x, family, weight, m)
    beyond = sample.ranks() - weight
    at = np.flatnonzero((beyond <= _STRAGGLERS * m[family]) & (sample.x * _LARGEST_Z >= _WINDOW))
    family = family[at]
    beyond = beyond[at]
    z = sample.x[at] * _LARGEST_Z

    def between(step: Floats | float) -> Floats:
        """The tests from each candidate to so far from it."""
        position = sample.locate((z + step) / _LARGEST_Z, family)
        return np.asarray(np.abs(sample.rank_before(position, family) - beyond))

    width = np.full(len(z), _WINDOW)
    if declared is not None:
        width = np.minimum(width, np.abs(z - critical_t(declared, None)[family]))
    inside = between(width)
    outside = between(-width)
    near = between(_WINDOW)
    rise = np.maximum((between(2 * _WINDOW) - near) / np.maximum(near, 1), 1)
    is_sharp = (inside > _CLIFF * rise**2 * np.maximum(outside, 0.5)) & (width > _NARROWEST)
    p_value = betainc(np.maximum(inside, 1e-9), outside + 1, _SLOPE / (1 + _SLOPE))
    # Tests that were printed as "ns" (not significant) lie below any edge.
    if points.low is not None:
        is_sharp &= (points.sums(points.low == 0, n_families) <= _STRAGGLERS * m)[family]
    best = np.lexsort((-z, is_sharp * (inside - outside), family))
    best = best[np.diff(family[best], append=n_families) > 0]

    family = family[best]

    def n_beyond(cut: Floats) -> Floats:
        limit = critical_t(cut * (1 + 1e-9), None) / _LARGEST_Z
        return sample.rank_before(sample.locate(limit, family), family)

    largest = np.maximum(2 * ndtr(-z[best]) * (1 - 1e-9), 1e-300)
    decade = 10 ** np.floor(np.log10(largest))
    cut = decade * np.ceil(largest / decade)
    gap = (z[best] - critical_t(cut, None)) * near[best] / _WINDOW
    # A point that stands for many tests lies at their middle, so the gap may be larger by its
    # weight.
    cut = np.where(
        gap <= _GAP + weight[at[best]], cut, np.ceil(100 * largest / decade) * decade / 100
    )
    # Cutting the list again at a lower p-value is equally valid. So a conventional cut-off is
    # suggested if it loses few tests.
    conventional_cut = decade * np.where(largest / decade > 5, 5, 1)
    is_usual = np.isclose(cut, 5 * decade, atol=0) | np.isclose(cut, 10 * decade, atol=0)
    loses_few = n_beyond(conventional_cut) - beyond[best] <= np.maximum(_GAP, _LOST * m[family])
    cut = np.where(loses_few & ~is_usual, conventional_cut, cut)
    result = Edge(np.zeros(n_families, dtype=bool), *np.ones((3, n_families)))
    for column, values in zip(
        result, (is_sharp[best], p_value[best], cut, n_beyond(cut)), strict=True
    ):
        column[family] = values
    return result


def sign_bias(fitted: FittedPriors, given: Points) -> Floats:
    """Test whether selection is the same for both signs, and return (n_families,) p-values.

    Selection that ignores the sign leaves e = P(positive | |t|) as the model has it. This is the
    score test for a step in that probability at the threshold. Over the tests near the threshold,
    with d = 1 above it and d = −1 below,

        z = Σ d (1{t > 0} − e) / √(Σ e (1 − e) + 1).

    If nothing below the threshold was reported, e is taken as ½.
    """
    from scipy.special import ndtr

    n = fitted.study.n_families
    points = fitted.prepared(given)[0]
    assert points.critical is not None
    assert points.chance is not None
    beyond = np.abs(points.t) - points.critical
    is_near = np.abs(beyond) < 2 * _WINDOW
    near = points.take(is_near)
    densities = np.full((2, len(near.t)), 1e-300)
    for tests, normals, row, probability in (
        prior.each(fitted.prior, near) if points.chance.any() else ()
    ):
        covered = near.take(tests)
        component = normals.component(covered.log_se, row)
        for density, side in zip(densities, (1, -1), strict=True):
            log = covered._replace(t=side * np.abs(covered.t)).log_likelihood(component)
            density[tests] += probability * (np.exp(log) * normals.weight[row]).sum(axis=1)
    expected = densities[0] / densities.sum(axis=0)
    score = near.sums(np.where(beyond[is_near] >= 0, 1, -1) * ((near.t > 0) - expected), n)
    variance = near.sums(expected * (1 - expected), n)
    # The 1 that is added to the variance keeps a few rare signs from counting as a step.
    return np.asarray(2 * ndtr(-np.abs(score) / np.sqrt(variance + 1)))


def histogram(fitted: FittedPriors, given: Points, edges: Floats) -> tuple[Floats, Floats]:
    """How many of one family's tests have |z| in each bin; and how many the model expects."""
    from scipy.special import ndtr

    given = given.take(fitted.prepared(given)[1])
    # A cell is shared between the bins that it spans.
    low, high = (np.abs(given._replace(t=end).z) for end in fitted.extent.closed(given).ends)
    # An open range is drawn up to twice its bound.
    high = np.where(given.is_range & (high >= LARGEST_T), 2 * low, high)
    is_cell = (given.count > 1) | given.is_range
    low, high = (np.where(is_cell, end, np.abs(given.z)) for end in (low, high))
    below = ((edges[:, None] - low) / np.maximum(high - low, 1e-12)).clip(0, 1) @ given.count
    cells = in_cells(given._replace(t=given.t * 0, low=None, high=None))
    points = fitted.prepared(cells)[0]
    cuts = critical_t(2 * ndtr(-edges[:, None]), cells.df) * np.exp(cells.log_se - points.log_se)
    return np.diff(below), -np.diff(prior.tail(fitted.prior, points, cuts) @ points.count)


# These are the usual thresholds for a log fold change, among them log2 of 1.2 and of 1.5.
_USUAL_CUTS = np.array([0.1, 0.15, 0.2, 0.25, 0.263, 0.3, 0.4, 0.5, 0.58, 0.585, 0.75, 1, 1.5, 2])
# A list of at least _LONG rows is also tried at the multiples of 0.05, and at log2 of other ratios.
# In a shorter list, the smallest size would often lie near one of so many thresholds by chance.
_OTHER_CUTS = np.r_[np.arange(2, 61) / 20, 0.59, np.log2([1.1, 1.25, 1.3, 1.4, 1.75, 2.5, 3, 5])]
_LONG = 250
_NEAR_CUT = 0.1  # The smallest size is within this share of the threshold. It is a round figure.
# Authors add a few rows of interest to a cut list. One row in FEW_TESTS may lie under the
# threshold, up to this round figure.
_MOST_EXCEPTIONS = 5


def cut_by_size(size: Floats) -> float | None:
    """The round threshold at which these absolute effects begin abruptly, if there is one.

    After a cut, the smallest sizes are evenly spaced from the threshold on. In a list that was cut
    by p alone they thin out, and the first few take up much of the range. A few sizes may lie under
    the threshold, if they are far from it.
    """
    size = size[np.isfinite(size)]
    n_exceptions = min(len(size) // FEW_TESTS, _MOST_EXCEPTIONS)
    if not n_exceptions or np.count_nonzero(size < _USUAL_CUTS[0]) > n_exceptions:
        return None
    cuts = np.append(_USUAL_CUTS, _OTHER_CUTS) if len(size) >= _LONG else _USUAL_CUTS
    size = np.sort(size)
    n = max(len(size) // 4, FEW_TESTS // 2)
    for first in range(n_exceptions + 1):
        cut = cuts.max(where=cuts <= size[first], initial=0)
        excess = size[first : first + n] - cut
        is_apart = first == 0 or size[first - 1] < cut - excess[-1]
        # The first size must lie within five mean gaps of the threshold. The first fifth of the
        # sizes may take up 30% of the range, where even spacing would give 20%.
        is_abrupt = excess[0] < 5 * excess[-1] / n and excess[n // 5] < 0.3 * excess[-1]
        if is_apart and is_abrupt and excess[0] < _NEAR_CUT * cut:
            return round(float(cut), 3)
    return None
