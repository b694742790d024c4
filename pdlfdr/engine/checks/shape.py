"""Checks of the histogram's shape: its upper tail, and steps at thresholds of significance."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Problem, Situation
from pdlfdr.engine.checks.effects import MISFIT_LEVEL, CutOff, Estimates, OfEstimates
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.engine.checks.nulls import HeapOfStatistics
from pdlfdr.engine.checks.remedies import FILTERED, declare, instead
from pdlfdr.engine.checks.values import (
    Guesswork,
    Heap,
    HeapOfZeros,
    NoPi0,
    RatioByGuess,
    TinyFamilies,
)
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.finding import Figures, Finding
from pdlfdr.stats.estimation import density_step
from pdlfdr.stats.models.base import CONFIDENCE, Result

# A smaller share of imputed tests cannot make a step of the least size that is reported.
_FEW_IMPUTED = 0.05
# Under a hump, a pi0 above this leaves the local FDR far from the threshold for discoveries.
_LOW_PI0 = 0.5
# A list that was cut at .05 reaches .055 if its values were rounded to two decimals.
_ROUNDING = 1.11
# A step this high is called a cliff. It changes the wording alone.
_CLIFF = 4
# No family with fewer tests can show a thin tail at the level of the checks.
_FEWEST_FOR_THIN = 10
_TOGETHER = " of all families together"


class NothingAbove(OfPValues):
    explained_by = (CutOff,)
    kind = messages.StepWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.fit.ratio is not None:
            largest = evidence.sample.largest
            yield Finding(largest <= evidence.reporting.selection_threshold, largest, largest)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        reporting = situation.reporting
        return Advice(
            "no p-value lies above selection_at, so the selection ratio can be neither estimated "
            "nor applied.",
            "Nulls may then look like discoveries.",
            (Remedy("", instead(reporting, selected_below=reporting.selection_at)),),
        )


class _OfTail(OfPValues):
    """Filtering explains a lack of large p-values, unless small ones are lacking too."""

    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR
    pools_small = True

    @abstractmethod
    def sign(self, evidence: PValues) -> Finding: ...

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.reads_tail and (finding := self.sign(evidence)).where.any():
            where = finding.where & ~evidence.has_hump & ~evidence.fit.pi0_estimate.is_fallback
            yield evidence.on_original_scale(finding._replace(where=where))


class EmptyTail(_OfTail):
    explained_by = (TinyFamilies,)
    mark = "empty tail"

    def clears(self, evidence: PValues) -> bool:
        if not evidence.is_plain:
            return False
        x = evidence.sample.x
        expected = evidence.pi0[0] * len(x) * (1 - x[-1])
        return bool(expected <= histogram.SURELY_NOT_EMPTY) and not evidence.is_decisive

    def sign(self, evidence: PValues) -> Finding:
        share = evidence.pi0 / evidence.tail_weight
        return histogram.empty(
            evidence.sample, share, evidence.ties.dispersion, evidence.tail_level
        )

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen = f"the upper tail of the p-values is empty: the largest is {figures.location:.3g}."
        return Advice(seen, FILTERED, declare(situation.reporting, figures.location))


class ThinTail(_OfTail):
    explained_by = (TinyFamilies, EmptyTail, Heap, Guesswork, RatioByGuess)
    mark = "thin tail"

    def clears(self, evidence: PValues) -> bool:
        if not evidence.is_plain:
            return bool(evidence.sample.m.max(initial=0) < _FEWEST_FOR_THIN)
        m = len(evidence.sample.x)
        below = evidence.sample.x.searchsorted(histogram.RANGES, "right").tolist()
        is_level = all(m - end >= histogram.THIN * (end - start) for start, end in below)
        return is_level and not evidence.is_decisive

    def sign(self, evidence: PValues) -> Finding:
        return histogram.thin(evidence.sample, evidence.ties.dispersion, evidence.tail_level)

    def is_explained(self, own: Finding, other: Problem) -> Bools | bool:
        """A heap makes the tail look thin only if it lies in the range before it."""
        if not isinstance(other.check, Heap):
            return True
        start = histogram.RANGES[0, 0] * other.situation.reporting.truncation
        at = other.finding.location
        return np.asarray((at > start) & (at <= own.location))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen = (
            f"the upper tail is thin: the density above p = {figures.location:.3g} is "
            f"{figures.statistic:.2f} of that before it."
        )
        return Advice(seen, FILTERED, declare(situation.reporting)[::2])


class _OfSteps(OfPValues):
    kind = messages.StepWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by = (NoPi0, EmptyTail, CutOff, Heap, Guesswork, RatioByGuess)

    def asked(self, evidence: PValues) -> Bools:
        """The families whose density near a threshold can be read."""
        asked = ~(evidence.ties.uneven | evidence.ties.ranks | (evidence.ranges == "discrete"))
        if (imputation := evidence.fit.censoring.imputation) is not None:
            # The shape above a threshold is then our own guess, and so would a step be.
            asked &= imputation.counts < _FEW_IMPUTED * evidence.sample.m
        return asked

    def clearest(self, evidence: PValues) -> Finding:
        typed = evidence.fit.censoring.typed
        return histogram.find(
            evidence.sample, evidence.reporting, typed, self.asked(evidence), evidence.n_families
        )

    def is_explained(self, own: Finding, other: Problem) -> Bools | bool:
        """A heap must lie near the step, and the end of a list must be the step itself."""
        if isinstance(other.check, Guesswork | RatioByGuess):
            return True
        at = other.finding.location
        if isinstance(other.check, Heap):
            least, largest = density_step.window(own.location)
            return (at >= least) & (at <= largest)
        return at <= own.location * _ROUNDING


class Step(_OfSteps):
    mark = "step"
    pools_small = True

    def clears(self, evidence: PValues) -> bool:
        return evidence.is_plain and not histogram.may_have_step(evidence.sample.x)

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.reporting.selection_at is None:
            yield evidence.on_original_scale(self.clearest(evidence))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        reporting = situation.reporting
        at = round(float(figures.location), 6)
        cut = {"selected_below": round(float(figures.detail), 6)}
        size = "falls off a cliff," if figures.statistic > _CLIFF else "falls"
        seen = (
            f"there is a step in density at p = {f'{at:.2f}'[1:]}: it {size} by a factor of "
            f"{figures.statistic:.2g}, a sign of selective reporting."
        )
        if reporting.selected_below or reporting.has_absent:
            return Advice(seen, situation.too_sure, (Remedy(arguments=cut),))
        correction = {"selection_ratio": "auto"} | ({} if at == 0.05 else {"selection_at": at})
        return Advice(
            seen,
            situation.too_sure,
            (
                Remedy("To correct for it", correction),
                Remedy("To assume less", cut),
            ),
        )


class NotOneStep(_OfSteps):
    """The correction checks its own model, and gives the answer that does without it."""

    mark = "not one step"

    def find(self, evidence: PValues) -> Iterator[Finding]:
        sample = evidence.sample
        reporting = evidence.reporting
        if (at := reporting.selection_at) is None:
            return
        other = self.clearest(evidence)
        asked = self.asked(evidence) & ~other.where
        asked &= sample.largest > reporting.selection_threshold
        clusters = evidence.clusters
        tests = evidence.analysed.tests

        def inflation(ramp: density_step.Step) -> Floats | float:
            if clusters is None or tests is None:
                return 1.0
            return clusters.inflation(ramp.influence_of(tests), CONFIDENCE)

        typed = evidence.fit.censoring.typed
        gradual = histogram.gradual(sample, reporting, typed, asked, inflation, evidence.n_families)
        if (where := gradual | other.where).any():
            second = np.where(gradual, at, other.location)
            share = evidence.share_if_cut(np.minimum(second, at))
            yield Finding(where, second, share)
        if not (rest := asked & ~gradual).any() or (pooled := evidence.all_together()) is None:
            return
        # Each family may be too small to show what they all have.
        for joint in self.find(pooled):
            second = np.full(len(rest), joint.location[0])
            share = evidence.share_if_cut(np.minimum(second, at))
            yield Finding(rest, second, share, subject=_TOGETHER)

    def cause(self, finding: Finding) -> None:
        """It is the same fault, whether one family shows it or all together."""

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        reporting = situation.reporting
        at = reporting.selection_at or 0.0
        other = round(float(figures.location), 6)
        how = (
            "reporting falls off gradually"
            if other == round(at, 6)
            else f"there is another at p = {f'{other:.2f}'[1:]}"
        )
        cut = min(at, other)
        of_effects = f"{situation.too_sure} The results with p ≤ {cut:g} need no such model."
        effect = (
            f"The local FDR and its intervals are then too low. The results with p ≤ {cut:g} alone "
            f"put their share of nulls at {figures.statistic:.2g}, which errs high."
        )
        return Advice(
            f"one step at p = {at:g} does not describe the selection{figures.subject or ''}: "
            f"{how}.",
            of_effects if situation.result is Result.EFFECTS else effect,
            (Remedy("To use those results alone", instead(reporting, selected_below=cut)),),
        )


class FewNulls(_OfTail):
    explained_by = (*ThinTail.explained_by, ThinTail, HeapOfZeros, Step, NotOneStep)
    mark = "few nulls"

    def clears(self, evidence: PValues) -> bool:
        return evidence.least_pi0 >= histogram.FEW_NULLS[-1][0]

    def sign(self, evidence: PValues) -> Finding:
        # An estimated ratio explains the lack of nulls only if it brings pi0 up.
        ratio = evidence.fit.ratio
        weight = 1.0 if ratio is None or ratio.step else evidence.tail_weight
        finding = histogram.few_nulls(evidence.sample, evidence.pi0, weight, evidence.n_families)
        # Among selected results, few nulls are to be expected.
        return finding._replace(where=finding.where & (evidence.reporting.selected_below is None))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        reporting = situation.reporting
        seen = (
            f"the upper tail holds hardly any nulls: pi0 is estimated at {figures.statistic:.3g}."
        )
        real = Remedy("If nearly all effects are real", action="nothing is wrong")
        whole, _, count = declare(reporting)
        if reporting.selection_at is not None:
            count = Remedy(
                "To assume less", instead(reporting, selected_below=reporting.selection_at)
            )
        return Advice(seen, FILTERED, (whole, count, real))


_TAILS = (EmptyTail(), ThinTail(), FewNulls())


class Hump(OfPValues):
    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR
    explained_by = (TinyFamilies, NoPi0, Heap)
    mark = "thin tail"

    def clears(self, evidence: PValues) -> bool:
        return evidence.least_pi0 >= _LOW_PI0 or all(check.clears(evidence) for check in _TAILS)

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if not evidence.reads_tail:
            return
        signs = [check.sign(evidence) for check in _TAILS]
        wheres = [sign.where for sign in signs]
        location = np.select(wheres, [sign.location for sign in signs])
        where = np.any(wheres, axis=0) & evidence.has_hump & (evidence.pi0 < _LOW_PI0)
        yield evidence.on_original_scale(Finding(where, location, evidence.pi0))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the p-values form a hump with a thin upper tail, as those of tests on low counts do.",
            f"pi0 is read from that tail, so its estimate of {figures.statistic:.2g} is too low.",
            (Remedy(arguments={"pi0": 1}),),
        )


class Hollow(OfEstimates):
    kind = messages.TailWarning
    explained_by = (CutOff, Step, NotOneStep, NothingAbove, Heap, HeapOfStatistics)
    mark = "hollow"
    pools_small = True

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        share = evidence.misfit.share_present
        yield Finding(evidence.is_hollow, share * np.nan, share)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"the weakest results are missing: there are {figures.statistic:.0%} as many as any "
            "distribution of effects would give.",
            "That happens where results were kept by size, by degrees or as the best of several. "
            f"{situation.too_sure}",
            (Remedy(action="use the whole list"),),
        )


class Misfit(OfEstimates):
    kind = messages.InputWarning
    explained_by = (*Hollow.explained_by, Hollow)
    mark = "misfit"
    pools_small = True

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        misfit = evidence.misfit
        where = misfit.p_value < MISFIT_LEVEL / max(evidence.n_families, 1)
        yield Finding(where, misfit.error * np.nan, misfit.error)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "no distribution of effects fits the statistics: their counts are off by "
            f"{figures.statistic:.0%}.",
            "Results may be selected or rounded, or some standard errors may be wrong, so signs "
            "and intervals can be off either way.",
            (Remedy(action="look at plot.effects, and check the standard errors"),),
        )


class Rises(OfPValues):
    kind = None
    spoils = Result.LOCAL_FDR

    def find(self, evidence: PValues) -> Iterator[Finding]:
        sample = evidence.analysed.observed
        yield Finding(histogram.rises(sample), sample.m, sample.m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the histogram rises toward 1 or has a spike there, so nulls are not uniform."
        )


class UnknownRatio(OfPValues):
    kind = None
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by = (NothingAbove,)

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if (ratio := evidence.analysed.ratio) is not None:
            yield Finding(ratio.unknown & (evidence.sample.m > 0), ratio.value, ratio.value)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "too few tests lie near selection_at to estimate the selection ratio, so it is 1."
        )
