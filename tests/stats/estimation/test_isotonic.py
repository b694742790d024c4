"""The paper's estimates, against its definitions and theorems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import pdlfdr
from tests import reference, strategies

pytestmark = pytest.mark.odd_data
VALUES = [pdlfdr.pseudo_label, pdlfdr.local_fdr, pdlfdr.q_value]


def same(actual, expected):
    assert_allclose(actual, expected, rtol=1e-11, atol=1e-320)


@given(strategies.family, strategies.share)
def test_fit_is_pi0_over_the_grenander_density(p, pi0):
    same(pdlfdr.local_fdr(p, pi0=pi0), reference.grenander_local_fdr(p, pi0))


@pytest.mark.parametrize("decimals", [2, 3, 17])
def test_larger_family_is_pi0_over_the_grenander_density(decimals):
    p = reference.draw(600)[0].round(decimals).tolist()
    same(pdlfdr.local_fdr(p), reference.grenander_local_fdr(p, reference.storey(p)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "loss",
    [lambda y, t: (y - t) ** 2, lambda y, t: y / t - np.log(y / t) - 1],
    ids=["squared", "itakura-saito"],
)
def test_fit_minimises_the_loss_over_monotone_functions(loss, seed):
    p = np.sort(reference.draw(12, 0.5, seed, (1, 4))[0])
    y, fit = reference.pseudo_labels(p, 0.8), pdlfdr.local_fdr(p, pi0=0.8)
    found = optimize.minimize(
        lambda log: loss(y, np.exp(log)).sum(),
        np.linspace(-2, -0.1, 12),
        method="SLSQP",
        bounds=[(-12, 0)] * 12,
        constraints={"type": "ineq", "fun": np.diff},
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert loss(y, fit).sum() <= found.fun + 1e-9
    assert_allclose(fit, np.exp(found.x), atol=2e-3)


@pytest.mark.parametrize("alpha", [0.051, 0.203, 0.507, 0.911])
@pytest.mark.parametrize(("m", "decimals"), [(30, 17), (3000, 17), (3000, 3), (80_000, 17)])
def test_reject_is_the_support_line_rule(m, decimals, alpha):
    p = reference.draw(m, 0.6)[0].round(decimals)
    expected = reference.support_line(p, reference.storey(p), alpha)
    assert_array_equal(pdlfdr.calibrate(p, alpha=alpha)["reject"], expected)


@given(strategies.family, strategies.share)
def test_pseudo_labels_and_q_values_follow_their_definitions(p, pi0):
    same(pdlfdr.pseudo_label(p, pi0=pi0), reference.pseudo_labels(p, pi0))
    same(pdlfdr.q_value(p, pi0=pi0), pi0 * stats.false_discovery_control(p))


@given(strategies.grouped, st.randoms())
def test_row_order_changes_nothing(rows, random):
    group, p = map(np.array, zip(*rows, strict=True))
    order = np.array(random.sample(range(len(p)), len(p)))
    before, after = pdlfdr.calibrate(p, by=group), pdlfdr.calibrate(p[order], by=group[order])
    assert_array_equal(before.to_numpy()[order], after)


@given(strategies.grouped)
def test_groups_equal_separate_fits(rows):
    group, p = map(np.array, zip(*rows, strict=True))
    for function in VALUES:
        together = function(p, by=group)
        for g in set(group):
            same(together[group == g], function(p[group == g]))


def test_many_groups_of_mixed_sizes_equal_the_plain_version():
    sizes = [1, 2, 3, 20, 127, 128, 129, 130, 1000, 5000] * 3
    group = np.random.default_rng(0).permutation(np.arange(30).repeat(sizes))
    p = reference.draw(len(group))[0]
    p[::3] = p[::3].round(2)
    result = pdlfdr.calibrate(p, by=group)
    for _, rows in result.groupby(group):
        own = rows["p_value"].to_numpy()
        pi0 = reference.storey(own)
        same(rows["pseudo_label"], reference.pseudo_labels(own, pi0))
        same(rows["local_fdr"], reference.local_fdr(own, pi0))
        same(rows["q_value"], reference.q_values(own, pi0))


def test_tiny_p_values_keep_their_digits_in_groups():
    p = np.tile([1e-300, 1e-200, 1e-100, 0.9], 1000)
    fit = pdlfdr.local_fdr(p, by=np.arange(4000) // 4, pi0=1)
    same(fit, np.tile([4e-300, 4e-200, 4e-100, 1], 1000))


@pytest.mark.parametrize("psi", [lambda p: p**0, lambda p: p <= 0.05, np.sqrt, np.cos])
def test_pseudo_label_averages_match_hidden_label_averages(psi):
    p, null = reference.draw(400_000, 0.6)
    estimate = np.mean(psi(p) * pdlfdr.pseudo_label(p, pi0=0.6))
    assert estimate == pytest.approx(np.mean(psi(p) * null), rel=0.02)


@pytest.mark.parametrize("m", [10, 300, 20_000])
def test_local_fdr_matches_statsmodels(m):
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    p = reference.draw(m)[0]
    theirs = multitest.local_fdr_correction(p, null_proportion=0.8)
    assert_allclose(pdlfdr.local_fdr(p, pi0=0.8), theirs.lfdr, rtol=1e-8)
