"""Signs that a family breaks the method's assumptions.

Each check reads counts at a few fixed p-values and the smallest distinct values, so a digest of a
family gets the same verdict as the whole. ``unit`` is the p-value that the sample's 1 stands for.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.estimation import pi0
from pdlfdr.stats.estimation.shapes import EDGES

N_SMALLEST = 21
FEW_TESTS = 50
_UPPER = np.array([0.5, 0.8, 0.99, 1.0])
# Windows of equal width in log p: two below .05 and one above, narrow and then wide.
_AROUND_05 = np.array([0.032, 0.04, 0.05, 0.0625, 0.0125, 0.025, 0.05, 0.1])
# One-sided normal deviate for about one false note in 400 per check.
_CLEAR = 2.8


def landmarks(m: Floats, unit: float) -> Floats:
    """Per family, every p-value at which an estimator or a check counts tests."""
    fixed = np.concatenate([pi0.LAMBDAS, EDGES, _UPPER, np.minimum(_AROUND_05 / unit, 1)])
    return np.column_stack([pi0.storey_lambda(m), np.broadcast_to(fixed, (len(m), len(fixed)))])


def empty_tail(sample: Sample, share: Floats) -> Bools:
    """The top of the range is empty although nulls should have filled it."""
    largest = sample.largest
    expected = share * sample.m * (1 - largest)
    return expected > np.where(largest <= pi0.storey_lambda(sample.m), 7, 15)


def rounded_zeros(sample: Sample, unit: float) -> Bools:
    """There are zeros, and the smallest other values have few decimals."""
    found: Bools = seg.pick(sample.x, sample.start[:-1], sample.sizes > 0, 1.0) == 0
    if not found.any():
        return found
    points = sample.distinct()
    family = np.flatnonzero(found)
    position = points.start[family, None] + np.arange(1, N_SMALLEST)
    value = seg.pick(points.x, position, position < points.start[family + 1, None], 1.0)
    millionths = value * unit * 1e6
    short = (value < 1) & (np.abs(millionths - millionths.round()) < 1e-7 * millionths)
    found[family] = short.sum(axis=1) >= np.maximum(2, (value < 1).sum(axis=1) / 2)
    return found


def few_values(sample: Sample) -> Bools:
    """A handful of distinct values, each shared by many tests."""
    distinct = sample.distinct().sizes
    return (distinct < N_SMALLEST) & (sample.present >= np.maximum(3 * distinct, 10))


def rises(sample: Sample) -> Bools:
    """The density is higher above 0.8, or above 0.99, than before."""
    middle, high, top = np.diff(sample.even_count(_UPPER[None])).T
    climbing = _exceeds(high + top, middle, 1.05 * 0.2 / 0.3)
    return climbing | _exceeds(top, middle + high + 10, 2.5 * 0.01 / 0.49)


def step(sample: Sample, unit: float, factor: float) -> Bools:
    """The density drops at p = .05 by more than ``factor``, beyond the slope that leads there."""
    if unit < 0.1 or sample.m.max(initial=0) < FEW_TESTS:
        return np.zeros(sample.n_families, dtype=bool)
    counts = sample.even_count(_AROUND_05[None] / unit).reshape(-1, 2, 4)
    earlier, below, above = (counts[..., 1:] - counts[..., :-1]).transpose(2, 0, 1)
    slope = np.maximum((earlier + 1) / (below + 1), 1)
    found = _exceeds(below, above, factor * np.minimum(slope, 2))
    return (found[:, 0] | found[:, 1]) & (sample.m >= FEW_TESTS)


def _exceeds(a: Floats, b: Floats, odds: Floats | float) -> Bools:
    """Whether the count ``a`` is clearly more than ``odds`` times the count ``b``."""
    return a - odds * b - (1 + odds) / 2 > _CLEAR * np.sqrt(odds * (a + b))
