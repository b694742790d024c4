"""The rates of ``summary`` with a common λ, so that groups of any size can be compared.

Storey's λ rises with the number of tests, and the bias of pi0 falls as λ rises. Two groups that
differ only in size would therefore seem to differ in pi0. So here all the groups in a comparison
share one λ. Each group is one family of the ``Tests``.

Given the selection, each rate is a smooth function of a few counts, and the delta method gives each
test's influence on it. A rate above 1 is then capped, and keeps its relative standard error.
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

# This module can compute these rates.
COLUMNS = ("pi0", "fdr_significant", "local_fdr_at_significance")
# If p-values are rounded and were cut off, the tail in which nulls are counted spans at least this
# many whole rounding intervals, provided that they fit above half of the cut-off. The tail leaves
# out an interval that the cut-off splits, since it is only partly observed.
_INTERVALS_IN_TAIL = 2
# The density at the significance level is extrapolated from two bins, as a power of p. The edges of
# the bins are these fractions of the level.
_NEAR_LEVEL = np.array([0.3, 0.5, 0.9])
# The exponent of that power is clipped to this range, because the density falls and has a finite
# integral. The standard error ignores the clipping, which makes it larger.
_POWERS = (-1.0, 0.0)
# A rate is given only if each count in its denominator has this many tests, which is the usual rule
# of thumb for counts.
_FEWEST_COUNTED = 5


class Rate(NamedTuple):
    """This class holds each group's estimate, or NaN, and each test's influence on it."""

    value: Floats
    influence: Floats
    # This marks the estimates that are sensitive to where the tests given as "< x" really lie.
    is_guess: Bools

    def lowered(self, cap: Floats, group: Ints) -> Rate:
        """Cap the estimates, and keep their relative standard errors.

        ``cap`` has shape (n_groups,), and ``group`` gives the group of each test.
        """
        value = np.minimum(self.value, cap)
        factor = np.where(value < self.value, seg.ratio(value, self.value), 1)
        return self._replace(value=value, influence=self.influence * factor[group])


def _on_borders(t: Floats, grid: Floats) -> Floats:
    """Move each t to the upper end of the rounding interval of the printed value below it.

    ``grid`` is the step between printed values. Where it is 0, nothing was rounded and t is kept.
    """
    step = np.where(grid > 0, grid, 1)
    return np.where(grid > 0, (np.floor(t / step + 1e-9) + 0.5 + 1e-9) * step, t)


def _tail(tests: Tests, typical_size: Floats, grid: Floats) -> Floats:
    """Return the ends of the range of p in which nulls are counted, with shape (2, n_groups)."""
    cut = np.maximum(storey_lambda(typical_size), 0.5)
    # The lower end is put halfway between two values with two decimals, so that no ties lie on it.
    usual_tail = [(np.floor(cut * 100) + 0.5) / 100, np.ones(len(cut))]
    is_cut_and_rounded = (grid > 0) & (tests.reporting.truncation < 1)
    start = np.clip(1 - (_INTERVALS_IN_TAIL + 1) * grid, 0.5, cut)
    whole_intervals = np.minimum(_on_borders(np.array([start, 1 - grid / 2]), grid), 1)
    return np.where(is_cut_and_rounded, whole_intervals, usual_tail)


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
    """Estimate one rate for each family of ``tests``, with each test's influence on it.

    With m tests and a tail (low, high] that starts near λ, the number of nulls is estimated as m0 =
    #{low < p ≤ high} / (high − low), or as pi0 · m if pi0 is given. The rates are

        pi0                         m0 / m
        fdr_significant             m0 · limit / #{p ≤ limit}
        local_fdr_at_significance   m0 / d(limit)

    where d is the number of tests per unit of p, extrapolated as a power of p from two bins below
    the limit. Each rate is a product of powers of counts, Π N(j)^a(j). By the delta method, a test
    that adds s(j) to N(j) has the influence rate · Σ a(j) s(j) / N(j).

    Parameters
    ----------
    column : one of ``COLUMNS``
    significant : (n_tests,) array
        The share of each test that is significant.
    limit : where the significant tests end, on the analysed scale
    pi0 : the share of nulls, or None to estimate it
    selection : each group's chance of reporting a test
    typical_size, grid : (n_groups,) arrays
        Both describe the set of groups that each group is compared with. Their typical size sets
        λ. ``grid`` is their coarsest rounding step on the analysed scale, or 0.

    Returns
    -------
    Rate
        ``value`` and ``is_guess`` have shape (n_groups,), and ``influence`` (n_tests,).
    """
    n = tests.n_families
    codes = tests.codes
    is_local = column == "local_fdr_at_significance"
    low, high = tail = _tail(tests, typical_size, grid)
    edges = _on_borders(limit * _NEAR_LEVEL[:, None], grid)
    lacks_tail = ~((low < high) & (high <= 1))
    lacks_bins = ~((np.diff(edges, axis=0) > 0).all(axis=0) & (edges[2] <= limit))
    too_coarse = (lacks_tail & (pi0 is None)) | (lacks_bins & is_local)
    # If the rounding is too coarse for the tail or the bins, placeholders keep the arithmetic
    # finite. Any estimate that uses them is set to NaN below.
    low, high = np.where(lacks_tail, [[0.5], [1.0]], tail)
    edges = np.where(lacks_bins, limit * _NEAR_LEVEL[:, None], edges)

    def above(t: Floats) -> Floats:
        return tests.known.share_above(t) * (t < 1)[codes]

    # There are five counts: all tests, the tail, the significant tests, and the two bins.
    ranges = np.array([(low, high), (0 * low, 0 * low + limit), edges[:2], edges[1:]])
    above_edge = [above(t) for t in edges]
    in_bins = [above_edge[0] - above_edge[1], above_edge[1] - above_edge[2]]
    shares: Floats = np.array(
        [np.ones(len(tests.x)), above(low) - above(high), significant, *in_bins]
    )
    if tests.weight is not None:
        shares = shares * tests.weight
    rows = np.array([tests.sums(share) for share in shares])
    if tests.reporting.selection_at is not None:
        # Under selection, the piece of a test's interval that lies in a range is weighted at the
        # middle of that piece.
        start, end, _ = tests.known.ends()
        middles = ((start.clip(*limits) + end.clip(*limits)) / 2 for limits in ranges[:, :, codes])
        shares = shares * np.array(
            [
                tests.selection_weights(selection),
                *(selection.weight(x, tests.family, tests.reporting) for x in middles),
            ]
        )
    counts = np.maximum([tests.sums(share) for share in shares], 1e-9)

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
        log_distance = log_middle[1] - log_middle[0]
        power = np.log(density[1] / density[0]) / log_distance
        value = nulls / density[1] * np.exp(power.clip(*_POWERS) * log_middle[1])
        exponents[3:] = np.array([-log_middle[1], log_middle[0]]) / log_distance
    slopes = exponents * value / counts
    influence = (slopes[:, codes] * shares).sum(axis=0)
    # With a given total, the number of rows is random too, so the influence is not centred.
    if tests.total is None:
        influence -= seg.ratio(tests.sums(influence), tests.m)[codes]
    divisors = {"pi0": [0], "fdr_significant": [2]}.get(column, [3, 4])
    is_known = (rows[divisors].min(axis=0) >= _FEWEST_COUNTED) & ~too_coarse
    is_known &= (rows[1] > 0.5) | (pi0 is not None)
    excess_nulls = np.maximum(seg.ratio(nulls, m), 1) if pi0 is None else 1
    capped = np.minimum(value / excess_nulls, 1)
    is_guess = np.zeros(n, dtype=bool)
    if tests.is_bound is not None:
        bound = np.where(tests.is_bound, tests.known.ends().high, 0)
        # An estimate is flagged if the censored tests that may lie in a range exceed this share of
        # the tests counted there.
        tolerated_share = SENSITIVE - 1
        if pi0 is None:
            is_guess |= tests.weighted_sums(bound > low[codes]) > tolerated_share * rows[1]
        if is_local:
            is_guess |= tests.weighted_sums(bound > edges[0, codes]) > tolerated_share * rows[
                3:
            ].sum(axis=0)
    uncapped = Rate(np.where(is_known, value, np.nan), influence, is_guess & is_known)
    return uncapped.lowered(capped, codes)


def with_imputation(influence: Floats, tests: Tests) -> Floats:
    """Adjust each test's influence for the imputation of the censored tests.

    Censored tests are distributed like the exact tests in their range. If c censored tests follow k
    exact ones, each exact test also decides where c / k censored tests lie. So with ē the mean
    influence of the k exact tests, the influence e of each becomes

        e + (c / k) (e − ē)

    ``influence`` and the result have shape (n_tests,).
    """
    if (censored := tests.known.censored) is None:
        return influence
    low, high, _ = tests.known.ends()
    codes = tests.codes
    for rows in (censored & (high >= 1), censored & (high < 1)):
        n_censored = tests.sums(rows)
        start, end = (seg.ratio(tests.sums(x * rows), n_censored)[codes] for x in (low, high))
        is_exact_in_range = ~censored & (tests.x > start) & (tests.x <= end)
        n_exact = np.maximum(tests.sums(is_exact_in_range), 1)
        deviation = influence - (tests.sums(influence * is_exact_in_range) / n_exact)[codes]
        influence = influence + is_exact_in_range * deviation * (n_censored / n_exact)[codes]
    return influence
