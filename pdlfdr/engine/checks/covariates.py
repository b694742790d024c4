"""Covariates that cannot help, or that break the assumption of uniform nulls."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import Check, F, Situation
from pdlfdr.messages import CovariateWarning, show
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import neighbours
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, OfTests, alarm_z
from pdlfdr.stats.models import integrals
from pdlfdr.stats.models.covariates import CovariateEvidence
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.paper import ALPHA

# A covariate becomes useful from about 500 tests. With under a fifth of that number for each
# covariate, the fit can learn nothing from them.
_TESTS_PER_COVARIATE = 100
# A covariate depends on p if, cut into _BINS bins, it explains the share _EXPLAINED of the variance
# of the p-values above 0.5 by pulling them down. In the real data of tests/test_real_data.py, a
# gene's expression, which is a valid covariate, explains at most 0.01. The size of the effect,
# which is not valid, explains 0.03 or more.
_BINS = 8
_EXPLAINED = 0.02
# The following thresholds were chosen on the simulations of tests/benchmarks/covariates.py, and on
# spike-in data, in which the true effects are known.
_FEWEST_MADE = 5  # Correlation matters only if the covariates add this many discoveries.
# The added discoveries must also exceed this share of the number without covariates.
_SHARE_MADE = 0.1
_LEAST_CORRELATION = 0.05
_COMPARED_AT = 0.01  # The tests' curves are compared at this p-value.
_FEWEST_MULTIPLIED = 20  # ``Multiplied`` needs at least this many discoveries.
_MULTIPLIED = 2.0
_LEAST_STEP = 1.5  # The selection ratio must differ by this factor between a covariate's levels.


class _OfCovariates(Check[CovariateEvidence, F]):
    reads = CovariateEvidence
    kind = CovariateWarning
    spoils = Result.LOCAL_FDR

    def advice(self, figures: F, situation: Situation) -> Advice:
        if isinstance(figures, _OfCovariate):
            figures = replace(figures, covariate=show(figures.covariate))
        return super().advice(figures, situation)


def _covariates_of(evidence: CovariateEvidence) -> list[tuple[Hashable, bool, Floats]]:
    """Each covariate's name, whether it is a category, and its values."""
    assert evidence.tests.covariates is not None
    values, is_category, names = evidence.tests.covariates
    return list(zip(names, is_category, values.T, strict=True))


@dataclass
class _Crowded(OfTests):
    n_covariates: int


class TooMany(_OfCovariates[_Crowded]):
    """A family has too few tests for the number of covariates."""

    template = Advice(
        "{n_covariates} covariates are more than {n_tests:,.0f} tests can bear.",
        "The fit will stay close to the pooled one.",
        (Remedy(action=f"keep about one for every {_TESTS_PER_COVARIATE} tests"),),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_Crowded]:
        m = evidence.tests.counts
        n_covariates = len(_covariates_of(evidence))
        yield _Crowded(
            (m > 0) & (n_covariates > 1) & (m < _TESTS_PER_COVARIATE * n_covariates),
            m,
            n_covariates,
        )


@dataclass
class _OfCovariate(Finding):
    covariate: Hashable


class Constant(_OfCovariates[_OfCovariate]):
    """A covariate has the same value for all of a family's tests."""

    template = Advice("the covariate {covariate} is constant,", "so it adds nothing.")

    def find(self, evidence: CovariateEvidence) -> Iterator[_OfCovariate]:
        families = evidence.tests.by_family()
        for name, _, values in _covariates_of(evidence):
            constant = np.array([_is_constant(values[rows]) for rows in families], dtype=bool)
            yield _OfCovariate(constant, name)


class DependsOnP(_OfCovariates[_OfCovariate]):
    """A covariate predicts p even among the large p-values, which are nearly all null."""

    template = Advice(
        "the covariate {covariate} depends on p even above 0.5, as the statistic or the size of "
        "the effect would.",
        "Nulls are then not uniform given it, and the local FDR can be far too low.",
        (Remedy(action="use only what was known before the result"),),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_OfCovariate]:
        allowed = self.allowed(evidence.n_families * len(_covariates_of(evidence)))
        for name, is_category, values in _covariates_of(evidence):
            yield _OfCovariate(depends_on_p(evidence.tests, values, is_category, allowed), name)


@dataclass
class _Discoveries(Finding):
    with_covariates: Floats
    without: Floats


def _discoveries(evidence: CovariateEvidence) -> tuple[Floats, Floats]:
    """Return each family's number of discoveries with the covariates, and without them.

    If the evidence holds only a sample of the tests, the counts are scaled up to the family.
    """
    assert evidence.fit is not None
    tests = evidence.tests
    curve = evidence.fit.curve
    scale = 1.0 if evidence.fit.counts is None else evidence.fit.observed.m / np.maximum(tests.m, 1)
    with_covariates = tests.sums(evidence.fit.scores <= ALPHA)
    return with_covariates * scale, tests.sums(integrals.by_test(curve, tests) <= ALPHA) * scale


