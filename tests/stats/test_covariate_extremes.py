"""Covariates on strong pairs, steps, typed bounds and shared noise. The data are simulated."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import pdlfdr


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(one.message) for one in caught]


def two_groups(m, seed, share):
    rng = np.random.default_rng(seed)
    x, a, b = rng.random(m), rng.random(m) < 0.3, rng.random(m) < 0.3
    prior = share(x, a, b)
    real = rng.random(m) < prior
    z = rng.normal(size=m) + 2.5 * real
    truth = (1 - prior) / (1 - prior + prior * np.exp(2.5 * z - 3.125))
    return pd.DataFrame({"x": x, "a": a, "b": b, "p": norm.sf(z), "truth": truth, "null": ~real})


def rising(m, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(m)
    real = rng.random(m) < 0.7 * x**2
    y = rng.random(m)
    return pd.DataFrame({"x": x, "y": y, "p": 2 * norm.sf(abs(rng.normal(3 * real)))})


@pytest.mark.parametrize(
    ("join", "m", "seed"),
    [(np.logical_or, 100_000, 7), (np.logical_xor, 100_000, 0), (np.logical_xor, 20_000, 2)],
)
def test_a_strong_pair_is_found_in_a_large_family(join, m, seed):
    data = two_groups(m, seed, lambda x, a, b: np.where(join(a, b), 0.5, 0.02))
    out, _ = heard(lambda: data.lfdr.calibrate(covariates=["a", "b"]))
    false = out["null"][out["q_value"] <= 0.1].mean()
    assert false < 0.13, false


def test_an_ignored_covariate_gives_the_smooth_fit_at_a_step():
    rng = np.random.default_rng(0)
    m = 50_000
    null = rng.random(m) < 0.6
    data = pd.DataFrame(
        {"p": np.where(null, rng.random(m), rng.random(m) * 0.3), "x": rng.random(m)}
    )
    out = data.lfdr.calibrate(covariates="x")
    assert out["prior_null"].std() < 1e-9
    gap = (out["local_fdr"] - data.lfdr.local_fdr(method="smooth")).abs().max()
    assert gap < 0.05, gap


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["typed", "selected"])
def test_the_verdict_keeps_its_level_with_covariates(kind):
    alarms = 0
    for seed in range(30):
        data, options = rising(6000, seed), {}
        if kind == "typed":
            data["p"] = np.where(data["p"] < 0.05, "<.05", data["p"].round(2).astype(str))
        else:
            data, options = data[(data["p"] <= 0.05) | (data["y"] < 0.2)], {"selection_ratio": 5}
        table, _ = heard(
            partial(
                data.lfdr.evaluate, score="local_fdr", covariates="x", confidence=0.95, **options
            )
        )
        alarms += table["notes"][0].startswith("overconfident")
    assert alarms <= 3, alarms


def test_small_categories_that_share_their_noise_bring_a_warning():
    rng = np.random.default_rng(1)
    m = 5000
    article = np.arange(m) // 5
    z = 0.5**0.5 * rng.normal(size=1000)[article] + 0.5**0.5 * rng.normal(size=m)
    real = rng.random(m) < 0.1
    data = pd.DataFrame({"article": pd.Categorical(article), "p": norm.sf(z + 2.5 * real)})
    _, said = heard(lambda: data.lfdr.calibrate(covariates="article"))
    assert "cluster=" in "".join(said)
    out = data.lfdr.calibrate(covariates="article", cluster="article")
    assert (~real)[out["q_value"] <= 0.1].mean() < 0.15


@pytest.mark.slow
def test_trusting_the_null_does_not_hide_dependence():
    z = gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 3, mode="wrap")
    lat, lon = np.indices(z.shape)
    cells = pd.DataFrame({"lat": lat.ravel(), "lon": lon.ravel(), "z": z.ravel() / z.std()})
    cells = cells.lfdr.add_p_value(z="z", null="theoretical")
    _, said = heard(lambda: cells.lfdr(null="theoretical").calibrate(covariates=["lat", "lon"]))
    assert "cluster=" in "".join(said)


def test_real_effects_that_a_category_shares_are_not_taken_for_noise():
    rng = np.random.default_rng(1)
    article = np.arange(5000) // 5
    real = (rng.random(1000) < 0.1)[article]
    data = pd.DataFrame({"article": article, "p": norm.sf(rng.normal(2.5 * real))})
    data["article"] = data["article"].astype("category")
    assert "correlated" not in "".join(heard(lambda: data.lfdr.calibrate(covariates="article"))[1])


def test_a_stored_fit_keeps_its_step():
    rng = np.random.default_rng(0)
    p = rng.random(50_000) * np.where(rng.random(50_000) < 0.6, 1, 0.3)
    data = pd.DataFrame({"p": p, "x": rng.random(50_000)})
    fitted = data.lfdr.fit(covariates="x")
    again = pdlfdr.Calibrator.from_json(fitted.to_json())
    np.testing.assert_array_equal(again.predict(data), fitted.predict(data))


def test_hundreds_of_categories_may_differ_in_strength():
    rng = np.random.default_rng(0)
    site = rng.integers(300, size=60_000)
    size = rng.uniform(1.5, 4.5, 300)[site]
    z = rng.normal((rng.random(len(site)) < 0.3) * size)
    truth = 0.7 / (0.7 + 0.3 * np.exp(size * z - size**2 / 2))
    data = pd.DataFrame({"p": norm.sf(z), "site": site.astype(str)})
    fitted, _ = heard(lambda: data.lfdr.local_fdr(covariates="site"))
    pooled = data.lfdr.local_fdr(method="smooth")
    assert ((fitted - truth) ** 2).mean() < 0.15 * ((pooled - truth) ** 2).mean()


def where_effects_are(design, draws, m=5000):
    """Calibrated tables with the true local FDR. ``design`` gives covariates and effects' share."""
    tables = []
    for rng in map(np.random.default_rng, range(draws)):
        columns, share = design(rng, m)
        z = rng.normal(2.8 * (rng.random(m) < share))
        truth = (1 - share) / (1 - share + share * np.exp(-3.92) * np.cosh(2.8 * z))
        data = pd.DataFrame({**columns, "p": 2 * norm.sf(abs(z)), "truth": truth})
        options = {"covariates": list(columns), "confidence": 0.95, "null": "theoretical"}
        tables.append(heard(partial(data.lfdr.calibrate, **options))[0].query("p < 0.05"))
    return pd.concat(tables)


