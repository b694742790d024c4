"""Partial pooling, by empirical Bayes. Not in the paper.

Families differ most in how much signal they hold, and that one number is estimated far better than
a whole curve. So there are two steps: each family's amount of signal is pulled toward the pool's,
and its curve toward the pooled curve with that amount of signal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect, pool
from pdlfdr.stats.arrays.segments import ONLY, Floats, Ints
from pdlfdr.stats.estimation.intervals import between_variance
from pdlfdr.stats.models.curves import Curves, Pooled

# Distances between curves are taken at so many quantiles, and noise is simulated up to this size.
_GRID, _LARGEST_SIMULATED = 64, 4096
# A family keeps this share of the pool's signal, and of its pi0, so that no density or pi0 is 0.
_LEAST_SIGNAL, _LEAST_PI0 = 0.01, 0.1
# The rest were chosen on the families of "pooling" in tests/benchmarks/accuracy.py.
# A family this many times further from the pool than noise explains is taken to be different.
_OUTLIER = 3
# The rate at which the squared error falls with size, from the paper's simulations.
_DECAY = -0.6
# Under this size the noise is far from normal, and among many families some would seem so by
# chance.
_SMALLEST_OUTLIER = 30
# The pool's quantiles at which counts are compared.
_SHARES = np.array([0.04, 0.12, 0.3, 0.6])
# Counts may stray this many times further than noise explains; then the weight falls steeply.
_SLACK, _POWER = 1.1, 3


def shrink(
    sample: Sample, own: Curves, reporting: Reporting, fit: Callable[[Sample], Curves]
) -> Curves:
    """The shrunk curves."""
    curves = fit(pool(sample))
    signal, first = _signal(sample, curves)
    share = curves.pi0_estimate.value
    if (own.pi0_estimate.value == share).all():  # pi0 was given
        pooled = Pooled(curves, signal, own.pi0_estimate.value, first)
    else:
        signal = np.minimum(
            signal, seg.ratio(1 - share * _LEAST_PI0, 1 - share)
        )  # keep pi0 well above 0
        pooled = Pooled(curves, signal, 1 - signal * (1 - share), first)
    second = _weights(own, pooled, reporting, fit)
    if own.density is not None:
        second *= _alike(sample, pooled, reporting)
    return replace(own, pooled=replace(pooled, weight=second), shrink_weight=first * second)


def _signal(sample: Sample, pooled: Curves) -> tuple[Floats, Floats]:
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
    slope = mean - np.mean(1 - pooled.at((np.arange(4096) + 0.5) / 4096, ONLY))
    if min(variance, slope) < 1e-12:
        return np.ones(len(m)), np.ones(len(m))

    gap = total / np.maximum(m, 1) - mean
    between = between_variance(gap, m / variance)
    noise = variance / np.maximum(m, 1)
    own = (gap**2 - _OUTLIER**2 * noise) * (m >= _SMALLEST_OUTLIER)
    weight = np.where(m > 0, noise / (noise + np.maximum(between, own)), 1.0)
    return np.maximum(1 + (1 - weight) * gap / slope, _LEAST_SIGNAL), weight


def _weights(
    own: Curves, pooled: Pooled, reporting: Reporting, fit: Callable[[Sample], Curves]
) -> Floats:
    """``noise / (noise + between)``, the weight on the adapted pooled curve.

    The noise is the mean squared error of fits to families of the same size drawn from the
    pooled distribution. The spread is what the real families' distance from the pool exceeds it by.
    """
    size = own.knots.present
    filled = size > 0
    knots = pooled.curves.knots
    grid = _quantiles(knots, (np.arange(_GRID) + 0.5) / _GRID)

    def distance(curves: Curves, centre: Callable[[Floats, Ints], Floats]) -> Floats:
        n = curves.knots.n_families
        points = np.tile(grid, n), np.arange(n).repeat(_GRID)
        gap = curves.at(*points) - centre(*points)
        squared: Floats = (gap.reshape(n, _GRID) ** 2).mean(axis=1)
        return squared

    def plain(t: Floats, family: Ints) -> Floats:
        return pooled.curves.at(t, ONLY)

    capped = np.clip(size, 1, _LARGEST_SIMULATED)
    ladder = np.unique(np.geomspace(capped[filled].min(), capped.max(), 5).round().astype(int))
    errors = [distance(fit(_draw(knots, n, reporting)), plain).mean() + 1e-300 for n in ladder]
    noise = np.exp(np.interp(np.log(capped), np.log(ladder), np.log(errors)))
    noise *= (np.maximum(size, 1) / capped) ** _DECAY

    # A family is part of the pool, so its own noise shows only in part.
    observed = distance(own, pooled.at)
    visible = noise * (1 - size / size.sum())
    between = max(np.average(observed - visible, weights=filled * noise.min() / noise), 0)
    apart = (observed - _OUTLIER * visible) * (size >= _SMALLEST_OUTLIER)
    weight: Floats = noise / (noise + np.maximum(between, apart))
    return np.where(filled, weight, 0.0)


def _alike(sample: Sample, pooled: Pooled, reporting: Reporting) -> float:
    """From 0 to 1: how well the adapted pooled curve accounts for the families' raw counts.

    Smooth fits to small families lean on one prior, so they look more alike than the families are,
    and the distance between them understates the spread. Counts do not.
    """
    everything = pooled.curves.knots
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
    return float(min(_SLACK / max(excess, 1e-9), 1) ** _POWER)


def _quantiles(knots: Sample, u: Floats) -> Floats:
    rank = knots.ranks()
    return np.asarray(np.interp(u * rank[-1], np.append(0, rank), np.append(0, knots.x)))


def _draw(knots: Sample, size: int, reporting: Reporting) -> Sample:
    """Families of one size from the fitted distribution. The seed is fixed: results repeat."""
    n = int(np.clip(40_000 // size, 16, 128))
    x = reporting.edge(_quantiles(knots, np.random.default_rng(size).random(n * size)), 1)
    m = np.full(n, np.round(size * knots.m[0] / knots.present[0]))
    return collect(x, seg.group_ids(np.arange(n + 1) * size), None, m)
