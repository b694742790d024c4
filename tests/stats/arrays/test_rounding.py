"""Rounding leaves pi0 and the scores as they were."""

import numpy as np
import pytest
from scipy import stats

import pdlfdr

ESTIMATORS = [{}, {"pi0": "smoother"}, {"pi0": "bootstrap"}, {"method": "smooth"}]


def noiseless(m, share=0.2):
    """Evenly spaced quantiles of nulls, and of z tests with a shift of 3."""
    null, real = ((np.arange(n) + 0.5) / n for n in (round(m * (1 - share)), round(m * share)))
    return np.r_[null, stats.norm.sf(3 + stats.norm.ppf(real))]


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
@pytest.mark.parametrize("decimals", [1, 2, 3])
@pytest.mark.parametrize("m", [2000, 20_000, 10**6])
def test_declared_rounding_leaves_pi0_alone(m, decimals, options):
    found = pdlfdr.null_proportion(noiseless(m).round(decimals), decimals=decimals, **options)
    assert found == pytest.approx(0.8, abs=0.012)


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
@pytest.mark.parametrize(("m", "share"), [(3 * 10**6, 0), (40_000, 0.2), (10**6, 0.2)])
def test_two_significant_digits_leave_pi0_alone(m, share, options):
    p = noiseless(m, share)
    unit = 10 ** (np.floor(np.log10(p)) - 1)
    found = pdlfdr.null_proportion(np.round(p / unit) * unit, **options)
    assert found == pytest.approx(1 - share, abs=0.01)


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
@pytest.mark.parametrize("decimals", [1, 2])
def test_a_rounded_value_gets_the_share_of_nulls_among_its_like(method, decimals):
    p = noiseless(50_000).round(decimals)
    null = np.arange(len(p)) < 40_000
    found = pdlfdr.local_fdr(p, decimals=decimals, method=method)
    for value in np.unique(p)[:4]:
        assert found[p == value][0] == pytest.approx(null[p == value].mean(), abs=0.015)
    free, known = (
        pdlfdr.evaluate(p, decimals=decimals, method=method, labels=y)["brier"]
        for y in (None, null)
    )
    np.testing.assert_allclose(free, known, atol=0.015)
