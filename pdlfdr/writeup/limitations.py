"""The findings that a report leaves open, as an author would state them in a paper."""

from __future__ import annotations

from collections.abc import Iterator

from pdlfdr import messages
from pdlfdr.engine.checks import (
    dependence,
    effects,
    nulls,
    printing,
    rounding,
    selection,
    shape,
    values,
    weights,
)
from pdlfdr.plot._text import names_of
from pdlfdr.writeup.analysis import Analysis
from pdlfdr.writeup.answer import listed
from pdlfdr.writeup.findings import WHOLE, Caution, sentence

_TOO_LOW = "so the estimated probabilities of a false positive may be too low"
_SELECTION_MISFITS = (
    "the model of selective reporting did not describe the data well, so the corrected "
    "estimates may be biased"
)
# A limitation is looked up by the class of its check, or else by the class of its warning. Each
# text completes the sentence "In these families, ...".
# A note that has no entry changes no conclusion, and is left out.
_LIMITATIONS: dict[type, str] = {
    selection.Undeclared: (
        "results were more common just beyond a threshold of significance than just short of "
        f"it. We did not correct for such selective reporting, {_TOO_LOW}"
    ),
    selection.NothingAbove: (
        "no result lay above the threshold of selection, which could therefore not be corrected"
        f" for, {_TOO_LOW}"
    ),
    selection.TooSmallToShow: (
        "there were too few tests to estimate the selective reporting that showed in the pooled"
        f" data, {_TOO_LOW}"
    ),
    selection.UnknownRatio: (
        "there were too few exact p-values to estimate selective reporting, and no correction "
        "was made"
    ),
    effects.SignFavoured: (
        "one sign may have been favoured in reporting, so the rate of sign errors may be too low"
    ),
    effects.OneSign: (
        "nearly all statistics had one sign, which the model of effects took as evidence about "
        "the true signs"
    ),
    effects.Outliers: "far outliers were left out of the distribution of effects",
    effects.LooseBounds: (
        'p-values given as "< .05" were assumed to lie above .01, so effects may be underestimated'
    ),
    shape.Hump: (
        "the p-values were concentrated away from 0 and 1, so true nulls are unlikely to be "
        "uniform, and their share may be underestimated"
    ),
    shape.Misfit: (
        "the model of effects did not fit the statistics well, so signs and sizes may be biased"
    ),
    shape.Rises: (
        "large p-values were more common than uniform nulls would give, so the estimates are "
        "likely to be conservative"
    ),
    nulls.Refusal: "no null distribution could be fitted, and the tests were left out",
    nulls.FewControls: "there were too few negative controls to rank the strongest results",
    rounding.RoundedAtCutOff: (
        "many p-values were rounded to two decimals, which may bias the estimates from the "
        "significant results alone"
    ),
    rounding.CutWithinRounding: (
        "the cut-off split the rounding interval of many p-values, which biases the estimates"
    ),
    rounding.LostZero: (
        "p-values near the cut-off were read with too few digits, which lowers the estimates"
    ),
    rounding.PrintedAsCutOff: (
        "many p-values were rounded to the cut-off itself, which may raise the estimates"
    ),
    printing.SelectionHidden: (
        "too few p-values were given exactly to check for selective reporting"
    ),
    weights.Weightless: "tests of weight 0 were counted and scored, but took no part in the fit",
    values.FewTests: "there were too few tests for stable estimates",
    dependence.NarrowIntervals: (
        "neighbouring cells had correlated noise, so the intervals are too narrow"
    ),
    dependence.NoiseInCovariate: (
        f"a covariate was correlated with the noise of the test itself, {_TOO_LOW}"
    ),
    messages.StepWarning: _SELECTION_MISFITS,
    messages.TailWarning: (
        "weak results were scarce, as in a filtered list. If it was filtered, the estimated "
        "probabilities of a false positive are too low"
    ),
    messages.NullShareWarning: "the share of true nulls could not be estimated, and was set to 1",
    messages.HeapWarning: (
        "many tests shared one value. If that is a placeholder or a bound, the estimates are biased"
    ),
    messages.ZeroWarning: (
        "some p-values were given as 0 and taken as exact, so their local FDR is too low"
    ),
    messages.NullWarning: (
        "the results depend on the null distribution, which the data did not settle"
    ),
    messages.DependenceWarning: (
        "neighbouring cells had correlated noise, so the estimates are less certain than their "
        "intervals suggest"
    ),
    messages.GuessworkWarning: (
        "many p-values were known only by a bound, and the estimates depend on where they were "
        "assumed to lie"
    ),
    messages.DiscreteWarning: (
        "the p-values were heavily tied, which the analysis did not allow for, so it is likely "
        "to be conservative"
    ),
    messages.SmallFamilyWarning: "there were too few tests for stable estimates",
    messages.ScoreWarning: ("the local FDR was not calibrated over its whole range"),
    messages.CovariateWarning: (
        "a covariate may have been uninformative, or related to the p-values of true nulls. In "
        "the second case the local FDR is too low"
    ),
    messages.InputWarning: (
        "we could not confirm that the input was what the method assumes, namely the unadjusted"
        " results of comparable tests"
    ),
    messages.CoercedWarning: "entries that could not be read were treated as missing",
    messages.MissingKeyWarning: "rows without a group were left out",
    messages.LabelWarning: "groups whose names were nearly the same were analysed separately",
}


def _wording(caution: Caution) -> str | None:
    return _LIMITATIONS.get(type(caution.check)) or _LIMITATIONS.get(caution.kind)  # type: ignore[arg-type]


def sentences(analysis: Analysis) -> Iterator[str]:
    """Yield a sentence for each limitation, which names the families that it concerns."""
    concerned: dict[str, set[int]] = {}
    for caution in analysis.cautions:
        if wording := _wording(caution):
            concerned.setdefault(wording, set()).update(caution.advice)
    if concerned:
        yield f"The analysis has {'these limitations' if len(concerned) > 1 else 'a limitation'}."
    names = names_of(analysis.families)
    for wording, families in concerned.items():
        if WHOLE in families or len(families) == analysis.families.n:
            yield f"{sentence(wording)}."
        else:
            yield f"In {listed([names[g] for g in sorted(families)])}, {wording}."
