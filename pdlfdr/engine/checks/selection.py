"""Checks for selective reporting that the call does not declare, and checks of its model.

Under selection, significant results are more likely to be reported than others. That leaves a step
in the density of the p-values at the threshold of significance. The selection ratio is the factor
by which the chance of being reported differs across the step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import AtP, Check, Problem, Situation
from pdlfdr.engine.checks.effects import CutOff
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.engine.checks.printing import Guesswork, RatioByGuess
from pdlfdr.engine.checks.remedies import instead
from pdlfdr.engine.checks.tails import EmptyTail
from pdlfdr.engine.checks.values import Heap, NoPi0
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.weights import z_score
from pdlfdr.stats.checks import cut_off, selection
from pdlfdr.stats.checks.finding import FEW_TESTS, AtPValue, Finding
from pdlfdr.stats.checks.selection import Sign
from pdlfdr.stats.estimation.selection import by_test
from pdlfdr.stats.estimation.z_histogram import Printed
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.models.model import CONFIDENCE

# A list that was cut at .05 reaches .055 if its values were rounded to two decimals.
_ROUNDING = 1.11
# A list that reaches this p-value fills all the bins from which selection is estimated.
_LATEST_CUT = 0.9
# A heap of tied values can be mistaken for selection at a threshold if it lies within this distance
# in z, which is the width of four bins.
_NEAR = 1.0
# In a family with fewer rows than this, gradual selection often goes undetected (see
# docs/accuracy.md).
_SMALL = 2000
# A selection ratio above this lies beyond 95% of its prior distribution. It suggests a filter other
# than publication.
LARGEST_USUAL_RATIO = 50
# The midpoint is the p-value at which reporting has made half of its rise. If it is under this
# share of the threshold, it lies at least 0.1 beyond the threshold in z.
_WELL_BELOW = 0.78


def _format_threshold(threshold: float) -> str:
    return f"{threshold:.2f}"[1:] if threshold >= 0.01 else f"{threshold:g}"


class NothingAbove(OfPValues[AtPValue]):
    """The call models selection at a threshold, but no p-value lies above that threshold."""

    explained_by = (CutOff,)
    kind = messages.StepWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[AtPValue]:
        if evidence.reporting.selection_at is not None:
            largest = evidence.sample.largest
            yield AtPValue(largest <= evidence.reporting.selection_threshold, largest)

    def advice(self, figures: AtPValue, situation: Situation) -> Advice:
        reporting = situation.reporting
        return Advice(
            "no p-value lies above selection_at, so the selection ratio can be neither estimated "
            "nor applied.",
            "Nulls may then look like discoveries.",
            (Remedy("", instead(reporting, selected_below=reporting.selection_at)),),
        )


# A test takes the p-values, a mask of the families to test, and the level for each family.
_Test = Callable[[Printed, Bools, float], Sign]
_OTHER_CAUSES = (NoPi0, EmptyTail, CutOff, Heap, Guesswork, RatioByGuess, NothingAbove)


@dataclass
class Selected(AtPValue):
    """Selection at the threshold p."""

    ratio: Floats


@dataclass
class _SelectionSeen(Selected):
    cut: Floats  # No further step shows below this p-value.
    is_joint: bool  # This is True if the step shows only when the families are pooled.
    needs_pooling: bool  # This is True if some families are too small for a ratio of their own.
    # This is True if some p-values have two decimals, which the remedy must declare.
    is_rounded: bool


@dataclass
class _Undescribed(AtPValue):
    """Selection at the threshold p does not describe the data."""

    cut: Floats  # No further step shows below this p-value.
    false_share: Floats  # This is the share of nulls, estimated from the results below ``cut``.
    is_joint: bool


_TOGETHER = "taken together, "


class _OfSelection(OfPValues[AtP]):
    kind = messages.StepWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by: ClassVar[tuple[type[Check[Any, Any]], ...]] = _OTHER_CAUSES

    def asked(self, evidence: PValues) -> Bools:
        """Return the families to test: those whose p-values are not too discrete to show a step."""
        is_discrete = evidence.ties.uneven & ~evidence.has_rounded_ratios
        # P-values printed to a mix of two and three decimals tie as unevenly as those of rank tests
        # do, but they can be tested.
        is_discrete = (is_discrete | evidence.ties.ranks) & ~evidence.has_two_decimals
        is_discrete |= evidence.ranges == "discrete"
        return np.asarray(~is_discrete & (evidence.sample.m > 0))

    def is_explained(self, finding: AtP, other: Problem) -> Bools | bool:
        """Return the families in which an earlier problem can be mistaken for selection.

        A heap can be if it lies near the threshold. The end of a list can be if it lies at or below
        the threshold.
        """
        if not isinstance(other.finding, AtPValue):
            return True
        if isinstance(other.check, Heap):
            return np.abs(z_score(other.finding.p) - z_score(finding.p.clip(1e-300))) <= _NEAR
        return other.finding.p <= finding.p * _ROUNDING

    def cause(self, finding: AtP) -> None:
        """Return None, since selection is one fault whether it shows in one family or pooled."""

    def alone_and_together(self, test: _Test, evidence: PValues) -> Iterator[tuple[bool, Sign]]:
        """Test each family alone, and then the unflagged families pooled.

        Each family may be too small to show a step that they all have. The method yields each
        result with a flag, which is True for the pooled test.
        """
        asked = self.asked(evidence)
        alone = test(evidence.fit.printed, asked, self.allowed(evidence.n_families))
        yield False, alone
        if (unflagged := asked & ~alone.where).sum() > 1:
            level = self.allowed(evidence.n_families / len(unflagged))
            level = self.if_suspect if alone.where.any() else level
            yield True, _together(test, evidence, unflagged, level)

    def lowest_cut(self, evidence: PValues, where: Bools, threshold: Floats) -> Floats:
        """Each family's threshold, or a lower one at which its significant results have a step."""
        cut = threshold.copy()
        level = self.allowed(evidence.n_families)
        for tested_threshold in np.unique(threshold[where]).tolist():
            lower = selection.lower_step(
                evidence.fit.printed,
                tested_threshold,
                where & (threshold == tested_threshold),
                level,
            )
            cut = np.where(lower.where, lower.threshold, cut)
        return cut


