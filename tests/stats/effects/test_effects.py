"""add_effects and replicability against closed forms, simulated truth and their invariances."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import pdlfdr
from pdlfdr.stats.effects import interpolation, moderation, points, weights
from pdlfdr.stats.models.effects import OfEffects
from tests.benchmarks import effects as benchmark

COLUMNS = OfEffects.outputs.names
TESTS = benchmark.draw(benchmark.TUNED_ON["sparse normal"], 1500, np.random.default_rng(0))
HOW = benchmark.HOW
RESULT = TESTS.lfdr.add_effects(**HOW)[list(COLUMNS)]
SIZES = ["posterior_mean", "posterior_lower", "posterior_upper"]


def test_the_weights_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    likelihood, alpha = rng.random((2, 1, 60, 4)) ** 3 + 0.01, np.full(4, 0.5)
    likelihood, reported = likelihood[0], likelihood[0] + likelihood[1]
    w = weights.solve(likelihood, np.ones((1, 60)), reported, alpha * 1e-3)[0]

    def loss(log):
        return -np.log(likelihood[0] @ np.exp(log) / (reported[0] @ np.exp(log))).sum()

    assert loss(np.log(w)) <= optimize.minimize(loss, np.zeros(4)).fun + 0.01


def test_the_weights_are_found_where_one_component_is_hardly_ever_reported():
    # Nine in ten of the rows come from a component that passes the cut once in 10⁸ times.
    reported = np.array([[[1e-8, 0.5]]])
    w = weights.solve(reported * np.eye(2), np.array([[9e4, 1e4]]), reported, np.full(2, 0.1))[0]
    assert w[1] / w[0] == pytest.approx(1e-8 / 0.5 / 9, rel=0.001)


@pytest.mark.parametrize("name", benchmark.TUNED_ON)
def test_it_is_near_the_oracle_covers_and_states_its_wrong_signs(name):
    found = benchmark.cell(benchmark.TUNED_ON[name], 5000, 1)
    assert found["over the oracle"] <= 1.03
    assert found["coverage"] >= 0.91
    assert found["excess of wrong signs"] <= 0.02


def test_pure_noise_has_no_sure_sign():
    assert benchmark.sure_signs_in_noise(300, 60) == 0


@settings(max_examples=8)
@given(st.sampled_from([1e-9, 1.0, 1e12]), st.sampled_from([1, -1]), st.integers(0, 9))
def test_units_signs_and_order_change_nothing_else(unit, sign, seed):
    changed = TESTS.sample(frac=1, random_state=seed) * [1, unit, unit * sign]
    found = changed.lfdr.add_effects(**HOW).sort_index()[list(COLUMNS)]
    found[SIZES] = found[SIZES if sign > 0 else [SIZES[0], *SIZES[:0:-1]]].to_numpy() / unit * sign
    assert_allclose(found, RESULT, rtol=1e-4, atol=1e-7)


def test_an_outlier_keeps_its_size_and_moves_no_other_row():
    found = pd.concat([TESTS, pd.DataFrame({"estimate": [1e6], "se": 1})]).lfdr.add_effects(**HOW)
    assert_allclose(found[list(COLUMNS)[2:]][:-1], RESULT.iloc[:, 2:], atol=1e-9)
    assert_allclose(found[SIZES].iloc[-1] - 1e6, [0, -1.96, 1.96], atol=1e-3)


@pytest.mark.parametrize("se", [1e-5, 1e3])
@pytest.mark.parametrize("z", [1.2, 3, 6])
def test_an_outlying_standard_error_moves_no_other_row(z, se):
    row = pd.DataFrame({"estimate": [z * se], "se": se})
    found = pd.concat([TESTS, row]).lfdr.add_effects(**HOW)
    assert_allclose(found[SIZES][:-1], RESULT[SIZES], atol=1e-6)
    assert_allclose(found["local_fsr"][:-1], RESULT["local_fsr"], atol=1e-6)
    assert (found["local_fsr"].iloc[-1] < 1e-6) == (z == 6)


@pytest.mark.parametrize("se", [1e-8, 1e6])
def test_an_outlying_standard_error_does_not_change_the_moderation(se):
    noisy = TESTS.assign(se=np.sqrt(np.random.default_rng(0).chisquare(6, len(TESTS)) / 6))
    row = pd.DataFrame({"estimate": [se], "se": se})
    without, found = (
        table.lfdr.add_effects(**HOW, df=6)["local_fsr"].to_numpy()
        for table in (noisy, pd.concat([noisy, row]))
    )
    assert_allclose(found[:-1], without, atol=0.005)
    assert found[-1] > 0.15


def test_tiny_sign_rates_keep_their_order_and_the_s_value_is_their_mean():
    z = pd.DataFrame({"z": np.r_[np.random.default_rng(0).normal(0, 8, 500), 20, 25, 30]})
    found = z.lfdr.add_effects(z="z", null="theoretical")
    fsr = found["local_fsr"]
    assert 0 < fsr[502] < 1e-50 * fsr[501] < 1e-80 * fsr[500]
    assert_allclose(found["s_value"][-40:], [fsr[fsr <= one].mean() for one in fsr[-40:]])


def test_families_ratios_and_containers_agree():
    both = pd.concat([TESTS, TESTS[:1400] * [1, 1, 2]], keys=[0, 1], names=["g", "i"])
    expected = both.lfdr.add_effects(**HOW, by="g")
    assert_allclose(expected.loc[0][list(COLUMNS)], RESULT, rtol=1e-5, atol=1e-8)
    for grid in (both.to_xarray(), both.to_xarray().chunk(g=1, i=500)):
        found = grid.lfdr.add_effects(**HOW, dim="i").to_dataframe().dropna()
        assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    ratios = TESTS.lfdr.add_effects(
        estimate=np.exp(TESTS["estimate"]), log_se="se", null="theoretical"
    )
    assert_allclose(np.log(ratios[SIZES]), RESULT[SIZES], atol=1e-6)
    lazy = pdlfdr.add_effects(dd.from_pandas(TESTS, npartitions=2), **HOW)
    assert_allclose(lazy.compute()[list(COLUMNS)], RESULT, rtol=1e-9)


def test_cells_give_what_the_rows_give(monkeypatch):
    monkeypatch.setattr(points, "LARGE", 100)
    monkeypatch.setattr(interpolation, "LARGE", 100)
    found = TESTS.lfdr.add_effects(**HOW)
    assert_allclose(found["posterior_mean"], RESULT["posterior_mean"], atol=0.02)
    assert_allclose(found["local_fsr"], RESULT["local_fsr"], rtol=0.15)


def test_moderation_finds_the_prior_of_the_variances():
    rng = np.random.default_rng(0)
    se = np.sqrt(4 * 7 / rng.chisquare(7, 40_000) * rng.chisquare(3, 40_000) / 3)
    given = points.Points(se, np.log(se), se * 0 + 3, np.zeros(len(se), dtype=int), se * 0 + 1)
    moderated = moderation.fit(given).moderate(given)
    rows = moderated.df > 3
    assert rows.mean() > 0.999
    se, found, df = se[rows], np.exp(moderated.log_se[rows]), moderated.df[rows]
    assert_allclose(df, 10, rtol=0.05)
    assert_allclose(found, np.sqrt((7 * 4 + 3 * se**2) / 10), rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [{"selection_ratio": 5}, {"selection_ratio": 5, "clustered": True}, {"selected_below": 0.05}],
    ids=str,
)
def test_replicability_under_selection(options):
    found = benchmark.literatures(10, **options)
    assert found.loc["error", "replication_rate"] <= 0.025
    assert found.loc["coverage"].min() >= 0.9
    assert found.loc["width", "mean_power"] > 0.25 * ("selected_below" in options)


SELECTED = TESTS[(abs(TESTS["estimate"] / TESTS["se"]) > 1.96) | (TESTS.index % 20 == 0)]


@pytest.mark.parametrize(
    ("table", "kind", "words"),
    [
        (TESTS[:8], pdlfdr.SmallFamilyWarning, "no shrinkage"),
        (TESTS.abs(), pdlfdr.InputWarning, "signed=False"),
        (
            pd.concat([SELECTED] * 3) * np.linspace([1, 1, 0.999], 1.001, 3 * len(SELECTED)),
            pdlfdr.StepWarning,
            "selection_ratio",
        ),
        (
            TESTS[abs(TESTS["estimate"] / TESTS["se"]) > 1.96],
            pdlfdr.TailWarning,
            "selected_below=0.05",
        ),
    ],
)
def test_what_distorts_the_fit_warns(table, kind, words):
    with pytest.warns(kind, match=words):
        assert words in table.lfdr.replicability(**HOW)["notes"].item()


@pytest.mark.odd_data
@pytest.mark.parametrize("n", [0, 1, 2])
def test_tiny_families_are_hardly_shrunk(n):
    found = TESTS[:n].lfdr.add_effects(**HOW)
    assert_allclose(found["posterior_upper"], found["estimate"] + 1.96 * found["se"], atol=0.02)
    assert TESTS[:n].lfdr.replicability(**HOW)["n_tests"].tolist() == [n]


@pytest.mark.parametrize("se", [0, -1, np.inf])
def test_an_impossible_standard_error_is_named(se):
    with pytest.raises(ValueError, match=r"se= has 1 entry.*row 5"):
        TESTS.lfdr.add_effects(estimate="estimate", se=TESTS["se"].mask(TESTS.index == 5, se))


def test_the_plot_marks_the_sure_signs():
    sure = TESTS.lfdr.plot.effects(**HOW).collections[1].get_offsets()
    assert_allclose(sure[:, 1].sum(), RESULT.query("local_fsr <= 0.1")["posterior_mean"].sum())
