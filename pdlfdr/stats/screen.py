"""Fit one very large family without sorting it.

P-values are counted in equal buckets. The counts bound the convex minorant from above, and so
rule out most buckets as homes of a vertex. Only the other buckets are sorted; each stretch
between them becomes one weighted point. Counts add up, so the family may arrive in pieces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.stats import diagnostics
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints
from pdlfdr.stats.estimation import isotonic

WORTHWHILE = 50_000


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


def _buckets(x: Floats, n: int) -> Iterator[tuple[slice, Ints]]:
    """Exact bucket numbers, in chunks that stay in the cache. The value 1 has its own bucket."""
    for first in range(0, len(x), CHUNK):
        part = slice(first, first + CHUNK)
        yield part, (x[part] * n).astype(np.intp)


def count(x: Floats, n: int) -> Ints:
    """The number of values in each bucket."""
    counts = np.zeros(n + 1, dtype=np.intp)
    for _, bucket in _buckets(x, n):
        np.add.at(counts, bucket, 1)
    return counts


def plan(counts: Ints, m: Floats, unit: float) -> Screen:
    """Keep every possible vertex, the points around each landmark, and the smallest points."""
    n = len(counts) - 1
    filled = np.flatnonzero(counts)
    if not len(filled):
        return Screen(counts > 0, Sample(np.zeros(0), np.array([0, 0]), m))
    rank = counts[filled].cumsum(dtype=np.float64)
    hull = isotonic.knots(Sample((filled + 1) / n, np.array([0, len(rank)]), rank[-1:], rank))
    bound = np.interp(rank, np.append(0, hull.ranks()), np.append(0, hull.x))
    keep = filled / n <= bound + 1e-12
    landmarks = diagnostics.landmarks(m, unit)[0]
    near = filled.searchsorted((landmarks * n).astype(np.intp))[:, None] + np.arange(-1, 2)
    keep[near.clip(0, len(keep) - 1)] = True
    keep[: diagnostics.N_SMALLEST] = True

    wanted = np.zeros(n + 1, dtype=bool)
    wanted[filled[keep]] = True
    ends = np.flatnonzero(~keep[:-1] & keep[1:])  # the last bucket is always kept
    skipped = np.where(keep, 0, counts[filled]).cumsum(dtype=np.float64)
    top = np.nextafter((filled[ends] + 1) / n, 0)
    return Screen(wanted, Sample(top, np.array([0, len(ends)]), skipped[-1:], skipped[ends]))


def select(x: Floats, wanted: Bools) -> Floats:
    """The values in the wanted buckets."""
    parts = [x[part].compress(wanted.take(b)) for part, b in _buckets(x, len(wanted) - 1)]
    return np.concatenate([x[:0], *parts])


def digest(x: Floats, m: Floats, unit: float) -> Sample:
    """A small sample with the same fit as ``x``, and the same counts at the landmarks."""
    wanted, filler = plan(count(x, n_buckets(len(x))), m, unit)
    kept = select(x, wanted)
    kept.sort()
    exact = Sample(kept, np.array([0, len(kept)]), m)
    return exact.insert(filler) if len(filler.x) else exact


def look_up(x: Floats, steps: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A step function at many values: by table, but for buckets in which it steps."""
    n = 1 << 16
    table = function(np.arange(n + 1) / n)
    table[(steps * n).astype(np.intp)] = -1
    out = np.empty(len(x))
    for part, bucket in _buckets(x, n):
        values = table.take(bucket, out=out[part], mode="clip")
        unsure = np.flatnonzero(values < 0)
        values[unsure] = function(x[part][unsure])
    return out
