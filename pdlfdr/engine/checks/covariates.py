"""Covariates that cannot help, or that break the assumption of uniform nulls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pdlfdr.advice import Advice, Remedy, Yours
from pdlfdr.engine.checks.base import Check, Situation
from pdlfdr.engine.checks.evidence import WithCovariates
from pdlfdr.inputs.covariates import Coding
from pdlfdr.messages import CovariateWarning, show
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks import neighbours
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, alarm_z, level
from pdlfdr.stats.models.base import Result
from pdlfdr.stats.paper import ALPHA

# Categories with fewer tests than this on average say nothing that carries over to another test.
_SMALLEST_CATEGORY = 2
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
_SELECTION_LEVEL = 0.01  # of the test that the selection ratio is the same at every level
_LEAST_STEP = 1.5  # the factor by which it must differ


def refuse_identifiers(tests: Tests, codings: Sequence[Coding], m: int | None = None) -> None:
    """The tests may stand for ``m``."""
    m = len(tests.x) if m is None else m
    if tests.covariates is None or m < FEW_TESTS:
        return
    for coding, codes in zip(codings, tests.covariates.values.T, strict=True):
        if coding.kind == "category" and (n := len(np.unique(codes))) * _SMALLEST_CATEGORY > m:
            raise ValueError(
                f"covariates={show(coding.name)} has {n:,} categories for {m:,} tests, "
                "as a column of identifiers does. Leave it out, or if it holds numbers as text, "
                "convert it."
            )


class _OfCovariates(Check[WithCovariates]):
    reads = WithCovariates
    kind = CovariateWarning
    spoils = Result.LOCAL_FDR


def _each(evidence: WithCovariates) -> Iterator[tuple[Coding, Floats]]:
    assert evidence.tests.covariates is not None
    return zip(evidence.codings, evidence.tests.covariates.values.T, strict=True)


class TooMany(_OfCovariates):
    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        m = evidence.tests.counts
        k = len(evidence.codings)
        yield Finding((m > 0) & (k > 1) & (m < _TESTS_PER_COVARIATE * k), m, m * 0 + k)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"{figures.statistic:.0f} covariates are more than {figures.location:,.0f} tests can "
            "bear.",
            "The fit will stay close to the pooled one.",
            (Remedy(action=f"keep about one for every {_TESTS_PER_COVARIATE} tests"),),
        )


class Constant(_OfCovariates):
    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        m = evidence.tests.counts
        families = evidence.tests.by_family()
        for coding, values in _each(evidence):
            constant = np.array([_is_constant(values[rows]) for rows in families], dtype=bool)
            yield Finding(constant, m, m, subject=coding.name)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(f"the covariate {show(figures.subject)} is constant,", "so it adds nothing.")


class DependsOnP(_OfCovariates):
    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        tests = evidence.tests
        tail = (tests.x > 0.5) & ~tests.known.ends().censored
        position = np.arange(len(tail))
        families = [position[rows][tail[rows]] for rows in tests.by_family()]
        allowed = level(tests.n_families * evidence.pieces * len(evidence.codings))
        for coding, values in _each(evidence):
            share = np.array([_explained(values[i], tests.x[i], coding, allowed) for i in families])
            yield Finding(share > _EXPLAINED, tests.counts, share, subject=coding.name)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"the covariate {show(figures.subject)} depends on p even above 0.5, "
            "as the statistic or the size of the effect would.",
            "Nulls are then not uniform given it, and the local FDR can be far too low.",
            (Remedy(action="use only what was known before the result"),),
        )


def _discoveries(evidence: WithCovariates) -> tuple[Floats, Floats]:
    """Each family's number with the covariates, and without; from a sample, an estimate."""
    assert evidence.fit is not None
    tests = evidence.tests
    curve = evidence.fit.curve
    scale = 1.0 if evidence.fit.counts is None else evidence.fit.observed.m / np.maximum(tests.m, 1)
    with_them = tests.sums(evidence.fit.scores <= ALPHA)
    return with_them * scale, tests.sums(tests.known.mean_of_curve(curve) <= ALPHA) * scale


