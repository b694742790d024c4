"""The normal random-effects model of meta-analysis, for effects that show no other shape.

The effects are N(μ, τ²). The model is averaged over a grid of τ, and μ is integrated out by
Laplace's method, so that the intervals allow for not knowing either.

References
----------
Gelman (2006), Prior distributions for variance parameters, Bayesian Analysis 1, 515-534.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, log_sum_exp
from pdlfdr.stats.effects import mixtures
from pdlfdr.stats.effects.points import Points, log_typical_error
from pdlfdr.stats.effects.prior import Normals, in_unit
from pdlfdr.stats.effects.weights import MAX_ITER

# The grid of τ has this many values, and starts at this least value. Both were tuned on the
# simulation SMALL in tests/benchmarks/effects.py.
_N_SDS = 12
_LEAST_SD = 0.1
# Newton's steps for μ end once they are under this share of its standard error.
_LAST_STEP = 0.05
# Selection can flatten the likelihood of μ, which would make Newton's steps huge. So its curvature
# is taken to be at least this share of the curvature without selection.
_LEAST_CURVATURE = 0.1


class MeanLikelihood(NamedTuple):
    """For each family and τ, the likelihood of μ as a normal curve with this ``log_peak``."""

    # These hold the best μ, τ, the prior probability of τ, and the standard error of μ.
    normals: Normals
    log_peak: Floats


def sd_grid(points: Points, centre: Floats, power: float) -> Floats:
    """The values of τ, for families in the rows of ``points``."""
    largest = mixtures.largest_sd(mixtures.estimates_in_unit(points, centre, power))
    return np.geomspace(_LEAST_SD, 2 * largest, _N_SDS, axis=1)


def _half_cauchy(grid: Floats) -> Floats:
    """Return the half-Cauchy probability around each point of a geometric grid (last axis)."""
    borders = np.arctan(np.sqrt(grid[..., 1:] * grid[..., :-1])) * 2 / np.pi
    return np.asarray(np.maximum(np.diff(borders, prepend=0, append=1), 1e-300))


def likelihood(
    points: Points, centre: Floats, power: float, sd: Floats, *, signed: bool
) -> MeanLikelihood:
    """Find the peak and the curvature of the likelihood of μ, for each family and τ.

    For z statistics without selection, the peak is the mean of the estimates weighted by 1 /
    (error² + τ²), and the curvature is the sum of those weights. Otherwise Newton's method starts
    there, with numerical derivatives.

    Parameters
    ----------
    points : Points of (n_families, n_tests) arrays
        The tests. Short rows are padded with counts of 0.
    centre : (n_families,) array
        The log of the standard error that serves as the unit.
    power : float
        The exponent a in the model for θ / s^a. See ``prior.py``.
    sd : (n_families, n_sds) array
        The values of τ.
    signed : bool
        Whether the signs of the estimates are known. If not, μ is fixed at 0.
    """
    row = np.arange(len(centre))[:, None]
    zero = np.zeros(sd.shape)
    model = Normals(power, centre, zero, sd, _half_cauchy(sd), zero)

    def log_likelihood(mean: Floats) -> Floats:
        component = model._replace(mean=mean).component(points.log_se, row)
        log = points.log_likelihood(component)
        if (reported := points.reported(component)) is not None:
            log -= np.log(reported)
        return np.asarray((points.count[..., None] * log).sum(axis=1))

    if not signed:
        return MeanLikelihood(model, log_likelihood(zero))
    error = 1 / in_unit(points.log_se - centre[:, None], power)[..., None]
    precision = points.present[..., None] / (error**2 + sd[:, None] ** 2)
    curvature = nominal = precision.sum(axis=1)
    mean = (precision * points.t[..., None] * error).sum(axis=1) / nominal
    is_normal = points.df is None and points.critical is None
    step = 1 / np.sqrt(nominal)
    is_active = np.full(sd.shape, not is_normal)
    for _ in range(MAX_ITER):
        if not is_active.any():
            break
        below, here, above = (log_likelihood(mean + side * step) for side in (-1, 0, 1))
        new_curvature = nominal * np.maximum(2 * here - below - above, _LEAST_CURVATURE)
        largest_move = np.hypot(1, sd) + np.abs(mean) / 2
        move = is_active * ((above - below) / (2 * step) / new_curvature).clip(
            -largest_move, largest_move
        )
        mean, curvature = mean + move, np.where(is_active, new_curvature, curvature)
        is_active &= np.abs(move) * np.sqrt(new_curvature) > _LAST_STEP
    fitted = model._replace(mean=mean, mean_error=1 / np.sqrt(curvature))
    return MeanLikelihood(fitted, log_likelihood(mean))


def averaged(normals: Normals, log_evidence: Floats) -> tuple[Normals, Floats]:
    """The normals with their posterior weights, and each family's log evidence over all τ."""
    log = log_evidence + np.log(normals.weight)
    total = log_sum_exp(log, axis=1)
    return normals._replace(weight=np.exp(log - total[:, None])), total


def alone(likelihood: MeanLikelihood) -> tuple[Normals, Floats]:
    """Integrate out μ under a Cauchy prior, for each family alone, and average over τ.

    The prior's density is treated as constant across the peak of the likelihood, so the evidence at
    each τ is peak × density(best μ) × √(2π) × the standard error of μ.
    """
    normals, log = likelihood
    assert normals.mean_error is not None
    if normals.mean_error.any():
        scale = np.sqrt(1 + normals.sd**2 + normals.mean_error**2)
        density = 1 / (np.pi * scale * (1 + (normals.mean / scale) ** 2))
        log = log + np.log(density * np.sqrt(2 * np.pi) * normals.mean_error)
    return averaged(normals, log)


def _moments(normals: Normals, variance: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of each row's mixture, if its normals have these variances."""
    mean = (normals.weight * normals.mean).sum(axis=1)
    return mean, (normals.weight * (variance + (normals.mean - mean[:, None]) ** 2)).sum(axis=1)


def among_families(by_family: MeanLikelihood, weight: Floats) -> tuple[Normals, Floats]:
    """Return the posterior of μ and the log evidence at each τ, under a prior from all families.

    The families' estimates of μ are themselves meta-analysed, with the (n_families,) ``weight``.
    That predicts N(M, V) for the μ of a new family, which serves as the prior. An estimate m with
    the variance v then has the posterior

        N(M + k (m − M), k v), where k = V / (V + v).

    The log evidence is an (n_families, n_sds) array.
    """
    normals, log = by_family
    assert normals.mean_error is not None
    if not normals.mean_error.any():
        return by_family
    noise = normals.mean_error**2
    estimate, variance = _moments(alone(by_family)[0], noise)
    # The weights are scaled up if needed, so that they sum to at least 1.
    weight = weight * np.maximum(1 / weight.sum().clip(1e-300), 1) + 1e-9
    error = np.sqrt(variance)
    means = Points(estimate / error, np.log(error), None, np.zeros(len(error), np.intp), weight)
    log_unit = log_typical_error(means, 1)
    means = means.take((None,))
    between = alone(likelihood(means, log_unit, 0.0, sd_grid(means, log_unit, 0.0), signed=True))[0]
    assert between.mean_error is not None
    mean, variance = _moments(between, between.sd**2 + between.mean_error**2)
    mean, variance = mean * np.exp(log_unit), variance * np.exp(2 * log_unit)
    retained_share = variance / (variance + noise)
    gap = normals.mean - mean
    log = log + (np.log(noise / (variance + noise)) - gap**2 / (variance + noise)) / 2
    return normals._replace(
        mean=mean + retained_share * gap, mean_error=np.sqrt(retained_share * noise)
    ), log
