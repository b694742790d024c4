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

# The grid of τ is refined this many times between the neighbours of its best value, which leaves an
# error of about 0.1%.
_N_ZOOMS = 4


def _is_used(fitted: FittedPriors, points: Points) -> Bools:
    """Flag the tests that enter the meta-analysis.

    A large study has a large z even for an ordinary effect. So an unusually large z is excluded
    only if no standard errors were given.
    """
    size = np.abs(points.t)
    return (
        size < ALWAYS_FAR if fitted.study.has_se else size <= fitted.limits.largest_t[points.family]
    )


def inflation(
    fitted: FittedPriors, given: Points, clusters: Clusters, level: float, estimates: Floats
) -> Floats:
    """Return the factor by which clusters widen the interval of each family's mean.

    With weights u, a cluster's sum S of weighted residuals and its share h of the weight, the
    jackknife variance is Σ (S / (1 − h))² / (Σ u)². Unlike the usual sandwich estimate, it holds
    when one cluster is large. The design effect D is its ratio to the variance for independent
    tests, and is at least 1. The factor is √D times Student's quantile on 1 / Σ h² − 1 degrees of
    freedom, over the normal quantile.

    ``estimates`` is the (3, n_families) result of ``fit``. The factors are an (n_families,) array,
    with NaN for a family that has only one cluster.
    """
    from scipy.special import ndtri, stdtrit

    mean, _, sd = estimates
    n = len(mean)
    points = fitted.prepared(given)[0]
    family = points.family
    is_used = _is_used(fitted, points)
    unit = np.exp(log_typical_error(points.take(is_used), n))[family]
    error = np.exp(np.where(is_used, points.log_se - np.log(unit), 0))
    tests_per_row = (
        points.tests_per_row if points.chance is not None and points.chance.all() else 1.0
    )
    weight = np.nan_to_num(is_used * tests_per_row / (error**2 + (sd[family] / unit) ** 2))
    residual = np.nan_to_num(is_used * points.t * error - mean[family] / unit)
    sums, weights = (
        seg.sums(clusters.code, values, len(clusters.owner))
        for values in (weight * residual, weight)
    )
    share_of_others = 1 - seg.ratio(weights, points.sums(weight, n)[clusters.owner])
    robust = seg.sums(clusters.owner, (sums / share_of_others.clip(1e-9)) ** 2, n)
    design_effect = np.fmax(seg.ratio(robust, points.sums(weight * tests_per_row, n)), 1)
    quantile = (1 + level) / 2
    # Unequal clusters count as fewer (Kish 1965).
    df = np.fmax(
        seg.ratio(np.ones(n), seg.sums(clusters.owner, (1 - share_of_others) ** 2, n)) - 1, 1
    )
    return np.asarray(
        np.sqrt(design_effect)
        * stdtrit(np.where(np.diff(clusters.start) > 1, df, np.nan), quantile)
        / ndtri(quantile)
    )


def fit(fitted: FittedPriors, given: Points) -> Floats:
    """Estimate the mean μ and the SD τ of each family's true effects, by REML.

    τ maximises log L(μ, τ) + log se(μ), with μ at its best value for that τ (Viechtbauer 2005). If
    the signs are unknown, μ is 0 and τ maximises log L.

    Under a selection ratio, each test is weighted by the reciprocal of its probability of being
    reported (Mathur and VanderWeele 2020). A count of unreported tests is not used, since their
    standard errors are unknown.

    Returns
    -------
    (3, n_families) array
        μ, its standard error, and τ. The last two are NaN with fewer than two tests, and all are
        NaN with none.
    """
    study = fitted.study
    n = study.n_families
    points = fitted.prepared(given)[0]
    points = points.take(_is_used(fitted, points))
    sizes = points.sums(1.0, n)
    design_effect = np.ones(n)
    if points.chance is not None and points.chance.all():
        weight = points.tests_per_row
        weight = weight / points.means(weight, n)[points.family]
        # This is Kish's (1965) design effect of unequal weights.
        design_effect = points.means(weight**2, n)
        points = points._replace(count=points.count * weight, critical=None, chance=None, blur=None)
    log_unit = log_typical_error(points, n)
    power = 0.0 if study.has_se else 1.0
    result = np.full((3, n), np.nan)
    for batch, padded in batches(points, np.ceil(np.log2(sizes + 1))):
        sd = normal.sd_grid(padded, log_unit[batch], power)
        sd[:, 0] = 0
        row, last = np.arange(len(batch)), sd.shape[1] - 1
        for _ in range(1 + _N_ZOOMS):
            normals, log = normal.likelihood(
                padded, log_unit[batch], power, sd, signed=study.signed
            )
            assert normals.mean_error is not None
            best = (log + np.log(normals.mean_error) if study.signed else log).argmax(axis=1)
            result[:, batch] = [
                values[row, best] for values in (normals.mean, normals.mean_error, sd)
            ]
            ends = (sd[row, (best + side).clip(0, last)] for side in (-1, 1))
            sd = np.linspace(next(ends), next(ends), last + 1, axis=1)
    result *= np.exp(log_unit)
    result[1] *= np.sqrt(design_effect)
    result[1, (sizes < 2) | (not study.signed)] = np.nan
    result[2, sizes < 2] = np.nan
    return result
