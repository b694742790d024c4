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

from pdlfdr.stats.arrays.sample import CANCELLATION
from pdlfdr.stats.arrays.segments import CHUNK, Floats, Ints, snapped_to_one


class _Margins(NamedTuple):
    """The sums of a table's two rows, and of its first column.

    X stands for the table's first cell, which is hypergeometric given these margins.
    """

    first_row: Floats
    second_row: Floats
    first_column: Floats

    def take(self, rows: Ints) -> _Margins:
        return _Margins(*(margin[rows] for margin in self))

    def mirrored(self) -> _Margins:
        """Swap the columns, so that a first cell of x becomes ``first_row - x``."""
        return self._replace(first_column=self.first_row + self.second_row - self.first_column)

    def pmf(self, x: Floats) -> Floats:
        """Return P(X = x), as a ratio of binomial probabilities.

            Binom(x; top, s) · Binom(left − x; bottom, s) / Binom(left; top + bottom, s)

        This holds for any s, and with s = left / (top + bottom) it stays accurate for huge counts.
        """
        from scipy.stats import binom

        n = self.first_row + self.second_row
        share = self.first_column / np.maximum(n, 1)
        joint = binom.pmf(x, self.first_row, share) * binom.pmf(
            self.first_column - x, self.second_row, share
        )
        return np.asarray(joint / binom.pmf(self.first_column, n, share))

    @property
    def mode(self) -> Floats:
        return np.floor(
            (self.first_column + 1) * (self.first_row + 1) / (self.first_row + self.second_row + 2)
        )

    def tail(self, x: Floats) -> Floats:
        """Return P(X ≤ x) for x up to the mode.

        The terms are summed downward from x in ever longer runs, until they no longer change the
        sum.
        """
        term = self.pmf(x)
        x = x.copy()
        rows = np.arange(len(x))
        steps = 4
        total = term.copy()
        while len(rows := rows[total[rows] + term[rows] > total[rows]]):
            first_row, second_row, first_column = (margin[rows, None] for margin in self)
            steps = min(2 * steps, max(8 * CHUNK // len(rows), 1))
            k = x[rows, None] - np.arange(steps)
            ratio = np.maximum(k, 0) * np.maximum(second_row - first_column + k, 0)
            # This is P(X = k - 1) / P(X = k).
            ratio = ratio / ((first_row - k + 1) * (first_column - k + 1))
            terms = term[rows, None] * ratio.cumprod(axis=1)
            total[rows] += terms.sum(axis=1)
            term[rows] = terms[:, -1]
            x[rows] = x[rows] - steps
        return total

    def at_most(self, x: Floats) -> Floats:
        """Return P(X ≤ x), for any x."""
        low = x < self.mode
        upper_tail = self.mirrored().tail(np.where(low, -1, self.first_row - x - 1))
        return np.where(low, self.tail(np.where(low, x, -1)), 1 - upper_tail)

    def rarer(self, limit: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return two sums of P(X = x) over x ≤ ``end``, which must not exceed the mode.

        The first has the terms that are at most ``limit``, and the second those strictly under it.
        """
        inside = np.maximum(self.first_column - self.second_row, 0) - 1
        outside = end + 1
        while len(rows := np.flatnonzero(outside - inside > 1)):
            middle = np.floor((inside[rows] + outside[rows]) / 2)
            rare = self.take(rows).pmf(middle) <= limit[rows] * (1 + CANCELLATION)
            inside[rows[rare]] = middle[rare]
            outside[rows[~rare]] = middle[~rare]
        last = self.pmf(inside)
        before = self.tail(inside - 1)
        return before + last, before + last * (last < limit * (1 - CANCELLATION))


def exact_test(cells: Floats, alternative: str) -> tuple[Floats, Floats]:
    """Return each table's p-value, and the next smaller one that its margins allow.

    Parameters
    ----------
    cells : (4, n_tables) array of a, b, c and d, for the tables [[a, b], [c, d]]
    alternative : "two-sided", "less" or "greater"
    """
    a, b, c, d = cells
    margins = _Margins(a + b, c + d, a + c)
    if alternative == "two-sided":
        observed = margins.pmf(a)
        # If two values are equally the most probable, ``mode`` is the upper one, and the lower one
        # belongs to the lower tail.
        mode = margins.mode
        sides = (
            margins.rarer(observed, mode - 1),
            margins.mirrored().rarer(observed, margins.first_row - mode),
        )
        p, lower = np.sum(sides, axis=0)
    else:
        margins, x = (margins, a) if alternative == "less" else (margins.mirrored(), b)
        p = margins.at_most(x)
        lower = margins.at_most(x - 1)
    p = snapped_to_one(p)
    return p, np.minimum(lower, p)
