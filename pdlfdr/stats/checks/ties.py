"""Why p-values tie: they lie on a lattice, the tests are discrete, or they were adjusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks import heaps, tails
from pdlfdr.stats.checks.finding import FEW_TESTS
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
    weight, column = points.weights(), family[:, None, None]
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
    least = heaps.least_heap(points.present)
    ones = (points.present - points.count(np.ones((1, 1)), "left")[:, 0] >= least)[family]
    few = heaps.few_values(points)[family] & (points.sizes[family] > 2) & ones
    uneven = _heavily_tied(points, weight, least, reporting, family) | few
    uneven |= often & ~found.ranks[family] & (ones | tails.rises(points)[family])
    uneven &= ~lattice
    found.lattice[family], found.uneven[family] = lattice, uneven
    found.discrete[family] = uneven & ones
    found.dispersion[family] = np.where(dispersed, scatter / _GEOMETRIC_MEDIAN, 1)
    return found


def _heavily_tied(
    points: Sample, weight: Floats, least: Floats, reporting: Reporting, family: Ints
) -> Bools:
    """Authors round, so ties at small values or at two decimals say nothing."""
    at = np.flatnonzero((weight >= points.each(least)) & (points.x * reporting.truncation > 0.1))
    owner, n = points.start.searchsorted(at, "right") - 1, points.n_families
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
