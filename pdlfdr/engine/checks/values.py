"""Checks of how many p-values a family has, and of which values they take."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import F, Problem, Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues, situation_of
from pdlfdr.engine.checks.nulls import HeapOfStatistics
from pdlfdr.engine.checks.printing import Guesswork
from pdlfdr.engine.checks.remedies import FILTERED, declare
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks import cut_off, histogram, ties
from pdlfdr.stats.checks.cut_off import ListEnd
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, OfTests
from pdlfdr.stats.checks.ties import Heaped, Zeros
from pdlfdr.stats.models.blocks import Blocks
from pdlfdr.stats.models.method import Fit, Result
from pdlfdr.stats.paper import ALPHA

# If every test is null, the isotonic fit makes a discovery in a share alpha of the families,
# however small they are (Soloff, Xiang and Fithian 2024). So ``_MANY_TINY`` families are expected
# to give 4 such false finds. A family is tiny if it has under ``_TINY`` tests.
_TINY = 30
_MANY_TINY = 20
# A discrete test is coarse if its next smaller attainable p-value is under _COARSE times its
# p-value, and its p-value is above _NOT_TINY. In an enrichment test, which counts hits, that means
# about three expected hits or fewer. Such a test has no hit, and so p = 1, at least a twentieth of
# the time.
_COARSE = 0.5
_NOT_TINY = 0.01
_LEAST_ONES = 0.03
_FEWEST_COARSE = 30
# Take a Poisson count whose p-value is above _RARE_HIT, and whose next smaller p-value is under
# _STEEP times that. Such a count is 0 with a chance of about 0.4 or more. So where it is 0, its
# p_lower is under _NO_HIT.
_RARE_HIT = 0.05
_STEEP = 0.2
_NO_HIT = 0.6
# This is the largest usual threshold of significance. A heap at an x up to it may stand for "< x".
_LOOSEST_THRESHOLD = 0.1
_DECLARE_DISCRETE = Remedy(
    "For discrete tests, if all are listed",
    {"p_lower": Yours("each test's next smaller attainable p-value")},
)


class TinyFamilies(OfPValues[Finding]):
    """The call has many tiny families, so some will have discoveries by chance."""

    kind = messages.SmallFamilyWarning
    spoils = Result.LOCAL_FDR
    template = Advice(
        f"there are too few tests (under {_TINY}) for a fit of their own.",
        "Up to one such family in five has a discovery by chance alone.",
        (
            Remedy("If by= is a measurement", action="pass it as covariates= instead"),
            Remedy("Otherwise", {"shrink": True}),
        ),
    )

    def clears(self, evidence: PValues) -> bool:
        return evidence.n_families < _MANY_TINY

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if not evidence.fit.estimator.method.pools:
            yield Finding(_are_many_and_tiny(evidence))


def _are_many_and_tiny(evidence: PValues) -> Bools:
    m = evidence.sample.m
    tiny = (m > 0) & (m < _TINY)
    is_one_of_many: Bools = tiny & (tiny.sum() * evidence.n_families / max(len(m), 1) >= _MANY_TINY)
    return is_one_of_many


class _OfTies(OfPValues[F]):
    """The base of the checks of tied p-values.

    They are skipped if all values are distinct, or if the tests were declared as discrete.
    """

    spoils = Result.LOCAL_FDR

    def clears(self, evidence: PValues) -> bool:
        return evidence.is_plain

    def find(self, evidence: PValues) -> Iterator[F]:
        if evidence.ranges != "discrete":
            yield from map(evidence.on_original_scale, self.among_ties(evidence))

    @abstractmethod
    def among_ties(self, evidence: PValues) -> Iterator[F]: ...


class RoundedRatios(_OfTies[OfTests]):
    """Many statistics are simple ratios, because estimates and standard errors were rounded."""

    kind = None
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    mark = "rounded ratios"
    template = Advice(
        "{n_tests:,.0f} statistics are exactly 1, 2 or another simple ratio, as "
        "where estimates and errors were rounded.",
        "They are real tests, and are not taken for selection. Those at 2 raise an estimate "
        "from the significant results alone.",
    )

    def among_ties(self, evidence: PValues) -> Iterator[OfTests]:
        n_heaped = evidence.ratio_heaps.sum(axis=1)
        # A cut-off removes the heaps at the small ratios, so the one at 2 may be left alone.
        is_cut = evidence.reporting.truncation < 1
        yield OfTests(evidence.has_rounded_ratios | (is_cut & (n_heaped > 0)), n_heaped)


@dataclass
class _Uneven(Finding):
    has_many_ones: bool  # Discrete tests often give p = 1, but adjusted p-values seldom do.


class UnevenTies(_OfTies[_Uneven]):
    """The p-values tie at uneven steps, as discrete tests and adjusted p-values do."""

    kind = messages.DiscreteWarning

    def among_ties(self, evidence: PValues) -> Iterator[_Uneven]:
        if not evidence.is_rounded_and_cut:
            where = evidence.ties.uneven & ~evidence.has_rounded_ratios
            yield _Uneven(where & evidence.ties.discrete, True)
            yield _Uneven(where & ~evidence.ties.discrete, False)

    def advice(self, figures: _Uneven, situation: Situation) -> Advice:
        effect = "The local FDR is then too high, and discoveries are lost."
        if figures.has_many_ones:
            seen = "the p-values tie at uneven steps, as those of discrete tests do."
            return Advice(seen, f"{effect} Keep the rows with p = 1.", (_DECLARE_DISCRETE,))
        return Advice(
            "the values tie at uneven steps, as adjusted p-values and those of discrete tests do.",
            effect,
            (Remedy("If they were adjusted", action="use the raw p-values"), _DECLARE_DISCRETE),
        )


class OnlyHitsListed(OfPValues[Finding]):
    """A list of discrete tests lacks the rows without a hit, such as terms without a gene.

    A discrete test's least extreme outcome has p = 1. That outcome is common if the test has few
    possible outcomes, so a complete list of such tests has many ones.
    """

    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR
    template = Advice(
        "hardly any test has its least extreme outcome, p = 1, as where only the terms that "
        "were hit are listed.",
        "Nulls then look like discoveries.",
        (
            Remedy(action="add the rows with no hit"),
            Remedy(
                "If you lack them",
                action="divide p and p_lower by each row's chance of being listed",
            ),
        ),
    )

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.ranges == "discrete" and (tests := evidence.analysed.tests) is not None:
            low, high, _ = tests.known.ends()
            is_counted = (high > _NOT_TINY) | (tests.sums(high > _NOT_TINY) < _FEWEST_COARSE)[
                tests.codes
            ]
            n_coarse = tests.sums(is_counted & (low < _COARSE * high))
            is_one = high > 1 - 1e-9
            n_ones = tests.sums(is_one)
            is_lacking = (n_coarse >= _FEWEST_COARSE) & (n_ones < _LEAST_ONES * n_coarse)
            # A two-sided p-value is 1 at the most likely count, so tests with many expected hits
            # give ones even in a filtered list. A second sign covers that case. A complete list
            # with many rare hits also has many tests whose outcome is no hit, with a high
            # probability.
            n_rare = tests.sums((high > _RARE_HIT) & ~is_one & (low > 0) & (low < _STEEP * high))
            n_likely_empty = tests.sums(is_one & (low < _NO_HIT))
            is_lacking |= (n_rare >= np.maximum(n_ones, _FEWEST_COARSE)) & (
                n_likely_empty < _LEAST_ONES * n_rare
            )
            yield Finding(is_lacking & (tests.total is None))


class SmoothedAway(_OfTies[Heaped]):
    """The tests that tie at the smallest p-value are discoveries only by the isotonic fit.

    A smooth curve gives them a higher local FDR, so they are lost.
    """

    kind = messages.DiscreteWarning
    template = Advice(
        "{n_tests:,.0f} tests tie at the smallest p-value, {p:.3g}, "
        "as discrete tests and ranks do.",
        "A smooth curve misses that they may be far stronger, and they are lost as discoveries.",
        (Remedy(arguments={"method": "isotonic"}),),
    )

    def among_ties(self, evidence: PValues) -> Iterator[Heaped]:
        points = evidence.points
        if points.rank is None or evidence.ranges or (curve := evidence.fit.curve).is_stepped:
            return
        steps = Blocks(curve.knots, curve.pi0_estimate.value)
        family = np.arange(points.n_families)
        smallest = points.x_at(points.start[:-1], family, 1.0, 1.0)
        tied = points.count(smallest[:, None])[:, 0]
        lost = (steps.at(smallest, family) <= ALPHA) & (curve.at(smallest, family) > ALPHA)
        yield Heaped(lost & (tied >= ties.least_heap(points.present)), smallest, tied)


@dataclass
class Placeholders(Heaped):
    levels_off: Bools  # This is True if the other p-values have a level upper tail.
    # This is True if the heap is at the largest p-value, which is under 1 but above any usual
    # threshold of significance.
    is_ceiling: Bools


class Heap(_OfTies[Placeholders]):
    """Far more tests tie at one p-value than at the others, as placeholders do."""

    kind = messages.HeapWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by = (HeapOfStatistics,)
    mark = "heap"

    def among_ties(self, evidence: PValues) -> Iterator[Placeholders]:
        points = evidence.points
        lattice, dispersion, uneven, _, ranks = evidence.ties
        placed = (evidence.fit.censoring.typed, evidence.fit.censoring.finer)
        heap = ties.heap(
            points, evidence.reporting, placed, lattice | ranks, self.allowed(evidence.n_families)
        )
        if heap.where.any():
            # P-values from ranks tie in groups whose sizes are geometric. The largest of hundreds
            # of such groups is many times the mean, so a heap must be large beside the dispersion.
            is_odd = ~uneven & (heap.n_tests >= ties.SMALLEST_HEAP * dispersion)
            is_like_ratios = ties.LIKE_HEAP * heap.n_tests <= evidence.ratio_heaps.max(axis=1)
            is_odd &= ~(evidence.has_rounded_ratios & is_like_ratios)
            is_ceiling = (heap.p == points.largest) & (heap.p < 1)
            is_ceiling &= heap.p * evidence.reporting.truncation > _LOOSEST_THRESHOLD
            levels_off = histogram.levels_off(points)
            yield Placeholders(heap.where & is_odd, heap.p, heap.n_tests, levels_off, is_ceiling)

    def advice(self, figures: Placeholders, situation: Situation) -> Advice:
        reporting = situation.reporting
        p = reporting.as_given(float(figures.p) / reporting.truncation)
        seen = f"there is a heap of {figures.n_tests:,.0f} tests at p = {p:.6g}."
        if situation.result is Result.EFFECTS:
            drop = Remedy("If they are placeholders", action="drop them")
            return Advice(seen, "It distorts the fit.", (drop,))
        if figures.is_ceiling:
            as_text = Remedy("If it is a ceiling", action=f'pass them as text, as "> {p:.6g}"')
            return Advice(seen, "Nothing lies above it, so pi0 cannot be estimated.", (as_text,))
        too_high = "pi0 and the local FDR are too high."
        # The ones of a discrete test must be kept, or its nulls would look like effects.
        if p == 1:
            keep = Remedy("If they are discrete tests", action="keep the ones")
            raw = Remedy("If they are adjusted p-values", action="use the raw ones")
            drop = Remedy("If a column marks them as never tested", action="drop those rows")
            if figures.levels_off:
                drop = Remedy("If they are placeholders", mask=p)
            return Advice(seen, too_high, (keep, raw, drop))
        return Advice(
            seen,
            too_high if figures.p > 0.75 else "The local FDR up to that value is too low.",
            (
                Remedy("If they are placeholders or background", mask=p),
                Remedy("If they are bounds", action=f'pass them as text, such as "< {p:.6g}"'),
            ),
        )


@dataclass
class _Fallback(ListEnd):
    by_function: bool  # This is True if pi0= is a function.


class NoPi0(OfPValues[_Fallback]):
    """pi0 could not be estimated, and was set to 1.

    Among many tiny families that happens by chance, so such families are judged pooled.
    """

    kind = messages.NullShareWarning
    spoils = Result.LOCAL_FDR
    explained_by = (Guesswork, Heap)
    pools_small = True

    def clears(self, evidence: PValues) -> bool:
        return not np.count_nonzero(evidence.fit.pi0_estimate.is_fallback)

    def find(self, evidence: PValues) -> Iterator[_Fallback]:
        sample = evidence.sample
        failed = evidence.is_fallback & (sample.m > 0)
        where = failed & ~_are_many_and_tiny(evidence)
        end = cut_off.list_end(sample, where, evidence.reporting)
        by_function = callable(evidence.fit.estimator.pi0)
        yield evidence.on_original_scale(_Fallback(**vars(end), by_function=by_function))

    def is_explained(self, finding: _Fallback, other: Problem) -> Bools | bool:
        return not isinstance(other.finding, Placeholders) or other.finding.is_ceiling

    def advice(self, figures: _Fallback, situation: Situation) -> Advice:
        if figures.by_function:
            return Advice(
                "the pi0 function gave no value in (0, 1],",
                "so pi0 is set to 1, which may be too high.",
                (Remedy(action="have it return a value in that range"),),
            )
        seen = "the upper tail has too few p-values to estimate pi0, so it is set to 1."
        return Advice(seen, FILTERED, declare(situation, figures))


def fallback(where: Bools, full_fit: Fit) -> Problem:
    """Return the problem that pi0 fell back to 1 in a fold, but not in the fit of all tests."""
    where = where & ~full_fit.pi0_estimate.is_fallback
    unknown = np.full(len(where), np.nan)
    by_function = callable(full_fit.estimator.pi0)
    finding = _Fallback(where, unknown, unknown, unknown, np.zeros_like(where), by_function)
    return Problem(NoPi0(), finding, situation_of(full_fit))


class LoneFloor(_OfTies[Heaped]):
    """Many tests tie at the smallest p-value, far from all the others.

    ``Heap`` ignores the smallest p-value, because ties there are usually a harmless cap on strong
    results. A heap that stands apart may be a fill value instead.
    """

    kind = messages.HeapWarning
    explained_by = (HeapOfStatistics, Heap)
    mark = "heap"

    def among_ties(self, evidence: PValues) -> Iterator[Heaped]:
        points = evidence.points
        if not (evidence.ranges or evidence.fit.censoring.typed):
            smallest_heap = ties.least_heap(points.present)
            p, n_tests = histogram.lone_floor(points, smallest_heap, evidence.reporting.truncation)
            yield Heaped((n_tests > 0) & ~evidence.ties.lattice, p, n_tests)

    def advice(self, figures: Heaped, situation: Situation) -> Advice:
        reporting = situation.reporting
        p = reporting.as_given(float(figures.p) / reporting.truncation)
        return Advice(
            f"there is a heap of {figures.n_tests:,.0f} tests at p = {p:.3g}, far from the rest.",
            "Each counts as a discovery.",
            (
                Remedy("If it is a cap on strong results", action="nothing is wrong"),
                Remedy("If it is a fill value", mask=p),
            ),
        )


def _zeros_as_effects(figures: Zeros, decimals: object) -> Advice:
    return Advice(
        f"there are p-values of 0 ({figures.n_tests:,.0f}) that do not look like underflow.",
        "Each is taken for an effect beyond all doubt.",
        (
            Remedy("If they are placeholders", action="drop them"),
            Remedy("If they are rounded", {"decimals": decimals}),
        ),
    )


class ZerosOnLattice(_OfTies[Zeros]):
    """There are zeros among p-values on an even grid, as from rounding or permutations."""

    kind = messages.ZeroWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    mark = "zeros"

    def among_ties(self, evidence: PValues) -> Iterator[Zeros]:
        if evidence.reads_zeros:
            yield evidence.zeros[0]

    def advice(self, figures: Zeros, situation: Situation) -> Advice:
        if situation.result is Result.EFFECTS:
            return _zeros_as_effects(figures, max(round(-np.log10(float(figures.step))), 1))
        step = float(figures.step)
        digits = round(-np.log10(step))
        draws = f"{1 / step:.0f}"
        rounded = Remedy("If they are rounded", {"decimals": digits})
        mixed = Remedy("If the precision varies", {"decimals": "auto"})
        permuted = Remedy(
            f"If they come from B permutations (B seems to be {1 / step:,.0f})",
            action=f"add the missing 1: (p * {draws} + 1) / ({draws} + 1)",
        )
        return Advice(
            f"there are zeros ({figures.n_tests:,.0f}) among p-values in steps of {step:.3g}.",
            "Their local FDR of 0 is too low.",
            (rounded, mixed, permuted)
            if np.isclose(step, 10.0**-digits, rtol=1e-6)
            else (permuted,),
        )


class HeapOfZeros(_OfTies[Zeros]):
    """There are many zeros, far from the other p-values."""

    kind = messages.HeapWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    mark = "heap"

    def among_ties(self, evidence: PValues) -> Iterator[Zeros]:
        if evidence.reads_zeros:
            yield evidence.zeros[1]

    def advice(self, figures: Zeros, situation: Situation) -> Advice:
        if situation.result is Result.EFFECTS:
            return _zeros_as_effects(figures, Yours("how many"))
        return Advice(
            f"there is a heap of {figures.n_tests:,.0f} zeros, far from the other p-values.",
            "Unless they are underflow, their local FDR of 0 is too low.",
            (
                Remedy("If their statistics are huge", action="nothing is wrong"),
                Remedy("If they come from B permutations", action="make them 1 / (B + 1)"),
                Remedy("If they are rounded", {"decimals": Yours("how many")}),
                Remedy("If they were never tested", mask=0.0),
            ),
        )


class FewValues(OfPValues[Finding]):
    """The p-values take very few distinct values."""

    kind = None
    spoils = Result.LOCAL_FDR
    template = Advice("the p-values take very few distinct values.")

    def find(self, evidence: PValues) -> Iterator[Finding]:
        sample = evidence.analysed.observed
        if not (evidence.is_plain or evidence.ranges) and evidence.reporting.decimals is None:
            yield Finding(ties.few_values(sample.distinct()))


class FewTests(OfPValues[Finding]):
    """A family has too few tests for a stable estimate."""

    kind = None
    spoils = Result.LOCAL_FDR
    template = Advice(f"there are too few tests (under {FEW_TESTS}) for a stable estimate.")

    def find(self, evidence: PValues) -> Iterator[Finding]:
        yield Finding(evidence.analysed.observed.m < FEW_TESTS)
