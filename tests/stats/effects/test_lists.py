"""Effects of the lists that people have: cut, small, of few degrees of freedom, or as p-values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.benchmarks import effects as benchmark
from tests.benchmarks.effects import quietly

pytestmark = pytest.mark.odd_data
Z = benchmark.Z


def drawn(effects, seed=0):
    rng = np.random.default_rng(seed)
    effect = effects(rng)
    return pd.DataFrame({"effect": effect, "z": rng.normal(effect)})


def hits(below, m):
    table = drawn(lambda rng: rng.laplace(0, 1, 500_000))
    return table[table["z"].abs() > stats.norm.isf(below / 2)].head(m)


def noise_below(cut, m):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"z": stats.norm.isf(cut * rng.random(m) / 2) * rng.choice([-1, 1], m)})


def coverage(result):
    return result["effect"].between(result["posterior_lower"], result["posterior_upper"]).mean()


@pytest.mark.parametrize("cut", [0.2, 0.05, 0.03, 1e-3, 5e-8])
@pytest.mark.parametrize("m", [150, 30_000])
def test_a_cut_is_advised_where_it_is_and_then_noise_has_no_sure_sign(cut, m):
    noise = noise_below(cut, m)
    with pytest.warns(pdlfdr.TailWarning) as caught:
        noise.lfdr.add_effects(z="z", null="theoretical")
    (advised,) = [one.arguments for one in caught[0].message._remedies if one.arguments]
    assert 0.6 * cut <= advised["selected_below"] <= cut
    result, said = quietly(noise.lfdr.add_effects, z="z", **advised)
    assert not said
    assert result["local_fsr"].min() > 0.5


def test_a_cut_that_is_declared_too_high_still_warns():
    with pytest.warns(pdlfdr.TailWarning, match="selected_below=0.05"):
        noise_below(0.05, 500).lfdr.add_effects(z="z", selected_below=0.1)


def test_small_cut_families_warn_together():
    noise = noise_below(0.05, 600).assign(g=np.arange(600) // 6)
    with pytest.warns(pdlfdr.TailWarning, match="together.*selected_below=0.05"):
        noise.lfdr.add_effects(z="z", by="g", shrink=True)


@pytest.mark.parametrize("declared", [{"selected_below": 5e-8}, {"n_tests": 16_000}])
def test_genome_wide_hits_are_real(declared):
    table = hits(5e-8, 110)
    result = table.lfdr.add_effects(z="z", **declared)
    truth = stats.norm.sf(Z - table["effect"].abs()).mean()
    assert result["local_fsr"].mean() <= 0.03
    assert result["replication_probability"].mean() == pytest.approx(truth, abs=0.03)
    assert coverage(result) >= 0.88


def test_the_number_of_absent_tests_gives_what_the_whole_table_does():
    table = drawn(lambda rng: rng.normal(0, 3, 20_000) * (rng.random(20_000) < 0.05))
    top = table.loc[table["z"].abs().nlargest(800).index]
    whole = table.lfdr.add_effects(z="z").loc[top.index]
    result = top.lfdr.add_effects(z="z", n_tests=len(table))
    assert result["local_fsr"].mean() == pytest.approx(whole["local_fsr"].mean(), abs=0.05)
    rates = top.lfdr.replicability(z="z", n_tests=len(table)).iloc[0]
    assert rates["n_tests"] == len(table)
    assert rates["mean_power"] == pytest.approx((table["z"].abs() > Z).mean(), abs=0.005)


def test_effects_below_every_reported_z_are_found():
    table = drawn(lambda rng: np.full(3000, 2.0)).query("z > @Z")
    result = table.lfdr.add_effects(z="z", selected_below=0.05)
    assert result["posterior_mean"].mean() == pytest.approx(2, abs=0.15)
    assert coverage(result) >= 0.9


@pytest.mark.parametrize("selection", [None, {"selection_ratio": 4}, {"selected_below": 0.05}])
def test_four_degrees_of_freedom(selection):
    result = benchmark.few_degrees_of_freedom(4, 12_000, selection)
    assert result["over the raw error"] <= 0.8
    assert result["coverage"] >= 0.93
    assert abs(result["excess of wrong signs"]) <= 0.03
    assert abs(result["excess of replications"]) <= 0.045


def test_small_studies_are_not_moderated_toward_large_ones():
    rng = np.random.default_rng(0)
    n = np.where(np.arange(4000) < 400, 3, 50)
    df = 2 * n - 2
    sd = np.sqrt(2 / n)
    effect = rng.normal(size=4000) * (rng.random(4000) < 0.2)
    table = pd.DataFrame({"b": rng.normal(effect, sd), "se": sd * np.sqrt(rng.chisquare(df) / df)})
    result = table.lfdr.add_effects(estimate="b", se="se", df=df)
    sure = (n == 3) & (result["local_fsr"] <= 0.1)
    assert (result["posterior_mean"] * effect <= 0)[sure].sum() <= 2


def test_errors_that_share_one_variance_keep_their_degrees_of_freedom():
    table = pd.DataFrame({"t": np.random.default_rng(0).standard_t(4, 3000)})
    assert table.lfdr.add_effects(estimate="t", se=1.0, df=4)["local_fsr"].min() > 0.5


@pytest.mark.parametrize("name", ["alike, off zero", "alike, at zero", "means differ"])
def test_ten_studies_are_shrunk_and_covered(name):
    alone = benchmark.small(benchmark.SMALL[name], 10, 200)
    together = benchmark.small(benchmark.SMALL[name], 10, 100, shrink=True)
    assert alone["over the raw error"] <= 0.55
    assert together["over the raw error"] <= 0.25
    assert min(alone["coverage"], together["coverage"]) >= 0.9


@pytest.mark.parametrize("m", [3, 10, 50])
def test_small_families_of_noise_have_no_sure_sign(m):
    assert benchmark.sure_signs_in_noise(m, 300) <= 0.01


def test_a_family_unlike_the_others_keeps_its_own_effects():
    table = drawn(lambda rng: np.where(np.arange(500) < 10, 12.0, rng.normal(0, 0.3, 500)))
    result = table.lfdr.add_effects(z="z", by=table.index // 10, shrink=True)
    assert result["posterior_mean"][:10].mean() == pytest.approx(table["z"][:10].mean(), abs=0.1)


def test_the_model_checks_itself_and_seldom_cries_wolf():
    warns = benchmark.alarms(3, (1500,))[1500]
    assert warns[list(benchmark.MISFITS)].min() == 1
    assert warns.drop(list(benchmark.MISFITS)).max() == 0


@pytest.mark.parametrize(("shift", "scale"), [(0.45, 1), (0, 1.5)])
def test_signs_that_hang_on_the_null_warn_and_a_fitted_null_removes_them(shift, scale):
    table = pd.DataFrame({"z": np.random.default_rng(0).normal(shift, scale, 6000)})
    with pytest.warns(pdlfdr.NullWarning, match='null="conservative"'):
        assert (table.lfdr.add_effects(z="z")["local_fsr"] <= 0.1).sum() > 500
    assert table.lfdr.add_effects(z="z", null="conservative")["local_fsr"].min() > 0.1
    assert not quietly(table.lfdr.add_effects, z="z", null="theoretical")[1]


def test_a_fitted_null_moves_the_estimates_and_scales_their_errors():
    table = drawn(lambda rng: rng.normal(0, 5, 3000) * (rng.random(3000) < 0.1)).eval(
        "b = 3 * z + 1"
    )
    null = table.lfdr.empirical_null(estimate="b", se=2.0).iloc[0]
    result = table.lfdr.add_effects(estimate="b", se=2.0, null="empirical")
    by_hand = table.lfdr.add_effects(
        estimate=table["b"] - 2 * null["null_mean"], se=2 * null["null_sd"]
    )
    pd.testing.assert_frame_equal(result, by_hand)
    with pytest.raises(ValueError, match="cannot be combined with selected_below"):
        table.lfdr.add_effects(z="z", null="empirical", selected_below=0.05)


def test_one_negative_row_does_not_silence_the_warning_about_signs():
    z = np.abs(np.random.default_rng(0).normal(size=500)) * np.r_[-1, [1] * 499]
    with pytest.warns(pdlfdr.InputWarning, match="nearly all have one sign"):
        pdlfdr.add_effects({"z": z}, z="z")


TABLE = drawn(lambda rng: rng.normal(0, 2, 400)).eval("t = abs(z)")


@pytest.mark.parametrize(
    ("given", "same"),
    [
        ({"p": 2 * stats.norm.sf(TABLE["t"])}, {"z": "t", "signed": False}),
        ({"neg_log10": -np.log10(2 * stats.norm.sf(TABLE["t"]))}, {"z": "t", "signed": False}),
        ({"chi2": TABLE["t"] ** 2, "df": 1}, {"z": "t", "signed": False}),
        ({"f": TABLE["t"] ** 2, "df": 1, "df2": 9}, {"t": "t", "df": 9, "signed": False}),
        ({"r": TABLE["z"] / np.hypot(3, TABLE["z"]), "n": 11}, {"t": "z", "df": 9}),
        ({"estimate": "z", "variance": 0.25}, {"estimate": "z", "se": 0.5}),
    ],
)
def test_each_kind_of_statistic_gives_what_its_t_does(given, same):
    assert_allclose(TABLE.lfdr.add_effects(**given), TABLE.lfdr.add_effects(**same), atol=1e-6)


def test_what_has_no_single_size_is_refused():
    with pytest.raises(ValueError, match="1 degree of freedom"):
        TABLE.lfdr.add_effects(f="t", df=2, df2=9)


def test_ns_is_a_range_unless_the_list_is_cut():
    typed = pd.DataFrame({"p": [".01", "<.05", "ns", ".003"]})
    assert typed.lfdr.add_effects("p")["local_fsr"].idxmax() == 2
    assert typed.lfdr.add_effects("p", selected_below=0.05)["local_fsr"].count() == 3


def test_a_chain_s_other_statistics_are_left_alone():
    chain = TABLE.assign(p=0.5).lfdr(p="p", f="t", df2=3)
    assert_allclose(
        chain.add_effects(z="z")["local_fsr"], TABLE.lfdr.add_effects(z="z")["local_fsr"]
    )


@pytest.mark.parametrize("huge", [1e7, np.inf])
def test_one_huge_z_is_sure_and_moves_no_rate(huge):
    table = pd.DataFrame({"z": np.r_[TABLE["z"], huge]})
    last = table.lfdr.add_effects(z="z").iloc[-1]
    assert last[["local_fsr", "posterior_mean"]].tolist() == pytest.approx([0, huge])
    before, after = (t.lfdr.replicability(z="z").iloc[0] for t in (TABLE, table))
    assert after["exaggeration"] == pytest.approx(before["exaggeration"])
    assert "outliers" in after["notes"]


def test_the_exaggeration_of_noise_is_unbounded():
    rates = drawn(lambda rng: np.zeros(2000)).lfdr.replicability(z="z").iloc[0]
    assert (
        rates["exaggeration_lower"] < rates["exaggeration"] == rates["exaggeration_upper"] == np.inf
    )


def test_the_least_effect_that_counts():
    table = drawn(lambda rng: rng.normal(0, 2, 5000)).eval("b = 0.1 * z")
    result = table.lfdr.add_effects(estimate="b", se=0.1, min_effect=0.15)
    exact = stats.norm.cdf(1.5, 0.8 * table["z"].abs(), 0.8**0.5)
    assert np.abs(result["local_fsr"] - exact).mean() < 0.05
    ratios = table.lfdr.add_effects(
        estimate=np.exp(table["b"]), log_se=0.1, min_effect=np.exp(0.15)
    )
    assert_allclose(ratios["s_value"], result["s_value"], atol=1e-6)
    with pytest.raises(ValueError, match="ratio of 1 or more"):
        table.lfdr.add_effects(estimate=np.exp(table["b"]), log_se=0.1, min_effect=0.8)


def test_sizes_keep_their_unit():
    data = xr.Dataset({"b": ("i", TABLE["z"], {"units": "K"})}).lfdr.add_effects(
        estimate="b", se=1.0
    )
    assert [data[name].attrs.get("units") for name in ("posterior_upper", "local_fsr")] == [
        "K",
        None,
    ]


def test_the_rates_are_the_true_ones_and_clusters_widen_them():
    rng = np.random.default_rng(0)
    mu = (rng.normal(0, 3, 300) * (rng.random(300) < 0.4)).repeat(20)
    table = pd.DataFrame(
        {"t": rng.normal(mu) / np.sqrt(rng.chisquare(4, 6000) / 4), "i": np.arange(6000) // 20}
    )
    significant = table["t"].abs() > stats.t.isf(0.025, 4)
    toward = (mu * np.sign(table["t"]))[significant]
    truth = {
        "sign_error_rate": (toward <= 0).mean(),
        "exaggeration": table["t"][significant].abs().sum() / toward.abs().sum(),
        "replication_rate": stats.nct.sf(stats.t.isf(0.025, 4), 4, toward).mean(),
        "mean_power": significant.mean(),
    }
    plain, clustered = (
        table.lfdr.replicability(t="t", df=4, cluster=c).iloc[0] for c in (None, "i")
    )
    for name, value in truth.items():
        assert plain[name] == pytest.approx(value, rel=0.04, abs=0.03)
        widths = [one[f"{name}_upper"] - one[f"{name}_lower"] for one in (plain, clustered)]
        assert widths[1] > 1.1 * widths[0]


def test_the_plot_draws_the_counts_under_the_fitted_density():
    table = drawn(lambda rng: rng.normal(0, 2, 30_000)).query("abs(z) > @Z")
    fit = table.lfdr.plot.effects(z="z", selected_below=0.05).figure.axes[1]
    left = np.array([bar.get_x() for bar in fit.patches])
    edges = np.append(left, 2 * left[-1] - left[-2])
    assert_allclose(
        [bar.get_height() for bar in fit.patches], np.histogram(table["z"].abs(), edges)[0]
    )
    exact = np.diff(-stats.norm.sf(edges.clip(Z), scale=5**0.5)) / stats.norm.sf(Z, scale=5**0.5)
    assert_allclose(fit.lines[0].get_ydata(), len(table) * exact, rtol=0.1, atol=10)


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_families_of_sixty_do_not_take_zeros_for_effects(share):
    table = drawn(lambda rng: 2.5 * (rng.random(2400) < share))
    sure = table.lfdr.add_effects(z="z", by=table.index // 60).query("s_value <= 0.1")
    assert (sure["effect"] * sure["posterior_mean"] <= 0).mean() <= 0.2


@pytest.mark.parametrize(
    ("noise", "kind"),
    [
        (lambda z: np.take_along_axis(z, abs(z).argmax(1)[:, None], 1)[:, 0], pdlfdr.TailWarning),
        (lambda z: 1.5 * z[:, 0], pdlfdr.NullWarning),
    ],
)
def test_shrinking_small_families_hides_no_selection_and_no_wide_null(noise, kind):
    z = noise(np.random.default_rng(0).normal(size=(2000, 10)))
    with pytest.warns(kind, match="taken together"):
        pdlfdr.add_effects({"z": z}, z="z", by=np.arange(2000) // 20, shrink=True)


def test_a_wide_null_shows_in_p_values_too():
    p = 2 * stats.norm.sf(abs(np.random.default_rng(0).normal(0, 1.5, 3000)))
    with pytest.warns(pdlfdr.NullWarning, match="wide"):
        pdlfdr.add_effects({"p": p}, "p")


def test_a_wide_null_shows_in_absolute_values_beside_a_family_with_signs():
    rng = np.random.default_rng(0)
    z = np.r_[abs(rng.normal(0, 1.5, 3000)), rng.normal(size=3000)]
    with pytest.warns(pdlfdr.NullWarning, match="sizes.*wide") as said:
        pdlfdr.add_effects({"z": z}, z="z", by=np.repeat(["sizes", "clean"], 3000), signed=False)
    assert not any("clean" in str(one.message) for one in said)


@pytest.mark.parametrize("options", [{"by": "effect"}, {"selected_below": 1e-300}])
def test_no_rows_give_no_rates(options):
    assert not TABLE[:0].lfdr.replicability(z="z", **options)["n_tests"].any()


def test_shrinking_does_not_harm_the_few_families_that_have_an_effect():
    def model(rng, shape):
        return rng.normal(2, 0.3, shape) * (rng.random((shape[0], 1)) < 0.05)

    alone, together = (benchmark.small(model, 5, 1000, shrink=s) for s in (False, True))
    assert together["over the raw error"] < 0.6 * alone["over the raw error"]
    assert together["sure"] > 0.04


@pytest.mark.parametrize("size", [30, 40, 100, 400])
def test_families_of_like_effects_are_pooled_at_any_size(size):
    result = benchmark.small(lambda rng, shape: np.ones(shape), size, 4000 // size)
    assert result["over the raw error"] < 0.13


def test_the_exaggeration_covers_where_a_few_effects_are_huge():
    def model(rng, n):
        return rng.normal(0, np.where(rng.random(n) < 0.05, 100, 1.5))

    assert benchmark.rates_in_units((model, 1), 300, 60)["exaggeration"] >= 0.9
