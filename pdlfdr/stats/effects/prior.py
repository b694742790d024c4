"""Each family's distribution of true effects: several normal mixtures, averaged.

A test has z ~ N(μ, 1), where μ is its effect θ over its standard error s. Each mixture says that
θ / s^a is 0 or comes from one of a grid of normals. There is one for each a in 0, ½ and 1, with the
normals centred on zero; and one more for each, with normals anywhere. They are averaged by their
likelihood less their effective number of parameters, along with the model in which every θ is 0.

References
----------
Stephens (2017), False discovery rates: a new deal, Biostatistics 18, 275-294.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import weights

_POWERS = (1.0, 0.5, 0.0)  # the values of a
# These were chosen on TUNED_ON in tests/benchmarks/effects.py.
# The pseudo-count of the point mass. Stephens (2017) has 9, which costs coverage where no effect is
# 0.
_NULL_COUNT = 3.0
# The pseudo-count of each normal; and how many are centred on zero, narrow elsewhere, and wide.
_COUNT, _N_CENTRED, _N_NARROW, _N_WIDE = 0.1, 10, 16, 6
# The narrowest centred one, in units of the most precise tests' errors; and how many errors the
# extreme estimates are drawn in, to find the range of the others.
_NARROWEST, _DRAWN_IN = 0.25, 1.5
# The log prior odds that every effect is zero, which keep pure noise from having sure signs.
_LOG_ODDS_OF_NONE = 3.0
# A family of this size leans halfway toward no shrinkage, and the lean fades with this power.
_HALFWAY, _FADING = 20, 3
# A mixture with less weight than this is left out.
_NEGLIGIBLE = 1e-3


class Selection(NamedTuple):
    """A test with |z| under ``critical`` was reported with its family's ``chance``."""

    critical: float
    chance: Floats


class Normals(NamedTuple):
    """A row for each family. The first component is the point mass."""

    power: float
    mean: Floats
    sd: Floats
    weight: Floats

    def moments(self, log_se: Floats, family: Ints) -> tuple[Floats, Floats]:
        """The mean and variance of μ under each component, for some tests of these families."""
        scale = np.exp((self.power - 1) * log_se)[..., None]
        return self.mean[family] * scale, (self.sd[family] * scale) ** 2


class Prior(NamedTuple):
    mixtures: list[Normals]
    shares: Floats  # mixture x family
    none: Floats  # the share of the model in which every effect is 0
    flat: Floats  # that of no shrinkage


def log_density(z: Floats, mean: Floats, variance: Floats) -> Floats:
    """Of z under each component, less the constant of the normal density."""
    return np.asarray(-0.5 * ((z[..., None] - mean) ** 2 / (1 + variance) + np.log1p(variance)))


def fit(
    z: Floats, log_se: Floats, count: Floats, signed: bool, selection: Selection | None
) -> Prior:
    """Each array has a row per family, padded with counts of 0. ``log_se`` is centred."""
    z = z if signed else np.abs(z)
    size = count.sum(axis=1)
    varies = log_se.any(axis=1)
    reported = (
        1.0
        if selection is None
        else _reported(np.zeros((1, 1, 1)), np.zeros(1), selection)[:, 0, 0]
    )
    scores = [-0.5 * (count * z**2).sum(axis=1) - size * np.log(reported) + _LOG_ODDS_OF_NONE]
    mixtures = []
    for power in _POWERS if varies.any() else _POWERS[:1]:
        for grid in _grids(z, log_se, count, power, signed):
            mixture, score = _fit_one(grid, z, log_se, count, signed, selection)
            mixtures.append(mixture)
            # With equal errors the three powers give one model.
            scores.append(
                np.where(varies, score - np.log(len(_POWERS)), score if power == 1 else -np.inf)
            )
    shares = np.exp(scores - np.max(scores, axis=0))
    shares[1:] *= shares[1:] > _NEGLIGIBLE
    flat = 1 / (1 + (size / _HALFWAY) ** _FADING)
    shares *= (1 - flat) / shares.sum(axis=0)
    return Prior(mixtures, shares[1:], shares[0], flat)


def _grids(z: Floats, log_se: Floats, count: Floats, power: float, signed: bool) -> list[Normals]:
    """The centred normals, and those with others added across the range of the estimates."""
    error = np.where(count > 0, np.exp((1 - power) * log_se), np.nan)
    finest = np.exp(
        (1 - power) * np.minimum(-np.sqrt((count * log_se**2).sum(axis=1) / count.sum(axis=1)), 0)
    )
    top = np.maximum(np.nanmax(np.sqrt(np.maximum(z**2 - 1, 0)) * error, axis=1), 2 * finest)
    centred = np.geomspace(_NARROWEST * finest, top, _N_CENTRED, axis=1)
    centred = np.column_stack([top * 0, centred])
    ends = np.nanmin((z + _DRAWN_IN) * error, axis=1), np.nanmax((z - _DRAWN_IN) * error, axis=1)
    middle = (ends[0] + ends[1]) / 2
    half = np.maximum((ends[1] - ends[0]) / 2, finest)
    low = (middle - half) if signed else np.maximum(middle - half, 0)
    high = middle + half
    means = [centred * 0]
    sds = [centred]
    for n in (_N_NARROW, _N_WIDE):
        means.append(np.linspace(low, high, n, axis=1))
        sds.append(means[-1] * 0 + (high - low)[:, None] / (n - 1) / 2)
    return [
        Normals(power, means[0], centred, centred),
        Normals(power, np.hstack(means), np.hstack(sds), centred),
    ]


def _reported(mean: Floats, variance: Floats, selection: Selection) -> Floats:
    from scipy.special import ndtr

    sd = np.sqrt(1 + variance)
    beyond = ndtr((mean - selection.critical) / sd) + ndtr((-mean - selection.critical) / sd)
    return np.asarray(beyond + (1 - beyond) * selection.chance[:, None, None])


def _fit_one(
    grid: Normals,
    z: Floats,
    log_se: Floats,
    count: Floats,
    signed: bool,
    selection: Selection | None,
) -> tuple[Normals, Floats]:
    """The weights, and the log likelihood less the effective number of parameters."""
    mean, variance = grid.moments(log_se, np.arange(len(z))[:, None])
    log = log_density(z, mean, variance)
    if not signed:
        log = np.logaddexp(log, log_density(-z, mean, variance)) - np.log(2)
    peak = log.max(axis=2)
    likelihood = np.exp(np.maximum(log - peak[..., None], -200))
    reported = None if selection is None else _reported(mean, variance, selection)
    alpha = np.where(np.arange(mean.shape[2]) == 0, _NULL_COUNT, _COUNT)
    w = weights.solve(likelihood, count, reported, alpha)
    seen = np.log(
        weights.times(likelihood, w) / (1 if reported is None else weights.times(reported, w))
    )
    data = weights.information(likelihood, count, w)[1] * w[:, None] * w[:, :, None]
    parameters = np.trace(np.linalg.solve(data + np.diag(alpha), data), axis1=1, axis2=2)
    found = grid._replace(weight=w)
    if not signed and grid.mean.any():  # each normal stands for itself and its mirror image
        halves = np.column_stack([w[:, 0], w[:, 1:] / 2, w[:, 1:] / 2])
        found = Normals(
            grid.power,
            np.hstack([grid.mean, -grid.mean[:, 1:]]),
            np.hstack([grid.sd, grid.sd[:, 1:]]),
            halves,
        )
    return found, (count * (seen + peak)).sum(axis=1) - np.maximum(parameters - 1, 0)
