"""Intervals for what a literature's significant results are worth, by profile likelihood.

Each quantity is a ratio of two means over the distribution of |μ|, the true effects in standard
errors. That distribution is left free on a grid. The interval holds the ratio under every such
distribution that fits nearly as well as the best, so it is wide for whatever the data cannot tell
apart: no effect from a tiny one, or how many weak studies went unreported.

References
----------
Bartoš and Schimmack (2022), Z-curve 2.0, Meta-Psychology 6, MP.2021.2720.
Owen (2001), Empirical Likelihood, chapter 2.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.effects import weights
from pdlfdr.stats.effects.posterior import CRITICAL_Z

# The rates that describe a family, in the order in which they are returned.
NAMES = ("sign_error_rate", "exaggeration", "replication_rate", "mean_power")
# The grid of |μ|, whose second point is an effect that is as good as none; and the bins of |z|.
_EFFECTS = np.r_[0, 0.01, np.arange(0.4, 4.1, 0.4), 4.5, 5, 5.75, 6.5, 7.5, 10]
_EDGES = np.r_[np.arange(0, 4, 0.2), np.arange(4, 8.1, 0.5), np.inf]
# The pseudo-count of each effect: tiny for the bounds, and larger for a stable estimate. Then the
# steps toward each bound. Chosen for the coverage in tests/benchmarks/effects.py.
_TINY, _STABLE, _STEPS = 0.002, 0.25, 36


def _edges(critical: float) -> Floats:
    return np.union1d(_EDGES[np.abs(_EDGES - critical) > 0.05], [0, critical])


def histogram(z: Floats, family: Ints, n_families: int, critical: float) -> Floats:
    """The counts of |z| that a ``Profile`` rests on: family x bin."""
    edges = _edges(critical)
    n = len(edges) - 1
    cell = np.minimum(edges.searchsorted(np.abs(z) * (1 + 1e-9), "right") - 1, n - 1)
    return np.bincount(family * n + cell, minlength=n_families * n).reshape(-1, n).astype(float)


class Profile:
    """Families of z, in which one under ``critical`` was reported with the family's ``chance``."""

    def __init__(self, count: Floats, critical: float, chance: Floats) -> None:
        from scipy.special import ndtr

        edges = _edges(critical)
        mu = _EFFECTS
        beyond = ndtr(mu - edges[:, None]) + ndtr(-mu - edges[:, None])
        self.likelihood = np.maximum(-np.diff(beyond, axis=0), 1e-30)
        self.count = count + 1e-9
        passes = beyond[edges.searchsorted(critical)]
        self.reported = (passes + (1 - passes) * chance[:, None])[:, None]

        # Under a stricter cut than .05, the significant rows are those that pass it.
        c = CRITICAL_Z if chance.any() else max(critical, CRITICAL_Z)
        right = ndtr(mu - c)
        wrong = ndtr(-mu - c)
        again = (ndtr(mu - CRITICAL_Z), ndtr(-mu - CRITICAL_Z))
        height = (np.exp(-0.5 * (c - mu) ** 2) + np.exp(-0.5 * (c + mu) ** 2)) / np.sqrt(2 * np.pi)
        errs = wrong + right * (mu == 0)
        size = mu * (right - wrong) + height
        self.top = np.array([errs, size, right * again[0] + wrong * again[1], again[0] + again[1]])
        self.bottom = np.array([right + wrong, mu * (right + wrong), right + wrong, mu * 0 + 1])

    def estimates(self) -> Floats:
        """Quantity x family."""
        w = weights.solve(
            self.likelihood, self.count, self.reported, np.full(len(_EFFECTS), _STABLE)
        )
        return np.asarray(self.top @ w.T / (self.bottom @ w.T))

    def bounds(self, critical_z: Floats) -> Floats:
        """Lower or upper x quantity x family. ``critical_z`` is quantity x family.

        From the best fit, the weights are pushed to change the ratio, ever harder, until the log
        likelihood has fallen by half the square of ``critical_z``.
        """
        alpha = np.full(len(_EFFECTS), _TINY)
        shape = (2, *critical_z.shape)
        side, name, family = np.indices(shape).reshape(3, -1)
        w = weights.solve(self.likelihood, self.count, self.reported, alpha)[family]
        count = self.count[family]
        reported = self.reported[family]
        top = self.top[name]
        bottom = self.bottom[name]

        def log_likelihood(w: Floats) -> Floats:
            chances = weights.times(self.likelihood, w) / weights.times(reported, w)
            return np.asarray((count * np.log(chances)).sum(axis=1))

        best = log_likelihood(w)
        allowed = critical_z[name, family] ** 2 / 2
        sign = 2 * side - 1
        dual = alpha / w
        force = np.sqrt(count.sum(axis=1))
        found = np.full(len(w), -np.inf)
        before = None
        for _ in range(_STEPS):
            parts = [(one * w).sum(axis=1, keepdims=True) for one in (top, bottom)]
            drop = best - log_likelihood(w)
            now = sign * np.log(parts[0] / parts[1])[:, 0]
            # The drop is convex between two fits, so the point at which a line meets the limit is
            # safe.
            before = before or (now, drop)
            share = np.clip((allowed - before[1]) / np.maximum(drop - before[1], 1e-12), 0, 1)
            found = np.maximum(
                found, np.where(drop <= allowed, now, before[0] + share * (now - before[0]))
            )
            before = (
                np.where(drop <= allowed, now, before[0]),
                np.where(drop <= allowed, drop, before[1]),
            )
            force *= np.clip(allowed / np.maximum(drop, 1e-12), 0.3, 3) ** 0.35
            push = (sign * force)[:, None] * (top / parts[0] - bottom / parts[1])
            cost = weights.cost_of(reported, count, alpha, w) - push
            w, dual = weights.step(self.likelihood, count, cost, alpha, w, dual)
        return np.asarray(np.exp(sign * found).reshape(shape))
