"""Covariates that cannot help, or that break the assumption of uniform nulls."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.notes import Problem
from pdlfdr.inputs.covariates import Coding
from pdlfdr.messages import CovariateWarning, show
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, level

# Categories with fewer tests than this on average say nothing that carries over to another test.
_SMALLEST_CATEGORY = 2
# One covariate is useful from about 500 tests; under a fifth of that for each, nothing can be
# learnt.
_TESTS_PER_COVARIATE = 100
# A covariate depends on p if, in so many bins, it accounts for this share of the variance of the
# p-values above 0.5 by pulling them down. In the real data of tests/test_real_data.py, expression
# accounts for 0.01 at most, and the size of the effect for 0.03 or more.
_BINS, _EXPLAINED = 8, 0.02


def refuse_identifiers(tests: Tests, codings: Sequence[Coding]) -> None:
    if tests.covariates is None or len(tests.x) < FEW_TESTS:
        return
    for coding, codes in zip(codings, tests.covariates.values.T, strict=True):
        if coding.kind == "category" and (n := len(np.unique(codes))) * _SMALLEST_CATEGORY > len(
            codes
        ):
            raise ValueError(
                f"covariates={show(coding.name)} has {n:,} categories for {len(codes):,} tests, "
                "as a column of identifiers does. Leave it out, or if it holds numbers as text, "
                "convert it."
            )


def problems(tests: Tests, codings: Sequence[Coding], pieces: float) -> list[Problem]:
    if tests.covariates is None:
        return []
    m = tests.counts
    k = len(codings)
    found = []
    crowded = (m > 0) & (k > 1) & (m < _TESTS_PER_COVARIATE * k)
    found.append(Problem(CovariateWarning, Finding(crowded, m, m * 0 + k), _too_many))
    families = tests.by_family()
    tail = (tests.x > 0.5) & ~tests.known.ends()[2]
    allowed = level(tests.n_families * pieces * k)
    for coding, values in zip(codings, tests.covariates.values.T, strict=True):
        constant = np.array([_is_constant(values[rows]) for rows in families], dtype=bool)
        found.append(Problem(CovariateWarning, Finding(constant, m, m), partial(_constant, coding)))
        share = np.array([
            _explained(values[rows][tail[rows]], tests.x[rows][tail[rows]], coding, allowed)
            for rows in families
        ])  # fmt: skip
        finding = Finding(share > _EXPLAINED, m, share)
        found.append(Problem(CovariateWarning, finding, partial(_depends, coding)))
    return found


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


def _too_many(figures: Figures) -> Advice:
    return Advice(
        f"{figures.statistic:.0f} covariates are more than {figures.location:,.0f} tests can bear.",
        "The fit will stay close to the pooled one.",
        (Remedy(action=f"keep about one for every {_TESTS_PER_COVARIATE} tests"),),
    )


def _constant(coding: Coding, figures: Figures) -> Advice:
    return Advice(f"the covariate {show(coding.name)} is constant,", "so it adds nothing.")


def _depends(coding: Coding, figures: Figures) -> Advice:
    return Advice(
        f"the covariate {show(coding.name)} depends on p even above 0.5, "
        "as the statistic or the size of the effect would.",
        "Nulls are then not uniform given it, and the local FDR can be far too low.",
        (Remedy(action="use only what was known before the result"),),
    )