def _together(test: _Test, evidence: PValues, families: Bools, at_level: float) -> Sign:
    """Test several families pooled, and give each of them the pooled result."""
    joint = test(evidence.fit.printed.pooled(families), np.array([True]), at_level)
    repeated = Sign._make(np.repeat(values, len(families)) for values in joint)
    return repeated._replace(where=families & joint.where)


def _up_to_any_cut(printed: Printed) -> Printed:
    """Return the p-values limited to where each list ends, so that a cut is not seen as a step."""
    rows = printed.exact
    may_be_cut = (
        (rows.largest < _LATEST_CUT) & (rows.present >= FEW_TESTS) & (printed.above is None)
    )
    is_cut = cut_off.list_end(rows, may_be_cut, Reporting()).is_abrupt
    return replace(printed, largest=np.where(is_cut, rows.largest, printed.largest))


class Undeclared(_OfSelection[_SelectionSeen]):
    """The density of the p-values has a step at a threshold that the call does not declare."""

    mark = "selection"

    def clears(self, evidence: PValues) -> bool:
        if not evidence.is_plain:
            return False
        at_most = evidence.sample.x.searchsorted(selection.quick_edges(selection.USUAL), "right")
        return not np.count_nonzero(
            selection.is_suspect(at_most, self.allowed(evidence.n_families))
        )

    def find(self, evidence: PValues) -> Iterator[_SelectionSeen]:
        # A ratio that is declared at a stricter threshold than .05 says nothing of the usual one.
        declared = evidence.reporting.selection_at or 0.0
        if declared >= selection.USUAL[0]:
            return
        thresholds = tuple(
            dict.fromkeys(filter(None, (declared, *selection.usual(evidence.reporting))))
        )

        def test(printed: Printed, asked: Bools, at_level: float) -> Sign:
            sign = selection.find(_up_to_any_cut(printed), thresholds, asked, at_level)
            return sign._replace(where=sign.where & (sign.threshold > declared))

        signs = list(self.alone_and_together(test, evidence))
        is_joint, last = signs[-1]
        needs_pooling = is_joint and (last.where & (evidence.sample.m < _SMALL)).sum() > 1
        is_rounded = bool(evidence.has_undeclared_rounding.any())
        for is_joint, sign in signs:
            cut = self.lowest_cut(evidence, sign.where, sign.threshold)
            yield _SelectionSeen(
                sign.where,
                sign.threshold,
                sign.ratio,
                cut,
                is_joint,
                bool(needs_pooling),
                is_rounded,
            )

    def advice(self, figures: _SelectionSeen, situation: Situation) -> Advice:
        reporting = situation.reporting
        threshold = float(figures.p)
        rounding = {"decimals": "auto"} if figures.is_rounded else {}
        cut = instead(reporting, selected_below=float(figures.cut), **rounding)
        seen = (
            f"{_TOGETHER * figures.is_joint}there is a step in density at "
            f"p = {_format_threshold(threshold)} or near it, as if results beyond it were "
            f"{float(f'{figures.ratio:.2g}'):,g} times as likely to be reported."
        )
        if situation.result is Result.EFFECTS and figures.ratio > LARGEST_USUAL_RATIO:
            # No correction by p mends a list that was kept by size, or as the best of several.
            return Advice(seen, situation.too_sure, (Remedy(action="use the whole list"),))
        if reporting.selected_below or reporting.has_absent:
            return Advice(seen, situation.too_sure, (Remedy(arguments=cut),))
        correction: dict[str, object] = {"selection_ratio": "auto", **rounding}
        correction |= (
            {}
            if threshold == (reporting.selection_at or selection.USUAL[0])
            else {"selection_at": threshold}
        )
        if figures.needs_pooling and "shrink" not in situation.refused:
            correction["shrink"] = True
        remedies = (
            Remedy("To correct for it", correction),
            Remedy("To assume less", cut),
            Remedy("If every test that was run is here", action="it is the shape of the effects"),
        )
        if situation.result is Result.EFFECTS:
            favoured = Remedy("If one sign was favoured", correction | {"signed": False})
            return Advice(seen, "Signs look too sure.", (remedies[0], favoured, *remedies[1:]))
        return Advice(seen, situation.too_sure, remedies)


