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

_NORMALS_PER_TEST = 64  # about so many in a prior. It sizes the blocks, and changes only the time.


class Posterior(NamedTuple):
    """Sizes are in the unit of the estimate, or without one in true standard errors."""

    log_not_positive: Floats  # the log of P(effect ≤ least), which keeps a tiny one exact
    log_not_negative: Floats
    repeats_up: Floats  # the chance that a repeat is significantly positive
    repeats_down: Floats
    mean: Floats
    lower: Floats
    upper: Floats
    size: Floats  # the mean of |effect|
    sd: Floats
    estimate: Floats  # its mean, if it is known only by its range

    def wrong(self, side: Floats) -> Floats:
        """The chance that the effect is not beyond the least that counts, on this side."""
        log = np.where(side > 0, self.log_not_positive, self.log_not_negative)
        return np.asarray(np.exp(np.minimum(log, 0)))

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
    """For tests in any order. Fields that are not named are left empty.

    The tests of the families ``on_lattice`` are interpolated. That is decided by the whole family,
    so a test's result does not depend on what else is asked.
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
        out = interpolate(at_nodes, points, given.df)
    else:
        out = np.empty((len(names), len(is_range)))
        for family in np.unique(given.family[is_interpolated]):
            rows = np.flatnonzero(is_interpolated & (points.family == family))
            out[:, rows] = interpolate(at_nodes, points.take(rows), design_df(rows))
        rows = np.flatnonzero(is_direct)
        out[:, rows] = evaluate(points.take(rows), design_df(rows))
    if is_range.any():  # Many tests share each range.
        ranges = points.take(is_range)
        key = np.array([ranges.family, ranges.low, ranges.high])
        _, first, which = np.unique(key, axis=1, return_index=True, return_inverse=True)
        out[:, is_range] = evaluate(ranges.take(first), None)[:, which.ravel()]
    result = dict(zip(names, out, strict=True))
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
    """For a repeat with this standard error: its chance of success, and its estimate's bounds."""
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
    """The tests as the prior reads them. Those that are not to be shrunk are of family −1."""
    points = fitted.extent.closed(given)
    if fitted.study.design_effect is not None:  # Otherwise selection changes no posterior.
        points = fitted.study.selected(points)
    points = fitted.variances.moderate(points)
    return points._replace(family=np.where(fitted.limits.is_far(points), -1, points.family))


def _blocks(points: Points) -> Iterator[slice]:
    """Sets of tests whose normals stay in the processor's cache."""
    is_plain = points.df is None and points.low is None
    step = CHUNK // (_NORMALS_PER_TEST * (1 if is_plain else likelihood.N_NODES))
    return (slice(first, first + step) for first in range(0, len(points.t), step))
