"""When a null distribution is refused or doubted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import Check, Situation
from pdlfdr.engine.fitted_null import FEWEST, RARE_SIGN, Nulls, rarer_sign
from pdlfdr.messages import HeapWarning, LfdrWarning, NullWarning
from pdlfdr.stats import null
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks.finding import Figures, Finding, alarm_z
from pdlfdr.stats.models.base import Result
from pdlfdr.stats.null import Statistics

# When a fitted null is doubted. Chosen on tests/benchmarks/nulls.py.
_MOSTLY = 0.7  # it accounts for less than this share of the tests
_MISFIT = 0.12  # the counts in its centre are off by this much
_WIDEST = 2.0  # its SD is above this
# When the theoretical null is doubted. Chosen on all-null splits of a yeast strain.
_WIDE = 1.1  # the centre's SD is clearly above this
_SHIFTED = 0.2  # or its mean is clearly beyond this
_FEWEST_DISCOVERIES = 20  # there are so many discoveries
_KEPT = 0.5  # and the conservative null keeps less than this share of them
# A narrow null is doubted if so many discoveries need it, and this share of them.
_INVENTED = 5
_INVENTED_SHARE = 0.25
# Controls are too few under this number.
FEW_CONTROLS = 100
# Or if so many nulls are expected to be as extreme as all of them, and are this share of the tests
# at the smallest p-value.
_NULLS_ON_TOP = 25
_SHARE_ON_TOP = 0.05

_CONTROLS = Remedy("If some rows are known nulls", {"controls": Yours("their flag"), "null": None})
_TAKEN_FOR_NULL = "Real effects may be taken for the null, so that the p-values are too high."


class _OfNulls(Check[Nulls]):
    """``template`` has places for the figures: {0} is the location, and so on."""

    reads = Nulls
    kind: ClassVar[type[LfdrWarning] | None] = NullWarning
    spoils = Result.P_VALUES | Result.EFFECTS
    mark = "null"
    template: ClassVar[Advice]

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen, effect, remedies, _ = self.template
        return Advice(seen.format(*figures), effect.format(*figures), remedies)


class Refusal(_OfNulls):
    """The family has no null, and so no results. ``reason`` is a key of ``Nulls.refused``."""

    reason: ClassVar[str]

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if self.reason in evidence.refused:
            statistics = evidence.statistics
            yield Finding(evidence.refused[self.reason], statistics.tests.m, rarer_sign(statistics))


class NoControls(Refusal):
    reason = "no controls"
    template = Advice("there are no controls.")


class TooFewToFit(Refusal):
    reason = "few"
    template = Advice(
        f"there are too few tests ({{0:.0f}}) to fit a null, which takes {FEWEST}.",
        "",
        (Remedy(action="pool the families"),),
    )


class NoSigns(Refusal):
    reason = "one sign"
    template = Advice(
        "nearly all the statistics have one sign (all but {1:.1%}), as in a list of published or "
        "absolute values.",
        "A fitted null needs both signs.",
    )


class TiedCentre(Refusal):
    reason = "tied"
    template = Advice("most of the statistics are equal, so the centre is not normal.")


class FewControls(_OfNulls):
    """No test can be ranked beyond the most extreme control, so the top of the table is a tie."""

    template = Advice(
        "there are too few controls ({0:,.0f}) for the top of the table: no two-sided p-value can "
        "be below {1:.2g}.",
        "The strongest tests tie there, with up to {2:,.0f} nulls, so their local FDR is coarse "
        "and noisy.",
        (Remedy("If you can", action="add controls"),),
    )

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if not evidence.by_controls:
            return
        statistics = evidence.statistics
        n = statistics.n_controls
        m = statistics.tests.m
        start = statistics.control_start
        floor = np.minimum(2 / (n + 1), 1)
        ends = [seg.pick(statistics.controls, at, n > 0, 0.0) for at in (start[:-1], start[1:] - 1)]
        below, at_most = statistics.count(np.column_stack(ends)).T
        crowded = m * floor > np.maximum(_NULLS_ON_TOP, _SHARE_ON_TOP * (below + m - at_most))
        yield Finding((n > 0) & ((n < FEW_CONTROLS) | crowded), n, floor, np.ceil(m * floor))


class SmallestP(_OfNulls):
    kind = None
    explained_by = (FewControls,)
    template = Advice("{0:,.0f} controls allow two-sided p-values down to {1:.2g}.")

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        n = evidence.statistics.n_controls
        yield Finding(n > 0, n, 2 / (n + 1))


class HeapOfStatistics(_OfNulls):
    """The largest heap of placeholders in each family."""

    kind = HeapWarning
    mark = "heap"

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        tests = evidence.given.tests
        at = np.flatnonzero(evidence.heaps)
        at = at[np.argsort(tests.weights()[at], kind="stable")]
        z, size = np.zeros((2, tests.n_families))
        family = seg.group_ids(tests.start)[at]
        z[family] = evidence.given.z[at]
        size[family] = tests.weights()[at]
        yield Finding(size > 0, z, size, subject=evidence.how.fits_null)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen = (
            f"there is a heap of {figures.statistic:,.0f} statistics at z = "
            f"{figures.location:.3g}, as placeholders make."
        )
        if figures.subject:
            return Advice(seen, "They are left out of the null, and get missing p-values.")
        remedy = Remedy("If those rows were never tested", action="make their statistic missing")
        what = "the fit" if situation.result is Result.EFFECTS else "pi0 and the local FDR"
        return Advice(seen, f"They count as tests, which distorts {what}.", (remedy,))


class NotNormal(_OfNulls):
    template = Advice(
        "the centre of z is not normal: its counts are off by {0:.0%}.",
        "Near the centre the p-values may then be too high, and in heavy tails too low.",
        (_CONTROLS,),
    )

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if evidence.by_centre:
            fitted = evidence.null
            is_clear = fitted.evidence > alarm_z(evidence.families.n * evidence.pieces)
            yield Finding(is_clear & (fitted.misfit > _MISFIT), fitted.misfit, fitted.misfit)


class NotMostlyNull(_OfNulls):
    explained_by = (NotNormal,)
    template = Advice(
        "the tests are not mostly null: the centre accounts for {0:.0%} of them.",
        _TAKEN_FOR_NULL,
        (_CONTROLS,),
    )

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if evidence.by_centre:
            share = evidence.null.share
            yield Finding(share < _MOSTLY, share, share)


class VeryWide(_OfNulls):
    explained_by = (NotNormal, NotMostlyNull)
    template = Advice(
        "the centre of z has an SD of {0:.2g}, so it may not be mostly null.",
        _TAKEN_FOR_NULL,
        (_CONTROLS,),
    )

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if evidence.by_centre:
            sd = evidence.null.sd
            yield Finding(sd > _WIDEST, sd, sd)


class NarrowNull(_OfNulls):
    """A null narrower than the theoretical one is what makes the discoveries."""

    template = Advice(
        "the fitted null is narrow (SD {0:.2f}), and gives {1:,.0f} discoveries where one with an "
        "SD of 1 gives {2:,.0f}.",
        "If only some statistics are damped, as by low counts, the p-values of the others are too "
        "low, and the extra discoveries false.",
        (Remedy("To be safe", {"null": "conservative"}),),
    )

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        if not evidence.by_centre or not (is_narrow := evidence.null.bounds[1, 1] < 1).any():
            return
        fitted = evidence.null
        made, kept = (
            evidence.statistics.n_discoveries(fitted.mean, sd, evidence.how.alternative)
            for sd in (fitted.sd, np.maximum(fitted.sd, 1))
        )
        invented = made - kept >= np.maximum(_INVENTED, _INVENTED_SHARE * made)
        yield Finding(is_narrow & invented, fitted.sd, made, kept)


def may_be_off(statistics: Statistics) -> Bools:
    """A quick look: the families whose centre is not plainly the theoretical null's, or narrower.

    Absolute values have no centre, and a list of significant results has a hole there.
    """
    m = statistics.tests.m
    centre = null.fit_centre(statistics)
    low, high = statistics.count(np.array([[-1.0, 1.0]])).T
    expected = null.normal_tails(centre, np.zeros(len(m)), np.arange(len(m)))
    least = np.clip(np.minimum(*expected) / 2, RARE_SIGN / 10, RARE_SIGN)
    has_centre = (rarer_sign(statistics) >= least) & (high - low > RARE_SIGN * m)
    is_off = (centre.sd > (1 + _WIDE) / 2) | (np.abs(centre.mean) > _SHIFTED / 2)
    doubted: Bools = is_off & has_centre & (m >= FEWEST)
    return doubted


def either_null(situation: Situation, *, can_fit: bool) -> tuple[Remedy, Remedy]:
    """The remedies for the two readings of a wide or shifted centre."""
    first = Remedy("If most tests are null, as under confounding", {"null": "conservative"})
    if situation.result is Result.EFFECTS and (not can_fit or situation.reporting.cut_off):
        first = Remedy("If most tests are null", action="correct the statistics first")
    elif not can_fit:
        first = _CONTROLS
    return first, Remedy("If real effects are many", {"null": "theoretical"})


class OffNull(_OfNulls):
    """Most discoveries would vanish under the conservative null."""

    pools_small = True

    def find(self, evidence: Nulls) -> Iterator[Finding]:
        statistics = evidence.statistics
        side = evidence.how.alternative
        if evidence.how.null is not None or not (where := may_be_off(statistics)).any():
            return
        made = evidence.given.n_discoveries(np.zeros(len(where)), np.ones(len(where)), side)
        if not (where := where & (made >= _FEWEST_DISCOVERIES)).any():
            return
        fitted = evidence.fitted
        (lowest, highest), (narrowest, _) = fitted.bounds
        kept = statistics.n_discoveries(fitted.mean, np.maximum(fitted.sd, 1), side)
        where &= kept < _KEPT * made
        is_wide = narrowest > _WIDE
        is_shifted = ~is_wide & ((lowest > _SHIFTED) | (highest < -_SHIFTED))
        can_fit = (rarer_sign(statistics) >= RARE_SIGN) & evidence.can_be_fitted
        for seen, is_so, figure in (
            ("wide (SD {:.2f})", is_wide, fitted.sd),
            ("shifted (mean {:.2f})", is_shifted, fitted.mean),
        ):
            for fits in (True, False):
                yield Finding(where & is_so & (can_fit == fits), figure, made, kept, (seen, fits))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen, can_fit = figures.subject
        return Advice(
            f"the centre of z is {seen.format(figures.location)}.",
            f"There are {figures.statistic:,.0f} discoveries, but {figures.detail:,.0f} under a "
            "null fitted to that centre.",
            either_null(situation, can_fit=can_fit),
        )
