"""Published results: selection that is gradual or partly typed, and rounded statistics."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import isotonic_regression
from scipy.stats import norm

import pdlfdr
from tests.benchmarks import selection

pytestmark = pytest.mark.odd_data

GRADUAL = selection.TUNED_FORMS["narrow probit"]  # k = 5, c = 1.85 and s = 0.15


def literature(m, chance=GRADUAL, seed=0):
    return selection.reported(np.random.default_rng(seed), m, chance)


def step(ratio):
    return lambda z: np.where(z > 1.96, 1, 1 / ratio)


def words(report):
    return " ".join(repr(report).split())


def stated_weights(p, row):
    """1 / w, from the three columns of a summary."""
    rise = norm.cdf(
        (norm.isf(p / 2) - norm.isf(row["selection_midpoint"] / 2)) / row["selection_width"]
    )
    return 1 / (1 / row["selection_ratio"] + (1 - 1 / row["selection_ratio"]) * rise)


def test_the_three_parameters_are_recovered():
    row = literature(40_000).lfdr.summary(selection_ratio="auto").iloc[0]
    assert row["selection_ratio_lower"] < 5 < row["selection_ratio_upper"]
    assert norm.isf(row["selection_midpoint"] / 2) == pytest.approx(1.85, abs=0.05)
    assert row["selection_width"] == pytest.approx(0.15, abs=0.05)


def test_each_row_stands_for_one_over_w_tests():
    table = literature(8000).sort_values("p")
    auto = table.lfdr(selection_ratio="auto")
    row = auto.summary().iloc[0]
    p = table["p"].to_numpy()
    weight = stated_weights(p, row)
    assert row["fdr_significant"] == pytest.approx(selection.weighted_share(p, weight))
    n_nulls = row["pi0"] * weight.sum()
    labels = n_nulls * np.diff(p, prepend=0) / weight
    q = np.minimum.accumulate((n_nulls * p / weight.cumsum())[::-1])[::-1]
    result = auto.calibrate()
    assert_allclose(result["pseudo_label"], labels, rtol=1e-6)
    assert_allclose(result["q_value"], q.clip(max=row["pi0"]))
    assert_allclose(result["local_fdr"], isotonic_regression(labels, weights=weight).x.clip(max=1))


@pytest.mark.parametrize("options", [{}, {"method": "smooth"}, {"shrink": True}])
def test_dask_and_a_stored_calibrator_agree_under_gradual_selection(options):
    table = literature(12_000).assign(g=lambda table: table.index % 2)
    options = {"by": "g", "selection_ratio": "auto", **options}
    lazy = dd.from_pandas(table, npartitions=3)
    summary = table.lfdr.summary(**options)
    assert (summary["selection_width"] > 0).all()
    assert_frame_equal(pdlfdr.summary(lazy, **options), summary)
    expected = table.lfdr.calibrate(**options)
    assert_frame_equal(pdlfdr.calibrate(lazy, **options).compute(), expected)
    calibrator = pdlfdr.Calibrator.from_json(table.lfdr.fit(**options).to_json())
    assert_allclose(calibrator.predict(table), expected["local_fdr"])
    assert_frame_equal(calibrator.summary(), summary)


def test_the_first_report_sees_selection_when_a_third_of_the_rows_are_thresholds():
    p = literature(6000, step(5))["p"]
    stars = np.select([p < 0.001, p < 0.01, p < 0.05], ["<.001", "<.01", "<.05"], ">.05")
    text = np.where(p.index % 3 == 0, stars, np.where(p < 0.001, "<.001", p.round(3).astype(str)))
    assert "StepWarning" in pdlfdr.report(text).findings["kind"].tolist()


def test_one_remedy_is_enough_for_absolute_statistics():
    table = pd.DataFrame({"z": norm.isf(literature(12_000)["p"] / 2)})
    findings = table.lfdr.report(z="z").findings
    remedy = findings.loc[findings["kind"] == "StepWarning", "options"].item()[0]
    assert table.lfdr(z="z", **remedy).report().findings.empty


def test_families_are_not_ranked_while_selection_is_open():
    parts = {"strict": literature(6000, step(6)), "lax": literature(6000, np.ones_like, 1)}
    journals = pd.concat(parts, names=["journal"]).lfdr(by="journal")
    assert "clearly" not in words(journals.report())
    assert "not compared while a finding on selection" in words(journals.report())


def test_a_clear_difference_without_clusters_says_that_it_assumes_independence():
    parts = {pi0: pdlfdr.simulate.TwoGroups(pi0).sample(5000) for pi0 in (0.4, 0.9)}
    table = pd.concat(parts, names=["journal"]).assign(article=np.arange(10_000) // 4)
    assert "takes the tests as independent" in words(table.lfdr.report(by="journal"))
    assert "as independent" not in words(table.lfdr.report(by="journal", cluster="article"))


def test_selection_ratios_are_compared_as_logarithms():
    parts = {k: literature(10_000, step(k), k) for k in (2, 8)}
    table = pd.concat(parts, names=["k"])
    row = table.lfdr.differences(by="k", column="selection_ratio", reference=2).iloc[1]
    assert 0 < row["difference_lower"] < np.log(4) < row["difference_upper"]


def test_a_trend_in_the_selection_ratio_is_that_of_its_logarithm():
    parts = {year: literature(5000, step(2 * 1.3**year), year) for year in range(5)}
    table = pd.concat(parts, names=["year"]).reset_index()
    row = table.lfdr.trend("year", column="selection_ratio").iloc[0]
    assert 0 < row["slope_lower"] < np.log(1.3) < row["slope_upper"]


def test_the_plot_shows_the_rows_and_the_tests_that_were_left_out():
    table = literature(30_000)
    ax = table.lfdr.plot.selection()
    z = norm.isf(table["p"] / 2)
    for bar in ax.patches:
        inside = (z > bar.get_x()) & (z <= bar.get_x() + bar.get_width())
        assert bar.get_height() * bar.get_width() == pytest.approx(inside.sum(), abs=1.5)
    fit, before = (line.get_xydata() for line in ax.lines[:2])
    row = table.lfdr.summary(selection_ratio="auto").iloc[0]
    assert_allclose(before[:, 1] / fit[:, 1], stated_weights(2 * norm.sf(fit[:, 0]), row))


def test_rounded_coefficients_are_neither_placeholders_nor_a_step():
    rng = np.random.default_rng(3)
    se = rng.lognormal(-4.6, 1, 20_000).clip(0.001)
    estimate = se * rng.normal(rng.normal(0, 2, len(se)))
    table = pd.DataFrame({"b": estimate.round(3), "se": se.round(3)})
    report = table.lfdr.report(estimate="b", se="se", null="theoretical")
    assert not {"HeapWarning", "StepWarning"} & set(report.findings["kind"])
    assert "estimates and errors were rounded" in words(report)


def test_zeros_from_huge_statistics_are_underflow():
    z = norm.isf(literature(7000, np.ones_like)["p"] / 2)
    z[:40] = np.linspace(40, 300, 40)
    report = pd.DataFrame({"z": z}).lfdr.report(z="z", signed=False, selected_below=0.05)
    assert not report.findings["message"].str.contains("zeros").any()


def test_the_cautious_share_is_estimated_whatever_pi0_is_given():
    seen = pdlfdr.simulate.TwoGroups(0.6, (0.2, 4)).sample(20_000, selection_ratio=5)
    cautious = seen.lfdr.summary(selection_ratio=5, pi0=0.6)["cautious_fdr"].item()
    assert cautious == seen.lfdr.summary(selected_below=0.05)["fdr_significant"].item()


@pytest.mark.parametrize(
    "chance",
    [lambda z: np.where(z > 2.24, 1, 0.2), lambda z: 0.2 + 0.8 * norm.cdf((z - 2.1) / 0.15)],
    ids=["a step at .025", "a rise around .035"],
)
def test_selection_a_little_beyond_the_threshold_is_seen(chance):
    table = literature(20_000, chance)
    assert "StepWarning" in table.lfdr.report().findings["kind"].tolist()
    assert table.lfdr.summary(selection_ratio="auto")["selection_ratio"].item() > 3


def test_near_misses_alone_do_not_show_where_the_other_tests_lie():
    p = literature(20_000)["p"]
    typed = pd.Series(np.where(p > 0.1, "ns", p.astype(str)))
    assert typed.lfdr.report().findings["kind"].tolist() == ["GuessworkWarning"]
    assert typed.lfdr.summary(selection_ratio="auto")["selection_ratio"].item() == 1


def test_the_remedy_for_selection_declares_rounding_too():
    p = literature(12_000)["p"]
    rounded = p.where(p < 0.01, p.round(2))
    findings = rounded.lfdr.report().findings
    for remedy in findings.loc[findings["kind"] == "StepWarning", "options"].item():
        assert remedy["decimals"] == "auto"
        assert rounded.lfdr(**remedy).report().findings.empty
    for declared in ({"selected_below": 0.05}, {"selection_ratio": "auto"}):
        assert 'decimals="auto"' in rounded.lfdr.summary(**declared)["notes"].item()


def test_families_whose_selection_is_hidden_by_ns_are_not_ranked():
    parts = {"strict": literature(8000, step(5)), "lax": literature(8000, np.ones_like, 1)}
    table = pd.concat(parts, names=["journal"])
    table["p"] = np.where(table["p"] > 0.05, "ns", table["p"].astype(str))
    assert "clearly" not in words(table.lfdr.report(by="journal"))
    with pytest.warns(pdlfdr.GuessworkWarning, match="selection that cannot be seen"):
        table.lfdr.differences(by="journal")


def _printed(p, digits):
    return [
        f"{value:.{n}f}" if value >= 0.001 else "<.001" for value, n in zip(p, digits, strict=True)
    ]


@pytest.mark.parametrize(
    "habit",
    [
        lambda p: _printed(p, np.where((p.index % 3 == 0) & (p > 0.01), 2, 3)),
        lambda p: p.map("{:.1g}".format).astype(float),
        lambda p: 2 * norm.sf(norm.isf(p / 2).round(1)),
    ],
    ids=["two or three decimals", "one digit", "z to one decimal"],
)
def test_habits_of_printing_do_not_switch_the_check_off(habit):
    for ratio in (1, 5):
        kinds = pdlfdr.report(habit(literature(20_000, step(ratio))["p"])).findings["kind"]
        assert ("StepWarning" in kinds.tolist()) == (ratio > 1)


@pytest.mark.parametrize("bound", ["ns", "<.05"])
def test_the_first_call_says_when_bounds_hide_any_selection(bound):
    p = literature(20_000, step(5))["p"]
    is_typed = (p > 0.05) & (p.index % 20 > 0) if bound == "ns" else p.between(0.01, 0.05)
    table = pd.DataFrame({"p": p.astype(str).mask(is_typed, bound), "g": p.index // 10_000})
    assert table.lfdr.summary()["notes"].item().startswith("nearly all p-values on one side")
    assert "clearly" not in words(table.lfdr.report(by="g"))


@pytest.mark.slow
def test_imputed_rows_do_not_narrow_the_interval_of_a_difference():
    table = literature(200_000, np.ones_like).assign(g=lambda rows: rows.index // 1000)
    is_typed = (table["p"] > 0.05) & (table.index % 5 > 0)
    found = table.lfdr.differences(table["p"].astype(str).mask(is_typed, "ns"), by="g")
    error = (found["difference_upper"] - found["difference"]).median() / norm.isf(0.025 / 200)
    assert error == pytest.approx(found["estimate"].std(), rel=0.2)


def test_a_step_below_the_threshold_is_named_and_its_remedy_ends_the_finding():
    table = literature(20_000, lambda z: np.where(z > 2.15, 1, 0.15))
    auto = table.lfdr(selection_ratio="auto")
    (remedy,) = auto.report().findings["options"].item()
    assert auto(**remedy).report().findings.empty
    row = auto(**remedy).summary(confidence=0.95).iloc[0]
    known = selection.weighted_share(table["p"], 1 / table["chance"])
    assert row["fdr_significant_lower"] < known < row["fdr_significant_upper"]


def with_ns(above, share):
    table = literature(20_000, step(5))
    is_typed = (table["p"] > above) & (np.random.default_rng(1).random(len(table)) < share)
    return table, table["p"].astype(str).mask(is_typed, "ns")


@pytest.mark.parametrize("above", [0.2, 0.32])
def test_ns_for_the_clearly_null_results_alone_warns_and_widens_the_interval(above):
    _, typed = with_ns(above, 0.5)
    with pytest.warns(pdlfdr.GuessworkWarning):
        row = pdlfdr.summary(typed, selection_ratio="auto").iloc[0]
    assert row["selection_ratio_lower"] < 5 < row["selection_ratio_upper"]


def test_ns_at_random_brings_no_note():
    assert pdlfdr.summary(with_ns(0.05, 0.2)[1], selection_ratio="auto")["notes"].item() == ""


def test_three_decimals_are_compared_at_about_the_figure_of_the_summary():
    table = literature(30_000, step(5)).assign(half=lambda rows: np.arange(len(rows)) % 2)
    table["p"] = table["p"].map(lambda p: "<.001" if p < 0.001 else f"{p:.3f}")
    chain = table.lfdr(by="half", selected_below=0.05, decimals="auto")
    assert_allclose(chain.differences()["estimate"], chain.summary()["fdr_significant"], atol=0.02)


def test_a_few_exact_values_do_not_place_all_the_bounds_in_silence():
    p = literature(20_000, step(5))["p"].loc[lambda p: p <= 0.05]
    typed = [*np.where(p > 0.01, "<.05", p.map("{:.3f}".format)), ".05"]
    with pytest.warns(pdlfdr.GuessworkWarning, match="lie evenly"):
        pdlfdr.summary(pd.Series(typed), selected_below=0.05, decimals="auto")


@pytest.mark.parametrize(("above", "share"), [(0.1, 0.8), (0.2, 0.5)])
def test_a_habit_of_typing_ns_makes_no_difference(above, share):
    table, typed = with_ns(above, share)
    half = np.arange(len(table)) % 2
    table = table.assign(p=typed.where(half == 1, table["p"].astype(str)), half=half)
    assert table.lfdr.differences(by="half", selection_ratio=5)["p_value"].min() > 0.05


def two_literatures(second, m=8000):
    """Two journals from one population of tests. ``second`` changes the z of journal 1."""
    rng = np.random.default_rng(0)
    z = np.abs(rng.normal(np.where(rng.random((2, 4 * m)) < 0.5, 0, rng.gamma(3, 1, (2, 4 * m)))))
    return pd.DataFrame(
        {"z": np.r_[z[0, :m], second(z[1], rng)[:m]], "journal": np.arange(2 * m) // m}
    )


def test_a_difference_under_a_cut_says_that_selection_can_cause_it():
    def selected(z, rng):
        return z[rng.random(len(z)) < 0.2 + 0.8 * norm.cdf((z - 2) / 0.2)]

    journals = two_literatures(selected).lfdr(z="z", by="journal", selected_below=0.05)
    table = journals.differences()
    assert (table["p_value"] < 0.05).all()
    assert table["notes"].str.contains("stricter selection").all()
    assert "stricter selection" in journals.trend("journal", by=None)["notes"].item()
    assert "stricter selection" in words(journals(signed=False).report())
    alike = two_literatures(lambda z, rng: z).lfdr(z="z", by="journal", selected_below=0.05)
    assert (alike.differences()["notes"] == "").all()


@pytest.mark.parametrize(
    "options", [{"selected_below": 0.05}, {"selection_ratio": 1, "column": "cautious_fdr"}], ids=str
)
def test_a_heap_of_rounded_ratios_makes_no_difference_under_a_cut(options):
    def rounded(z, rng):
        se = rng.lognormal(-4.5, 1, len(z)).clip(0.002)
        return (z * se).round(3) / se.round(3)

    table = two_literatures(rounded, 30_000).lfdr(z="z", by="journal").differences(**options)
    assert table["estimate"][1] > 1.2 * table["estimate"][0]
    assert (table["p_value"] > 0.05).all()


def test_the_cautious_comparison_has_the_notes_of_the_summary():
    table = two_literatures(lambda z, rng: z).round(1)
    journals = table.lfdr(z="z", by="journal", selection_ratio=2)
    notes = journals.differences(column="cautious_fdr")["notes"]
    assert not notes.str.contains("upper tail").any()
    assert all(map(str.startswith, notes, journals.summary()["notes"]))
