"""Where a filtered list of p-values ends, and the cut-off that this suggests."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import AtPValue
from pdlfdr.stats.checks.histogram import THIN, exceeds

# ``list_end`` counts tests below _HALVINGS points, each half the last. The first range needs
# _FILLED of the largest count, and _ABRUPT tests for an abrupt end. These are round figures.
_HALVINGS, _FILLED, _ABRUPT = 8, 0.1, 10
_IN_GAP = 4  # Up to this many tests may be expected between the largest p-value and the cut-off.
# Authors add a marginal result, such as .054, to a list of significant ones. Up to this round
# number of rows may lie beyond a usual threshold.
_MOST_STRAYS = 5
# The last value of a rounded list is half as common as the one before it, if the list was cut there
# before rounding. This round figure marks a ratio that is clearly higher.
AS_COMMON = 0.75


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

    At the density just under L, the gap up to that limit would hold 4 tests. But a usual threshold
    just under L is preferred, if the rows beyond it are strays.
    """
    truncation = reporting.truncation
    cut, border = np.full((2, len(where)), np.nan)
    is_abrupt = np.zeros(len(where), dtype=bool)
    if not len(family := np.flatnonzero(where & (sample.largest > 0))):
        return ListEnd(where, sample.largest, cut, border, is_abrupt)
    largest = sample.largest[family, None]
    counts = -np.diff(sample.count(largest / 2.0 ** np.arange(_HALVINGS), family=family))
    n_near = np.diff(sample.count(largest * [0.8, 1], family=family))[:, 0].clip(1)
    is_filled = counts[:, 0] >= _FILLED * counts.max(axis=1)
    for i in np.flatnonzero(is_filled & (n_near >= _FILLED * counts[:, 0])).tolist():
        g, end = family[i], _as_printed(largest[i, 0], reporting)
        is_abrupt[g] = counts[i, 0] >= _ABRUPT
        usual = _round_cut(0.8 * end, end)
        limit = reporting.limit(usual)
        if _is_usual(Decimal(str(usual))) and _are_strays(sample, g, limit, largest[i, 0]):
            cut[g] = usual
        else:
            cut[g] = _round_cut(end, end * (1 + _IN_GAP * 0.2 / n_near[i]))
        if cut[g] == end:
            border[g] = _unrounded_end(sample, g, end, truncation)
    cut, border = (np.where(p < truncation, p, np.nan) for p in (cut, border))
    return ListEnd(where, sample.largest, cut, border, is_abrupt)


def _is_usual(threshold: Decimal) -> bool:
    """Return whether this is a usual threshold: at most .1, with the single digit 1 or 5."""
    return threshold.normalize().as_tuple().digits in ((1,), (5,)) and threshold <= Decimal("0.1")


def _are_strays(sample: Sample, family: int, limit: float, largest: float) -> bool:
    """Return whether the rows above ``limit`` are few, or far sparser than those just under it."""
    ends = np.array([[2 * limit - largest, limit, largest]])
    n_before, n_beyond = np.diff(sample.count(ends, family=np.array([family]))).T
    return bool((n_beyond <= _MOST_STRAYS) | exceeds(n_before, n_beyond, 1 / THIN))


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
    return np.nan if exceeds(previous, last, 1 / AS_COMMON) else float(last_value + step / 2)


def _round_cut(low: float, high: float) -> float:
    """The number from low to high that has the fewest digits. 1 and 5 are rounder than the rest."""
    exponent = int(np.floor(np.log10(low)))
    for shift, unit in [(0, 5), *((-digits, 1) for digits in range(4))]:
        multiples = int(np.ceil(float(Decimal(low).scaleb(-exponent - shift)) / unit - 1e-9))
        if low <= (cut := float(f"{multiples * unit}e{exponent + shift}")) <= high:
            return cut
    return float(low)
