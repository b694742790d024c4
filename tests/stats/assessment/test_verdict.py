"""The test of calibration keeps its level and has power; isotonic bins are the regression's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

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
    assert list(found)[:-3] == list(studies.lfdr.evaluate(by="journal"))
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


def test_low_counts_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    p = np.r_[MODEL.sample(6000)["p_value"], rng.beta(6, 1, 3000)]
    with pytest.warns(pdlfdr.ScoreWarning, match="negative"):
        row = pdlfdr.evaluate(p, score="local_fdr", confidence=0.95).iloc[0]
    assert row["notes"].startswith("off only near 1")
