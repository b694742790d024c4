"""Checks on tied p-values.

``describe`` tells why p-values tie: they lie on a lattice of evenly spaced values, the tests are
discrete, or they were adjusted. ``heap`` finds a placeholder value that many tests share, and
``zeros`` finds zeros that stand for "small". A tie is *heavy* if it holds ``least_heap`` tests.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import MIN_TIES, Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.weights import z_score
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.finding import FEW_TESTS, AtPValue
from pdlfdr.stats.estimation.pi0 import LAMBDAS

# These settings were tuned on the faulty tables of tests/benchmarks/advice.py, and on sound tables
# that resemble them.
_EQUAL_GAPS = 0.6  # On a lattice, over this share of the gaps between neighbours are equal.
_ODD_TIES = 3  # Discrete tests have at least this many heavy ties at values that are not round.
_TIED_SHARE = 0.1  # Their heavy ties also hold at least this share of the tests.
# Another sign is that this share of the distinct values above 0.5 occur more than once.
_REPEATED = 0.25
# Counts are overdispersed if they scatter this many times more than Poisson counts.
_OVERDISPERSED = 2.5
# Ranks give geometric counts a and b at neighbouring values. This is the median of (a - b)² / (a +
# b), divided by their dispersion.
_GEOMETRIC_MEDIAN = 0.3

# With the next two, tests/benchmarks/alarms.py detects a placeholder in 5% of the rows, and raises
# no alarm for rounded or permutation p-values.
HEAP_RATIO = 5  # A heap is this many times as common as its neighbours.
_HIGHEST_FLOOR = 0.01  # This is the least p-value from 100 permutations, or with two decimals.
# Quotients of rounded numbers make at least 3 heaps that are each at least 0.2 of the largest.
SEVERAL_HEAPS, LIKE_HEAP = 3, 0.2
# Values are close to underflow if they are under the smallest value raised to this power.
_CLOSE_POWER = 0.8

# A heap that is smaller than either of the next two moves pi0 by less than its noise.
SMALLEST_HEAP = 10  # This is a number of tests.
_SMALLEST_SHARE = 0.01  # This is a share of the family.
# If zeros come from underflow, the smallest positive p-value is under the limit of precision to
# this power. That leaves two decades of room for 1 - cdf, and over four for float32.
_NEAR_LIMIT = 0.88
# For underflow in float64, the smallest positive p-value is under this round figure.
_FLOAT64 = 1e-100

# The remaining settings are round figures.
N_SMALLEST = 21  # This many of the smallest distinct values are examined for a lattice.
NEIGHBOURS = 5  # This many distinct values are examined on each side of a heap.
_GAP_TOL = 0.02  # Gaps are equal if they are within this share of their median.
_MIN_GAPS = 6  # _EQUAL_GAPS is taken as a share of at least this many gaps.
_SMALL_P = 0.1  # Ties up to this p-value are attributed to rounding.
# A heap at a value that is not round needs this many times the usual share of the tests.
_ODD_HEAP = 3


class Ties(NamedTuple):
    """The pattern of each family's ties."""

    # The values are evenly spaced, as rounded values, ranks and permutation p-values are.
    lattice: Bools
    # This is the variance of a count over its mean. It exceeds 1 for ranks among shared controls.
    dispersion: Floats
    # Many tests tie at unevenly spaced values, as discrete tests and adjusted p-values do.
    uneven: Bools
    # The ties are uneven and many tests have p = 1, which shows that the tests are discrete.
    discrete: Bools
    # The values are ranks among controls or permutations, so their ties do not come from rounding.
    ranks: Bools


