"""The upper tail, from which the share of nulls is read."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, level
from pdlfdr.stats.estimation import pi0

# Each of these is compared with the range of the same width after it, which ends at 1.
RANGES = np.array([[0.2, 0.6], [0.6, 0.8], [0.8, 0.9], [0.9, 0.95]])
MARKS = np.array([0.2, 0.5, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0])
THIN = 0.35
# Hardly any nulls: an estimate under the first share of a pair, and clearly under the second.
FEW_NULLS = ((0.15, 0.3), (0.2, 0.2))
# With no more nulls than this expected above the largest p-value, no call finds the tail empty.
SURELY_NOT_EMPTY = -np.log(level(1))
# One-sided normal deviate for about one false note in 400.
_CLEAR = 2.8


def empty(sample: Sample, share: Floats, n_families: float) -> Finding:
    """The top of the range is empty although nulls should have filled it."""
    largest = sample.largest
    expected = share * sample.m * (1 - largest)
    least = -np.log(level(n_families)) + 8 * (largest > pi0.storey_lambda(sample.m))
    return Finding(expected > least, largest, largest)


def thin(sample: Sample, n_families: float) -> Finding:
    """The density at the top is a small part of that before it. Under nulls it levels off."""
    from scipy.special import betainc

    odds, allowed = 1 / (1 + THIN), level(n_families)
    result = Finding(
        np.zeros(sample.n_families, dtype=bool), *np.full((2, sample.n_families), np.nan)
    )
    # The chance is at least odds**m, so smaller families need no counting.
    large = np.flatnonzero(sample.m >= np.log(allowed) / np.log(odds))
    counts = sample.even_count(RANGES.reshape(1, -1), large)
    start, cut = counts[:, ::2], counts[:, 1::2]
    upper, before = sample.m[large, None] - cut, cut - start
    chance = betainc(np.maximum(before, 1e-9), upper + 1, odds)
    first = np.arange(len(large)), chance.argmin(axis=1)
    seen = chance[first] < allowed, RANGES[first[1], 1], seg.ratio(upper, before)[first]
    for column, values in zip(result[:3], seen, strict=True):
        column[large] = values
    return result


def few_nulls(sample: Sample, share: Floats, worth: Floats, n_families: float) -> Finding:
    """Nearly every test seems real. A null above 0.5 counts ``worth`` times toward pi0."""
    from scipy.special import betainc

    upper = sample.m - sample.even_count(MARKS[None, 1:2])[:, 0]
    found = np.zeros(len(share), dtype=bool)
    for estimate, truth in FEW_NULLS:
        chance = betainc(np.maximum(sample.m - upper, 1e-9), upper + 1, 1 - truth / 2 / worth)
        found |= (share < estimate) & (chance < level(n_families)) & (sample.m >= FEW_TESTS)
    return Finding(found, np.full(len(share), 0.5), share)


def rises(sample: Sample) -> Bools:
    """The density is higher above 0.8, or above 0.99, than before."""
    middle, high, top = np.diff(sample.even_count(MARKS[None, [1, 3, 6, 7]])).T
    climbing = _exceeds(high + top, middle, 1.05 * 0.2 / 0.3)
    return climbing | _exceeds(top, middle + high + 10, 2.5 * 0.01 / 0.49)


def _exceeds(a: Floats, b: Floats, odds: float) -> Bools:
    """Whether the count ``a`` is clearly more than ``odds`` times the count ``b``."""
    return a - odds * b - (1 + odds) / 2 > _CLEAR * np.sqrt(odds * (a + b))
