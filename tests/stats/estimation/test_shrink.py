"""shrink=True."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pdlfdr
from tests import reference, strategies
from tests.benchmarks import accuracy

pytestmark = pytest.mark.odd_data


@pytest.mark.parametrize("method", accuracy.OURS)
def test_small_similar_groups_gain(method):
    assert accuracy.shrinkage(accuracy.SIMILAR, 120, 8, method) <= 0.5


@pytest.mark.parametrize("method", accuracy.OURS)
def test_large_different_groups_do_not_lose(method):
    assert accuracy.shrinkage(accuracy.DIFFERENT, 20_000, 4, method) <= 1.1


def test_the_weight_is_high_for_alike_groups_and_low_for_different_ones():
    p, by = reference.draw(4000)[0], np.arange(4000) // 100
    assert pdlfdr.summary(p, by=by, shrink=True)["shrink_weight"].median() > 0.7
    pooled = pdlfdr.local_fdr(p)
    near, far = (
        abs(pdlfdr.local_fdr(p, by=by, shrink=flag) - pooled).mean() for flag in (True, False)
    )
    assert near < far / 3
    p = np.concatenate([reference.draw(20_000, pi0)[0] for pi0 in (0.2, 0.6, 0.9)])
    assert (
        pdlfdr.summary(p, by=np.arange(60_000) // 20_000, shrink=True)["shrink_weight"].max() < 0.05
    )


def test_a_given_pi0_is_not_shrunk_and_a_lone_family_is_left_alone(studies):
    assert studies.lfdr.summary(by="journal", shrink=True, pi0=0.7)["pi0"].tolist() == [0.7] * 3
    assert_allclose(studies.lfdr.local_fdr(shrink=True), studies.lfdr.local_fdr())


@settings(max_examples=40)
@given(strategies.grouped, st.randoms())
def test_results_are_monotone_and_independent_of_row_order(rows, random):
    group, p = map(np.array, zip(*sorted(rows), strict=True))
    fit = pdlfdr.local_fdr(p, by=group, shrink=True)
    assert (np.diff(fit)[np.diff(group) == 0] >= 0).all()
    order = np.array(random.sample(range(len(p)), len(p)))
    assert_allclose(pdlfdr.local_fdr(p[order], by=group[order], shrink=True), fit[order])


@pytest.mark.parametrize("method", accuracy.OURS)
def test_small_unlike_groups_do_not_lose(method):
    assert accuracy.shrinkage(accuracy.UNLIKE, 120, 8, method) <= 1.05


@pytest.mark.parametrize("size", [1, 3, 10])
def test_tiny_families_of_nulls_make_no_discoveries_of_their_own(size):
    p = np.random.default_rng(4).random(5000)
    assert (pdlfdr.local_fdr(p, by=np.arange(5000) // size, shrink=True) <= 0.2).sum() <= 5
