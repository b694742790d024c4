"""Effects that are zero, or come from a grid of normals whose weights are fitted.

References
----------
Stephens (2017), False discovery rates: a new deal, Biostatistics 18, 275-294.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, log_sum_exp
from pdlfdr.stats.effects import weights
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.effects.prior import Normals, in_unit

# These settings were tuned on the simulations TUNED_ON in tests/benchmarks/effects.py.
_N_CENTRED = 6  # This many normals are centred on zero.
# This is the pseudo-count of the point mass at zero. Stephens (2017) uses 9, which lowers the
# coverage of the intervals.
_NULL_COUNT = 3.0
# The centred normals share this pseudo-count, and the shifted normals share as much again.
_COUNT = 1.0
_BANDWIDTH = 2.0  # Among m tests no SD is under this times m^(-1/5), as in a kernel estimate.
_EVEN_WITHIN = 8.0  # The means are evenly spaced up to so many units, and then geometrically.


class Mixture(NamedTuple):
    """A fit for each family."""

    normals: Normals
    log_likelihood: Floats
    n_parameters: Floats  # This is the effective number of parameters.


def estimates_in_unit(points: Points, centre: Floats, power: float) -> Floats:
    """Each estimate on the scale of a model's normals, or NaN for padding and absent tests."""
    t = points.t
    if points.high is not None:  # Behind a bound such as "< .001", z may well be twice as large.
        t = np.where(np.isinf(points.high), 2 * t, t)
    estimates = t / in_unit(points.log_se - centre[:, None], power)
    return np.where(points.present > 0, estimates, np.nan)


def largest_sd(estimates: Floats) -> Floats:
    """For each row, the largest absolute estimate, and at least 2."""
    return np.asarray(np.maximum(np.nanmax(np.abs(estimates), axis=1), 2))


def n_shifted(sizes: Floats) -> Floats:
    """Return the number of shifted normals, which are spread over the range of the estimates."""
    return np.asarray(np.ceil(2 * np.log2(np.maximum(sizes, 1) + 1) - 1e-9))


def _grid(points: Points, centre: Floats, power: float) -> Normals:
    """Return the point mass, the normals centred on 0 and the shifted normals, without weights."""
    estimates = estimates_in_unit(points, centre, power)
    sizes = points.present.sum(axis=1, keepdims=True)
    bandwidth = _BANDWIDTH * sizes**-0.2
    centred = np.geomspace(bandwidth[:, 0], largest_sd(estimates), _N_CENTRED, axis=1)
    low, high = np.nanmin(estimates, axis=1), np.nanmax(estimates, axis=1)
    if points.critical is not None:  # Selection may hide every test near the true effects.
        low, high = np.minimum(low, 0), np.maximum(high, 0)
    first, last = np.arcsinh(np.array([low, high]) / _EVEN_WITHIN)
    places = np.linspace(first, last, int(n_shifted(sizes).max()), axis=1)
    spacing = _EVEN_WITHIN * np.cosh(places) * np.diff(places[:, :2])
    mean = np.hstack([np.zeros((len(low), 1 + _N_CENTRED)), _EVEN_WITHIN * np.sinh(places)])
    sd = np.hstack([0 * bandwidth, centred, np.maximum(spacing / 2, bandwidth)])
    return Normals(power, centre, mean, sd, np.full(sd.shape, np.nan))


def fit(points: Points, centre: Floats, power: float, *, signed: bool) -> Mixture:
    """The weights w by penalised maximum likelihood, as in ``weights.py``.

    With I the information on log w and A the diagonal matrix of the pseudo-counts, the effective
    number of parameters is trace((I + A)⁻¹ I) − 1.

    Parameters
    ----------
    points : arrays of (n_families, n_tests), padded with counts of 0. All have one ``n_shifted``
    centre : (n_families,) array, the log of each family's typical standard error
    power : a, in θ / s^a
    signed : if False, each normal stands for itself and its mirror image, in equal parts
    """
    normals = _grid(points, centre, power)
    count = points.count
    component = normals.component(points.log_se, np.arange(len(count))[:, None])
    log = points.log_likelihood(component)
    if not signed:
        image = points.log_likelihood(component._replace(mean=-component.mean))
        log = np.logaddexp(log, image) - np.log(2)
    peak = log.max(axis=2)
    likelihood = np.exp(np.maximum(log - peak[..., None], -200))
    reported = points.reported(component)
    numbers = np.array([1, _N_CENTRED, log.shape[2] - _N_CENTRED - 1])
    alpha = np.repeat([_NULL_COUNT, _COUNT, _COUNT] / numbers, numbers)
    w = weights.solve(likelihood, count, reported, alpha)
    density = weights.times(likelihood, w) / (1 if reported is None else weights.times(reported, w))
    information = weights.information(likelihood, count, w)[1] * w[:, None] * w[:, :, None]
    shares = np.linalg.solve(information + np.diag(alpha), information)
    n_parameters = np.maximum(np.trace(shares, axis1=1, axis2=2) - 1, 0)
    fitted = normals._replace(weight=w)
    if not signed:
        shifted = slice(1 + _N_CENTRED, None)
        w[:, shifted] /= 2
        fitted = fitted._replace(
            mean=np.hstack([normals.mean, -normals.mean[:, shifted]]),
            sd=np.hstack([normals.sd, normals.sd[:, shifted]]),
            weight=np.hstack([w, w[:, shifted]]),
        )
    return Mixture(fitted, (count * (np.log(density) + peak)).sum(axis=1), n_parameters)


def log_likelihood(normals: Normals, points: Points) -> Floats:
    """Return the log likelihood of each row of padded points, under one mixture for all rows."""
    component = normals.component(points.log_se, np.zeros((1, 1), dtype=np.intp))
    log = log_sum_exp(points.log_likelihood(component) + np.log(normals.weight[0]), axis=2)
    if (reported := points.reported(component)) is not None:
        log -= np.log(reported @ normals.weight[0])
    return np.asarray((points.count * log).sum(axis=1))
