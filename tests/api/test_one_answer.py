"""No figure contradicts another, or its own range. The data are simulated."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import pdlfdr
from pdlfdr.stats.models.method import Fit

pytestmark = pytest.mark.odd_data


def narrow_nulls(m, seed=1):
    """Nulls with an SD of 0.8, and 3% strong effects."""
    rng = np.random.default_rng(seed)
    is_real = rng.random(m) < 0.03
    return pd.DataFrame({"p": 2 * norm.sf(abs(rng.normal(5 * is_real, 0.8))), "is_null": ~is_real})


@pytest.mark.parametrize("method", ["isotonic", "smooth"])
@pytest.mark.parametrize("m", [2000, 50_000])
def test_the_false_share_leaves_room_for_the_discoveries(method, m):
    tests = narrow_nulls(m).lfdr(method=method, confidence=0.95)
    significant = tests.calibrate().query("p <= 0.05")
    row = tests.summary().iloc[0]
    assert row["fdr_significant"] == pytest.approx(significant["local_fdr"].mean())
    assert row["fdr_significant"] == pytest.approx(significant["is_null"].mean(), abs=0.08)
    assert (
        row["fdr_significant_lower"] < row["fdr_significant"] < row["fdr_significant_upper"] < 0.6
    )


def families(sizes, pi0=0.7, seed=0):
    rng = np.random.default_rng(seed)
    n = sum(sizes)
    z = rng.normal(size=n) + (rng.random(n) > pi0) * rng.normal(2.5, 1, n)
    table = pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes), "z": z})
    return table.assign(p=2 * norm.sf(abs(z)), year=rng.integers(2000, 2020, n))


def test_real_effects_do_not_rank_as_worse_than_noise():
    noise = pd.DataFrame({"p": np.random.default_rng(0).random(10_000)})
    labs = pd.concat({"real": narrow_nulls(10_000), "noise": noise}, names=["lab"]).lfdr(by="lab")
    table = labs.differences(reference="noise")
    assert table["difference_upper"][1] < -0.4
    assert_allclose(table["estimate"], labs.summary()["fdr_significant"], atol=0.02)


@pytest.mark.parametrize("column", ["fdr_significant", "pi0", "local_fdr_at_significance"])
def test_shares_and_their_differences_stay_in_range(column):
    for seed in range(8):
        table = families([1000] * 5, 0.95, seed).lfdr.differences(
            by="g", column=column, pairwise=True
        )
        assert table["estimate"].max() <= 1
        assert table.filter(like="difference").abs().max().max() <= 1


def test_a_rate_that_is_constant_by_construction_has_no_trend_and_no_difference():
    fixed = families([3000] * 2).lfdr(by="g", pi0=0.1, selected_below=0.05)
    for call in (fixed.differences, lambda: fixed.trend("year")):
        with pytest.raises(ValueError, match="nothing to compare"):
            call()
    assert "nothing to compare" in " ".join(repr(fixed.report()).split())
    grid = pd.DataFrame(
        {"p": np.tile(np.arange(0.5, 1000) / 1000, 3), "g": np.arange(3000) // 1000}
    )
    assert grid.lfdr.trend("g")[["slope", "p_value"]].to_numpy().tolist() == [[0, 1]]


@pytest.mark.parametrize("options", [{"column": "pi0"}, {"selected_below": 0.05}], ids=str)
def test_a_trend_depends_neither_on_the_size_nor_on_the_rounding_of_other_families(options):
    table = families([30_000] + [3000] * 5)
    table["p"] = table["p"].where((table["g"] == 0) | (table["p"] < 0.01), table["p"].round(2))
    beside, alone = (
        rows.lfdr.trend("year", by="g", **options).iloc[:1, :-1]
        for rows in (table, table.query("g == 0"))
    )
    assert_allclose(beside, alone)


def test_the_variance_of_a_pair_allows_for_shared_clusters():
    table = families([4000])
    twins = pd.concat([table, table.assign(g=1)]).rename_axis("article").reset_index()
    row = twins.lfdr.differences(by="g", pairwise=True, cluster="article").iloc[0]
    assert row["difference_upper"] == pytest.approx(0, abs=1e-6)
    assert twins.lfdr.differences(by="g", pairwise=True)["difference_upper"].item() > 0.01


def trials(n=3000):
    """Estimates with 90% intervals, beside a platform's one-sided p-values."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"b": rng.normal(3 * (rng.random(n) < 0.3)), "g": np.arange(n) % 2})
    reach = norm.isf(0.05)
    ends = {"low": table["b"] - reach, "high": table["b"] + reach}
    return table.assign(p=norm.sf(table["b"]), year=np.arange(n) % 5, **ends)


