"""When a null distribution is refused or doubted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import Check, F, Situation
from pdlfdr.engine.fitted_null import RARE_SIGN, Nulls, rarer_sign
from pdlfdr.messages import HeapWarning, LfdrWarning, NullWarning
from pdlfdr.stats import null
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import FEWEST, Finding, OfTests, alarm_z
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.null import Statistics

# A fitted null is doubted in any of three cases. The thresholds were chosen on the simulations of
# tests/benchmarks/nulls.py. The centre of z is the middle of its histogram, where nearly all tests
# should be null.
_MOSTLY = 0.7  # The null accounts for less than this share of the tests.
_MISFIT = 0.12  # The counts in the centre have a relative error above this.
_WIDEST = 2.0  # The null's SD is above this.
# The theoretical null, N(0, 1), is doubted under the following conditions. The thresholds were
# chosen on comparisons between samples of one yeast strain, in which every test is null.
_WIDE = 1.1  # The centre's SD must be clearly above this, unless its mean is shifted.
_SHIFTED = 0.2  # The centre's mean is shifted if it is clearly further than this from 0.
_FEWEST_DISCOVERIES = 20  # There must be at least this many discoveries.
_KEPT = 0.5  # The conservative null must keep less than this share of the discoveries.
# A narrow null is doubted if the discoveries that would be lost with an SD of 1 number at least
# _INVENTED, and are at least the share _INVENTED_SHARE of all discoveries.
_INVENTED = 5
_INVENTED_SHARE = 0.25
# A family with fewer controls than this has too few.
FEW_CONTROLS = 100
# Controls are also too few if more than _NULLS_ON_TOP nulls are expected to lie beyond all of them,
# and those nulls are more than the share _SHARE_ON_TOP of the tests that lie there.
_NULLS_ON_TOP = 25
_SHARE_ON_TOP = 0.05

_CONTROLS = Remedy("If some rows are known nulls", {"controls": Yours("their flag"), "null": None})
_TAKEN_FOR_NULL = "Real effects may be taken for the null, so that the p-values are too high."


_REFUSALS = {
    "no controls": Advice("there are no controls."),
    "few": Advice(
        f"there are too few tests ({{n_tests:.0f}}) to fit a null, which takes {FEWEST}.",
        "",
        (Remedy(action="pool the families"),),
    ),
    "one sign": Advice(
        "nearly all the statistics have one sign (all but {rarer_sign:.1%}), as in a list of "
        "published or absolute values.",
        "A fitted null needs both signs.",
    ),
    "tied": Advice("most of the statistics are equal, so the centre is not normal."),
}
# For each doubt about a fitted null, this gives what was seen and what follows from it.
_DOUBTS = {
    "misfit": (
        "the centre of z is not normal: its counts are off by {:.0%}.",
        "Near the centre the p-values may then be too high, and in heavy tails too low.",
    ),
    "share": (
        "the tests are not mostly null: the centre accounts for {:.0%} of them.",
        _TAKEN_FOR_NULL,
    ),
    "sd": ("the centre of z has an SD of {:.2g}, so it may not be mostly null.", _TAKEN_FOR_NULL),
}


class _OfNulls(Check[Nulls, F]):
    reads = Nulls
    kind: ClassVar[type[LfdrWarning] | None] = NullWarning
    spoils = Result.P_VALUES | Result.EFFECTS
    mark = "null"


@dataclass
class _Refused(OfTests):
    rarer_sign: Floats  # This is the share of the tests that have the rarer sign.
    reason: str  # This is a key of ``Nulls.refused``.


class Refusal(_OfNulls[_Refused]):
    """The family has no null, and so no results."""

    def find(self, evidence: Nulls) -> Iterator[_Refused]:
        for reason, where in evidence.refused.items():
            statistics = evidence.statistics
            yield _Refused(where, statistics.tests.m, rarer_sign(statistics), reason)

    def advice(self, figures: _Refused, situation: Situation) -> Advice:
        advice = _REFUSALS[figures.reason]
        return advice._replace(seen=advice.seen.format(**vars(figures)))


@dataclass
class _Controls(Finding):
    n_controls: Floats
    smallest_p: Floats  # This is the smallest possible two-sided p-value.
    n_nulls: Floats  # This many nulls are expected to have that p-value.


class FewControls(_OfNulls[_Controls]):
    """There are too few negative controls to tell the strongest tests apart.

    A p-value is a rank among the controls, so all tests beyond the most extreme control tie.
    """

    template = Advice(
        "there are too few controls ({n_controls:,.0f}) for the top of the table: no "
        "two-sided p-value can be below {smallest_p:.2g}.",
        "The strongest tests tie there, with up to {n_nulls:,.0f} nulls, so their "
        "local FDR is coarse and noisy.",
        (Remedy("If you can", action="add controls"),),
    )

    def find(self, evidence: Nulls) -> Iterator[_Controls]:
        if not evidence.by_controls:
            return
        statistics = evidence.statistics
        n_controls = statistics.n_controls
        m = statistics.tests.m
        start = statistics.control_start
        smallest_p = np.minimum(2 / (n_controls + 1), 1)
        extreme_controls = [
            seg.pick(statistics.controls, index, n_controls > 0, 0.0)
            for index in (start[:-1], start[1:] - 1)
        ]
        below, at_most = statistics.count(np.column_stack(extreme_controls)).T
        crowded = m * smallest_p > np.maximum(_NULLS_ON_TOP, _SHARE_ON_TOP * (below + m - at_most))
        yield _Controls(
            (n_controls > 0) & ((n_controls < FEW_CONTROLS) | crowded),
            n_controls,
            smallest_p,
            np.ceil(m * smallest_p),
        )


class SmallestP(_OfNulls[OfTests]):
    """A note of the smallest p-value that the number of controls allows."""

    kind = None
    explained_by = (FewControls,)

    def find(self, evidence: Nulls) -> Iterator[OfTests]:
        n = evidence.statistics.n_controls
        yield OfTests(n > 0, n)

    def advice(self, figures: OfTests, situation: Situation) -> Advice:
        n = figures.n_tests
        return Advice(f"{n:,.0f} controls allow two-sided p-values down to {2 / (n + 1):.2g}.")


@dataclass
class _HeapAtZ(OfTests):
    z: Floats
    is_left_out: bool


def _largest(statistics: Statistics, heaps: Bools, is_left_out: bool) -> _HeapAtZ:
    """Return each family's largest heap, among the distinct values that ``heaps`` marks."""
    tests = statistics.tests
    index = np.flatnonzero(heaps)
    index = index[np.argsort(tests.weights()[index], kind="stable")]
    z, size = np.zeros((2, tests.n_families))
    family = seg.group_ids(tests.start)[index]
    z[family] = statistics.z[index]
    size[family] = tests.weights()[index]
    return _HeapAtZ(size > 0, size, z, is_left_out)


