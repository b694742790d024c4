"""Statistics of the histogram of p-values, which show filtering and non-uniform nulls.

Null p-values are uniform, and real effects give small ones. So the histogram should fall and then
level off toward 1. Unless a function says otherwise, its arrays have shape (n_families,), m is a
family's number of tests, and ``allowed`` is a significance level.
"""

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
# ``list_end`` counts tests below _HALVINGS points, each half the last. The first range needs
# _FILLED of the largest count, and _ABRUPT tests for an abrupt end. These are round figures.
_HALVINGS, _FILLED, _ABRUPT = 8, 0.1, 10
# Ties at a larger smallest p-value may come from a permutation test, in which all strong effects
# reach the same minimum.
_TINY_P = 1e-5
_IN_GAP = 4  # Up to this many tests may be expected between the largest p-value and the cut-off.
# This many may be expected before the cut-off of a longer list. Such a gap has a chance under 1e-5.
_IN_SHARED_GAP = 12
# Authors add a marginal result, such as .054, to a list of significant ones. Up to this round
# number of rows may lie beyond a usual threshold.
_MOST_STRAYS = 5
# The last value of a rounded list is half as common as the one before it, if the list was cut there
# before rounding. This round figure marks a ratio that is clearly higher.
AS_COMMON = 0.75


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
    return _exceeds(middle, low, 0.7 / 0.2)


def hump_p_value(sample: Sample) -> Floats:
    """The chance of so few p-values under 0.2, among those under 0.9, if all were uniform."""
    from scipy.special import betainc

    low, middle = np.diff(sample.even_count(MARKS[None, [0, 4]]), prepend=0).T
    return np.asarray(betainc(np.maximum(middle, 1e-9), low + 1, 0.7 / 0.9))


@dataclass
class ListEnd(AtPValue):
    """How each family's list ends. The field ``p`` is its largest p-value."""

    cut: Floats  # This is a round cut-off that the list reaches, on the original scale; or NaN.
    # If the list may have been cut after rounding, this is where its last interval ends; or NaN.
    border: Floats
    is_abrupt: Bools  # This is True if many tests lie just under the end.


def list_end(sample: Sample, where: Bools, reporting: Reporting) -> ListEnd:
    """Describe the end of each marked family's list of p-values, and infer its cut-off.

    With L the largest p-value, the tests are counted in (L/2, L], (L/4, L/2] and so on. If the
    first range holds few tests beside the fullest one, or (0.8 L, L] holds few beside the first,
    the list fades out, and no cut-off describes it. Otherwise the cut-off is the roundest number
    from L up to

        L * (1 + 4 * 0.2 / the number of tests in (0.8 L, L]).

    At the density just under L, the gap up to that limit would hold 4 tests. There are two
    exceptions. A usual threshold just under L is preferred if only a few rows lie beyond it. And a
    short list gets the cut-off of the longest one, if it may end before that by chance.
    """
    truncation = reporting.truncation
    cut, border = np.full((2, len(where)), np.nan)
    is_abrupt = np.zeros(len(where), dtype=bool)
    if not len(family := np.flatnonzero(where & (sample.largest > 0))):
        return ListEnd(where, sample.largest, cut, border, is_abrupt)
    family = family[np.argsort(-sample.present[family], kind="stable")]
    largest = sample.largest[family, None]
    counts = -np.diff(sample.count(largest / 2.0 ** np.arange(_HALVINGS), family=family))
    n_near = np.diff(sample.count(largest * [0.8, 1], family=family))[:, 0].clip(1)
    reaches_end = (counts[:, 0] >= _FILLED * counts.max(axis=1)) & (
        n_near >= _FILLED * counts[:, 0]
    )
    longest = family[0]
    for i in np.flatnonzero(reaches_end).tolist():
        g, end = family[i], _as_printed(largest[i, 0], reporting)
        is_abrupt[g] = counts[i, 0] >= _ABRUPT
        spacing = 0.2 * end / n_near[i]
        if end <= cut[longest] <= end + _IN_SHARED_GAP * spacing:
            cut[g], border[g] = cut[longest], border[longest]
            continue
        usual = _round_cut(0.8 * end, end)
        n_beyond = sample.present[g] - sample.count(
            np.array([[reporting.limit(usual)]]), family=family[[i]]
        )
        has_strays = _is_usual(Decimal(str(usual))) and n_beyond.item() <= _MOST_STRAYS
        cut[g] = usual if has_strays else _round_cut(end, end + _IN_GAP * spacing)
        if cut[g] == end:
            border[g] = _unrounded_end(sample, g, end, truncation)
    cut, border = (np.where(p < truncation, p, np.nan) for p in (cut, border))
    return ListEnd(where, sample.largest, cut, border, is_abrupt)


def _is_usual(threshold: Decimal) -> bool:
    """Return whether this is a usual threshold: at most .1, with the single digit 1 or 5."""
    return threshold.normalize().as_tuple().digits in ((1,), (5,)) and threshold <= Decimal("0.1")


def _as_printed(x: float, reporting: Reporting) -> float:
    """Return the positive p-value that is analysed as ``x``, without the error of float32."""
    p = reporting.as_given(x) or x * reporting.truncation
    short = float(f"{p:.3g}")
    return short if abs(short - p) <= np.finfo(np.float32).eps * p else float(p)


def _unrounded_end(sample: Sample, family: int, end: float, truncation: float) -> float:
    """Return where the last rounding interval ends, in a list that was cut after rounding.

    The list of "p < .05" has the ``end`` .04, which stands for values up to .045. Such a list ends
    one step under a 1 or a 5, and its last value is not clearly rarer than the one before it. For
    other lists the result is NaN.
    """
    last_value = Decimal(str(end))
    step = Decimal(1).scaleb(int(last_value.as_tuple().exponent))
    if not _is_usual(last_value + step):
        return np.nan
    edges = (end + float(step) * np.array([[-1.25, -0.25, 0.75]])) / truncation
    previous, last = np.diff(sample.count(edges, family=np.array([family]))).T
    return np.nan if _exceeds(previous, last, 1 / AS_COMMON) else float(last_value + step / 2)


def _round_cut(low: float, high: float) -> float:
    """The number from low to high that has the fewest digits. 1 and 5 are rounder than the rest."""
    exponent = int(np.floor(np.log10(low)))
    for shift, unit in [(0, 5), *((-digits, 1) for digits in range(4))]:
        multiples = int(np.ceil(float(Decimal(low).scaleb(-exponent - shift)) / unit - 1e-9))
        if low <= (cut := float(f"{multiples * unit}e{exponent + shift}")) <= high:
            return cut
    return float(low)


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
    climbing = _exceeds(high + near_one, middle, _RISE * 0.2 / 0.3)
    return climbing | _exceeds(near_one, middle + high + 10, _SPIKE * 0.01 / 0.49)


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
    return _exceeds(after, before, 2.0)


def _exceeds(a: Floats, b: Floats, odds: float) -> Bools:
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
