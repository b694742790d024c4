"""Checks of ``weights=``. Most other checks read the rows without their weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Check, F
from pdlfdr.engine.checks.covariates import depends_on_p
from pdlfdr.engine.checks.evidence import PValues
from pdlfdr.messages import InputWarning, SmallFamilyWarning
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, OfTests
from pdlfdr.stats.models.method import Fit, Result


class Weighted(NamedTuple):
    """The weighted fit, and the evidence of the same rows without their weights."""

    fit: Fit
    rows: PValues


class _OfWeights(Check[Weighted, F]):
    reads = Weighted
    spoils = Result.LOCAL_FDR


class Concentrated(_OfWeights[OfTests]):
    """A few rows carry nearly all the weight, so the effective number of tests is small."""

    kind = SmallFamilyWarning
    mark = "few tests"
    template = Advice(
        "a few rows have nearly all the weight, and the tests count as only {n_tests:,.0f}.",
        "The estimates rest on those rows, and are noisy.",
        (Remedy(action="use more even weights"),),
    )

    def find(self, evidence: Weighted) -> Iterator[OfTests]:
        effective = evidence.fit.observed.m
        rows = evidence.rows
        is_few = (effective < FEW_TESTS) & (rows.sample.m >= 2 * FEW_TESTS)
        lost_tail = evidence.fit.pi0_estimate.is_fallback & ~rows.fit.pi0_estimate.is_fallback
        yield OfTests(is_few | lost_tail, effective)


class Weightless(_OfWeights[OfTests]):
    """Some rows have a weight of 0, so the counts include tests that the fit does not describe."""

    kind = None
    mark = "no weight"
    template = Advice(
        "rows of weight 0 ({n_tests:,.0f}) take no part in the fit, but are scored and counted.",
        "",
        (Remedy("To leave them out", action="make their p-values missing"),),
    )

    def find(self, evidence: Weighted) -> Iterator[OfTests]:
        tests = evidence.fit.tests
        assert tests is not None
        n_weightless = tests.sums(np.asarray(tests.weight) == 0)
        yield OfTests(n_weightless > 0, n_weightless)


class FollowsP(_OfWeights[Finding]):
    """The weights predict p even among the large p-values, which are nearly all null."""

    kind = InputWarning
    template = Advice(
        "the weights depend on p even above 0.5, as those made from the results would.",
        "The weighted nulls are then not uniform, and noise can pass for real effects.",
        (Remedy(action="weigh only by what was known before the result"),),
    )

    def find(self, evidence: Weighted) -> Iterator[Finding]:
        tests = evidence.fit.tests
        assert tests is not None
        weight = np.asarray(tests.weight)
        yield Finding(depends_on_p(tests, weight, False, self.allowed(evidence.rows.n_families)))
