"""What tests with like covariates share, beyond what the model of the covariates allows."""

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

# These are round figures.
_FAR = 100  # a smooth effect hardly changes over one in so many of the tests
_NEAREST_FAR = 20  # but tests are not far apart under so many places
_LARGEST_Z = 3.0  # a larger |z| counts as this, so that a few strong effects do not decide
_LARGE_P = 0.2  # above which tests are taken for nulls
_N_GROUPS = 20  # of tests of which the model expects the same
_N_LEVELS = 4  # the quantile bins of a number in which selection is measured
_FEWEST_IN_LEVEL = 200  # tests, for its selection to be estimated


def correlation(p: Floats, covariates: Floats, expected: Floats) -> tuple[float, float]:
    """How much more the |z| of next neighbours correlate than those further apart; and its error.

    The tests are put in the order of each covariate in turn, and the largest excess counts.
    ``expected`` is any measure of what the model expects of each test, which is taken out first.
    """
    from scipy.special import ndtri

    size = np.minimum(-ndtri(p / 2), _LARGEST_Z)
    group = np.quantile(expected, np.arange(1, _N_GROUPS) / _N_GROUPS).searchsorted(expected)
    size -= (np.bincount(group, size) / np.maximum(np.bincount(group), 1))[group]
    size /= max(size.std(), 1e-12)
    far = max(len(p) // _FAR, _NEAREST_FAR)
    if len(p) <= 2 * far:
        return 0.0, 1.0
    # Ties are broken by lot, since a table may be sorted by p.
    lot = np.empty(len(p), dtype=np.intp)
    lot[np.argsort(p)] = np.random.default_rng(0).permutation(len(p))
    excess = []
    for first in covariates.T:
        ordered = size[np.lexsort((lot, *covariates.T[:2], first))]
        excess.append((ordered[1:] * ordered[:-1]).mean() - (ordered[far:] * ordered[:-far]).mean())
    return float(max(excess)), float(np.sqrt(2 / len(p)))


def shared_noise(p: Floats, category: Floats) -> tuple[float, float]:
    """The correlation of the large p-values within a category's values; and its error.

    Those tests are nearly all null, so real effects that they share do not bring it about.
    """
    rows = (p > _LARGE_P) & ~np.isnan(category)
    which = np.unique(category[rows], return_inverse=True)[1]
    size = np.bincount(which)
    if not rows.any() or p[rows].std() == 0 or size.max() < 2:
        return 0.0, 1.0
    deviate = (p[rows] - p[rows].mean()) / p[rows].std()
    products = np.bincount(which, deviate) ** 2 - np.bincount(which, deviate**2)
    n = (size - 1)[size > 1]  # each value counts for its tests, not for its pairs
    mean = products[size > 1] / (n * (n + 1))
    return float(n @ mean / n.sum()), float(np.sqrt((2 * n / (n + 1)).sum()) / n.sum())


class LevelRatios(NamedTuple):
    """Per family, the selection ratios at the levels of a covariate."""

    p_value: Floats  # of their being equal
    lowest: Floats
    highest: Floats


def ratios_by_level(tests: Tests, values: Floats, is_category: bool) -> LevelRatios:
    """A likelihood ratio test of one k against a k for each level, with one form of w for all."""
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
        log = np.array(levels)  # level x form x ratio
        apart = log.max(axis=2).sum(axis=0)
        statistic = 2 * (apart.max() - log.sum(axis=0).max())
        result.p_value[g] = chdtrc(max(len(log) - 1, 1), max(statistic, 0))
        ratios = np.exp(LOG_RATIOS[log[:, apart.argmax()].argmax(axis=1)])
        result.lowest[g], result.highest[g] = ratios.min(), ratios.max()
    return result
