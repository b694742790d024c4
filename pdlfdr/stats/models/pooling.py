"""Partial pooling, by empirical Bayes. Not in the paper.

Families differ most in how much signal they hold, and that one number is estimated far better than
a whole curve. So there are two steps: each family's amount of signal is pulled toward the pool's,
and its curve toward the pooled curve with that amount of signal.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect, pool
from pdlfdr.stats.arrays.segments import ONLY, Floats, Ints
from pdlfdr.stats.estimation.intervals import between_variance
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.integrals import mean_over
from pdlfdr.stats.models.method import Description, Fit, Method
from pdlfdr.stats.models.mixture import Smooth
from pdlfdr.stats.models.model import Levels, SummaryColumns, Totals
from pdlfdr.stats.models.step_function import load_steps
from pdlfdr.stats.models.stored import Json, numbers, require
from pdlfdr.stats.models.uncertainty import Uncertainty

# The squared distance between two curves is the mean over so many quantiles of the pool.
_GRID = 64
# The noise of a fit is simulated up to this size of family, and extrapolated beyond it.
_LARGEST_SIMULATED = 4096
# It is simulated at so many sizes, each with about so many tests in all, in so many families at
# least and at most. These keep the simulation's own error near a tenth.
_SIZES_SIMULATED = 5
_TESTS_SIMULATED = 40_000
_FAMILIES_SIMULATED = (16, 128)  # least and most
# A family keeps this share of the pool's signal and of its pi0, so that neither is 0.
_LEAST_KEPT = 0.1
# The rate at which the squared error falls with size, from the paper's simulations.
_DECAY = -0.6
# A family this many times further from the pool than noise explains is taken to be different.
# Without that rule the error is up to a fifth larger, in "pooling" of tests/benchmarks/accuracy.py.
_OUTLIER = 3
# Counts are compared between these quantiles of the pool, and the weight on the pool falls with
# this power of their misfit. With a power of 1, pooling unlike families loses 7%.
_SHARES = np.array([0.04, 0.12, 0.3, 0.6])
_POWER = 3


@dataclass(frozen=True)
class Pool:
    """The curve of all families together, adapted to each by scaling its signal.

    A family with ``signal`` s has the density ``1 + s (f - 1)``, where f is the pooled one.
    """

    curve: Curve
    signal: Floats
    pi0: Floats

    def density_at(self, t: Floats, family: Ints) -> Floats:
        with np.errstate(over="ignore"):
            return np.maximum(1 + self.signal[family] * (self.curve.density_at(t, ONLY) - 1), 0)

    def at(self, t: Floats, family: Ints) -> Floats:
        return np.minimum(seg.ratio(self.pi0[family], self.density_at(t, family)), 1.0)


@dataclass(frozen=True, kw_only=True)
class Shrunk(Curve):
    """Each family's ``own`` curve, pulled toward the ``pool`` with its ``weight``."""

    own: Curve
    pool: Pool
    weight: Floats
    # The weight on the pool's own amount of signal, in each family's. Only the summary reads it.
    signal_weight: Floats | float = 1.0

    @property
    def is_stepped(self) -> bool:
        return self.own.is_stepped

    @property
    def description(self) -> tuple[str, ...]:
        return (*self.own.description, "shrunk")

    @property
    def pi0(self) -> Floats:
        return np.minimum(self.own.pi0 + self.weight * (self.pool.pi0 - self.own.pi0), 1.0)

    def at(self, t: Floats, family: Ints) -> Floats:
        weight = self.weight[family]
        mean = (1 - weight) * self.own.at(t, family) + weight * self.pool.at(t, family)
        return np.minimum(mean, 1.0)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        weight = self.weight[family]
        # The density is infinite at p = 0 if that occurs, and 0 times infinity is no number.
        own = np.where(weight < 1, self.own.density_at(t, family), 0)
        pooled = np.where(weight > 0, self.pool.density_at(t, family), 0)
        return (1 - weight) * own + weight * pooled

    def _own_corners(self) -> list[Sample]:
        return super()._own_corners() if self.is_stepped else self.own._own_corners()

    def _shared_corners(self) -> Floats:
        return self.pool.curve.knots.x if self.is_stepped else self.own._shared_corners()

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        table = super().summary(totals, levels, uncertainty)
        weight = np.where(self.knots.m > 0, self.signal_weight * self.weight, np.nan)
        return table | {"shrink_weight": weight}

    def stored(self) -> dict[str, Json]:
        pooled = {
            "curves": self.pool.curve.stored()["curves"],
            "signal": self.pool.signal.tolist(),
            "pi0": self.pool.pi0.tolist(),
            "weight": self.weight.tolist(),
        }
        return super().stored() | {"curves": self.own.stored()["curves"], "pooled": pooled}