@pytest.mark.parametrize(("n_values", "least"), [(10, 0.94), (50, 0.88), (100, 0.9)])
def test_values_without_effects_get_a_local_fdr_near_one(n_values, least):
    def design(rng, m):
        value = rng.integers(n_values, size=m)
        return {"site": value.astype(str)}, 0.8 * (value % 10 == 0)

    assert where_effects_are(design, 4).query("truth == 1")["local_fdr"].mean() >= least


def test_a_term_is_not_forgotten_where_its_tests_have_no_effects():
    def design(rng, m):
        missing = rng.random(m) < 0.2
        return {"x": np.where(missing, np.nan, rng.random(m))}, 0.4 * ~missing

    assert where_effects_are(design, 10).query("truth == 1")["local_fdr"].mean() >= 0.92


def test_intervals_cover_a_checkerboard():
    def design(rng, m):
        x, y = rng.random((2, m))
        return {"x": x, "y": y}, 0.5 * ((x > 0.5) ^ (y > 0.5))

    out = where_effects_are(design, 6)
    covers = out["truth"].between(out["local_fdr_lower"] - 0.01, out["local_fdr_upper"] + 0.01)
    assert covers.mean() >= 0.95


@pytest.mark.parametrize(("seed", "n_levels", "n_real"), [(10, 30, 1), (1, 100, 5)])
def test_weak_effects_do_not_take_the_place_of_a_strong_level_s_nulls(seed, n_levels, n_real):
    rng = np.random.default_rng(seed)
    level = rng.integers(n_levels, size=5000)
    is_real = (level < n_real) & (rng.random(5000) < 0.7)
    p = 2 * norm.sf(abs(rng.normal(5 * is_real)))
    table = pd.DataFrame({"p": p, "level": pd.Categorical(level)})
    result = table.lfdr.calibrate(covariates="level", null="theoretical")
    assert result["prior_null"][level < n_real].mean() == pytest.approx(0.3, abs=0.06)
    assert (~is_real[result["q_value"] <= 0.05]).mean() < 0.1
