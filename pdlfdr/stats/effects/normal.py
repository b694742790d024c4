"""The normal random-effects model of meta-analysis, for families too small to show a shape.

The effects are N(m, τ²). The model is averaged over a grid of τ, and m is integrated out by
Laplace's method, so that the intervals allow for not knowing either.

References
----------
Gelman (2006), Prior distributions for variance parameters, Bayesian Analysis 1, 515-534.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.effects import mixtures
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.effects.prior import Normals

# These were chosen on SMALL in tests/benchmarks/effects.py.
_N_SDS = 12  # the values of τ
_NARROWEST = 0.12  # the least of them, in the errors of the most precise tests
_TAU_SCALE = 1.0  # the scale of τ's half-Cauchy prior, in typical errors
_MEAN_SCALE = 1.0  # that of m's Cauchy prior, in the SD of one estimate
_PRIOR_FAMILIES = 2.0  # among several families, τ's prior counts as so many of them
# Newton's steps for m, where its likelihood is not normal. They converge to a tenth of its error.
_NEWTON_STEPS = 6
# Selection can flatten that likelihood. It is taken to keep at least this share of its curvature.
_LEAST_CURVATURE = 0.1
# The SD of the families' means is averaged over so many values.
_N_BETWEEN = 40


class Likelihood(NamedTuple):
    """For each family and τ, the likelihood of m as a normal curve with this ``log_peak``."""

    normals: Normals  # the peak, τ, τ's prior, and the curve's width
    log_peak: Floats
    typical: Floats  # each family's standard error, in the normals' unit


def sd_grid(points: Points, centre: Floats, power: float) -> Floats:
    """The values of τ, for families in the rows of ``points``."""
    _, finest, largest = mixtures.scales(points, centre, power)
    return np.geomspace(_NARROWEST * finest, 2 * largest, _N_SDS, axis=1)


def _half_cauchy(grid: Floats, scale: Floats | float) -> Floats:
    """The mass around each point of a geometric grid, along the last axis."""
    borders = np.arctan(np.sqrt(grid[..., 1:] * grid[..., :-1]) / scale) * 2 / np.pi
    return np.asarray(np.maximum(np.diff(borders, prepend=0, append=1), 1e-300))


def likelihood(
    points: Points, centre: Floats, power: float, sd: Floats, *, signed: bool
) -> Likelihood:
    """``points`` has a row for each family, and so has ``sd``. Without signs, m is 0."""
    row = np.arange(len(centre))[:, None]
    count = points.present[..., None]
    model = Normals(power, centre, sd * 0, sd, sd * 0, sd * 0)
    error = 1 / model.unit(points.log_se, row)
    typical = (count.sum(axis=1) / (count / error**2).sum(axis=1)) ** 0.5
    model = model._replace(weight=_half_cauchy(sd, _TAU_SCALE * typical))

    def log_likelihood(mean: Floats) -> Floats:
        component = model._replace(mean=mean).component(points.log_se, row)
        log = points.log_likelihood(component)
        if (reported := points.reported(component)) is not None:
            log -= np.log(reported)
        return np.asarray((points.count[..., None] * log).sum(axis=1))

    if not signed:
        return Likelihood(model, log_likelihood(sd * 0), typical)
    precision = count / (error**2 + sd[:, None] ** 2)
    curvature = nominal = precision.sum(axis=1)
    mean = (precision * points.t[..., None] * error).sum(axis=1) / nominal
    is_normal = points.df is None and points.critical is None
    step = 1 / np.sqrt(nominal)
    reach = np.hypot(typical, sd)
    for _ in range(0 if is_normal else _NEWTON_STEPS):
        below, here, above = (log_likelihood(mean + side * step) for side in (-1, 0, 1))
        curvature = nominal * np.maximum(2 * here - below - above, _LEAST_CURVATURE)
        move = (above - below) / (2 * step) / curvature
        mean = mean + move.clip(-reach - np.abs(mean) / 2, reach + np.abs(mean) / 2)
    fitted = model._replace(mean=mean, mean_error=1 / np.sqrt(curvature))
    return Likelihood(fitted, log_likelihood(mean), typical)


def _averaged(normals: Normals, log: Floats) -> tuple[Normals, Floats]:
    """The normals with their posterior weights, and each family's log evidence."""
    largest = log.max(axis=1, keepdims=True)
    weight = np.exp(log - largest)
    total = weight.sum(axis=1, keepdims=True)
    return normals._replace(weight=weight / total), (largest + np.log(total))[:, 0]


def alone(own: Likelihood) -> tuple[Normals, Floats]:
    """Each family under the default priors."""
    normals = own.normals
    assert normals.mean_error is not None
    log = own.log_peak + np.log(normals.weight)
    if normals.mean_error.any():
        scale = np.hypot(_MEAN_SCALE * np.hypot(own.typical, normals.sd), normals.mean_error)
        density = 1 / (np.pi * scale * (1 + (normals.mean / scale) ** 2))
        log += np.log(density * np.sqrt(2 * np.pi) * normals.mean_error)
    return _averaged(normals, log)


class Population(NamedTuple):
    """What the families have in common: m is N(mean, variance), and τ has these weights."""

    mean: float
    variance: float
    weight: Floats

    def of(self, own: Likelihood) -> tuple[Normals, Floats]:
        """Each family under this prior."""
        normals = own.normals
        assert normals.mean_error is not None
        log = own.log_peak + np.log(self.weight)
        if normals.mean_error.any():
            noise = normals.mean_error**2
            kept = self.variance / (self.variance + noise)
            gap = normals.mean - self.mean
            log += 0.5 * (
                np.log(noise / (self.variance + noise)) - gap**2 / (self.variance + noise)
            )
            normals = normals._replace(
                mean=self.mean + kept * gap, mean_error=np.sqrt(kept * noise)
            )
        return _averaged(normals, log)


def population(own: Likelihood, weight: Floats, belongs: Floats) -> Population:
    """One step of EM, from each family's weights on τ and its chance of being of the population.

    The variance is a posterior mean, and includes the error of the mean. So a few families that
    happen to agree are not taken to be equal.
    """
    normals = own.normals
    assert normals.mean_error is not None
    counts = belongs @ weight + _PRIOR_FAMILIES * normals.weight.mean(axis=0)
    if not normals.mean_error.any():
        return Population(0.0, 0.0, counts / counts.sum())
    belongs = belongs + 1e-9
    means = (weight * normals.mean).sum(axis=1)
    noise = 1 / (weight / normals.mean_error**2).sum(axis=1)
    typical = np.median(own.typical)
    between = np.geomspace(typical / 50, 2 * max(np.ptp(means), typical), _N_BETWEEN)
    variance = noise + between[:, None] ** 2
    precision = (belongs / variance).sum(axis=1)
    centre = (belongs * means / variance).sum(axis=1) / precision
    misfit = (np.log(variance) + (means - centre[:, None]) ** 2 / variance) @ belongs
    log = np.log(_half_cauchy(between, _TAU_SCALE * typical)) - (misfit + np.log(precision)) / 2
    posterior = np.exp(log - log.max())
    posterior /= posterior.sum()
    spread = posterior @ (between**2 + 1 / precision)
    return Population(float(posterior @ centre), float(spread), counts / counts.sum())