@dataclass(frozen=True)
class Pooling(Method):
    """Another method, with each family pulled toward the curve of all families together."""

    inner: Method

    @property
    def pools(self) -> bool:
        return True

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return cls(so_far) if options["shrink"] else so_far

    def pi0_estimate(self, fit: Fit) -> Pi0Estimate:
        return fit.by_method(self.inner).pi0_estimate

    def describe(self) -> Description:
        return self.inner.describe()._replace(families="shrinking each family toward all")

    def fit(self, fit: Fit) -> Curve:
        own = fit.by_method(self.inner).curve
        sample = fit.reweighted
        if np.count_nonzero(sample.sizes) < 2:
            return own
        alone = replace(fit.estimator, method=self.inner)
        weighted = replace(fit.reporting, selection_at=None)  # the samples are reweighted already

        def fit_to(other: Sample) -> Curve:
            return Fit(other, alone, weighted).curve

        together = fit_to(pool(sample))
        signal, signal_weight = _signal(sample, together)
        pi0 = own.pi0
        if (pi0 != together.pi0).any():  # pi0 was not given
            most = seg.ratio(1 - together.pi0 * _LEAST_KEPT, 1 - together.pi0)
            signal = np.minimum(signal, most)
            pi0 = 1 - signal * (1 - together.pi0)
        adapted = Pool(together, signal, pi0)
        weight = _weights(own, adapted, fit.reporting, fit_to)
        if not own.is_stepped:
            weight *= _alike(sample, adapted, fit.reporting)
        return Shrunk(
            own.knots,
            own.pi0_estimate,
            own=own,
            pool=adapted,
            weight=weight,
            signal_weight=signal_weight,
        )

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        if (stored := document["pooled"]) is None:
            return so_far
        weight, pi0 = (numbers(stored[name], n_families, name, 1) for name in ("weight", "pi0"))
        signal = numbers(stored["signal"], n_families, "signal")
        require((signal > 0) & (pi0 > 0), "pooled curve")
        inner = {"curves": stored["curves"], "band": None, "bounds": None}
        together = Smooth.load(inner, 1, load_steps(inner, 1))
        return Shrunk(
            so_far.knots,
            so_far.pi0_estimate,
            so_far.band,
            so_far.imputed,
            own=so_far,
            pool=Pool(together, signal, pi0),
            weight=weight,
        )


def _signal(sample: Sample, pooled: Curve) -> tuple[Floats, Floats]:
    """Each family's signal relative to the pool's, shrunk toward 1; and the weight on that 1.

    The mean pooled local FDR of a family's tests is linear in its signal: at none it is the mean
    over uniform p, and at 1 the mean over the pool. It is also the efficient score at 1.
    """
    m = sample.m
    count = sample.weights()
    non_null = 1 - pooled.at(sample.x, ONLY)  # absent tests count as 0
    total = seg.sums(seg.group_ids(sample.start), count * non_null, len(m))
    mean = total.sum() / m.sum()
    variance = count @ non_null**2 / m.sum() - mean**2
    slope = mean - (1 - mean_over(pooled, np.zeros(1), np.ones(1), ONLY)[0])
    if min(variance, slope) < 1e-12:
        return np.ones(len(m)), np.ones(len(m))

    gap = total / np.maximum(m, 1) - mean
    between = between_variance(gap, m / variance)
    noise = variance / np.maximum(m, 1)
    weight = np.where(m > 0, noise / (noise + between), 1.0)
    return np.maximum(1 + (1 - weight) * gap / slope, _LEAST_KEPT), weight


