"""Statistics of the histogram of p-values, which show filtering and non-uniform nulls.

Null p-values are uniform, and real effects give small ones. So the histogram should fall and then
level off toward 1. Unless a function says otherwise, its arrays have shape (n_families,), m is a
family's number of tests, and ``allowed`` is a significance level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.checks.finding import FEW_TESTS, AtPValue
from pdlfdr.stats.estimation import pi0
from pdlfdr.stats.paper import ALPHA, storey_lambda

# Each of these ranges is compared with the range of the same width after it, which ends at 1.
RANGES = np.array([[0.2, 0.6], [0.6, 0.8], [0.8, 0.9], [0.9, 0.95]])
MARKS = np.array([0.2, 0.5, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0])
# A tail is thin if its density is under THIN times the density before it. Both THIN and FEW_NULLS
# pass the clean simulations of tests/benchmarks/alarms.py, whose pi0 goes down to 0.3.
THIN = 0.35
# For either pair (a, b), nulls are too few if pi0 is estimated under a, and is clearly under b.
FEW_NULLS = ((0.15, 0.3), (0.2, 0.2))
# A short gap below 1 harms pi0 little. It is reported only if its chance is under the level by a
# further factor of exp(_SHORT_GAP).
_SHORT_GAP = 8
# A histogram rises if its density is _RISE times as high above 0.8 as before, or _SPIKE times as
# high above 0.99. These and the next two constants change notes, but no estimate.
_RISE, _SPIKE = 1.05, 2.5
# A tail is level if its density above 0.8 exceeds _LEVEL times its density from 0.5 to 0.8, and
# implies a pi0 above _LEAST_PI0.
_LEVEL, _LEAST_PI0 = 0.8, 0.3
# This one-sided normal deviate gives about one false note in 400.
_CLEAR = 2.8
# Ties at a larger smallest p-value may come from a permutation test, in which all strong effects
# reach the same minimum.
_TINY_P = 1e-5


def is_decisive(body: Floats | float, m: Floats | float, share: Floats | float) -> Bools:
    """Return whether the tests with p from 0.2 to 0.5 would be discoveries.

    ``body`` counts those tests, and ``share`` is pi0. Their share of nulls is pi0 * m * 0.3 / body,
    which is compared with the default alpha.
    """
    return np.asarray(share * m * 0.3 <= ALPHA * body)


@dataclass
class ThinAbove(AtPValue):
    relative_density: Floats  # This is the density above p, over the density before it.


@dataclass
class LowPi0(AtPValue):
    pi0: Floats


def empty(
    sample: Sample, share: Floats, dispersion: Floats, allowed: Floats, is_strict: Bools
) -> Bools:
    """Return the families whose largest p-value is too small for their number of nulls.

    With ``share`` for pi0, the expected number of independent nulls above the largest p-value is

        expected = share * m * (1 - largest) / dispersion,

    and the chance that there is none is exp(-expected). That chance is compared with ``allowed``.
    Where ``is_strict``, a short gap, which begins above Storey's λ, must be far less likely.
    """
    largest = sample.largest
    expected = share * sample.m * (1 - largest) / dispersion
    is_short = (largest > storey_lambda(sample.m)) & is_strict
    return np.asarray(expected > _SHORT_GAP * is_short - np.log(allowed))


def has_hump(sample: Sample) -> Bools:
    """Return whether the density is clearly lower under p = 0.2 than from 0.2 to 0.9.

    No filter on p has that effect, since a filter removes large p-values.
    """
    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return exceeds(middle, low, 0.7 / 0.2)


def hump_p_value(sample: Sample) -> Floats:
    """The chance of so few p-values under 0.2, among those under 0.9, if all were uniform."""
    from scipy.special import betainc

    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return np.asarray(betainc(np.maximum(middle, 1e-9), low + 1, 0.7 / 0.9))


def levels_off(sample: Sample) -> Bools:
    """Return whether the p-values under 1 are largely null, with a level upper tail."""
    middle, high = np.diff(sample.count(np.array([[0.5, 0.8, 1.0]]), "left")).T
    ones = sample.present - sample.count(np.ones((1, 1)), "left")[:, 0]
    is_level: Bools = (high / 0.2 > _LEVEL * middle / 0.3) & (
        high / 0.2 > _LEAST_PI0 * (sample.m - ones)
    )
    return is_level


def thin(sample: Sample, dispersion: Floats, allowed: Floats) -> ThinAbove:
    """Test whether the density near 1 is under ``THIN`` times the density before it.

    Each range of ``RANGES`` is followed by an equally wide range that ends at 1. Let ``before`` and
    ``upper`` be their counts, divided by ``dispersion``. If the ratio of the densities were
    ``THIN``, the chance of so few tests in the upper range would be

        P(X ≤ upper),  for X ~ Binomial(before + upper, THIN / (1 + THIN)).

    The result describes the range with the smallest chance, and marks the families in which that
    chance is under ``allowed``.
    """
    from scipy.special import betainc

    share_before = 1 / (1 + THIN)
    result = ThinAbove(
        np.zeros(sample.n_families, dtype=bool), *np.full((2, sample.n_families), np.nan)
    )
    # The chance is at least share_before**m, so smaller families need not be counted.
    large = np.flatnonzero(sample.m >= np.log(allowed) / np.log(share_before))
    counts = sample.even_count(RANGES.reshape(1, -1), large)
    start = counts[:, ::2]
    cut = counts[:, 1::2]
    upper, before = np.array([sample.m[large, None] - cut, cut - start]) / dispersion[large, None]
    chance = betainc(np.maximum(before, 1e-9), upper + 1, share_before)
    most_significant = np.arange(len(large)), chance.argmin(axis=1)
    figures = (
        chance[most_significant] < allowed[large],
        RANGES[most_significant[1], 1],
        seg.ratio(upper, before)[most_significant],
    )
    for column, values in zip(result.arrays.values(), figures, strict=True):
        column[large] = values
    return result


def few_nulls(sample: Sample, share: Floats, weight: Floats | float, allowed: float) -> LowPi0:
    """Test whether pi0 is so low that nearly every test seems to be a real effect.

    ``share`` is the estimate of pi0. Under selection, each p-value above 0.5 stands for ``weight``
    tests. If pi0 were b, the number of p-values above 0.5 would be at least

        X ~ Binomial(m, b / (2 * weight)).

    A family is marked if, for a pair (a, b) of ``FEW_NULLS``, its estimate is under a, and the
    chance that X is at most the observed number is under ``allowed``.
    """
    from scipy.special import betainc

    upper = sample.m - sample.even_count(MARKS[None, 1:2])[:, 0]
    has_few_nulls = np.zeros(len(share), dtype=bool)
    for estimate_limit, tested_pi0 in FEW_NULLS:
        chance = betainc(np.maximum(sample.m - upper, 1e-9), upper + 1, 1 - tested_pi0 / 2 / weight)
        has_few_nulls |= (share < estimate_limit) & (chance < allowed) & (sample.m >= FEW_TESTS)
    return LowPi0(has_few_nulls, np.full(len(share), 0.5), share)


def rises(sample: Sample) -> Bools:
    """Return whether the density is clearly higher above 0.8, or above 0.99, than before."""
    middle, high, near_one = np.diff(sample.even_count(MARKS[None, [1, 3, 6, 7]])).T
    climbing = exceeds(high + near_one, middle, _RISE * 0.2 / 0.3)
    return climbing | exceeds(near_one, middle + high + 10, _SPIKE * 0.01 / 0.49)


def lone_floor(points: Sample, least: Floats, truncation: float) -> tuple[Floats, Floats]:
    """Return each family's smallest p-value, and the size of a lone heap there, or 0.

    A cap on strong results has other results just short of it, but a fill value does not. A result
    is just short if its z is at least three quarters of the heap's z, as in
    ``Statistics.far_heaps``. ``least`` is the smallest number of tests that makes a heap.
    """
    family = np.arange(points.n_families)
    smallest = points.x_at(points.start[:-1], family, 1.0, 1.0)
    reach = p_value(0.75 * z_score(np.maximum(smallest * truncation, 1e-300))) / truncation
    tied, near = np.diff(points.count(np.column_stack([smallest, reach])), prepend=0).T
    is_tiny = (smallest > 0) & (smallest * truncation < _TINY_P)
    return smallest, tied * (is_tiny & (tied >= least) & (near < 0.2 * tied))


def rises_after(sample: Sample, p: float) -> Bools:
    """The density is clearly higher from p to 2p than from p / 2 to p."""
    before, after = np.diff(sample.even_count(p * np.array([[0.5, 1, 2]]))).T
    return exceeds(after, before, 2.0)


def exceeds(a: Floats, b: Floats, odds: float) -> Bools:
    """Return whether the count ``a`` is clearly more than ``odds`` times the count ``b``.

    This is the normal approximation to the binomial test, with a continuity correction:

        (a - odds * b - (1 + odds) / 2) / sqrt(odds * (a + b)) > 2.8
    """
    return a - odds * b - (1 + odds) / 2 > _CLEAR * np.sqrt(odds * (a + b))


def share_if_cut(sample: Sample, reporting: Reporting, cut: Floats) -> Floats:
    """Each family's share of nulls among p ≤ cut, as ``selected_below`` would estimate it."""
    null_share = np.ones(len(cut))
    for threshold in np.unique(cut[cut > 0]).tolist():
        points = sample.distinct()
        kept = points.take(np.flatnonzero(points.x <= reporting.limit(threshold)))
        below = Sample(np.minimum(kept.x / threshold, 1), kept.start, kept.present, kept.rank)
        cut_reporting = replace(reporting, selected_below=threshold, selection_at=None)
        null_share = np.where(
            cut == threshold, pi0.storey(below, cut_reporting, below.m).value, null_share
        )
    return null_share