def describe(points: Sample, reporting: Reporting) -> Ties:
    """Classify each family's ties, from its heavy ties and four values around each of LAMBDAS.

    The values lie on a lattice if most gaps between those neighbours are equal. On a lattice, the
    dispersion is estimated from the median of (a − b)² / (a + b) over neighbouring counts a and b.
    The fields of the result are (n_families,) arrays.
    """
    n = points.n_families
    ties = Ties(np.zeros(n, dtype=bool), np.ones(n), *np.zeros((3, n), dtype=bool))
    family = np.flatnonzero((points.present >= FEW_TESTS) & (points.present > points.sizes))
    if not len(family):
        return ties
    weight = points.weights()
    column = family[:, None, None]
    position = points.locate(LAMBDAS[None], family[:, None], "right")[..., None] + np.arange(-2, 2)
    x = points.x_at(position, column, np.nan, np.nan)
    # Values that two λ share are used only once.
    x[:, 1:][position[:, 1:, 0] == position[:, :-1, 0]] = np.nan
    count = seg.pick(weight, position, ~np.isnan(x), np.nan)
    gap = np.diff(x).reshape(len(family), -1)
    equal = np.abs(gap / _median(gap)[:, None] - 1) < _GAP_TOL
    lattice = equal.sum(axis=1) > _EQUAL_GAPS * np.maximum(np.isfinite(gap).sum(axis=1), _MIN_GAPS)
    scatter = _median((np.diff(count) ** 2 / (count[..., 1:] + count[..., :-1])).reshape(gap.shape))
    # For Poisson counts, ``scatter`` is about the median of a squared standard normal.
    dispersed = lattice & (scatter > _OVERDISPERSED * z_score(0.5) ** 2)

    # Ranks are multiples of one step that is not a power of ten.
    unit = np.where(np.isnan(gap), 1, gap).min(axis=1, keepdims=True).clip(min=1e-9)
    multiples = ~(np.abs(gap / unit - (gap / unit).round()) > 1e-3).any(axis=1)
    decimal = _is_round(np.log10(unit[:, 0] * reporting.truncation), 0)
    ties.ranks[family] = dispersed | (multiples & ~decimal & (unit[:, 0] > 1e-6))

    upper = (x * reporting.truncation > 0.5) & (x < 1)
    repeated = (upper & (count > 1) & ~_is_round(x * reporting.truncation, 4)).sum(axis=(1, 2))
    often_repeated = repeated > _REPEATED * upper.sum(axis=(1, 2))
    heap_size = least_heap(points.present)
    n_ones = points.present - points.count(np.ones((1, 1)), "left")[:, 0]
    heap_at_one = (n_ones >= heap_size)[family]
    has_few_values = few_values(points)[family] & (points.sizes[family] > 2) & heap_at_one
    uneven = _heavily_tied(points, weight, heap_size, reporting, family) | has_few_values
    uneven |= often_repeated & ~ties.ranks[family] & (heap_at_one | histogram.rises(points)[family])
    # A z that was printed to one decimal lies on a lattice too.
    z = z_score(np.nan_to_num(x * reporting.truncation, nan=1).clip(1e-300))
    lattice |= _is_round(z, 1).all(axis=(1, 2)) & (points.sizes[family] >= N_SMALLEST)
    uneven &= ~lattice
    ties.lattice[family] = lattice
    ties.uneven[family] = uneven
    ties.discrete[family] = uneven & heap_at_one
    ties.dispersion[family] = np.where(dispersed, scatter / _GEOMETRIC_MEDIAN, 1)
    return ties


def _heavily_tied(
    points: Sample, weight: Floats, least: Floats, reporting: Reporting, family: Ints
) -> Bools:
    """Flag the families in which heavy ties are common, and rounding does not explain them."""
    heavy = weight >= points.each(least)
    at = np.flatnonzero(heavy & (points.x * reporting.truncation > _SMALL_P))
    owner = points.start.searchsorted(at, "right") - 1
    n = points.n_families
    odd = seg.sums(owner, ~_is_round(points.x[at] * reporting.truncation, 2), n)
    tied = seg.sums(owner, weight[at], n) >= _TIED_SHARE * points.present
    return (tied & (odd >= _ODD_TIES))[family]


