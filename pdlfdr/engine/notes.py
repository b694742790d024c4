"""What to tell the user when a family breaks the method's assumptions.

A note says what was seen, which way the results are wrong, and what mends it. A warning is the
note of the first family that it concerns.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pdlfdr import messages
from pdlfdr.advice import LONGEST, Advice, Remedy
from pdlfdr.containers.families import Families
from pdlfdr.engine import wording
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks import histogram, precheck, ties
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding
from pdlfdr.stats.estimation.density_step import Step
from pdlfdr.stats.models.base import Estimator, Fit, Result
from pdlfdr.stats.paper import ALPHA

# Under the global null, the isotonic fit finds something in a share alpha of the families, however
# small (Soloff, Xiang and Fithian 2024). So many families under this size expect 4 such finds.
_TINY, _MANY_TINY = 30, 20
# A smaller share of imputed tests cannot make a step of the least size that is reported.
_FEW_IMPUTED = 0.05
# Under a hump, a pi0 above this leaves the local FDR far from the threshold for discoveries.
_LOW_PI0 = 0.5


class Problem(NamedTuple):
    """One finding, its advice for a family, and a short name for its mark in a plot."""

    kind: type[messages.LfdrWarning]
    finding: Finding
    advice: Callable[[Figures], Advice]
    mark: str = ""

    def note(self, g: int) -> str:
        return str(self.advice(self.finding.of(g)))


def fallback(
    where: Bools, estimator: Estimator, reporting: Reporting, largest: Floats | None = None
) -> Problem:
    """The families whose pi0 fell back to 1."""
    at = np.full(len(where), np.nan) if largest is None else largest * reporting.truncation
    words = wording.pi0_function_failed if callable(estimator.pi0) else wording.no_pi0
    return Problem(messages.NullShareWarning, Finding(where, at, at), partial(words, reporting))


def problems(
    fit: Fit, n_families: float, inflation: Callable[[Step], Floats] | None = None
) -> list[Problem]:
    """What makes the numbers badly wrong, in a call that has this many families in all.

    One cause gets one problem: a sign that an earlier one explains is left out. ``inflation`` says
    how much clusters widen the error of a step.
    """
    if fit.censoring.typed is None and precheck.is_clean(
        fit.observed, fit.pi0_estimate, fit.reporting
    ):
        return []
    checks = _Checks(fit, n_families)
    checks.family_sizes()
    checks.empty_tail()
    checks.ties_and_heaps()
    checks.selection(inflation)
    checks.thin_tail()
    return checks.found


class _Checks:
    """The checks of one fit. ``clear`` marks the families in which nothing is explained yet."""

    def __init__(self, fit: Fit, n_families: float) -> None:
        self.ranges = fit.reporting.ranges
        self.n_families = n_families
        self.fit = fit = fit.censoring.as_printed or fit
        self.sample = fit.observed
        self.reporting = fit.reporting
        imputation = fit.censoring.imputation
        self.points = (self.sample if imputation is None else imputation.known).distinct()
        self.ties = ties.describe(self.points, self.reporting)
        self.found: list[Problem] = []
        self.clear = np.ones(self.sample.n_families, dtype=bool)
        self.reads_tail = not (self.reporting.has_absent or isinstance(fit.estimator.pi0, float))
        # How much a row in the upper tail counts toward pi0.
        self.weight = np.maximum(
            fit.selection_ratio * self.sample.m / np.maximum(fit.reweighted.m, 1), 1
        )
        self.level = histogram.levels(self.sample, fit.pi0_estimate.value, n_families)

    def add(
        self,
        kind: type[messages.LfdrWarning],
        finding: Finding,
        words: Callable[[Reporting, Figures], Advice],
        mark: str = "",
        among: Bools | bool = True,
    ) -> Bools:
        """Record a problem, and give the families that do not have it."""
        where = finding.where & among
        if where.any():
            finding = finding._replace(
                where=where, location=finding.location * self.reporting.truncation
            )
            self.found.append(Problem(kind, finding, partial(words, self.reporting), mark))
        return ~where

    def family_sizes(self) -> None:
        m = self.sample.m
        estimator = self.fit.estimator
        tiny = (m > 0) & (m < _TINY)
        tiny &= tiny.sum() * self.n_families / max(len(m), 1) >= _MANY_TINY
        finding = Finding(tiny, m, m * 0 + _TINY)
        alone = not estimator.method.pools
        self.add(messages.SmallFamilyWarning, finding, wording.tiny_families, among=alone)
        self.clear &= ~tiny
        failed = self.fit.pi0_estimate.is_fallback & (m > 0) & self.clear
        self.found.append(fallback(failed, estimator, self.reporting, self.sample.largest))
        self.clear &= ~failed

    def tail(
        self, finding: Finding, words: Callable[[Reporting, Figures], Advice], mark: str
    ) -> None:
        """Filtering explains a lack of large p-values, unless small ones are lacking too."""
        if not (where := finding.where & self.clear).any():
            return
        hump = histogram.has_hump(self.sample)
        pi0 = self.fit.pi0_estimate.value
        self.add(messages.TailWarning, finding, words, mark, where & ~hump)
        humped = Finding(where & hump & (pi0 < _LOW_PI0), finding.location, pi0)
        self.add(messages.TailWarning, humped, wording.hump, mark)
        self.clear &= ~where

    def empty_tail(self) -> None:
        sample = self.sample
        if self.fit.ratio is not None:
            finding = Finding(
                sample.largest <= self.reporting.selection_threshold, sample.largest, sample.largest
            )
            self.add(messages.StepWarning, finding, wording.nothing_above)
        if self.reads_tail:
            share = self.fit.pi0_estimate.value / self.weight
            finding = histogram.empty(sample, share, self.ties.dispersion, self.level)
            self.tail(finding, wording.empty_tail, "empty tail")

    def ties_and_heaps(self) -> None:
        points = self.points
        reporting = self.reporting
        kind = messages.DiscreteWarning
        if self.ranges == "discrete":
            return
        lattice, dispersion, uneven, discrete, _ = self.ties
        self.add(kind, Finding(discrete, points.m, points.m), wording.discrete)
        self.add(kind, Finding(uneven & ~discrete, points.m, points.m), wording.adjusted)
        if self.fit.estimator.method.is_smooth and points.rank is not None and not self.ranges:
            self.add(kind, self._smoothed_away(), wording.smoothed_away)
        heap = ties.heap(
            points,
            reporting,
            (self.fit.censoring.typed, self.fit.censoring.finer),
            lattice,
            self.n_families,
        )
        if heap.where.any():
            heap = heap._replace(detail=histogram.levels_off(points).astype(float))
        # The counts of ranks are geometric, so the largest of a few hundred is many times the mean.
        odd = ~uneven & (heap.statistic >= ties.SMALLEST_HEAP * dispersion)
        self.clear &= self.add(messages.HeapWarning, heap, wording.heap, "heap", odd)
        if reporting.decimals is None and not self.ranges:
            on_lattice, many = ties.zeros(points, reporting)
            self.add(messages.ZeroWarning, on_lattice, wording.zeros_on_lattice, "zeros")
            self.clear &= self.add(messages.HeapWarning, many, wording.heap_of_zeros, "heap")

    def _smoothed_away(self) -> Finding:
        """The ties at the smallest p-value are discoveries by the isotonic fit alone."""
        points = self.points
        curves = self.fit.curve
        family = np.arange(self.points.n_families)
        smallest = points.x_at(points.start[:-1], family, 1.0, 1.0)
        tied = points.count(smallest[:, None])[:, 0]
        lost = (curves.steps_at(smallest, family) <= ALPHA) & (curves.at(smallest, family) > ALPHA)
        return Finding(lost & (tied >= ties.least_heap(points.present)), smallest, tied)

    def selection(self, inflation: Callable[[Step], Floats] | None) -> None:
        sample = self.sample
        typed, imputation, *_ = self.fit.censoring
        asked = ~(self.ties.uneven | self.ties.ranks | (self.ranges == "discrete"))
        if imputation is not None:
            guessed = imputation.guesswork()
            finding = Finding(guessed > 0, guessed * np.nan, guessed)
            self.clear &= self.add(messages.GuessworkWarning, finding, wording.guesswork)
            # The shape above a threshold is then our own guess, and so would a step be.
            asked &= imputation.counts < _FEW_IMPUTED * sample.m
            if self.fit.ratio is not None and self.fit.ratio.by_guess is not None:
                finding = Finding(self.fit.ratio.by_guess & self.clear, guessed, imputation.counts)
                self.clear &= self.add(messages.GuessworkWarning, finding, wording.ratio_by_guess)
        finding = histogram.find(sample, self.reporting, typed, self.clear & asked, self.n_families)
        if (at := self.reporting.selection_at) is None:
            self.clear &= self.add(messages.StepWarning, finding, wording.step, "step")
            return
        # The correction checks its own model, and gives the answer that does without it.
        asked &= self.clear & ~finding.where & (sample.largest > self.reporting.selection_threshold)
        gradual = histogram.gradual(
            sample, self.reporting, typed, asked, inflation, self.n_families
        )
        if (gradual | finding.where).any():
            second = np.where(gradual, at, finding.location)
            share = histogram.share_if_cut(sample, self.reporting, np.minimum(second, at))
            misfit = Finding(gradual | finding.where, second, share)
            self.clear &= self.add(
                messages.StepWarning, misfit, wording.not_one_step, "not one step"
            )

    def thin_tail(self) -> None:
        sample = self.sample
        if not self.reads_tail or sample.m.max(initial=0) < 10:
            return
        finding = histogram.thin(sample, self.ties.dispersion, self.level)
        self.tail(finding, wording.thin_tail, "thin tail")
        if (
            self.reporting.selected_below is None
        ):  # among selected results, few nulls are to be expected
            # An estimated ratio explains the lack of nulls only if it brings pi0 up.
            weight = 1.0 if self.fit.ratio is None or self.fit.ratio.step else self.weight
            finding = histogram.few_nulls(
                sample, self.fit.pi0_estimate.value, weight, self.n_families
            )
            self.tail(finding, wording.few_nulls, "few nulls")


def concatenate(
    parts: Sequence[Sequence[Problem]], sizes: Sequence[int], order: Ints
) -> list[Problem]:
    """The problems of several sets of families as those of one set, in the given order."""
    start = seg.starts(np.array(sizes))
    found = dict[object, tuple[Problem, Floats]]()
    for i, problems in enumerate(parts):
        for one in problems:
            key = getattr(one.advice, "func", one.advice), one.mark
            _, columns = found.setdefault(key, (one, np.zeros((4, start[-1]))))
            columns[:, start[i] : start[i + 1]] = np.broadcast_arrays(
                *(0 if values is None else values for values in one.finding)
            )
    return [
        one._replace(finding=Finding(columns[0, order] > 0, *columns[1:, order]))
        for one, columns in found.values()
    ]


def sentence(problem: Problem, families: Families) -> Advice:
    """The advice for the first family that has the problem, with as many names as fit."""
    where = problem.finding.where
    advice = problem.advice(problem.finding.of(int(where.argmax())))
    which = " (figures of the first)" * bool(problem.mark and where.sum() > 1)
    room = LONGEST - len(f"In {which}, {advice}")
    return advice._replace(seen=f"In {families.describe(where, room)}{which}, {advice.seen}")


def check_labels(families: Families) -> None:
    """Warn of keys that differ only by spaces or case."""
    for _, column in () if families.keys is None else families.keys.items():
        if column.dtype.kind not in "OUT" and not isinstance(column.dtype, pd.StringDtype):
            continue
        first: dict[str, str] = {}
        for label in column.unique():
            if isinstance(label, str):
                plain = "".join(unicodedata.normalize("NFKC", label).casefold().split())
                if (other := first.setdefault(plain, label)) != label:
                    advice = Advice(
                        f"by= has the labels {messages.show(other)} and {messages.show(label)}, "
                        "which differ only by spaces or case.",
                        "Each makes a family of its own, with a noisier fit.",
                        (Remedy("If they mean the same", action="spell them alike"),),
                    )
                    return messages.warn(messages.LabelWarning, advice)


def report(found: Sequence[Problem], families: Families) -> None:
    """Warn once for each kind of problem."""
    kinds: dict[type[messages.LfdrWarning], list[Advice]] = {}
    for problem in found:
        if problem.finding.where.any():
            kinds.setdefault(problem.kind, []).append(sentence(problem, families))
    for kind, sentences in kinds.items():
        messages.warn(kind, *sentences)
    check_labels(families)


def join(
    n: int, found: Sequence[Problem], mild: Mapping[str, Bools] | None = None
) -> NDArray[np.object_]:
    """Each family's notes as one text."""
    text = np.full(n, "", dtype=object)

    def add(where: Bools, notes: str | NDArray[np.object_]) -> None:
        text[where & (text != "")] += " Also, "
        text[where] += notes

    for problem in found:
        which = np.flatnonzero(problem.finding.where).tolist()
        add(problem.finding.where, np.array([problem.note(g) for g in which], np.object_))
    for note, where in (mild or {}).items():
        add(where, note)
    return text


def write(found: Sequence[Problem], fit: Fit) -> NDArray[np.object_]:
    """The column ``notes`` of a summary: the problems, and milder ones that bring no warning."""
    sample = fit.observed
    if fit.estimator.method.result is Result.EFFECTS:
        return join(sample.n_families, found)
    mild = {
        "the histogram rises toward 1 or has a spike there, so nulls are not uniform.": (
            histogram.rises(sample)
        )
    }
    if fit.reporting.decimals is None and fit.reporting.ranges is None:
        mild["the p-values take very few distinct values."] = ties.few_values(sample.distinct())
    if fit.ratio is not None:
        unknown = fit.ratio.unknown & (sample.largest > fit.reporting.selection_threshold)
        mild["too few tests lie near selection_at to estimate the selection ratio, so it is 1."] = (
            unknown
        )
    mild[f"there are too few tests (under {FEW_TESTS}) for a stable estimate."] = (
        sample.m < FEW_TESTS
    )
    return join(sample.n_families, found, mild)
