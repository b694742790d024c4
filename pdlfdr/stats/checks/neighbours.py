"""Checks on what tests with similar covariates share, beyond what their model explains."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, number_cells
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import selection
from pdlfdr.stats.estimation.z_histogram import Printed
from pdlfdr.stats.estimation.z_mixture import LOG_RATIOS

# These settings are round figures.
# Tests count as far apart at a lag of their number divided by this. A smooth effect of a covariate
# hardly changes over that lag.
_FAR = 100
_NEAREST_FAR = 20  # This is the minimum of that lag, in rows.
_LARGEST_Z = 3.0  # |z| is capped at this, so that a few strong effects do not decide the result.
_LARGE_P = 0.2  # Tests with a p-value above this are treated as null.
_N_GROUPS = 20  # The model's prediction is removed within this many quantile groups of it.
_N_LEVELS = 4  # Selection is measured in this many quantile bins of a numeric covariate.
_FEWEST_IN_LEVEL = 200  # A level needs this many tests for its selection to be estimated.


def correlation(p: Floats, covariates: Floats, expected: Floats) -> tuple[float, float]:
    """Measure how much more the |z| of adjacent tests correlate than the |z| of distant tests.

    The tests are sorted by each covariate in turn. With r(k) the autocorrelation of |z| at lag k,
    the statistic is the largest r(1) − r(long lag) over the covariates.

    Parameters
    ----------
    p : (n,) array
        The p-values of one family.
    covariates : (n, n_covariates) array
        The values by which the tests are sorted.
    expected : (n,) array
        Any prediction of the model for each test. Its effect on |z| is removed first.

    Returns
    -------
    The statistic, and its standard error √(2 / n).
    """
    from scipy.special import ndtri

    size = np.minimum(-ndtri(p / 2), _LARGEST_Z)
    group = np.quantile(expected, np.arange(1, _N_GROUPS) / _N_GROUPS).searchsorted(expected)
    size -= (np.bincount(group, size) / np.maximum(np.bincount(group), 1))[group]
    size /= max(size.std(), 1e-12)
    lag = max(len(p) // _FAR, _NEAREST_FAR)
    if len(p) <= 2 * lag:
        return 0.0, 1.0
    # Ties are broken at random, since a table may be sorted by p.
    tie_breaker = np.empty(len(p), dtype=np.intp)
    tie_breaker[np.argsort(p)] = np.random.default_rng(0).permutation(len(p))
    excess = []
    for covariate in covariates.T:
        ordered = size[np.lexsort((tie_breaker, *covariates.T[:2], covariate))]
        excess.append((ordered[1:] * ordered[:-1]).mean() - (ordered[lag:] * ordered[:-lag]).mean())
    return float(max(excess)), float(np.sqrt(2 / len(p)))


def shared_noise(p: Floats, category: Floats) -> tuple[float, float]:
    """Return the correlation of large p-values within a category's values, and its standard error.

    Those tests are nearly all null, so a correlation points to shared noise and not to shared
    effects. The estimate is the mean product of standardised p-values over the pairs within each
    value, averaged over the values with weights of their size minus 1. Both arrays are (n_tests,).
    """
    rows = (p > _LARGE_P) & ~np.isnan(category)
    which = np.unique(category[rows], return_inverse=True)[1]
    size = np.bincount(which)
    if not rows.any() or p[rows].std() == 0 or size.max() < 2:
        return 0.0, 1.0
    deviate = (p[rows] - p[rows].mean()) / p[rows].std()
    products = np.bincount(which, deviate) ** 2 - np.bincount(which, deviate**2)
    n = (size - 1)[size > 1]  # Weighting by pairs would let the largest groups decide.
    mean = products[size > 1] / (n * (n + 1))
    return float(n @ mean / n.sum()), float(np.sqrt((2 * n / (n + 1)).sum()) / n.sum())


class LevelRatios(NamedTuple):
    """Per family, the selection ratios at the levels of a covariate."""

    p_value: Floats  # This tests the hypothesis that the ratios are equal.
    lowest: Floats
    highest: Floats


def ratios_by_level(tests: Tests, values: Floats, is_category: bool) -> LevelRatios:
    """Test whether the selection ratio k differs between the levels of a covariate.

    This is a likelihood ratio test of a common k against a k for each level. All levels share one
    form of the selection function w. Twice the log ratio is referred to χ² on n_levels − 1 degrees
    of freedom. ``values`` is an (n_tests,) array, and a number is cut at its quartiles.
    """
    from scipy.special import chdtrc

    result = LevelRatios(*np.ones((3, tests.n_families)))
    known = values[~np.isnan(values)]
    if not len(known):
        return result
    ends = known if is_category else np.quantile(known, np.arange(1, _N_LEVELS) / _N_LEVELS)
    level, example = number_cells([tests.codes, np.unique(ends).searchsorted(values)])
    size = seg.sums(level, None, len(example))
    low, high, censored = tests.known.ends()
    is_bound = np.zeros(len(level), dtype=bool) if tests.is_bound is None else tests.is_bound
    is_large = size[level] >= _FEWEST_IN_LEVEL

    def sample(x: Floats, rows: Bools) -> Sample:
        return collect(x[rows & is_large], level[rows & is_large], None, size).distinct()

    printed = Printed(
        sample((low + high) / 2, ~(is_bound | censored)),
        sample(high, is_bound),
        sample(low, censored & ~is_bound),
        replace(tests.reporting, ranges=None),
        size * (size >= _FEWEST_IN_LEVEL),
        np.ones(len(size)),
        size * np.nan,
    )
    by_family = defaultdict(list)
    for i, fit in selection.estimate(printed).fits.items():
        by_family[tests.codes[example[i]]].append(fit.log_likelihood[0])
    for g, levels in by_family.items():
        log = np.array(levels)  # The shape is (n_levels, n_forms, n_ratios).
        log_separate = log.max(axis=2).sum(axis=0)
        statistic = 2 * (log_separate.max() - log.sum(axis=0).max())
        result.p_value[g] = chdtrc(max(len(log) - 1, 1), max(statistic, 0))
        ratios = np.exp(LOG_RATIOS[log[:, log_separate.argmax()].argmax(axis=1)])
        result.lowest[g], result.highest[g] = ratios.min(), ratios.max()
    return result
