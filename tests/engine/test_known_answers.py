"""Each check on a fault that was put in, and on a look-alike that is sound."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pdlfdr
from pdlfdr.stats.checks import estimates, ties
from pdlfdr.stats.effects.points import Points
from tests import reference


def said(function, *arguments, **options):
    """The text of a call's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdlfdr.LfdrWarning)
        function(*arguments, **options)
    return "\n".join(str(one.message) for one in caught)


def normal(m, mean=0, sd=1):
    return stats.norm.ppf((np.arange(m) + 0.5) / m, mean, sd)


@pytest.mark.parametrize("dtype", [object, "string"])
def test_labels_that_differ_by_case_are_named(dtype):
    labels = pd.Series(["Cell", "cell"] * 300, dtype=dtype)
    tests = pd.DataFrame({"p": reference.draw(600)[0], "journal": labels})
    assert "differ only by spaces or case" in said(tests.lfdr.calibrate, by="journal")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("n_strong", "too_few"), [(100, True), (2000, False)])
def test_controls_are_too_few_if_nulls_crowd_the_tests_beyond_them(n_strong, too_few, sign):
    # About 50 nulls lie beyond 200 controls: many beside 100 effects, and few beside 2,000.
    z = np.r_[normal(200), normal(5000 - n_strong), normal(n_strong, 8 * sign)]
    tests = pd.DataFrame({"z": z, "control": np.arange(len(z)) < 200})
    text = said(tests.lfdr.add_p_value, z="z", controls="control")
    assert ("too few controls" in text) == too_few


@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_heap_is_of_placeholders_unless_the_statistics_tie_everywhere(is_discrete):
    z = (normal(2000) * 4).round() / 4 if is_discrete else normal(2000)
    tests = pd.DataFrame({"z": np.r_[z, np.zeros(3000)]})
    assert ("placeholders" in said(tests.lfdr.add_p_value, z="z")) != is_discrete


@pytest.mark.parametrize("ratio", [None, 2])
def test_declared_selection_settles_the_null(ratio):
    z = normal(6000, sd=1.6)
    tests = pd.DataFrame({"z": z[(abs(z) > 1.96) | (np.arange(6000) % (ratio or 1) == 0)]})
    text = said(tests.lfdr.add_effects, z="z", selection_ratio=ratio)
    assert ("the centre of z is wide" in text) == (ratio is None)
    assert ("conservative" in text) == (ratio is None)


@pytest.mark.parametrize(
    ("n_tiny", "warns"), [(ties.NEIGHBOURS - 1, True), (ties.NEIGHBOURS, False)]
)
def test_many_zeros_are_underflow_only_beside_several_tiny_values(n_tiny, warns):
    p = np.r_[np.zeros(300), np.geomspace(1e-305, 1e-290, n_tiny), reference.draw(2000)[0]]
    assert ("heap of 300 zeros" in said(pdlfdr.local_fdr, p)) == warns


@pytest.mark.parametrize("cut", [5e-8, 1e-5])
def test_a_usual_cut_off_is_found_though_few_tests_lie_near_it(cut):
    z = stats.norm.isf(cut / 2) + np.linspace(0.001, 30, 150)
    points = Points(z, z * 0, None, np.zeros(150, dtype=np.intp), np.ones(150))
    assert estimates.edge(points, 1, None)[2][0] == pytest.approx(cut)


@pytest.mark.parametrize("falls", [False, True])
def test_a_score_is_checked_at_a_p_value_of_zero_too(falls):
    p = np.r_[0, reference.draw(500)[0]]
    tests = pd.DataFrame({"p": p, "score": np.r_[0.9 * falls, p[1:]]})
    assert ("Not monotone" in said(tests.lfdr.evaluate, score="score")) == falls


def test_a_stored_pi0_of_zero_is_refused():
    document = json.loads(pdlfdr.fit(reference.draw(500)[0]).to_json())
    document["curves"]["pi0"] = [0.0]
    with pytest.raises(ValueError, match="pi0"):
        pdlfdr.Calibrator.from_json(json.dumps(document))
