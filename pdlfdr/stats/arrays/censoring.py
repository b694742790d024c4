"""Censored tests, known only by a bound: "> .1", "ns", and "< .05" at a cut-off of .05."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# Fewer known values than this, outnumbered so many times, do not show where censored tests lie.
# A histogram of 20 values has an error of about a third in each half.
_GUIDES, _OUTNUMBERED = 20, 5
# The steepest plausible law is even in log p, from no lower than this.
_LOWEST = 1e-6

# The kind of each test, in ``Tests.censoring``.
EXACT, ABOVE, BELOW_CUT_OFF = 0, 1, 2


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
    """Each censored test, spread like the known values in its interval, or evenly if there are
    none.

    ``sample`` holds the result as weighted points. ``count`` is the number of tests with each of
    the ``bounds``. The other ``law``s are the extremes for intervals: all even, or all even in log
    p.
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
        self.bounds, self._count, self._reporting = bounds, count, reporting
        (family, low, is_below), high = bounds, bounds.high(reporting)
        first, stop = (known.locate(end, family, "right") for end in (low, high))
        self.n_known = known.rank_before(stop, family) - known.rank_before(first, family)
        self._thin = (self.n_known < _GUIDES) & (count > _OUTNUMBERED * self.n_known)
        self._guided = guided = (self.n_known > 0) & (law == "known") & ~(self._thin & is_below)

        # A guided test adds to the weight of each known value in its interval.
        self._first, self._stop = first[guided], stop[guided]
        self._inner = self._stop < known.start[family[guided] + 1]
        each, n = count[guided] / self.n_known[guided], len(known.x)
        extra = seg.sums(self._first, each, n) - seg.sums(
            self._stop[self._inner], each[self._inner], n
        )
        weight = known.weights() * (1 + seg.scan(np.add, extra, known.start))

        # Each other test becomes a point of its own.
        self._sizes = np.where(guided, 0, count).astype(np.intp)
        self._source = source = seg.group_ids(seg.starts(self._sizes))
        remaining = seg.ranges(np.zeros_like(self._sizes), self._sizes) / count[source]
        low, high = low[source], high[source]
        even = high - (high - low) * remaining
        if law == "steep":
            even = high * (np.maximum(low, _LOWEST) / high) ** remaining
        elif law == "known":  # among significant results the density still falls, about as 1 / √p
            root = np.sqrt(high) - (np.sqrt(high) - np.sqrt(low)) * remaining
            even = np.where(is_below[source], np.minimum(root**2, high), even)

        x = np.concatenate([known.x, even])
        owner = np.concatenate([seg.group_ids(known.start), family[source]])
        self.sample = collect(x, owner, np.append(weight, np.ones(len(even))), known.m)
        self._position = self.sample.locate(x, owner)

    def _by_family(self, values: Floats | Bools) -> Floats:
        return seg.sums(self.bounds.family, values, self.known.n_families)

    @property
    def counts(self) -> Floats:
        """The imputed tests of each family."""
        return self._by_family(self._count)

    @property
    def lacks_guides(self) -> Bools:
        """The families in which many tests had few known values, or none, to be spread like."""
        return self._by_family(self._thin & (self._count >= _GUIDES)) > 0

    def guesswork(self) -> Floats:
        """Per family, the tests that are spread like a mere handful of known values."""
        return self._by_family(self._count * (self._guided & self._thin))

    def extremes(self) -> list[Sample]:
        """The samples with the most nulls and with the fewest that the bounds make plausible."""
        given = self.known, self.bounds, self._count, self._reporting
        return [Imputation(*given, law).sample for law in ("even", "steep")]

    def average(self, values: Floats) -> Floats:
        """For each bound, the mean over its interval of values given at the sample's points."""
        known, even = np.split(values[self._position], [len(self.known.x)])
        mean = seg.sums(self._source, even, len(self._sizes)) / np.maximum(self._sizes, 1)
        above = seg.scan(np.add, known * self.known.weights(), self.known.start, reverse=True)
        inside = above[self._first] - seg.pick(above, self._stop, self._inner, 0.0)
        mean[self._guided] = inside / self.n_known[self._guided]
        return mean
