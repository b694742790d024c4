"""Spread the tests whose p-value is not known exactly. Not in the paper.

``Ranges`` handles rounded values and discrete tests. Each test is spread evenly over its range, and
the fit is to the mean of those distributions. The ends of all the ranges cut (0, 1] into *cells*.
A range is a union of O(log m) aligned blocks of 2^k cells, so spreading and averaging take
O(m log m) however the ranges overlap. Both only ever add positive numbers, which keeps a range near
1e-300 exact beside one near 1.

``Imputation`` handles censored tests, known only by a bound: "> .1", "ns", or "< .05" at a cut-off
of .05.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import CANCELLATION, Sample, collect, merge
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# A range that is narrower than this share of its p-value is treated as a point, because subtracting
# its ends would lose too many digits.
NARROWEST = 1e-6
# The density of p-values changes steeply near 0, so a cell that reaches 0 is divided at these
# p-values, two for each power of ten.
_NEAR_ZERO = np.logspace(-20, -2.5, 36)
# Fewer known p-values than this may not show where the censored tests lie. When 20 values are split
# into two bins, each count has a relative standard error of about a third.
_MIN_KNOWN = 20
# The known p-values count as too few only if the censored tests also outnumber them by this factor.
# The number is a round figure.
_OUTNUMBERED = 5

# ``Tests.censoring`` holds one of these codes for each test.
EXACT = 0  # The p-value is not censored.
ABOVE = 1  # The p-value was given as "> x" or "ns".
BELOW_CUT_OFF = 2  # The p-value was given as "< x", where x is the cut-off.

Density: TypeAlias = Callable[[Floats, Ints], Floats]
# A result is called sensitive to the imputation if placing the censored tests differently could
# raise a count by this factor. For comparison, if half of the rows are given as "ns" at random,
# spreading them uniformly raises the count in the upper tail by a factor of 1 to 1.25.
SENSITIVE = 1.25


class Ranges:
    """This class spreads tests over their ranges (low, high]. Equal ends mean an exact value.

    With a ``density``, a function of p and the family, tests are spread like it and not evenly.
    """

    def __init__(
        self,
        low: Floats,
        high: Floats,
        family: Ints,
        m: Floats,
        density: Density | None,
        weight: Floats | None,
    ) -> None:
        cuts = np.append(low, high)
        owners = np.tile(family, 2)
        if density is not None:
            reach_zero = np.unique(family[(low == 0) & (high > 0)])
            cuts = np.append(cuts, np.tile(_NEAR_ZERO, len(reach_zero)))
            owners = np.append(owners, reach_zero.repeat(len(_NEAR_ZERO)))
        ends = collect(cuts, owners, None, m).distinct()
        last = ends.locate(high, family)
        n = max(len(ends.x), 1)
        # An exact value is assigned to the cell just below it.
        first = np.minimum(ends.locate(low, family) + 1, last)
        pairs, self._which = np.unique(first * n + last, return_inverse=True)
        self._first, self._last = np.divmod(pairs, n)

        # ``_widths[k]`` holds the widths of the blocks of 2^k cells. An exact value's cell may have
        # no width, but that width is only ever divided by itself, so a tiny positive number can
        # replace it.
        widths = seg.differences(ends.x, seg.first_indices(ends.start))
        owner = seg.group_ids(ends.start)
        if density is not None:
            widths = widths * density(ends.x - widths / 2, owner)
        self._widths = [np.maximum(widths, 5e-324)]
        while len(widths := self._widths[-1]) > 1:
            self._widths.append(np.add.reduceat(widths, np.arange(0, len(widths), 2)))
        self._total = np.zeros(len(pairs))
        for level, pair, block in self._blocks():
            self._total[pair] += self._widths[level][block]

        mass = self._spread(np.bincount(self._which, weight, len(pairs)))
        rank = seg.scan(np.add, mass.copy(), ends.start)
        # A cell that holds next to no tests is merged with the following cell.
        kept = np.flatnonzero(mass > CANCELLATION * rank)
        self.sample = Sample(ends.x, ends.start, m, rank).take(kept)
        self._point = self.sample.nearest_above(ends.x, owner)

    def _blocks(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Cut each distinct range into aligned blocks of 2^k cells.

        Each item is k, the indices of the ranges that use a block of that size, and their blocks.
        """
        pair = np.arange(len(self._first))
        start = self._first.copy()
        stop = self._last + 1
        for level in range(len(self._widths)):
            odd = (start & 1) == 1
            yield level, pair[odd], start[odd]
            start += odd
            odd = ((stop & 1) == 1) & (start < stop)
            stop -= odd
            yield level, pair[odd], stop[odd]
            unfinished = start < stop
            pair = pair[unfinished]
            start = start[unfinished] >> 1
            stop = stop[unfinished] >> 1

    def _spread(self, count: Ints | Floats) -> Floats:
        """Return the number of tests in each cell, given the number that have each range."""
        mass = [np.zeros(len(widths)) for widths in self._widths]
        for level, pair, block in self._blocks():
            share = self._widths[level][block] / self._total[pair]
            mass[level] += np.bincount(block, count[pair] * share, len(mass[level]))
        for level in reversed(range(len(mass) - 1)):
            parent = np.arange(len(mass[level])) >> 1
            mass[level] += mass[level + 1][parent] * (
                self._widths[level] / self._widths[level + 1][parent]
            )
        return mass[0]

    def average(self, values: Floats) -> Floats:
        """Return each test's mean over its range of a step function, given at the points of
        ``sample``.
        """
        means = [values[self._point]]
        for widths, parent_widths in pairwise(self._widths):
            parent = np.arange(len(widths)) >> 1
            means.append(
                seg.sums(parent, means[-1] * (widths / parent_widths[parent]), len(parent_widths))
            )
        range_mean = np.zeros(len(self._first))
        for level, pair, block in self._blocks():
            share = self._widths[level][block] / self._total[pair]
            range_mean[pair] += means[level][block] * share
        return range_mean[self._which]


