"""What the checks of p-values and covariates read. Each part is computed when first needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.engine.checks.base import Check, Situation
from pdlfdr.inputs.covariates import Coding
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, pool
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import histogram, ties
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding
from pdlfdr.stats.models.base import Censoring, Fit, Result, Table
from pdlfdr.stats.models.curves import Isotonic

_PLAIN = Reporting()


def situation_of(fit: Fit, *, fits_null: bool = False) -> Situation:
    method = fit.estimator.method
    reporting = fit.reporting
    refused = [*method.refuses, *method.lacks]
    if reporting.ranges == "discrete":
        refused += ["decimals", "selected_below", "selection_ratio"]
    elif reporting.ranges or reporting.decimals is not None or reporting.cut_off:
        refused += ["p_lower"]
    return Situation(method.result, reporting, tuple(refused), fits_null)


class PValues:
    """A fit, in a call that has ``n_families`` in all its pieces.

    ``fit`` is that of the values as they were printed, and ``analysed`` the call's own.
    """

    def __init__(
        self,
        fit: Fit,
        n_families: float,
        clusters: Clusters | None = None,
        if_cut: Callable[[float], Table] | None = None,
    ) -> None:
        self._if_cut = if_cut
        self.analysed = fit
        self.ranges = fit.reporting.ranges
        self.n_families = n_families
        self.clusters = clusters
        self.fit = fit = fit.censoring.as_printed or fit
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
    def zeros(self) -> tuple[Finding, Finding]:
        return ties.zeros(self.points, self.reporting)

    @cached_property
    def tail_weight(self) -> Floats:
        """How much a row in the upper tail counts toward pi0."""
        fit = self.fit
        return np.maximum(fit.selection_ratio * self.sample.m / np.maximum(fit.reweighted.m, 1), 1)

    @cached_property
    def tail_level(self) -> Floats:
        """The significance level of each family's tail checks."""
        return histogram.levels(self.sample, self.pi0, self.n_families)

    @cached_property
    def has_hump(self) -> Bools:
        return histogram.has_hump(self.sample)

    @cached_property
    def is_decisive(self) -> bool:
        """For a plain family: whether its discoveries reach into the body of the histogram."""
        body = np.diff(self.sample.x.searchsorted(histogram.MARKS[:2], "right"))
        return bool(histogram.is_decisive(body, self.sample.m, self.pi0)[0])

    def share_if_cut(self, cut: Floats) -> Floats:
        """Each family's share of nulls among p ≤ its cut, as ``selected_below`` gives it."""
        if self._if_cut is None or self.analysed.estimator.method.result is not Result.LOCAL_FDR:
            return histogram.share_if_cut(self.sample, self.reporting, cut)
        share = np.ones(len(cut))
        for at in np.unique(cut[cut > 0]).tolist():
            share = np.where(cut == at, self._if_cut(at)["fdr_significant"], share)
        return share

    def on_original_scale(self, finding: Finding) -> Finding:
        return finding._replace(location=finding.location * self.reporting.truncation)

    def small_families_together(self) -> tuple[Bools, PValues] | None:
        """The families that are too small for their own checks, and their tests as one family."""
        sample = self.sample
        if sample.n_families < 2 or self.fit.censoring.imputation is not None:
            return None
        small = (sample.present > 0) & (sample.present < FEW_TESTS)
        if small.sum() < 2 or sample.present[small].sum() < FEW_TESTS:
            return None
        return small, self._together(small)

    def all_together(self) -> PValues | None:
        """All the tests as one family, if there are several."""
        present = self.sample.present > 0
        if present.sum() < 2 or self.fit.censoring.imputation is not None:
            return None
        tests = self.analysed.tests
        evidence = self._together(present)
        if self.clusters is not None and tests is not None:
            evidence.clusters = Clusters(self.clusters.label, np.zeros(len(tests.x), np.intp), 1)
            evidence.analysed.tests = replace(tests, n_families=1, total=None)
        return evidence

    def _together(self, small: Bools) -> PValues:
        sample = self.sample

        def together(points: Sample) -> Sample:
            own = points.take(np.flatnonzero(small.repeat(points.sizes)))
            return pool(replace(own, m=sample.m * small))

        typed = self.fit.censoring.typed
        ratio = np.average(self.fit.selection_ratio, weights=sample.m * small, keepdims=True)
        pi0 = self.fit.estimator.pi0
        estimator = replace(self.fit.estimator, pi0="auto" if callable(pi0) else pi0)
        fit = Fit(
            together(sample),
            replace(estimator, method=Isotonic()),
            self.reporting,
            Censoring(None if typed is None else together(typed)),
            ratio,
        )
        evidence = PValues(fit, self.n_families / sample.n_families)
        evidence.ranges = self.ranges
        return evidence


class OfPValues(Check[PValues]):
    reads = PValues


class WithCovariates(NamedTuple):
    """Tests that have covariates, in a call that has so many ``pieces`` like them."""

    tests: Tests
    codings: Sequence[Coding]
    pieces: float
    fit: Fit | None = None  # unless they are only being cross-validated
    trusts_null: bool = False
