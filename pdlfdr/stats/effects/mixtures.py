"""Effects that are zero, or come from a grid of normals whose weights are fitted.

The normals are centred on zero, or lie anywhere. A model's evidence is its log likelihood less its
effective number of parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.effects import weights
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.effects.prior import Normals

# These were chosen on TUNED_ON in tests/benchmarks/effects.py.
_NULL_COUNT = 3.0  # the point mass's pseudo-count. Stephens (2017) has 9, which costs coverage
_NARROWEST = 0.25  # the least SD, in the errors of the most precise tests
_DRAWN_IN = 1.5  # the means span the estimates, less so many standard errors at each end
_EVEN_WITHIN = 8.0  # they are evenly spaced up to so many such errors, and then geometrically


class Resolution(NamedTuple):
    """How many normals a grid has, and the pseudo-count of each."""

    centred: int  # on zero
    free: tuple[int, int]  # the narrow and the wide ones elsewhere
    count: float  # type: ignore[assignment]


FINE = Resolution(10, (16, 6), 0.1)
COARSE = Resolution(5, (8, 3), 0.2)  # for a small family, which cannot show more detail


def scales(points: Points, centre: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    """In a model's unit: each point's error; per family a small error, and the largest effect."""
    count = points.present
    centred = points.log_se - centre[:, None]
    error = np.where(count > 0, np.exp((1 - power) * centred.clip(-50, 50)), np.nan)
    mean = np.average(centred, axis=1, weights=count)
    spread = np.sqrt(np.average((centred - mean[:, None]) ** 2, axis=1, weights=count))
    finest = np.exp((1 - power) * (mean - spread).clip(-50, 50))
    largest = np.nanmax(np.sqrt(np.maximum(points.t**2 - 1, 0)) * error, axis=1)
    return error, finest, np.maximum(largest, 2 * finest)


def grid(
    points: Points,
    centre: Floats,
    power: float,
    resolution: Resolution,
    *,
    signed: bool,
    free: bool,
) -> Normals:
    """The point mass and the centred normals; if ``free``, also those across the estimates.

    ``points`` has a row for each family, padded with counts of 0.
    """
    error, finest, largest = scales(points, centre, power)
    sd = np.geomspace(_NARROWEST * finest, largest, resolution.centred, axis=1)
    sds = [np.column_stack([largest * 0, sd])]
    means = [sds[0] * 0]
    if free:
        low = np.nanmin((points.t + _DRAWN_IN) * error, axis=1)
        high = np.nanmax((points.t - _DRAWN_IN) * error, axis=1)
        if points.critical is not None:  # selection may hide every test near the true effects
            low = np.minimum(low, 0)
            high = np.maximum(high, 0)
        middle = (low + high) / 2
        half = np.maximum((high - low) / 2, finest)
        low = middle - half if signed else np.maximum(middle - half, 0)
        unit = _EVEN_WITHIN * finest[:, None]
        ends = np.arcsinh(np.array([low, middle + half]) / unit.T)
        for n in resolution.free:
            places = np.linspace(ends[0], ends[1], n, axis=1)
            means.append(unit * np.sinh(places))
            sds.append(unit * np.cosh(places) * np.diff(places[:, :2]) / 2)
    return Normals(power, centre, np.hstack(means), np.hstack(sds), np.hstack(sds) * np.nan)


def fit(
    normals: Normals, points: Points, resolution: Resolution, *, signed: bool
) -> tuple[Normals, Floats, Floats]:
    """The weights; and each family's log likelihood and effective number of parameters."""
    count = points.count
    component = normals.component(points.log_se, np.arange(len(count))[:, None])
    log = points.log_likelihood(component)
    mirrored = not signed and bool(normals.mean.any())  # each normal stands for its image too
    if mirrored:
        image = points.log_likelihood(component._replace(mean=-component.mean))
        log = np.logaddexp(log, image) - np.log(2)
    peak = log.max(axis=2)
    likelihood = np.exp(np.maximum(log - peak[..., None], -200))
    reported = points.reported(component)
    alpha = np.where(np.arange(log.shape[2]) == 0, _NULL_COUNT, resolution.count)
    w = weights.solve(likelihood, count, reported, alpha)
    density = weights.times(likelihood, w) / (1 if reported is None else weights.times(reported, w))
    data = weights.information(likelihood, count, w)[1] * w[:, None] * w[:, :, None]
    parameters = np.trace(np.linalg.solve(data + np.diag(alpha), data), axis1=1, axis2=2)
    fitted = normals._replace(weight=w)
    if mirrored:
        off = slice(resolution.centred + 1, None)
        w[:, off] /= 2
        fitted = fitted._replace(
            mean=np.hstack([normals.mean, -normals.mean[:, off]]),
            sd=np.hstack([normals.sd, normals.sd[:, off]]),
            weight=np.hstack([w, w[:, off]]),
        )
    return fitted, (count * (np.log(density) + peak)).sum(axis=1), np.maximum(parameters - 1, 0)
