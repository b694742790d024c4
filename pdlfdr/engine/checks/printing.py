"""Checks of p-values that were printed as bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.engine.checks.remedies import instead
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.spreading import SENSITIVE
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.checks.finding import Finding, OfTests
from pdlfdr.stats.estimation.selection import is_hidden
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.models.model import SIGNIFICANCE


def _recompute(reporting: Reporting) -> tuple[Remedy, ...]:
    """Return the remedies for p-values that are known only by bounds."""
    cut = instead(reporting, selected_below=reporting.selection_at or 0.05)
    remedies = Remedy(action="recompute them with add_p_value"), Remedy("Failing that", cut)
    return remedies[:1] if reporting.selected_below else remedies


class Guesswork(OfPValues[OfTests]):
    """Many p-values are censored, and too few are exact to show where the censored ones lie."""

    kind = messages.GuessworkWarning
    spoils = Result.LOCAL_FDR

    def find(self, evidence: PValues) -> Iterator[OfTests]:
        if (imputation := evidence.fit.censoring.imputation) is not None:
            guessed = imputation.guesswork()
            yield OfTests(guessed > 0, guessed)

    def advice(self, figures: OfTests, situation: Situation) -> Advice:
        return Advice(
            f'{figures.n_tests:,.0f} tests are known only as "> x" or "ns", and few exact '
            "p-values show where they lie.",
            "pi0 may be far off either way.",
            _recompute(situation.reporting),
        )


class RatioByGuess(OfPValues[OfTests]):
    """So many p-values are censored that the estimate of the selection ratio is unreliable."""

    kind = messages.GuessworkWarning
    spoils = Result.LOCAL_FDR
    explained_by = (Guesswork,)

    def find(self, evidence: PValues) -> Iterator[OfTests]:
        if (estimate := evidence.fit.estimate) is not None:
            n_bounds = evidence.fit.printed.n_rows - evidence.fit.printed.exact.present
            yield OfTests(estimate.is_guess, n_bounds)

    def advice(self, figures: OfTests, situation: Situation) -> Advice:
        return Advice(
            f'{figures.n_tests:,.0f} tests are known only as "ns" or by a bound, so selection '
            "cannot be seen clearly.",
            "The estimated ratio is a guess.",
            _recompute(situation.reporting),
        )


@dataclass
class _IfEven(Finding):
    factor: Floats  # pi0 would rise by this factor if the censored p-values were uniform.


class SpreadMatters(OfPValues[_IfEven]):
    """pi0 is sensitive to where the censored p-values are assumed to lie.

    The fit spreads them like the exact p-values. But authors tend to print a p-value exactly if it
    just misses significance, and "ns" otherwise, so the exact ones may be too small.
    """

    kind = messages.GuessworkWarning
    spoils = Result.LOCAL_FDR
    explained_by = (Guesswork, RatioByGuess)
    mark = "bounds"

    def clears(self, evidence: PValues) -> bool:
        return evidence.is_plain

    def find(self, evidence: PValues) -> Iterator[_IfEven]:
        factor = evidence.analysed.guess_factor
        is_piled = (factor > 1) & histogram.rises_after(evidence.analysed.observed, SIGNIFICANCE)
        yield _IfEven((factor > SENSITIVE) | is_piled, factor)

    def advice(self, figures: _IfEven, situation: Situation) -> Advice:
        return Advice(
            'many tests are known only as "ns" or by a bound, and are spread like the exact ones.',
            f"If they lie evenly instead, pi0 is up to {figures.factor:,.1f} times as high, "
            "and the local FDR higher too.",
            _recompute(situation.reporting),
        )


class SelectionHidden(OfPValues[Finding]):
    """Nearly all p-values on one side of .05 are censored, so selection could not be seen."""

    kind = None
    spoils = Result.LOCAL_FDR
    explained_by = (Guesswork, RatioByGuess)
    template = Advice(
        'nearly all p-values on one side of .05 are known only as "ns" or by a bound, so '
        "selective reporting cannot be seen.",
        "If there was any, pi0 and the local FDR are too low.",
    )

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.reporting.cut_off is None and not evidence.is_plain:
            yield Finding(is_hidden(evidence.fit.printed, SIGNIFICANCE))
