"""Confidence intervals for pi0 and for rates. Not in the paper.

Every quantity here is pi0 times a width, divided by a count. Its interval is built from margins
on the log scale: those of the count and of pi0 are added in quadrature.

``between_variance`` serves the random-effects models that pool such estimates over families.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats

Pair: TypeAlias = tuple[Floats, Floats]

# The largest margin on the log scale. It guards against overflow, which begins at exp(709.8).
_MAX_LOG_MARGIN = 700


def critical_z(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    from scipy.special import ndtri

    return float(ndtri(0.5 + level / 2))


def around(value: Floats, margins: Pair, pi0: Floats, pi0_margin: Floats) -> Pair:
    """Bounds from log margins below and above. pi0 cannot be raised past 1."""
    down, up = margins
    up = np.minimum(np.hypot(up, pi0_margin), up - np.log(pi0))
    down = np.hypot(down, pi0_margin)
    upper = value * np.exp(np.minimum(up, _MAX_LOG_MARGIN))
    return value * np.exp(-down), np.where(upper < 1, seg.snapped_to_one(upper), upper)


def envelope(pairs: Iterable[Pair]) -> Pair:
    """The narrowest bounds that contain all of these intervals."""
    lower, upper = zip(*pairs, strict=True)
    return np.min(lower, axis=0), np.max(upper, axis=0)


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
    k = seg.ratio(np.array(critical_z(level) ** 2), np.where(n > 0, n, np.nan))
    centre = (rate + k / 2) / (1 + k)
    half = np.sqrt(np.maximum(k * rate * (1 - rate), 0) + k**2 / 4) / (1 + k)
    return np.minimum(np.maximum(centre - half, 0), rate), np.maximum(centre + half, rate)


def between_variance(estimate: Floats, precision: Floats) -> float:
    """The variance of the true values, by the method of moments. A precision of 0 is no estimate.

    With w the precision and Q = Σ w (estimate − mean)², it is (Q − (k − 1)) / (Σw − Σw² / Σw) for
    k estimates, and at least 0.

    References
    ----------
    DerSimonian and Laird (1986), Controlled Clinical Trials 7, 177-188.
    """
    total = precision.sum()
    q = precision @ (estimate - precision @ estimate / total) ** 2
    excess = max(q - (np.count_nonzero(precision) - 1), 0)
    return float(excess / (total - precision @ precision / total))
