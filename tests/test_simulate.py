"""The two-groups model, against Monte Carlo and quadrature; and the paper's theorems."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pdlfdr
from pdlfdr.simulate import Steps, TwoGroups, regret_bound, risk_bound

MODELS = {
    "monotone": TwoGroups(0.5, (0.5, 2.3)),
    "not monotone": TwoGroups(0.5, (1.5, 2.3)),
    "scipy": TwoGroups(0.7, stats.truncexpon(8, scale=1 / 8)),
    "two-sided t": TwoGroups(0.8, stats.nct(10, 3), null=stats.t(10), two_sided=True),
}


def test_the_regret_of_the_p_value():
    def squared_gap(t):
        density = 0.5 + 0.5 * stats.beta.pdf(t, 0.5, 2.3)
        return (t - 0.5 / density) ** 2 * density

    found = MODELS["monotone"].regret(lambda p: p)
    assert found == pytest.approx(integrate.quad(squared_gap, 0, 1)[0], abs=1e-7)
    assert found == pytest.approx(0.02961, abs=5e-6)


@pytest.mark.parametrize("name", MODELS)
def test_exact_losses_match_monte_carlo(name):
    model = MODELS[name]
    p, y = (column.to_numpy() for _, column in model.sample(400_000).items())
    training = model.sample(500, 1)["p_value"]
    calibrator = pdlfdr.fit(training)
    steps = Steps(training, pdlfdr.local_fdr(training))
    assert model.brier(steps) == pytest.approx(model.brier(calibrator), abs=1e-9)
    for score in (np.sqrt, steps):
        g = score(p)
        assert model.brier(score) == pytest.approx(np.mean((g - y) ** 2), abs=0.002)
        risk = np.mean(np.where(g > 0.3, 0.3 * ~y, 0.7 * y))
        assert model.risk(score, 0.3) == pytest.approx(risk, abs=0.001)
    assert model.regret(model.isotonized) == pytest.approx(0, abs=1e-7)


def test_the_isotonized_curve_is_calibrated_where_the_true_one_is_not_monotone():
    model = MODELS["not monotone"]
    grid = np.linspace(0, 1, 1001)
    assert np.diff(model.local_fdr(grid)).min() < -0.01
    assert np.diff(model.isotonized(grid)).min() >= 0
    tests = model.sample(10**6)
    score = model.isotonized(tests["p_value"])
    bins = tests.assign(score=score).groupby(np.floor(score * 20))[["score", "is_null"]].mean()
    assert len(bins) > 8
    assert_allclose(bins["is_null"], bins["score"], atol=0.012)


@pytest.mark.odd_data
@pytest.mark.parametrize("name", ["monotone", "not monotone"])
@pytest.mark.parametrize("m", [100, 5000])
@pytest.mark.parametrize("pi0", [0.5, "storey", 1.0])
def test_both_bounds_hold(name, m, pi0):
    model, regrets, risks, errors = MODELS[name], [], [], []
    for seed in range(30):
        p = model.sample(m, seed)["p_value"]
        score = Steps(p, pdlfdr.local_fdr(p, pi0=pi0))
        regrets.append(model.regret(score))
        risks.append(model.risk(score, 0.45))
        errors.append(abs(pdlfdr.null_proportion(p, pi0=pi0) - 0.5))
    assert 0 < np.mean(regrets) <= regret_bound(m, np.mean(errors))
    excess = np.mean(risks) - model.risk(model.isotonized, 0.45)
    assert 0 < excess <= risk_bound(m, 0.45, np.mean(errors))


def test_the_bounds_are_the_papers():
    assert regret_bound(628, 0.01) == pytest.approx(0.1 + 0.02, rel=1e-3)
    assert risk_bound(628, 0.2, 0.01) == pytest.approx(0.02 + 0.02, rel=1e-3)


def test_an_alternative_outside_the_unit_interval_needs_its_null():
    with pytest.raises(ValueError, match="null="):
        TwoGroups(0.5, stats.norm(2))


def test_the_true_local_fdr_is_exact_far_out_in_the_tail():
    model, p = TwoGroups(0.5, stats.norm(3), null=stats.norm()), np.array([1e-50, 1e-150, 1e-250])
    odds = np.exp(3 * stats.norm.isf(p) - 4.5)
    np.testing.assert_allclose(model.local_fdr(p), 1 / (1 + odds), rtol=1e-9)
