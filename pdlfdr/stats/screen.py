"""Fit one very large family without sorting it.

P-values are counted in equal buckets. The counts bound the convex minorant from above, and so
rule out most buckets as homes of a vertex. Only the other buckets are sorted; each stretch
between them becomes one weighted point. Counts add up, so the family may arrive in pieces.

Where the buckets cannot be made fine enough, a second round counts again inside those that are
left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.buckets import Cells
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import digest as needs
from pdlfdr.stats.estimation import isotonic

MOST_BUCKETS = 1 << 22


class Screen(NamedTuple):
    """Which buckets to sort, and the points that stand for the rest."""

    wanted: Bools
    filler: Sample


def n_buckets(m: float) -> int:
    """A power of two near ``8 m^(2/3)``.

    Between vertices the empirical distribution strays about ``m^(1/3)`` tests from the minorant,
    so a bucket has to hold fewer than that to be ruled out.
    """
    return 1 << min(round(np.log2(8 * max(m, 1) ** (2 / 3))), MOST_BUCKETS.bit_length() - 1)


def plan(counts: Ints, m: Floats, reporting: Reporting, lower: Floats | None = None) -> Screen:
    """Keep every possible vertex, and what the checks read.

    The cells are equal buckets, or begin at ``lower``. The last one holds the value 1 alone.
    """
    filled = np.flatnonzero(counts)
    if not len(filled):
        return Screen(counts > 0, Sample(np.zeros(0), np.array([0, 0]), m))
    if lower is None:
        low, high = filled / (len(counts) - 1), (filled + 1) / (len(counts) - 1)
    else:
        low, high = lower[filled], np.append(lower, np.nextafter(1, 2))[filled + 1]
    rank = counts[filled].cumsum(dtype=np.float64)
    hull = isotonic.knots(Sample(high, np.array([0, len(rank)]), rank[-1:], rank))
    keep = low <= np.interp(rank, np.append(0, hull.ranks()), np.append(0, hull.x)) * (1 + 1e-12)
    keep |= needs.needed(Sample(high, np.array([0, len(rank)]), m, rank), reporting, rank[-1:])
    wanted = np.zeros(len(counts), dtype=bool)
    wanted[filled[keep]] = True
    ends = np.flatnonzero(~keep[:-1] & keep[1:])  # the last cell is always kept
    skipped = np.where(keep, 0, counts[filled]).cumsum(dtype=np.float64)
    return Screen(
        wanted,
        Sample(np.nextafter(high[ends], 0), np.array([0, len(ends)]), skipped[-1:], skipped[ends]),
    )


def split(counts: Ints, m: Floats, reporting: Reporting) -> Cells:
    """For a second round: the buckets that the first could not rule out, cut into finer cells."""
    kept = counts * plan(counts, m, reporting).wanted
    kept[-1] = 0  # the value 1
    each = max(kept.sum() / MOST_BUCKETS, counts.sum() ** (1 / 3) / 128, 8)
    return Cells(2 ** np.ceil(np.log2(np.maximum(kept / each, 1))).astype(np.intp))


def digest(x: Floats, m: Floats, reporting: Reporting, *, ascending: bool = False) -> Sample:
    """A small sample with the same fit as ``x``, and the same counts at the landmarks."""
    n = n_buckets(len(x))
    if ascending:
        first = np.append(x.searchsorted(np.arange(n + 1) / n), len(x))
        wanted, filler = plan(np.diff(first), m, reporting)
        kept = x[seg.ranges(first[:-1][wanted], np.diff(first)[wanted])]
    else:
        wanted, filler = plan(buckets.count(x, n), m, reporting)
        kept = buckets.select(x, wanted)
        kept.sort()
    exact = Sample(kept, np.array([0, len(kept)]), m)
    return exact.insert(filler) if len(filler.x) else exact


def sample_for_curves(tests: Tests, *, ranked: bool) -> Sample:
    """Enough to fit the curves and to write the notes. ``ranked`` tests get sorted anyway."""
    if tests.n_families != 1 or not tests.are_points:
        return tests.sample
    if len(tests.x) < buckets.WORTHWHILE:
        return tests.sample if ranked else collect(tests.x, None, None, tests.m)
    return digest(tests.sample.x if ranked else tests.x, tests.m, tests.reporting, ascending=ranked)