class _OfModel(_OfSelection[AtP]):
    """The base of the checks of the model of selection.

    Where the model does not fit, the advice quotes an estimate from the significant results alone,
    which does not need the model.
    """

    explained_by: ClassVar[tuple[type[Check[Any, Any]], ...]] = (*_OTHER_CAUSES, Undeclared)

    def is_explained(self, finding: AtP, other: Problem) -> Bools | bool:
        return isinstance(other.check, _OfSelection) | super().is_explained(finding, other)

    def with_cautious_share(self, evidence: PValues, where: Bools, is_joint: bool) -> _Undescribed:
        threshold = np.full(len(where), evidence.reporting.selection_at)
        cut = self.lowest_cut(evidence, where, threshold)
        return _Undescribed(where, threshold, cut, evidence.share_if_cut(cut * where), is_joint)

    def misfit(
        self, seen: str, figures: _Undescribed, situation: Situation, *other_remedies: Remedy
    ) -> Advice:
        cut = float(figures.cut)
        effect = (
            f"The results may be off either way. Those with p ≤ {cut:g} alone put their share of "
            f"nulls at {figures.false_share:.2g}, if all at that cut-off are null."
        )
        if situation.result is Result.EFFECTS:
            effect = f"Signs and sizes may be off. The results with p ≤ {cut:g} need no such model."
        alone = Remedy("To use those alone", instead(situation.reporting, selected_below=cut))
        return Advice(seen, effect, (*other_remedies, alone))


class NotOneStep(_OfModel[_Undescribed]):
    """The selection is more than one step at the declared threshold.

    A given ratio assumes a single sharp step, so a gradual rise or a step elsewhere contradicts it.
    An estimated ratio allows a gradual rise, but no second step below its threshold.
    """

    mark = "not one step"

    def find(self, evidence: PValues) -> Iterator[_Undescribed]:
        if (threshold := evidence.reporting.selection_at) is None:
            return
        is_given = evidence.fit.estimate is None

        def test(printed: Printed, asked: Bools, at_level: float) -> Sign:
            sign = selection.lower_step(printed, threshold, asked, at_level)
            if is_given:
                other_thresholds = tuple(
                    usual_threshold
                    for usual_threshold in selection.USUAL
                    if usual_threshold != threshold
                )
                step = selection.find(printed, (threshold, *other_thresholds), asked, at_level)
                sign.where[step.where & (step.is_gradual | (step.threshold != threshold))] = True
            return sign

        for is_joint, sign in self.alone_and_together(test, evidence):
            if sign.where.any():
                finding = self.with_cautious_share(evidence, sign.where, is_joint)
                if is_joint and (lower := sign.threshold * sign.where).any():
                    finding = replace(finding, cut=lower, false_share=evidence.share_if_cut(lower))
                yield finding

    def advice(self, figures: _Undescribed, situation: Situation) -> Advice:
        threshold = _format_threshold(float(figures.p))
        prefix = _TOGETHER * figures.is_joint
        seen = f"{prefix}one step at p = {threshold} does not describe the selection: "
        if figures.cut < figures.p:
            seen = (
                f"{prefix}selection at p = {threshold} does not describe the data: there "
                f"is another step at p = {_format_threshold(float(figures.cut))}."
            )
            return self.misfit(seen, figures, situation)
        estimate = Remedy("To estimate its form", {"selection_ratio": "auto"})
        return self.misfit(seen + "reporting changes elsewhere too.", figures, situation, estimate)


