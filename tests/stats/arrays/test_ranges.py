"""Tests that stand for a range, against fine grids, exact values and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from pdlfdr.inputs import p_values
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.arrays.spreading import Bounds, Imputation
from tests import reference
from tests.benchmarks import ranges as benchmark


@pytest.mark.odd_data
@given(
    st.lists(
        st.tuples(st.integers(0, 1), st.integers(0, 9), st.sampled_from([1, 2, 3, 4, 6])),
        min_size=1,
    )
)
def test_a_range_equals_its_test_cut_into_points(rows):
    """On a grid of tenths, a test over k tenths is 12 / k twelfths of a test in each."""
    table = pd.DataFrame([(g, a, a + k) for g, a, k in rows if a + k <= 10], columns=[*"gab"])
    found = pdlfdr.calibrate(table["b"] / 10, p_lower=table["a"] / 10, by=table["g"], pi0=0.6)
    for _, own in table.groupby("g"):
        points = [np.arange(a + 1, b + 1).repeat(12 // (b - a)) / 10 for _, a, b in own.to_numpy()]
        for name, slow in (
            ("local_fdr", reference.local_fdr),
            ("pseudo_label", reference.pseudo_labels),
        ):
            expected = slow(np.concatenate(points), 0.6).reshape(-1, 12).mean(axis=1)
            assert_allclose(found.loc[own.index, name], expected)


def test_tiny_ranges_keep_their_digits_beside_wide_ones():
    found = pdlfdr.local_fdr([2e-300, 3e-100, 1, 1], p_lower=[1e-300, 1e-100, 0, 0.5], pi0=1)
    assert_allclose(found[:2], [8e-300, 12e-100])


@pytest.mark.parametrize(
    ("entry", "ends"),
    [
        (".03", (0.025, 0.035)),
        ("p = .030*", (0.0295, 0.0305)),
        ("3e-8", (2.5e-8, 3.5e-8)),
        ("3,2 × 10^-8", (3.15e-8, 3.25e-8)),
        ("0.00", (0, 0.005)),
        ("1.00", (0.995, 1)),
        ("<.001", (0.001, 0.001)),
        (0.03, (0.025, 0.035)),
        (0.001, (0.0005, 0.0015)),
        (np.float32(0.012), (0.0115, 0.0125)),
        (1.0, (0.95, 1)),
        (0, (0, 0.05)),
        (1 / 3, (1 / 3, 1 / 3)),
    ],
)
def test_the_last_digit_gives_the_range(entry, ends):
    column = pd.Series([entry])
    reading = pdlfdr.inputs.p_values.read(column, list, "raise")
    family = np.zeros(1, dtype=int)
    found = p_values.read_ranges(
        reading, column, None, list, p_values.Reporting(), "raise", family
    )[:2]
    assert_allclose(np.ravel(found), ends, rtol=1e-6)


def test_auto_equals_a_fixed_precision_where_there_is_one():
    typed = pd.Series(reference.draw(3000, 0.6)[0]).map("{:.2f}".format)
    assert_allclose(*(pdlfdr.local_fdr(typed, decimals=d, pi0=0.6) for d in ("auto", 2)))


@pytest.mark.odd_data
@pytest.mark.parametrize("options", [{}, {"method": "smooth"}, {"selected_below": 0.05}], ids=str)
def test_auto_has_less_error_than_any_fixed_precision(options):
    assert benchmark.mixed_rounding(4, **options) < 0.9


@pytest.mark.odd_data
@pytest.mark.parametrize("method", ["isotonic", "smooth"])
def test_printed_zeros_are_ranges_that_leave_the_other_results_alone(method):
    rng = np.random.default_rng(0)
    p = benchmark.mixture(rng, 0.5, 2.5)["p"].to_numpy()
    typed = [f"{value:.{d}f}" for value, d in zip(p, rng.choice([2, 3, 4], len(p)), strict=True)]
    found = pdlfdr.local_fdr(typed, decimals="auto", method=method)
    assert abs((found - pdlfdr.local_fdr(p, method=method))[p > 0.05].mean()) < 0.005


@pytest.mark.odd_data
@pytest.mark.parametrize("method", ["isotonic", "smooth"])
def test_discrete_tests_gain_discoveries_and_state_their_errors(method):
    found = benchmark.discrete(5, method=method)
    assert found["gain"] >= 1.4
    assert found["true"] <= found["stated"] + 0.02


def test_a_heap_is_counted_as_it_is_in_the_table():
    p = reference.draw(4000)[0]
    with pytest.warns(pdlfdr.HeapWarning, match=r"heap of 600 tests at p = 0.5\b.*p == 0.5\)"):
        pdlfdr.local_fdr(np.append(p, [0.5] * 600), decimals=2)


@pytest.mark.parametrize("lower", [[0.3, 0], [-1, 0], [np.nan, 0]])
def test_an_impossible_p_lower_is_named(lower):
    with pytest.raises(ValueError, match=r"p_lower= has 1 entry.*row 0"):
        pdlfdr.local_fdr([0.2, 0.9], p_lower=lower)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_fisher_equals_scipy_and_finds_the_next_attainable_value(alternative):
    rng = np.random.default_rng(0)
    tables = np.vstack([rng.integers(0, 7, (60, 4)), [[0] * 4, [3, 3, 3, 3], [9, 24, 3423, 3931]]])
    cells = pd.DataFrame(tables, columns=[*"abcd"])
    found = cells.lfdr.add_p_value(counts=tuple("abcd"), alternative=alternative)
    for (a, b, c, d), p, lower in zip(tables, found["p_value"], found["p_lower"], strict=True):
        shifts = range(-min(a, d), min(b, c) + 1)
        every = [
            stats.fisher_exact([[a + k, b - k], [c - k, d + k]], alternative)[1] for k in shifts
        ]
        assert p == pytest.approx(every[shifts.index(0)], rel=1e-9)
        assert lower == pytest.approx(
            max([0, *(v for v in every if v < p * (1 - 1e-12))]), rel=1e-9
        )


def test_fisher_with_large_counts_and_a_missing_one():
    cells = pd.DataFrame(
        [[500_000, 502_000, 500_900, 499_000], [1, np.nan, 1, 1]], columns=[*"abcd"]
    )
    found = cells.lfdr.add_p_value(counts=tuple("abcd"))["p_value"]
    assert_allclose(found, [stats.fisher_exact(cells.iloc[0].to_numpy().reshape(2, 2))[1], np.nan])


@pytest.mark.parametrize("cut", [0.05, 5e-8])
def test_the_extremes_of_a_censored_test_stay_in_its_range(cut):
    known = collect(np.array([0.5]), None, None, np.array([5.0]))
    bounds = Bounds(np.array([0]), np.array([cut / 5]), np.array([True]))
    even, steep = Imputation(known, bounds, np.array([4.0]), Reporting(selection_at=cut)).extremes()
    assert_allclose(even.x[:4], np.linspace(cut / 5, cut, 5)[1:])
    assert_allclose(steep.x[:4], np.geomspace(cut / 5, cut, 5)[1:])
