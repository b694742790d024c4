"""Partial pooling of isotonic fits, from the formulas in docs/methods/pooling.md."""

import numpy as np
from scipy.optimize import isotonic_regression

from tests import reference


class Steps:
    """The paper's fit to some p-values."""

    def __init__(self, p):
        self.p = np.sort(p)
        self.pi0 = reference.storey(p)
        inverse = isotonic_regression(len(p) * np.diff(self.p, prepend=0))
        self.inverse = inverse.x  # one over the density
        self.ends = inverse.blocks[1:]

    def density(self, t):
        return np.append(1 / self.inverse, 0)[np.searchsorted(self.p, t)]

    def at(self, t):
        return capped(self.pi0, self.density(t))

    def quantile(self, u):
        return np.interp(u, np.r_[0, self.ends / len(self.p)], np.r_[0, self.p[self.ends - 1]])


def capped(pi0, density):
    return pi0 / np.maximum(density, pi0)


def signals(families, pool):
    """Each family's signal, shrunk toward 1; and the weight on that 1."""
    m = np.array([len(p) for p in families])
    scores = 1 - pool.at(pool.p)
    slope = scores.mean() - np.mean(1 - pool.at((np.arange(100_000) + 0.5) / 100_000))
    gap = np.array([np.mean(1 - pool.at(p)) for p in families]) - scores.mean()
    precision = m / scores.var()
    q = precision @ (gap - np.average(gap, weights=precision)) ** 2
    between = max(q - (len(m) - 1), 0) / (precision.sum() - precision @ precision / precision.sum())
    weight = 1 / (1 + between * precision)
    signal = np.maximum(1 + (1 - weight) * gap / slope, 0.1)
    return np.minimum(signal, (1 - 0.1 * pool.pi0) / (1 - pool.pi0)), weight


def fit(families, draws=400):
    """For each family: its tests' local FDR, its pi0, and its ``shrink_weight``."""
    m = np.array([len(p) for p in families])
    pool = Steps(np.concatenate(families))
    signal, signal_weight = signals(families, pool)
    adapted_pi0 = 1 - signal * (1 - pool.pi0)

    def adapted(g, t):
        return capped(adapted_pi0[g], 1 + signal[g] * (pool.density(t) - 1))

    grid = pool.quantile((np.arange(64) + 0.5) / 64)
    rng = np.random.default_rng(0)
    by_size = {}
    for size in set(m):
        fits = [Steps(pool.quantile(rng.random(size))) for _ in range(draws)]
        by_size[size] = np.mean([(one.at(grid) - pool.at(grid)) ** 2 for one in fits])
    noise = np.array([by_size[size] for size in m])
    visible = noise * (1 - m / m.sum())
    own = [Steps(p) for p in families]
    distance = np.array([np.mean((f.at(grid) - adapted(g, grid)) ** 2) for g, f in enumerate(own)])
    between = max(np.average(distance - visible, weights=1 / noise), 0)
    weight = noise / (noise + np.maximum(between, distance - 3 * visible))

    results = []
    for g, (p, w) in enumerate(zip(families, weight, strict=True)):
        local_fdr = (1 - w) * own[g].at(p) + w * adapted(g, p)
        results.append((local_fdr, (1 - w) * own[g].pi0 + w * adapted_pi0[g], signal_weight[g] * w))
    return results
