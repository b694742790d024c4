"""Approximate ``sample.list_means`` for a table that arrives in pieces.

Each piece is reduced to a summary, and summaries can be added. A summary keeps each family's values
at ranks that grow geometrically, each with the number and the sum of the values up to it. The
values that are dropped between two kept ones are a small share of all the values below them, so
dropping them moves no mean by more than that share. A value that many tests have is always kept.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import ROUNDING, order
from pdlfdr.stats.arrays.segments import Floats, Ints

# The ranks of the kept values grow by about this fraction. Each addition of two summaries can add
# an error of this relative size.
_SHARE = 1 / 4096


@dataclass(frozen=True)
class RunningMeans:
    x: Floats  # The kept values ascend within each family.
    start: Ints
    # ``count`` and ``total`` are the number and the sum of the family's values up to each ``x``.
    count: Floats
    total: Floats

    @classmethod
    def of(cls, values: Floats, family: Ints, n: int, weight: Floats | None) -> RunningMeans:
        """Summarise values in [0, 1] that belong to ``n`` families."""
        if n == 1 and weight is None:
            x = np.sort(values)
            return cls._thinned(x, np.array([0, len(x)]), np.arange(1.0, len(x) + 1), x.cumsum())
        weight = np.ones(len(values)) if weight is None else weight
        return cls._summed(values, family, n, weight, values * weight)

    @classmethod
    def _summed(cls, x: Floats, family: Ints, n: int, count: Floats, total: Floats) -> RunningMeans:
        index, x = order(x, None if n == 1 else family, n)
        start = seg.starts(np.bincount(family, minlength=n))
        return cls._thinned(
            x, start, *(seg.scan(np.add, column[index], start) for column in (count, total))
        )

    @classmethod
    def _thinned(cls, x: Floats, start: Ints, count: Floats, total: Floats) -> RunningMeans:
        ends = np.flatnonzero(seg.run_ends(x, start))
        first = ends.searchsorted(start)
        level = np.floor(np.log(count[ends]) / _SHARE)
        is_kept = np.diff(level, prepend=np.nan) != 0
        is_kept[seg.first_indices(first)] = is_kept[seg.first_indices(first) - 1] = True
        kept = ends[is_kept]
        return cls(x[kept], kept.searchsorted(start), count[kept], total[kept])

    def _points(self) -> tuple[Floats, Ints, Floats, Floats]:
        """Return each kept value, its family, and the number and sum of the values it replaces."""
        first = seg.first_indices(self.start)
        count, total = (
            seg.differences(cumulative, first) for cumulative in (self.count, self.total)
        )
        return self.x, seg.group_ids(self.start), count, total

    def __add__(self, other: RunningMeans) -> RunningMeans:
        pairs: Any = zip(self._points(), other._points(), strict=True)
        x, family, count, total = (np.concatenate(pair) for pair in pairs)
        return self._summed(x, family, len(self.start) - 1, count, total)

    def at(self, values: Floats, family: Ints) -> Floats:
        """Return, for each of ``values``, the mean of its family's values that are no larger."""
        after = seg.search(self.x, self.start, values * (1 + ROUNDING), family, "right")
        means = seg.pick(self.total / self.count, after - 1, after > self.start[family], np.inf)
        return seg.snapped_to_one(np.minimum(means, values))