def _weights(
    own: Curve, pooled: Pool, reporting: Reporting, fit: Callable[[Sample], Curve]
) -> Floats:
    """``noise / (noise + between)``, the weight on the adapted pooled curve.

    The noise is the mean squared error of fits to families of the same size drawn from the
    pooled distribution. The spread is what the real families' distance from the pool exceeds it by.
    """
    size = own.knots.present
    filled = size > 0
    knots = pooled.curve.knots
    grid = _quantiles(knots, (np.arange(_GRID) + 0.5) / _GRID)

    def distance(curves: Curve, centre: Callable[[Floats, Ints], Floats]) -> Floats:
        n = curves.knots.n_families
        points = np.tile(grid, n), np.arange(n).repeat(_GRID)
        gap = curves.at(*points) - centre(*points)
        squared: Floats = (gap.reshape(n, _GRID) ** 2).mean(axis=1)
        return squared

    def plain(t: Floats, family: Ints) -> Floats:
        return pooled.curve.at(t, ONLY)

    capped = np.clip(size, 1, _LARGEST_SIMULATED)
    ladder = np.geomspace(capped[filled].min(), capped.max(), _SIZES_SIMULATED)
    ladder = np.unique(ladder.round().astype(int))
    errors = [distance(fit(_draw(knots, n, reporting)), plain).mean() + 1e-300 for n in ladder]
    noise = np.exp(np.interp(np.log(capped), np.log(ladder), np.log(errors)))
    noise *= (np.maximum(size, 1) / capped) ** _DECAY

    # A family is part of the pool, so its own noise shows only in part.
    observed = distance(own, pooled.at)
    visible = noise * (1 - size / size.sum())
    between = max(np.average(observed - visible, weights=filled * noise.min() / noise), 0)
    apart = observed - _OUTLIER * visible
    weight: Floats = noise / (noise + np.maximum(between, apart))
    return np.where(filled, weight, 0.0)


def _alike(sample: Sample, pooled: Pool, reporting: Reporting) -> float:
    """From 0 to 1: how well the adapted pooled curve accounts for the families' raw counts.

    Smooth fits to small families lean on one prior, so they look more alike than the families are,
    and the distance between them understates the spread. Counts do not.
    """
    everything = pooled.curve.knots
    cuts = np.unique(reporting.edge(_quantiles(everything, _SHARES)))[None]
    seen = np.diff(sample.count(cuts), prepend=0, append=sample.m[:, None])
    share = seen.sum(axis=0) / sample.m.sum()
    uniform = np.diff(cuts, prepend=0, append=1)
    expected = sample.m[:, None] * np.maximum(
        uniform + pooled.signal[:, None] * (share - uniform), 0
    )
    misfit = ((seen - expected) ** 2 / (expected + 0.5)).sum(axis=1)
    filled = sample.m > 0
    usual = (expected / (expected + 0.5) * (1 - share)).sum(axis=1) * (
        1 - sample.m / sample.m.sum()
    )
    excess = misfit[filled].sum() / max(usual[filled].sum(), 1e-9)
    return float(max(excess, 1) ** -_POWER)


def _quantiles(knots: Sample, u: Floats) -> Floats:
    rank = knots.ranks()
    return np.asarray(np.interp(u * rank[-1], np.append(0, rank), np.append(0, knots.x)))


def _draw(knots: Sample, size: int, reporting: Reporting) -> Sample:
    """Families of one size from the fitted distribution. The seed is fixed: results repeat."""
    n = int(np.clip(_TESTS_SIMULATED // size, *_FAMILIES_SIMULATED))
    x = reporting.edge(_quantiles(knots, np.random.default_rng(size).random(n * size)), 1)
    m = np.full(n, np.round(size * knots.m[0] / knots.present[0]))
    return collect(x, seg.group_ids(np.arange(n + 1) * size), None, m)
