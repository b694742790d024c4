"""The test of calibration keeps its level and has power; isotonic bins are the regression's."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import isotonic_regression
from statsmodels.stats.multitest import multipletests

import pdlfdr
from tests import reference
from tests.benchmarks import accuracy, choosing

pytestmark = pytest.mark.odd_data
MODEL = pdlfdr.simulate.TwoGroups(0.75)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"pi0": 0.75}, {"labels": "is_null"}], ids=str)
@pytest.mark.parametrize("m", [300, 2000])
def test_the_true_local_fdr_is_seldom_rejected(m, options):
    assert choosing.rejections(accuracy.families(MODEL, m, 800), MODEL.local_fdr, **options) <= 0.07


def test_the_q_value_is_rejected():
    assert choosing.rejections(accuracy.families(MODEL, 1000, 100), "q_value") >= 0.9


@pytest.mark.slow
def test_clusters_keep_the_level():
    found = choosing.clustered_verdicts(150)
    assert found["pi0=0.6, cluster=None"] > 0.07
    assert found.filter(like="article").max() <= 0.07


def test_results_repeat_and_the_notes_follow_the_test(studies):
    found = studies.lfdr.evaluate(by="journal", confidence=0.95)
    pd.testing.assert_frame_equal(found, studies.lfdr.evaluate(by="journal", confidence=0.95))
    assert ((found["notes"] != "") == (found["calibration_p"] <= 0.05)).all()
    assert list(found)[:-4] == list(studies.lfdr.evaluate(by="journal"))
    assert (
        studies.lfdr.reliability(bins="isotonic").groupby("score")["n"].sum().eq(len(studies)).all()
    )
    with pytest.raises(ValueError, match="cannot test"):
        studies.lfdr.evaluate(confidence=0.95, bins="isotonic")


@pytest.mark.parametrize("labels", [None, "is_null"])
def test_isotonic_bins(studies, labels):
    options = {
        "by": "journal",
        "score": {"g": lambda p: np.sqrt(p).round(2)},
        "bins": "isotonic",
        "labels": labels,
    }
    assessed, table = studies.lfdr.assess(**options), studies.lfdr.reliability(**options)
    for journal, rows in assessed.groupby("journal"):
        p = rows["p"].to_numpy()
        y = reference.pseudo_labels(p, reference.storey(p)) if labels is None else rows[labels]
        tied = pd.Series(np.asarray(y, float)).groupby(np.sqrt(p).round(2)).agg(["mean", "size"])
        fit = pd.Series(isotonic_regression(tied["mean"], weights=tied["size"]).x, tied.index)
        assert_allclose(rows["g_reliability"], fit[np.sqrt(p).round(2)], atol=1e-12)
        assert_allclose(
            table[table["journal"] == journal]["null_rate"], np.unique(fit.round(10)), atol=1e-9
        )


@pytest.mark.parametrize("options", [{}, {"cluster": "article"}, {"labels": "is_null"}], ids=str)
def test_a_score_that_is_wrong_only_among_the_discoveries_is_found_out(options):
    assert choosing.power(3, 10_000, 20, **options) >= 0.9
    assert choosing.power(1, 500, 200, **options) <= 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda g: np.where(g < 0.5, g / 3, g), "overconfident among the discoveries"),
        (np.sqrt, "only too cautious"),
        (lambda g: np.minimum(g, 0.4), "too low above 0.2"),
    ],
)
def test_the_verdict_says_which_way_and_where(change, words):
    judged = MODEL.sample(20_000).lfdr(score=lambda p: change(MODEL.local_fdr(p)), confidence=0.95)
    assert judged.evaluate()["notes"].item().startswith(words)
    assert words.split()[0] in judged.plot.reliability().texts[0].get_text()


@pytest.mark.parametrize("share", [0.1, 0.2, 0.5])
def test_the_exact_posterior_is_not_condemned_for_its_lower_pi0(share):
    table = choosing.posteriors(share, 10_000, 30).lfdr.evaluate(
        by="draw", score="posterior", confidence=0.95
    )
    assert (table["calibration_p"] <= 0.05).mean() <= 0.1
    assert table["implied_pi0"].mean() == pytest.approx(1 - share, abs=0.005)


def test_a_score_that_is_too_low_by_one_factor_gets_both_shares():
    judged = MODEL.sample(20_000).lfdr(score=lambda p: MODEL.local_fdr(p) / 2, confidence=0.95)
    row = judged.evaluate().iloc[0]
    assert row["implied_pi0"] == pytest.approx(0.375, abs=0.005)
    assert "overconfident" not in row["notes"]
    for text in (row["notes"], judged.plot.reliability().texts[0].get_text()):
        assert f"{row['implied_pi0']:.2f}" in text
        assert f"{judged.null_proportion():.2f}" in text
    for known in ({"pi0": 0.75}, {"labels": "is_null"}):
        assert judged.evaluate(**known)["notes"].item().startswith("overconfident")


def test_a_score_that_depends_on_more_than_p_is_judged_by_labels_alone():
    rng = np.random.default_rng(0)
    prior = 0.02 + 0.7 * rng.random(10_000) ** 3
    is_real = rng.random(10_000) < prior
    z = rng.normal(3 * is_real)
    posterior = 1 / (1 + prior / (1 - prior) * np.exp(3 * z - 4.5))
    genes = pd.DataFrame({"p": stats.norm.sf(z), "pep": posterior, "is_null": ~is_real})
    for data in (genes, dd.from_pandas(genes, npartitions=4)):
        with pytest.warns(pdlfdr.ScoreWarning, match="no fault of the score"):
            row = pdlfdr.evaluate(data, score="pep", confidence=0.95).iloc[0]
        assert row.drop(["score", "notes"]).isna().all()
        assert row["notes"].startswith("cannot be judged")
        assert pdlfdr.reliability(data, score="pep")["null_rate"].isna().all()
    assert genes.lfdr.assess(score="pep")["pep_reliability"].isna().all()
    assert genes.lfdr.evaluate(score="pep", labels="is_null", confidence=0.95)["notes"][0] == ""


def test_printing_to_three_digits_leaves_a_function_of_p():
    p = MODEL.sample(20_000)["p_value"]
    table = pd.DataFrame({"p": p.map("{:.3g}".format).astype(float), "g": MODEL.local_fdr(p)})
    assert table.lfdr.evaluate(score="g")["ece"].item() < 0.05


@pytest.mark.parametrize("method", ["fdr_bh", "fdr_by", "holm", "bonferroni"])
def test_adjusted_p_values_are_called_a_different_quantity(method):
    p = pdlfdr.simulate.TwoGroups(0.7, (0.15, 4)).sample(10_000)["p_value"]
    table = pd.DataFrame({"p": p, "theirs": multipletests(p, method=method)[1]})
    for data in (table, dd.from_pandas(table, npartitions=3)):
        note = pdlfdr.evaluate(data, score="theirs", confidence=0.95)["notes"].item()
        assert note.startswith("a different quantity")


def test_only_a_score_that_we_fitted_is_to_be_refitted():
    tests = MODEL.sample(20_000)
    truth = MODEL.local_fdr(tests["p_value"])
    tests["fdr"] = np.where(truth < 0.5, truth / 3, truth)
    theirs = tests.lfdr.evaluate(score="fdr", confidence=0.95)["notes"].item()
    ours = tests.lfdr.evaluate(score="local_fdr", pi0=0.3, labels="is_null", confidence=0.95)
    assert theirs.startswith("overconfident")
    assert "compare" not in theirs
    assert "compare" in ours["notes"].item()


def test_low_counts_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    p = np.r_[MODEL.sample(6000)["p_value"], rng.beta(6, 1, 3000)]
    with pytest.warns(pdlfdr.ScoreWarning, match="negative"):
        row = pdlfdr.evaluate(p, score="local_fdr", confidence=0.95).iloc[0]
    assert row["notes"].startswith("off only near 1")


@pytest.mark.parametrize("digits", [{"posterior": 1}, {"posterior": 2}, 4])
def test_a_right_score_that_was_printed_to_few_decimals_is_not_condemned(digits):
    table = choosing.posteriors(0.5, 10_000, 20).round(digits)
    notes = table.lfdr.evaluate(by="draw", score="posterior", confidence=0.95)["notes"]
    assert notes.str.startswith(("overconfident", "cannot be judged")).mean() <= 0.1


def test_adjusted_p_values_are_recognised_in_parts_of_their_list():
    table = choosing.posteriors(0.2, 10_000, 1).assign(part=np.arange(10_000) % 3)
    table["theirs"] = stats.false_discovery_control(table["p"])
    notes = table.lfdr.evaluate(score="theirs", by="part", confidence=0.95)["notes"]
    assert notes.str.startswith("a different quantity").all()


def test_scores_of_zero_are_too_low_by_a_large_factor():
    note = MODEL.sample(10_000).lfdr.evaluate(score=lambda p: 1.0 * (p > 0.05), confidence=0.95)
    assert float(note["notes"].item().split("about ")[1].split()[0]) > 10


@pytest.mark.parametrize("labels", [None, "is_null"])
@pytest.mark.parametrize("decimals", [2, 3])
def test_printed_q_values_are_recognised(decimals, labels):
    table = MODEL.sample(10_000)
    table["theirs"] = stats.false_discovery_control(table["p_value"]).round(decimals)
    note = table.lfdr.evaluate(score="theirs", labels=labels, confidence=0.95)["notes"].item()
    assert note.startswith("a different quantity")


@pytest.mark.parametrize("method", ["fdr_bh", "fdr_by", "sidak"])
@pytest.mark.parametrize("below", [0.05, 2])
def test_adjusted_p_values_are_named_even_if_the_test_has_no_power(method, below):
    table = choosing.posteriors(0.2, 2000, 1)
    table["theirs"] = multipletests(table["p"], method=method)[1]
    if method != "sidak":  # Its formula has the number of tests, which a part does not show.
        table["theirs"] = table["theirs"].where(table["theirs"] < below)
    note = table.lfdr.evaluate(score="theirs", confidence=0.95)["notes"].item()
    assert note.startswith("a different quantity")


def test_the_top_of_a_wrong_score_is_not_excused_as_adjusted():
    table = choosing.posteriors(0.1, 2000, 20)
    table["theirs"] = (table["posterior"] ** 2).where(lambda score: score < 0.2)
    notes = table.lfdr.evaluate(by="draw", score="theirs", confidence=0.95)["notes"]
    assert not notes.str.startswith("a different quantity").any()


@pytest.mark.parametrize("factor", [1, 3])
def test_the_local_fdr_of_weak_effects_is_not_taken_for_a_q_value(factor):
    model = pdlfdr.simulate.TwoGroups(0.6, stats.norm(1), null=stats.norm())
    table = accuracy.families(model, 3000, 10)
    table["theirs"] = model.local_fdr(table["p_value"]) / factor
    notes = table.lfdr.evaluate(by="draw", score="theirs", confidence=0.95)["notes"]
    assert not notes.str.startswith("a different quantity").any()


@pytest.mark.parametrize("order", ["p", "draw"])
def test_a_score_that_is_finer_than_its_p_values_is_not_judged(order):
    table = choosing.posteriors(0.2, 10_000, 1).sort_values(order).round({"p": 3})
    with pytest.warns(pdlfdr.ScoreWarning, match="exact p-values"):
        result = table.lfdr.evaluate(score="posterior", decimals=3, confidence=0.95)
    assert result["notes"].item().startswith("cannot be judged")


def test_scores_of_exactly_zero_are_many_times_too_low():
    table = choosing.posteriors(0.2, 20_000, 1)
    table["theirs"] = table["posterior"].where(table["posterior"] > 0.05, 0)
    assert "many times" in table.lfdr.evaluate(score="theirs", confidence=0.95)["notes"].item()


def test_many_printed_zeros_do_not_excuse_the_other_discoveries():
    model = pdlfdr.simulate.TwoGroups(0.5, stats.norm(4), null=stats.norm())
    table = accuracy.families(model, 20_000, 3)
    right = model.local_fdr(table["p_value"])
    table["theirs"] = (right / (right + 5 * (1 - right))).round(1)
    notes = table.lfdr.evaluate(by="draw", score="theirs", confidence=0.95)["notes"]
    assert notes.str.startswith("overconfident").all()


def test_discoveries_that_pass_only_with_a_lower_pi0_are_never_cleared_in_silence():
    model = pdlfdr.simulate.TwoGroups(0.8, stats.norm(1.5), null=stats.norm())
    table = accuracy.families(model, 5000, 20)
    table["theirs"] = model.local_fdr(table["p_value"]) / 3
    notes = table.lfdr.evaluate(by="draw", score="theirs", confidence=0.95)["notes"]
    assert notes.str.contains("only if the share of nulls is|overconfident").all()


@pytest.mark.parametrize(
    "distort", [np.square, lambda g: g / 5, lambda g: np.where(g < 0.5, g / 3, g)]
)
def test_the_factor_of_overconfidence_is_that_of_the_reliability_table(distort):
    tests = MODEL.sample(50_000, rng=1)
    options = {"score": {"g": lambda p: distort(MODEL.local_fdr(p))}, "pi0": 0.75}
    note = tests.lfdr.evaluate(confidence=0.95, **options)["notes"].item()
    limit, factor = map(float, re.search(r"at most (\S+), nulls are about (\S+)", note).groups())
    first_bin = tests.lfdr.reliability(bins=[0, limit, 1], **options).iloc[0]
    assert limit == 0.2
    assert factor == pytest.approx(first_bin["null_rate"] / first_bin["mean_score"], rel=0.05)
