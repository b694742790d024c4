"""Checks of the histogram's shape: what neither a filter nor selection explains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Problem, Situation
from pdlfdr.engine.checks.effects import CutOff, OfEstimates
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.engine.checks.nulls import HeapOfStatistics
from pdlfdr.engine.checks.printing import Guesswork, RatioByGuess
from pdlfdr.engine.checks.remedies import FILTERED, declare, instead
from pdlfdr.engine.checks.selection import LARGEST_USUAL_RATIO, SELECTION, Selected, Undeclared
from pdlfdr.engine.checks.tails import EmptyTail, OfTail, ThinTail
from pdlfdr.engine.checks.values import Heap, HeapOfZeros, NoPi0, RoundedRatios, TinyFamilies
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.effect_evidence import EffectEvidence
from pdlfdr.stats.checks.finding import Finding
from pdlfdr.stats.checks.histogram import LowPi0
from pdlfdr.stats.models.method import Result

# A hump in the histogram is reported only if pi0 is under this. With a higher pi0, the local FDR
# stays far above the threshold for discoveries.
_LOW_PI0 = 0.5


class FewNulls(OfTail[LowPi0]):
    """pi0 is estimated so low that the list may have been filtered."""

    explained_by = (
        TinyFamilies,
        EmptyTail,
        Heap,
        Guesswork,
        RatioByGuess,
        ThinTail,
        HeapOfZeros,
        *SELECTION,
    )
    mark = "few nulls"

    def clears(self, evidence: PValues) -> bool:
        return evidence.least_pi0 >= histogram.FEW_NULLS[-1][0]

    def sign(self, evidence: PValues) -> LowPi0:
        # A low pi0 is excused by a given selection ratio. An estimated ratio excuses it only if the
        # corrected pi0 is no longer low.
        weight = evidence.tail_weight if evidence.fit.estimate is None else 1.0
        level = self.allowed(evidence.n_families)
        finding = histogram.few_nulls(evidence.sample, evidence.pi0, weight, level)
        # Among selected results, few nulls are to be expected.
        return replace(finding, where=finding.where & (evidence.reporting.selected_below is None))

    def advice(self, figures: LowPi0, situation: Situation) -> Advice:
        reporting = situation.reporting
        seen = f"the upper tail holds hardly any nulls: pi0 is estimated at {figures.pi0:.3g}."
        use_whole_list, _, alternative, effects_are_real = declare(situation)
        alternative = replace(alternative, when="If you lack it")
        if reporting.selection_at is not None:
            alternative = Remedy(
                "To assume less", instead(reporting, selected_below=reporting.selection_at)
            )
        return Advice(seen, FILTERED, (use_whole_list, alternative, effects_are_real))


class Hump(OfPValues[LowPi0]):
    """The p-values pile up in the middle, so the thin upper tail gives too low a pi0."""

    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR
    explained_by = (TinyFamilies, NoPi0, Heap)
    mark = "thin tail"
    template = Advice(
        "the p-values form a hump with a thin upper tail, as averaged ones and those of "
        "tests on low counts do.",
        "pi0 is read from that tail, so its estimate of {pi0:.2g} is too low.",
        (Remedy(arguments={"pi0": 1}),),
    )

    def __init__(self, level: float, *tails: OfTail[Any]) -> None:
        """Set the level of the test for a hump, and the checks of the upper tail.

        A hump also triggers those checks. In that case it is reported in their place.
        """
        super().__init__(level)
        self._tails = tails

    def clears(self, evidence: PValues) -> bool:
        return evidence.least_pi0 >= _LOW_PI0 or not evidence.has_hump.any()

    def find(self, evidence: PValues) -> Iterator[LowPi0]:
        if not evidence.reads_tail:
            return
        signs = [check.sign(evidence) for check in self._tails]
        flagged = [sign.where for sign in signs]
        p = np.select(flagged, [sign.p for sign in signs], 0.5)
        is_clear = histogram.hump_p_value(evidence.sample) < self.allowed(evidence.n_families)
        where = (np.any(flagged, axis=0) | is_clear) & evidence.has_hump & (evidence.pi0 < _LOW_PI0)
        yield evidence.on_original_scale(LowPi0(where, p, evidence.pi0))


@dataclass
class _Share(Finding):
    share: Floats  # This is relative to the counts that the model expects.


class Hollow(OfEstimates[_Share]):
    """There are fewer small statistics than any distribution of effects would give."""

    kind = messages.TailWarning
    explained_by = (CutOff, *SELECTION, Heap, HeapOfStatistics)
    mark = "hollow"
    pools_small = True
    template = Advice(
        "the weakest results are missing: there are {share:.0%} as many as any "
        "distribution of effects would give.",
        "That happens where results were kept by size, by degrees or as the best of several. "
        "{too_sure}",
        (Remedy(action="use the whole list"),),
    )

    def is_explained(self, finding: _Share, other: Problem) -> Bools | bool:
        if isinstance(other.check, Undeclared) and isinstance(other.finding, Selected):
            return other.finding.ratio <= LARGEST_USUAL_RATIO
        return True

    def find(self, evidence: EffectEvidence) -> Iterator[_Share]:
        misfit = evidence.misfit
        yield _Share(
            misfit.hollow_p_value < self.allowed(evidence.n_families), misfit.share_present
        )


class Misfit(OfEstimates[_Share]):
    """No distribution of effects fits the histogram of the statistics."""

    kind = messages.InputWarning
    explained_by = (*Hollow.explained_by, Hollow)
    mark = "misfit"
    pools_small = True
    template = Advice(
        "no distribution of effects fits the statistics: their counts are off by {share:.0%}.",
        "Results may be selected or rounded, or some standard errors may be wrong, so signs "
        "and intervals can be off either way.",
        (Remedy(action="look at plot.effects, and check the standard errors"),),
    )

    def find(self, evidence: EffectEvidence) -> Iterator[_Share]:
        misfit = evidence.misfit
        yield _Share(misfit.p_value < self.allowed(evidence.n_families), misfit.error)


class Rises(OfPValues[Finding]):
    """The histogram of p-values rises toward 1, so the null p-values are not uniform."""

    explained_by = (RoundedRatios,)  # Estimates that were rounded to 0 have a p-value of 1.
    kind = None
    spoils = Result.LOCAL_FDR
    template = Advice(
        "the histogram rises toward 1 or has a spike there, so nulls are not uniform."
    )

    def find(self, evidence: PValues) -> Iterator[Finding]:
        yield Finding(histogram.rises(evidence.analysed.observed))