class HeapOfStatistics(_OfNulls[_HeapAtZ]):
    """The largest heap of placeholders in each family."""

    kind = HeapWarning
    mark = "heap"

    def find(self, evidence: Nulls) -> Iterator[_HeapAtZ]:
        yield _largest(evidence.given, evidence.heaps, evidence.how.fits_null)

    def advice(self, figures: _HeapAtZ, situation: Situation) -> Advice:
        seen = (
            f"there is a heap of {figures.n_tests:,.0f} statistics at z = "
            f"{figures.z:.3g}, as placeholders make."
        )
        if figures.is_left_out:
            return Advice(seen, "They are left out of the null, and get missing p-values.")
        remedy = Remedy("If those rows were never tested", action="make their statistic missing")
        return Advice(seen, "They count as tests, which distorts every estimate.", (remedy,))


class FarHeap(HeapOfStatistics):
    """A heap in the tail is kept under any null, since it may be a cap on real results."""

    def find(self, evidence: Nulls) -> Iterator[_HeapAtZ]:
        yield _largest(evidence.given, evidence.given.far_heaps(), False)

    def advice(self, figures: _HeapAtZ, situation: Situation) -> Advice:
        z = f"z = {figures.z:.3g}" if abs(figures.z) < null.MAX_Z - 1 else "a |z| above 63"
        return Advice(
            f"there is a heap of {figures.n_tests:,.0f} equal statistics at {z}, apart from "
            "all the others.",
            "Each counts as a discovery.",
            (
                Remedy("If it is a fill value, as outside a mask", action="make it missing"),
                Remedy("If it is a cap on strong results", action="nothing is wrong"),
            ),
        )


@dataclass
class _OddCentre(Finding):
    value: Floats
    measure: str  # This is a key of ``_DOUBTS``.


class DoubtfulCentre(_OfNulls[_OddCentre]):
    """The centre, to which the null was fitted, is not normal or not mostly null."""

    def find(self, evidence: Nulls) -> Iterator[_OddCentre]:
        if not evidence.by_centre:
            return
        fitted = evidence.null
        is_clear = fitted.evidence > alarm_z(self.allowed(evidence.families.n * evidence.pieces))
        misfits = is_clear & (fitted.misfit > _MISFIT)
        is_minor = fitted.share < _MOSTLY
        yield _OddCentre(misfits, fitted.misfit, "misfit")
        yield _OddCentre(is_minor & ~misfits, fitted.share, "share")
        yield _OddCentre((fitted.sd > _WIDEST) & ~(misfits | is_minor), fitted.sd, "sd")

    def advice(self, figures: _OddCentre, situation: Situation) -> Advice:
        seen, effect = _DOUBTS[figures.measure]
        return Advice(seen.format(figures.value), effect, (_CONTROLS,))


@dataclass
class _Narrow(Finding):
    sd: Floats
    n_made: Floats  # This counts the discoveries under the fitted null.
    n_kept: Floats  # This counts the discoveries under a null with an SD of 1.


