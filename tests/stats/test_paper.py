"""The general code against the plain statement of the paper's estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import pdlfdr
from pdlfdr.stats import paper
from tests import reference, strategies

pytestmark = pytest.mark.odd_data


def check(rows):
    p = rows["p"].to_numpy()
    pi0 = paper.null_proportion(p)
    assert_allclose(rows["pseudo_label"], paper.pseudo_labels(p, pi0), 1e-9, 1e-300)
    assert_allclose(rows["local_fdr"], paper.local_fdr(p, pi0), 1e-9, 1e-300)
    assert_allclose(rows["q_value"], paper.q_values(p, pi0), 1e-9, 1e-300)
    assert_array_equal(rows["reject"], paper.reject(p, pi0, 0.2137))


@given(strategies.grouped)
def test_families_fitted_together(pairs):
    table = pd.DataFrame(pairs, columns=["g", "p"]).lfdr.calibrate(by="g", alpha=0.2137)
    for _, rows in table.groupby("g"):
        check(rows)


def test_a_family_too_large_to_be_sorted():
    p = reference.draw(200_000)[0]
    check(pd.DataFrame({"p": p}).lfdr.calibrate(alpha=0.2137))
    assert_allclose(pdlfdr.local_fdr(p), paper.local_fdr(p, paper.null_proportion(p)), 1e-9)


def test_the_plain_fit_is_grenanders_and_its_decision_the_support_line():
    p = reference.draw(300)[0]
    assert_allclose(paper.local_fdr(p, 0.8), reference.grenander_local_fdr(p.tolist(), 0.8))
    assert np.array_equal(paper.reject(p, 0.8), reference.support_line(p, 0.8, 0.2))
