"""covariates= against simulated truth, its own definitions, and awkward columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pdlfdr
from tests.benchmarks import covariates as benchmark

TESTS = benchmark.draw(benchmark.TUNED_ON["logistic"], 4000, np.random.default_rng(0))[0]
TESTS = TESTS.rename(columns={"x0": "x"}).assign(
    third=lambda t: np.array([*"abc"])[(3 * t["x"]).astype(int)]
)
RESULT = TESTS.lfdr.calibrate(covariates="x", alpha=0.2)


@pytest.mark.parametrize("name", benchmark.TUNED_ON)
def test_it_has_a_quarter_of_the_pooled_error_and_is_not_overconfident(name):
    found = benchmark.cell(benchmark.TUNED_ON[name], 5000, 2)
    assert found["over pooled"] <= 0.25
    assert found["overconfidence"] <= 0.025


@pytest.mark.slow
@pytest.mark.odd_data
def test_useless_covariates_find_nothing():
    found = benchmark.noise(60)
    assert found["runs with a discovery"] <= 0.1
    assert found["with a useless covariate"] <= 1.05


def test_a_useless_covariate_leaves_the_pooled_fit():
    shuffled = np.random.default_rng(1).permutation(TESTS["x"])
    assert_allclose(
        TESTS.lfdr.local_fdr(covariates=shuffled), TESTS.lfdr.local_fdr(method="smooth")
    )


def test_the_columns_and_the_summary_are_as_defined():
    g, row = RESULT["local_fdr"].to_numpy(), TESTS.lfdr.summary(covariates="x").iloc[0]
    assert_allclose(RESULT["q_value"][:50], [g[g <= one].mean() for one in g[:50]])
    assert_allclose(RESULT["pseudo_label"], TESTS.lfdr.pseudo_label(method="smooth"))
    assert row["pi0"] == pytest.approx(RESULT["prior_null"].mean())
    assert row["pi0"] == TESTS.lfdr.null_proportion(covariates="x")
    assert row["fdr_significant"] == pytest.approx(g[TESTS["p"] <= 0.05].mean())
    assert row["n_discoveries"] == RESULT["reject"].sum()
    assert np.isnan(row["p_threshold"])


@pytest.mark.parametrize(
    "change",
    [
        np.exp,
        lambda x: x.rank(),
        lambda x: pd.Timestamp(0, tz="UTC") + pd.to_timedelta(x * 1e8, "s"),
    ],
)
def test_only_the_ranks_of_a_number_or_date_count(change):
    assert_allclose(TESTS.lfdr.local_fdr(covariates=change(TESTS["x"])), RESULT["local_fdr"])


def test_missing_is_a_category_of_its_own():
    hidden = TESTS.assign(
        x=TESTS["x"].where(TESTS["x"] < 0.7), third=TESTS["third"].replace("c", None)
    )
    for name, rows in (("x", hidden["x"].isna()), ("third", hidden["third"].isna())):
        prior = hidden.lfdr.calibrate(covariates=name)["prior_null"][rows]
        assert_allclose(prior, TESTS["is_null"][rows].mean(), atol=0.06)


def test_a_calibrator_never_falls_with_p_and_keeps_the_ends():
    calibrator = pdlfdr.Calibrator.from_json(TESTS.lfdr.fit(covariates=["x", "third"]).to_json())
    grid = pd.DataFrame({"p": np.r_[0, np.geomspace(1e-300, 1, 3000)], "third": "b"})
    top, beyond = (calibrator.predict(grid.assign(x=x)) for x in (TESTS["x"].max(), 9.0))
    assert top.is_monotonic_increasing
    assert top.equals(beyond)
    lazy = calibrator.predict(dd.from_pandas(TESTS, npartitions=3))
    assert_allclose(lazy.compute(), TESTS.lfdr.local_fdr(covariates=["x", "third"]))
    for new, word in (({"x": 0.5, "third": "z"}, "'z'"), ({"x": np.nan}, "nan")):
        with pytest.raises(ValueError, match=f"has not seen {word} in the covariate"):
            calibrator.predict(grid.assign(**new))


def test_coordinates_can_be_covariates():
    field = xr.DataArray(
        TESTS.sort_values("x")["p"].to_numpy().reshape(40, 100), {"lat": range(40)}, ("lat", "lon")
    )
    expected = field.to_dataframe("p").reset_index().lfdr.local_fdr(covariates="lat")
    assert_allclose(field.lfdr.local_fdr(covariates="lat").values.ravel(), expected)


@pytest.mark.parametrize("options", [{"selection_ratio": 4}, {"selected_below": 0.5}], ids=str)
def test_under_selection_it_still_states_the_truth(options):
    rng = np.random.default_rng(0)
    table = benchmark.draw(benchmark.TUNED_ON["logistic"], 20_000, rng)[0]
    chance = 0.25 if "selection_ratio" in options else table["p"] <= 0.5
    table = table[(table["p"] <= 0.05) | (rng.random(len(table)) < chance)]
    assert ((table.lfdr.local_fdr(covariates="x0", **options) - table["truth"]) ** 2).mean() < 0.001


def test_the_diagram_without_labels_follows_the_one_with():
    assert benchmark.diagram_gap(benchmark.TUNED_ON["logistic"], 40_000, 0) <= 0.06


def test_the_diagram_shows_a_fit_that_is_wrong(monkeypatch):
    from pdlfdr.stats.covariates.regression import Regression

    right = Regression.weights
    monkeypatch.setattr(Regression, "weights", lambda self, x: right(self, 1 - x))
    table = benchmark.draw(benchmark.TUNED_ON["logistic"], 20_000, np.random.default_rng(0))[0]
    verdict = table.lfdr.evaluate(covariates="x0", score="local_fdr", confidence=0.95).iloc[0]
    assert verdict["ece"] > verdict["ece_noise"]


def test_compare_estimates_what_the_covariate_gains():
    free, known = (TESTS.lfdr.compare(covariates="x", labels=y) for y in (None, "is_null"))
    assert free["candidate"][0] == known["candidate"][0] == "covariates"
    assert abs(free["difference"][1] - known["difference"][1]) < 2.5 * free["difference_se"][1]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (np.ones(4000), "is constant"),
        (np.log(TESTS["p"]), "depends on p"),
        ([np.roll(TESTS["x"], k) for k in range(1, 42)], "41 covariates are more"),
    ],
)
def test_a_doubtful_covariate_warns(given, words):
    with pytest.warns(pdlfdr.CovariateWarning, match=words):
        TESTS.lfdr.local_fdr(covariates=given)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": TESTS.index.astype(str)}, "identifiers"),
        ({"covariates": TESTS["x"].mask(TESTS.index == 3, np.inf)}, r"inf \(row 3\)"),
        ({"covariates": "x", "pi0": 0.9}, "varies with the covariates"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, words):
    with pytest.raises(ValueError, match=words):
        TESTS.lfdr.calibrate(**options)


def test_the_plot_draws_the_models_own_numbers():
    (share, _), (needed, _) = TESTS.assign(k=TESTS.index % 3).lfdr.plot.covariates(
        covariates=["x", "k"]
    )
    x, y = share.lines[0].get_data()
    assert_allclose(y, RESULT.set_index("x")["prior_null"][x], atol=0.01)
    new = pd.DataFrame({"x": x, "p": needed.lines[0].get_ydata()})
    assert_allclose(TESTS.lfdr.fit(covariates="x").predict(new), 0.2, atol=0.02)
