"""``differences``, ``trend`` and the two readings. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pdlfdr
from tests.benchmarks import between_families as benchmark

RNG = np.random.default_rng(0)
TABLE = benchmark.literature(RNG, [2000] * 3, [0.5, 0.6, 0.8])
SELECTED = benchmark.literature(RNG, [3000] * 2, [0.5, 0.7], ratio=3)
NUMBERS = ["difference", "difference_lower", "difference_upper", "p_value"]


def plain_rate(p):
    """The false share among p ≤ .05, with λ = 1 − 2000^(−1/5) moved to .785."""
    return (p > 0.785).sum() / 0.215 * 0.05 / (p <= 0.05).sum()


def jackknife_variance(group):
    p, article = group["p"].to_numpy(), group["article"].to_numpy()
    without = np.array([plain_rate(p[article != one]) for one in np.unique(article)])
    return (len(without) - 1) * without.var()


RATES = TABLE.groupby("g")["p"].agg(plain_rate).to_numpy()


def test_differences_are_those_of_the_plain_rates():
    journals = TABLE.lfdr(by="g", cluster="article")
    assert_allclose(journals.differences()["difference"], RATES - RATES.mean())
    assert_allclose(journals.differences()["estimate"], RATES)
    assert_allclose(journals.differences(reference=1)["difference"], RATES - RATES[1])
    pairs = journals.differences(pairwise=True)
    assert list(pairs) == ["g", "g_other", "estimate", *NUMBERS, "notes"]
    assert_allclose(pairs["difference"], RATES[pairs["g"]] - RATES[pairs["g_other"]])
    assert ((pairs["p_value"] < 0.05) == (pairs[NUMBERS[1]] * pairs[NUMBERS[2]] > 0)).all()


def test_the_slope_and_its_error_are_those_of_a_jackknife():
    row = TABLE.lfdr.trend("g", cluster="article").iloc[0]
    assert row["slope"] == pytest.approx((RATES[2] - RATES[0]) / 2)
    error = np.sqrt(sum(jackknife_variance(TABLE[TABLE["g"] == g]) for g in (0, 2))) / 2
    assert row["slope_upper"] - row["slope"] == pytest.approx(1.96 * error, rel=0.03)


def test_dates_give_a_slope_per_year():
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(TABLE["g"] * 2 * 365.2425, "D")
    assert_allclose(2 * TABLE.lfdr.trend(dates)["slope"], TABLE.lfdr.trend("g")["slope"])
    with pytest.raises(ValueError, match="numbers or dates"):
        TABLE.lfdr.trend(TABLE["g"].map("abc".__getitem__))


def test_a_tiny_family_gets_a_note_and_leaves_the_others():
    tiny = pd.DataFrame({"g": 3, "article": -1, "p": [0.01, 0.5, np.nan]})
    found = pd.concat([TABLE, tiny]).lfdr.differences(by="g")
    assert_frame_equal(found[:3], TABLE.lfdr.differences(by="g"), check_dtype=False)
    assert found.loc[3, NUMBERS].isna().all()
    assert "too few" in found.loc[3, "notes"]


@pytest.mark.slow
def test_every_container_gives_the_same():
    expected = TABLE.lfdr.differences(by="g")[NUMBERS]
    assert_frame_equal(TABLE.groupby("g").lfdr.differences()[NUMBERS], expected)
    assert_frame_equal(TABLE.to_xarray().lfdr.differences(by="g")[NUMBERS], expected)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(TABLE, npartitions=3)
    assert_frame_equal(pdlfdr.differences(lazy, by="g")[NUMBERS], expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": None}, "needs families"),
        ({"reference": 0, "pairwise": True}, "Use one"),
        ({"column": "cautious_fdr"}, "needs selection_ratio"),
        ({"column": "pi0", "pi0": 0.5}, "nothing to compare"),
        ({"signed": False}, "does not apply"),
        ({"z": "p", "column": "mean_power", "significance": 0.1}, "significance=0.05"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        TABLE.lfdr.differences(**{"by": "g"} | options)


def test_the_cautious_reading_is_that_of_the_significant_results_alone():
    journals = SELECTED.lfdr(by="g", cluster="article", confidence=0.9)
    both = journals.summary(selection_ratio="auto")
    alone = journals.summary(selected_below=0.05)
    assert_allclose(both.iloc[:, -4:-1], alone.filter(like="fdr_significant"))
    assert_allclose(
        journals.differences(selection_ratio=3, column="cautious_fdr")[NUMBERS],
        journals.differences(selected_below=0.05)[NUMBERS],
    )
    assert "cautious estimate" in repr(journals.fit(selection_ratio=3))
    ax = journals.plot.groups(column="fdr_significant", selection_ratio="auto")
    drawn = [item.get_offsets()[:, 0] for item in ax.collections[1::2]]
    assert_allclose(np.sort(drawn), np.sort(both[["fdr_significant", "cautious_fdr"]].T))


def test_rates_of_replicability_are_compared_and_drawn():
    table = TABLE.assign(z=stats.norm.isf(TABLE["p"] / 2))
    journals = table.lfdr(by="g", z="z", signed=False, null="theoretical")
    rates = journals.replicability()["replication_rate"]
    found = journals.differences(column="replication_rate")
    assert_allclose(found["difference"], rates - rates.mean())
    assert "replicate" in journals.plot.groups(column="replication_rate").get_xlabel()


def test_the_plot_draws_the_slope():
    x, y = TABLE.lfdr.plot.trend("g").lines[-1].get_data()
    assert_allclose(np.diff(y) / np.diff(x), TABLE.lfdr.trend("g")["slope"].item())


def test_the_step_is_checked_on_all_families_together():
    rng = np.random.default_rng(0)
    z = abs(rng.normal(size=40_000) + (rng.random(40_000) < 0.4) * rng.gamma(8, 0.38, 40_000))
    table = pd.DataFrame({"p": 2 * stats.norm.sf(z), "g": np.arange(len(z)) % 60})
    lot = rng.random(len(z))
    gradual = table[lot < 0.2 + 0.8 * stats.norm.cdf((z - 1.85) / 0.25)]
    with pytest.warns(pdlfdr.StepWarning, match="taken together, one step"):
        gradual.lfdr.summary(by="g", selection_ratio=3)
    one_step = table[(table["p"] <= 0.05) | (lot < 1 / 3)]
    assert not one_step.lfdr.summary(by="g", selection_ratio=3)["notes"].str.contains("step").any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sizes", "selection, cautious", "rounding, auto", "growing"])
def test_equal_literatures_seldom_differ(name):
    assert benchmark.share_found(benchmark.EQUAL[name], 200) <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name", benchmark.UNLIKE)
def test_real_differences_are_found(name):
    assert benchmark.share_found(benchmark.UNLIKE[name], 50) >= 0.8


def test_a_family_of_noise_hardly_widens_the_others():
    noise = benchmark.literature(np.random.default_rng(1), [200], 1.0).assign(
        g=3, article=lambda t: -1 - t["article"]
    )
    one, other = (
        t.lfdr.differences(by="g", reference=1).iloc[0] for t in (TABLE, pd.concat([TABLE, noise]))
    )
    assert other["difference_upper"] - other["difference"] < 1.3 * (
        one["difference_upper"] - one["difference"]
    )


@pytest.mark.odd_data
@pytest.mark.parametrize(("cut", "digits"), [(0.1, 2), (0.05, 2), (0.01, 3)])
def test_the_same_results_do_not_differ_when_rounded(cut, digits):
    p = TABLE.loc[TABLE["p"] <= cut, "p"]
    both = pd.concat(
        [p.map("{:.6f}".format), p.map(f"{{:.{digits}f}}".format)], keys=[0, 1], names=["g", None]
    )
    found = both.lfdr.differences(
        by="g", selected_below=cut, significance=min(cut, 0.05), decimals="auto"
    )
    assert_allclose(found["difference"], 0, atol=1e-3)


@pytest.mark.odd_data
def test_a_rate_that_rests_on_bounds_says_so():
    p = TABLE["p"]
    typed = p.map("{:.4f}".format).mask((TABLE["g"] == 0) & p.between(0.01, 0.05), "<.05")
    found = TABLE.lfdr.differences(typed, by="g", selected_below=0.05)
    assert found["notes"].str.contains("habit of printing").tolist() == [True, False, False]


@pytest.mark.odd_data
def test_absent_tests_do_not_narrow_an_interval():
    whole = TABLE.lfdr.differences(by="g", pi0=1)
    top = TABLE.query("p <= 0.1").lfdr.differences(by="g", n_tests=2000)
    assert_allclose(top["difference"], whole["difference"])
    assert (top["difference_upper"] >= whole["difference_upper"]).all()


def test_the_cautious_reading_ends_at_the_threshold():
    assert SELECTED.lfdr.summary(selection_ratio=3, significance=0.1)["cautious_fdr"].isna().all()
