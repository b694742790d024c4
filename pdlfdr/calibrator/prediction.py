"""The local FDR of new tests, some of which may be censored, such as "< .05"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.models.curves import Curve, CurvePerTest

# A range that the fit did not see is averaged over this many quantiles, for three good digits.
_QUANTILES = 1000


def predict(curve: Curve, tests: Tests) -> Floats:
    """Return the (n_tests,) local FDR of new tests.

    A censored value gets the result that the same value got in the fit, or else the mean of the
    curve over its range. It never depends on the other new tests.
    """
    if isinstance(curve, CurvePerTest):
        return curve.score(tests)
    score = curve.score(replace(tests, censoring=None))
    if (censored := tests.known.censored) is None:
        return score
    seen: dict[tuple[int, float, bool], float] = {}
    if curve.imputed is not None:
        seen = dict(zip(zip(*curve.imputed[0], strict=True), curve.imputed[1], strict=True))
    bounds, which = tests.bounds
    means = [
        seen[key] if key in seen else _mean_by_density(curve, key[1], high, key[0])
        for key, high in zip(zip(*bounds, strict=True), bounds.high(tests.reporting), strict=True)
    ]
    score[censored] = np.array(means)[which]
    return score


def _mean_by_density(curve: Curve, low: float, high: float, family: int) -> float:
    """The mean local FDR in a range, under one family's fitted distribution of p."""
    knots = curve.knots.families(family, family + 1)
    share = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    t = low + share * (high - low)
    if knots.largest[0] > low:
        x = np.append(0, knots.x)
        rank = np.append(0, knots.ranks())
        first, last = np.interp([low, high], x, rank)
        t = np.interp(first + share * (last - first), rank, x)
    return float(curve.at(t, np.array([family])).mean())
