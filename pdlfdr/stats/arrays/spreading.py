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

# A range narrower than this share of its p-value would not survive a subtraction, and is a point.
NARROWEST = 1e-6
# A density is far from level in a cell that reaches 0, so such a cell is cut every half decade.
_NEAR_ZERO = np.logspace(-20, -2.5, 36)
# Fewer known values than this may not show where censored tests lie: a histogram of 20 values has
# an error of about a third in each half.
_MIN_GUIDES = 20
# They count as too few if the censored tests also outnumber them so many times. A round figure.
_OUTNUMBERED = 5

# The kind of each test, in ``Tests.censoring``.
EXACT = 0  # not censored
ABOVE = 1  # "> x" or "ns"
BELOW_CUT_OFF = 2  # "< x", where x is the cut-off

Density: TypeAlias = Callable[[Floats, Ints], Floats]
# A result is sensitive to the spreading of censored tests if another could raise a count by this
# factor. With half of the rows typed as "ns" at random, the even law raises the tail by 1 to 1.25.
SENSITIVE = 1.25


class Ranges:
    """The ranges (low, high] of tests. One with ``low == high`` is a point.

    With a ``density``, a function of p and the family, tests are spread like it and not evenly.
    """

    def __init__(
        self,
        low: Floats,
        high: Floats,
        family: Ints,
        m: Floats,
        density: Density | None = None,
        weight: Floats | None = None,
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
        first = np.minimum(ends.locate(low, family) + 1, last)  # a point takes the cell below it
        pairs, self._which = np.unique(first * n + last, return_inverse=True)
        self._first, self._last = np.divmod(pairs, n)

        # The widths of the blocks of each size. A single cell's is only ever divided by itself.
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
        kept = np.flatnonzero(mass > CANCELLATION * rank)  # any other cell joins the next
        self.sample = Sample(ends.x, ends.start, m, rank).take(kept)
        self._point = self.sample.nearest_above(ends.x, owner)

    def _blocks(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Cut each distinct range into blocks: their level, the ranges, and a block for each."""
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
        """The tests in each cell."""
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
        """Each test's mean over its range of a step function, given at the points of ``sample``."""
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
    """Distinct censoring intervals, in the order of their families."""

    family: Ints
    low: Floats
    is_below: Bools  # "< cut-off", which ends there; any other ends at 1

    @classmethod
    def of(cls, family: Ints, low: Floats, is_below: Bools) -> tuple[Bounds, Ints]:
        """The distinct ones among these tests, and which one each test has."""
        lows, code = np.unique(low, return_inverse=True)
        key = (family * len(lows) + code) * 2 + is_below
        _, first, which = np.unique(key, return_index=True, return_inverse=True)
        return cls(family[first], low[first], is_below[first]), which

    def high(self, reporting: Reporting) -> Floats:
        return np.where(self.is_below, reporting.censoring_interval[1], 1.0)


class Imputation:
    """Censored tests, each spread like the known values in its interval, or evenly without any.

    ``sample`` holds the result as weighted points. ``count`` is the number of tests with each of
    the ``bounds``. The laws "even" (uniform in p) and "steep" (uniform in log p) ignore the known
    values, and give the extremes for confidence intervals.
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
        self._thin = (self.n_known < _MIN_GUIDES) & (count > _OUTNUMBERED * self.n_known)
        # Near misses that were printed exactly do not show where the other tests lie.
        stop_short = ~is_below & (known.largest[family] < (low + high) / 2)
        self._thin |= stop_short & (count >= _MIN_GUIDES)
        self._guided = guided = (self.n_known > 0) & (law == "known") & ~(self._thin & is_below)

        # A guided test adds to the weight of each known value in its interval.
        self._first = first[guided]
        self._stop = stop[guided]
        self._inner = self._stop < known.start[family[guided] + 1]
        per_known = count[guided] / self.n_known[guided]
        n = len(known.x)
        extra = seg.sums(self._first, per_known, n)
        extra -= seg.sums(self._stop[self._inner], per_known[self._inner], n)
        weight = known.weights() * (1 + seg.scan(np.add, extra, known.start))

        # Each other test becomes a point of its own. Weighted tests are shared among whole points.
        self._sizes = np.where(guided, 0, np.maximum(np.ceil(count), 1)).astype(np.intp)
        self._source = source = seg.group_ids(seg.starts(self._sizes))
        remaining = seg.ranges(np.zeros_like(self._sizes), self._sizes) / self._sizes[source]
        low = low[source]
        high = high[source]
        placed = high - (high - low) * remaining
        if law == "steep":
            placed = high * np.maximum(low / high, np.finfo(float).tiny) ** remaining
        elif law == "known":  # among significant results the density still falls, about as 1 / √p
            root = np.sqrt(high) - (np.sqrt(high) - np.sqrt(low)) * remaining
            placed = np.where(is_below[source], np.minimum(root**2, high), placed)

        x = np.concatenate([known.x, placed])
        owner = np.concatenate([seg.group_ids(known.start), family[source]])
        weight = np.append(weight, count[source] / self._sizes[source])
        self.sample = collect(x, owner, weight, known.m).filled()
        self._position = self.sample.nearest_above(x, owner)

    def at_bounds(self, typed: Sample | None) -> tuple[Sample, Sample]:
        """The tests given as "< x", with those that are ``typed``; and those given as "> x"."""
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
        """The imputed tests of each family."""
        return self._by_family(self._count)

    @property
    def lacks_guides(self) -> Bools:
        """The families in which many tests had few known values, or none, to be spread like."""
        return self._by_family(self._thin & (self._count >= _MIN_GUIDES)) > 0

    def guesswork(self) -> Floats:
        """Per family, the tests that are spread like a mere handful of known values."""
        return self._by_family(self._count * (self._guided & self._thin))

    def tail_if_even(self, cut: Floats) -> Floats:
        """Per family, the factor by which the tests above its cut would grow under the even law."""
        family, low, _ = self.bounds
        high = self.bounds.high(self._reporting)
        start = np.clip(cut[family], low, high)
        to_start, to_end = (
            self.known.rank_before(self.known.locate(end, family, "right"), family)
            for end in (start, high)
        )
        gain = (high - start) / (high - low) - (to_end - to_start) / np.maximum(self.n_known, 1e-9)
        tail = self.sample.present - self.sample.count(cut[:, None])[:, 0]
        # The added tests keep the chance of a few guides from counting.
        return 1 + self._by_family(self._count * gain * self._guided) / (tail + _MIN_GUIDES)

    def extremes(self) -> list[Sample]:
        """The samples with the most nulls and with the fewest that the bounds make plausible."""
        given = self.known, self.bounds, self._count, self._reporting
        return [Imputation(*given, law).sample for law in ("even", "steep")]

    def average(self, values: Floats) -> Floats:
        """For each bound, the mean over its interval of values given at the sample's points."""
        known, placed = np.split(values[self._position], [len(self.known.x)])
        mean = seg.sums(self._source, placed, len(self._sizes)) / np.maximum(self._sizes, 1)
        above = seg.scan(np.add, known * self.known.weights(), self.known.start, reverse=True)
        inside = above[self._first] - seg.pick(above, self._stop, self._inner, 0.0)
        mean[self._guided] = inside / self.n_known[self._guided]
        return mean
