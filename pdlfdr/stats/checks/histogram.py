"""Signs in the histogram of p-values: in its upper tail, and at thresholds of significance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, alarm_z, level
from pdlfdr.stats.estimation import density_step, pi0
from pdlfdr.stats.estimation.density_step import Step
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
# With no more nulls than this expected above the largest p-value, no call finds the tail empty.
SURELY_NOT_EMPTY = -np.log(level(1))
# Where discoveries reach into the body of the histogram, they all rest on the tail, and a weaker
# sign is enough. tests/benchmarks/alarms.py measures the false alarms that this level brings.
_LEVEL_IF_DECISIVE = 0.015
# One-sided normal deviate for about one false note in 400.
_CLEAR = 2.8


def is_decisive(body: Floats, m: Floats, share: Floats) -> Bools:
    """Whether the ``body`` tests, those with p from 0.2 to 0.5, would be discoveries."""
    return share * m * 0.3 <= ALPHA * body


def levels(sample: Sample, share: Floats, n_families: float) -> Floats:
    """The significance level of each family's tail checks."""
    body = np.diff(sample.even_count(MARKS[None, :2]))[:, 0]
    decisive = is_decisive(body, sample.m, share) & (sample.m >= FEW_TESTS)
    return np.where(decisive, _LEVEL_IF_DECISIVE / max(n_families, 1), level(n_families))


def empty(sample: Sample, share: Floats, dispersion: Floats, allowed: Floats) -> Finding:
    """The top of the range is empty although nulls should have filled it."""
    largest = sample.largest
    expected = share * sample.m * (1 - largest) / dispersion
    inside = (largest > storey_lambda(sample.m)) & (allowed <= level(1))
    return Finding(expected > _SHORT_GAP * inside - np.log(allowed), largest, largest)


def has_hump(sample: Sample) -> Bools:
    """Small p-values are scarcer than middling ones, which no filter brings about."""
    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return _exceeds(middle, low, 0.7 / 0.2)


def levels_off(sample: Sample) -> Bools:
    """Apart from any ones, the tests are mostly null, with a level upper tail."""
    middle, high = np.diff(sample.count(np.array([[0.5, 0.8, 1.0]]), "left")).T
    ones = sample.present - sample.count(np.ones((1, 1)), "left")[:, 0]
    found: Bools = (high / 0.2 > _LEVEL * middle / 0.3) & (
        high / 0.2 > _LEAST_PI0 * (sample.m - ones)
    )
    return found


