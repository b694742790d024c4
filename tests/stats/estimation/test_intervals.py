"""confidence=, against simulated truth."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pdlfdr
from pdlfdr.stats.estimation.intervals import PIVOT_QUANTILES
from tests import reference, strategies
from tests.benchmarks import accuracy, pivot

pytestmark = pytest.mark.odd_data
MODEL = pdlfdr.simulate.TwoGroups(0.75)


def test_coverage_and_width_with_pi0_given():
    table = accuracy.coverage(MODEL, 500, pi0=0.75)
    assert table["coverage"].min() >= 0.92
    assert table["width"].mean() <= 0.2


def test_coverage_with_pi0_estimated():
    assert accuracy.coverage(MODEL, 500)["coverage"].min() >= 0.92


def test_clusters_restore_coverage():
    table = accuracy.clustered_coverage(400)
    assert table.loc["fdr_significant", "cluster=None"] < 0.85
    assert table["cluster=article"].min() >= 0.92


@pytest.mark.parametrize("m", [300, 3000])
@pytest.mark.parametrize("labels", [None, "is_null"])
@pytest.mark.parametrize("bandwidth", [None, 0.05])
def test_the_reliability_diagram_covers(m, labels, bandwidth):
    found = accuracy.reliability_coverage(MODEL, m, 400, bandwidth, pi0=0.75, labels=labels)
    assert 0.92 <= found <= 0.99


def test_the_stored_quantiles_are_those_of_the_pivot():
    assert_allclose(pivot.quantiles(8000, 2001)[:7], PIVOT_QUANTILES[:7], rtol=0.05)


@settings(max_examples=40)
@given(strategies.family, st.sampled_from(["isotonic", "smooth"]))
def test_intervals_are_nested_and_hold_the_estimate(p, method):
    narrow, wide = (pdlfdr.calibrate(p, confidence=level, method=method) for level in (0.8, 0.99))
    chain = [0, wide["local_fdr_lower"], narrow["local_fdr_lower"], narrow["local_fdr"]]
    chain += [narrow["local_fdr_upper"], wide["local_fdr_upper"], 1]
    assert all((chain[i] <= chain[i + 1]).all() for i in range(6))


def test_summary_and_calibrate_give_the_same_interval():
    p = reference.draw(2000)[0]
    row = pdlfdr.calibrate(p, confidence=0.9).iloc[p.argsort()[100]]
    table = pdlfdr.summary(p, confidence=0.9, significance=row["p_value"])
    for end in ("lower", "upper"):
        assert table[f"local_fdr_at_significance_{end}"].item() == row[f"local_fdr_{end}"]
