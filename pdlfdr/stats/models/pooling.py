"""Partial pooling, by empirical Bayes. Not in the paper.

The *pool* is all the families together. A family's *signal* measures how far its density is from
uniform, relative to the pool's. Families differ most in their signal, and that one number is
estimated far better than a whole curve. So there are two steps. Each family's signal is shrunk
toward the pool's, and then its curve is shrunk toward the pooled curve with that signal.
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

# The squared distance between two curves is a mean over this many quantiles of the pool.
_GRID = 64
# The noise of a fit is simulated up to this size of family, and extrapolated beyond it.
_LARGEST_SIMULATED = 4096
# The noise is simulated at this many sizes of family, with about this many tests in all at each
# size. These numbers keep the simulation's own relative error near a tenth.
_SIZES_SIMULATED = 5
_TESTS_SIMULATED = 40_000
_FAMILIES_SIMULATED = (16, 128)  # These are the fewest and the most families at each size.
# A family keeps at least this share of the pool's signal and of its pi0, so that neither is 0.
_LEAST_KEPT = 0.1
# The squared error of a fit falls as this power of its size, as in the paper's simulations.
_DECAY = -0.6
# A family whose squared distance from the pool is over this many times its noise is taken to be
# different, and is shrunk less. Without this rule, the error is up to a fifth larger in the
# simulation "pooling" of tests/benchmarks/accuracy.py.
_OUTLIER = 3
# ``_alike`` compares counts in bins that end at these quantiles of the pool. The weight on the pool
# falls as _POWER of their misfit. With a power of 1, pooling families that are unlike each other
# did 7% worse in simulations.
_COUNT_QUANTILES = np.array([0.04, 0.12, 0.3, 0.6])
_POWER = 3


@dataclass(frozen=True)
class Pool:
    """This class holds the curve of all families together, adapted to each by scaling its signal.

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
    """This model is (1 − weight) · ``unshrunk`` + weight · ``pool``, for each family."""

    unshrunk: Curve
    pool: Pool
    weight: Floats
    # This is the weight with which each family's signal was shrunk toward the pool's. Only the
    # summary uses it.
    signal_weight: Floats | float = 1.0

    @property
    def is_stepped(self) -> bool:
        return self.unshrunk.is_stepped

    @property
    def description(self) -> tuple[str, ...]:
        return (*self.unshrunk.description, "shrunk")

    @property
    def pi0(self) -> Floats:
        return np.minimum(
            self.unshrunk.pi0 + self.weight * (self.pool.pi0 - self.unshrunk.pi0), 1.0
        )

    def at(self, t: Floats, family: Ints) -> Floats:
        weight = self.weight[family]
        mean = (1 - weight) * self.unshrunk.at(t, family) + weight * self.pool.at(t, family)
        return np.minimum(mean, 1.0)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        weight = self.weight[family]
        # The density is infinite at p = 0 if a p-value is 0. Terms of weight 0 are dropped, because
        # 0 times infinity is NaN.
        unshrunk = np.where(weight < 1, self.unshrunk.density_at(t, family), 0)
        pooled = np.where(weight > 0, self.pool.density_at(t, family), 0)
        return (1 - weight) * unshrunk + weight * pooled

    def _own_corners(self) -> list[Sample]:
        return super()._own_corners() if self.is_stepped else self.unshrunk._own_corners()

    def _shared_corners(self) -> Floats:
        return self.pool.curve.knots.x if self.is_stepped else self.unshrunk._shared_corners()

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
        return super().stored() | {"curves": self.unshrunk.stored()["curves"], "pooled": pooled}


