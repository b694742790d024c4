"""The evidence that the checks of p-values read. Each item is computed when first needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import cached_property

import numpy as np

from pdlfdr.engine.checks.base import Check, F, Situation
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.reporting import Reporting, has_two_decimals
from pdlfdr.stats.arrays.sample import Sample, pool
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.checks import histogram, ties
from pdlfdr.stats.checks.finding import FEW_TESTS, AtPValue
from pdlfdr.stats.checks.ties import Zeros
from pdlfdr.stats.models.method import Fit, Result
from pdlfdr.stats.models.model import SummaryColumns
from pdlfdr.stats.models.observations import Censoring
from pdlfdr.stats.models.step_function import Isotonic

_DEFAULT_REPORTING = Reporting()


def situation_of(fit: Fit, *, fits_null: bool = False, is_computed: bool = False) -> Situation:
    """Return the facts about a fit that the advice needs, such as the arguments it cannot take."""
    method = fit.estimator.method
    reporting = fit.reporting
    refused = list(method.lacks)
    if reporting.ranges == "discrete":
        refused += ["decimals", "selected_below", "selection_ratio"]
    elif reporting.ranges or reporting.decimals is not None or reporting.cut_off:
        refused += ["p_lower"]
    if fit.tests is not None and fit.tests.weight is not None:
        refused += ["n_tests", "covariates"]
    return Situation(method.outputs.result, reporting, tuple(refused), fits_null, is_computed)


class PValues:
    """The evidence in a fit's p-values. ``n_families`` counts the families of the whole call.

    The attribute ``analysed`` is the call's own fit, which may treat a rounded p-value as an
    interval. The attribute ``fit`` is the fit of the values as they were printed.
    """

    def __init__(
        self,
        fit: Fit,
        n_families: float,
        clusters: Clusters | None = None,
        if_cut: Callable[[float], SummaryColumns] | None = None,
        *,
        is_computed: bool = False,
    ) -> None:
        self.is_computed = is_computed  # This is True if the call computed p from statistics.
        self._if_cut = if_cut
        self.analysed = fit
        self.ranges = fit.reporting.ranges
        self.n_families = n_families
        self.clusters = clusters
        self.fit = fit = fit.as_printed
        self.sample = fit.observed
        self.reporting = fit.reporting
        # Most calls have one family of distinct, positive, exact p-values, which ``is_plain``
        # marks. The full checks would cost more than such a fit, so each check has a quick look for
        # this case in its method ``clears``.
        x = self.sample.x
        self.is_plain = bool(
            self.sample.n_families == 1
            and self.sample.rank is None
            and self.analysed.reporting == _DEFAULT_REPORTING
            and fit.censoring.typed is None
            and len(x)
            and x[0] > 0
            and not np.count_nonzero(x[1:] == x[:-1])
        )

    def with_fit(self, weighted: Fit) -> PValues:
        """Return the evidence of the same rows under weights. Ties are still counted in rows."""
        evidence = PValues(
            weighted, self.n_families, None, self._if_cut, is_computed=self.is_computed
        )
        evidence.ties = self.ties
        evidence.ratio_heaps = self.ratio_heaps
        return evidence

    @property
    def pi0(self) -> Floats:
        return self.fit.pi0_estimate.value

    @property
    def least_pi0(self) -> float:
        pi0 = self.pi0
        return float(pi0[0] if len(pi0) == 1 else pi0.min(initial=1))

    @property
    def reads_tail(self) -> bool:
        """Whether pi0 is estimated from the upper tail."""
        return not (self.reporting.has_absent or isinstance(self.fit.estimator.pi0, float))

    @property
    def reads_zeros(self) -> bool:
        """Whether a p-value of 0 could be anything but underflow or declared rounding."""
        return not (self.is_computed or self.ranges) and self.reporting.decimals is None

    @property
    def is_rounded_and_cut(self) -> bool:
        """Whether the p-values are declared as rounded, and were cut at a threshold.

        Few distinct values are then left, which must not be mistaken for discrete tests.
        """
        is_rounded = self.ranges == "printed" or self.reporting.decimals is not None
        return is_rounded and self.reporting.truncation < 1

    @cached_property
    def tail_sample(self) -> Sample:
        """The sample in which the upper tail is judged.

        A cut-off such as .045 lies between two printed values, so no row is printed near it. Rows
        that were declared as rounded then count over their whole intervals.
        """
        digits = Decimal(str(self.reporting.truncation)).as_tuple().digits
        is_between = self.is_rounded_and_cut and len(digits) > 1 and digits[-1] == 5
        return self.analysed.observed if is_between else self.sample

    @property
    def is_fallback(self) -> Bools:
        """The families in which ``tail_sample`` is too empty to estimate pi0, so that it is 1."""
        fit = self.fit if self.tail_sample is self.sample else self.analysed
        return fit.pi0_estimate.is_fallback

    @cached_property
    def points(self) -> Sample:
        """The distinct values of the tests that were not imputed."""
        imputation = self.fit.censoring.imputation
        return (self.sample if imputation is None else imputation.known).distinct()

    @cached_property
    def ties(self) -> ties.Ties:
        return ties.describe(self.points, self.reporting)

    @cached_property
    def ratio_heaps(self) -> Floats:
        """The numbers of rows that rounding has heaped at simple ratios, such as z = 2.

        A z that is the quotient of a rounded estimate and a rounded standard error often equals
        such a ratio exactly. The array has shape (n_families, n_ratios).
        """
        points = self.points
        tied = np.flatnonzero(points.present - points.sizes >= ties.SMALLEST_HEAP)
        _, heaps_of_tied = self.fit.printed.heaps_at_ratios(tied)
        heaps = np.zeros((points.n_families, heaps_of_tied.shape[1]))
        heaps[tied] = heaps_of_tied
        return heaps

    @cached_property
    def has_rounded_ratios(self) -> Bools:
        """The families with heaps at several simple ratios. A placeholder would make only one."""
        return np.asarray(np.count_nonzero(self.ratio_heaps, axis=1) >= ties.SEVERAL_HEAPS)

    @cached_property
    def has_two_decimals(self) -> Bools:
        """The families in which many p-values were printed to two decimals."""
        seen = has_two_decimals(self.points, self.reporting, np.arange(self.sample.n_families))
        return seen | (self.reporting.decimals == 2 and self.reporting.truncation < 1)

    @property
    def has_undeclared_rounding(self) -> Bools:
        """The families with two decimals, in a call that declares no rounding or a finer one."""
        decimals = self.reporting.decimals
        return self.has_two_decimals & (not self.ranges and (decimals is None or decimals > 2))

    @cached_property
    def tail_dispersion(self) -> Floats:
        """The variance of a count in the upper tail, over its mean, with shape (n_families,).

        Rows given as "ns" are imputed at the positions of the exact p-values, so they add no
        evidence. The dispersion is therefore multiplied by the number of all rows above 0.5, over
        the number of exact ones there.
        """
        if self.fit.censoring.imputation is None:
            return self.ties.dispersion
        half = np.array([[0.5]])
        rows, exact = (
            sample.present - sample.count(half)[:, 0] for sample in (self.sample, self.points)
        )
        return self.ties.dispersion * np.where(exact > 0, rows / np.maximum(exact, 1), 1)

    @cached_property
    def zeros(self) -> tuple[Zeros, Zeros]:
        return ties.zeros(self.points, self.reporting)

    @cached_property
    def tail_weight(self) -> Floats:
        """How much a row in the upper tail counts toward pi0."""
        fit = self.fit
        return np.maximum(fit.selection.ratio * self.sample.m / np.maximum(fit.reweighted.m, 1), 1)

    @cached_property
    def decisive_families(self) -> Bools:
        """The families in which even the p-values from 0.2 to 0.5 would be discoveries."""
        body = np.diff(self.sample.even_count(histogram.MARKS[None, :2]))[:, 0]
        return histogram.is_decisive(body, self.sample.m, self.pi0) & (self.sample.m >= FEW_TESTS)

    @cached_property
    def has_hump(self) -> Bools:
        return histogram.has_hump(self.sample)

    @cached_property
    def is_decisive(self) -> bool:
        """A quick form of ``decisive_families``, for a call in which ``is_plain`` holds."""
        start, end = self.sample.x.searchsorted(histogram.MARKS[:2], "right").tolist()
        return bool(histogram.is_decisive(end - start, len(self.sample.x), self.least_pi0))

    def share_if_cut(self, cut: Floats) -> Floats:
        """Each family's share of nulls among p ≤ its cut, as ``selected_below`` gives it."""
        if (
            self._if_cut is None
            or self.analysed.estimator.method.outputs.result is not Result.LOCAL_FDR
        ):
            return histogram.share_if_cut(self.sample, self.reporting, cut)
        share = np.ones(len(cut))
        for threshold in np.unique(cut[cut > 0]).tolist():
            share = np.where(cut == threshold, self._if_cut(threshold)["fdr_significant"], share)
        return share

    def on_original_scale(self, finding: F) -> F:
        """Return the finding with its p-value on the user's scale, before division by a cut-off."""
        if isinstance(finding, AtPValue):
            return replace(finding, p=finding.p * self.reporting.truncation)
        return finding

    def small_families_together(self) -> tuple[Bools, PValues] | None:
        """The families that are too small for their own checks, and their tests as one family."""
        sample = self.sample
        if sample.n_families < 2 or self.fit.censoring.imputation is not None:
            return None
        small = (sample.present > 0) & (sample.present < FEW_TESTS)
        if small.sum() < 2 or sample.present[small].sum() < FEW_TESTS:
            return None
        return small, self._together(small)

    def _together(self, small: Bools) -> PValues:
        sample = self.sample

        def together(points: Sample) -> Sample:
            of_small_families = points.take(np.flatnonzero(small.repeat(points.sizes)))
            return pool(replace(of_small_families, m=sample.m * small))

        typed = self.fit.censoring.typed
        means = (
            np.average(parameter, weights=sample.m * small, keepdims=True)
            for parameter in self.fit.selection
        )
        pi0 = self.fit.estimator.pi0
        estimator = replace(self.fit.estimator, pi0="auto" if callable(pi0) else pi0)
        fit = Fit(
            together(sample),
            replace(estimator, method=Isotonic()),
            self.reporting,
            Censoring(None if typed is None else together(typed)),
            Selection(*means),
        )
        evidence = PValues(fit, self.n_families / sample.n_families)
        evidence.ranges = self.ranges
        if self.tail_sample is not sample:
            evidence.tail_sample = together(self.tail_sample)
        return evidence


class OfPValues(Check[PValues, F]):
    reads = PValues
