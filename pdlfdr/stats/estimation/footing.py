"""The rates of ``summary`` on one footing, so that parts of any size can be compared.

Storey's λ rises with m, and the estimated selection ratio is shrunk less as m grows. Their biases
would pass for differences. So here all parts share one λ, and nothing is shrunk or capped. Each
rate is then a smooth function of a few counts, and the delta method gives each test's influence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation.density_step import Step
from pdlfdr.stats.paper import storey_lambda

# Under a cut-off, the tail of rounded values is read between these shares of it. That leaves out
# the rounding interval that the cut-off splits. Like the next, they are moved onto borders of the
# rounding; at .05 with two decimals they are on them.
_ROUNDED_TAIL = np.array([0.5, 0.9])
# The density at the significance level is extrapolated from the two bins between these shares of
# it, as a power of p.
_NEAR_LEVEL = np.array([0.3, 0.5, 0.9])
_MOST_BOUNDS = 0.25  # typed as "< x", for each test counted where they may lie. A round figure
_FEWEST_COUNTED = 5  # tests behind each count that is divided by; the usual rule for a count
_DIFFERENCE = 1e-6  # the relative step of the numerical derivatives


class Rate(NamedTuple):
    """Each part's estimate, NaN where it has none; and how far each test moves its part's."""

    value: Floats
    influence: Floats
    is_guess: Bools  # whether it hangs on where the tests typed as "< x" lie


def _on_borders(t: Floats, grid: float) -> Floats:
    """The border above the rounded value at or below each t."""
    return (np.floor(t / grid + 1e-9) + 0.5 + 1e-9) * grid if grid else t


def _tail(tests: Tests, grid: float) -> tuple[float, float]:
    """The range of p in which the nulls are counted."""
    if grid and tests.reporting.truncation < 1:
        low, high = _on_borders(_ROUNDED_TAIL, grid)
        return low, high
    sizes = tests.counts[tests.counts > 0]
    cut = float(storey_lambda(np.array([np.median(sizes) if len(sizes) else 1.0]))[0])
    return (np.floor(max(cut, 0.5) * 100) + 0.5) / 100, 1.0  # between two rounded values


def rate(
    column: str,
    tests: Tests,
    significant: Floats | Bools,
    limit: float,
    pi0: float | None,
    ratio: Floats | Step,
    grid: float,
) -> Rate:
    """One rate for each family of ``tests``.

    Parameters
    ----------
    column : "pi0", "fdr_significant" or "local_fdr_at_significance"
    significant, limit : how much of each test is significant, and where those end on the analysed
    scale pi0 : the share of nulls, unless it is to be estimated ratio : each family's selection
    ratio, or the step that estimates it grid : the coarsest rounding in any family, on the analysed
    scale; or 0
    """
    n = tests.n_families
    low, high = _tail(tests, grid)
    edges = _on_borders(limit * _NEAR_LEVEL, grid)
    is_local = column == "local_fdr_at_significance"
    too_coarse = (pi0 is None and not low < high <= 1) or (
        is_local and not edges[0] < edges[1] < edges[2] <= limit
    )
    if too_coarse:
        return Rate(np.full(n, np.nan), np.zeros(len(tests.x)), np.zeros(n, dtype=bool))

    def above(t: float) -> Floats:
        return tests.known.share_above(np.full(n, t)) if t < 1 else np.zeros(len(tests.x))

    near = [above(t) for t in edges]
    # How much of each test lies above the lower end of each range, and above its upper end.
    ranges = [
        (np.ones(len(tests.x)), above(1)),
        (above(low), above(high)),
        (
            np.ones(len(tests.x)),
            1.0 - significant,
        ),
        (near[0], near[1]),
        (near[1], near[2]),
    ]
    shares = np.array([start - end for start, end in ranges])
    unselected = above(tests.reporting.selection_threshold)
    beyond = np.array([np.minimum(a, unselected) - np.minimum(b, unselected) for a, b in ranges])
    rows = np.array([tests.sums(one) for one in shares])
    rows_beyond = np.array([tests.sums(one) for one in beyond])
    if isinstance(ratio, Step):
        is_known = np.isfinite(ratio.error)
        # The exponential of a noisy estimate runs high, and the more so in a small part.
        k = np.exp(np.where(is_known, ratio.size - ratio.error**2 / 2, 0))
    else:
        is_known = np.ones(n, dtype=bool)
        k = ratio
    counts = np.maximum(rows + (k - 1) * rows_beyond, 1e-9)

    def of(counts: Floats) -> Floats:
        m = counts[0] if tests.total is None else tests.total
        nulls = counts[1] / (high - low) if pi0 is None else pi0 * m
        if column == "pi0":
            return np.asarray(nulls / np.maximum(m, 1e-9))
        if column == "fdr_significant":
            return np.asarray(nulls * limit / counts[2])
        first, second = counts[3:] / np.diff(edges)[:, None]
        one, two = np.log(edges[1:] * edges[:-1] / limit**2) / 2
        return np.asarray(nulls / (second * (second / first) ** (two / (one - two))))

    value = of(counts)
    slopes = np.array([of(counts * (1 + _DIFFERENCE * one[:, None])) for one in np.eye(len(rows))])
    slopes = (slopes - value) / (_DIFFERENCE * counts)
    codes = tests.codes
    influence = (slopes[:, codes] * (shares + (k - 1)[codes] * beyond)).sum(axis=0)
    if isinstance(ratio, Step):
        influence += (k * (slopes * rows_beyond).sum(axis=0))[codes] * ratio.influence_of(tests)
    if tests.total is None:  # otherwise the number of rows varies too
        influence -= seg.ratio(tests.sums(influence), tests.m)[codes]
    divisors = {"pi0": [0], "fdr_significant": [2]}.get(column, [3, 4])
    is_known &= rows[divisors].min(axis=0) >= _FEWEST_COUNTED
    is_guess = np.zeros(n, dtype=bool)
    if tests.is_bound is not None:
        bound = np.where(tests.is_bound, tests.known.ends().high, 0)
        if pi0 is None:
            is_guess |= tests.sums(bound > low) > _MOST_BOUNDS * rows[1]
        if is_local:
            is_guess |= tests.sums(bound > edges[0]) > _MOST_BOUNDS * rows[3:].sum(axis=0)
    return Rate(np.where(is_known, value, np.nan), influence, is_guess & is_known)
