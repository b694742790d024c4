"""Pseudo-labels, their isotonic regression, and q-values.

The running sum of the pseudo-labels is ``m * pi0`` times the sorted p-value. Their isotonic
regression is therefore the slope of the greatest convex minorant of p against rank, and its
blocks do not depend on pi0. Each fitted value is computed from the two ends of its block, which
keeps full relative accuracy at any magnitude.

References
----------
Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints

# A power of two that lifts subnormal gaps into the normal range, exactly, before a division.
_LIFT = 2.0**600


def pseudo_labels(sample: Sample, pi0: Floats) -> Floats:
    """The pseudo-label Y(r) = m π0 (p(r) − p(r − 1)). Tied tests share their gap equally.

    Parameters
    ----------
    sample : Sample of n points
    pi0 : (n_families,) array

    Returns
    -------
    (n,) array, in the order of ``sample.x``
    """
    points = sample.distinct()
    label = seg.differences(points.x, seg.first_indices(points.start))
    if points.rank is None:
        label *= points.each(points.m * pi0)
        return label
    weight = points.weights()
    label *= _LIFT
    label /= weight
    label *= points.each(points.m * pi0 / _LIFT)
    return label if points is sample else label.repeat(weight.astype(np.intp))


def q_values(sample: Sample, pi0: Floats) -> Floats:
    """The q-value q(r) = π0 min(1, the least m p(s) / s over s ≥ r) of each point."""
    q = sample.x * sample.each(sample.m)
    if sample.rank is None and sample.n_families == 1:  # without a second array of that size
        for first in range(0, len(q), seg.CHUNK):
            part = q[first : first + seg.CHUNK]
            part /= np.arange(first + 1.0, first + len(part) + 1)
    else:
        q /= sample.ranks()
    seg.scan(np.minimum, q, sample.start, reverse=True)
    np.minimum(q, 1.0, out=q)
    q *= sample.each(pi0)
    return q


def q_value_function(sample: Sample, pi0: Floats) -> Callable[[Floats, Ints], Floats]:
    """The q-value of the first point at or above a new p-value, and pi0 above the largest."""
    adjusted = q_values(sample, np.ones_like(pi0))

    def at(t: Floats, family: Ints) -> Floats:
        position = sample.locate(t, family)
        return pi0[family] * seg.pick(adjusted, position, position < sample.start[family + 1], 1.0)

    return at


def knots(sample: Sample) -> Sample:
    """The last point of each block. Their pseudo-labels are the isotonic fit, before the cap."""
    return sample.take(block_ends(sample))


def block_ends(sample: Sample) -> Ints:
    """The positions of the vertices of each family's convex minorant of ``x`` against rank."""
    if sample.n_families == 1 and len(sample.x) > seg.LARGE:
        index = _pava(sample)
        return index[_pool_together(sample.take(index))]
    sizes = sample.sizes
    large = (sizes > seg.LARGE).nonzero()[0]
    candidates = [sample.start[g] + _pava(sample.families(g, g + 1)) for g in large.tolist()]
    if len(large) < len(sizes) or not candidates:
        small = sizes <= seg.LARGE
        candidates.append(seg.ranges(sample.start[:-1][small], sizes[small]))
    index = candidates[0] if len(candidates) == 1 else np.sort(np.concatenate(candidates))
    return index[_pool_together(sample.take(index))]


def _pool_together(sample: Sample) -> Ints:
    """Pool every adjacent violator of every family at once, until none is left.

    The rounds number at most the size of the largest family, so this suits small ones. It also
    settles rounding in the blocks of large ones, so that fitted values never decrease.
    """
    x = sample.x * _LIFT
    rank = sample.ranks()
    index = np.arange(len(sample.x))
    first = seg.first_indices(sample.start)
    while True:
        slope = seg.differences(x, first) / seg.differences(rank, first)
        keep = np.empty(len(x), dtype=bool)
        np.less(slope[:-1], slope[1:], out=keep[:-1])
        keep[first - 1] = True
        kept = keep.nonzero()[0]
        if len(kept) == len(x):
            return index
        x = x[kept]
        rank = rank[kept]
        index = index[kept]
        first = kept.searchsorted(first)


def _pava(family: Sample) -> Ints:
    """The block ends of one family, by SciPy's pool-adjacent-violators algorithm."""
    from scipy.optimize import isotonic_regression

    gap = seg.differences(family.x, family.start[:1])
    gap *= _LIFT
    if family.rank is None:
        fit = isotonic_regression(gap)
    else:
        weight = family.weights()
        fit = isotonic_regression(gap / weight, weights=weight)
    ends: Ints = fit.blocks[1:] - 1
    return ends
