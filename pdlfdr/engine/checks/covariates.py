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

# One covariate is useful from about 500 tests; under a fifth of that for each, nothing can be
# learnt.
_TESTS_PER_COVARIATE = 100
# A covariate depends on p if, in so many bins, it accounts for this share of the variance of the
# p-values above 0.5 by pulling them down. In the real data of tests/test_real_data.py, expression
# accounts for 0.01 at most, and the size of the effect for 0.03 or more.
_BINS = 8
_EXPLAINED = 0.02
# The next were chosen on the worlds of tests/benchmarks/covariates.py, and on the spike-in data.
_FEWEST_MADE = 5  # new discoveries, for correlated neighbours to matter
_SHARE_MADE = 0.1  # and as a share of those without the covariates
_LEAST_CORRELATION = 0.05
_COMPARED_AT = 0.01  # the p-value at which the tests' curves are compared
_FEWEST_MULTIPLIED = 20  # discoveries, for the covariates to have multiplied them
_MULTIPLIED = 2.0
_LEAST_STEP = 1.5  # the factor by which the selection ratio must differ between levels


class _OfCovariates(Check[CovariateEvidence, F]):
    reads = CovariateEvidence
    kind = CovariateWarning
    spoils = Result.LOCAL_FDR


def _each(evidence: CovariateEvidence) -> list[tuple[Hashable, bool, Floats]]:
    """Each covariate's name, whether it is a category, and its values."""
    assert evidence.tests.covariates is not None
    values, is_category, names = evidence.tests.covariates
    return list(zip(names, is_category, values.T, strict=True))


@dataclass
class _Crowded(OfTests):
    n_covariates: int


class TooMany(_OfCovariates[_Crowded]):
    template = Advice(
        "{n_covariates} covariates are more than {n_tests:,.0f} tests can bear.",
        "The fit will stay close to the pooled one.",
        (Remedy(action=f"keep about one for every {_TESTS_PER_COVARIATE} tests"),),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_Crowded]:
        m = evidence.tests.counts
        k = len(_each(evidence))
        yield _Crowded((m > 0) & (k > 1) & (m < _TESTS_PER_COVARIATE * k), m, k)


@dataclass
class _OfOne(Finding):
    covariate: Hashable


class Constant(_OfCovariates[_OfOne]):
    def find(self, evidence: CovariateEvidence) -> Iterator[_OfOne]:
        families = evidence.tests.by_family()
        for name, _, values in _each(evidence):
            constant = np.array([_is_constant(values[rows]) for rows in families], dtype=bool)
            yield _OfOne(constant, name)

    def advice(self, figures: _OfOne, situation: Situation) -> Advice:
        return Advice(
            f"the covariate {show(figures.covariate)} is constant,", "so it adds nothing."
        )


class DependsOnP(_OfCovariates[_OfOne]):
    def find(self, evidence: CovariateEvidence) -> Iterator[_OfOne]:
        allowed = self.allowed(evidence.n_families * len(_each(evidence)))
        for name, is_category, values in _each(evidence):
            yield _OfOne(depends_on_p(evidence.tests, values, is_category, allowed), name)

    def advice(self, figures: _OfOne, situation: Situation) -> Advice:
        return Advice(
            f"the covariate {show(figures.covariate)} depends on p even above 0.5, "
            "as the statistic or the size of the effect would.",
            "Nulls are then not uniform given it, and the local FDR can be far too low.",
            (Remedy(action="use only what was known before the result"),),
        )


@dataclass
class _Discoveries(Finding):
    with_covariates: Floats
    without: Floats


def _discoveries(evidence: CovariateEvidence) -> tuple[Floats, Floats]:
    """Each family's number with the covariates, and without; from a sample, an estimate."""
    assert evidence.fit is not None
    tests = evidence.tests
    curve = evidence.fit.curve
    scale = 1.0 if evidence.fit.counts is None else evidence.fit.observed.m / np.maximum(tests.m, 1)
    with_them = tests.sums(evidence.fit.scores <= ALPHA)
    return with_them * scale, tests.sums(integrals.by_test(curve, tests) <= ALPHA) * scale