OPERATIONS = {
    "summary": lambda tests: tests.summary(),
    "calibrate": lambda tests: tests.calibrate()[["local_fdr", "q_value"]],
    "evaluate": lambda tests: tests.evaluate(),
    "compare": lambda tests: tests.compare(),
    "sensitivity": lambda tests: tests.sensitivity(ratios=[2]),
    "differences": lambda tests: tests.differences(),
    "trend": lambda tests: tests.trend("year"),
    "fit": lambda tests: tests.fit().to_frame(),
    "report": lambda tests: tests.report().table[["Discoveries", "False share"]],
    "plot.groups": lambda tests: pd.DataFrame(tests.plot.groups().collections[1].get_offsets()),
    "plot.overview": lambda tests: pd.DataFrame(
        tests.plot.overview().axes[1].lines[0].get_xydata()
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize(
    "statistic",
    [
        {"estimate": "b", "se": 1.0, "null": "theoretical"},
        {"z": "b", "null": "empirical", "alternative": "less"},
    ],
    ids=["estimates", "a fitted null"],
)
def test_bound_statistics_give_the_p_values_of_add_p_value(name, statistic):
    bound = trials().lfdr(by="g", **statistic)
    converted = bound.add_p_value().drop(columns="p").lfdr(by="g")
    assert_frame_equal(OPERATIONS[name](bound), OPERATIONS[name](converted))


def test_a_named_p_wins_and_a_part_of_a_statistic_changes_nothing():
    table = trials()
    assert_frame_equal(table.lfdr(z="b").summary("p"), table.lfdr.summary())
    assert_frame_equal(table.lfdr(df=20).summary(), table.lfdr.summary())
    assert_frame_equal(
        table.lfdr.differences(by="g", z="b"), table.lfdr(by="g", z="b").differences()
    )


def test_a_calibrator_fitted_to_statistics_reads_the_column_of_add_p_value():
    bound = trials().lfdr(z="b", null="theoretical")
    assert_allclose(bound.fit().predict(bound.add_p_value()), bound.local_fdr())


def test_a_score_that_makes_its_own_call_does_not_get_the_bound_statistics():
    bound = trials().lfdr(z="b", null="theoretical")
    assert bound.evaluate(score=lambda p: pdlfdr.local_fdr(p))["ece"].item() < 0.05


@pytest.mark.parametrize(
    "unused", [{"method": "smooth"}, {"alpha": 0.1}, {"shrink": True}], ids=str
)
def test_an_unused_option_warns_only_if_it_was_passed_to_the_call(unused, recwarn):
    trials().lfdr(by="g", **unused).differences()
    assert not recwarn.list
    with pytest.warns(pdlfdr.ArgumentWarning, match="has no effect"):
        trials().lfdr(by="g", **unused).differences(**unused)


@pytest.mark.parametrize("name", ["add_p_value", "add_effects", "replicability", "summary"])
def test_the_level_of_the_input_is_apart_from_that_of_the_output(name):
    table = trials().lfdr(null="theoretical", estimate="b", confidence=0.8)
    intervals = table(interval=("low", "high"))
    with pytest.warns(pdlfdr.InputWarning, match="read as a 80% interval"):
        released = getattr(intervals, name)()
    assert_frame_equal(released, getattr(intervals(interval_level=0.8), name)())
    assert_frame_equal(
        getattr(intervals(interval_level=0.9), name)(), getattr(table(se=1.0), name)(), atol=1e-4
    )


def test_a_plot_refuses_too_many_families_before_it_fits_them(monkeypatch):
    table = families([20] * 200).lfdr(by="g", z="z", null="theoretical")
    monkeypatch.setattr(Fit, "__init__", lambda *args, **kwargs: pytest.fail("a fit began"))
    more = {"trend": {"over": "year"}, "covariates": {"covariates": "year"}}
    for name in set(pdlfdr.plot.__all__) - {"compare"}:
        with pytest.raises(ValueError, match="There are 200 families"):
            getattr(table.plot, name)(**more.get(name, {}))
    with pytest.raises(ValueError, match="families and ratios"):
        table.sensitivity(ratios=np.linspace(1, 2, 60_000))


def test_a_bound_of_one_is_exactly_one():
    for seed in range(10):
        p = np.random.default_rng(seed).random(7200)
        top = pdlfdr.summary(p, method="smooth")["pi0_upper"].item()
        assert top == 1 or top < 1 - 1e-9


def test_row_order_does_not_change_s_values():
    rng = np.random.default_rng(0)
    table = families([3000]).assign(t=lambda d: d["z"].round(1), df=rng.integers(10, 80, 3000))
    first, second = (
        rows.lfdr.add_effects(t="t", df="df", null="theoretical")["s_value"].sort_index()
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize("option", ["covariates", "cluster", "by"])
def test_large_whole_numbers_keep_their_results_beside_a_missing_one(option, tmp_path):
    table = families([3000])[["p"]]
    identifiers = 16 * 10**17 + 1001 + 10**6 * (table.index % 12)
    for i in range(3):
        part = table.assign(id=identifiers)[1000 * i : 1000 * (i + 1)]
        if i == 2:  # This file's column is read as floats.
            part = part.assign(id=part["id"].where(part.index < 2999), p=part["p"][:-1])
        part.to_parquet(tmp_path / f"{i}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    options = {option: "id", "confidence": 0.9}
    assert_allclose(
        pdlfdr.calibrate(lazy, **options).compute().iloc[:, 2:],
        lazy.compute().lfdr.calibrate(**options).iloc[:, 2:],
    )


@pytest.mark.parametrize("n_partitions", [1, 3])
def test_dask_has_the_folds_of_pandas(n_partitions):
    table = families([900, 40])
    lazy = dd.from_pandas(table, npartitions=n_partitions)
    with dask.config.set({"pdlfdr.most-rows": float("inf")}):
        assert_frame_equal(pdlfdr.evaluate(lazy, by="g"), table.lfdr.evaluate(by="g"))
        assert_frame_equal(pdlfdr.assess(lazy, by="g").compute(), table.lfdr.assess(by="g"))


def test_a_column_named_0_can_hold_p_lower():
    p = families([500])["p"]
    table = pd.DataFrame({"p": p, 0: p / 2})
    stored = pdlfdr.Calibrator.from_json(table.lfdr.fit(p_lower=0).to_json())
    assert_allclose(stored.predict(table), table.lfdr.local_fdr(p_lower=0))


def test_bytes_keep_their_trailing_zeros():
    text = np.char.mod("%.3f", families([2000])["p"])
    assert_allclose(*(pdlfdr.local_fdr(p, decimals="auto") for p in (text, text.astype("S"))))


def test_xarray_keeps_the_order_of_categories():
    table = families([600] * 2)
    table["g"] = pd.Categorical(table["g"], [1, 0])
    dataset = table.to_xarray()
    if not isinstance(dataset["g"].dtype, pd.CategoricalDtype):
        pytest.skip("This version of xarray drops the categories.")
    assert dataset.lfdr.differences(by="g")["g"].tolist() == [1, 0]


def test_an_empty_table_has_bounds_with_covariates_too():
    table = families([10])[:0].lfdr.calibrate(by="g", covariates="year", confidence=0.95)
    assert "prior_null_upper" in table


def test_keys_that_may_have_lost_digits_bring_a_warning():
    with pytest.warns(pdlfdr.LabelWarning, match="lost their last digits"):
        families([500] * 2).eval("g = 2.0**60 + g").lfdr.summary(by="g")


def test_a_small_family_beside_large_ones_is_compared_at_about_its_own_figure():
    for seed in range(10):
        tests = families([100, 10_000, 10_000], seed=seed).lfdr(by="g")
        assert_allclose(
            tests.differences(column="pi0")["estimate"], tests.summary()["pi0"], atol=0.15
        )


def test_rounding_under_a_cut_off_makes_no_difference():
    p = pdlfdr.simulate.TwoGroups(0.6, norm(3), null=norm(), two_sided=True).sample(30_000)[
        "p_value"
    ]
    both = pd.DataFrame(
        {"p": np.append(p, p.where(p < 0.01, p.round(2))), "g": np.repeat([0, 1], len(p))}
    )
    exact, rounded = both.lfdr.differences(by="g", selected_below=0.05)["estimate"]
    assert rounded == pytest.approx(exact, rel=0.03)


def test_a_share_that_is_a_mean_local_fdr_has_a_note():
    table = pdlfdr.simulate.TwoGroups(0.6).sample(8000).assign(g=np.arange(8000) % 2)
    chain = table.lfdr(selection_ratio=pd.Series([1, 8], pd.Index([0, 1], name="g")), by="g")
    assert chain.differences()["notes"].str.contains("took its place").tolist() == [False, True]
