"""Why p-values tie: they lie on a lattice, the tests are discrete, or they were adjusted.

Values that many tests share: placeholders, and zeros that stand for "small".
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, level
from pdlfdr.stats.estimation.pi0 import LAMBDAS

# These were chosen on the faults and look-alikes of tests/benchmarks/advice.py.
# On a lattice, at least this share of the gaps between neighbouring values are equal.
_EQUAL_GAPS = 0.6
# Discrete tests: so many heavy ties at values that are not round, with this share of the tests.
_ODD_TIES, _TIED_SHARE = 3, 0.1
# Or lighter ties: this share of the distinct values in the upper half occur more than once.
_REPEATED = 0.25
# Counts of neighbouring values scatter this many times more than Poisson's before it is believed.
_OVERDISPERSED = 2.5
# (a - b)² / (a + b) has a median of 0.455 for Poisson counts, which is that of a chi-square with
# one degree of freedom. For the geometric counts of ranks it is 0.3 times their dispersion.
_POISSON_MEDIAN, _GEOMETRIC_MEDIAN = 0.455, 0.3


class Ties(NamedTuple):
    """Per family."""

    # The values are evenly spaced, as rounded values, ranks and permutation p-values are.
    lattice: Bools
    # The variance of a count over its mean. Ranks among one set of controls make it exceed 1.
    dispersion: Floats
    # Many tests tie at unevenly spaced values, as discrete tests and adjusted p-values do.
    uneven: Bools
    # Many of them are at 1, or there are few values, so that the tests are discrete.
    discrete: Bools
    # The values are ranks among controls or permutations, and so were not picked for print.
    ranks: Bools


def describe(points: Sample, reporting: Reporting) -> Ties:
    """Read the heavy ties, and four neighbouring values at each of 19 places in (0, 1)."""
    n = points.n_families
    found = Ties(np.zeros(n, dtype=bool), np.ones(n), *np.zeros((3, n), dtype=bool))
    family = np.flatnonzero((points.present >= FEW_TESTS) & (points.present > points.sizes))
    if not len(family):
        return found
    weight = points.weights()
    column = family[:, None, None]
    position = points.locate(LAMBDAS[None], family[:, None], "right")[..., None] + np.arange(-2, 2)
    x = points.x_at(position, column, np.nan, np.nan)
    x[:, 1:][position[:, 1:, 0] == position[:, :-1, 0]] = np.nan  # the same values again
    count = seg.pick(weight, position, ~np.isnan(x), np.nan)
    gap = np.diff(x).reshape(len(family), -1)
    equal = np.abs(gap / _median(gap)[:, None] - 1) < 0.02
    lattice = equal.sum(axis=1) > _EQUAL_GAPS * np.maximum(np.isfinite(gap).sum(axis=1), 6)
    scatter = _median((np.diff(count) ** 2 / (count[..., 1:] + count[..., :-1])).reshape(gap.shape))
    dispersed = lattice & (scatter > _OVERDISPERSED * _POISSON_MEDIAN)

    unit = np.where(np.isnan(gap), 1, gap).min(axis=1, keepdims=True).clip(min=1e-9)
    multiples = ~(np.abs(gap / unit - (gap / unit).round()) > 1e-3).any(axis=1)
    decimal = _is_round(np.log10(unit[:, 0] * reporting.truncation), 0)
    found.ranks[family] = dispersed | (multiples & ~decimal & (unit[:, 0] > 1e-6))

    upper = (x * reporting.truncation > 0.5) & (x < 1)
    repeated = (upper & (count > 1) & ~_is_round(x * reporting.truncation, 4)).sum(axis=(1, 2))
    often = repeated > _REPEATED * np.maximum(upper.sum(axis=(1, 2)), 20)
    least = least_heap(points.present)
    ones = (points.present - points.count(np.ones((1, 1)), "left")[:, 0] >= least)[family]
    few = few_values(points)[family] & (points.sizes[family] > 2) & ones
    uneven = _heavily_tied(points, weight, least, reporting, family) | few
    uneven |= often & ~found.ranks[family] & (ones | histogram.rises(points)[family])
    uneven &= ~lattice
    found.lattice[family] = lattice
    found.uneven[family] = uneven
    found.discrete[family] = uneven & ones
    found.dispersion[family] = np.where(dispersed, scatter / _GEOMETRIC_MEDIAN, 1)
    return found


def _heavily_tied(
    points: Sample, weight: Floats, least: Floats, reporting: Reporting, family: Ints
) -> Bools:
    """Authors round, so ties at small values or at two decimals say nothing."""
    at = np.flatnonzero((weight >= points.each(least)) & (points.x * reporting.truncation > 0.1))
    owner = points.start.searchsorted(at, "right") - 1
    n = points.n_families
    odd = seg.sums(owner, ~_is_round(points.x[at] * reporting.truncation, 2), n)
    tied = seg.sums(owner, weight[at], n) >= _TIED_SHARE * points.present
    found: Bools = (tied & (odd >= _ODD_TIES))[family]
    return found


def _is_round(p: Floats, decimals: int) -> Bools:
    found: Bools = np.abs(p - p.round(decimals)) < 1e-6
    return found


def _median(rows: Floats) -> Floats:
    """Of each row's known values; NaN if it has none."""
    middle = np.isfinite(rows).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(rows), middle, axis=1)[:, 0]