def thin(sample: Sample, dispersion: Floats, allowed: Floats) -> Finding:
    """The density at the top is a small part of that before it. Under nulls it levels off."""
    from scipy.special import betainc

    odds = 1 / (1 + THIN)
    result = Finding(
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
    for column, values in zip(result[:3], seen, strict=True):
        column[large] = values
    return result


def few_nulls(sample: Sample, share: Floats, weight: Floats | float, n_families: float) -> Finding:
    """Nearly every test seems real. A null above 0.5 counts ``weight`` times toward pi0."""
    from scipy.special import betainc

    upper = sample.m - sample.even_count(MARKS[None, 1:2])[:, 0]
    found = np.zeros(len(share), dtype=bool)
    for estimate, truth in FEW_NULLS:
        chance = betainc(np.maximum(sample.m - upper, 1e-9), upper + 1, 1 - truth / 2 / weight)
        found |= (share < estimate) & (chance < level(n_families)) & (sample.m >= FEW_TESTS)
    return Finding(found, np.full(len(share), 0.5), share)


def rises(sample: Sample) -> Bools:
    """The density is higher above 0.8, or above 0.99, than before."""
    middle, high, top = np.diff(sample.even_count(MARKS[None, [1, 3, 6, 7]])).T
    climbing = _exceeds(high + top, middle, _RISE * 0.2 / 0.3)
    return climbing | _exceeds(top, middle + high + 10, _SPIKE * 0.01 / 0.49)


def _exceeds(a: Floats, b: Floats, odds: float) -> Bools:
    """Whether the count ``a`` is clearly more than ``odds`` times the count ``b``."""
    return a - odds * b - (1 + odds) / 2 > _CLEAR * np.sqrt(odds * (a + b))


_EXACT = Reporting()
# The thresholds of significance in common use.
USUAL = (0.05, 0.01, 0.1)
# With millions of tests the polynomial's lack of fit is significant, so a step must also be this
# large. tests/benchmarks/alarms.py measures the false alarms that are left.
_LEAST = np.log(1.3)
# The regression is run only where a quick estimate is this many standard errors above 0: far fewer
# than a warning needs, so that it saves time and changes no verdict.
SUSPECT = 2.0
# Of four equal windows: the line through the first two less that through the last two, midway.
CONTRAST = (-0.5, 1.5, -1.5, 0.5)
# The z of real effects in t tests with 4 degrees of freedom is narrow, which looks like a rise of
# up to this much on the log scale. Beyond that, a rise is tested at this level in each call
# (tests/benchmarks/selection.py).
_SMALL_DF_BEND, _GRADUAL_LEVEL = 0.35, 0.02


def usual(reporting: Reporting) -> list[float]:
    """Those that lie inside the analysed range, and for which no ratio is given."""
    return [
        threshold
        for threshold in USUAL
        if threshold < 0.8 * reporting.truncation and threshold != reporting.selection_at
    ]


def find(
    sample: Sample, reporting: Reporting, typed: Sample | None, asked: Bools, n_families: float
) -> Finding:
    """The clearest step of each family that is asked about. The detail is its lowest step."""
    n = sample.n_families
    lowest = np.ones(n)
    found = Finding(np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n), lowest)
    best = np.zeros(n)
    asked = asked & (sample.present >= FEW_TESTS)
    if not asked.any() or not usual(reporting):
        return found
    # Bounds, rounding and a cut bend the quick estimate, and only the regression allows for them.
    quick = typed is None and reporting.decimals is None and reporting.truncation == 1
    suspect = asked & (
        _quick(sample, reporting).T > SUSPECT if quick else np.ones((len(USUAL), 1), dtype=bool)
    )
    for threshold, some in zip(usual(reporting), suspect, strict=False):
        if not len(family := some.nonzero()[0]):
            continue
        size, _, evidence, *_ = density_step.measure(sample, threshold, reporting, typed, family)
        clear = (evidence > alarm_z(n_families)) & (size > _LEAST)
        lowest[family[clear]] = np.minimum(lowest[family[clear]], threshold)
        clear &= evidence > best[family]
        hit = family[clear]
        found.where[hit] = True
        found.location[hit] = threshold / reporting.truncation
        found.statistic[hit] = np.exp(size[clear])
        best[hit] = evidence[clear]
    return found


def gradual(
    sample: Sample,
    reporting: Reporting,
    typed: Sample | None,
    asked: Bools,
    inflation: Callable[[Step], Floats | float],
    n_families: float,
) -> Bools:
    """The families in which reporting rises gradually toward the declared threshold."""
    asked = asked & (sample.present >= FEW_TESTS)
    if reporting.selection_at is None or not asked.any():
        return np.zeros(len(asked), dtype=bool)
    family = np.flatnonzero(asked)
    ramp = density_step.measure_ramp(sample, reporting.selection_at, reporting, typed, family)
    error = ramp.widened(np.broadcast_to(inflation(ramp), asked.shape)[family])
    critical = -NormalDist().inv_cdf(_GRADUAL_LEVEL / max(n_families, 1))
    asked[family] = ramp.size - _SMALL_DF_BEND > critical * error
    return asked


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


@cache
def windows(reporting: Reporting) -> Floats:
    """For each threshold, the edges of two equal windows on either side."""
    found = []
    for threshold in usual(reporting):
        edges = density_step.bins(threshold, reporting).edges
        found.append(
            edges.take(
                edges.searchsorted(threshold / reporting.truncation) + np.arange(-10, 11, 5),
                mode="clip",
            )
        )
    return np.reshape(found, (1, -1))


def _quick(sample: Sample, reporting: Reporting) -> Floats:
    """Per family and threshold: the step between two straight lines, over its error."""
    below = sample.even_count(windows(reporting)).reshape(sample.n_families, -1, 5)
    counts = below[..., 1:] - below[..., :-1] + 0.5
    found: Floats = (
        np.log(counts) @ CONTRAST / np.sqrt((1 / np.maximum(counts, 3)) @ np.square(CONTRAST))
    )
    return found


def may_have_step(x: Floats) -> bool:
    """``_quick`` for one family of sorted, exact p-values. On so few numbers, NumPy is slower."""
    for below in x.searchsorted(windows(_EXACT).reshape(-1, 5), "right").tolist():
        size = variance = 0.0
        for j, weight in enumerate(CONTRAST):
            count = below[j + 1] - below[j] + 0.5
            size += weight * math.log(count)
            variance += weight * weight / max(count, 3)
        if size > SUSPECT * math.sqrt(variance):
            return True
    return False
