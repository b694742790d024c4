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

# A gap between tiny p-values can be subnormal, and would lose digits in a division. It is first
# multiplied by this power of two, which is exact.
_LIFT = 2.0**600


def pseudo_labels(sample: Sample, pi0: Floats) -> Floats:
    """Return the pseudo-label Y(r) = m π0 (p(r) − p(r − 1)). Tied tests share their gap equally.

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
    """Return the q-value of each point, as an (n,) array in the order of ``sample.x``.

        q(r) = π0 min(1, min over s ≥ r of m p(s) / s)

    Here p(s) is the p-value of rank s in a family of m tests. ``pi0`` has shape (n_families,).
    """
    q = sample.x * sample.each(sample.m)
    q /= sample.ranks()
    seg.scan(np.minimum, q, sample.start, reverse=True)
    np.minimum(q, 1.0, out=q)
    q *= sample.each(pi0)
    return q


def q_value_function(sample: Sample, pi0: Floats) -> Callable[[Floats, Ints], Floats]:
    """Return a function that gives q-values to new p-values.

    A new p-value gets the q-value of the first point at or above it, or pi0 if there is none.
    """
    adjusted = q_values(sample, np.ones_like(pi0))

    def at(t: Floats, family: Ints) -> Floats:
        position = sample.locate(t, family)
        return pi0[family] * seg.pick(adjusted, position, position < sample.start[family + 1], 1.0)

    return at


def knots(sample: Sample) -> Sample:
    """Return the last point of each *block*, a run of tests with one fitted value.

    The pseudo-labels of these points are the isotonic fit, before it is capped at 1.
    """
    return sample.take(block_ends(sample))


def block_ends(sample: Sample) -> Ints:
    """Return the positions of the vertices of each family's convex minorant of ``x``
    against rank.
    """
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
    """Return the block ends, by pooling the adjacent violators of all families at once.

    Each round merges every pair of neighbouring blocks whose slope does not rise. There can be as
    many rounds as the largest family has points, so this suits small families. It is also run on
    SciPy's blocks for large families, where rounding error could leave a fitted value below the
    previous one.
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
    """Return the block ends of one family, by SciPy's pool-adjacent-violators algorithm."""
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