# How many of the smallest values are read for a lattice, and how many on each side of a heap.
N_SMALLEST, NEIGHBOURS = 21, 5
# A heap is this many times as common as its neighbours. This and the next three were set so that
# tests/benchmarks/alarms.py finds 5% placeholders, and passes rounded and permutation p-values.
_TIMES = 5
_HIGHEST_FLOOR = 0.01  # the least value of 100 permutations, or of two decimals
_FEWEST_ZEROS = 5
_CLOSE_POWER = 0.8  # values lie close to underflow if they are under the smallest to this power
# The smallest positive value that 1 - cdf, float32 and float64 leave beside zeros from underflow.
_ONE_MINUS_CDF, _FLOAT32, _FLOAT64 = (5e-17, 1e-14), (1e-46, 1e-34), 1e-100
# A heap of fewer tests, or of a smaller share, moves pi0 by less than its noise.
SMALLEST_HEAP, _SMALLEST_SHARE = 10, 0.01


def least_heap(present: Floats) -> Floats:
    """Fewer equal values than this can do no harm."""
    return np.maximum(present * _SMALLEST_SHARE, SMALLEST_HEAP)


def most_beside(points: Sample, at: Ints) -> Floats:
    """The most tests at any of the few values next to each of these points."""
    family = points.start.searchsorted(at, "right") - 1
    around = at[:, None] + np.delete(np.arange(-NEIGHBOURS, NEIGHBOURS + 1), NEIGHBOURS)
    inside = (around >= points.start[family, None]) & (around < points.start[family + 1, None])
    return np.asarray(seg.pick(points.weights(), around, inside, 0.0).max(axis=1))


def heap(
    points: Sample,
    reporting: Reporting,
    others: Iterable[Sample | None],
    lattice: Bools,
    n_families: float,
) -> Finding:
    """The largest heap of each family: a value five times as common as its neighbours.

    ``others`` hold tests that are placed at a value, but do not have it in the table.
    """
    n = points.n_families
    found = Finding(np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n))
    count = points.weights()
    at = np.flatnonzero(count >= points.each(least_heap(points.present)))
    if not len(at):
        return found
    family = points.start.searchsorted(at, "right") - 1
    x = points.x[at]
    size = count[at]
    for placed in others:
        size = size if placed is None else size - _count_at(placed, x, family)
    usual = most_beside(points, at)
    # Where some authors round more than others, round values are common, but alike among
    # themselves.
    for step in (0.001, 0.01, 0.1):
        near = (x * reporting.truncation / step).round()
        on_grid = (np.abs(near * step / reporting.truncation - x) < 1e-9) & (near > 0)
        for side in (-1, 1):
            other = _count_at(points, (near + side) * step / reporting.truncation, family)
            heavy = on_grid & (near + side > 0) & (other >= least_heap(points.present)[family])
            usual = np.maximum(usual, other * heavy)
    # The least value that a method can give stands for all below it, and is no harm.
    floor = (at == points.start[family]) & (
        lattice[family]
        | (
            x * reporting.truncation
            <= max(_HIGHEST_FLOOR, 0.51 * reporting.rounding_width * reporting.truncation)
        )
    )
    clear = size > _TIMES * usual - np.log(level(n_families)) * (usual > 1)
    # Discrete tests tie at odd values, as genes with a single read do. That takes more to matter.
    odd = np.abs(x * reporting.truncation * 1e4 - (x * reporting.truncation * 1e4).round()) > 1e-3
    enough = size >= least_heap(points.present[family] * (1 + 2 * odd))
    real = clear & enough & ~floor & (x > 0)
    order = np.flatnonzero(real)[np.argsort(size[real], kind="stable")]
    found.where[family[order]] = True
    found.location[family[order]] = x[order]
    found.statistic[family[order]] = size[order]
    return found


