"""The effects against closed forms, SciPy and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from pdlfdr.stats.effects import interpolation, normal
from pdlfdr.stats.effects.points import Points

Z = {"z": "z", "null": "theoretical"}
RATES = ["sign_error_rate", "exaggeration", "replication_rate", "mean_power"]


def sparse(m, seed=0):
    """Seven tenths of the effects are 0, and the rest N(0, 3²)."""
    rng = np.random.default_rng(seed)
    effect = (rng.random(m) < 0.3) * rng.normal(0, 3, m)
    return pd.DataFrame({"effect": effect, "z": rng.normal(effect)})


def test_the_rates_are_those_of_the_true_effects():
    tests = sparse(6000)
    found = tests.lfdr.replicability(**Z).iloc[0]
    hits = tests[tests["z"].abs() > 1.96]
    toward = hits["effect"] * np.sign(hits["z"])
    assert found["sign_error_rate"] == pytest.approx((toward <= 0).mean(), abs=0.04)
    assert found["exaggeration"] == pytest.approx(
        hits["z"].abs().sum() / toward.abs().sum(), rel=0.05
    )
    assert found["replication_rate"] == pytest.approx(stats.norm.sf(1.96, toward).mean(), abs=0.03)
    assert found["mean_power"] == pytest.approx(len(hits) / len(tests), abs=0.001)


@pytest.mark.parametrize(
    ("statistic", "unit"), [({"estimate": "b", "se": "se"}, 3), ({"t": "t"}, 1)], ids=["b", "t"]
)
def test_sizes_with_degrees_of_freedom_are_those_of_the_normal_model(statistic, unit):
    # With effects N(0, 2²) in true errors, the posterior is N(0.8 z, 0.8).
    rng = np.random.default_rng(0)
    z = rng.normal(0, 5**0.5, 1500)
    s = np.sqrt(rng.chisquare(30, len(z)) / 30)
    tests = pd.DataFrame({"b": 3 * z, "se": 3 * s, "t": z / s})
    found = tests.lfdr.add_effects(**statistic, df=30, null="theoretical")
    assert found["posterior_mean"] @ z / (z @ z) == pytest.approx(0.8 * unit, rel=0.06)
    width = found["posterior_upper"] - found["posterior_lower"]
    assert width.mean() == pytest.approx(2 * 1.96 * 0.8**0.5 * unit, rel=0.1)


@pytest.mark.odd_data
def test_copies_within_a_cluster_do_not_narrow_the_rates():
    def widths(table, **options):
        found = table.lfdr.replicability(**Z, **options).iloc[0]
        return np.array([found[f"{rate}_upper"] - found[f"{rate}_lower"] for rate in RATES])

    once = sparse(800).rename_axis("article").reset_index()
    copied = once.loc[once.index.repeat(9)]
    assert_allclose(widths(copied, cluster="article"), widths(once), rtol=0.2)


@pytest.mark.parametrize("spread", [0, 0.1])
def test_the_lattice_gives_what_each_test_gives(monkeypatch, spread):
    tests = sparse(4000).assign(se=np.random.default_rng(1).lognormal(0, spread, 4000))
    how = {"estimate": tests["z"] * tests["se"], "se": "se", "null": "theoretical"}
    one_by_one = tests.lfdr.add_effects(**how)
    monkeypatch.setattr(interpolation, "pays", lambda cells, n: np.ones(n, dtype=bool))
    found = tests.lfdr.add_effects(**how)
    assert not found.equals(one_by_one)
    for name in ("posterior_mean", "local_fsr", "replication_probability"):
        assert_allclose(found[name], one_by_one[name], atol=0.003)


@pytest.mark.odd_data
def test_the_interval_holds_zero_just_where_the_sign_is_in_doubt():
    rng = np.random.default_rng(0)
    tests = pd.DataFrame({"g": np.arange(2400) // 12, "z": rng.normal(1, 1, 2400)})
    found = tests.lfdr.add_effects(**Z, by="g")
    holds_zero = found["posterior_lower"] * found["posterior_upper"] <= 0
    assert_array_equal(holds_zero, found["local_fsr"] >= 0.025)


@pytest.mark.parametrize("critical", [None, 1.96])
def test_the_normal_model_peaks_where_its_likelihood_does(critical):
    t = np.array([2.1, 2.4, 2.2, 3.5, 2.9, 4.2, 2.6, 3.1])
    se = np.geomspace(0.7, 1.5, 8)
    taus = np.array([0.1, 0.5, 1.0])
    zero = np.zeros((1, 8))
    points = Points(t[None], np.log(se)[None], None, zero.astype(int), zero + 1)
    if critical:
        points = points._replace(critical=zero + critical, chance=zero)
    found = normal.likelihood(points, np.zeros(1), 0.0, taus[None], signed=True).normals

    def loss(mean, tau):
        model = stats.norm(mean, np.hypot(se, tau))
        reported = model.sf(critical * se) + model.cdf(-critical * se) if critical else 1
        return -np.log(model.pdf(t * se) / reported).sum()

    for tau, mean, error in zip(taus, found.mean[0], found.mean_error[0], strict=True):
        best = optimize.minimize_scalar(loss, bounds=(0, 6), args=(tau,)).x
        curvature = (loss(best - 0.1, tau) - 2 * loss(best, tau) + loss(best + 0.1, tau)) / 0.01
        assert mean == pytest.approx(best, abs=0.1 * error)
        assert error == pytest.approx(curvature**-0.5, rel=0.05)


@pytest.mark.odd_data
def test_small_families_learn_together_that_each_has_one_effect():
    # Each family's effect is N(3, 1), and its four tests give it a posterior variance of 1 / 5.
    rng = np.random.default_rng(0)
    effect = rng.normal(3, 1, 150).repeat(4)
    tests = pd.DataFrame({"g": np.arange(600) // 4, "z": rng.normal(effect)})
    found = tests.lfdr.add_effects(**Z, by="g", shrink=True)
    assert ((found["posterior_mean"] - effect) ** 2).mean() == pytest.approx(1 / 5, rel=0.25)
