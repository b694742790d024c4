"""What the checks of p-values and covariates read. Each part is computed when first needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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

_PLAIN = Reporting()


def situation_of(fit: Fit, *, fits_null: bool = False) -> Situation:
    method = fit.estimator.method
    reporting = fit.reporting
    refused = list(method.lacks)
    if reporting.ranges == "discrete":
        refused += ["decimals", "selected_below", "selection_ratio"]
    elif reporting.ranges or reporting.decimals is not None or reporting.cut_off:
        refused += ["p_lower"]
    if fit.tests is not None and fit.tests.weight is not None:
        refused += ["n_tests", "covariates"]
    return Situation(method.outputs.result, reporting, tuple(refused), fits_null)


class PValues:
    """A fit, in a call that has ``n_families`` in all its pieces.

    ``fit`` is that of the values as they were printed, and ``analysed`` the call's own.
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
        self.is_computed = is_computed  # whether the p-values come from statistics in this call
        self._if_cut = if_cut
        self.analysed = fit
        self.ranges = fit.reporting.ranges
        self.n_families = n_families
        self.clusters = clusters
        self.fit = fit = fit.as_printed
        self.sample = fit.observed
        self.reporting = fit.reporting
        # Most calls have one family of distinct, positive, exact p-values. Its checks would cost
        # more than its fit, so each has a quick look for this case.
        x = self.sample.x
        self.is_plain = bool(
            self.sample.n_families == 1
            and self.sample.rank is None
            and self.analysed.reporting == _PLAIN
            and fit.censoring.typed is None
            and len(x)
            and x[0] > 0
            and not np.count_nonzero(x[1:] == x[:-1])
        )

    def with_fit(self, weighted: Fit) -> PValues:
        """The evidence of the same rows under their weights. Ties are a matter of the rows."""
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
        """Declared rounding leaves few values under a cut-off, as discrete tests do."""
        is_rounded = self.ranges == "printed" or self.reporting.decimals is not None
        return is_rounded and self.reporting.truncation < 1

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
        """Family x simple ratio, such as z = 2: the rows that rounding has heaped there."""
        points = self.points
        tied = np.flatnonzero(points.present - points.sizes >= ties.SMALLEST_HEAP)
        _, some = self.fit.printed.heaps_at_ratios(tied)
        heaps = np.zeros((points.n_families, some.shape[1]))
        heaps[tied] = some
        return heaps

    @cached_property
    def has_rounded_ratios(self) -> Bools:
        """Rounding makes heaps at several simple ratios. A placeholder makes one."""
        return np.asarray(np.count_nonzero(self.ratio_heaps, axis=1) >= ties.SEVERAL_HEAPS)

    @cached_property
    def has_two_decimals(self) -> Bools:
        """The families in which many p-values were printed to two decimals."""
        return has_two_decimals(self.points, self.reporting, np.arange(self.sample.n_families))

    @property
    def has_undeclared_rounding(self) -> Bools:
        return self.has_two_decimals & (not self.ranges and self.reporting.decimals is None)

    @cached_property
    def tail_dispersion(self) -> Floats:
        """The variance of a count in the upper tail, over its mean.

        Rows typed as "ns" are placed on the exact ones, and so are no evidence of their own.
        """
        if self.fit.censoring.imputation is None:
            return self.ties.dispersion
        half = np.array([[0.5]])
        rows, exact = (one.present - one.count(half)[:, 0] for one in (self.sample, self.points))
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
        """Those whose discoveries reach into the body of the histogram."""
        body = np.diff(self.sample.even_count(histogram.MARKS[None, :2]))[:, 0]
        return histogram.is_decisive(body, self.sample.m, self.pi0) & (self.sample.m >= FEW_TESTS)

    @cached_property
    def has_hump(self) -> Bools:
        return histogram.has_hump(self.sample)

    @cached_property
    def is_decisive(self) -> bool:
        """For a plain family: whether its discoveries reach into the body of the histogram."""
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
        for at in np.unique(cut[cut > 0]).tolist():
            share = np.where(cut == at, self._if_cut(at)["fdr_significant"], share)
        return share

    def on_original_scale(self, finding: F) -> F:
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
            own = points.take(np.flatnonzero(small.repeat(points.sizes)))
            return pool(replace(own, m=sample.m * small))

        typed = self.fit.censoring.typed
        means = (np.average(v, weights=sample.m * small, keepdims=True) for v in self.fit.selection)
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
        return evidence


class OfPValues(Check[PValues, F]):
    reads = PValues
