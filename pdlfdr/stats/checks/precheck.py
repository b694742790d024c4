"""A quick look that clears most single families, in which the checks would cost more than the fit.

It passes only what every check would pass, so it changes no verdict.
"""

from __future__ import annotations

from functools import cache
from math import log, sqrt

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.checks import histogram
from pdlfdr.stats.estimation.pi0 import Pi0Estimate

_PLAIN = Reporting()


@cache
def _marks() -> Floats:
    return np.concatenate([histogram.RANGES.ravel(), histogram.windows(_PLAIN)[0]])


def is_clean(sample: Sample, null_share: Pi0Estimate, reporting: Reporting) -> bool:
    x = sample.x
    m = len(sample.x)
    if len(sample.m) != 1 or sample.rank is not None or not m or reporting != _PLAIN:
        return False
    share = null_share.value[0]
    if null_share.is_fallback[0] or x[0] == 0 or np.count_nonzero(x[1:] == x[:-1]):
        return False
    if share < histogram.FEW_NULLS[-1][0] or share * m * (1 - x[-1]) > histogram.SURELY_NOT_EMPTY:
        return False
    if histogram.is_decisive(
        np.diff(x.searchsorted(histogram.MARKS[:2], "right")), sample.m, share
    )[0]:
        return False
    below = x.searchsorted(_marks(), "right").tolist()
    first = histogram.RANGES.size
    if any(
        m - below[i + 1] < histogram.THIN * (below[i + 1] - below[i]) for i in range(0, first, 2)
    ):
        return False
    for i in range(first, len(below), 5):
        size = variance = 0.0
        for j, weight in enumerate(histogram.CONTRAST, i):
            count = below[j + 1] - below[j] + 0.5
            size += weight * log(count)
            variance += weight * weight / max(count, 3)
        if size > histogram.SUSPECT * sqrt(variance):
            return False
    return True
