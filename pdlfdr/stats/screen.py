"""Fit one very large family without sorting it.

P-values are counted in equal buckets. The counts bound the convex minorant from above, and so
rule out most buckets as homes of a vertex. Only the other buckets are sorted; each stretch
between them becomes one weighted point. Counts add up, so the family may arrive in pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import digest as needs
from pdlfdr.stats.estimation import isotonic


class Screen(NamedTuple):
    """Which buckets to sort, and the points that stand for the rest."""

    wanted: Bools
    filler: Sample


def n_buckets(m: float) -> int:
    """A power of two near ``8 m^(2/3)``.

    Between vertices the empirical distribution strays about ``m^(1/3)`` tests from the minorant,
    so a bucket has to hold fewer than that to be ruled out.
    """
    return 1 << min(round(np.log2(8 * max(m, 1) ** (2 / 3))), 22)


def plan(counts: Ints, m: Floats, scale: Scale) -> Screen:
    """Keep every possible vertex, and what the checks read."""
    n = len(counts) - 1
    filled = np.flatnonzero(counts)
    if not len(filled):
        return Screen(counts > 0, Sample(np.zeros(0), np.array([0, 0]), m))
    rank = counts[filled].cumsum(dtype=np.float64)
    hull = isotonic.knots(Sample((filled + 1) / n, np.array([0, len(rank)]), rank[-1:], rank))
    bound = np.interp(rank, np.append(0, hull.ranks()), np.append(0, hull.x))
    keep = filled / n <= bound + 1e-12
    landmarks = needs.landmarks(m, scale)[0]
    near = filled.searchsorted((landmarks * n).astype(np.intp))[:, None] + np.arange(-3, 4)
    keep[near.clip(0, len(keep) - 1)] = True
    keep[: needs.N_SMALLEST] = True
    stride = needs.stride(rank[-1:])
    keep[1:] |= rank[1:] // stride > rank[:-1] // stride
    heavy = np.flatnonzero(counts[filled] > stride)[:, None] + np.arange(
        -needs.AROUND, needs.AROUND + 1
    )
    keep[heavy.clip(0, len(keep) - 1)] = True

    wanted = np.zeros(n + 1, dtype=bool)
    wanted[filled[keep]] = True
    ends = np.flatnonzero(~keep[:-1] & keep[1:])  # the last bucket is always kept
    skipped = np.where(keep, 0, counts[filled]).cumsum(dtype=np.float64)
    top = np.nextafter((filled[ends] + 1) / n, 0)
    return Screen(wanted, Sample(top, np.array([0, len(ends)]), skipped[-1:], skipped[ends]))


def digest(x: Floats, m: Floats, scale: Scale, *, ascending: bool = False) -> Sample:
    """A small sample with the same fit as ``x``, and the same counts at the landmarks."""
    n = n_buckets(len(x))
    if ascending:
        first = np.append(x.searchsorted(np.arange(n + 1) / n), len(x))
        wanted, filler = plan(np.diff(first), m, scale)
        kept = x[seg.ranges(first[:-1][wanted], np.diff(first)[wanted])]
    else:
        wanted, filler = plan(buckets.count(x, n), m, scale)
        kept = buckets.select(x, wanted)
        kept.sort()
    exact = Sample(kept, np.array([0, len(kept)]), m)
    return exact.insert(filler) if len(filler.x) else exact


def sample_for_curves(tests: Tests, *, ranked: bool) -> Sample:
    """Enough to fit the curves and to write the notes. ``ranked`` tests get sorted anyway."""
    if tests.n_families != 1 or tests.above is not None:
        return tests.sample
    if len(tests.x) < buckets.WORTHWHILE:
        return tests.sample if ranked else collect(tests.x, None, None, tests.m)
    return digest(tests.sample.x if ranked else tests.x, tests.m, tests.scale, ascending=ranked)