class Correlated(_OfCovariates[_Discoveries]):
    """Luck that neighbours share looks like an effect of the covariate."""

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
        made = tests.sums((evidence.fit.scores <= ALPHA) & (pooled > ALPHA))
        where = (made >= _FEWEST_MADE) & (made > _SHARE_MADE * tests.sums(pooled <= ALPHA))
        if not where.any():
            return
        alike = replace(tests, x=tests.x * 0 + _COMPARED_AT, lower=None, censoring=None)
        expected = evidence.fit.model.score(alike)
        families = tests.by_family()
        threshold = alarm_z(self.allowed(evidence.n_families * len(_each(evidence))))
        for g in np.flatnonzero(where).tolist():
            rows = families[g]
            p = tests.x[rows]
            found = [neighbours.correlation(p, tests.covariates.values[rows], expected[rows])]
            found += [
                neighbours.shared_noise(p, values[rows])
                for _, is_category, values in _each(evidence)
                if is_category
            ]
            where[g] = any(r > max(threshold * error, _LEAST_CORRELATION) for r, error in found)
        yield _Discoveries(where, *_discoveries(evidence))


class Multiplied(_OfCovariates[_Discoveries]):
    """A null that drifts with a covariate gives the same p-values as real effects that do."""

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
            Remedy("If real effects vary with them", {"null": "theoretical"}),
        ),
    )

    def find(self, evidence: CovariateEvidence) -> Iterator[_Discoveries]:
        if evidence.fit is not None and not evidence.trusts_null:
            with_them, without = _discoveries(evidence)
            where = with_them >= np.maximum(_FEWEST_MULTIPLIED, _MULTIPLIED * without)
            yield _Discoveries(where, with_them, without)


@dataclass
class _RatiosDiffer(_OfOne):
    lowest: Floats
    highest: Floats


class SelectionDiffers(_OfCovariates[_RatiosDiffer]):
    """There is one selection ratio, so stricter selection looks like more real effects."""

    def find(self, evidence: CovariateEvidence) -> Iterator[_RatiosDiffer]:
        tests = evidence.tests
        if tests.reporting.selection_at is None:
            return
        allowed = self.allowed(evidence.n_families * len(_each(evidence)))
        for name, is_category, values in _each(evidence):
            steps = neighbours.ratios_by_level(tests, values, is_category)
            where = (steps.p_value < allowed) & (steps.highest > _LEAST_STEP * steps.lowest)
            yield _RatiosDiffer(where, name, steps.lowest, steps.highest)

    def advice(self, figures: _RatiosDiffer, situation: Situation) -> Advice:
        return Advice(
            f"the selection ratio differs with the covariate {show(figures.covariate)}, from "
            f"{figures.lowest:.2g} to {figures.highest:.2g}.",
            "Where it is high, the local FDR is too low.",
            (Remedy(action="move it, or bins of it, from covariates= to by="),),
        )


def _is_constant(values: Floats) -> bool:
    return len(values) > 1 and bool((values == values[0]).all() or np.isnan(values).all())


def depends_on_p(tests: Tests, values: Floats, is_category: bool, allowed: float) -> Bools:
    """The families in which a value of each test predicts its p-value, among those above 0.5."""
    tail = (tests.x > 0.5) & ~tests.known.ends().censored
    position = np.arange(len(tail))
    families = (position[rows][tail[rows]] for rows in tests.by_family())
    share = np.array([_explained(values[i], tests.x[i], is_category, allowed) for i in families])
    return np.asarray(share > _EXPLAINED)


def _explained(values: Floats, p: Floats, is_category: bool, allowed: float) -> float:
    """How far the mean p of some bins lies under the 0.75 of nulls, as a share of their variance.

    It is 0 unless it is significant. P-values that crowd toward 1, as with low counts, do no harm.
    """
    from scipy.special import chdtrc

    if len(p) < FEW_TESTS or p.min() == p.max():
        return 0.0
    ends = np.sort(values)
    ends = np.unique(ends if is_category else ends[len(p) // _BINS :: len(p) // _BINS])
    which = ends.searchsorted(values)
    size = np.bincount(which)
    shortfall = np.maximum(np.bincount(which, 0.75 - p), 0)
    # A p-value that is uniform on (0.5, 1) has a variance of 1 / 48.
    chi2 = 48 * (shortfall**2 / np.maximum(size, 1)).sum()
    df = np.count_nonzero(size)
    overall = 48 * len(p) * max(0.75 - p.mean(), 0) ** 2  # which weak effects bring about
    return (
        float((chi2 - overall - df / 2) / len(p))
        if chdtrc(df, max(chi2 - overall, 0)) < allowed
        else 0.0
    )
