"""Values that many tests share: placeholders, and zeros that stand for "small"."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks.finding import Finding, level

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
    family, x = points.start.searchsorted(at, "right") - 1, points.x[at]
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
    found.location[family[order]], found.statistic[family[order]] = x[order], size[order]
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
        count[family], following[family] = points.ranks()[points.start[family]], value[:, 0]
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
