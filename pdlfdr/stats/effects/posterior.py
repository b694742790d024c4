"""What a test's z says of its true effect μ, in standard errors, under its family's prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects.prior import Prior, log_density

CRITICAL_Z = 1.959963984540054  # for a two-sided p of .05
# Components with less posterior weight are left out of the intervals and the replication
# probability; and Newton's method takes at most so many steps, to this error in probability.
_NEGLIGIBLE, _STEPS, _CONVERGED = 2e-5, 40, 1e-6


class Posterior(NamedTuple):
    mean: Floats
    log_not_positive: Floats  # the log of P(μ ≤ 0), which keeps a tiny one exact
    log_not_negative: Floats
    lower: Floats
    upper: Floats
    repeats_up: Floats  # the chance that a new z is significantly positive
    repeats_down: Floats
    size: Floats  # the mean of |μ|

    def wrong(self, side: Floats) -> Floats:
        """The chance that μ is zero, or has the other sign than ``side``."""
        return np.exp(np.where(side > 0, self.log_not_positive, self.log_not_negative))

    def repeats(self, side: Floats) -> Floats:
        """The chance that a new z is significant, with the sign of ``side``."""
        return np.minimum(np.where(side < 0, self.repeats_down, self.repeats_up), 1)


def of(prior: Prior, z: Floats, log_se: Floats, family: Ints, level: float) -> Posterior:
    """The posterior is a point mass at 0 and a mixture of normals."""
    from scipy.special import ndtr

    # Without shrinkage it is N(z, 1).
    zero = prior.none[family].copy()
    parts = [(np.arange(len(z)), prior.flat[family], z, np.ones(len(z)))]
    for mixture, share in zip(prior.mixtures, prior.shares, strict=True):
        rows = np.flatnonzero(share[family])
        mean, variance = mixture.moments(log_se[rows], family[rows])
        log = log_density(z[rows], mean, variance) + np.log(mixture.weight[family[rows]])
        weight = np.exp(log - log.max(axis=1, keepdims=True))
        weight *= (share[family[rows]] / weight.sum(axis=1))[:, None]
        zero[rows] += weight[:, 0]
        kept = (variance / (1 + variance))[:, 1:]
        centre = mean[:, 1:] + kept * (z[rows, None] - mean[:, 1:])
        parts.append(
            (
                rows.repeat(kept.shape[1]),
                weight[:, 1:].ravel(),
                centre.ravel(),
                np.sqrt(kept).ravel(),
            )
        )
    row, weight, centre, sd = (np.concatenate(column) for column in zip(*parts, strict=True))

    def total(values: Floats) -> Floats:
        return np.bincount(row, weight * values, len(z)).astype(float)

    mean = total(centre)
    across = ndtr(-np.abs(centre) / sd)
    negative, positive = (
        total(np.where(side * centre > 0, across, 1 - across)) for side in (1, -1)
    )
    some = weight > _NEGLIGIBLE
    row = row[some]
    weight = weight[some]
    centre = centre[some]
    sd = sd[some]
    across = across[some]
    weight *= ((negative + positive) / np.maximum(total(np.ones(len(row))), 1e-300))[row]
    size = total(
        np.abs(centre) * (1 - 2 * across)
        + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (centre / sd) ** 2)
    )
    up, down = (
        total(ndtr((side * centre - CRITICAL_Z) / np.hypot(1, sd))) + zero * ndtr(-CRITICAL_Z)
        for side in (1, -1)
    )
    lower, upper = (
        side * _lower_quantile(row, weight, side * centre, sd, zero, below, (1 - level) / 2)
        for side, below in ((1, negative), (-1, positive))
    )
    logs = (np.log(np.clip(zero + one, 1e-320, 1)) for one in (negative, positive))
    return Posterior(mean, next(logs), next(logs), lower, upper, up, down, size)


def _lower_quantile(
    row: Ints,
    weight: Floats,
    centre: Floats,
    sd: Floats,
    zero: Floats,
    negative: Floats,
    tail: float,
) -> Floats:
    """Newton's method on the normal scale, inside a bracket; 0 where the point mass holds it."""
    from scipy.special import ndtr, ndtri

    n = len(zero)
    found = np.zeros(len(zero))
    mass = np.maximum(np.bincount(row, weight, n), 1e-300)
    target = np.clip(np.where(negative >= tail, tail, tail - zero) / mass, 1e-12, 1 - 1e-12)
    going = (negative >= tail) | (negative + zero < tail)
    weight = weight / mass[row]
    goal = ndtri(target)
    low = np.full(n, np.inf)
    high = np.full(n, -np.inf)
    np.minimum.at(low, row, own := centre + sd * goal[row])  # it lies among the components' own
    np.maximum.at(high, row, own)
    found[going] = np.bincount(row, weight * own, n)[going]
    for _ in range(_STEPS):
        some = going[row]
        row = row[some]
        weight = weight[some]
        centre = centre[some]
        sd = sd[some]
        if not len(row):
            break
        u = (found[row] - centre) / sd
        below = np.clip(np.bincount(row, weight * ndtr(u), n), 1e-15, 1 - 1e-15)
        slope = np.bincount(row, weight * np.exp(-0.5 * u**2) / sd, n)
        now = ndtri(below)
        going &= np.abs(below - target) > _CONVERGED
        low = np.where(going & (below < target), found, low)
        high = np.where(going & (below > target), found, high)
        guess = found + (goal - now) * np.exp(-0.5 * now**2) / np.maximum(slope, 1e-200)
        found[going] = np.where(
            (guess > low) & (guess < high),
            guess,
            np.where(going, low, 0) / 2 + np.where(going, high, 0) / 2,
        )[going]
    return found
