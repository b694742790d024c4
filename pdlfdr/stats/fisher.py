"""Fisher's exact test for many 2 × 2 tables, with each one's next smaller attainable p-value.

Given the margins, the first cell is hypergeometric. The two-sided p-value sums the probabilities
that are at most that of the observed table. They form two tails, whose ends are found by bisection,
and which are summed outward until the terms no longer count. So memory does not grow with the
counts.

References
----------
Fisher (1935), J. R. Stat. Soc. 98, 39-82.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Floats, Ints

# Probabilities this close are tied: far above the error of computing them, and far below any gap.
_TIED = 1e-10


class _Margins(NamedTuple):
    """The two row sums, and the sum of the first column."""

    top: Floats
    bottom: Floats
    left: Floats

    def take(self, rows: Ints) -> _Margins:
        return _Margins(*(margin[rows] for margin in self))

    def mirrored(self) -> _Margins:
        """With the columns swapped, so that a first cell of x becomes one of ``top - x``."""
        return self._replace(left=self.top + self.bottom - self.left)

    def pmf(self, x: Floats) -> Floats:
        """As a ratio of binomial probabilities, which stay accurate for huge counts."""
        from scipy.stats import binom

        n = self.top + self.bottom
        share = self.left / np.maximum(n, 1)
        both = binom.pmf(x, self.top, share) * binom.pmf(self.left - x, self.bottom, share)
        return np.asarray(both / binom.pmf(self.left, n, share))

    @property
    def mode(self) -> Floats:
        return np.floor((self.left + 1) * (self.top + 1) / (self.top + self.bottom + 2))

    def tail(self, x: Floats) -> Floats:
        """The chance of at most x, for x up to the mode."""
        term, x, rows, steps = self.pmf(x), x.copy(), np.arange(len(x)), 4
        total = term.copy()
        while len(rows := rows[term[rows] > 1e-17 * total[rows]]):
            top, bottom, left = (margin[rows, None] for margin in self)
            steps = min(2 * steps, max(8 * CHUNK // len(rows), 1))
            k = x[rows, None] - np.arange(steps)
            ratio = (
                np.maximum(k, 0)
                * np.maximum(bottom - left + k, 0)
                / ((top - k + 1) * (left - k + 1))
            )
            terms = term[rows, None] * ratio.cumprod(axis=1)
            total[rows] += terms.sum(axis=1)
            term[rows] = terms[:, -1]
            x[rows] = x[rows] - steps
        return total

    def at_most(self, x: Floats) -> Floats:
        """The chance of at most x."""
        low = x < self.mode
        other = self.mirrored().tail(np.where(low, -1, self.top - x - 1))
        return np.where(low, self.tail(np.where(low, x, -1)), 1 - other)

    def rarer(self, limit: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Up to ``end``, the chances of the values at most as likely as ``limit``, and less so."""
        inside = np.maximum(self.left - self.bottom, 0) - 1
        outside = end + 1
        while len(rows := np.flatnonzero(outside - inside > 1)):
            middle = np.floor((inside[rows] + outside[rows]) / 2)
            rare = self.take(rows).pmf(middle) <= limit[rows] * (1 + _TIED)
            inside[rows[rare]] = middle[rare]
            outside[rows[~rare]] = middle[~rare]
        last = self.pmf(inside)
        before = self.tail(inside - 1)
        return before + last, before + last * (last < limit * (1 - _TIED))


def exact_test(cells: Floats, alternative: str) -> tuple[Floats, Floats]:
    """p and the next smaller attainable p, for distinct tables [[a, b], [c, d]] as columns."""
    a, b, c, d = cells
    margins = _Margins(a + b, c + d, a + c)
    if alternative == "two-sided":
        observed = margins.pmf(a)
        # Where two values share the mode, this is the upper one, and the lower counts as its tail.
        mode = margins.mode
        sides = (
            margins.rarer(observed, mode - 1),
            margins.mirrored().rarer(observed, margins.top - mode),
        )
        p, lower = np.sum(sides, axis=0)
    else:
        margins, x = (margins, a) if alternative == "less" else (margins.mirrored(), b)
        p = margins.at_most(x)
        lower = margins.at_most(x - 1)
    p = np.where(p > 1 - 1e-13, 1.0, p)
    return p, np.minimum(lower, p)
