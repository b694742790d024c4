"""Pointwise bounds for the local FDR. Not in the paper.

A block of many tests gets the pivotal interval of Deng, Han and Zhang (2021),
``fit * exp(±c / sqrt(n))``. A block of few is too short for that limit, and the true curve may rise
manyfold across it. But the curve is monotone: the mean pseudo-label of any n tests to the right
bounds it above, and of any to the left below, up to a Gamma(n) / n factor.

References
----------
Deng, Han and Zhang (2021), Ann. Statist. 49, 2021-2052.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import collect
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.estimation.intervals import Pair, around, critical_z, envelope
from pdlfdr.stats.models.base import Fit
from pdlfdr.stats.models.curves import Band, Curves

# Quantiles of the pivot, simulated by tests/benchmarks/pivot.py.
PIVOT_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
PIVOT_QUANTILES = (0.59, 0.75, 0.96, 1.23, 1.42, 1.68, 2.11, 2.52, 3.03, 3.42, 4.23)
# Blocks under this size are too short for the pivot, and are bounded by so many blocks beside them.
# So are those narrower than so many rounding intervals. Chosen for the coverage at the top of the
# table, in tests/benchmarks/accuracy.py.
_FEW, _WINDOWS, _FEW_INTERVALS = 30, (1, 2, 4), 3.5


def with_band(fit: Fit, others: Sequence[Fit], level: float, inflation: Floats | None) -> Curves:
    """The curves, with bounds that also hold those of ``others``: fits under other guesses.

    ``inflation`` is how much dependence widens the interval of each block of ``fit``.
    """
    curves = fit.curves
    bands = [_of_fit(one, curves, level, inflation) for one in (fit, *others)]
    if not others:
        return replace(curves, band=bands[0])
    x = np.concatenate([band.points.x for band in bands])
    family = np.concatenate([seg.group_ids(band.points.start) for band in bands])
    points = collect(x, family, None, curves.knots.m).distinct()
    bounds = envelope(band.at(points.x, seg.group_ids(points.start)) for band in bands)
    return replace(curves, band=Band(points, *bounds))


def _of_fit(fit: Fit, main: Curves, level: float, inflation: Floats | None) -> Band:
    knots = fit.curves.knots
    observed = fit.observed
    typed = fit.censoring.typed
    family = seg.group_ids(knots.start)
    first = seg.first_indices(knots.start)
    rows = seg.differences(
        observed.rank_before(observed.locate(knots.x, family, "right"), family), first
    )
    # The tests of a rounding interval or of a "< x" are at one point, but the truth varies over it.
    coarse = seg.differences(knots.x, first) < _FEW_INTERVALS * fit.reporting.rounding_width
    if typed is not None:
        at = typed.locate(knots.x, family)
        coarse |= typed.x_at(at, family, np.nan, np.nan) == knots.x
    wider = 1.0 if inflation is None else main.in_block(inflation, knots.x, family, 1.0)
    return band(fit.curves, rows, coarse, level, wider)


def band(
    curves: Curves, rows: Floats, coarse: Bools | bool, level: float, inflation: Floats | float
) -> Band:
    """Bounds for each block of the isotonic fit, which rests on so many ``rows``."""
    from scipy.special import gammaincinv

    knots = curves.knots
    tail = (1 - level) / 2
    family = seg.group_ids(knots.start)
    block = np.arange(len(knots.x))
    pi0 = curves.pi0_estimate.value[family]
    fit = np.minimum(curves.levels, 1.0)
    pi0_margin = critical_z(level) * curves.pi0_estimate.error[family] * inflation
    n = rows / inflation**2
    weight = knots.weights()

    c = np.interp(-np.log1p(-level), -np.log1p(-np.array(PIVOT_LEVELS)), PIVOT_QUANTILES)
    lower, upper = around(fit, (c / np.sqrt(n), c / np.sqrt(n)), pi0, pi0_margin)

    few = np.flatnonzero((n < _FEW) | coarse)
    below = np.zeros(len(few))
    above = np.ones(len(few))
    for side in (-1, 1):
        tests, mass, total = np.zeros((3, len(few)))
        for distance in range(1, _WINDOWS[-1] + 1):
            other = block[few] + side * distance
            inside = (other >= knots.start[family[few]]) & (other < knots.start[family[few] + 1])
            tests += seg.pick(n, other, inside, 0.0)
            mass += seg.pick(weight, other, inside, 0.0)
            total += seg.pick(weight * curves.levels, other, inside, 0.0)
            if distance not in _WINDOWS:
                continue
            usable = tests >= 0.5
            size = np.maximum(tests, 0.5)
            margin = np.abs(np.log(gammaincinv(size, tail if side > 0 else 1 - tail) / size))
            mean = np.minimum(total / np.maximum(mass, 1e-300), 1)
            low, high = around(mean, (margin, margin), pi0[few], pi0_margin[few])
            if side > 0:
                above = np.minimum(above, np.where(usable, high, 1))
            else:
                below = np.maximum(below, low * usable)
    lower[few] = np.minimum(lower[few], below)
    upper[few] = above
    seg.scan(np.maximum, lower, knots.start)
    seg.scan(np.minimum, upper, knots.start, reverse=True)
    return Band(knots, np.minimum(lower, fit), np.clip(upper, fit, 1.0))


def null_share(fit: Fit, level: float, inflation: Floats | float) -> Pair:
    """Bounds for pi0. The lower one allows for the weak effects that were counted as nulls."""
    share = fit.pi0_estimate
    none = np.zeros(len(share.value))
    lower, upper = around(
        share.value, (none, none), share.value, critical_z(level) * share.error * inflation
    )
    return np.maximum(lower - fit.bias, lower / 2), np.minimum(upper, 1.0)
