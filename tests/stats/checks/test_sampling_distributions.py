"""Standard errors and the checks' test statistics, against many simulated families."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pdlfdr.stats import null
from pdlfdr.stats.arrays.reporting import Reporting, has_two_decimals
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.checks import selection, ties
from pdlfdr.stats.estimation import pi0
from pdlfdr.stats.estimation.z_histogram import BIN_WIDTH


def sample_of(p):
    """Each row of the matrix is a family."""
    n, m = p.shape
    return collect(p.ravel(), np.arange(n).repeat(m), None, np.full(n, float(m)))


def statistics_of(z):
    n, m = z.shape
    no_controls = np.zeros(0), np.zeros(0, dtype=np.intp)
    return null.Statistics.of(z.ravel(), np.arange(n).repeat(m), None, no_controls, n)


@pytest.mark.parametrize("estimator", [pi0.storey, pi0.smoother])
@pytest.mark.parametrize("m", [1000, 4000])
def test_the_standard_error_of_pi0_is_its_scatter(estimator, m):
    rng = np.random.default_rng(0)
    sample = sample_of(rng.random((400, m)) * np.where(rng.random((400, m)) < 0.5, 1, 0.01))
    estimate = estimator(sample, Reporting(), sample.m)
    # An SD from 400 draws has a relative error of 3.5%.
    assert estimate.error.mean() == pytest.approx(np.log(estimate.value).std(), rel=0.1)


def test_the_misfit_of_a_normal_centre_is_a_standard_normal_deviate():
    z = np.random.default_rng(0).normal(0.3, 1.2, (400, 2000))
    centre = null.fit_centre(statistics_of(z))
    assert centre.evidence.mean() == pytest.approx(0, abs=0.2)
    assert centre.evidence.std() == pytest.approx(1, abs=0.15)


def test_signs_are_counted_without_the_zeros():
    z = np.random.default_rng(0).normal([[-1], [0], [2]], 1, (3, 500)).round(1)
    assert_array_equal(statistics_of(z).signs(), [(z < 0).sum(axis=1), (z > 0).sum(axis=1)])


def test_the_screen_for_selection_has_windows_of_equal_width_in_z():
    z = stats.norm.isf(selection.quick_edges(selection.USUAL) / 2)
    widths = np.diff(z) / BIN_WIDTH
    assert_allclose(widths, np.broadcast_to(widths[..., :1].round(), widths.shape))
    assert (widths > 0.5).all()


@pytest.mark.parametrize("n_controls", [200, 500])
def test_the_dispersion_of_ranks_is_that_of_their_counts(n_controls):
    rng = np.random.default_rng(0)
    m = 5000
    controls = np.sort(rng.random((60, n_controls)))
    ranks = np.array([row.searchsorted(rng.random(m)) for row in controls])
    described = ties.describe(sample_of((1 + ranks) / (1 + n_controls)).distinct(), Reporting())
    counts = np.array([np.bincount(row, minlength=n_controls + 1) for row in ranks])
    assert np.median(described.dispersion) == pytest.approx(counts.var() / counts.mean(), rel=0.25)


@pytest.mark.parametrize("per_value", [3, 30])
def test_rounded_p_values_are_not_overdispersed(per_value):
    p = np.random.default_rng(0).random((200, 100 * per_value)).round(2)
    described = ties.describe(sample_of(p).distinct(), Reporting())
    assert described.lattice.mean() > 0.95
    assert (described.dispersion > 1).mean() < 0.02


@pytest.mark.parametrize(("share_rounded", "rate"), [(0, 0), (0.7, 1)])
def test_two_decimals_are_seen_among_exact_p_values(share_rounded, rate):
    rng = np.random.default_rng(0)
    p = rng.random((200, 3000)) ** 2
    p = np.where(rng.random(p.shape) < share_rounded, p.round(2), p)
    assert has_two_decimals(sample_of(p), Reporting(), np.arange(200)).mean() == rate
