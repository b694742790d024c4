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

# Margins on the log scale are capped here, because exp overflows above 709.8.
_MAX_LOG_MARGIN = 700


def critical_z(level: float) -> float:
    """Return the normal quantile of a two-sided interval."""
    from scipy.special import ndtri

    return float(ndtri(0.5 + level / 2))


def around(value: Floats, margins: Pair, pi0: Floats, pi0_margin: Floats) -> Pair:
    """Return the lower and upper bounds of a quantity that is proportional to pi0.

    ``margins`` holds the log margins (down, up) from all sources other than pi0. Then

        lower = value · exp(−√(down² + pi0_margin²))
        upper = value · exp(min(√(up² + pi0_margin²), up − log pi0))

    The minimum is taken because pi0 cannot exceed 1. All the arrays broadcast together.
    """
    down, up = margins
    up = np.minimum(np.hypot(up, pi0_margin), up - np.log(pi0))
    down = np.hypot(down, pi0_margin)
    upper = value * np.exp(np.minimum(up, _MAX_LOG_MARGIN))
    return value * np.exp(-down), np.where(upper < 1, seg.snapped_to_one(upper), upper)


def envelope(pairs: Iterable[Pair]) -> Pair:
    """Return the narrowest bounds that contain all of these intervals."""
    lower, upper = zip(*pairs, strict=True)
    return np.min(lower, axis=0), np.max(upper, axis=0)


def count_margins(n: Floats, m: Floats, level: float) -> Pair:
    """Return the log margins, down and up, of a rate whose denominator is a count.

    The count is ``n`` of ``m`` tests. The probability that is covered by n consecutive gaps between
    sorted p-values has the distribution Beta(n, m − n + 1). The margins are the log ratios between
    its quantiles and n / m.
    """
    from scipy.special import betaincinv

    n = np.where(n > 0, np.minimum(n, m), np.nan)
    high, low = (betaincinv(n, m - n + 1, 0.5 + side * level / 2) * m / n for side in (1, -1))
    return np.log(np.maximum(high, 1)), -np.log(low)


def wilson(rate: Floats, n: Floats, level: float) -> Pair:
    """Return Wilson's score interval for ``rate``, the mean of ``n`` binary labels.

    With z the normal quantile and k = z² / n, the bounds are

        (rate + k/2 ± √(k rate (1 − rate) + k²/4)) / (1 + k)
    """
    k = seg.ratio(np.array(critical_z(level) ** 2), np.where(n > 0, n, np.nan))
    centre = (rate + k / 2) / (1 + k)
    half_width = np.sqrt(np.maximum(k * rate * (1 - rate), 0) + k**2 / 4) / (1 + k)
    return np.minimum(np.maximum(centre - half_width, 0), rate), np.maximum(
        centre + half_width, rate
    )


def between_variance(estimate: Floats, precision: Floats) -> float:
    """Estimate the variance of the true values behind k estimates, by the method of moments.

    With w the precision (1 / variance) and Q = Σ w (estimate − weighted mean)², it is

        max(0, (Q − (k − 1)) / (Σ w − Σ w² / Σ w))

    The two arrays have the same length. An entry with a precision of 0 is ignored.

    References
    ----------
    DerSimonian and Laird (1986), Controlled Clinical Trials 7, 177-188.
    """
    total = precision.sum()
    q = precision @ (estimate - precision @ estimate / total) ** 2
    excess = max(q - (np.count_nonzero(precision) - 1), 0)
    return float(excess / (total - precision @ precision / total))
