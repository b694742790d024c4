"""Checks of the estimates whose effects are fitted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, level
from pdlfdr.stats.models.base import Result
from pdlfdr.stats.models.effects import OfEffects

# So many statistics of one sign happen by chance twice in a million times, if either is as likely.
_FEWEST_OF_ONE_SIGN = 20


class CutOff(OfPValues):
    """No effect need be null, so a lack of large p-values matters only at a usual cut-off."""

    kind = messages.TailWarning
    spoils = Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[Finding]:
        sample = evidence.sample
        for cut in histogram.USUAL if evidence.reporting.cut_off is None else ():
            # The p-values come up to the cut-off and stop, where as many again should follow.
            near = np.diff(sample.count(np.array([[cut / 3, cut]])))[:, 0]
            is_clear = near * np.log(1.5) > -np.log(level(evidence.n_families))
            yield Finding((sample.largest <= cut) & is_clear, near * 0 + cut, near, subject=cut)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"the p-values come up to {figures.location:g} and stop.",
            "If only those results were kept, sizes and replication rates are too high.",
            (Remedy(arguments={"selected_below": float(figures.location)}),),
        )


class OneSign(OfPValues):
    kind = messages.InputWarning
    spoils = Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[Finding]:
        tests = evidence.analysed.tests
        method = evidence.analysed.estimator.method
        if tests is not None and tests.signed and isinstance(method, OfEffects) and method.signed:
            rarer = np.minimum(*(tests.sums(side * tests.signed.statistic > 0) for side in (1, -1)))
            yield Finding((rarer == 0) & (tests.m >= _FEWEST_OF_ONE_SIGN), tests.m, tests.m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the statistics all have one sign.",
            "That is taken as evidence that nearly every effect has it.",
            (Remedy("If only absolute values were recorded", {"signed": False}),),
        )


class FewEstimates(OfPValues):
    kind = messages.SmallFamilyWarning
    spoils = Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[Finding]:
        m = evidence.sample.m
        yield Finding((m > 0) & (m < FEW_TESTS), m, m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"there are too few tests (under {FEW_TESTS}) to learn the distribution of effects.",
            "The results lean toward no shrinkage, with wide intervals.",
            (Remedy("If the families are alike", action="pool them"),),
        )
