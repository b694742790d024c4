"""The estimators of pi0."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pdlfdr
from tests import reference, strategies

FROM_R = json.loads((Path(__file__).parents[2] / "stored" / "qvalue.json").read_text())
ESTIMATORS = ["storey", "smoother", "bootstrap"]


@pytest.mark.odd_data
@pytest.mark.parametrize("estimator", ["smoother", "bootstrap"])
@pytest.mark.parametrize("name", FROM_R["simulated"])
def test_pi0_and_q_values_match_r(name, estimator):
    case = FROM_R["simulated"][name]
    found = pdlfdr.null_proportion(case["p"], pi0=estimator)
    assert found == pytest.approx(case[estimator]["pi0"], rel=0.002)
    assert_allclose(pdlfdr.q_value(case["p"], pi0=estimator), case[estimator]["q"], rtol=0.002)


@pytest.mark.odd_data
@given(strategies.family)
def test_storey_follows_its_formula(p):
    assert pdlfdr.null_proportion(p) == pytest.approx(reference.storey(p))


@pytest.mark.odd_data
@given(strategies.grouped, st.sampled_from(ESTIMATORS))
def test_pi0_is_a_share_and_depends_on_its_own_family_alone(rows, estimator):
    group, p = map(np.array, zip(*rows, strict=True))
    for g, value in pdlfdr.null_proportion(p, by=group, pi0=estimator).items():
        assert 0 < value <= 1
        assert value == pytest.approx(pdlfdr.null_proportion(p[group == g], pi0=estimator))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_family_with_nothing_to_go_on_gets_1_and_spares_the_others(studies, estimator):
    cut = studies[(studies["journal"] != "A") | (studies["p"] < 0.3)]
    with pytest.warns(pdlfdr.LfdrWarning, match="family 'A'.*selected_below.*n_tests") as caught:
        table = cut.lfdr.summary(by="journal", pi0=estimator).set_index("journal")
    assert len(caught) == 1
    assert table.loc["A", "pi0"] == 1
    assert "set to 1" in table.loc["A", "notes"]
    assert table.loc["B", "pi0"] == pytest.approx(0.5, abs=0.1)


def test_a_function_sees_each_family(studies):
    found = studies.lfdr.null_proportion(by="journal", pi0=np.median)
    assert_allclose(found, studies.groupby("journal")["p"].median())


def test_a_function_may_fail_on_some_families_but_not_on_all(studies):
    with pytest.warns(pdlfdr.LfdrWarning, match="families 'B', 'C'"):
        found = studies.lfdr.null_proportion(by="journal", pi0=lambda p: len(p) / 800)
    assert found.tolist() == [0.5, 1, 1]
    for function in (lambda p: 1.5, lambda p: p, lambda p: None):
        with pytest.raises(ValueError, match="pi0= function must return"):
            studies.lfdr.local_fdr(pi0=function)
