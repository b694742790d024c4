"""How far each family should be pulled toward the pooled curve. Not in the paper."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pdlfdr.stats import segments as seg
from pdlfdr.stats.curves import Curves
from pdlfdr.stats.sample import Sample, collect
from pdlfdr.stats.segments import ONLY, Floats

_GRID = 64
_LARGEST_SIMULATED = 4096
# The rate at which the squared error falls with size, from the paper's simulations.
_DECAY = -0.6
# A family this many times further from the pool than noise explains is taken to be different.
_OUTLIER = 3


def weights(own: Curves, pooled: Curves, fit: Callable[[Sample], Curves]) -> Floats:
    """``noise / (noise + spread)``, the empirical Bayes weight on the pooled curve.

    The noise is the mean squared error of fits to families of the same size drawn from the
    pooled distribution. The spread is what the real families' distance from the pool exceeds it by.
    """
    size = own.knots.present
    filled = size > 0
    grid = _quantiles(pooled.knots, (np.arange(_GRID) + 0.5) / _GRID)
    centre = pooled.at(grid, ONLY)

    def distance(curves: Curves) -> Floats:
        n = curves.knots.n_families
        fitted = curves.at(np.tile(grid, n), np.arange(n).repeat(_GRID))
        squared: Floats = ((fitted.reshape(n, _GRID) - centre) ** 2).mean(axis=1)
        return squared

    capped = np.clip(size, 1, _LARGEST_SIMULATED)
    ladder = np.unique(np.geomspace(capped[filled].min(), capped.max(), 5).round().astype(int))
    errors = [distance(fit(_draw(pooled.knots, n))).mean() + 1e-300 for n in ladder]
    noise = np.exp(np.interp(np.log(capped), np.log(ladder), np.log(errors)))
    noise *= (np.maximum(size, 1) / capped) ** _DECAY

    # A family is part of the pool, so its own noise shows only in part.
    observed, visible = distance(own), noise * (1 - size / size.sum())
    spread = max(np.average(observed - visible, weights=filled * noise.min() / noise), 0)
    weight: Floats = noise / (noise + np.maximum(spread, observed - _OUTLIER * visible))
    return np.where(filled, weight, 0.0)


def _quantiles(knots: Sample, u: Floats) -> Floats:
    rank = knots.ranks()
    return np.asarray(np.interp(u * rank[-1], np.append(0, rank), np.append(0, knots.x)))


def _draw(knots: Sample, size: int) -> Sample:
    """Families of one size from the fitted distribution. The seed is fixed: results repeat."""
    n = int(np.clip(40_000 // size, 16, 128))
    x = _quantiles(knots, np.random.default_rng(size).random(n * size))
    m = np.full(n, np.round(size * knots.m[0] / knots.present[0]))
    return collect(x, seg.owners(np.arange(n + 1) * size), None, m)