def _is_round(p: Floats, decimals: int) -> Bools:
    return np.abs(p - p.round(decimals)) < 1e-6


def _median(rows: Floats) -> Floats:
    """The upper median of each row's finite values, or NaN if it has none."""
    middle = np.isfinite(rows).sum(axis=1, keepdims=True) // 2
    return np.take_along_axis(np.sort(rows), middle, axis=1)[:, 0]


def least_heap(present: Floats) -> Floats:
    """The fewest tied tests that count as a heap, in families with ``present`` tests."""
    return np.maximum(present * _SMALLEST_SHARE, SMALLEST_HEAP)


def most_beside(points: Sample, at: Ints) -> Floats:
    """The most tests at any of the few values next to each of these points."""
    family = points.start.searchsorted(at, "right") - 1
    around = at[:, None] + np.delete(np.arange(-NEIGHBOURS, NEIGHBOURS + 1), NEIGHBOURS)
    inside = (around >= points.start[family, None]) & (around < points.start[family + 1, None])
    return np.asarray(seg.pick(points.weights(), around, inside, 0.0).max(axis=1))


@dataclass
class Heaped(AtPValue):
    n_tests: Floats


@dataclass
class Zeros(Heaped):
    step: Floats  # This is the step of the lattice that the other values lie on, or 0.


def heap(
    points: Sample,
    reporting: Reporting,
    others: Iterable[Sample | None],
    lattice: Bools,
    allowed: float,
) -> Heaped:
    """Find each family's largest heap: a value over five times as common as its neighbours.

    A value is a heap if its count exceeds ``HEAP_RATIO`` c − log(``allowed``), where c is the
    largest count among its neighbours. The second term allows for chance, and is dropped if c ≤ 1.

    ``others`` hold tests that the analysis placed at a value which they do not have in the table,
    so they are not counted. ``lattice`` is the (n_families,) field of ``Ties``.
    """
    n = points.n_families
    finding = Heaped(np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n))
    count = points.weights()
    at = np.flatnonzero(count >= points.each(least_heap(points.present)))
    if not len(at):
        return finding
    family = points.start.searchsorted(at, "right") - 1
    x = points.x[at]
    size = count[at]
    for placed in others:
        size = size if placed is None else size - _count_at(placed, x, family)
    neighbour_count = most_beside(points, at)
    # If some authors round more than others, every round value is common. So a round value is also
    # compared with the neighbouring values that are equally round.
    for step in (0.001, 0.01, 0.1):
        near = (x * reporting.truncation / step).round()
        on_grid = (np.abs(near * step / reporting.truncation - x) < 1e-9) & (near > 0)
        for side in (-1, 1):
            other = _count_at(points, (near + side) * step / reporting.truncation, family)
            heavy = on_grid & (near + side > 0) & (other >= least_heap(points.present)[family])
            neighbour_count = np.maximum(neighbour_count, other * heavy)
    # The least value that a method can give stands for all below it, and is harmless.
    p = x * reporting.truncation
    is_low = (p <= _HIGHEST_FLOOR) | (x < reporting.rounding_width)
    floor = (at == points.start[family]) & (lattice[family] | is_low)
    # Among ranks, all the tests between two extreme controls tie.
    floor |= lattice[family] & (p <= _HIGHEST_FLOOR) & ~_is_round(p * 1e3, 0)
    stands_out = size > HEAP_RATIO * neighbour_count - np.log(allowed) * (neighbour_count > 1)
    # Discrete tests tie at values of over four decimals, as genes with a single read do.
    odd = np.abs(p * 1e4 - (p * 1e4).round()) > 1e-3
    enough = size >= least_heap(points.present[family] * np.where(odd, _ODD_HEAP, 1))
    is_heap = stands_out & enough & ~floor & (x > 0)
    order = np.flatnonzero(is_heap)[np.argsort(size[is_heap], kind="stable")]
    finding.where[family[order]] = True
    finding.p[family[order]] = x[order]
    finding.n_tests[family[order]] = size[order]
    return finding


