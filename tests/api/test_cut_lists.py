"""Lists that were cut at a threshold: their rounding, and the cut-off that is advised."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pdlfdr
from tests.api.test_literatures import two_literatures

pytestmark = pytest.mark.odd_data


@pytest.mark.parametrize("decimals", [2, "auto"])
def test_values_that_were_rounded_down_to_the_cut_off_get_a_note_and_a_remedy(decimals):
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 15_000)["z"])

    def summary(values, cut):
        return pdlfdr.summary(values, selected_below=cut, decimals=decimals).iloc[0]

    assert "selected_below=0.045" in summary(p.round(2), 0.05)["notes"]
    assert "cut-off itself" not in summary(p[p <= 0.05].round(2), 0.05)["notes"]
    mended = summary(p.round(2), 0.045)
    assert "cut-off itself" not in mended["notes"]
    assert mended["pi0"] == pytest.approx(pdlfdr.null_proportion(p, selected_below=0.045), abs=0.04)


def test_a_lone_heap_at_two_gets_its_note_under_a_cut():
    z = two_literatures(lambda z, rng: z, 3000)["z"]
    table = pd.DataFrame({"z": np.r_[z, np.full(20, 2.0)]})
    assert "Those at 2 raise" in table.lfdr(z="z", selected_below=0.05).summary()["notes"].item()


@pytest.mark.parametrize("cut", [0.049, 0.046, 0.042])
def test_a_cut_off_inside_a_rounding_interval_warns_and_its_remedy_is_right(cut):
    rng = np.random.default_rng(0)
    p = rng.random(100_000)
    printed = pd.Series(np.where(rng.random(len(p)) < 0.7, p.round(2), p.round(3)))
    noise = printed[printed.between(0.001, cut)].map("{:g}".format).lfdr(decimals="auto")
    findings = noise.report(selected_below=cut).findings.query("kind == 'DiscreteWarning'")
    ((remedy,),) = findings["options"]
    assert remedy == {"selected_below": 0.045 if cut > 0.045 else 0.035}
    assert "splits" not in noise.summary(**remedy)["notes"].item()
    assert noise.null_proportion(**remedy) > 0.9


@pytest.mark.parametrize("decimals", [2, "auto"])
@pytest.mark.parametrize("cut", [0.05, 0.049])
def test_a_list_of_rounded_values_under_the_cut_off_gets_one_remedy(cut, decimals):
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 15_000)["z"])
    listed = pd.Series(p.round(2)[p.round(2) < 0.05]).lfdr(decimals=decimals)
    findings = listed.report(selected_below=cut).findings.query("kind != 'ScoreWarning'")
    assert findings["options"].tolist() == [[{"selected_below": 0.045}]]
    mended = listed.summary(selected_below=0.045).iloc[0]
    assert "rounding interval" not in mended["notes"]
    assert mended["pi0"] == pytest.approx(pdlfdr.null_proportion(p, selected_below=0.045), abs=0.04)
    cut_first = pdlfdr.summary(p[p <= 0.05].round(2), selected_below=0.05, decimals=decimals)
    assert "rounding interval" not in cut_first["notes"].item()


@pytest.mark.parametrize(
    ("cut", "decimals"),
    [(0.1, 2), (0.105, 2), (0.11, 2), (0.12, 2), (0.2, 2), (0.01, 3), (0.0105, 3)],
)
@pytest.mark.parametrize("form", [float, str])
def test_a_lost_trailing_zero_at_the_cut_off_warns_and_its_remedy_is_right(cut, decimals, form):
    p = np.random.default_rng(0).uniform(0, cut, 2000)
    noise = pd.Series(p.round(decimals)).astype(form).lfdr(selected_below=cut, decimals="auto")
    with pytest.warns(pdlfdr.DiscreteWarning, match=f"trailing zero.*decimals={decimals}"):
        noise.calibrate()
    assert noise.null_proportion(decimals=decimals) > 0.9
    assert "trailing zero" not in noise.summary(decimals=decimals)["notes"].item()
    typed = pd.Series(p).map(f"{{:.{decimals}f}}".format)
    summary = typed.lfdr.summary(selected_below=cut, decimals="auto").iloc[0]
    assert summary["pi0"] > 0.9
    assert "trailing zero" not in summary["notes"]


def test_a_prediction_at_the_cut_off_does_not_depend_on_the_other_rows():
    p = pd.Series(np.random.default_rng(0).uniform(0, 0.1, 2000).round(2))
    calibrator = p.lfdr.fit(selected_below=0.1, decimals="auto")
    assert calibrator([0.1])[0] == calibrator([0.1, 0.09])[0]


def test_a_cut_off_that_was_printed_with_fewer_digits_keeps_its_wide_interval():
    rng = np.random.default_rng(0)
    p = rng.beta(0.5, 1, 20_000) / 100
    is_coarse = (rng.random(len(p)) < 0.5) & (p > 0.005)
    table = pd.DataFrame({"p": np.r_[np.where(is_coarse, 0.01, p.round(3)), p.round(3)]})
    table["g"] = np.repeat([0, 1], len(p))
    summary = table.lfdr.summary(by="g", selected_below=0.01, decimals="auto")
    exact = pdlfdr.null_proportion(p, selected_below=0.01)
    assert summary["pi0"][0] == pytest.approx(exact, abs=0.05)
    assert summary["notes"].str.contains("trailing zero").tolist() == [False, True]


def follow_first_remedies(table, **options):
    """Apply the first remedy of the report until none is left, and return options and findings."""
    for _ in range(3):
        findings = table.lfdr.report(**options).findings
        if not (remedies := [each for each in findings["options"] if each]):
            break
        options |= remedies[0][0]
    return options, findings["kind"].tolist()


@pytest.mark.parametrize("declared", [False, True, "auto"])
@pytest.mark.parametrize(("cut", "decimals"), [(0.05, 2), (0.1, 2), (0.01, 3)])
@pytest.mark.parametrize("is_cut_first", [False, True])
def test_the_advice_for_rounded_noise_names_its_true_cut_off(is_cut_first, cut, decimals, declared):
    p = np.random.default_rng(0).uniform(0, 2 * cut, 10_000)
    noise = pd.Series(p.round(decimals)[p <= cut if is_cut_first else p.round(decimals) < cut])
    given = {False: None, True: decimals}.get(declared, declared)
    options, kinds = follow_first_remedies(noise, decimals=given)
    true_cut = cut if is_cut_first else cut - 10.0**-decimals / 2
    assert options["selected_below"] == pytest.approx(true_cut)
    assert kinds == []
    assert noise.lfdr.null_proportion(**options) > 0.93


def test_a_list_that_was_cut_at_an_odd_value_and_then_rounded_keeps_that_value():
    noise = pd.Series(np.random.default_rng(0).uniform(0, 0.04, 5000).round(2))
    assert follow_first_remedies(noise)[0]["selected_below"] == 0.04


def test_three_decimals_do_not_settle_a_cut_list_in_which_many_rows_have_two():
    p = np.random.default_rng(0).uniform(0, 0.05, 5000)
    mixed = pd.Series(np.where(p < 0.01, p.round(3), p.round(2)))
    with pytest.warns(pdlfdr.DiscreteWarning, match='decimals="auto"'):
        pdlfdr.calibrate(mixed, selected_below=0.05, decimals=3)
    assert follow_first_remedies(pd.Series(p.round(3)), selected_below=0.05, decimals=3)[1] == []


def test_the_rates_of_effects_get_the_same_advice_on_a_rounded_cut():
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 15_000)["z"])
    rounded = pd.DataFrame({"p": p.round(2)})
    with pytest.warns(pdlfdr.DiscreteWarning, match=r"wrong signs.*selected_below=0\.045"):
        rounded.query("p < 0.05").lfdr.replicability(p="p", decimals=2, selected_below=0.05)
    with_last = rounded.lfdr.replicability(p="p", decimals=2, selected_below=0.05)
    assert "selected_below=0.045" in with_last["notes"].item()
    mended = rounded.lfdr.replicability(p="p", decimals=2, selected_below=0.045).iloc[0]
    exact = pd.DataFrame({"p": p}).lfdr.replicability(p="p", selected_below=0.045).iloc[0]
    assert "cut-off" not in mended["notes"]
    assert mended["replication_rate"] == pytest.approx(exact["replication_rate"], abs=0.03)


@pytest.mark.parametrize("decimals", [2, "auto"])
def test_the_report_says_that_the_threshold_of_rounded_values_is_rounded(decimals):
    p = pd.Series(np.r_[np.zeros(200), np.random.default_rng(0).random(3000).round(2)])
    assert "(p ≤ 0, as rounded)" in " ".join(str(p.lfdr.report(decimals=decimals)).split())


def test_a_short_list_of_strong_effects_that_ends_at_four_hundredths_is_read_as_under_five():
    p = pd.Series(np.repeat([0, 0.01, 0.02, 0.03, 0.04], [600, 150, 90, 70, 45]))
    assert follow_first_remedies(p)[0]["selected_below"] == 0.045


def test_the_rates_of_effects_warn_of_undeclared_rounding_under_a_cut():
    p = pd.DataFrame({"p": np.random.default_rng(0).uniform(0.005, 0.05, 500).round(2)})
    for decimals in (None, 3):
        with pytest.warns(pdlfdr.DiscreteWarning, match='decimals="auto"'):
            p.lfdr.replicability(p="p", selected_below=0.05, decimals=decimals)


@pytest.mark.parametrize("cut", [0.045, 0.05])
def test_a_comparison_counts_nulls_in_the_last_two_whole_rounding_intervals(cut):
    counts = {"A": [900, 300, 200, 150, 90], "B": [900, 300, 200, 90, 150]}
    table = pd.concat(
        pd.DataFrame({"g": name, "p": np.repeat(np.arange(5) / 100, n)})
        for name, n in counts.items()
    )
    compared = table.lfdr.differences(by="g", column="pi0", selected_below=cut, decimals=2)
    assert_allclose(compared["estimate"], (150 + 90) / (0.02 / cut) / 1640)


def test_a_lost_zero_in_one_family_does_not_advise_decimals_for_all():
    p = np.random.default_rng(0).uniform(0, 0.01, (2, 2000))
    table = pd.DataFrame({"p": np.r_[p[0].round(2), p[1].round(3)], "g": np.repeat([2, 3], 2000)})
    declared = {"by": "g", "selected_below": 0.01, "decimals": "auto"}
    findings = table.lfdr.report(**declared).findings
    (lost,) = findings[findings["message"].str.contains("trailing zero")].itertuples()
    assert (lost.g, lost.options) == (3, [])
    assert 'as "0.010"' in lost.message
    typed = [f"{value:.{digits}f}" for value, digits in zip(table["p"], table["g"], strict=True)]
    mended = table.assign(p=typed).lfdr.summary(**declared)
    assert (mended["pi0"] > 0.9).all()
    assert not mended["notes"].str.contains("trailing zero").any()


def test_a_zero_that_is_lost_within_the_tail_brings_no_warning():
    p = pd.Series(np.random.default_rng(0).uniform(0, 0.05, 5000).round(3))
    assert follow_first_remedies(p, selected_below=0.045, decimals="auto")[1] == []


@pytest.mark.parametrize("seed", range(5))
def test_a_rounded_list_that_ends_before_its_declared_cut_off_warns(seed):
    rng = np.random.default_rng(seed)
    p = rng.uniform(0, 0.03, 80)
    mixed = pd.Series(np.where(rng.random(80) < 0.5, p.round(2), p.round(3)))
    with pytest.warns((pdlfdr.TailWarning, pdlfdr.NullShareWarning)):
        mixed.lfdr.calibrate(selected_below=0.05, decimals="auto")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_advice_for_a_list_that_ends_at_four_hundredths_names_both_readings(dtype):
    p = pd.Series(np.random.default_rng(0).uniform(0, 0.045, 2000).round(2), dtype=dtype)
    (finding,) = p.lfdr.report().findings.query("kind == 'NullShareWarning'").itertuples()
    rounded, otherwise = {"selected_below": 0.045, "decimals": "auto"}, {"selected_below": 0.04}
    assert finding.options == [rounded, otherwise]
    assert "If it kept rounded p < 0.05" in finding.message
    for ratio in (None, 3):
        assert p.lfdr.report(selection_ratio=ratio).findings["message"].str.len().max() <= 400


@pytest.mark.parametrize("cut", [0.045, 0.05])
def test_the_rates_of_effects_are_advised_the_true_cut_off_of_a_rounded_list(cut):
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 15_000)["z"])
    listed = pd.DataFrame({"p": p[p < cut].round(2)})
    with pytest.warns(pdlfdr.TailWarning, match=rf"selected_below={cut}\. "):
        listed.lfdr.replicability(p="p", decimals=2)


@pytest.mark.parametrize("strays", [[0.054], [0.051, 0.052, 0.055]])
@pytest.mark.parametrize("decimals", [3, 12])
def test_a_few_marginal_rows_do_not_move_the_advised_cut_off(strays, decimals):
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 5000)["z"])
    listed = pd.DataFrame({"p": np.r_[p[(p > 0.001) & (p <= 0.05)].round(decimals), strays]})
    assert follow_first_remedies(listed)[0]["selected_below"] == 0.05
    with pytest.warns(pdlfdr.TailWarning, match=r"selected_below=0\.05\."):
        listed.lfdr.replicability(p="p")


@pytest.mark.parametrize("decimals", [2, "auto"])
def test_selection_is_seen_in_a_cut_list_with_two_decimals(decimals):
    rng = np.random.default_rng(0)
    p = 2 * norm.sf(two_literatures(lambda z, rng: z, 15_000)["z"])
    listed = pd.Series(p[(p <= 0.05) | (rng.random(len(p)) < 0.2)].round(2))
    with pytest.warns(pdlfdr.StepWarning):
        listed.lfdr.calibrate(selected_below=0.1, decimals=decimals)


def test_statistics_made_from_rounded_p_values_are_not_advised_decimals():
    p = np.random.default_rng(0).uniform(0.005, 0.045, 2000).round(2)
    table = pd.DataFrame({"z": norm.isf(p / 2)})
    for options in ({}, {"selected_below": 0.04}):
        said = " ".join(table.lfdr.report(z="z", **options).findings["message"])
        assert "decimals=" not in said
    assert "pass the printed p-values" in said.casefold()


def advised_cut_offs(table, **options):
    findings = table.lfdr.report(**options).findings
    of_tail = findings[findings["kind"].isin(["NullShareWarning", "TailWarning"])]
    return [remedies[0]["selected_below"] for remedies in of_tail["options"]]


@pytest.mark.parametrize("seed", range(3))
def test_a_short_list_is_advised_no_cut_off_inside_it_unless_it_has_a_marginal_row(seed):
    rng = np.random.default_rng(seed)
    hits = pd.Series(5e-8 * rng.beta(0.5, 1, 30))
    assert min(advised_cut_offs(hits)) >= hits.max()
    assert advised_cut_offs(pd.Series(np.r_[rng.uniform(0, 0.05, 200), 0.054])) == [0.05]


def test_a_short_family_is_not_advised_the_higher_cut_off_of_a_long_one():
    ends = {"A": (0.05, 20), "B": (0.1, 2000)}
    table = pd.concat(
        pd.DataFrame({"g": name, "p": np.linspace(end / n, end, n)})
        for name, (end, n) in ends.items()
    )
    assert advised_cut_offs(table, by="g") == [0.05, 0.1]


def test_many_marginal_rows_are_strays_only_if_they_are_sparse():
    significant = np.linspace(0.0001, 0.05, 1000)
    sparse, dense = (np.linspace(0.0501, 0.059, n) for n in (15, 180))
    assert advised_cut_offs(pd.Series(np.r_[significant, sparse])) == [0.05]
    assert advised_cut_offs(pd.Series(np.r_[significant, dense])) == [0.059]


def test_the_true_cut_off_of_short_rounded_families_brings_no_warning_of_the_tail():
    table = pd.DataFrame({"p": np.tile([0, 0.01, 0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.04], 30)})
    families = table.assign(g=np.arange(270) // 27).lfdr(by="g", decimals="auto")
    assert "TailWarning" not in families.report(selected_below=0.045).findings["kind"].tolist()


def test_a_list_so_long_that_lambda_passes_its_last_value_keeps_its_true_cut_off():
    p = pd.Series(np.random.default_rng(0).uniform(0, 0.045, 100_000).round(2))
    assert p.lfdr.summary(selected_below=0.045, decimals="auto")["notes"].item() == ""
