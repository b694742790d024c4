"""The checks of a fit of effects."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine import notes
from pdlfdr.engine.notes import Problem
from pdlfdr.messages import HeapWarning, InputWarning, SmallFamilyWarning, StepWarning, TailWarning
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, level
from pdlfdr.stats.checks.histogram import USUAL
from pdlfdr.stats.estimation.density_step import Step
from pdlfdr.stats.models.base import Fit

# So many statistics of one sign happen by chance twice in a million times, if either is as likely.
_FEWEST_OF_ONE_SIGN = 20


def problems(fit: Fit, pieces: float, inflation: Callable[[Step], Floats] | None) -> list[Problem]:
    """No effect need be null, so a lack of large p-values matters only at a usual cut-off."""
    tests = fit.tests
    assert tests is not None
    assert tests.signed is not None
    t = tests.signed.statistic
    observed = fit.observed
    m = tests.m
    n = tests.n_families
    usual = notes.problems(fit, n * pieces, inflation)
    found = [one for one in usual if one.kind in (StepWarning, HeapWarning)]
    found = [one._replace(advice=_Applicable(one.advice)) for one in found]
    for cut in USUAL if fit.reporting.cut_off is None else ():
        # The p-values come up to the cut-off and stop, where as many again should follow.
        near = np.diff(observed.count(np.array([[cut / 3, cut]])))[:, 0]
        below = observed.largest <= cut
        where = below & (near * np.log(1.5) > -np.log(level(n * pieces)))
        found.append(Problem(TailWarning, Finding(where, m * 0 + cut, m), _cut_off))
    one_sign = np.minimum(*(seg.sums(tests.codes, side * t > 0, n) for side in (1, -1))) == 0
    one_sign &= (m >= _FEWEST_OF_ONE_SIGN) & getattr(fit.estimator.method, "signed", True)
    found.append(Problem(InputWarning, Finding(one_sign, m, m), _one_sign))
    return [
        *found,
        Problem(SmallFamilyWarning, Finding((m > 0) & (m < FEW_TESTS), m, m), _small),
    ]


class _Applicable:
    """The usual advice, without the remedies whose arguments do not exist here."""

    def __init__(self, advice: Callable[[Figures], Advice]) -> None:
        self.advice = advice

    def __call__(self, figures: Figures) -> Advice:
        seen, _, remedies = self.advice(figures)
        kept = [
            one
            for one in remedies
            if one.arguments and all(name.startswith("select") for name in one.arguments)
        ]
        if not kept:
            return Advice(
                seen,
                "It distorts the fit.",
                (Remedy("If they are placeholders", action="drop them"),),
            )
        return Advice(seen, "Sizes and replication rates are then too high.", tuple(kept))


def _cut_off(figures: Figures) -> Advice:
    return Advice(
        f"the p-values come up to {figures.location:g} and stop.",
        "If only those results were kept, sizes and replication rates are too high.",
        (Remedy(arguments={"selected_below": float(figures.location)}),),
    )


def _one_sign(figures: Figures) -> Advice:
    return Advice(
        "the statistics all have one sign.",
        "That is taken as evidence that nearly every effect has it.",
        (Remedy("If only absolute values were recorded", {"signed": False}),),
    )


def _small(figures: Figures) -> Advice:
    return Advice(
        f"there are too few tests (under {FEW_TESTS}) to learn the distribution of effects.",
        "The results lean toward no shrinkage, with wide intervals.",
        (Remedy("If the families are alike", action="pool them"),),
    )