class NarrowNull(_OfNulls[_Narrow]):
    """Many discoveries exist only because the fitted null is narrower than N(0, 1)."""

    counts_discoveries = True
    template = Advice(
        "the fitted null is narrow (SD {sd:.2f}), and gives {n_made:,.0f} "
        "discoveries where one with an SD of 1 gives {n_kept:,.0f}.",
        "If only some statistics are damped, as by low counts, the p-values of the others are "
        "too low, and the extra discoveries false.",
        (Remedy("To be safe", {"null": "conservative"}),),
    )

    def find(self, evidence: Nulls) -> Iterator[_Narrow]:
        if not evidence.by_centre or not (is_narrow := evidence.null.bounds[1, 1] < 1).any():
            return
        fitted = evidence.null
        n_made, n_kept = (
            evidence.statistics.n_discoveries(fitted.mean, sd, evidence.how.alternative)
            for sd in (fitted.sd, np.maximum(fitted.sd, 1))
        )
        invented = n_made - n_kept >= np.maximum(_INVENTED, _INVENTED_SHARE * n_made)
        yield _Narrow(is_narrow & invented, fitted.sd, n_made, n_kept)


def may_be_off(statistics: Statistics) -> Bools:
    """Return the families whose centre of z may be shifted or too wide, by a quick look.

    Families without a usable centre are not marked. Absolute values have only one sign, and a list
    of significant results has almost no z between -1 and 1.
    """
    m = statistics.tests.m
    centre = null.fit_centre(statistics)
    low, high = statistics.count(np.array([[-1.0, 1.0]])).T
    expected = null.normal_tails(centre, np.zeros(len(m)), np.arange(len(m)))
    least_rarer_share = np.clip(np.minimum(*expected) / 2, RARE_SIGN / 10, RARE_SIGN)
    has_centre = (rarer_sign(statistics) >= least_rarer_share) & (high - low > RARE_SIGN * m)
    is_off = (centre.sd > (1 + _WIDE) / 2) | (np.abs(centre.mean) > _SHIFTED / 2)
    doubted: Bools = is_off & has_centre & (m >= FEWEST)
    return doubted


def either_null(situation: Situation, *, can_fit: bool) -> tuple[Remedy, Remedy]:
    """Return a remedy for each cause of a wide or shifted centre: bias, or many effects."""
    first = Remedy("If most tests are null, as under confounding", {"null": "conservative"})
    if situation.result is Result.EFFECTS and not can_fit:
        first = Remedy("If most tests are null", action="correct the statistics first")
    elif not can_fit:
        first = _CONTROLS
    return first, Remedy("If real effects are many", {"null": "theoretical"})


@dataclass
class OffCentre(Finding):
    """The centre of z is not that of the theoretical null."""

    distance: Floats  # This is ``Null.distance``.


@dataclass
class _DiscoveriesVanish(OffCentre):
    value: Floats  # This is the centre's SD or its mean.
    n_made: Floats  # This counts the discoveries under the theoretical null.
    n_kept: Floats  # This counts the discoveries under a fitted null.
    words: str  # This describes the centre, with a field for ``value``.
    can_fit: bool


class OffNull(_OfNulls[_DiscoveriesVanish]):
    """Most discoveries would vanish under the conservative null."""

    pools_small = True
    counts_discoveries = True

    def find(self, evidence: Nulls) -> Iterator[_DiscoveriesVanish]:
        statistics = evidence.statistics
        side = evidence.how.alternative
        if evidence.how.null is not None or not (where := may_be_off(statistics)).any():
            return
        n_made = evidence.given.n_discoveries(np.zeros(len(where)), np.ones(len(where)), side)
        if not (where := where & (n_made >= _FEWEST_DISCOVERIES)).any():
            return
        fitted = evidence.fitted
        (lowest, highest), (narrowest, _) = fitted.bounds
        n_kept = statistics.n_discoveries(fitted.mean, np.maximum(fitted.sd, 1), side)
        where &= n_kept < _KEPT * n_made
        is_wide = narrowest > _WIDE
        is_shifted = ~is_wide & ((lowest > _SHIFTED) | (highest < -_SHIFTED))
        can_fit = (rarer_sign(statistics) >= RARE_SIGN) & evidence.can_be_fitted
        for seen, applies, figure in (
            ("wide (SD {:.2f})", is_wide, fitted.sd),
            ("shifted (mean {:.2f})", is_shifted, fitted.mean),
        ):
            for fits in (True, False):
                yield _DiscoveriesVanish(
                    where & applies & (can_fit == fits),
                    fitted.distance,
                    figure,
                    n_made,
                    n_kept,
                    seen,
                    fits,
                )

    def advice(self, figures: _DiscoveriesVanish, situation: Situation) -> Advice:
        return Advice(
            f"the centre of z is {figures.words.format(figures.value)}.",
            f"There are {figures.n_made:,.0f} discoveries, but {figures.n_kept:,.0f} under a "
            "null fitted to that centre.",
            either_null(situation, can_fit=figures.can_fit),
        )
