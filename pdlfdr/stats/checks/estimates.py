"""Signs that estimates do not come from their fitted distribution of effects.

If the model holds, the chance that it gives a smaller |t| than each one that was seen is uniform.
That is the probability integral transform. No distribution of effects can undo the noise of the
estimates, so a hole or an edge among them shows even in the tests that the model was fitted to.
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

# These were chosen on the faults and clean tables of tests/benchmarks/effects.py.
_FEWEST = 30  # tests, for the transform to show anything
_N_BINS = 10  # of the transform, in each of the precise and the imprecise half of a family
_LEAST_MISFIT = 0.12  # the least root mean square relative error of their counts that matters
_LOWEST = np.array([0.03, 0.06, 0.1, 0.2])  # the shares of smallest |t| that may be missing
_HOLLOW = 0.6  # they are missing if under this share of them is there
_WINDOW = 0.3  # the width in z that is counted on each side of an edge
_STRAGGLERS = 0.1  # the most tests that may lie beyond an edge
# Inside an edge there are so many times as many tests as outside, and more if they go on rising.
_CLIFF = 4.0
_SLOPE = 1.5  # the ratio that a smooth density could have there
_NARROWEST = 0.1  # an edge this near to a declared one is that one, in rounded values or cells
_LARGEST_Z = 40.0  # beyond this a p-value is 0
_GAP = 3.0  # a round cut-off is believed if no more tests should lie between it and the edge
_LOST = 0.03  # the share of the tests that may be given up for a usual cut-off


class GoodnessOfFit(NamedTuple):
    """Per family."""

    error: Floats  # the root mean square relative error of the counts, beyond noise
    p_value: Floats
    hollow_p_value: Floats  # of there being as many small |t| as the model says
    share_present: Floats  # of those small |t|


def misfit(fitted: FittedPriors, given: Points) -> GoodnessOfFit:
    from scipy.special import chdtrc, pdtr

    n = fitted.study.n_families
    given = given.take((given.sums(1.0, n) >= _FEWEST)[given.family])
    points, used = fitted.prepared(given)
    # Each test is spread over its cell, so that cells and rounded statistics are uniform too.
    ends = np.array(fitted.extent.closed(given).ends) * np.exp(given.log_se - points.log_se)
    points = points.take(used)
    low, high = 1 - prior.tail(fitted.prior, points, ends[:, used])
    width = np.maximum(high - low, 1e-12)
    centre = points.means(points.log_se, n)[points.family]
    half = 2 * points.family + (points.log_se > centre + 1e-9)

    def below(shares: Floats) -> Floats:
        """The tests under each share of the transform: family x half x share."""
        parts = (points.count * ((share - low) / width).clip(0, 1) for share in shares)
        return np.array([seg.sums(half, part, 2 * n) for part in parts]).T.reshape(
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
    p_value: Floats  # of a smooth density there
    cut: Floats  # the cut-off that would leave it, as a p-value
    n_beyond: Floats


def edge(points: Points, n_families: int, declared: Floats | None) -> Edge:
    """``declared`` is each family's p-value at which an edge or a step is known to be."""
    from scipy.special import betainc, ndtr

    m = points.sums(1.0, n_families)
    z = np.minimum(np.abs(points.z), _LARGEST_Z)
    sample = collect(z / _LARGEST_Z, points.family, points.count, m).distinct()
    # A heap, such as that of a typed bound, is no edge.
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
    if points.low is not None:  # Tests that were typed as "ns" lie beyond any edge.
        is_sharp &= (points.sums(points.low == 0, n_families) <= _STRAGGLERS * m)[family]
    best = np.lexsort((-z, is_sharp * (inside - outside), family))
    best = best[np.diff(family[best], append=n_families) > 0]

    family = family[best]

    def n_beyond(cut: Floats) -> Floats:
        limit = critical_t(cut * (1 + 1e-9), None) / _LARGEST_Z
        return np.asarray(sample.rank_before(sample.locate(limit, family), family))

    largest = np.maximum(2 * ndtr(-z[best]) * (1 - 1e-9), 1e-300)
    decade = 10 ** np.floor(np.log10(largest))
    cut = decade * np.ceil(largest / decade)
    gap = (z[best] - critical_t(cut, None)) * near[best] / _WINDOW
    # A point that stands for many tests lies about half of them inside the edge.
    cut = np.where(
        gap <= _GAP + weight[at[best]], cut, np.ceil(100 * largest / decade) * decade / 100
    )
    # A lower cut-off is as valid, so a usual one is taken if it loses few tests.
    usual = decade * np.where(largest / decade > 5, 5, 1)
    is_usual = np.isclose(cut, 5 * decade, atol=0) | np.isclose(cut, 10 * decade, atol=0)
    loses_few = n_beyond(usual) - beyond[best] <= np.maximum(_GAP, _LOST * m[family])
    cut = np.where(loses_few & ~is_usual, usual, cut)
    result = Edge(np.zeros(n_families, dtype=bool), *np.ones((3, n_families)))
    for column, values in zip(
        result, (is_sharp[best], p_value[best], cut, n_beyond(cut)), strict=True
    ):
        column[family] = values
    return result


def sign_bias(fitted: FittedPriors, given: Points) -> Floats:
    """Per family, the p-value of selection being the same for both signs.

    Such selection leaves the chance of a positive sign, given |t|, as the model has it. This is the
    score test for a step in that chance at the threshold. A cut list shows only one side of the
    threshold, so there it tests whether the signs just beyond are even.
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
    for tests, normals, row, share in prior.each(fitted.prior, near) if points.chance.any() else ():
        covered = near.take(tests)
        component = normals.component(covered.log_se, row)
        for density, side in zip(densities, (1, -1), strict=True):
            log = covered._replace(t=side * np.abs(covered.t)).log_likelihood(component)
            density[tests] += share * (np.exp(log) * normals.weight[row]).sum(axis=1)
    expected = densities[0] / densities.sum(axis=0)
    score = near.sums(np.where(beyond[is_near] >= 0, 1, -1) * ((near.t > 0) - expected), n)
    variance = near.sums(expected * (1 - expected), n)
    # One more test's variance keeps a few rare signs from counting as a step.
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


# The usual thresholds for a log fold change, among them log2 of 1.2 and of 1.5.
_SIZE_CUTS = np.array([0.1, 0.15, 0.2, 0.25, 0.263, 0.3, 0.4, 0.5, 0.58, 0.585, 0.75, 1, 1.5, 2])


def cut_by_size(size: Floats) -> float | None:
    """The usual threshold at which these absolute effects begin abruptly, if there is one.

    After a cut, the smallest sizes are evenly spaced from the threshold on. In a list that was cut
    by p alone they thin out, and the first few take up much of the range.
    """
    size = size[np.isfinite(size)]
    if len(size) < FEW_TESTS or size.min() < _SIZE_CUTS[0]:
        return None
    cut = _SIZE_CUTS[size.min() >= _SIZE_CUTS][-1]
    n = max(len(size) // 4, FEW_TESTS // 2)
    excess = np.sort(size)[:n] - cut
    # These allow five mean gaps before the first, and half as much again for the first fifth.
    is_abrupt = excess[0] < 5 * excess[-1] / n and excess[n // 5] < 0.3 * excess[-1]
    return float(cut) if is_abrupt else None