class Correlated(_OfCovariates[_Discoveries]):
    """Tests with similar covariates share their noise, which the fit mistakes for an effect."""

    mark = "correlated"
    counts_discoveries = True
    template = Advice(
        "tests that are neighbours in the covariates have correlated p-values.",
        "There are {with_covariates:,.0f} discoveries with the covariates, and "
        "{without:,.0f} without.",
        (
            Remedy("If neighbours share their noise", {"cluster": Yours("their blocks")}),
            Remedy("If they share only real effects", action="give cluster= the row numbers"),
        ),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_Discoveries]:
        tests = evidence.tests
        if evidence.fit is None or tests.clusters is not None or tests.covariates is None:
            return
        pooled = integrals.by_test(evidence.fit.curve, tests)
        n_added = tests.sums((evidence.fit.scores <= ALPHA) & (pooled > ALPHA))
        where = (n_added >= _FEWEST_MADE) & (n_added > _SHARE_MADE * tests.sums(pooled <= ALPHA))
        if not where.any():
            return
        at_same_p = replace(tests, x=tests.x * 0 + _COMPARED_AT, lower=None, censoring=None)
        expected = evidence.fit.model.score(at_same_p)
        families = tests.by_family()
        threshold = alarm_z(self.allowed(evidence.n_families * len(_covariates_of(evidence))))
        for g in np.flatnonzero(where).tolist():
            rows = families[g]
            p = tests.x[rows]
            correlations = [
                neighbours.correlation(p, tests.covariates.values[rows], expected[rows])
            ]
            correlations += [
                neighbours.shared_noise(p, values[rows])
                for _, is_category, values in _covariates_of(evidence)
                if is_category
            ]
            where[g] = any(
                correlation > max(threshold * standard_error, _LEAST_CORRELATION)
                for correlation, standard_error in correlations
            )
        yield _Discoveries(where, *_discoveries(evidence))


class Multiplied(_OfCovariates[_Discoveries]):
    """The covariates multiply the number of discoveries.

    That may be right. But a null that shifts or widens with a covariate gives the same p-values as
    real effects that vary with it, so the user has to decide.
    """

    explained_by = (DependsOnP, Correlated)
    mark = "multiplied"
    counts_discoveries = True
    template = Advice(
        "the covariates take the discoveries from {without:,.0f} to {with_covariates:,.0f}.",
        "If the null is wider or shifted at some of their values, the new ones are false.",
        (
            Remedy(
                "To allow for that",
                action='use add_p_value(null="conservative"), by= bins of them',
            ),
            Remedy(
                "If real effects vary with them, and they hold no test's result",
                {"null": "theoretical"},
            ),
        ),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_Discoveries]:
        if evidence.fit is not None and not evidence.trusts_null:
            with_covariates, without = _discoveries(evidence)
            where = with_covariates >= np.maximum(_FEWEST_MULTIPLIED, _MULTIPLIED * without)
            yield _Discoveries(where, with_covariates, without)


@dataclass
class _RatiosDiffer(_OfCovariate):
    lowest: Floats
    highest: Floats


class SelectionDiffers(_OfCovariates[_RatiosDiffer]):
    """The strength of selection varies with a covariate.

    The fit has one selection ratio for each family. Where selection is stricter than that, the
    surplus of significant results is mistaken for real effects.
    """

    template = Advice(
        "the selection ratio differs with the covariate {covariate}, from {lowest:.2g} to "
        "{highest:.2g}.",
        "Where it is high, the local FDR is too low.",
        (Remedy(action="move it, or bins of it, from covariates= to by="),),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_RatiosDiffer]:
        tests = evidence.tests
        if tests.reporting.selection_at is None:
            return
        allowed = self.allowed(evidence.n_families * len(_covariates_of(evidence)))
        for name, is_category, values in _covariates_of(evidence):
            steps = neighbours.ratios_by_level(tests, values, is_category)
            where = (steps.p_value < allowed) & (steps.highest > _LEAST_STEP * steps.lowest)
            yield _RatiosDiffer(where, name, steps.lowest, steps.highest)


def _is_constant(values: Floats) -> bool:
    return len(values) > 1 and bool((values == values[0]).all() or np.isnan(values).all())


def depends_on_p(tests: Tests, values: Floats, is_category: bool, allowed: float) -> Bools:
    """The families in which a value of each test predicts its p-value, among those above 0.5."""
    tail = (tests.x > 0.5) & ~tests.known.ends().censored
    position = np.arange(len(tail))
    families = (position[rows][tail[rows]] for rows in tests.by_family())
    share = np.array(
        [
            _explained_share(values[tail_rows], tests.x[tail_rows], is_category, allowed)
            for tail_rows in families
        ]
    )
    return np.asarray(share > _EXPLAINED)


def _explained_share(values: Floats, p: Floats, is_category: bool, allowed: float) -> float:
    """Return the share of the variance of large p-values that a covariate's bins explain.

    Null p-values above 0.5 are uniform, with mean 0.75 and variance 1 / 48. With n(b) tests and a
    mean p-value of p̄(b) in bin b, and n tests with mean p̄ in all,

        χ² = 48 Σ n(b) max(0.75 - p̄(b), 0)²
        overall = 48 n max(0.75 - p̄, 0)²
        share = (χ² - overall - n_bins / 2) / n.

    Only means under 0.75 count, because p-values that crowd toward 1, as with low counts, do no
    harm. The share is 0 unless χ² - overall is significant at the level ``allowed``, on n_bins
    degrees of freedom. ``values`` and ``p`` have shape (n,).
    """
    from scipy.special import chdtrc

    if len(p) < FEW_TESTS or p.min() == p.max():
        return 0.0
    edges = np.sort(values)
    edges = np.unique(edges if is_category else edges[len(p) // _BINS :: len(p) // _BINS])
    bin_number = edges.searchsorted(values)
    size = np.bincount(bin_number)
    shortfall = np.maximum(np.bincount(bin_number, 0.75 - p), 0)
    # A p-value that is uniform on (0.5, 1) has a variance of 1 / 48.
    chi2 = 48 * (shortfall**2 / np.maximum(size, 1)).sum()
    df = np.count_nonzero(size)
    # Weak real effects lower the mean in all bins alike, which is no fault of the covariate.
    overall = 48 * len(p) * max(0.75 - p.mean(), 0) ** 2
    return (
        float((chi2 - overall - df / 2) / len(p))
        if chdtrc(df, max(chi2 - overall, 0)) < allowed
        else 0.0
    )
