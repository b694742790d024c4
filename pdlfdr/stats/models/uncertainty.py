"""How far a fit may be off: by chance, by dependence, and by what had to be guessed.

The bounds for the local FDR are pointwise, and are not in the paper. A block of many tests gets the
pivotal interval of Deng, Han and Zhang (2021), ``fit * exp(±c / sqrt(n))``. A block of few is too
short for that limit, and the true curve may rise manyfold across it. But the curve is monotone: the
mean pseudo-label of any n tests to the right bounds it above, and of any to the left below, up to a
Gamma(n) / n factor.

References
----------
Deng, Han and Zhang (2021), Ann. Statist. 49, 2021-2052.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation.intervals import Pair, around, critical_z, envelope
from pdlfdr.stats.estimation.pi0 import Pi0Estimate, pi0_influence
from pdlfdr.stats.models.blocks import Band, Blocks
from pdlfdr.stats.models.observations import Observations

# The levels at which tests/benchmarks/pivot.py simulated the pivot, and its quantiles there.
PIVOT_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
PIVOT_QUANTILES = (0.59, 0.75, 0.96, 1.23, 1.42, 1.68, 2.11, 2.52, 3.03, 3.42, 4.23)
# The next three were chosen for the coverage at the top of the table, in
# tests/benchmarks/accuracy.py.
_FEW = 30  # a block of fewer tests is too short for the pivot
_FEW_INTERVALS = 3.5  # and so is one that spans fewer rounding intervals
_WINDOWS = (1, 2, 4)  # such a block is bounded by so many blocks beside it


class Uncertainty:
    """What the intervals of a fit rest on, each part computed when first needed.

    An *inflation* is the factor by which the dependence within clusters widens an interval.
    """

    def __init__(self, data: Observations, level: float, clusters: Clusters | None = None) -> None:
        self.data = data
        self.level = level
        self.clusters = clusters

    @property
    def _tests(self) -> Tests:
        assert self.data.tests is not None, "a table with clusters is in memory"
        return self.data.tests

    @cached_property
    def _pi0_influence(self) -> Floats:
        return pi0_influence(self.data.pi0_estimate, self._tests)

    @cached_property
    def pi0_inflation(self) -> Floats | float:
        if self.clusters is None:
            return 1.0
        return self.clusters.inflation(self._pi0_influence, self.level)

    def _block_inflation(self) -> Floats | None:
        """One factor for each block of the isotonic fit."""
        if self.clusters is None:
            return None
        knots = self.data.knots
        block = knots.nearest_above(self._tests.x, self._tests.codes)
        return self.clusters.inflation_by_block(
            self._pi0_influence, block, seg.group_ids(knots.start), self.level
        )

    @cached_property
    def extreme_selections(self) -> tuple[Selection, ...]:
        """The two ends of an estimated selection's interval, or else the selection itself."""
        if (estimate := self.data.estimate) is None:
            return (self.data.selection,)
        inflation: Floats | float = 1.0
        if self.clusters is not None:
            inflation = self.clusters.inflation(estimate.influence(self._tests), self.level)
        return estimate.extremes(self.level, inflation)

    @cached_property
    def variants(self) -> list[Observations]:
        """The data, and the same under the extremes of what had to be guessed or estimated."""
        data = self.data
        imputation = data.censoring.imputation
        selections = self.extreme_selections
        if imputation is None and len(selections) == 1:
            return [data]
        samples = [data.observed] if imputation is None else imputation.extremes()
        pi0 = "storey" if callable(data.pi0_choice) else data.pi0_choice
        return [data] + [
            Observations(observed, pi0, data.reporting, data.censoring, selection)
            for observed in samples
            for selection in selections
        ]

    @property
    def pi0_margin(self) -> Floats:
        """How far pi0 may be off by chance alone, up to the whole range."""
        pi0 = self.data.pi0_estimate
        return np.minimum(critical_z(self.level) * pi0.value * pi0.error * self.pi0_inflation, 1)

    def pi0_bounds(self) -> Pair:
        return envelope(_pi0_bounds(data, self.level, self.pi0_inflation) for data in self.variants)

    def band(self) -> Band:
        """Bounds for the local FDR that hold those of all the ``variants``."""
        main = Blocks(self.data.knots, self.data.pi0_estimate.value)
        inflation = self._block_inflation()
        bands = [_band_of(data, main, self.level, inflation) for data in self.variants]
        if len(bands) == 1:
            return bands[0]
        x = np.concatenate([band.points.x for band in bands])
        family = np.concatenate([seg.group_ids(band.points.start) for band in bands])
        points = collect(x, family, None, main.knots.m).distinct()
        bounds = envelope(band.at(points.x, seg.group_ids(points.start)) for band in bands)
        return Band(points, *bounds)


def _band_of(data: Observations, main: Blocks, level: float, inflation: Floats | None) -> Band:
    knots = data.knots
    observed = data.observed
    typed = data.censoring.typed
    family = seg.group_ids(knots.start)
    first = seg.first_indices(knots.start)
    rows = seg.differences(
        observed.rank_before(observed.locate(knots.x, family, "right"), family), first
    )
    # The tests of a rounding interval or of a "< x" are at one point, but the truth varies over it.
    coarse = seg.differences(knots.x, first) < _FEW_INTERVALS * data.reporting.rounding_width
    if typed is not None:
        at = typed.locate(knots.x, family)
        coarse |= typed.x_at(at, family, np.nan, np.nan) == knots.x
    wider = 1.0 if inflation is None else main.in_block(inflation, knots.x, family, 1.0)
    return band(knots, data.pi0_estimate, rows, coarse, level, wider)


def band(
    knots: Sample,
    share: Pi0Estimate,
    rows: Floats,
    coarse: Bools | bool,
    level: float,
    inflation: Floats | float,
) -> Band:
    """Bounds for each block of the isotonic fit, which rests on so many ``rows``."""
    from scipy.special import gammaincinv

    tail = (1 - level) / 2
    family = seg.group_ids(knots.start)
    block = np.arange(len(knots.x))
    pi0 = share.value[family]
    levels = Blocks(knots, share.value).levels
    fit = np.minimum(levels, 1.0)
    pi0_margin = critical_z(level) * share.error[family] * inflation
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
            total += seg.pick(weight * levels, other, inside, 0.0)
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


def _pi0_bounds(data: Observations, level: float, inflation: Floats | float) -> Pair:
    """Bounds for pi0. The lower one allows for the weak effects that were counted as nulls."""
    share = data.pi0_estimate
    none = np.zeros(len(share.value))
    lower, upper = around(
        share.value, (none, none), share.value, critical_z(level) * share.error * inflation
    )
    return np.maximum(lower - data.bias, lower / 2), np.minimum(upper, 1.0)