def _count_at(points: Sample, x: Floats, family: Ints) -> Floats:
    above, below = (points.locate(x * (1 + side * 1e-9), family, "right") for side in (1, -1))
    return points.rank_before(above, family) - points.rank_before(below, family)


def zeros(points: Sample, reporting: Reporting) -> tuple[Zeros, Zeros]:
    """Find zeros that were rounded to a lattice, and zeros that underflow does not explain."""
    n = points.n_families
    family = np.flatnonzero(seg.pick(points.x, points.start[:-1], points.sizes > 0, 1.0) == 0)
    lattice, many = np.zeros((2, n), dtype=bool)
    count, step, least_positive = np.zeros((3, n))
    if len(family):
        position = points.start[family, None] + np.arange(1, N_SMALLEST)
        value = points.x_at(position, family[:, None], 1.0, 1.0) * reporting.truncation
        count[family] = points.ranks()[points.start[family]]
        least_positive[family] = value[:, 0]
        known = value < reporting.truncation
        n_tests = points.count(value[:, -1:] / reporting.truncation, family=family)[:, 0]
        tied = n_tests > known.sum(axis=1) + 1.5 + (value[:, -1] >= reporting.truncation)
        step[family] = _lattice_step(value, known, tied)
        lattice = step > 0
        # One very strong result does not explain hundreds of zeros, so a heap needs several.
        large = count >= least_heap(points.present)
        explained = _underflows(least_positive, large)
        several_tiny = value[:, NEIGHBOURS - 1] < value[:, 0] ** _CLOSE_POWER
        explained[family] &= ~large[family] | several_tiny
        many = ~lattice & (count >= MIN_TIES) & ~explained
    return Zeros(lattice, np.zeros(n), count, step), Zeros(many, np.zeros(n), count, step)


def _lattice_step(value: Floats, known: Bools, tied: Bools) -> Floats:
    """The step of which most of each row's values are multiples, or 0."""
    gaps = np.diff(value, prepend=0)
    least_gap = np.where(known & (gaps > 1e-9), gaps, 1.0).min(axis=1, keepdims=True)
    # Permutation p-values are k / B, perhaps printed to a few digits, and some tie. Rounded
    # p-values are multiples of a power of ten. Each option holds a step, a tolerance in steps, and
    # the fewest multiples that are convincing. The numbers are round figures.
    options = [(least_gap / k, 2e-3, np.where(tied, 3, np.inf)) for k in (1, 2, 3)]
    options += [(least_gap * 0 + 10.0**-k, 1e-4, np.array(2)) for k in range(1, 7)]
    best_step = np.zeros(len(value))
    for step, tolerance, fewest in reversed(options):
        units = value / step
        is_multiple = known & (np.abs(units - units.round()) < tolerance) & (units > 0.5)
        is_majority = is_multiple.sum(axis=1) >= np.maximum(fewest, known.sum(axis=1) / 2)
        best_step = np.where(is_majority, step[:, 0], best_step)
    return best_step


def _underflows(least_positive: Floats, many: Bools) -> Bools:
    """Whether the least positive value shows that the zeros come from underflow."""
    gap = np.finfo(float).epsneg  # This is the least positive value of 1 - cdf.
    single = np.finfo(np.float32)
    in_cdf = (least_positive < gap**_NEAR_LIMIT) & (~many | (least_positive > gap / 2))
    in_single = least_positive < float(single.tiny) ** _NEAR_LIMIT
    in_single &= least_positive > float(single.smallest_subnormal) / 2
    return np.asarray(in_cdf | in_single | (least_positive < _FLOAT64))


def few_values(points: Sample) -> Bools:
    """Flag the families that have only a few distinct values, each shared by many tests."""
    return (points.sizes < N_SMALLEST) & (points.present >= np.maximum(3 * points.sizes, 10))