class LateRise(_OfModel[AtPValue]):
    """The estimated rise in reporting lies well below the threshold, among the significant."""

    explained_by = (*_OfModel.explained_by, NotOneStep)
    mark = "selection"

    def find(self, evidence: PValues) -> Iterator[AtPValue]:
        if (estimate := evidence.fit.estimate) is not None:
            ratio, midpoint, _ = estimate.selection
            is_late = (midpoint < _WELL_BELOW * estimate.threshold) & (
                ratio > selection.LEAST_RATIO
            )
            yield AtPValue(is_late & self.asked(evidence), midpoint)

    def advice(self, figures: AtPValue, situation: Situation) -> Advice:
        midpoint = float(f"{figures.p:.2g}")
        return Advice(
            f"reporting rises around p = {midpoint:g}, well below selection_at.",
            "The ratio may then be off either way, and cautious_fdr is too low.",
            (Remedy(arguments={"selection_at": midpoint}),),
        )


class NoModelFits(_OfModel[_Undescribed]):
    """No selection at the declared threshold fits the histogram of z, whatever its ratio."""

    explained_by = (*_OfModel.explained_by, NotOneStep)
    mark = "misfit"

    def is_explained(self, finding: _Undescribed, other: Problem) -> Bools | bool:
        return isinstance(other.check, Heap) | super().is_explained(finding, other)

    def find(self, evidence: PValues) -> Iterator[_Undescribed]:
        if (estimate := evidence.fit.estimate) is None:
            return
        level = self.allowed(evidence.n_families)
        where = self.asked(evidence) & (selection.misfit(estimate, 1.0, level) > 0)
        if where.any() and evidence.clusters and (tests := evidence.analysed.tests):
            residuals = {g: (fit.histogram, fit.residual) for g, fit in estimate.fits.items()}
            inflation = evidence.clusters.inflation(by_test(residuals, tests), CONFIDENCE)
            where &= selection.misfit(estimate, inflation, level) > 0
        if where.any():
            yield self.with_cautious_share(evidence, where, False)

    def advice(self, figures: _Undescribed, situation: Situation) -> Advice:
        seen = (
            f"selection at p = {_format_threshold(float(figures.p))} does not describe the "
            "histogram of z, whatever its ratio and width: see plot.selection."
        )
        return self.misfit(seen, figures, situation)


class TooSmallToShow(_OfSelection[Selected]):
    """The small families show selection when they are pooled, but their own ratios do not.

    An estimated ratio stays near 1 in a small family, for lack of evidence.
    """

    explained_by = (*_OTHER_CAUSES, NotOneStep, NoModelFits)
    mark = "selection"
    template = Advice(
        "the selection ratio stays near 1 for lack of tests, but taken together they show one "
        "of about {ratio:.2g}.",
        "{too_sure}",
        (
            Remedy("To pool the ratios", {"shrink": True}),
            Remedy("Otherwise", action="fit fewer and larger families"),
        ),
    )

    def find(self, evidence: PValues) -> Iterator[Selected]:
        if (estimate := evidence.fit.estimate) is None or evidence.analysed.estimator.method.pools:
            return

        def test(printed: Printed, asked: Bools, at_level: float) -> Sign:
            return selection.find(printed, (estimate.threshold,), asked, at_level)

        is_small = self.asked(evidence) & (evidence.sample.m < _SMALL)
        if (uncorrected := is_small & (estimate.selection.ratio < selection.LEAST_RATIO)).sum() > 1:
            sign = _together(
                test, evidence, uncorrected, self.allowed(evidence.n_families / len(is_small))
            )
            yield Selected(sign.where, sign.threshold, sign.ratio)


class UnknownRatio(OfPValues[Finding]):
    """A family has too few exact p-values to estimate its selection ratio."""

    kind = None
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by = (NothingAbove, TooSmallToShow)
    template = Advice(
        "there are too few exact p-values to estimate the selection ratio, so it is 1."
    )

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if (estimate := evidence.analysed.estimate) is not None:
            yield Finding(estimate.is_unknown & (evidence.sample.m > 0))


# The findings of these checks explain a lack of large p-values.
SELECTION = (NothingAbove, Undeclared, NotOneStep, LateRise, NoModelFits, TooSmallToShow)
