"""Confidence intervals that allow for chance, dependence, censoring and estimated selection.

The bounds for the local FDR are pointwise, and are not in the paper. A block of n tests in the
isotonic fit gets the pivotal interval of Deng, Han and Zhang (2021), ``fit * exp(±c / sqrt(n))``.

That interval is asymptotic, and fails in a short block, across which the true curve may rise many
times over. A short block is bounded through its neighbours instead. The true curve is monotone, so
the mean pseudo-label of any n tests to the right is an upper bound, and the mean of any n tests to
the left is a lower bound, each up to a random factor of Gamma(n) / n.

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

# The constant c of the pivotal interval was simulated by tests/benchmarks/pivot.py. These are the
# confidence levels, and the value of c at each.
PIVOT_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
PIVOT_QUANTILES = (0.59, 0.75, 0.96, 1.23, 1.42, 1.68, 2.11, 2.52, 3.03, 3.42, 4.23)
# The next three were chosen so that the intervals cover the truth at the smallest p-values, in the
# simulations of tests/benchmarks/accuracy.py.
_FEW = 30  # A block of fewer tests is too short for the pivotal interval.
_FEW_INTERVALS = 3.5  # So is a block that spans fewer rounding intervals than this.
_WINDOWS = (1, 2, 4)  # A short block is bounded using these numbers of blocks on each side.


class Uncertainty:
    """This class computes the ingredients of a fit's intervals, each when first needed.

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
        """Return the inflation of each block of the isotonic fit, or None without clusters."""
        if self.clusters is None:
            return None
        knots = self.data.knots
        block = knots.nearest_above(self._tests.x, self._tests.codes)
        return self.clusters.inflation_by_block(
            self._pi0_influence, block, seg.group_ids(knots.start), self.level
        )

    @cached_property
    def extreme_selections(self) -> tuple[Selection, ...]:
        """Return the two ends of an estimated selection's interval, or else the
        selection itself.
        """
        if (estimate := self.data.estimate) is None:
            return (self.data.selection,)
        inflation: Floats | float = 1.0
        if self.clusters is not None:
            inflation = self.clusters.inflation(estimate.influence(self._tests), self.level)
        return estimate.extremes(self.level, inflation)

    @cached_property
    def variants(self) -> list[Observations]:
        """Return the data, followed by their variants under extreme assumptions.

        The variants combine the two extreme placements of the censored tests with the two ends of
        the interval of an estimated selection. An interval must cover the intervals of them all.
        """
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
        """Return the half-width of pi0's interval from sampling error alone, capped at 1."""
        pi0 = self.data.pi0_estimate
        return np.minimum(critical_z(self.level) * pi0.value * pi0.error * self.pi0_inflation, 1)

    def pi0_bounds(self) -> Pair:
        return envelope(_pi0_bounds(data, self.level, self.pi0_inflation) for data in self.variants)

    def band(self) -> Band:
        """Return bounds for the local FDR that hold those of all the ``variants``."""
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
    """Return the band of one variant. ``inflation`` is given for the blocks of ``main``."""
    knots = data.knots
    observed = data.observed
    typed = data.censoring.typed
    family = seg.group_ids(knots.start)
    first = seg.first_indices(knots.start)
    rows = seg.differences(
        observed.rank_before(observed.locate(knots.x, family, "right"), family), first
    )
    # The tests of one rounding interval, or of one "< x", are analysed at a single point, although
    # the true curve varies over their range. Blocks that consist of few such points count as short.
    coarse = seg.differences(knots.x, first) < _FEW_INTERVALS * data.reporting.rounding_width
    if typed is not None:
        at = typed.locate(knots.x, family)
        coarse |= typed.x_at(at, family, np.nan, np.nan) == knots.x
    block_inflation = 1.0 if inflation is None else main.in_block(inflation, knots.x, family, 1.0)
    return band(knots, data.pi0_estimate, rows, coarse, level, block_inflation)


def band(
    knots: Sample,
    share: Pi0Estimate,
    rows: Floats,
    coarse: Bools | bool,
    level: float,
    inflation: Floats | float,
) -> Band:
    """Return confidence bounds for the local FDR in each block of the isotonic fit.

    The module's docstring gives the intervals for long and for short blocks, in which n is
    ``rows / inflation**2``. The margin of pi0 is added in quadrature on the log scale. Finally the
    bounds are made monotone, and widened if need be to hold the fit.

    Parameters
    ----------
    knots : Sample with the last point of each of the n_blocks blocks
    share : each family's estimate of pi0
    rows : (n_blocks,) array of the number of rows in each block
    coarse : (n_blocks,) array that marks the blocks to treat as short, whatever their rows
    level : the confidence level
    inflation : (n_blocks,) array, or a number, by which dependence widens the intervals
    """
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

    short = np.flatnonzero((n < _FEW) | coarse)
    below = np.zeros(len(short))
    above = np.ones(len(short))
    dependence_sd = np.sqrt(rows * (inflation**2 - 1))
    for side in (-1, 1):
        n_rows, shared_sd, mass, total = np.zeros((4, len(short)))
        for distance in range(1, _WINDOWS[-1] + 1):
            neighbour = block[short] + side * distance
            inside = (neighbour >= knots.start[family[short]]) & (
                neighbour < knots.start[family[short] + 1]
            )
            n_rows += seg.pick(rows, neighbour, inside, 0.0)
            shared_sd += seg.pick(dependence_sd, neighbour, inside, 0.0)
            mass += seg.pick(weight, neighbour, inside, 0.0)
            total += seg.pick(weight * levels, neighbour, inside, 0.0)
            if distance not in _WINDOWS:
                continue
            # Neighbouring blocks may hold the same clusters, so the parts of their counts' SDs that
            # come from dependence are added in full.
            n_in_window = n_rows**2 / np.maximum(n_rows + shared_sd**2, 1e-300)
            usable = n_in_window >= 0.5
            size = np.maximum(n_in_window, 0.5)
            margin = np.abs(np.log(gammaincinv(size, tail if side > 0 else 1 - tail) / size))
            mean = np.minimum(total / np.maximum(mass, 1e-300), 1)
            low, high = around(mean, (margin, margin), pi0[short], pi0_margin[short])
            if side > 0:
                above = np.minimum(above, np.where(usable, high, 1))
            else:
                below = np.maximum(below, low * usable)
    lower[short] = np.minimum(lower[short], below)
    upper[short] = above
    seg.scan(np.maximum, lower, knots.start)
    seg.scan(np.minimum, upper, knots.start, reverse=True)
    return Band(knots, np.minimum(lower, fit), np.clip(upper, fit, 1.0))


def _pi0_bounds(data: Observations, level: float, inflation: Floats | float) -> Pair:
    """Return bounds for pi0, which are pi0 · exp(±z · standard error · inflation) at first.

    Weak effects are counted as nulls, so the lower bound is then reduced by the estimated bias,
    though by no more than half. The upper bound is capped at 1.
    """
    pi0 = data.pi0_estimate
    no_margin = np.zeros(len(pi0.value))
    lower, upper = around(
        pi0.value, (no_margin, no_margin), pi0.value, critical_z(level) * pi0.error * inflation
    )
    return np.maximum(lower - data.bias, lower / 2), np.minimum(upper, 1.0)
