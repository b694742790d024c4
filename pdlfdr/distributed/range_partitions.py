"""Exact statistics for a sample that is cut into range partitions: ranges of (family, p-value).

A family's isotonic fit depends only on the vertices of the convex minorant of its sorted p-values
against their ranks. Such a vertex is also a vertex within its own range partition. So ``thin``
keeps a few points of each partition, and together these form a *digest* that has the same fit as
the full sample. ``in_context`` sets a partition among the digest's other points, which gives its
tests their true ranks and neighbours.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdlfdr.stats import screen
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.estimation import isotonic

# About this many points of each sorted partition are used to place the borders between ranges. The
# figure changes no result.
_PROBES = 512

_SHORT = 10_000  # A range with at most this many points is short. They take 160 kB.


class Piece(NamedTuple):
    """Points that are sent between tasks.

    ``family`` is ``ONLY`` if there are no groups, and ``weight`` is None if there are no ties.
    """

    x: Floats
    family: Ints
    weight: Floats | None


def piece(run: Sample, index: Ints) -> Piece:
    """Some of a sample's points, each with its own weight."""
    family = seg.ONLY if run.n_families == 1 else run.start.searchsorted(index, "right") - 1
    if run.rank is None:
        return Piece(run.x[index], family, None)
    return Piece(run.x[index], family, run.rank[index] - run.rank_before(index, family))


def join(pieces: Sequence[Piece], m: Floats) -> Sample:
    """Sort pieces into one sample of distinct points."""
    weight = None
    if any(item.weight is not None for item in pieces):
        parts = [np.ones(len(item.x)) if item.weight is None else item.weight for item in pieces]
        weight = np.concatenate(parts)
    family = None if len(m) == 1 else np.concatenate([item.family for item in pieces])
    return collect(np.concatenate([item.x for item in pieces]), family, weight, m).distinct()


def probe(run: Sample) -> Piece:
    """A few evenly spaced points, each weighted by the number of points that it stands for."""
    stride = max(len(run.x) // _PROBES, 1)
    probes = piece(run, np.arange(stride // 2, len(run.x), stride))
    return probes._replace(weight=np.full(len(probes.x), float(stride)))


def borders(probes: Sequence[Piece], m: Floats, n_ranges: int) -> tuple[Floats, Ints]:
    """The upper ends of all ranges but the last, such that they hold equally many points."""
    points = join(probes, m)
    total = points.weights().cumsum()
    if not len(total):
        return np.zeros(0), np.zeros(0, dtype=np.intp)
    index = total.searchsorted(total[-1] * np.arange(1, n_ranges) / n_ranges)
    return points.x[index], seg.group_ids(points.start)[index]


def cut(run: Sample, ends: tuple[Floats, Ints], n_ranges: int) -> list[Piece]:
    """One piece of a sorted sample for each range partition."""
    edges = np.full(n_ranges + 1, len(run.x))
    edges[0] = 0
    edges[1 : len(ends[0]) + 1] = run.locate(*ends, "right")
    return [piece(run, np.arange(first, stop)) for first, stop in pairwise(edges)]


def thin(range_partition: Sample, reporting: Reporting, present: Floats) -> Piece:
    """Keep the points that a fit or a check can depend on, weighted for the dropped points."""
    # The points' ranks in the full sample are unknown here. Raising their local ranks by the
    # family's size m, which is an upper bound, loses no vertex.
    raised = range_partition.ranks() + range_partition.each(range_partition.m)
    keep = screen.needed(range_partition, reporting, present)
    keep[isotonic.block_ends(replace(range_partition, rank=raised))] = True
    # Under gradual selection, thinning changes the weights a little. It saves nothing in a short
    # range, so there all points are kept.
    keep |= reporting.selection_at is not None and len(keep) <= _SHORT
    kept = range_partition.take(np.flatnonzero(keep))
    return piece(kept, np.arange(len(kept.x)))


def in_context(range_partition: Sample, digest: Sample) -> Sample:
    """The range partition's points, among those of the digest that lie outside it."""
    family = seg.group_ids(digest.start)
    filled = range_partition.sizes > 0
    smallest = seg.pick(range_partition.x, range_partition.start[:-1], filled, np.nan)
    outside = ~((digest.x >= smallest[family]) & (digest.x <= range_partition.largest[family]))
    return range_partition.insert(join([piece(digest, np.flatnonzero(outside))], range_partition.m))


def pick(sample: Sample, values: Mapping[str, Floats], asked: Piece) -> dict[str, Floats]:
    """The values at some of the sample's points; NaN for a point that it lacks."""
    at = sample.locate(asked.x, asked.family)
    known = seg.pick(sample.x, at, at < sample.start[asked.family + 1], np.nan) == asked.x
    return {name: seg.pick(column, at, known, np.nan) for name, column in values.items()}
