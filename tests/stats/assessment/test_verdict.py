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


def test_results_repeat_and_the_two_columns_agree(studies):
    found = studies.lfdr.evaluate(by="journal", confidence=0.95)
    pd.testing.assert_frame_equal(found, studies.lfdr.evaluate(by="journal", confidence=0.95))
    assert ((found["ece"] > found["ece_noise"]) == (found["calibration_p"] <= 0.05)).all()
    assert list(found)[:-2] == list(studies.lfdr.evaluate(by="journal"))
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
