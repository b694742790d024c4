"""Signs in the upper tail of the histogram of p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.checks.finding import FEW_TESTS, AtPValue
from pdlfdr.stats.estimation import pi0
from pdlfdr.stats.paper import ALPHA, storey_lambda

# Each of these is compared with the range of the same width after it, which ends at 1.
RANGES = np.array([[0.2, 0.6], [0.6, 0.8], [0.8, 0.9], [0.9, 0.95]])
MARKS = np.array([0.2, 0.5, 0.6, 0.8, 0.9, 0.95, 0.99, 1.0])
# A tail is thin under this share of the density before it; and there are hardly any nulls if pi0 is
# estimated under the first of a pair, and is clearly under the second. Both pass the clean models
# of tests/benchmarks/alarms.py, whose pi0 goes down to 0.3.
THIN = 0.35
FEW_NULLS = ((0.15, 0.3), (0.2, 0.2))
# A short gap below 1 harms pi0 little, so it must be e to this power less likely to be reported.
_SHORT_GAP = 8
# A histogram rises if it is so many times higher above 0.8, or above 0.99, than before. These and
# the next two change notes and wording, but no estimate.
_RISE, _SPIKE = 1.05, 2.5
# A tail is level if its last part is this share as high as the one before, and pi0 is at least so.
_LEVEL, _LEAST_PI0 = 0.8, 0.3
# One-sided normal deviate for about one false note in 400.
_CLEAR = 2.8
# How a list ends is read from so many halvings of p. Their first must hold this share of the
# fullest, and the end is abrupt if it holds so many tests. Round figures.
_HALVINGS, _FILLED, _ABRUPT = 8, 0.1, 10
_TINY_P = 1e-5  # a larger floor may be that of permutations, which strong effects all reach
_IN_GAP = 4  # the tests that may be expected above the largest p-value, and under the cut-off


def is_decisive(body: Floats | float, m: Floats | float, share: Floats | float) -> Bools:
    """Whether the ``body`` tests, those with p from 0.2 to 0.5, would be discoveries."""
    return np.asarray(share * m * 0.3 <= ALPHA * body)


@dataclass
class ThinAbove(AtPValue):
    relative_density: Floats  # above p, over that before it


@dataclass
class LowPi0(AtPValue):
    pi0: Floats


def empty(
    sample: Sample, share: Floats, dispersion: Floats, allowed: Floats, is_strict: Bools
) -> Bools:
    """The top of the range is empty although nulls should have filled it.

    Where ``is_strict``, a short gap must be much less likely than ``allowed``.
    """
    largest = sample.largest
    expected = share * sample.m * (1 - largest) / dispersion
    is_short = (largest > storey_lambda(sample.m)) & is_strict
    return np.asarray(expected > _SHORT_GAP * is_short - np.log(allowed))


def has_hump(sample: Sample) -> Bools:
    """Small p-values are scarcer than middling ones, which no filter brings about."""
    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return _exceeds(middle, low, 0.7 / 0.2)


def hump_p_value(sample: Sample) -> Floats:
    """The chance of so few p-values under 0.2, among those under 0.9, if all were uniform."""
    from scipy.special import betainc

    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return np.asarray(betainc(np.maximum(middle, 1e-9), low + 1, 0.7 / 0.9))


@dataclass
class ListEnd(AtPValue):
    """``p`` is the largest p-value."""

    cut: Floats  # a round cut-off that the list fills, on the original scale; or NaN
    is_abrupt: Bools  # whether many tests lie just under it


def list_end(sample: Sample, where: Bools, truncation: float) -> ListEnd:
    """How each of these families' lists ends.

    The tests are counted in each halving of p below the largest. If the first holds few beside the
    others, the list ends with stragglers or fades out, and no cut-off describes it. Otherwise the
    cut-off is the roundest number above the largest p-value whose gap would hold few tests.
    """
    largest = sample.largest
    cut = np.full(len(where), np.nan)
    is_abrupt = np.zeros(len(where), dtype=bool)
    family = np.flatnonzero(where & (largest > 0))
    counts = -np.diff(
        sample.count(largest[family, None] / 2.0 ** np.arange(_HALVINGS), family=family)
    )
    for g, own in zip(family.tolist(), counts, strict=True):
        if own[0] >= _FILLED * own.max():
            end = largest[g] * truncation
            n_near = np.diff(
                sample.count(largest[g, None, None] * [0.8, 1], family=np.array([g]))
            ).item()
            cut[g] = _round_cut(end, end * (1 + _IN_GAP * 0.2 / max(n_near, 1)))
            is_abrupt[g] = own[0] >= _ABRUPT
    return ListEnd(where, largest, np.where(cut < truncation, cut, np.nan), is_abrupt)


def _round_cut(low: float, high: float) -> float:
    """The number from low to high that has the fewest digits. 1 and 5 are rounder than the rest."""
    exponent = int(np.floor(np.log10(low)))
    for shift, unit in [(0, 5), *((-digits, 1) for digits in range(4))]:
        multiples = int(np.ceil(float(Decimal(low).scaleb(-exponent - shift)) / unit - 1e-9))
        if low <= (cut := float(f"{multiples * unit}e{exponent + shift}")) <= high:
            return cut
    return float(low)


def levels_off(sample: Sample) -> Bools:
    """Apart from any ones, the tests are mostly null, with a level upper tail."""
    middle, high = np.diff(sample.count(np.array([[0.5, 0.8, 1.0]]), "left")).T
    ones = sample.present - sample.count(np.ones((1, 1)), "left")[:, 0]
    found: Bools = (high / 0.2 > _LEVEL * middle / 0.3) & (
        high / 0.2 > _LEAST_PI0 * (sample.m - ones)
    )
    return found


def thin(sample: Sample, dispersion: Floats, allowed: Floats) -> ThinAbove:
    """The density at the top is a small part of that before it. Under nulls it levels off."""
    from scipy.special import betainc

    odds = 1 / (1 + THIN)
    result = ThinAbove(
        np.zeros(sample.n_families, dtype=bool), *np.full((2, sample.n_families), np.nan)
    )
    # The chance is at least odds**m, so smaller families need no counting.
    large = np.flatnonzero(sample.m >= np.log(allowed) / np.log(odds))
    counts = sample.even_count(RANGES.reshape(1, -1), large)
    start = counts[:, ::2]
    cut = counts[:, 1::2]
    upper, before = np.array([sample.m[large, None] - cut, cut - start]) / dispersion[large, None]
    chance = betainc(np.maximum(before, 1e-9), upper + 1, odds)
    first = np.arange(len(large)), chance.argmin(axis=1)
    seen = chance[first] < allowed[large], RANGES[first[1], 1], seg.ratio(upper, before)[first]
    for column, values in zip(result.arrays.values(), seen, strict=True):
        column[large] = values
    return result


def few_nulls(sample: Sample, share: Floats, weight: Floats | float, allowed: float) -> LowPi0:
    """Nearly every test seems real. A null above 0.5 counts ``weight`` times toward pi0."""
    from scipy.special import betainc

    upper = sample.m - sample.even_count(MARKS[None, 1:2])[:, 0]
    found = np.zeros(len(share), dtype=bool)
    for estimate, truth in FEW_NULLS:
        chance = betainc(np.maximum(sample.m - upper, 1e-9), upper + 1, 1 - truth / 2 / weight)
        found |= (share < estimate) & (chance < allowed) & (sample.m >= FEW_TESTS)
    return LowPi0(found, np.full(len(share), 0.5), share)


def rises(sample: Sample) -> Bools:
    """The density is higher above 0.8, or above 0.99, than before."""
    middle, high, top = np.diff(sample.even_count(MARKS[None, [1, 3, 6, 7]])).T
    climbing = _exceeds(high + top, middle, _RISE * 0.2 / 0.3)
    return climbing | _exceeds(top, middle + high + 10, _SPIKE * 0.01 / 0.49)


def lone_floor(points: Sample, least: Floats, truncation: float) -> tuple[Floats, Floats]:
    """Each family's smallest p-value; and its tests, if they are a heap that stands apart, or 0.

    A cap on strong results has other results just short of it, and a fill value has not. "Just
    short" is three quarters of its z or more, as in ``Statistics.far_heaps``.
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
    return _exceeds(after, before, 2.0)


def _exceeds(a: Floats, b: Floats, odds: float) -> Bools:
    """Whether the count ``a`` is clearly more than ``odds`` times the count ``b``."""
    return a - odds * b - (1 + odds) / 2 > _CLEAR * np.sqrt(odds * (a + b))


def share_if_cut(sample: Sample, reporting: Reporting, cut: Floats) -> Floats:
    """Each family's share of nulls among p ≤ cut, as ``selected_below`` would estimate it."""
    found = np.ones(len(cut))
    for at in np.unique(cut[cut > 0]).tolist():
        points = sample.distinct()
        kept = points.take(np.flatnonzero(points.x <= reporting.limit(at)))
        below = Sample(np.minimum(kept.x / at, 1), kept.start, kept.present, kept.rank)
        own = replace(reporting, selected_below=at, selection_at=None)
        found = np.where(cut == at, pi0.storey(below, own, below.m).value, found)
    return found