class Bounds(NamedTuple):
    """This class lists the distinct censoring intervals, in the order of their families."""

    family: Ints
    low: Floats
    # This marks "< cut-off", which ends at the cut-off. Any other interval ends at 1.
    is_below: Bools

    @classmethod
    def of(cls, family: Ints, low: Floats, is_below: Bools) -> tuple[Bounds, Ints]:
        """Return the distinct intervals of these tests, and each test's index into them."""
        lows, code = np.unique(low, return_inverse=True)
        key = (family * len(lows) + code) * 2 + is_below
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        return cls(family[first], low[first], is_below[first]), which

    def high(self, reporting: Reporting) -> Floats:
        return np.where(self.is_below, reporting.censoring_interval[1], 1.0)


class Imputation:
    """This class distributes each censored test like the known p-values in its interval.

    If the interval holds no known p-value, a fixed distribution is used. ``sample`` holds the
    result as weighted points. ``count`` is the number of tests with each of the ``bounds``.

    ``law`` can replace this rule by "even" (uniform in p) or "steep" (uniform in log p). Those two
    ignore the known values, and serve as the extreme cases in confidence intervals.
    """

    def __init__(
        self,
        known: Sample,
        bounds: Bounds,
        count: Floats,
        reporting: Reporting,
        law: Literal["known", "even", "steep"] = "known",
    ) -> None:
        self.known = known = known.distinct()
        self.bounds = bounds
        self._count = count
        self._reporting = reporting
        family, low, is_below = bounds
        high = bounds.high(reporting)
        first, stop = (known.locate(end, family, "right") for end in (low, high))
        self.n_known = known.rank_before(stop, family) - known.rank_before(first, family)
        self._thin = (self.n_known < _MIN_KNOWN) & (count > _OUTNUMBERED * self.n_known)
        # Authors may print p = .06 exactly and call all larger values "ns". Known values that stop
        # in the lower half of the interval therefore do not show where the censored tests lie.
        stop_short = ~is_below & (known.largest[family] < (low + high) / 2)
        self._thin |= stop_short & (count >= _MIN_KNOWN)
        self._guided = follows_known = (
            (self.n_known > 0) & (law == "known") & ~(self._thin & is_below)
        )

        # A censored test that follows the known values adds to the weight of each one in its
        # interval.
        self._first = first[follows_known]
        self._stop = stop[follows_known]
        self._inner = self._stop < known.start[family[follows_known] + 1]
        per_known = count[follows_known] / self.n_known[follows_known]
        n = len(known.x)
        extra = seg.sums(self._first, per_known, n)
        extra -= seg.sums(self._stop[self._inner], per_known[self._inner], n)
        weight = known.weights() * (1 + seg.scan(np.add, extra, known.start))

        # Every other censored test becomes a new point. If weights make their number fractional, it
        # is rounded up, and the points share the weight equally.
        self._sizes = np.where(follows_known, 0, np.maximum(np.ceil(count), 1)).astype(np.intp)
        self._source = source = seg.group_ids(seg.starts(self._sizes))
        remaining = seg.ranges(np.zeros_like(self._sizes), self._sizes) / self._sizes[source]
        low = low[source]
        high = high[source]
        placed = high - (high - low) * remaining
        if law == "steep":
            placed = high * np.maximum(low / high, np.finfo(float).tiny) ** remaining
        elif law == "known":  # Among significant results the density still falls, about as 1 / √p.
            root = np.sqrt(high) - (np.sqrt(high) - np.sqrt(low)) * remaining
            placed = np.where(is_below[source], np.minimum(root**2, high), placed)

        x = np.concatenate([known.x, placed])
        owner = np.concatenate([seg.group_ids(known.start), family[source]])
        weight = np.append(weight, count[source] / self._sizes[source])
        self.sample = collect(x, owner, weight, known.m).filled()
        self._position = self.sample.nearest_above(x, owner)

    def at_bounds(self, typed: Sample | None) -> tuple[Sample, Sample]:
        """Return two samples, with each test at its bound x: those given as "< x", and as "> x".

        ``typed`` holds further tests given as "< x" that needed no imputation. They join the first.
        """
        family, low, is_below = self.bounds
        x = np.where(is_below, self.bounds.high(self._reporting), low)
        below, above = (
            collect(x[rows], family[rows], self._count[rows], self.known.m)
            for rows in (is_below, ~is_below)
        )
        return (below if typed is None else merge([below, typed])), above

    def _by_family(self, values: Floats | Bools) -> Floats:
        return seg.sums(self.bounds.family, values, self.known.n_families)

    @property
    def counts(self) -> Floats:
        """Return the imputed tests of each family."""
        return self._by_family(self._count)

    @property
    def lacks_guides(self) -> Bools:
        """Mark the families in which many censored tests have few known p-values to follow."""
        return self._by_family(self._thin & (self._count >= _MIN_KNOWN)) > 0

    def guesswork(self) -> Floats:
        """Count, per family, the censored tests that follow only a handful of known p-values."""
        return self._by_family(self._count * (self._guided & self._thin))

    def tail_if_even(self, cut: Floats) -> Floats:
        """Return, per family, how the count above ``cut`` would grow under uniform imputation.

        The result is a factor: 1 means that spreading the censored tests uniformly changes nothing.
        """
        family, low, _ = self.bounds
        high = self.bounds.high(self._reporting)
        start = np.clip(cut[family], low, high)
        to_start, to_end = (
            self.known.rank_before(self.known.locate(end, family, "right"), family)
            for end in (start, high)
        )
        gain = (high - start) / (high - low) - (to_end - to_start) / np.maximum(self.n_known, 1e-9)
        tail = self.sample.present - self.sample.count(cut[:, None])[:, 0]
        # The constant in the denominator keeps the factor near 1 in a small family, where a few
        # known p-values could make it large by chance.
        return 1 + self._by_family(self._count * gain * self._guided) / (tail + _MIN_KNOWN)

    def extremes(self) -> list[Sample]:
        """Return the samples with the most nulls and with the fewest that the bounds make
        plausible.
        """
        arguments = self.known, self.bounds, self._count, self._reporting
        return [Imputation(*arguments, law).sample for law in ("even", "steep")]

    def average(self, values: Floats) -> Floats:
        """Return, for each bound, the mean over its interval of values given at the sample's
        points.
        """
        known, placed = np.split(values[self._position], [len(self.known.x)])
        mean = seg.sums(self._source, placed, len(self._sizes)) / np.maximum(self._sizes, 1)
        above = seg.scan(np.add, known * self.known.weights(), self.known.start, reverse=True)
        inside = above[self._first] - seg.pick(above, self._stop, self._inner, 0.0)
        mean[self._guided] = inside / self.n_known[self._guided]
        return mean
