"""Checks of how many p-values a family has, and of which values they take."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import Problem, Situation
from pdlfdr.engine.checks.evidence import OfPValues, PValues, situation_of
from pdlfdr.engine.checks.nulls import HeapOfStatistics
from pdlfdr.engine.checks.remedies import FILTERED, declare, instead
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks import histogram, ties
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding
from pdlfdr.stats.models.base import Fit, Result
from pdlfdr.stats.paper import ALPHA

# Under the global null, the isotonic fit finds something in a share alpha of the families, however
# small (Soloff, Xiang and Fithian 2024). So ``_MANY_TINY`` families expect 4 such finds.
_TINY = 30
_MANY_TINY = 20
# A test is coarse if its next p-value is under this share of its own, which is not tiny. Such a
# test expects about three hits or fewer, and so has none at least a twentieth of the time.
_COARSE = 0.5
_NOT_TINY = 0.01
_LEAST_ONES = 0.03
_FEWEST_COARSE = 30
# A Poisson count with a p above the first, and a next p under the second times that, is 0 with a
# chance of about 0.4 or more: so its p_lower there is under the third.
_RARE_HIT = 0.05
_STEEP = 0.2
_NO_HIT = 0.6
_DECLARE_DISCRETE = Remedy(
    "For discrete tests, if all are listed",
    {"p_lower": Yours("each test's next smaller attainable p-value")},
)


class TinyFamilies(OfPValues):
    kind = messages.SmallFamilyWarning
    spoils = Result.LOCAL_FDR

    def clears(self, evidence: PValues) -> bool:
        return evidence.n_families < _MANY_TINY or evidence.fit.estimator.method.pools

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if not evidence.fit.estimator.method.pools:
            m = evidence.sample.m
            yield Finding(_are_many_and_tiny(evidence), m, m * 0 + _TINY)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"there are too few tests (under {figures.statistic:.0f}) for a fit of their own.",
            "Up to one such family in five has a discovery by chance alone.",
            (
                Remedy("If by= is a measurement", action="pass it as covariates= instead"),
                Remedy("Otherwise", {"shrink": True}),
            ),
        )


def _are_many_and_tiny(evidence: PValues) -> Bools:
    m = evidence.sample.m
    tiny = (m > 0) & (m < _TINY)
    many: Bools = tiny & (tiny.sum() * evidence.n_families / max(len(m), 1) >= _MANY_TINY)
    return many


class NoPi0(OfPValues):
    """Among many tiny families this happens by chance, so those are judged together."""

    kind = messages.NullShareWarning
    spoils = Result.LOCAL_FDR
    pools_small = True
    by_function = False

    def clears(self, evidence: PValues) -> bool:
        return not np.count_nonzero(evidence.fit.pi0_estimate.is_fallback)

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if callable(evidence.fit.estimator.pi0) == self.by_function:
            sample = evidence.sample
            failed = evidence.fit.pi0_estimate.is_fallback & (sample.m > 0)
            where = failed & ~_are_many_and_tiny(evidence)
            yield evidence.on_original_scale(Finding(where, sample.largest, sample.largest))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        seen = "the upper tail has too few p-values to estimate pi0, so it is set to 1."
        return Advice(seen, FILTERED, declare(situation.reporting, figures.location))


class FailedPi0(NoPi0):
    by_function = True

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the pi0 function gave no value in (0, 1],",
            "so pi0 is set to 1, which may be too high.",
            (Remedy(action="have it return a value in that range"),),
        )


def fallback(where: Bools, whole: Fit) -> Problem:
    """The families whose pi0 fell back to 1 in a fold, though not with all their tests."""
    unknown = np.full(len(where), np.nan)
    check = FailedPi0() if callable(whole.estimator.pi0) else NoPi0()
    finding = Finding(where & ~whole.pi0_estimate.is_fallback, unknown, unknown)
    return Problem(check, finding, situation_of(whole))


class _OfTies(OfPValues):
    """Distinct values have no ties, and those of discrete tests are expected once declared."""

    spoils = Result.LOCAL_FDR

    def clears(self, evidence: PValues) -> bool:
        return evidence.is_plain

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.ranges != "discrete":
            yield from map(evidence.on_original_scale, self.among_ties(evidence))

    @abstractmethod
    def among_ties(self, evidence: PValues) -> Iterator[Finding]: ...


class Discrete(_OfTies):
    kind = messages.DiscreteWarning

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        if not evidence.is_rounded_and_cut:
            yield Finding(evidence.ties.discrete, evidence.points.m, evidence.points.m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the p-values tie at uneven steps, as those of discrete tests do.",
            "The local FDR is then too high, and discoveries are lost. The ones are real results.",
            (_DECLARE_DISCRETE,),
        )


class Adjusted(_OfTies):
    kind = messages.DiscreteWarning
    explained_by = (Discrete,)

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        if not evidence.is_rounded_and_cut:
            yield Finding(evidence.ties.uneven, evidence.points.m, evidence.points.m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the values tie at uneven steps, as adjusted p-values and those of discrete tests do.",
            "The local FDR is then too high, and discoveries are lost.",
            (Remedy("If they were adjusted", action="use the raw p-values"), _DECLARE_DISCRETE),
        )


class OnlyHitsListed(OfPValues):
    """A discrete test's least extreme outcome has p = 1, and is common if its steps are coarse."""

    kind = messages.TailWarning
    spoils = Result.LOCAL_FDR

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.ranges == "discrete" and (tests := evidence.analysed.tests) is not None:
            low, high, _ = tests.known.ends()
            counts = (high > _NOT_TINY) | (tests.sums(high > _NOT_TINY) < _FEWEST_COARSE)[
                tests.codes
            ]
            coarse = tests.sums(counts & (low < _COARSE * high))
            is_one = high > 1 - 1e-9
            ones = tests.sums(is_one)
            is_lacking = (coarse >= _FEWEST_COARSE) & (ones < _LEAST_ONES * coarse)
            # A two-sided p is 1 at the mode, so large terms give ones. But rare hits come with many
            # tests whose likeliest outcome, no hit, has most of the chance.
            rare = tests.sums((high > _RARE_HIT) & ~is_one & (low > 0) & (low < _STEEP * high))
            likely = tests.sums(is_one & (low < _NO_HIT))
            is_lacking |= (rare >= np.maximum(ones, _FEWEST_COARSE)) & (likely < _LEAST_ONES * rare)
            yield Finding(is_lacking & (tests.total is None), coarse, ones)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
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


