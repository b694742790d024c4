"""What a test says of its true effect, under its family's prior: one posterior for every column."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints
from pdlfdr.stats.effects import likelihood
from pdlfdr.stats.effects.bayes import REPLICATES_AT, Block, PosteriorOptions
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.interpolation import interpolate
from pdlfdr.stats.effects.points import CELL, LARGEST_T, Points

# A prior has about this many normals. The figure sizes the blocks, and affects only the speed.
_NORMALS_PER_TEST = 64


class Posterior(NamedTuple):
    """Summaries of each test's posterior, as (n_tests,) arrays.

    Sizes are in the unit of the estimates. If only statistics were given, they are in units of the
    true standard error.
    """

    # This is log P(effect ≤ least). The log keeps a tiny probability accurate.
    log_not_positive: Floats
    log_not_negative: Floats
    repeats_up: Floats  # This is the probability that a replication is significantly positive.
    repeats_down: Floats
    mean: Floats
    lower: Floats
    upper: Floats
    size: Floats  # This is the posterior mean of |effect|.
    sd: Floats
    estimate: Floats  # This is the estimate, or its posterior mean if only its range is known.

    def wrong(self, side: Floats) -> Floats:
        """Return P(side × effect ≤ least): the probability that claiming this sign is wrong."""
        log = np.where(side > 0, self.log_not_positive, self.log_not_negative)
        return np.exp(np.minimum(log, 0))

    def repeats(self, side: Floats) -> Floats:
        """The chance that a repeat is significant, with the sign of ``side``."""
        return np.minimum(np.where(side < 0, self.repeats_down, self.repeats_up), 1)


def of(
    fitted: FittedPriors,
    given: Points,
    question: PosteriorOptions,
    on_lattice: Bools | None = None,
    fields: Collection[str] = Posterior._fields,
) -> Posterior:
    """Compute each test's posterior under its family's prior. The tests may be in any order.

    Parameters
    ----------
    fitted : FittedPriors
        The priors.
    given : Points of (n_tests,) arrays
        The tests, before their standard errors are moderated.
    question : PosteriorOptions
        The level of the interval, and the least effect that counts.
    on_lattice : (n_families,) array or None
        The families whose results are interpolated, to save time. This is decided for a whole
        family, so that a test's result does not depend on which other tests are passed.
    fields : collection of str
        The fields of ``Posterior`` to compute. The others are left empty.
    """
    points = _prepared(fitted, given)
    names = [name for name in Posterior._fields if name in fields]

    def evaluate(tests: Points, design_df: Floats | None, priors: FittedPriors = fitted) -> Floats:
        needed = likelihood.significance_threshold(REPLICATES_AT, design_df, len(tests.t))
        values = np.empty((len(names), len(tests.t)))
        for rows in _blocks(tests):
            block = Block(priors, tests.take(rows), question, needed[:, rows])
            values[:, rows] = [getattr(block, name) for name in names]
        return values

    def at_nodes(tests: Points, design_df: Floats | None) -> Floats:
        """The lattice's nodes lie up to a cell beyond the errors that were fitted."""
        extent = fitted.extent
        extent = extent._replace(
            least_log_se=extent.least_log_se - CELL, largest_log_se=extent.largest_log_se + CELL
        )
        return evaluate(tests, design_df, fitted._replace(extent=extent))

    def design_df(rows: Ints) -> Floats | None:
        return None if given.df is None else given.df[rows]

    is_range = points.is_range
    is_direct = (points.family < 0) | (True if on_lattice is None else ~on_lattice[given.family])
    is_direct, is_interpolated = is_direct & ~is_range, ~(is_direct | is_range)
    if len(is_range) and is_interpolated.all() and not np.ptp(given.family):
        table = interpolate(at_nodes, points, given.df)
    else:
        table = np.empty((len(names), len(is_range)))
        for family in np.unique(given.family[is_interpolated]):
            rows = np.flatnonzero(is_interpolated & (points.family == family))
            table[:, rows] = interpolate(at_nodes, points.take(rows), design_df(rows))
        rows = np.flatnonzero(is_direct)
        table[:, rows] = evaluate(points.take(rows), design_df(rows))
    if is_range.any():  # Many tests share each range.
        ranges = points.take(is_range)
        key = np.array([ranges.family, ranges.low, ranges.high])
        _, first, which = np.unique(key, axis=1, return_index=True, return_inverse=True)
        table[:, is_range] = evaluate(ranges.take(first), None)[:, which.ravel()]
    result = dict(zip(names, table, strict=True))
    with np.errstate(over="ignore"):
        se = np.exp(points.log_se)
        for name in result.keys() & ("mean", "lower", "upper", "size", "sd", "estimate"):
            result[name] *= se
    return Posterior(*(result.get(name, np.zeros(0)) for name in Posterior._fields))


def against(fitted: FittedPriors, given: Points, threshold: Floats) -> Floats:
    """The chances that each effect is strictly above its threshold, and strictly below it."""
    points = _prepared(fitted, given)
    limit = threshold * np.exp(-points.log_se)
    out = np.empty((2, len(limit)))
    for rows in _blocks(points):
        out[:, rows] = Block(fitted, points.take(rows)).against(limit[rows])
    return out


def of_repeat(fitted: FittedPriors, given: Points, se: Floats, level: float) -> Floats:
    """Predict a replication of each test that has the standard error ``se``.

    The rows of the (3, n_tests) result are the probability of success, and the lower and upper
    prediction limits of the new estimate. They are NaN where ``se`` is NaN.
    """
    points = _prepared(fitted, given)
    unit = np.exp(points.log_se)
    is_known = ~np.isnan(se)
    noise = np.where(is_known, se / unit, 1).clip(1 / LARGEST_T, LARGEST_T)
    out = np.empty((3, len(se)))
    for rows in _blocks(points):
        out[:, rows] = Block(fitted, points.take(rows)).repeat(noise[rows], level)
    out[1:] *= unit
    return np.where(is_known, out, np.nan)


def _prepared(fitted: FittedPriors, given: Points) -> Points:
    """Apply the fit's preprocessing to the tests. Outliers get family −1, and are not shrunk."""
    points = fitted.extent.closed(given)
    if fitted.study.design_effect is not None:  # Otherwise selection changes no posterior.
        points = fitted.study.selected(points)
    points = fitted.variances.moderate(points)
    return points._replace(family=np.where(fitted.limits.is_far(points), -1, points.family))


def _blocks(points: Points) -> Iterator[slice]:
    """Sets of tests whose normals stay in the processor's cache."""
    is_exact_z = points.df is None and points.low is None
    step = CHUNK // (_NORMALS_PER_TEST * (1 if is_exact_z else likelihood.N_NODES))
    return (slice(first, first + step) for first in range(0, len(points.t), step))
