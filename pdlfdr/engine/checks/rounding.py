"""Checks of rounded p-values in a list that has a cut-off."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import F, Problem, Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.checks import cut_off
from pdlfdr.stats.checks.finding import Finding, OfTests
from pdlfdr.stats.checks.ties import SMALLEST_HEAP
from pdlfdr.stats.models.method import Result

# Under a higher cut-off, two decimals leave more than ten values, and do little harm.
_COARSE_CUT = 0.1
_LAST_DIGIT = 0.01  # This is the step between p-values that have two decimals.
# The value at the cut-off is half as common as the one before it, if the list was cut before
# rounding. This round figure marks a ratio that is clearly lower.
_LACKING = 0.1
# pi0 is estimated from about this last share of a cut list's range. It is a round figure.
_TAIL = 0.25
# Half a rounding interval must cover this share of the range to move many rows out of that tail.
_WIDE = 0.16
# A value that has lost a zero is at most as common as the value before it. One that was printed
# with fewer digits is at least five times as common. This ratio separates the two.
_LIKE_PREVIOUS = 2


def _affected(situation: Situation) -> str:
    """Name the results that depend on the rounded values at a cut-off."""
    is_of_effects = situation.result is Result.EFFECTS
    return "the rates of wrong signs" if is_of_effects else "pi0 and the false share"


class RoundedAtCutOff(OfPValues[Finding]):
    """The p-values below a cut-off were rounded, and the call does not declare it.

    The share of nulls among selected results is estimated from the few values just under the
    cut-off, so rounding can change it greatly.
    """

    kind = messages.DiscreteWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[Finding]:
        reporting = evidence.reporting
        if (reporting.cut_off or 1) <= _COARSE_CUT and not reporting.has_absent:
            yield Finding(evidence.has_undeclared_rounding)

    def advice(self, figures: Finding, situation: Situation) -> Advice:
        example = ", such as cautious_fdr," * (situation.result is not Result.EFFECTS)
        remedy = Remedy(arguments={"decimals": "auto"})
        if situation.is_computed:
            remedy = Remedy(action="pass the printed p-values, not statistics made from them")
        return Advice(
            "many p-values were rounded to two decimals.",
            f"An estimate from the significant results alone{example} then follows the habits of "
            "printing, and can be off by half.",
            (remedy,),
        )


@dataclass
class _ReadCoarsely(OfTests):
    value: float  # This is the p-value that has lost a zero.
    decimals: int  # The values before it have this many decimals.
    is_everywhere: bool  # This is True if every family of the call has the problem.


class LostZero(OfPValues[_ReadCoarsely]):
    """A value near the cut-off has lost a trailing zero, as 0.1 has in a list with 0.09.

    ``decimals="auto"`` reads it as ".1", and spreads its rows over up to half of the list's range.
    Too few are then left in the tail, from which pi0 is estimated.
    """

    kind = messages.DiscreteWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[_ReadCoarsely]:
        cut, tests = evidence.reporting.truncation, evidence.analysed.tests
        if evidence.ranges != "printed" or cut == 1 or tests is None:
            return
        first_digit, exponent = int(f"{cut:e}"[0]), int(f"{cut:e}".partition("e")[2])
        value, step = float(f"{first_digit}e{exponent}"), 10.0 ** (exponent - 1)
        if value >= (1 - _TAIL) * cut and 5 * step >= _WIDE * cut:
            low, _, _ = tests.known.ends()
            n_coarse, n_previous = (
                tests.sums(np.isclose(low * cut, value - steps * step, atol=0))
                for steps in (5, 1.5)
            )
            where = (n_coarse >= SMALLEST_HEAP) & (n_coarse <= _LIKE_PREVIOUS * n_previous)
            is_everywhere = bool(where.sum() >= evidence.n_families)
            yield _ReadCoarsely(where, n_coarse, value, 1 - exponent, is_everywhere)

    def explains(self, finding: _ReadCoarsely, later: Problem) -> bool:
        return later.check.kind is messages.TailWarning

    def advice(self, figures: _ReadCoarsely, situation: Situation) -> Advice:
        printed = f"{figures.value:.{figures.decimals}f}"
        as_text = Remedy(action=f'pass the p-values as text, with those rows as "{printed}"')
        # decimals= holds for all families, and would be wrong for one that prints fewer digits.
        for_all = (Remedy(arguments={"decimals": figures.decimals}),) * figures.is_everywhere
        return Advice(
            f"{figures.n_tests:,.0f} p-values are read as {figures.value:g}, but their neighbours "
            "have more digits, so they have probably lost a trailing zero.",
            f"Then {_affected(situation)} are too low.",
            for_all or (as_text,),
        )


@dataclass
class _LowerCut(Finding):
    lower_cut: float  # This is where the rounding interval that holds the cut-off begins.


@dataclass
class _AtCutOff(_LowerCut):
    n_tests: Floats


class _OfRoundedCut(OfPValues[F]):
    """The base of the checks of a low cut-off among p-values that have two decimals."""

    spoils = Result.LOCAL_FDR | Result.EFFECTS

    def find(self, evidence: PValues) -> Iterator[F]:
        cut = evidence.reporting.truncation
        if evidence.is_rounded_and_cut and _LAST_DIGIT < cut <= _COARSE_CUT:
            yield from self.at_cut(evidence, cut)

    @abstractmethod
    def at_cut(self, evidence: PValues, cut: float) -> Iterator[F]: ...

    def last_two_values(self, evidence: PValues) -> Floats:
        """Count the rows printed as the value before the cut-off, and as the cut-off itself.

        The result has shape (2, n_families). If the list was cut before rounding, the second count
        is half the first. If it was cut after rounding, the two are equal, or the second is 0.
        """
        edges = 1 - _LAST_DIGIT / evidence.reporting.truncation * np.array([[1.25, 0.25, 0]])
        return np.diff(evidence.points.count(edges)).T


class PrintedAsCutOff(_OfRoundedCut[_AtCutOff]):
    """A list was cut after rounding, so its last value also stands for p-values above the cut."""

    kind = None
    mark = "rounding"

    def at_cut(self, evidence: PValues, cut: float) -> Iterator[_AtCutOff]:
        if cut == round(cut, 2):
            previous, last = self.last_two_values(evidence)
            is_common = (last > cut_off.AS_COMMON * previous) & (last >= SMALLEST_HEAP)
            yield _AtCutOff(is_common & evidence.has_two_decimals, cut - _LAST_DIGIT / 2, last)

    def advice(self, figures: _AtCutOff, situation: Situation) -> Advice:
        return Advice(
            f"{figures.n_tests:,.0f} p-values are printed as the cut-off itself.",
            f"If about half of them lie above it, {_affected(situation)} are too high.",
            (Remedy("To leave them out", {"selected_below": round(figures.lower_cut, 6)}),),
        )


class CutWithinRounding(_OfRoundedCut[_LowerCut]):
    """The cut-off splits a rounding interval, whose rows are all in the list or all out of it.

    That happens with a cut-off such as .049, and with .05 if the rows printed as .05 were dropped.
    """

    kind = messages.DiscreteWarning

    def at_cut(self, evidence: PValues, cut: float) -> Iterator[_LowerCut]:
        half_steps = round(2 * cut / _LAST_DIGIT, 6)
        previous, last = self.last_two_values(evidence)
        lacks_last = (last < _LACKING * previous) & (previous >= 2 * SMALLEST_HEAP)
        is_split = (half_steps % 1 > 0) | ((half_steps % 2 == 0) & lacks_last)
        border = ((half_steps - 1) // 2 + 0.5) * _LAST_DIGIT
        yield _LowerCut(is_split & evidence.has_two_decimals, border)

    def explains(self, finding: _LowerCut, later: Problem) -> bool:
        """The list is known to be cut, so the lack of its last values needs no other remedy."""
        return later.check.kind in (messages.NullShareWarning, messages.TailWarning)

    def advice(self, figures: _LowerCut, situation: Situation) -> Advice:
        return Advice(
            "many p-values have two decimals, and selected_below= splits a rounding interval.",
            f"Then {_affected(situation)} can be off by half.",
            (Remedy(arguments={"selected_below": round(figures.lower_cut, 6)}),),
        )
