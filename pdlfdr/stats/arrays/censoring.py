"""Tests that are known only to lie above a bound, such as "> .1" and "ns"."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Floats


class Spread:
    """Each bounded test spread like the known values above its bound, or evenly if none are.

    ``sample`` holds the result as weighted points, and ``bounds`` the distinct bounds.
    """

    def __init__(self, known: Sample, bounds: Sample) -> None:
        self.known = known = known.distinct()
        self.bounds = bounds = bounds.distinct()
        family, count = seg.owners(bounds.start), bounds.weights()
        first = known.locate(bounds.x, family, "right")
        self.n_known = known.present[family] - known.rank_before(first, family)
        self._guided = guided = self.n_known > 0
        self._first = first[guided]

        extra = seg.sums(self._first, count[guided] / self.n_known[guided], len(known.x))
        weight = known.weights() * (1 + seg.scan(np.add, extra, known.start))

        self._sizes = np.where(guided, 0, count).astype(np.intp)
        self._source = source = seg.owners(seg.starts(self._sizes))
        remaining = seg.ranges(np.zeros_like(self._sizes), self._sizes) / count[source]
        even = 1 - (1 - bounds.x[source]) * remaining

        x = np.concatenate([known.x, even])
        owner = np.concatenate([seg.owners(known.start), family[source]])
        self.sample = collect(x, owner, np.append(weight, np.ones(len(even))), known.m)
        self._position = self.sample.locate(x, owner)

    def average(self, values: Floats) -> Floats:
        """For each bound, the mean over its range of values given at the sample's points."""
        known, even = np.split(values[self._position], [len(self.known.x)])
        mean = seg.sums(self._source, even, len(self._sizes)) / np.maximum(self._sizes, 1)
        above = seg.scan(np.add, known * self.known.weights(), self.known.start, reverse=True)
        mean[self._guided] = above[self._first] / self.n_known[self._guided]
        return mean

    def guesswork(self) -> Floats:
        """Per family, the bounded tests that outnumber a handful of guiding values fivefold."""
        count = self.bounds.weights()
        thin = self._guided & (self.n_known < 20) & (count > 5 * self.n_known)
        return seg.sums(seg.owners(self.bounds.start), count * thin, self.bounds.n_families)
