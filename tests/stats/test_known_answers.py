"""Selection, ranges and intervals against closed forms, other libraries and simulated truth."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pdlfdr
from pdlfdr.stats import null
from pdlfdr.stats.arrays import tests as arrays
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.reporting import Reporting, count_unrounded, has_two_decimals
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.arrays.spreading import ABOVE
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.assessment import held_out_loss
from pdlfdr.stats.assessment.held_out_loss import mean_square
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.models.method import Estimator, Fit
from pdlfdr.stats.models.step_function import Isotonic
from tests import reference

SHIFT = 2.5


def tail(p):
    """The chance that a real effect has a two-sided p-value of at most p."""
    z = stats.norm.isf(p / 2)
    return stats.norm.sf(z - SHIFT) + stats.norm.sf(z + SHIFT)


def literature(m, ratio=1, seed=0):
    """The reported part of m tests, of which 85% are null at x = 0 and 45% at x = 1."""
    rng = np.random.default_rng(seed)
    x = np.arange(m) % 2
    prior = np.where(x, 0.45, 0.85)
    is_null = rng.random(m) < prior
    z = rng.normal(SHIFT * ~is_null)
    likelihood_ratio = np.cosh(SHIFT * z) * np.exp(-(SHIFT**2) / 2)
    tests = pd.DataFrame({"p": 2 * stats.norm.sf(abs(z)), "x": x, "is_null": is_null})
    tests["prior"] = prior
    tests["truth"] = 0.65 / (0.65 + 0.35 * likelihood_ratio)  # given p alone
    tests["weight"] = np.where(tests["p"] > 0.05, ratio, 1)
    return tests[rng.random(m) * tests["weight"] < 1]


def without_noise(m, ratio):
    """The p-values that ``literature`` would give on average: quantiles of their distribution."""
    p = np.geomspace(1e-14, 1, 5000)
    below = 0.65 * p + 0.35 * tail(p)
    significant = 0.65 * 0.05 + 0.35 * tail(0.05)
    rows = m * (np.minimum(below, significant) + np.maximum(below - significant, 0) / ratio)
    return np.interp(np.arange(0.5, rows[-1]), rows, p)


def sample_of(p):
    return collect(np.asarray(p), np.zeros(len(p), dtype=np.intp), None, np.array([1.0 * len(p)]))


# Selection


def test_the_prior_is_that_of_the_tests_run_and_not_of_those_reported():
    tests = literature(30_000, ratio=5)
    found = tests.lfdr.calibrate(covariates="x", selection_ratio=5)
    assert_allclose(found["prior_null"], tests["prior"], atol=0.06)
    row = tests.lfdr.summary(covariates="x", selection_ratio=5)
    assert row["pi0"].item() == pytest.approx(0.65, abs=0.05)


def test_q_values_with_covariates_count_the_tests_that_were_not_reported():
    found = literature(30_000, ratio=5).lfdr.calibrate(covariates="x", selection_ratio=5)
    for level in (0.05, 0.2, 0.4, 0.55):
        listed = found[found["q_value"] <= level]
        share = np.average(listed["is_null"], weights=listed["weight"])
        assert share == pytest.approx(level, abs=0.04)


def test_held_out_q_values_with_covariates_score_as_without_selection():
    how = {"covariates": "x", "score": "q_value", "labels": "is_null"}
    whole = literature(20_000).lfdr.evaluate(**how)
    found = literature(20_000, ratio=5).lfdr.evaluate(**how, selection_ratio=5)
    assert found["brier"].item() == pytest.approx(whole["brier"].item(), abs=0.025)


def test_compare_under_selection_finds_the_brier_score_of_the_truth():
    tests = literature(20_000, ratio=5)
    best = np.average((tests["truth"] - tests["is_null"]) ** 2, weights=tests["weight"])
    found = tests.lfdr.compare({"steps": {}}, labels="is_null", selection_ratio=5)
    assert found["brier"].item() == pytest.approx(best, abs=0.003)


def test_a_fold_is_fitted_as_if_each_row_were_repeated_by_the_declared_ratio():
    table = literature(600, ratio=3)
    p, weight, truth = table[["p", "weight", "is_null"]].to_numpy(dtype=float).T
    held = np.arange(len(p)) % 2 == 0
    tests = arrays.Tests(p, np.zeros(len(p), dtype=np.intp), 1, Reporting(selection_at=0.05))
    by_test = Selection.step(np.full(len(p), 3.0), tests.reporting)
    found = held_out_loss.Split(tests, by_test, held).losses(
        Estimator(0.65, Isotonic()), p * 0, truth
    )
    run = p[~held].repeat(weight[~held].astype(int))
    score = reference.step(run, reference.local_fdr(run, 0.65), p[held], 1)
    assert_allclose(found, (score - truth[held]) ** 2, atol=1e-12)


# Ranges and rounding


@pytest.mark.parametrize("options", [{}, {"method": "smooth"}, {"covariates": "x"}], ids=str)
@pytest.mark.parametrize("form", ["discrete", "printed", "ns"])
def test_a_range_gets_the_share_of_nulls_in_it(form, options):
    tests = literature(12_000)
    p = tests["p"].to_numpy()
    if form == "discrete":
        grid = np.r_[0, np.geomspace(1e-6, 1, 60)]
        step = grid.searchsorted(p)
        tests = tests.assign(p=grid[step], lower=grid[step - 1])
        options = options | {"p_lower": "lower"}
    elif form == "printed":
        tests = tests.assign(p=[f"{value:.1e}" for value in p])
        options = options | {"decimals": "auto"}
    else:
        tests = tests.assign(
            p=tests["p"].astype(object).mask((p > 0.05) & (tests.index % 5 < 1), "ns")
        )
    found = tests.lfdr.calibrate(**options)
    kind = np.where(tests["p"] == "ns", -1, np.digitize(p, [0.01, 0.05, 0.3]))
    means = found.groupby(kind)[["local_fdr", "is_null"]].mean()
    assert_allclose(means["local_fdr"], means["is_null"], atol=0.06)


def test_pseudo_labels_judge_rounded_tests_with_covariates_as_the_truth_does():
    tests = literature(12_000).round({"p": 3})
    how = {"covariates": "x", "decimals": 3, "score": "local_fdr"}
    found, known = (tests.lfdr.evaluate(**how, labels=labels) for labels in (None, "is_null"))
    assert found["brier"].item() == pytest.approx(known["brier"].item(), abs=0.02)


def test_the_mean_square_of_a_bound_is_that_of_the_tests_it_stands_for():
    p = np.append(reference.draw(500)[0], 0.05)
    censoring = np.append(np.zeros(500), ABOVE).astype(np.int8)
    tests = arrays.Tests(p, np.zeros(501, dtype=np.intp), 1, Reporting(), censoring)
    curve = Fit(tests.sample, Estimator(0.8, Isotonic()), Reporting(), tests=tests).curve
    square = curve.score(tests)[:-1] ** 2
    assert_allclose(mean_square(curve, tests), [*square, square[p[:-1] > 0.05].mean()], rtol=0.005)


def test_values_with_two_decimals_are_told_from_exact_ones():
    p = without_noise(5000, 1)
    half = np.where(np.arange(len(p)) % 2, p, p.round(2))
    found = [
        has_two_decimals(sample_of(values), Reporting(), np.array([0]))[0]
        for values in (p, half, p.round(2))
    ]
    assert found == [False, True, True]


@pytest.mark.parametrize("cut", [None, 0.05])
def test_two_significant_digits_are_counted_as_before_their_rounding(cut):
    p = (np.arange(10_000) + 0.5) / 10_000 * (cut or 1)
    printed = np.array([float(f"{value:.1e}") for value in p]) / (cut or 1)
    at = np.array([[0.501, 0.601, 0.801]])
    counts = count_unrounded(sample_of(printed), at, Reporting(selected_below=cut))
    assert_allclose(counts, 10_000 * at, atol=2)


def test_ties_off_the_decimal_lattice_are_counted_as_they_are():
    p = np.append(np.arange(1, 101).repeat(50) / 100 - 0.0037, 1e-6)
    counts = count_unrounded(sample_of(p), np.array([[0.497, 0.797]]), Reporting())
    assert_array_equal(counts, [[(p <= 0.497).sum(), (p <= 0.797).sum()]])


# Intervals


def test_clusters_widen_an_interval_as_in_statsmodels():
    rng = np.random.default_rng(0)
    label = rng.integers(12, size=300)
    values = rng.normal(size=12)[label] + rng.normal(size=300)
    model = sm.OLS(values, np.ones(300))
    robust = model.fit(cov_type="cluster", cov_kwds={"groups": label}, use_t=True).conf_int(0.1)
    plain = model.fit(cov_type="HC0").conf_int(0.1)
    found = Clusters(label, label * 0, 1).inflation(values, 0.9)
    assert found[0] == pytest.approx(np.ptp(robust) / np.ptp(plain))


@pytest.mark.odd_data
def test_the_upper_bound_of_a_small_block_is_the_poisson_bound_of_the_tests_after_it():
    # Four blocks, with local FDRs of 0.05, 0.09, 0.095 and 0.1.
    sizes = [3, 1, 1, 8]
    p = np.cumsum(np.multiply([5e-5, 9e-5, 9.5e-5, 1e-4], sizes)).repeat(sizes)
    found = pdlfdr.calibrate(p, n_tests=1000, pi0=1, confidence=0.9)
    expected = 1000 * (p[-1] - p[2]) / stats.gamma.ppf(0.05, 10)
    assert_allclose(found["local_fdr_upper"][:3], expected)


@pytest.mark.odd_data
@pytest.mark.parametrize(("copies", "bins"), [(1, 10), (1, 2000), (9, 10)])
def test_the_noise_of_a_constant_score_is_binomial_in_the_clusters(copies, bins):
    rng = np.random.default_rng(0)
    once = pd.DataFrame({"p": rng.random(400), "is_null": rng.random(400) < 0.75, "score": 0.75})
    tests = once.rename_axis("article").reset_index().loc[once.index.repeat(copies)]
    found = tests.lfdr.evaluate(
        score="score", labels="is_null", cluster="article", bins=bins, confidence=0.9
    )
    expected = stats.norm.isf(0.05) * np.sqrt(0.75 * 0.25 / 400)
    assert found["ece_noise"].item() == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("rows", "merged"),
    [([20, 20, 1], [20, 0, 21]), ([3, 8, 20], [0, 11, 20]), ([20, 4, 0], [0, 24, 0])],
)
def test_thin_bins_join_their_neighbours(rows, merged):
    empty = dict.fromkeys(field.name for field in dataclasses.fields(Tally))
    tally = Tally(**empty | {"bins": np.tile(np.array(rows, dtype=float), (3, 1, 1))})
    assert_array_equal(tally.merged(np.array([10])).bins[:, 0], [merged] * 3)


def test_controls_give_the_textbook_intervals_and_fewer_than_two_give_no_sd():
    z = np.random.default_rng(0).normal(0.3, 1.2, 31)
    controls = (z, np.repeat([0, 1], [30, 1]))
    found = null.of_controls(null.Statistics.of(np.zeros(3), np.arange(3), None, controls, 3))
    sd = z[:30].std(ddof=1)
    assert_allclose(found.sd, [sd, np.nan, np.nan])
    assert_allclose(found.bounds[0, :, 0], stats.ttest_1samp(z[:30], 0).confidence_interval())
    assert_allclose(found.bounds[1, :, 0], sd * np.sqrt(29 / stats.chi2.isf([0.025, 0.975], 29)))
