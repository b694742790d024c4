"""confidence=, against simulated truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from pdlfdr.stats.models.uncertainty import PIVOT_QUANTILES
from tests import reference, strategies
from tests.benchmarks import accuracy, pivot

pytestmark = pytest.mark.odd_data
MODEL = pdlfdr.simulate.TwoGroups(0.75)


@pytest.mark.slow
def test_coverage_and_width_with_pi0_given():
    table = accuracy.coverage(MODEL, 500, pi0=0.75)
    assert table["coverage"].min() >= 0.92
    assert table["width"].mean() <= 0.2


@pytest.mark.slow
def test_coverage_with_pi0_estimated():
    assert accuracy.coverage(MODEL, 500)["coverage"].min() >= 0.92


@pytest.mark.slow
def test_clusters_restore_coverage():
    table = accuracy.clustered_coverage(400)
    assert table.loc["fdr_significant", "cluster=None"] < 0.85
    assert table["cluster=article"].min() >= 0.92


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("share", "m", "draws"), [(0.01, 2000, 200), (0.05, 300, 400), (0.4, 1500, 100)]
)
def test_the_top_of_the_table_is_covered(share, m, draws):
    model = pdlfdr.simulate.TwoGroups(1 - share, stats.norm(2.5), null=stats.norm())
    found = accuracy.top_coverage(model, m, draws)
    assert found["top hit"] >= 0.92
    assert found["discoveries"] >= 0.9
    assert m < 1500 or found["width"] < 0.22


def test_the_interval_for_pi0_allows_for_weak_effects():
    assert accuracy.coverage(pdlfdr.simulate.TwoGroups(0.5), 300).loc["pi0", "coverage"] >= 0.92


@settings(max_examples=60)
@given(
    strategies.family, st.sampled_from([{}, {"method": "smooth"}, {"decimals": 2}]), st.booleans()
)
def test_bounds_never_fall_as_p_rises(p, options, guessed):
    table = pdlfdr.calibrate([*sorted(p), *["ns"] * 9 * guessed], confidence=0.9, **options)[
        : len(p)
    ]
    assert table["local_fdr_lower"].is_monotonic_increasing
    assert table["local_fdr_upper"].is_monotonic_increasing


def test_intervals_allow_for_the_spreading_of_ns():
    """Authors print p = .07 exactly but .6 as "ns", so the known values are a poor guide."""
    model = pdlfdr.simulate.TwoGroups(0.6, stats.norm(2.5), null=stats.norm())
    p = model.sample(4000)["p_value"].to_numpy()
    printed = (p <= 0.05) | (np.random.default_rng(1).random(4000) < np.where(p < 0.15, 0.7, 0.08))
    typed = np.where(printed, p.astype(str), "ns")
    row = pdlfdr.summary(typed, confidence=0.95).iloc[0]
    assert row["pi0"] < 0.5
    assert row["pi0_lower"] <= 0.6 <= row["pi0_upper"]
    assert row["fdr_significant_lower"] <= 0.03 / model.cdf(0.05) <= row["fdr_significant_upper"]
    assert (
        covered(pdlfdr.calibrate(typed, confidence=0.95), model.local_fdr(p))[printed].mean() > 0.9
    )


@pytest.mark.parametrize("typed", [False, True])
def test_intervals_allow_for_rounding(typed):
    model = pdlfdr.simulate.TwoGroups(0.7, stats.norm(2.5), null=stats.norm())
    p = model.sample(20_000)["p_value"].to_numpy()
    if typed:
        table = pdlfdr.calibrate(np.where(p < 0.01, "<.01", p.astype(str)), confidence=0.95)
    else:
        table = pdlfdr.calibrate(p.round(2), decimals=2, confidence=0.95)
    assert covered(table, model.local_fdr(p))[p < 0.015].mean() > 0.9


def covered(table, truth):
    return table["local_fdr_lower"].le(truth) & table["local_fdr_upper"].ge(truth)
