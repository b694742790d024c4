"""Tests that are known only to lie in a range: "> .1", "ns", and "< .05" at a cut-off of .05."""

from __future__ import annotations

from typing import Literal

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats

_GUIDES = 20


class Imputation:
    """Each such test spread like the known values in its range, or evenly if there are none.

    ``sample`` holds the result as weighted points, and ``bounds`` the ranges' distinct lower ends.
    The other ``law``s are the extremes for intervals: all even, or all even in log p.
    """

    def __init__(
        self,
        known: Sample,
        bounds: Sample,
        reporting: Reporting,
        law: Literal["known", "even", "steep"] = "known",
    ) -> None:
        self.known, self._scale = known.distinct(), reporting
        self.bounds = bounds = bounds.distinct()
        known, family, count = self.known, seg.group_ids(bounds.start), bounds.weights()
        low, high = bounds.x, reporting.range_end(bounds.x)
        first, stop = (known.locate(end, family, "right") for end in (low, high))
        self.n_known = known.rank_before(stop, family) - known.rank_before(first, family)
        self._thin = (self.n_known < _GUIDES) & (count > 5 * self.n_known)
        self._guided = guided = (
            (self.n_known > 0)
            & (law == "known")
            & ~(self._thin & (low == reporting.censoring_interval[0]))
        )
        self._first, self._stop = first[guided], stop[guided]
        self._inner = self._stop < known.start[family[guided] + 1]

        each, n = count[guided] / self.n_known[guided], len(known.x)
        extra = seg.sums(self._first, each, n) - seg.sums(
            self._stop[self._inner], each[self._inner], n
        )
        weight = known.weights() * (1 + seg.scan(np.add, extra, known.start))

        self._sizes = np.where(guided, 0, count).astype(np.intp)
        self._source = source = seg.group_ids(seg.starts(self._sizes))
        remaining = seg.ranges(np.zeros_like(self._sizes), self._sizes) / count[source]
        low, high = low[source], high[source]
        even = high - (high - low) * remaining
        if law == "steep":
            even = high * (np.maximum(low, 1e-6) / high) ** remaining
        elif law == "known":  # among significant results the density still falls, about as 1 / √p
            root = np.sqrt(high) - (np.sqrt(high) - np.sqrt(low)) * remaining
            even = np.where(low == reporting.censoring_interval[0], np.minimum(root**2, high), even)

        x = np.concatenate([known.x, even])
        owner = np.concatenate([seg.group_ids(known.start), family[source]])
        self.sample = collect(x, owner, np.append(weight, np.ones(len(even))), known.m)
        self._position = self.sample.locate(x, owner)

    @property
    def counts(self) -> Floats:
        """The imputed tests of each family."""
        return self.bounds.present

    @property
    def lacks_guides(self) -> Bools:
        """The families in which many tests had few known values, or none, to be spread like."""
        many = self._thin & (self.bounds.weights() >= _GUIDES)
        return seg.sums(seg.group_ids(self.bounds.start), many, self.bounds.n_families) > 0

    def extremes(self) -> list[Sample]:
        """The samples with the most nulls and with the fewest that the ranges make plausible."""
        return [
            Imputation(self.known, self.bounds, self._scale, law).sample
            for law in ("even", "steep")
        ]

    def average(self, values: Floats) -> Floats:
        """For each bound, the mean over its range of values given at the sample's points."""
        known, even = np.split(values[self._position], [len(self.known.x)])
        mean = seg.sums(self._source, even, len(self._sizes)) / np.maximum(self._sizes, 1)
        above = seg.scan(np.add, known * self.known.weights(), self.known.start, reverse=True)
        inside = above[self._first] - seg.pick(above, self._stop, self._inner, 0.0)
        mean[self._guided] = inside / self.n_known[self._guided]
        return mean

    def guesswork(self) -> Floats:
        """Per family, the bounded tests that outnumber a handful of guiding values fivefold."""
        count = self.bounds.weights() * (self._guided & self._thin)
        return seg.sums(seg.group_ids(self.bounds.start), count, self.bounds.n_families)
