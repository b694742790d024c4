"""Tests that stand for a range of p-values: rounded values, and discrete tests. Not in the paper.

Each test is spread evenly over its range, and the fit is to the mean of those distributions. The
ends of all the ranges cut (0, 1] into *cells*. A range is a union of O(log m) aligned blocks of 2^k
cells, so spreading and averaging take O(m log m) however the ranges overlap. Both only ever add
positive numbers, which keeps a range near 1e-300 exact beside one near 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Floats, Ints

# A range narrower than this share of its p-value is a point, and a cell that holds less than the
# second share of the tests below it joins the next. Neither would survive a subtraction.
NARROWEST, _NEGLIGIBLE = 1e-6, 1e-10
# A density is far from level in a cell that reaches 0, so such a cell is cut every half decade.
_NEAR_ZERO = np.logspace(-20, -2.5, 36)
Density: TypeAlias = Callable[[Floats, Ints], Floats]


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
    ) -> None:
        cuts, owners = np.append(low, high), np.tile(family, 2)
        if density is not None:
            reach_zero = np.unique(family[(low == 0) & (high > 0)])
            cuts = np.append(cuts, np.tile(_NEAR_ZERO, len(reach_zero)))
            owners = np.append(owners, reach_zero.repeat(len(_NEAR_ZERO)))
        ends = collect(cuts, owners, None, m).distinct()
        last, n = ends.locate(high, family), max(len(ends.x), 1)
        first = np.minimum(ends.locate(low, family) + 1, last)  # a point takes the cell below it
        pairs, self._which = np.unique(first * n + last, return_inverse=True)
        self._first, self._last = np.divmod(pairs, n)

        # The widths of the blocks of each size. A single cell's is only ever divided by itself.
        widths, owner = (
            seg.differences(ends.x, seg.first_indices(ends.start)),
            seg.group_ids(ends.start),
        )
        if density is not None:
            widths = widths * density(ends.x - widths / 2, owner)
        self._widths = [np.maximum(widths, 5e-324)]
        while len(widths := self._widths[-1]) > 1:
            self._widths.append(np.add.reduceat(widths, np.arange(0, len(widths), 2)))
        self._total = np.zeros(len(pairs))
        for level, pair, block in self._blocks():
            self._total[pair] += self._widths[level][block]

        mass = self._spread(np.bincount(self._which, minlength=len(pairs)))
        rank = seg.scan(np.add, mass.copy(), ends.start)
        self.sample = Sample(ends.x, ends.start, m, rank).take(
            np.flatnonzero(mass > _NEGLIGIBLE * rank)
        )
        self._point = np.minimum(
            self.sample.locate(ends.x, owner), self.sample.start[owner + 1] - 1
        )

    def _blocks(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Cut each distinct range into blocks: their level, the ranges, and a block for each."""
        pair, start, stop = np.arange(len(self._first)), self._first.copy(), self._last + 1
        for level in range(len(self._widths)):
            odd = (start & 1) == 1
            yield level, pair[odd], start[odd]
            start += odd
            odd = ((stop & 1) == 1) & (start < stop)
            stop -= odd
            yield level, pair[odd], stop[odd]
            going = start < stop
            pair, start, stop = pair[going], start[going] >> 1, stop[going] >> 1

    def _spread(self, count: Ints) -> Floats:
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
        """Each test's mean over its range, of values that hold up to each point of ``sample``."""
        means = [values[self._point]]
        for widths, above in pairwise(self._widths):
            parent = np.arange(len(widths)) >> 1
            means.append(seg.sums(parent, means[-1] * (widths / above[parent]), len(above)))
        found = np.zeros(len(self._first))
        for level, pair, block in self._blocks():
            found[pair] += means[level][block] * (self._widths[level][block] / self._total[pair])
        return found[self._which]