@dataclass(frozen=True)
class Pooling(Method):
    """This method shrinks each family's fit by ``inner`` toward the curve of all families."""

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
        """Fit each family and the pool by ``inner``, and shrink each family toward the pool.

            curve = (1 − weight) · own curve + weight · adapted pooled curve

        ``_signal`` adapts the pooled curve to each family, and ``_weights`` gives the weight.
        Unless pi0 was given, the adapted curve has pi0 = 1 − signal · (1 − pooled pi0). With fewer
        than two families that have tests, nothing is shrunk.
        """
        unshrunk = fit.by_method(self.inner).curve
        sample = fit.reweighted
        if np.count_nonzero(sample.sizes) < 2:
            return unshrunk
        inner_estimator = replace(fit.estimator, method=self.inner)
        # The samples have already been weighted for selection.
        without_selection = replace(fit.reporting, selection_at=None)

        def fit_to(tests: Sample) -> Curve:
            return Fit(tests, inner_estimator, without_selection).curve

        pooled = fit_to(pool(sample))
        signal, signal_weight = _signal(sample, pooled)
        pi0 = unshrunk.pi0
        if (pi0 != pooled.pi0).any():  # If they are all equal, pi0 was given, and stays as it is.
            largest_signal = seg.ratio(1 - pooled.pi0 * _LEAST_KEPT, 1 - pooled.pi0)
            signal = np.minimum(signal, largest_signal)
            pi0 = 1 - signal * (1 - pooled.pi0)
        adapted = Pool(pooled, signal, pi0)
        weight = _weights(unshrunk, adapted, fit.reporting, fit_to)
        if not unshrunk.is_stepped:
            weight *= _alike(sample, adapted, fit.reporting)
        return Shrunk(
            unshrunk.knots,
            unshrunk.pi0_estimate,
            unshrunk=unshrunk,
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
        pooled = Smooth.load(inner, 1, load_steps(inner, 1))
        return Shrunk(
            so_far.knots,
            so_far.pi0_estimate,
            so_far.band,
            so_far.imputed,
            unshrunk=so_far,
            pool=Pool(pooled, signal, pi0),
            weight=weight,
        )


def _signal(sample: Sample, pooled: Curve) -> tuple[Floats, Floats]:
    """Return each family's signal, shrunk toward 1, and the weight that was put on 1.

    Let u = 1 − pooled local FDR. The mean of u over a family's tests is linear in the family's
    signal. With no signal it is u0, the mean over uniform p. With a signal of 1 it is u1, the mean
    over the pool. It is also the efficient score for the signal at 1. So for m tests,

        signal = 1 + (1 − weight) (mean of u − u1) / (u1 − u0)
        weight = noise / (noise + between),  where noise = var(u) / m

    ``between`` is the variance of the families' true means, from ``between_variance``. The signal
    is at least ``_LEAST_KEPT``. Both results have shape (n_families,).
    """
    m = sample.m
    count = sample.weights()
    non_null = 1 - pooled.at(sample.x, ONLY)  # Absent tests count as 0.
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
    unshrunk: Curve, pooled: Pool, reporting: Reporting, fit: Callable[[Sample], Curve]
) -> Floats:
    """Return each family's weight on the adapted pooled curve, as an (n_families,) array.

        weight = noise / (noise + between)

    ``noise`` is the mean squared error of fits to simulated families of the same size, drawn from
    the pooled distribution. ``between`` estimates the true squared distance of a family from the
    pool: it is the weighted mean, over families, of the observed distance minus what noise
    explains. A family that is much further away uses its own excess distance instead.
    """
    size = unshrunk.knots.present
    filled = size > 0
    knots = pooled.curve.knots
    grid = _quantiles(knots, (np.arange(_GRID) + 0.5) / _GRID)

    def distance(curves: Curve, centre: Callable[[Floats, Ints], Floats]) -> Floats:
        n = curves.knots.n_families
        points = np.tile(grid, n), np.arange(n).repeat(_GRID)
        gap = curves.at(*points) - centre(*points)
        squared: Floats = (gap.reshape(n, _GRID) ** 2).mean(axis=1)
        return squared

    def pooled_at(t: Floats, family: Ints) -> Floats:
        return pooled.curve.at(t, ONLY)

    capped = np.clip(size, 1, _LARGEST_SIMULATED)
    simulated_sizes = np.geomspace(capped[filled].min(), capped.max(), _SIZES_SIMULATED)
    simulated_sizes = np.unique(simulated_sizes.round().astype(int))
    errors = [
        distance(fit(_draw(knots, n, reporting)), pooled_at).mean() + 1e-300
        for n in simulated_sizes
    ]
    noise = np.exp(np.interp(np.log(capped), np.log(simulated_sizes), np.log(errors)))
    noise *= (np.maximum(size, 1) / capped) ** _DECAY

    # A family is part of the pool, and pulls the pool toward itself. Its noise therefore adds less
    # to its distance from the pool.
    observed = distance(unshrunk, pooled.at)
    expected_distance = noise * (1 - size / size.sum())
    between = max(np.average(observed - expected_distance, weights=filled * noise.min() / noise), 0)
    outlier_variance = observed - _OUTLIER * expected_distance
    weight: Floats = noise / (noise + np.maximum(between, outlier_variance))
    return np.where(filled, weight, 0.0)


def _alike(sample: Sample, pooled: Pool, reporting: Reporting) -> float:
    """Return a factor from 0 to 1 for how well the adapted pool predicts the families' counts.

    Smooth fits to small families all rely on the same prior, so they look more alike than the
    families are, and ``_weights`` would shrink too much. Raw counts have no such bias. With X² the
    chi-square of the counts in a few bins, summed over families, the factor is

        max(X² / E[X²], 1)^(−_POWER)
    """
    pooled_knots = pooled.curve.knots
    cuts = np.unique(reporting.edge(_quantiles(pooled_knots, _COUNT_QUANTILES)))[None]
    observed = np.diff(sample.count(cuts), prepend=0, append=sample.m[:, None])
    share = observed.sum(axis=0) / sample.m.sum()
    uniform = np.diff(cuts, prepend=0, append=1)
    expected = sample.m[:, None] * np.maximum(
        uniform + pooled.signal[:, None] * (share - uniform), 0
    )
    misfit = ((observed - expected) ** 2 / (expected + 0.5)).sum(axis=1)
    filled = sample.m > 0
    expected_misfit = (expected / (expected + 0.5) * (1 - share)).sum(axis=1) * (
        1 - sample.m / sample.m.sum()
    )
    misfit_ratio = misfit[filled].sum() / max(expected_misfit[filled].sum(), 1e-9)
    return float(max(misfit_ratio, 1) ** -_POWER)


def _quantiles(knots: Sample, u: Floats) -> Floats:
    rank = knots.ranks()
    return np.asarray(np.interp(u * rank[-1], np.append(0, rank), np.append(0, knots.x)))


def _draw(knots: Sample, size: int, reporting: Reporting) -> Sample:
    """Simulate families of one size from the fitted distribution, with a fixed seed."""
    n = int(np.clip(_TESTS_SIMULATED // size, *_FAMILIES_SIMULATED))
    x = reporting.edge(_quantiles(knots, np.random.default_rng(size).random(n * size)), 1)
    m = np.full(n, np.round(size * knots.m[0] / knots.present[0]))
    return collect(x, seg.group_ids(np.arange(n + 1) * size), None, m)
