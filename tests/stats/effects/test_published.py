"""Effects from what papers and other tools print: bounds, rounded values, moderated errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.ndimage import gaussian_filter

import pdlfdr
from pdlfdr.stats.effects.likelihood import Component
from tests.benchmarks import advice
from tests.benchmarks import effects as benchmark
from tests.benchmarks.effects import HOW, Z, quietly

RATES = ["sign_error_rate", "exaggeration", "replication_rate"]


def literature(m):
    rng = np.random.default_rng(0)
    mu = (rng.random(m) < 0.4) * rng.gamma(2, 1.1, m)
    z = rng.normal(mu)
    return pd.DataFrame({"effect": mu * np.sign(z), "z": abs(z), "p": 2 * stats.norm.sf(abs(z))})


def three_decimals(p):
    return np.where(p < 0.001, "<.001", p.map("{:.3f}".format))


PRINTED = {
    "a floor": (three_decimals, {}),
    "a floor, and each row's digits": (three_decimals, {"decimals": "auto"}),
    "stars": (
        lambda p: np.select([p < 0.001, p < 0.01, p < 0.05], ["<.001", "<.01", "<.05"], "ns"),
        {},
    ),
    "a floor at .01": (lambda p: np.where(p < 0.01, "<.01", p.astype(str)), {}),
    "two decimals": (lambda p: p.round(2), {"decimals": 2}),
}


@pytest.mark.parametrize(("low", "high"), [(0, 1.96), (2.4, 2.8), (3.3, np.inf), (30, np.inf)])
def test_a_range_has_the_chance_and_the_mean_of_a_truncated_normal(low, high):
    mean, sd = np.array([0, 5, -3.0]), np.array([1, 1.2, 4])
    normals = Component(mean, sd**2 - 1, True)
    exact = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    ends = np.full(3, low), np.full(3, high)
    density = stats.norm.logpdf(low, mean, sd) - exact.logpdf(low)
    assert_allclose(normals.log_between(*ends), density, atol=1e-8)
    z, probability = normals.within(*ends)
    assert_allclose((z * probability).sum(axis=0), exact.mean(), 0.01)


@pytest.mark.parametrize("cut", [None, 0.05])
@pytest.mark.parametrize("style", PRINTED)
def test_printed_p_values_give_the_true_rates_and_cover(style, cut):
    table = literature(6000)
    printed, options = PRINTED[style]
    chain = table.lfdr(p=printed(table["p"]), selected_below=cut, null="theoretical", **options)
    hits = table[table["z"] > Z]
    truth = [
        (hits["effect"] <= 0).mean(),
        hits["z"].sum() / hits["effect"].abs().sum(),
        stats.norm.sf(Z - hits["effect"]).mean(),
    ]
    rates = quietly(chain.replicability)[0].iloc[0]
    for name, value in zip(RATES, truth, strict=True):
        assert rates[f"{name}_lower"] <= value <= rates[f"{name}_upper"]
    assert rates["replication_rate"] == pytest.approx(truth[2], abs=0.04)
    strong = quietly(chain.add_effects)[0].query("p < 0.001")
    assert (
        strong["effect"].between(strong["posterior_lower"], strong["posterior_upper"]).mean() > 0.88
    )


def test_ns_is_no_cut():
    table = literature(3000)
    typed = np.where(table["p"] > 0.05, "ns", three_decimals(table["p"]))
    assert not quietly(table.lfdr.add_effects, typed)[1]


def test_the_report_gives_the_rounding_to_the_signs_and_sizes():
    table = literature(3000)[["p"]].round(2)
    rate = table.lfdr.replicability("p", decimals=2)["exaggeration"].item()
    assert f"factor of {rate:.2f} " in " ".join(
        str(table.lfdr.report(decimals=2, signed=False)).split()
    )
    assert rate == pytest.approx(
        literature(3000).lfdr.replicability("p")["exaggeration"].item(), 0.05
    )


@pytest.mark.parametrize(("df", "d0"), [(2, 4), (4, 4), (4, 10), (10, 4)])
@pytest.mark.slow
def test_errors_are_moderated_once(df, d0):
    table = benchmark.genes(0.1, df, d0, 4000)

    def rate(se, df, **options):
        return quietly(table.lfdr.add_effects, **HOW | {"se": se}, df=df, **options)[0]["local_fsr"]

    once = rate("moderated", df + d0)
    assert once.equals(rate("moderated", df + d0, moderate=False))
    assert (rate("moderated", df + d0, moderate=True) < 0.1).sum() > (once < 0.1).sum()
    raw = rate("raw", df)
    assert raw.equals(rate("raw", df, moderate=True))
    assert not raw.equals(rate("raw", df, moderate=False))
    assert (raw - once).abs().mean() < 0.02


def test_a_shared_fraction_of_a_degree_of_freedom_shows_moderation_without_an_edge():
    table = benchmark.genes(0.1, 4, 4, 2000)
    trend = np.random.default_rng(1).lognormal(0, 0.5, len(table))
    chain = table.lfdr(estimate=table["estimate"] * trend, se=table["moderated"] * trend, df=8.03)
    assert chain.add_effects().equals(chain.add_effects(moderate=False))


@pytest.mark.parametrize("option", [{"moderate": True}, {"decimals": 2}])
def test_an_option_for_another_input_is_idle(option):
    with pytest.warns(pdlfdr.ArgumentWarning, match="no effect"):
        benchmark.genes(0.1, 4, 4, 200).lfdr.add_effects(z="estimate", null="theoretical", **option)


def smooth_noise(seed, n=40):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(n, n)), 5, mode="wrap")
    row, column = np.indices((n, n)).reshape(2, -1) // 13
    return pd.DataFrame({"z": noise.ravel() * 10 * np.sqrt(np.pi), "block": 4 * row + column})


def test_clusters_keep_correlated_noise_from_sure_signs_and_keep_real_ones():
    def has_sure_signs(seed, cluster):
        chain = smooth_noise(seed).lfdr(z="z", null="theoretical", cluster=cluster)
        return quietly(chain.add_effects)[0]["local_fsr"].min() <= 0.1

    plain, clustered = (sum(has_sure_signs(s, c) for s in range(20)) for c in (None, "block"))
    assert clustered <= 1 < 6 <= plain
    table = smooth_noise(0)
    table.loc[::160, "z"] += 7
    result = quietly(table.lfdr.add_effects, z="z", cluster="block")[0]
    assert result["local_fsr"][::160].median() < 0.01


def test_clusters_of_independent_tests_change_little():
    table = benchmark.draw(benchmark.TUNED_ON["t(3)"], 2000, np.random.default_rng(0))
    plain, clustered = (table.lfdr.add_effects(**HOW, cluster=c) for c in (None, table.index // 4))
    assert_allclose(clustered["posterior_mean"], plain["posterior_mean"], atol=0.1)


@pytest.mark.parametrize(
    ("others", "declared"), [(0.2, {"selection_ratio": "auto"}), (0, {"selected_below": 0.05})]
)
def test_a_favoured_sign_warns_and_absolute_values_mend_it(others, declared):
    table = advice.favoured(np.random.default_rng(0), 0.1, 0.2, others).table
    with pytest.warns(pdlfdr.StepWarning, match=r"one sign is commoner.*signed=False"):
        table.lfdr.add_effects(z="z", **declared)
    sure = table.lfdr.add_effects(z="z", signed=False, **declared).query("local_fsr <= 0.2")
    assert (sure["effect"] * sure["z"] <= 0).mean() < sure["local_fsr"].mean() + 0.08


def test_real_effects_of_one_sign_under_fair_selection_do_not_warn():
    rng = np.random.default_rng(0)
    z = rng.normal((rng.random(30_000) < 0.3) * rng.gamma(3, 0.8, 30_000))
    table = pd.DataFrame({"z": z[(abs(z) > Z) | (rng.random(len(z)) < 0.25)]})
    assert not quietly(table.lfdr.add_effects, z="z", selection_ratio=4)[1]


@pytest.mark.parametrize("share", [0, 0.01])
def test_the_interval_holds_the_mean(share):
    table = advice.mixture(np.random.default_rng(0), share, 6, 3000)
    result = table.lfdr.add_effects(z="z")
    assert (
        result["posterior_mean"].between(result["posterior_lower"], result["posterior_upper"]).all()
    )
    assert (result["posterior_upper"] - result["posterior_lower"]).min() < 0.01


@pytest.mark.odd_data
def test_one_row_does_not_change_what_a_floor_means():
    table = literature(4000)
    typed = np.where(table["p"] < 0.01, "<.01", table["p"].astype(str))
    retyped = np.where(table["p"] == table["p"].min(), "<.001", typed)
    rates = (table.lfdr.replicability(p)["replication_rate"].item() for p in (typed, retyped))
    assert next(rates) == pytest.approx(next(rates), abs=0.02)


def test_a_fraction_shows_moderation_where_genes_have_missing_values():
    table = benchmark.genes(0.1, 4, 4, 2000)
    trend = np.random.default_rng(1).lognormal(0, 0.5, len(table))
    df = 8.37 - table.index.to_numpy() % 3
    chain = table.lfdr(estimate=table["estimate"] * trend, se=table["moderated"] * trend, df=df)
    assert chain.add_effects().equals(chain.add_effects(moderate=False))


def test_the_first_warning_of_selection_offers_absolute_values():
    table = advice.favoured(np.random.default_rng(0), 0.1, 0.2, 0.2).table
    with pytest.warns(pdlfdr.StepWarning, match=r"one sign was favoured, pass .*signed=False"):
        table.lfdr.add_effects(z="z", null="theoretical")


@pytest.mark.odd_data
def test_small_groups_are_not_moderated_twice():
    table = benchmark.genes(0.1, 4, 4)
    chain = table.lfdr(estimate="estimate", se="moderated", df=8.02, by=table.index // 50)
    sure = chain.add_effects().query("s_value <= 0.05")
    assert (sure["effect"] * sure["posterior_mean"] <= 0).mean() < 0.1


@pytest.mark.odd_data
def test_a_far_larger_study_keeps_its_precision():
    rng = np.random.default_rng(0)
    se = np.r_[0.05, 0.2 * np.sqrt(rng.chisquare(20, 999) / 20)]
    table = pd.DataFrame({"estimate": np.r_[0.3, rng.normal(0, 0.28, 999)], "se": se})
    assert table.lfdr.add_effects(**HOW, df=20)["local_fsr"][0] < 0.01


@pytest.mark.odd_data
def test_the_reading_of_stars_is_noted():
    table = literature(1000)
    notes = (
        table.lfdr.replicability(PRINTED[k][0](table["p"]))["notes"].item()
        for k in ("stars", "a floor")
    )
    assert ["next star" in note for note in notes] == [True, False]


@pytest.mark.odd_data
def test_raw_errors_in_small_groups_are_moderated():
    table = benchmark.genes(0.1, 2, 10, 2400)
    chain = table.lfdr(estimate="estimate", se="raw", df=2, by=table.index // 40)
    default, forced = (chain.add_effects(moderate=how)["local_fsr"] for how in (None, True))
    assert np.isclose(default, forced).mean() > 0.9
