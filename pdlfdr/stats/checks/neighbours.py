"""What tests with like covariates share, beyond what the model of the covariates allows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.arrays.segments import Floats, number_cells
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import density_step

# These are round figures.
_FAR = 100  # a smooth effect hardly changes over one in so many of the tests
_NEAREST_FAR = 20  # but tests are not far apart under so many places
_LARGEST_Z = 3.0  # a larger |z| counts as this, so that a few strong effects do not decide
_LARGE_P = 0.2  # above which tests are taken for nulls
_N_GROUPS = 20  # of tests of which the model expects the same
_N_LEVELS = 4  # the quantile bins of a number in which selection is measured
_FEWEST_IN_LEVEL = 200  # tests, for a step to be measured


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


class Steps(NamedTuple):
    """Per family, the selection ratios at the levels of a covariate."""

    p_value: Floats  # of their being equal
    lowest: Floats
    highest: Floats


def steps_by_level(tests: Tests, values: Floats, is_category: bool) -> Steps:
    from scipy.special import chdtrc

    n = tests.n_families
    known = values[~np.isnan(values)]
    if not len(known) or tests.reporting.selection_at is None:
        return Steps(*np.ones((3, n)))
    ends = known if is_category else np.quantile(known, np.arange(1, _N_LEVELS) / _N_LEVELS)
    group, example = number_cells([tests.codes, np.unique(ends).searchsorted(values)])
    low, high, censored = tests.known.ends()
    size = seg.sums(group, None, len(example))
    large = np.flatnonzero(size >= _FEWEST_IN_LEVEL)
    # The step is measured in the values as they were printed.
    x = (low + high)[~censored] / 2
    sample = collect(x, group[~censored], None, size)
    typed = None
    if tests.is_bound is not None and (rows := tests.is_bound & ~censored).any():
        typed = collect(high[rows], group[rows], None, size).distinct()
    reporting = replace(tests.reporting, ranges=None)
    step = density_step.measure(sample, tests.reporting.selection_at, reporting, typed, large)
    family = tests.codes[example[large]]
    precision = np.nan_to_num(1 / step.error**2)
    size = np.nan_to_num(step.size)
    mean = seg.sums(family, precision * size, n) / np.maximum(
        seg.sums(family, precision, n), 1e-300
    )
    chi2 = seg.sums(family, precision * (size - mean[family]) ** 2, n)
    df = seg.sums(family, precision > 0, n) - 1
    lowest, highest = np.exp([mean, mean])
    # Each level is drawn one error toward the mean, so that a noisy one is no extreme.
    drawn = mean[family] + np.sign(size - mean[family]) * np.fmax(
        np.abs(size - mean[family]) - step.error, 0
    )
    np.minimum.at(lowest, family, np.exp(drawn))
    np.maximum.at(highest, family, np.exp(drawn))
    return Steps(
        np.where(df > 0, chdtrc(np.maximum(df, 1), chi2), 1), np.maximum(lowest, 1), highest
    )
