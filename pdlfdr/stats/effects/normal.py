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

# The number of values of τ, and the least of them. Chosen on SMALL in tests/benchmarks/effects.py.
_N_SDS = 12
_LEAST_SD = 0.1
# Newton's steps for μ end once they are under this share of its standard error.
_LAST_STEP = 0.05
# Selection can flatten that likelihood. It is taken to keep at least this share of its curvature.
_LEAST_CURVATURE = 0.1


class MeanLikelihood(NamedTuple):
    """For each family and τ, the likelihood of μ as a normal curve with this ``log_peak``."""

    normals: Normals  # the best μ, τ, the prior probability of τ, and the curve's width
    log_peak: Floats


def sd_grid(points: Points, centre: Floats, power: float) -> Floats:
    """The values of τ, for families in the rows of ``points``."""
    largest = mixtures.largest_sd(mixtures.estimates_in_unit(points, centre, power))
    return np.geomspace(_LEAST_SD, 2 * largest, _N_SDS, axis=1)


def _half_cauchy(grid: Floats) -> Floats:
    """The mass around each point of a geometric grid, along the last axis."""
    borders = np.arctan(np.sqrt(grid[..., 1:] * grid[..., :-1])) * 2 / np.pi
    return np.asarray(np.maximum(np.diff(borders, prepend=0, append=1), 1e-300))


def likelihood(
    points: Points, centre: Floats, power: float, sd: Floats, *, signed: bool
) -> MeanLikelihood:
    """The peak and the curvature of the likelihood of μ. Without signs, μ is 0.

    Parameters
    ----------
    points : arrays of (n_families, n_tests), padded with counts of 0
    centre : (n_families,) array, the log of the standard error that is the unit
    power : a, in θ / s^a
    sd : (n_families, n_sds) array of τ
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
    going = np.full(sd.shape, not is_normal)
    for _ in range(MAX_ITER):
        if not going.any():
            break
        below, here, above = (log_likelihood(mean + side * step) for side in (-1, 0, 1))
        bend = nominal * np.maximum(2 * here - below - above, _LEAST_CURVATURE)
        reach = np.hypot(1, sd) + np.abs(mean) / 2
        move = going * ((above - below) / (2 * step) / bend).clip(-reach, reach)
        mean, curvature = mean + move, np.where(going, bend, curvature)
        going &= np.abs(move) * np.sqrt(bend) > _LAST_STEP
    fitted = model._replace(mean=mean, mean_error=1 / np.sqrt(curvature))
    return MeanLikelihood(fitted, log_likelihood(mean))


def averaged(normals: Normals, log_evidence: Floats) -> tuple[Normals, Floats]:
    """The normals with their posterior weights, and each family's log evidence over all τ."""
    log = log_evidence + np.log(normals.weight)
    total = log_sum_exp(log, axis=1)
    return normals._replace(weight=np.exp(log - total[:, None])), total


def alone(likelihood: MeanLikelihood) -> tuple[Normals, Floats]:
    """``averaged`` where μ has a Cauchy prior, which is taken as flat across the likelihood."""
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


def among_families(own: MeanLikelihood, weight: Floats) -> tuple[Normals, Floats]:
    """The posterior of μ and the log evidence at each τ, where μ has a prior from all families.

    Their estimates of μ are a meta-analysis in turn, with these weights. The prior is normal, with
    the mean and the variance that this model predicts for one more family.
    """
    normals, log = own
    assert normals.mean_error is not None
    if not normals.mean_error.any():
        return own
    noise = normals.mean_error**2
    estimate, variance = _moments(alone(own)[0], noise)
    # Together the families count as one at least.
    weight = weight * np.maximum(1 / weight.sum().clip(1e-300), 1) + 1e-9
    error = np.sqrt(variance)
    means = Points(estimate / error, np.log(error), None, np.zeros(len(error), np.intp), weight)
    centre = log_typical_error(means, 1)
    means = means.take((None,))
    between = alone(likelihood(means, centre, 0.0, sd_grid(means, centre, 0.0), signed=True))[0]
    assert between.mean_error is not None
    mean, variance = _moments(between, between.sd**2 + between.mean_error**2)
    mean, variance = mean * np.exp(centre), variance * np.exp(2 * centre)
    kept = variance / (variance + noise)
    gap = normals.mean - mean
    log = log + (np.log(noise / (variance + noise)) - gap**2 / (variance + noise)) / 2
    return normals._replace(mean=mean + kept * gap, mean_error=np.sqrt(kept * noise)), log
