"""Fitted local FDR curves, one per family."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.messages import check_size
from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import gauss
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.estimation import isotonic, smooth
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.smooth import NODES

_EXACT = Reporting()


@dataclass(frozen=True)
class Curves:
    """The isotonic fit, and the smooth density at ``nodes`` if that method was asked for.

    With ``pooled``, each family's own curve is pulled toward that of all families together.
    """

    knots: Sample
    pi0_estimate: Pi0Estimate
    density: Floats | None = None
    nodes: Floats = field(default_factory=lambda: NODES)
    pooled: Pooled | None = None
    band: Band | None = None
    shrink_weight: Floats | None = None  # that of the unadapted pooled curve
    # With covariates, each family's model; None if it has no tests. ``at`` is then the pooled
    # curve.
    models: tuple[Regression | None, ...] | None = None

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported, which is shrunk along with the curve."""
        own = self.pi0_estimate.value
        if self.pooled is None:
            return own
        return np.minimum(own + self.pooled.weight * (self.pooled.pi0 - own), 1.0)

    @cached_property
    def levels(self) -> Floats:
        """The isotonic fit in each block, before the cap at 1."""
        return isotonic.pseudo_labels(self.knots, self.pi0_estimate.value)

    def in_block(self, values: Floats, t: Floats, family: Ints, beyond: float) -> Floats:
        """The value of the block that holds each ``t``."""
        position = self.knots.locate(t, family)
        return seg.pick(values, position, position < self.knots.start[family + 1], beyond)

    def steps_at(self, t: Floats, family: Ints) -> Floats:
        """The family's own isotonic local FDR."""
        levels = np.minimum(self.levels, 1.0)
        if self.knots.n_families != 1:
            return self.in_block(levels, t, family, 1.0)
        levels = np.concatenate([levels, [1.0]])
        x = self.knots.x
        if len(t) < buckets.WORTHWHILE:
            return levels[x.searchsorted(t)]
        return buckets.look_up(t, x, lambda some: levels[x.searchsorted(some)])

    def at(self, t: Floats, family: Ints) -> Floats:
        """The local FDR at each ``t``. ``family`` is as long as ``t``, or of length 1."""
        if self.density is None:
            own = self.steps_at(t, family)
        else:
            own = np.minimum(self.pi0_estimate.value[family] / self._own_density(t, family), 1.0)
        if self.pooled is None:
            return own
        weight = self.pooled.weight[family]
        return np.minimum((1 - weight) * own + weight * self.pooled.at(t, family), 1.0)

    def of(self, tests: Tests) -> Floats:
        """Each test's local FDR: the curve at its p-value, or its mean over the test's range."""
        if self.models is not None:
            return self._by_covariates(tests)
        return tests.known.mean_of_curve(self)

    def with_rows(self, tests: Tests) -> Iterator[tuple[Regression, Ints, Floats]]:
        """The model of each family that has one, with the positions and covariates of its tests."""
        assert self.models is not None
        assert tests.covariates is not None
        for model, rows in zip(self.models, tests.by_family(), strict=True):
            if model is not None:
                yield model, np.arange(len(tests.x))[rows], tests.covariates.values[rows]

    def _by_covariates(self, tests: Tests) -> Floats:
        values = np.ones(len(tests.x))
        low, high, censored = tests.known.ends()
        for model, rows, x in self.with_rows(tests):
            values[rows] = model.at(x, high[rows])
            some = rows[wide := low[rows] < high[rows]]
            values[some] = model.over(x[wide], low[some], high[some], censored[some])
        return values

    def prior_null(self, tests: Tests) -> Floats:
        """The share of nulls among the tests with each one's covariates."""
        values = np.ones(len(tests.x))
        for model, rows, x in self.with_rows(tests):
            values[rows] = model.prior_null(x)
        return values

    def mean_over(self, low: Floats, high: Floats, family: Ints) -> Floats:
        """The mean local FDR over each range (low, high]; where they are equal, its value there."""
        values = self.at(high, family)
        wide = np.flatnonzero(low < high)
        low = low[wide]
        high = high[wide]
        family = family[wide]
        corners = self.corners()
        owner = seg.group_ids(corners.start)
        first = seg.first_indices(corners.start)
        before = np.roll(corners.x, 1)
        before[first] = 0
        # Areas are kept as logarithms, since a width of 1e-300 times its local FDR would underflow.
        with np.errstate(divide="ignore", invalid="ignore"):
            pieces = np.log(self._gauss(before, corners.x, owner)) + np.log(corners.x - before)
            area = seg.scan(np.logaddexp, pieces, corners.start)

            def up_to(t: Floats) -> Floats:
                """The area from 0 to t, over the width of the range."""
                last = corners.locate(t, family) - 1
                start = corners.x_at(last, family, 0.0, 0.0)
                inside = last >= corners.start[family]
                whole = np.exp(seg.pick(area, last, inside, -np.inf) - np.log(high - low))
                return np.asarray(
                    whole + self._gauss(start, t, family) * ((t - start) / (high - low))
                )

            mean = up_to(high) - up_to(low)
        values[wide] = np.clip(mean, self.at(np.nextafter(low, 1), family), values[wide])
        return values

    def _gauss(
        self, low: Floats, high: Floats, family: Ints, reporting: Reporting = _EXACT
    ) -> Floats:
        """The mean between two corners, where a curve is constant or a power of p.

        Gauss's rule is exact for steps, and good to about six digits otherwise.
        """
        n = 1 if self.density is None else 6
        return gauss(lambda t: self.at(reporting.edge(t, 1), family), low, high, n)

    def bounds_at(self, t: Floats, family: Ints) -> tuple[Floats, Floats]:
        """The band, stretched if need be to hold the estimate."""
        assert self.band is not None
        lower, upper = self.band.at(t, family)
        estimate = self.at(t, family)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def is_beyond(self, t: Floats, family: Ints) -> Bools:
        """Which p-values lie among a family's absent tests, of which nothing is known."""
        knots = self.knots
        return (knots.m - knots.present > 0.5)[family] & (t > knots.largest[family])

    def _own_density(self, t: Floats, family: Ints) -> Floats:
        if self.density is not None:
            return smooth.density_at(self.density, self.nodes, t, family)
        return seg.ratio(
            self.pi0_estimate.value[family], self.in_block(self.levels, t, family, np.inf)
        )

    def density_at(self, t: Floats, family: Ints) -> Floats:
        """The fitted density of the p-values."""
        own = self._own_density(t, family)
        if self.pooled is None:
            return own
        weight = self.pooled.weight[family]
        pooled = self.pooled.density_at(t, family)
        # The density is infinite at p = 0 if that occurs, and 0 times infinity is no number.
        own = np.where(weight < 1, own, 0)
        pooled = np.where(weight > 0, pooled, 0)
        return (1 - weight) * own + weight * pooled

    def corners(self) -> Sample:
        """The p-values that describe each curve: the ends of its steps, or its nodes."""
        knots = self.knots
        if self.density is not None:
            x = np.zeros(0)
            family = np.zeros(0, dtype=np.intp)
            shared = self.nodes
        else:
            x = knots.x
            family = seg.group_ids(knots.start)
            shared = np.zeros(0) if self.pooled is None else self.pooled.curves.knots.x
        if self.band is not None and self.density is None:
            x = np.append(x, self.band.points.x)
            family = np.append(family, seg.group_ids(self.band.points.start))
        filled = np.flatnonzero(knots.sizes)
        size = len(x) + len(shared) * len(filled)
        remedy = "Call predict at the p-values you need."
        check_size(size, knots.present.sum(), "The table of curves", remedy)
        x = np.concatenate([x, np.tile(shared, len(filled))])
        family = np.concatenate([family, filled.repeat(len(shared))])
        x = np.where(self.is_beyond(x, family), knots.largest[family], x)
        return collect(x, family, None, knots.m).distinct()

    def integral(self, reporting: Reporting) -> Floats:
        """Each family's mean local FDR over a uniform p, rounded as ``reporting`` says."""
        corners = self.corners()
        n = self.knots.n_families
        lattice = (
            np.arange(0, 1, reporting.rounding_width)
            if reporting.rounding_width >= 1e-3
            else np.zeros(0)
        )
        shared = np.append(reporting.edge(lattice, 1), 1.0)
        x = np.append(corners.x, np.tile(shared, n))
        family = np.append(seg.group_ids(corners.start), np.arange(n).repeat(len(shared)))
        ends = collect(x, family, None, self.knots.m).distinct()
        family = seg.group_ids(ends.start)
        width = seg.differences(ends.x, seg.first_indices(ends.start))
        return seg.sums(family, self._gauss(ends.x - width, ends.x, family, reporting) * width, n)

    def mean_between(self, bound: float, end: float, g: int) -> float:
        """The mean local FDR in a range, under the fitted distribution of family ``g``."""
        knots = self.knots.families(g, g + 1)
        u = (np.arange(1000) + 0.5) / 1000
        if knots.largest[0] > bound:
            x = np.append(0, knots.x)
            rank = np.append(0, knots.ranks())
            below, last = np.interp([bound, end], x, rank)
            t = np.interp(below + u * (last - below), rank, x)
        else:
            t = bound + u * (end - bound)
        return float(self.at(t, np.array([g])).mean())


@dataclass(frozen=True)
class Pooled:
    """The curve of all families together, adapted to each by scaling its signal.

    A family with ``signal`` s has the density ``1 + s (f - 1)``, where f is the pooled one.
    ``weight`` is the share of that curve in the family's result.
    """

    curves: Curves
    signal: Floats
    pi0: Floats
    weight: Floats

    def density_at(self, t: Floats, family: Ints) -> Floats:
        with np.errstate(over="ignore"):
            return np.maximum(1 + self.signal[family] * (self.curves.density_at(t, ONLY) - 1), 0)

    def at(self, t: Floats, family: Ints) -> Floats:
        return np.minimum(seg.ratio(self.pi0[family], self.density_at(t, family)), 1.0)


class Band(NamedTuple):
    """Bounds for the true curve: steps that never fall, each up to and including its point."""

    points: Sample
    lower: Floats
    upper: Floats

    def at(self, t: Floats, family: Ints) -> tuple[Floats, Floats]:
        position = self.points.locate(t, family)
        end = self.points.start[family + 1]
        lower = seg.pick(
            self.lower, np.minimum(position, end - 1), self.points.sizes[family] > 0, 0.0
        )
        return lower, seg.pick(self.upper, position, position < end, 1.0)
