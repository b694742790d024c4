"""What a digest of a family must keep, beside the vertices of its fit."""

from __future__ import annotations

from functools import cache

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import heaps, tails, thresholds
from pdlfdr.stats.estimation import density_step, pi0
from pdlfdr.stats.estimation.shapes import EDGES
from pdlfdr.stats.paper import storey_lambda

# The points at each end of a family, and those on each side of a landmark or a heap.
N_SMALLEST = heaps.N_SMALLEST
AROUND = heaps.NEIGHBOURS + 1
_BESIDE_LANDMARK = 3  # ties.describe reads two, and a third makes their weights exact


@cache
def _fixed(reporting: Reporting) -> Floats:
    levels = [*thresholds.usual(reporting), *filter(None, [reporting.selection_at])]
    reportings = (reporting, density_step.as_printed(reporting))
    edges = [density_step.bins(at, own).edges for at in levels for own in reportings]
    if (at := reporting.selection_at) is not None:
        edges += [density_step.bins(at, own, density_step.RAMP_REACH).edges for own in reportings]
    edges.append(np.minimum(density_step.ROUND_VALUES.ravel() / reporting.truncation, 1))
    return np.unique(np.concatenate([pi0.LAMBDAS, EDGES, tails.MARKS, *edges]))


def landmarks(m: Floats, reporting: Reporting) -> Floats:
    """Per family, every p-value at which an estimator or a check counts tests."""
    fixed, cut = _fixed(reporting), storey_lambda(m)
    return np.column_stack(
        [cut, np.maximum(2 * cut - 1, 0), np.broadcast_to(fixed, (len(m), len(fixed)))]
    )


def stride(present: Floats) -> Floats:
    """No point of a digest stands for more than twice this many tests, unless they are tied."""
    return np.floor(heaps.least_heap(present) / 2 - 0.5)


def needed(points: Sample, reporting: Reporting, present: Floats) -> Bools:
    """Which of these distinct points, or cells, the checks and the estimators of pi0 can read.

    The points may be a range of a larger family, which has ``present`` tests.
    """
    keep, sizes = np.zeros(len(points.x), dtype=bool), points.sizes
    keep[seg.ranges(points.start[:-1], np.minimum(sizes, N_SMALLEST))] = True
    # A heap or a landmark may lie just across the border, in the next range.
    keep[seg.ranges(points.start[1:] - np.minimum(sizes, AROUND), np.minimum(sizes, AROUND))] = True
    every, rank, weight = points.each(stride(present)), points.ranks(), points.weights()
    keep |= rank // every > (rank - weight) // every
    family = np.flatnonzero(sizes > N_SMALLEST)[:, None]
    near = points.locate(landmarks(points.m[family[:, 0]], reporting), family, "right")
    for centres, reach in ((near, _BESIDE_LANDMARK), (np.flatnonzero(weight > every), AROUND)):
        for offset in range(-reach, reach + 1):
            keep[np.clip(centres + offset, 0, len(keep) - 1)] = True
    return keep
