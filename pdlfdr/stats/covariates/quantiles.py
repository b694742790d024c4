"""A covariate's exact quantiles in a family that arrives in pieces, found in two passes.

Some values from a sample serve as pivots. The first pass counts the values at each pivot and in
each gap between pivots. The second collects the values in the few gaps that hold a wanted rank.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints, find, sums
from pdlfdr.stats.covariates.terms import CovariateBins, wanted_ranks

# The pivots leave gaps of about this share of the tests. It changes only the time and the memory.
_GAP = 2.0**-14
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Quantiles:
    """The state of the search for one covariate in one family. Pieces' states can be added."""

    pivots: Floats
    # This counts the values below the first pivot, at it, between it and the next, and so on.
    by_place: Floats
    values: Floats  # These are the distinct values that the second pass collected.
    count: Floats  # This is the number of tests with each of the values.

    @classmethod
    def around(cls, sample: Floats) -> Quantiles:
        known = np.sort(sample[~np.isnan(sample)])
        return cls(np.unique(known[:: max(int(_GAP * len(known)), 1)]), _NONE, _NONE, _NONE)

    def _place(self, x: Floats) -> Ints:
        following = find(self.pivots, x)
        return np.asarray(2 * following + (np.append(self.pivots, np.nan)[following] == x))

    def counted(self, x: Floats) -> Quantiles:
        """The first pass, on one piece."""
        places = self._place(x[~np.isnan(x)])
        return replace(self, by_place=sums(places, None, 2 * len(self.pivots) + 1))

    def collected(self, x: Floats) -> Quantiles:
        """The second pass, on one piece. It starts from the sum of the first."""
        ranks = self.by_place.cumsum()
        is_wanted = np.full(len(ranks), CovariateBins.may_be_few(len(self.pivots)))
        is_wanted[ranks.searchsorted(wanted_ranks(ranks[-1]))] = True
        is_wanted[1::2] = False
        # The gaps' ends are far fewer than the pivots, and so are quicker to search.
        gaps = np.flatnonzero(is_wanted) // 2
        low = np.append(-np.inf, self.pivots)[gaps]
        high = self.pivots[gaps[gaps < len(self.pivots)]]
        inside = np.append(low, np.nan)[find(high, x, "right")] < x
        values, count = np.unique(x[inside], return_counts=True)
        return replace(self, values=values, count=count.astype(float))

    def plus_counted(self, other: Quantiles) -> Quantiles:
        return replace(self, by_place=self.by_place + other.by_place)

    def plus_collected(self, other: Quantiles) -> Quantiles:
        values, which = np.unique(np.append(self.values, other.values), return_inverse=True)
        count = np.bincount(which, np.append(self.count, other.count)).astype(float)
        return replace(self, values=values, count=count)

    def bins(self) -> CovariateBins:
        """Return the covariate's bins, once the second pass is summed over all pieces."""
        ranks = self.by_place.cumsum()
        place = self._place(self.values)
        cumulative_count = self.count.cumsum()
        # This counts the values collected in earlier gaps.
        before = np.append(0, cumulative_count)[place.searchsorted(place)]
        collected_ranks = np.append(0, ranks)[place] + cumulative_count - before
        values = np.append(self.pivots, self.values)
        order = np.argsort(values)
        return CovariateBins.at_ranks(
            values[order], np.append(ranks[1::2], collected_ranks)[order], is_category=False
        )
