"""Covariates must not invent discoveries: under dependence, selection or house style."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pdlfdr
from pdlfdr.stats.arrays.clusters import design_effect
from tests.benchmarks import covariates as benchmark
from tests.benchmarks.effects import quietly

pytestmark = pytest.mark.odd_data


def drawn(rng, share, size=2.8, **columns):
    null = rng.random(len(share)) >= share
    p = 2 * stats.norm.sf(abs(rng.normal(size * ~null)))
    return pd.DataFrame({"p": p, "is_null": null, **columns})


@pytest.mark.parametrize(
    "world", [benchmark.linked_variants, benchmark.smooth_map, benchmark.articles]
)
@pytest.mark.slow
def test_shared_luck_is_warned_of_and_with_clusters_not_learnt(world):
    result = benchmark.dependence(world, 6)
    assert result["noise found"] <= 0.35
    assert result["silent"] == 0
    assert result["false share"] <= 0.2


def test_the_luck_of_few_clusters_lets_no_pair_in():
    """With no allowance for having only 16 blocks, a pair enters and adds 400 false findings."""
    rng = np.random.default_rng(10)
    benchmark.smooth_map(rng, 0)
    table, names = benchmark.smooth_map(rng, 0.05)
    result = quietly(pdlfdr.calibrate, table, covariates=names, cluster="block")[0]
    assert np.ptp(result["prior_null"]) < 1e-9


@pytest.mark.parametrize("n_clusters", [4, 16])
def test_copies_in_a_cluster_count_once_with_students_variance(n_clusters):
    cluster = np.arange(n_clusters).repeat(5)
    score = cluster - cluster.mean()
    expected = 5 * n_clusters / (n_clusters - 1) * stats.t(n_clusters - 1).var()
    assert_allclose(design_effect([(cluster, score)], n_clusters), expected)


def test_clusters_of_independent_tests_cost_next_to_nothing():
    table, names = benchmark.draw(benchmark.TUNED_ON["logistic"], 5000, np.random.default_rng(0))
    plain, clustered = (
        table.lfdr.local_fdr(covariates=names, cluster=c) for c in (None, table.index // 10)
    )
    assert np.abs(plain - clustered).mean() < 0.003


def test_a_table_sorted_by_p_has_no_correlated_neighbours():
    rng = np.random.default_rng(0)
    flag = rng.random(4000) < 0.3
    table = drawn(rng, np.where(flag, 0.5, 0.1), flag=flag).sort_values("p")
    assert not quietly(table.lfdr.local_fdr, covariates="flag")[1]


def either_flag():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 20_000)) < 0.3
    return drawn(rng, np.where(a | b, 0.5, 0.01), a=a, b=b)


def test_two_flags_that_do_not_add_up():
    result = either_flag().lfdr.calibrate(covariates=["a", "b"])
    assert_allclose(
        result.groupby(["a", "b"])["prior_null"].mean(), [0.99, 0.5, 0.5, 0.5], atol=0.05
    )


def small_categories(seed):
    rng = np.random.default_rng(seed)
    gene = rng.integers(2000, size=10_000)
    return drawn(rng, expit(-3 + 2.5 * rng.normal(size=2000))[gene], gene=gene.astype(str))


def test_small_categories_count_no_test_twice_and_still_gain():
    tables = [small_categories(seed) for seed in range(3)]
    result = pd.concat([table.lfdr.calibrate(covariates="gene") for table in tables])
    near = result[result["local_fdr"].between(0.1, 0.3)]
    assert near["is_null"].mean() == pytest.approx(near["local_fdr"].mean(), abs=0.05)
    pooled = pd.concat([table.lfdr.q_value(method="smooth") for table in tables])
    assert (result["q_value"] <= 0.1).sum() > 1.1 * (pooled <= 0.1).sum()


@pytest.mark.parametrize(
    ("table", "names"), [(either_flag(), ["a", "b"]), (small_categories(0), "gene")]
)
def test_a_calibrator_stores_pairs_and_sparse_categories(table, names):
    calibrator = pdlfdr.Calibrator.from_json(table.lfdr.fit(covariates=names).to_json())
    assert_allclose(calibrator.predict(table), table.lfdr.local_fdr(covariates=names), rtol=1e-12)


@pytest.mark.parametrize(("ratios", "warns"), [((1, 10), True), ((4, 4), False)])
def test_selection_that_differs_with_a_covariate_is_named(ratios, warns):
    rng = np.random.default_rng(0)
    strict = rng.random(20_000) < 0.5
    table = drawn(rng, np.full(20_000, 0.1), strict=strict)
    table = table[(table["p"] <= 0.05) | (rng.random(20_000) * np.where(strict, *ratios[::-1]) < 1)]
    notes = table.lfdr.summary(covariates="strict", selection_ratio="auto")["notes"].item()
    assert ("ratio differs with the covariate 'strict'" in notes) == warns


@pytest.mark.parametrize("floors", [(0.001, 0.0001), (0.01, 0.001)])
def test_house_style_is_no_effect(floors):
    rng = np.random.default_rng(0)
    table = drawn(
        rng, np.full(12_000, 0.4), rng.gamma(6, 0.6, 12_000), journal=np.arange(12_000) % 2
    )
    floor = np.take(floors, table["journal"])
    table["p"] = [
        f"<{low}" if p < low else f"{p:.2g}" for p, low in zip(table["p"], floor, strict=True)
    ]
    result = table.lfdr.calibrate(covariates="journal", decimals="auto", selected_below=0.05)
    assert np.ptp(result.groupby("journal")["prior_null"].mean()) < 0.03


def test_a_drifting_null_warns_with_both_counts_until_the_user_decides():
    rng = np.random.default_rng(0)
    x = rng.random(8000)
    table = pd.DataFrame({"z": rng.normal(0, np.where(x > 0.75, 1.6, 1)), "x": x})
    tests = table.lfdr.add_p_value(z="z", null="theoretical")
    without = (tests.lfdr.local_fdr(method="smooth") <= 0.2).sum()
    decided, said = quietly(tests.lfdr.local_fdr, covariates="x", null="theoretical")
    assert not said
    with pytest.warns(pdlfdr.CovariateWarning, match=f"from {without} to {(decided <= 0.2).sum()}"):
        tests.lfdr.local_fdr(covariates="x")
    mended = table.lfdr.add_p_value(z="z", null="conservative", by=pd.qcut(x, 4))
    assert (mended.lfdr.local_fdr(covariates="x") <= 0.2).sum() <= 2
    with pytest.raises(ValueError, match="add_p_value"):
        tests.lfdr.local_fdr(null="conservative")


@pytest.mark.parametrize("cluster_size", [1, 10])
@pytest.mark.parametrize("name", ["logistic", "step", "both"])
@pytest.mark.slow
def test_the_intervals_cover_and_are_narrow(name, cluster_size):
    result = benchmark.intervals(benchmark.TUNED_ON[name], 2, cluster_size=cluster_size)
    assert result["local_fdr covers"] >= 0.9
    assert result["local_fdr width"] <= 0.27


def test_the_summary_and_the_plot_have_the_models_own_intervals():
    table, names = benchmark.draw(benchmark.TUNED_ON["logistic"], 5000, np.random.default_rng(0))
    model = table.lfdr(covariates=names, confidence=0.95)
    row = model.summary().iloc[0]
    significant = table["p"] <= 0.05
    for name, truth in (
        ("pi0", table["prior"].mean()),
        ("fdr_significant", table["truth"][significant].mean()),
    ):
        assert truth - 0.12 < row[f"{name}_lower"] < truth < row[f"{name}_upper"] < truth + 0.12
    last = model.calibrate().nlargest(1, "x0").iloc[0]
    band = model.plot.covariates()[0, 0].collections[0].get_paths()[0].vertices
    at_end = band[band[:, 0] == band[:, 0].max(), 1]
    assert_allclose(
        [at_end.min(), at_end.max()], last[["prior_null_lower", "prior_null_upper"]].astype(float)
    )
