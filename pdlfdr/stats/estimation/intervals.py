"""Confidence intervals for pi0, the local FDR and rates. Not in the paper.

Every quantity here is pi0 times a width, divided by a count. Its interval is built from margins
on the log scale: those of the count and of pi0 are added in quadrature.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.pi0 import NullShare

Pair: TypeAlias = tuple[Floats, Floats]

# Quantiles of the pivot of Deng, Han and Zhang (2021), simulated by tests/benchmarks/pivot.py.
PIVOT_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
PIVOT_QUANTILES = (0.59, 0.75, 0.96, 1.23, 1.42, 1.68, 2.11, 2.52, 3.03, 3.42, 4.23)
_FEW = 10


def deviate(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    from scipy.special import ndtri

    return float(ndtri(0.5 + level / 2))


def around(value: Floats, margins: Pair, pi0: Floats, pi0_margin: Floats) -> Pair:
    """Bounds from log margins below and above. pi0 cannot be raised past 1."""
    down, up = margins
    up = np.minimum(np.hypot(up, pi0_margin), up - np.log(pi0))
    return value * np.exp(-np.hypot(down, pi0_margin)), value * np.exp(np.minimum(up, 700))


def null_share(share: NullShare, level: float, inflation: Floats | float = 1.0) -> Pair:
    """Bounds for pi0."""
    none = np.zeros(len(share.value))
    margin = deviate(level) * share.error * inflation
    lower, upper = around(share.value, (none, none), share.value, margin)
    return lower, np.minimum(upper, 1.0)


def count_margins(n: Floats, m: Floats, level: float) -> Pair:
    """Margins for a rate whose denominator is ``n`` of ``m`` tests.

    The probability that ``n`` neighbouring spacings cover is Beta(n, m - n + 1).
    """
    from scipy.special import betaincinv

    n = np.where(n > 0, np.minimum(n, m), np.nan)
    high, low = (betaincinv(n, m - n + 1, 0.5 + side * level / 2) * m / n for side in (1, -1))
    return np.log(np.maximum(high, 1)), -np.log(low)


def wilson(rate: Floats, n: Floats, level: float) -> Pair:
    """The score interval for the mean of ``n`` binary labels."""
    k = seg.ratio(np.array(deviate(level) ** 2), np.where(n > 0, n, np.nan))
    centre = (rate + k / 2) / (1 + k)
    half = np.sqrt(np.maximum(k * rate * (1 - rate), 0) + k**2 / 4) / (1 + k)
    return np.minimum(np.maximum(centre - half, 0), rate), np.maximum(centre + half, rate)


def local_fdr(
    curves: Curves,
    t: Floats,
    family: Ints,
    level: float,
    inflation: Floats | float = 1.0,
) -> Pair:
    """Pointwise bounds for the true curve, stretched if need be to hold the estimate.

    The pivotal interval is ``fit * exp(±c / sqrt(tests in the block))``.
    """
    c = np.interp(-np.log1p(-level), -np.log1p(-np.array(PIVOT_LEVELS)), PIVOT_QUANTILES)
    size, fit = curves.knots.weights(), np.minimum(curves.levels, 1.0)
    down, up = c / np.sqrt(size), c / np.sqrt(size)
    # The curve is monotone, so a block of a few tests may use the upper bound of the next block.
    lean = np.flatnonzero((size[:-1] < _FEW) & (np.diff(seg.owners(curves.knots.start)) == 0))
    for _ in range(3):
        rise = np.fmax(np.log(seg.ratio(fit[lean + 1], fit[lean])), 0)
        up[lean] = np.minimum(up[lean], up[lean + 1] + rise)
    margins = (
        curves.in_block(down, t, family, c) * inflation,
        curves.in_block(up, t, family, c) * inflation,
    )
    pi0_margin = deviate(level) * curves.share.error[family] * inflation
    lower, upper = around(
        curves.steps_at(t, family), margins, curves.share.value[family], pi0_margin
    )
    estimate = curves.at(t, family)
    return np.minimum(lower, estimate), np.clip(upper, estimate, 1.0)
