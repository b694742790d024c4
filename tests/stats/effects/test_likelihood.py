"""The t likelihood and the posterior against SciPy's distributions and brute-force integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pdlfdr.stats.effects import families, likelihood, moderation, outliers, posterior, prior
from pdlfdr.stats.effects.points import Points

MEAN = np.array([0, 0, 2, -4.0])
VARIANCE = np.array([0, 9, 0.25, 1.0])
WEIGHT = np.array([0.6, 0.2, 0.1, 0.1])


@pytest.mark.parametrize("df", [4.0, 30.0])
@pytest.mark.parametrize("t", [0.5, 2.8, -7.0, 40.0])
def test_a_standardised_effect_gives_the_noncentral_t(t, df):
    component = likelihood.Component(MEAN[:3], VARIANCE[:3], True)
    sd = np.sqrt(1 + VARIANCE[:3])
    exact = stats.nct(df, MEAN[:3] / sd, scale=sd)
    log = component.log_density(np.array(t), np.array(df))
    if abs(t) < 10:  # further out, SciPy's density has few digits
        assert_allclose(log - log[0], exact.logpdf(t) - exact.logpdf(t)[0], atol=0.03)
    cut = abs(t)
    beyond = exact.sf(cut) + stats.nct(df, -MEAN[:3] / sd, scale=sd).sf(cut)
    assert_allclose(component.beyond(np.array(cut), np.array(df)), beyond, rtol=0.03)


@pytest.mark.parametrize("df", [4.0, 12.0])
def test_the_power_is_that_of_the_t_test(df):
    mu = np.linspace(-2, 7, 19)
    test = likelihood.significance_threshold(0.05, np.array([df]), 1)
    exact = stats.nct.sf(stats.t.isf(0.025, df), df, mu)
    assert_allclose(likelihood.power(mu, 0.0, test), exact, atol=0.012)


def brute_force(t, df, power, has_se):
    """The posterior on a grid of effects and of true standard errors, with s = 1."""
    share = (np.arange(4000) + 0.5) / 4000
    sigma = np.ones(1) if df is None else np.sqrt(df / stats.chi2.ppf(share**3, df))
    sigma = sigma[:: 1 if df is None else 10, None]
    chance = np.ones(1) if df is None else share[::10] ** 2
    u = np.arange(-3000, 3001) * 5e-3
    mass = 5e-3 * WEIGHT[1:] @ stats.norm.pdf(u, MEAN[1:, None], VARIANCE[1:, None] ** 0.5)
    effect = u * sigma**power
    joint = chance[:, None] * (mass + WEIGHT[0] * (u == 0)) * stats.norm.pdf(t, effect, sigma)
    joint /= joint.sum()
    critical = stats.norm.isf(0.025) if df is None else stats.t.isf(0.025, df)
    grid = np.linspace(-15, 15, 601)
    repeats = stats.norm.sf(critical - grid) if df is None else stats.nct.sf(critical, df, grid)
    repeats = (joint * np.interp(effect / sigma, grid, np.nan_to_num(repeats))).sum()
    size = (effect if has_se else effect / sigma).ravel()
    order = size.argsort()
    return size[order], joint.ravel()[order], repeats


@pytest.mark.parametrize(
    ("df", "power", "has_se"), [(None, 1, False), (4, 1, False), (4, 1, True), (4, 0, True)]
)
@pytest.mark.parametrize("t", [-9.0, -2.5, 0.3, 3.5])
def test_the_posterior_equals_numerical_integration(t, df, power, has_se):
    one = np.zeros(1, dtype=int)
    normals = prior.Normals(power, one * 0.0, MEAN[None], VARIANCE[None] ** 0.5, WEIGHT[None])
    fitted = families.FittedPriors(
        families.Study(1, has_se, True),
        moderation.NONE,
        outliers.Limits(one - 9.0, one + 9.0, one + 99.0),
        outliers.Extent(one - 99.0, one + 99.0, one - 9.0, one + 9.0, one + 3.0),
        [prior.Candidate(normals, one, one, one + 1.0)],
    )
    test = Points(np.array([t]), one * 0.0, df and one + float(df), one, one + 1.0)
    result = posterior.of(fitted, test, posterior.PosteriorOptions(0.9))
    size, mass, repeats = brute_force(t, df, power, has_se)
    close = {"atol": 0.01, "rtol": 0.002} if df is None else {"atol": 0.06, "rtol": 0.05}
    mean = mass @ size
    expected = [mean, *size[mass.cumsum().searchsorted([0.05, 0.95])], mass @ abs(size)]
    assert_allclose(np.ravel(result[4:8]), expected, **close)
    assert_allclose(result.sd, np.sqrt(mass @ (size - mean) ** 2), **close)
    assert_allclose(
        result.wrong(mean), mass[size * mean <= 0].sum(), rtol=0.06, atol=2e-4 * bool(df)
    )
    assert_allclose(result.repeats_up, repeats, atol=0.01)
    beyond_one = posterior.of(fitted, test, posterior.PosteriorOptions(None, 1.0)).wrong(mean)
    assert_allclose(beyond_one, mass[size * np.sign(mean) <= 1].sum(), atol=0.012)