class SmoothedAway(_OfTies):
    """The ties at the smallest p-value are discoveries by the isotonic fit alone."""

    kind = messages.DiscreteWarning

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        points = evidence.points
        if not evidence.fit.estimator.method.is_smooth or points.rank is None or evidence.ranges:
            return
        curve = evidence.fit.curve
        family = np.arange(points.n_families)
        smallest = points.x_at(points.start[:-1], family, 1.0, 1.0)
        tied = points.count(smallest[:, None])[:, 0]
        lost = (curve.steps_at(smallest, family) <= ALPHA) & (curve.at(smallest, family) > ALPHA)
        yield Finding(lost & (tied >= ties.least_heap(points.present)), smallest, tied)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"{figures.statistic:,.0f} tests tie at the smallest p-value, {figures.location:.3g}, "
            "as discrete tests and ranks do.",
            "A smooth curve misses that they may be far stronger, and they are lost as "
            "discoveries.",
            (Remedy(arguments={"method": "isotonic"}),),
        )


class Heap(_OfTies):
    kind = messages.HeapWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    explained_by = (HeapOfStatistics,)
    mark = "heap"

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        points = evidence.points
        lattice, dispersion, uneven, *_ = evidence.ties
        placed = (evidence.fit.censoring.typed, evidence.fit.censoring.finer)
        heap = ties.heap(points, evidence.reporting, placed, lattice, evidence.n_families)
        if heap.where.any():
            # The counts of ranks are geometric, so the largest of hundreds is many times the mean.
            is_odd = ~uneven & (heap.statistic >= ties.SMALLEST_HEAP * dispersion)
            levels_off = histogram.levels_off(points).astype(float)
            yield heap._replace(where=heap.where & is_odd, detail=levels_off)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        """``figures.detail`` says whether the other p-values have a level upper tail."""
        reporting = situation.reporting
        p = reporting.as_given(figures.location / reporting.truncation)
        seen = f"there is a heap of {figures.statistic:,.0f} tests at p = {p:.6g}."
        if situation.result is Result.EFFECTS:
            drop = Remedy("If they are placeholders", action="drop them")
            return Advice(seen, "It distorts the fit.", (drop,))
        too_high = "pi0 and the local FDR are too high."
        if p == 1:  # dropping the ones of a discrete test would make nulls look like effects
            keep = Remedy("If they are discrete tests", action="keep the ones")
            raw = Remedy("If they are adjusted p-values", action="use the raw ones")
            mask = (Remedy("If they are placeholders", mask=p),) if figures.detail else ()
            return Advice(seen, too_high, (keep, raw, *mask))
        return Advice(
            seen,
            too_high if figures.location > 0.75 else "The local FDR up to that value is too low.",
            (
                Remedy("If they are placeholders or background", mask=p),
                Remedy("If they are bounds", action=f'pass them as text, such as "< {p:.6g}"'),
            ),
        )


