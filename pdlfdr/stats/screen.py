"""Fit one very large family without sorting it.

The isotonic fit depends only on the vertices of the greatest convex minorant of the sorted p-values
against their ranks. P-values are first counted in equal buckets. The counts bound the minorant from
above, and a bucket that lies wholly above that bound cannot hold a vertex. Only the remaining
buckets are sorted, and each run of buckets between them becomes one weighted point. Counts can be
added, so the family may arrive in pieces.

If the buckets cannot be made fine enough, a second round counts again inside the remaining ones.
The result is a *digest*: a small sample with the same fit as the family. It also keeps the points
that the checks and the estimators of pi0 use, which ``needed`` marks. A *landmark* is a p-value at
which one of those counts tests, and a *heap* is a p-value that many tests share.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.buckets import FineBuckets
from pdlfdr.stats.arrays.reporting import ROUND_VALUES, Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import histogram, selection, ties
from pdlfdr.stats.estimation import isotonic, pi0, z_histogram
from pdlfdr.stats.estimation.smooth import EDGES
from pdlfdr.stats.paper import storey_lambda

# The next two are round figures that change only the running time and the memory.
MOST_BUCKETS = 1 << 22  # One round uses at most this many buckets.
_MIN_PER_CELL = 8  # A cell of the second round should hold at least this many tests.
# A digest keeps the following numbers of distinct points, because ``checks.ties`` uses them.
N_SMALLEST = ties.N_SMALLEST  # It keeps this many at the start of a family.
AROUND = ties.NEIGHBOURS + 1  # It keeps this many at the end, and on each side of a heap.
# It keeps this many on each side of a landmark. ``ties.describe`` uses two, and keeping a third
# makes their weights exact.
_BESIDE_LANDMARK = 3

# Under selection, rows are weighted by their p-values, so a point may stand only for tests of
# nearly equal weight. A digest then keeps a point in each interval of width _LOG_CELL in log p,
# from _CELLS_FROM times the threshold upward. Within such an interval, the weight changes by about
# 1% at most.
_LOG_CELL, _CELLS_FROM = 0.002, 0.01


class Screen(NamedTuple):
    """``wanted`` marks the buckets to sort. The points of ``filler`` stand for the others."""

    wanted: Bools
    filler: Sample


def n_buckets(m: float) -> int:
    """Return a power of two near ``8 m^(2/3)``.

    Between vertices the empirical distribution strays about ``m^(1/3)`` tests from the minorant, so
    a bucket has to hold fewer than that to be ruled out.
    """
    return 1 << min(round(np.log2(8 * max(m, 1) ** (2 / 3))), MOST_BUCKETS.bit_length() - 1)


def plan(counts: Ints, m: Floats, reporting: Reporting, lower: Floats | None = None) -> Screen:
    """Choose the cells to sort: those that may hold a vertex, or a point that a check reads.

    Parameters
    ----------
    counts : (n_cells,) array of the tests in each cell. The last holds the value 1 alone.
    m : (1,) array of the family's size, absent tests included
    lower : (n_cells,) array of where each cell begins, or None for equal buckets
    """
    filled = np.flatnonzero(counts)
    if not len(filled):
        return Screen(counts > 0, Sample(np.zeros(0), np.array([0, 0]), m))
    if lower is None:
        low = filled / (len(counts) - 1)
        high = (filled + 1) / (len(counts) - 1)
    else:
        low = lower[filled]
        high = np.append(lower, np.nextafter(1, 2))[filled + 1]
    rank = counts[filled].cumsum(dtype=np.float64)
    minorant = isotonic.knots(Sample(high, np.array([0, len(rank)]), rank[-1:], rank))
    upper_bound = np.interp(rank, np.append(0, minorant.ranks()), np.append(0, minorant.x))
    keep = low <= upper_bound * (1 + 1e-12)  # The factor allows for rounding error.
    keep |= needed(Sample(high, np.array([0, len(rank)]), m, rank), reporting, rank[-1:])
    wanted = np.zeros(len(counts), dtype=bool)
    wanted[filled[keep]] = True
    ends = np.flatnonzero(~keep[:-1] & keep[1:])  # The last cell is always kept.
    skipped = np.where(keep, 0, counts[filled]).cumsum(dtype=np.float64)
    filler_x = np.nextafter(high[ends], 0)
    filler = Sample(filler_x, np.array([0, len(ends)]), skipped[-1:], skipped[ends])
    return Screen(wanted, filler)


def split(counts: Ints, m: Floats, reporting: Reporting) -> FineBuckets:
    """Cut the buckets that the first round could not rule out into cells for a second round."""
    kept = counts * plan(counts, m, reporting).wanted
    kept[-1] = 0  # The last bucket holds only the value 1, and needs no splitting.
    per_cell = max(kept.sum() / MOST_BUCKETS, _MIN_PER_CELL)
    return FineBuckets(2 ** np.ceil(np.log2(np.maximum(kept / per_cell, 1))).astype(np.intp))


def digest(x: Floats, m: Floats, reporting: Reporting) -> Sample:
    """Return a small sample with the same fit as ``x``, and the same counts at the landmarks."""
    wanted, filler = plan(buckets.count(x, n_buckets(len(x))), m, reporting)
    kept = buckets.select(x, wanted)
    kept.sort()
    exact = Sample(kept, np.array([0, len(kept)]), m)
    return exact.insert(filler) if len(filler.x) else exact


def sample_for_curves(tests: Tests, *, ranked: bool) -> Sample:
    """Return the sample, or its digest if the tests are one large family.

    ``ranked`` says that the caller will sort the tests anyway, so a small family is sorted once.
    """
    if tests.n_families != 1 or not tests.known.is_point or tests.weight is not None:
        return tests.sample
    if len(tests.x) < buckets.WORTHWHILE:
        return tests.sample if ranked else collect(tests.x, None, None, tests.m)
    return digest(tests.x, tests.m, tests.reporting)


@cache
def _fixed_landmarks(reporting: Reporting) -> Floats:
    thresholds = (*selection.usual(reporting), *filter(None, [reporting.selection_at]))
    edges = [z_histogram.landmarks(threshold, reporting) for threshold in thresholds]
    edges.append(selection.quick_edges(thresholds).ravel() / reporting.truncation)
    edges.append(ROUND_VALUES.ravel() / reporting.truncation)
    return np.unique(np.concatenate([pi0.LAMBDAS, EDGES, histogram.MARKS, *edges]).clip(max=1))


def landmarks(m: Floats, reporting: Reporting) -> Floats:
    """Return, per family, every p-value at which an estimator or a check counts tests."""
    fixed = _fixed_landmarks(reporting)
    cut = storey_lambda(m)
    return np.column_stack(
        [cut, np.maximum(2 * cut - 1, 0), np.broadcast_to(fixed, (len(m), len(fixed)))]
    )


def stride(present: Floats) -> Floats:
    """Return the spacing, in ranks, at which a digest keeps points.

    No point of a digest stands for more than twice this many tests, unless they are tied.
    """
    return np.floor(ties.least_heap(present) / 2 - 0.5)


def needed(points: Sample, reporting: Reporting, present: Floats) -> Bools:
    """Mark the distinct points, or cells, that the checks and the estimators of pi0 may use.

    The points may cover just one range of p-values in a family that has ``present`` tests.
    """
    keep = np.zeros(len(points.x), dtype=bool)
    sizes = points.sizes
    keep[seg.ranges(points.start[:-1], np.minimum(sizes, N_SMALLEST))] = True
    # The last points are kept, because a heap or a landmark may lie just inside the next range.
    keep[seg.ranges(points.start[1:] - np.minimum(sizes, AROUND), np.minimum(sizes, AROUND))] = True
    spacing = points.each(stride(present))
    rank = points.ranks()
    weight = points.weights()
    keep |= np.floor(rank / spacing) > np.floor((rank - weight) / spacing)
    if reporting.selection_at is not None:
        cell = np.log(np.maximum(points.x, _CELLS_FROM * reporting.selection_at)) // _LOG_CELL
        keep[:-1] |= cell[:-1] != cell[1:]
    family = np.flatnonzero(sizes > N_SMALLEST)[:, None]
    near = points.locate(landmarks(points.m[family[:, 0]], reporting), family, "right")
    for centres, reach in ((near, _BESIDE_LANDMARK), (np.flatnonzero(weight > spacing), AROUND)):
        for offset in range(-reach, reach + 1):
            keep[np.clip(centres + offset, 0, len(keep) - 1)] = True
    return keep
