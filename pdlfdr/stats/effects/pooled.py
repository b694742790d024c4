"""The mean and the SD of each family's true effects: a random-effects meta-analysis.

The SD τ maximises the restricted likelihood (REML) of the normal model, and the mean has Wald's
interval. Neither needs the effects to be normal, except under a cut.

References
----------
Viechtbauer (2005), J. Educ. Behav. Stat. 30, 261-293.
Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, 1091-1119.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.effects import normal
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.outliers import ALWAYS_FAR
from pdlfdr.stats.effects.points import Points, batches, log_typical_error

# The grid of τ is laid so many times between the neighbours of its best value, which leaves an
# error of about 0.1%.
_N_ZOOMS = 4


def _is_used(fitted: FittedPriors, points: Points) -> Bools:
    """A large study has a large z, so only among bare statistics is that a sign of an outlier."""
    size = np.abs(points.t)
    return (
        size < ALWAYS_FAR if fitted.study.has_se else size <= fitted.limits.largest_t[points.family]
    )


def inflation(
    fitted: FittedPriors, given: Points, clusters: Clusters, level: float, estimates: Floats
) -> Floats:
    """For each family, how much clusters widen the interval of its mean; NaN for one cluster.

    With weights u, a cluster's sum S of weighted residuals and its share h of the weight, the
    jackknife variance is Σ (S / (1 − h))² / (Σ u)². Unlike the plain sandwich, it holds where one
    cluster is large. The factor is at least Student's quantile over the normal one.
    """
    from scipy.special import ndtri, stdtrit

    mean, _, sd = estimates
    n = len(mean)
    points = fitted.prepared(given)[0]
    family = points.family
    is_used = _is_used(fitted, points)
    unit = np.exp(log_typical_error(points.take(is_used), n))[family]
    error = np.exp(np.where(is_used, points.log_se - np.log(unit), 0))
    tests = points.tests_per_row if points.chance is not None and points.chance.all() else 1.0
    weight = np.nan_to_num(is_used * tests / (error**2 + (sd[family] / unit) ** 2))
    residual = np.nan_to_num(is_used * points.t * error - mean[family] / unit)
    sums, weights = (
        seg.sums(clusters.code, v, len(clusters.owner)) for v in (weight * residual, weight)
    )
    others = 1 - seg.ratio(weights, points.sums(weight, n)[clusters.owner])
    robust = seg.sums(clusters.owner, (sums / others.clip(1e-9)) ** 2, n)
    design_effect = np.fmax(seg.ratio(robust, points.sums(weight * tests, n)), 1)
    share = (1 + level) / 2
    # Unequal clusters count as fewer (Kish 1965).
    df = np.fmax(seg.ratio(np.ones(n), seg.sums(clusters.owner, (1 - others) ** 2, n)) - 1, 1)
    return np.asarray(
        np.sqrt(design_effect)
        * stdtrit(np.where(np.diff(clusters.start) > 1, df, np.nan), share)
        / ndtri(share)
    )


def fit(fitted: FittedPriors, given: Points) -> Floats:
    """The mean, its standard error and τ, as an array of (3, n_families); NaN without tests.

    Under a selection ratio each test is weighted by one over its chance of being reported.
    A count of absent tests is not used, since their standard errors are unknown.
    """
    study = fitted.study
    n = study.n_families
    points = fitted.prepared(given)[0]
    points = points.take(_is_used(fitted, points))
    sizes = points.sums(1.0, n)
    unequal = np.ones(n)
    if points.chance is not None and points.chance.all():
        weight = points.tests_per_row
        weight = weight / points.means(weight, n)[points.family]
        unequal = points.means(weight**2, n)  # Kish's (1965) design effect
        points = points._replace(count=points.count * weight, critical=None, chance=None, blur=None)
    centre = log_typical_error(points, n)
    power = 0.0 if study.has_se else 1.0
    result = np.full((3, n), np.nan)
    for batch, padded in batches(points, np.ceil(np.log2(sizes + 1))):
        sd = normal.sd_grid(padded, centre[batch], power)
        sd[:, 0] = 0
        row, last = np.arange(len(batch)), sd.shape[1] - 1
        for _ in range(1 + _N_ZOOMS):
            normals, log = normal.likelihood(padded, centre[batch], power, sd, signed=study.signed)
            assert normals.mean_error is not None
            best = (log + np.log(normals.mean_error) if study.signed else log).argmax(axis=1)
            result[:, batch] = [v[row, best] for v in (normals.mean, normals.mean_error, sd)]
            ends = (sd[row, (best + side).clip(0, last)] for side in (-1, 1))
            sd = np.linspace(next(ends), next(ends), last + 1, axis=1)
    result *= np.exp(centre)
    result[1] *= np.sqrt(unequal)
    result[1, (sizes < 2) | (not study.signed)] = np.nan
    result[2, sizes < 2] = np.nan
    return result