class Correlated(_OfCovariates):
    """Luck that neighbours share looks like an effect of the covariate."""

    mark = "correlated"

    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        tests = evidence.tests
        if evidence.fit is None or tests.clusters is not None or tests.covariates is None:
            return
        pooled = tests.known.mean_of_curve(evidence.fit.curve)
        made = tests.sums((evidence.fit.scores <= ALPHA) & (pooled > ALPHA))
        where = (made >= _FEWEST_MADE) & (made > _SHARE_MADE * tests.sums(pooled <= ALPHA))
        if not where.any():
            return
        alike = replace(tests, x=tests.x * 0 + _COMPARED_AT, lower=None, censoring=None)
        expected = evidence.fit.model.score(alike)
        families = tests.by_family()
        threshold = alarm_z(tests.n_families * evidence.pieces * len(evidence.codings))
        for g in np.flatnonzero(where).tolist():
            rows = families[g]
            p = tests.x[rows]
            found = [neighbours.correlation(p, tests.covariates.values[rows], expected[rows])]
            found += [
                neighbours.shared_noise(p, values[rows])
                for coding, values in _each(evidence)
                if coding.kind == "category"
            ]
            where[g] = any(r > max(threshold * error, _LEAST_CORRELATION) for r, error in found)
        yield Finding(where, *_discoveries(evidence))

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "tests that are neighbours in the covariates have correlated p-values.",
            f"There are {figures.location:,.0f} discoveries with the covariates, and "
            f"{figures.statistic:,.0f} without.",
            (
                Remedy("If neighbours share their noise", {"cluster": Yours("their blocks")}),
                Remedy("If they share only real effects", action="give cluster= the row numbers"),
            ),
        )


class Multiplied(_OfCovariates):
    """A null that drifts with a covariate gives the same p-values as real effects that do."""

    explained_by = (DependsOnP, Correlated)
    mark = "multiplied"

    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        if evidence.fit is not None and not evidence.trusts_null:
            with_them, without = _discoveries(evidence)
            where = with_them >= np.maximum(_FEWEST_MULTIPLIED, _MULTIPLIED * without)
            yield Finding(where, with_them, without)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"the covariates take the discoveries from {figures.statistic:,.0f} to "
            f"{figures.location:,.0f}.",
            "If the null is wider or shifted at some of their values, the new ones are false.",
            (
                Remedy(
                    "To allow for that",
                    action='use add_p_value(null="conservative"), by= bins of them',
                ),
                Remedy("If real effects vary with them", {"null": "theoretical"}),
            ),
        )


class SelectionDiffers(_OfCovariates):
    """There is one selection ratio, so stricter selection looks like more real effects."""

    def find(self, evidence: WithCovariates) -> Iterator[Finding]:
        tests = evidence.tests
        if tests.reporting.selection_at is None:
            return
        allowed = _SELECTION_LEVEL / (tests.n_families * evidence.pieces * len(evidence.codings))
        for coding, values in _each(evidence):
            steps = neighbours.steps_by_level(tests, values, coding.kind == "category")
            where = (steps.p_value < allowed) & (steps.highest > _LEAST_STEP * steps.lowest)
            yield Finding(where, steps.lowest, steps.highest, subject=coding.name)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"the selection ratio differs with the covariate {show(figures.subject)}, from "
            f"{figures.location:.2g} to {figures.statistic:.2g}.",
            "Where it is high, the local FDR is too low.",
            (Remedy(action="move it, or bins of it, from covariates= to by="),),
        )


def _is_constant(values: Floats) -> bool:
    return len(values) > 1 and bool((values == values[0]).all() or np.isnan(values).all())


def _explained(values: Floats, p: Floats, coding: Coding, allowed: float) -> float:
    """How far the mean p of some bins lies under the 0.75 of nulls, as a share of their variance.

    It is 0 unless it is significant. P-values that crowd toward 1, as with low counts, do no harm.
    """
    from scipy.special import chdtrc

    if len(p) < FEW_TESTS or p.min() == p.max():
        return 0.0
    ends = np.sort(values)
    ends = np.unique(
        ends if coding.kind == "category" else ends[len(p) // _BINS :: len(p) // _BINS]
    )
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