def _zeros_as_effects(figures: Figures) -> Advice:
    return Advice(
        f"there are p-values of 0 ({figures.statistic:,.0f}) that do not look like underflow.",
        "Each is taken for an effect beyond all doubt.",
        (
            Remedy("If they are placeholders", action="drop them"),
            Remedy("If they are rounded", action='pass them as text, such as "< .001"'),
        ),
    )


class ZerosOnLattice(_OfTies):
    kind = messages.ZeroWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    mark = "zeros"

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.reporting.decimals is None and not evidence.ranges:
            yield evidence.zeros[0]

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        if situation.result is Result.EFFECTS:
            return _zeros_as_effects(figures)
        step = figures.detail
        digits = round(-np.log10(step))
        draws = f"{1 / step:.0f}"
        rounded = Remedy("If they are rounded", {"decimals": digits})
        mixed = Remedy("If the precision varies", {"decimals": "auto"})
        permuted = Remedy(
            f"If they come from B permutations (B seems to be {1 / step:,.0f})",
            action=f"add the missing 1: (p * {draws} + 1) / ({draws} + 1)",
        )
        return Advice(
            f"there are zeros ({figures.statistic:,.0f}) among p-values in steps of {step:.3g}.",
            "Their local FDR of 0 is too low.",
            (rounded, mixed, permuted)
            if np.isclose(step, 10.0**-digits, rtol=1e-6)
            else (permuted,),
        )


class HeapOfZeros(_OfTies):
    kind = messages.HeapWarning
    spoils = Result.LOCAL_FDR | Result.EFFECTS
    mark = "heap"

    def among_ties(self, evidence: PValues) -> Iterator[Finding]:
        if evidence.reporting.decimals is None and not evidence.ranges:
            yield evidence.zeros[1]

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        if situation.result is Result.EFFECTS:
            return _zeros_as_effects(figures)
        return Advice(
            f"there is a heap of {figures.statistic:,.0f} zeros, too many for underflow.",
            "Their local FDR of 0 is too low.",
            (
                Remedy("If they are placeholders", mask=0.0),
                Remedy("If they are rounded", {"decimals": Yours("how many")}),
            ),
        )


def _recompute(reporting: Reporting) -> tuple[Remedy, ...]:
    cut = instead(reporting, selected_below=reporting.selection_at or 0.05)
    return Remedy(action="recompute them with add_p_value"), Remedy("Failing that", cut)


class Guesswork(OfPValues):
    kind = messages.GuessworkWarning
    spoils = Result.LOCAL_FDR

    def find(self, evidence: PValues) -> Iterator[Finding]:
        if (imputation := evidence.fit.censoring.imputation) is not None:
            guessed = imputation.guesswork()
            yield Finding(guessed > 0, guessed * np.nan, guessed)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f'{figures.statistic:,.0f} tests are known only as "> x" or "ns", and few exact '
            f"p-values "
            "show where they lie.",
            "pi0 may be far off either way.",
            _recompute(situation.reporting),
        )


class RatioByGuess(OfPValues):
    kind = messages.GuessworkWarning
    spoils = Result.LOCAL_FDR
    explained_by = (Guesswork,)

    def find(self, evidence: PValues) -> Iterator[Finding]:
        imputation = evidence.fit.censoring.imputation
        ratio = evidence.fit.ratio
        if imputation is not None and ratio is not None and ratio.by_guess is not None:
            yield Finding(ratio.by_guess, imputation.counts * np.nan, imputation.counts)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f'{figures.statistic:,.0f} tests are known only as "ns" or by a bound, so the step at '
            "selection_at cannot be seen clearly.",
            "The estimated ratio is a guess.",
            _recompute(situation.reporting),
        )


class FewValues(OfPValues):
    kind = None
    spoils = Result.LOCAL_FDR

    def clears(self, evidence: PValues) -> bool:
        return evidence.is_plain

    def find(self, evidence: PValues) -> Iterator[Finding]:
        sample = evidence.analysed.observed
        if evidence.reporting.decimals is None and evidence.ranges is None:
            yield Finding(ties.few_values(sample.distinct()), sample.m, sample.m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice("the p-values take very few distinct values.")


class FewTests(OfPValues):
    kind = None
    spoils = Result.LOCAL_FDR

    def find(self, evidence: PValues) -> Iterator[Finding]:
        m = evidence.analysed.observed.m
        yield Finding(m < FEW_TESTS, m, m)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(f"there are too few tests (under {FEW_TESTS}) for a stable estimate.")
