"""The rates of ``summary`` with a common λ, so that parts of any size can be compared.

Storey's λ rises with m, and its bias would pass for differences. So here the parts that are
compared share one λ. Given the selection, each rate is a smooth function of a few counts, and the
delta method gives each test's influence. A share is then capped at 1, and keeps its relative error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import SENSITIVE
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.paper import storey_lambda

# The rates that are computed here.
COLUMNS = ("pi0", "fdr_significant", "local_fdr_at_significance")
# Under a cut-off, the tail of rounded values has at least so many whole rounding intervals, if they
# fit above half of it. It leaves out the interval that the cut-off splits.
_INTERVALS_IN_TAIL = 2
# The density at the significance level is extrapolated from the two bins between these shares of
# it, as a power of p.
_NEAR_LEVEL = np.array([0.3, 0.5, 0.9])
# That power lies between these, since the density falls and has a finite integral. The standard
# error is that of a free power, which is the larger.
_POWERS = (-1.0, 0.0)
_FEWEST_COUNTED = 5  # tests behind each count that is divided by; the usual rule for a count


class Rate(NamedTuple):
    """Each part's estimate, NaN where it has none; and how far each test moves its part's."""

    value: Floats
    influence: Floats
    is_guess: Bools  # whether it hangs on where the tests typed as "< x" lie

    def lowered(self, most: Floats, part: Ints) -> Rate:
        """Capped at ``most``, with the same relative errors. ``part`` is that of each test."""
        value = np.minimum(self.value, most)
        factor = np.where(value < self.value, seg.ratio(value, self.value), 1)
        return self._replace(value=value, influence=self.influence * factor[part])


def _on_borders(t: Floats, grid: Floats) -> Floats:
    """The border above the rounded value at or below each t. A ``grid`` of 0 is no rounding."""
    step = np.where(grid > 0, grid, 1)
    return np.where(grid > 0, (np.floor(t / step + 1e-9) + 0.5 + 1e-9) * step, t)


def _tail(tests: Tests, typical_size: Floats, grid: Floats) -> Floats:
    """(2, n_parts): the range of p in which the nulls are counted."""
    cut = np.maximum(storey_lambda(typical_size), 0.5)
    plain = [(np.floor(cut * 100) + 0.5) / 100, np.ones(len(cut))]  # between two rounded values
    is_cut_and_rounded = (grid > 0) & (tests.reporting.truncation < 1)
    start = np.clip(1 - (_INTERVALS_IN_TAIL + 1) * grid, 0.5, cut)
    return np.where(is_cut_and_rounded, _on_borders(np.array([start, 1 - grid]), grid), plain)


def rate(
    column: str,
    tests: Tests,
    significant: Floats | Bools,
    limit: float,
    pi0: float | None,
    selection: Selection,
    typical_size: Floats,
    grid: Floats,
) -> Rate:
    """One rate for each family of ``tests``, which is one part of a comparison.

    Parameters
    ----------
    column : one of ``COLUMNS``
    significant : (n_tests,) array
        How much of each test is significant.
    limit : where the significant tests end, on the analysed scale
    pi0 : the share of nulls, unless it is to be estimated
    typical_size, grid : (n_parts,) arrays
        Among the parts that each is compared with: their typical size, which sets λ; and the
        coarsest rounding on the analysed scale, or 0.
    """
    n = tests.n_families
    codes = tests.codes
    is_local = column == "local_fdr_at_significance"
    low, high = tail = _tail(tests, typical_size, grid)
    edges = _on_borders(limit * _NEAR_LEVEL[:, None], grid)
    lacks_tail = ~((low < high) & (high <= 1))
    lacks_bins = ~((np.diff(edges, axis=0) > 0).all(axis=0) & (edges[2] <= limit))
    too_coarse = (lacks_tail & (pi0 is None)) | (lacks_bins & is_local)
    # Any ranges will do in the place of those that the rounding leaves no room for.
    low, high = np.where(lacks_tail, [[0.5], [1.0]], tail)
    edges = np.where(lacks_bins, limit * _NEAR_LEVEL[:, None], edges)

    def above(t: Floats) -> Floats:
        return tests.known.share_above(t) * (t < 1)[codes]

    # Beside all the tests, those in four ranges are counted: the tail, the significant, two bins.
    ranges = np.array([(low, high), (0 * low, 0 * low + limit), edges[:2], edges[1:]])
    near = [above(t) for t in edges]
    in_bins = [near[0] - near[1], near[1] - near[2]]
    shares: Floats = np.array(
        [np.ones(len(tests.x)), above(low) - above(high), significant, *in_bins]
    )
    if tests.weight is not None:
        shares = shares * tests.weight
    rows = np.array([tests.sums(one) for one in shares])
    if tests.reporting.selection_at is not None:
        # The part of a test that lies in a range has the weight of its own middle.
        start, end, _ = tests.known.ends()
        middles = ((start.clip(*own) + end.clip(*own)) / 2 for own in ranges[:, :, codes])
        shares = shares * np.array(
            [
                tests.selection_weights(selection),
                *(selection.weight(x, tests.family, tests.reporting) for x in middles),
            ]
        )
    counts = np.maximum([tests.sums(one) for one in shares], 1e-9)

    # Each rate is a product of powers of the counts. The exponents give its relative change.
    exponents = np.zeros(counts.shape)
    m = counts[0] if tests.total is None else tests.total
    if pi0 is None:
        nulls = counts[1] / (high - low)
        exponents[1] = 1
    else:
        nulls = pi0 * m
        exponents[0] = tests.total is None
    if column == "pi0":
        value = nulls / np.maximum(m, 1e-9)
        exponents[0] -= tests.total is None
    elif column == "fdr_significant":
        value = nulls * limit / counts[2]
        exponents[2] = -1
    else:
        density = counts[3:] / np.diff(edges, axis=0)
        log_middle = np.log(edges[1:] * edges[:-1] / limit**2) / 2
        apart = log_middle[1] - log_middle[0]
        power = np.log(density[1] / density[0]) / apart
        value = nulls / density[1] * np.exp(power.clip(*_POWERS) * log_middle[1])
        exponents[3:] = np.array([-log_middle[1], log_middle[0]]) / apart
    slopes = exponents * value / counts
    influence = (slopes[:, codes] * shares).sum(axis=0)
    if tests.total is None:  # otherwise the number of rows varies too
        influence -= seg.ratio(tests.sums(influence), tests.m)[codes]
    divisors = {"pi0": [0], "fdr_significant": [2]}.get(column, [3, 4])
    is_known = (rows[divisors].min(axis=0) >= _FEWEST_COUNTED) & ~too_coarse
    is_known &= (rows[1] > 0.5) | (pi0 is not None)
    excess_nulls = np.maximum(seg.ratio(nulls, m), 1) if pi0 is None else 1
    capped = np.minimum(value / excess_nulls, 1)
    is_guess = np.zeros(n, dtype=bool)
    if tests.is_bound is not None:
        bound = np.where(tests.is_bound, tests.known.ends().high, 0)
        most = SENSITIVE - 1  # for each test that is counted where they may lie
        if pi0 is None:
            is_guess |= tests.weighted_sums(bound > low[codes]) > most * rows[1]
        if is_local:
            is_guess |= tests.weighted_sums(bound > edges[0, codes]) > most * rows[3:].sum(axis=0)
    plain = Rate(np.where(is_known, value, np.nan), influence, is_guess & is_known)
    return plain.lowered(capped, codes)


def with_imputation(influence: Floats, tests: Tests) -> Floats:
    """Each test's influence, given that the censored tests are spread like the exact ones.

    If c censored tests follow k exact ones, each of those also moves c / k censored ones. So its
    deviation from their mean influence counts 1 + c / k times.
    """
    if (censored := tests.known.censored) is None:
        return influence
    low, high, _ = tests.known.ends()
    codes = tests.codes
    for rows in (censored & (high >= 1), censored & (high < 1)):
        n_censored = tests.sums(rows)
        start, end = (seg.ratio(tests.sums(x * rows), n_censored)[codes] for x in (low, high))
        is_guide = ~censored & (tests.x > start) & (tests.x <= end)
        n_guides = np.maximum(tests.sums(is_guide), 1)
        deviation = influence - (tests.sums(influence * is_guide) / n_guides)[codes]
        influence = influence + is_guide * deviation * (n_censored / n_guides)[codes]
    return influence