def _count_at(points: Sample, x: Floats, family: Ints) -> Floats:
    above, below = (points.locate(x * (1 + side * 1e-9), family, "right") for side in (1, -1))
    return points.rank_before(above, family) - points.rank_before(below, family)


def zeros(points: Sample, reporting: Reporting) -> tuple[Finding, Finding]:
    """Zeros among values on a lattice, with its step; and zeros that are too many for underflow."""
    n = points.n_families
    family = np.flatnonzero(seg.pick(points.x, points.start[:-1], points.sizes > 0, 1.0) == 0)
    lattice, many = np.zeros((2, n), dtype=bool)
    count, step, following = np.zeros((3, n))
    if len(family):
        position = points.start[family, None] + np.arange(1, N_SMALLEST)
        value = points.x_at(position, family[:, None], 1.0, 1.0) * reporting.truncation
        count[family] = points.ranks()[points.start[family]]
        following[family] = value[:, 0]
        known = value < reporting.truncation
        tied = points.count(value[:, -1:] / reporting.truncation, family=family)[:, 0] > known.sum(
            axis=1
        ) + 1.5 + (value[:, -1] >= reporting.truncation)
        step[family] = _lattice_step(value, known, tied)
        lattice = step > 0
        # One very strong result does not explain hundreds of zeros, so a heap needs several.
        large = count >= least_heap(points.present)
        explained = _underflows(following, large)
        explained[family] &= ~large[family] | (
            value[:, NEIGHBOURS - 1] < value[:, 0] ** _CLOSE_POWER
        )
        many = ~lattice & (count >= _FEWEST_ZEROS) & ~explained
    return Finding(lattice, np.zeros(n), count, step), Finding(many, np.zeros(n), count, following)


def _lattice_step(value: Floats, known: Bools, tied: Bools) -> Floats:
    """The step of which most of each row's values are multiples, or 0."""
    gaps = np.diff(value, prepend=0)
    least = np.where(known & (gaps > 1e-9), gaps, 1.0).min(axis=1, keepdims=True)
    # Permutation p-values are k / B, perhaps printed to a few digits, and some tie. Others have few
    # decimals.
    options = [(least / k, 2e-3, np.where(tied, 3, np.inf)) for k in (1, 2, 3)]
    options += [(least * 0 + 10.0**-k, 1e-4, np.array(2)) for k in range(1, 7)]
    found = np.zeros(len(value))
    for step, tolerance, fewest in reversed(options):
        units = value / step
        whole = known & (np.abs(units - units.round()) < tolerance) & (units > 0.5)
        most = whole.sum(axis=1) >= np.maximum(fewest, known.sum(axis=1) / 2)
        found = np.where(most, step[:, 0], found)
    return found


def _underflows(following: Floats, many: Bools) -> Bools:
    """Whether the next value shows that the zeros are p-values too small for the arithmetic."""
    one_minus_cdf = (following > _ONE_MINUS_CDF[0]) & (following < _ONE_MINUS_CDF[1])
    single = (following > _FLOAT32[0]) & (following < _FLOAT32[1])
    return one_minus_cdf | single | (following < np.where(many, _FLOAT64, _ONE_MINUS_CDF[1]))


def few_values(points: Sample) -> Bools:
    """A handful of distinct values, each shared by many tests."""
    return (points.sizes < N_SMALLEST) & (points.present >= np.maximum(3 * points.sizes, 10))
