"""The smooth fit to one family of exact p-values, from the formulas in docs/methods/smooth.md."""

from functools import cache

import numpy as np
from scipy import stats

from tests.reference.intervals import Family

EDGES = np.r_[
    0,
    np.logspace(-12, -5, 8),
    np.geomspace(1e-4, 0.05, 17)[:-1],
    np.linspace(0.05, 0.2, 7)[:-1],
    np.linspace(0.2, 0.95, 16),
    0.975,
    1,
]


def kinds(p):
    """The prior weight of each kind of shape, and their distribution functions at p."""
    z1, z2 = stats.norm.isf(p), stats.norm.isf(p / 2)
    shifts = [*np.arange(1.5, 4.1, 0.25), 4.5, 5]
    one_sided = [stats.norm.sf(z1 - mu) for mu in (1, 1.25, *shifts, 6.5, 9)]
    two_sided = [stats.norm.sf(z2 - mu) + stats.norm.sf(z2 + mu) for mu in shifts]
    two_sided += [2 * stats.norm.sf(z2 / sd) for sd in (2, 3, 5)]
    spiked = [
        stats.beta.cdf(p, a, b)
        for a in np.geomspace(0.08, 0.9, 16)
        for b in np.geomspace(1, 16, 10)
        if a < 0.6 or b > 1
    ]
    bounded = [stats.beta.cdf(p, 1, b) for b in (2, 3, 5, 8, 14, 25, 50, 150)]
    bounded += [(3 * p - p**3) / 2, (4 * p - p**4) / 3]
    bounded += [(35 * p - 35 * p**3 + 21 * p**5 - 5 * p**7) / 16]
    student = []
    for df in (4, 6, 10, 18, 35):
        square = stats.t.isf(np.maximum(p, 1e-40) / 2, df) ** 2
        for delta in (2, 2.4, 2.8, 3.2, 3.6, 4, 4.5, 5.5):
            student.append(np.where(p >= 1, 1, stats.ncf.sf(square, 1, df, delta**2) * (p > 0)))
    return [(1, one_sided), (1, two_sided), (1.5, spiked), (0.7, bounded), (1, student)]


def cdf(p):
    """Shape x p-value. The first shape is the uniform one."""
    return np.array([p] + [shape for _, shapes in kinds(p) for shape in shapes])


def density(p):
    low, high = p * (1 - 1e-4), np.minimum(p * (1 + 1e-4), 1)
    return np.maximum(cdf(high) - cdf(low), 0) / (high - low)


@cache
def alternatives():
    """The mixing weights of each alternative over the shapes, and its prior."""
    prior = np.concatenate([[w / len(shapes)] * len(shapes) for w, shapes in kinds(EDGES)])
    prior *= np.exp(-3 * density(np.ones(1))[1:, 0])
    prior /= prior.sum()
    blends = np.zeros((300, 1 + len(prior)))
    for i, blend in enumerate(blends, 1):
        u = i * np.sqrt([2, 3, 5, 7, 11]) % 1
        for place, share in zip(u[:3], np.diff([0, *sorted(u[3:]), 1]), strict=True):
            blend[1 + np.searchsorted(prior.cumsum(), place)] += share
    return np.vstack([np.eye(1 + len(prior))[1:], blends]), np.r_[0.8 * prior, [0.2 / 300] * 300]


def mixing_weights(counts):
    by_bin = np.diff(cdf(EDGES))
    members, prior = alternatives()
    cuts = np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
    shares = np.r_[(cuts[1:] + cuts[:-1]) / 2, 1]
    prior_of_share = np.r_[0.93 * np.diff(cuts**3), 0.07]
    tempered = counts * min(1500 / counts.sum(), 1)

    log = np.log(np.outer(prior_of_share, prior))
    for i, share in enumerate(shares):
        log[i] += np.log(share * by_bin[0] + (1 - share) * members @ by_bin) @ tempered
    posterior = np.exp(log - log.max())
    posterior /= posterior.sum()
    average = (1 - shares) @ posterior @ members
    average[0] = shares @ posterior.sum(axis=1)

    weights = average
    for _ in range(200):
        weights = weights * (by_bin @ (counts / (weights @ by_bin))) + 1500 * average
        weights /= weights.sum()
    return weights, weights @ by_bin


def fit(p, ratio=1.0):
    """pi0, and the local FDR of each test. Each above .05 stands for ``ratio`` tests."""
    steps = Family(p, ratio)
    counts = np.histogram(p, EDGES, weights=steps.weight)[0]
    weights, chance = mixing_weights(counts)
    f = weights @ density(p)
    pi0 = min(weights @ density(np.ones(1))[:, 0], 1)

    expected = chance * counts.sum()
    terms = ((counts - expected) ** 2 - expected) / (expected + 1)
    misfit = terms[EDGES[:-1] < p.max()].sum() / ratio
    is_held = misfit > 30
    reach = 3 * len(steps.blocks) / misfit if is_held else np.inf
    if is_held or len(p) >= 10_000:
        factor = np.exp(0.7 * min(reach, 1 + (30_000 / len(p)) ** 2) * steps.pi0_error)
        at_half = next(b for b, rows in enumerate(steps.blocks) if p[rows].max() >= 0.5)
        least = min(steps.pi0, steps.pi0 / steps.levels[at_half])
        pi0 = np.clip(pi0, least / factor - steps.bias / (1 + is_held), steps.pi0 * factor)
    if is_held:
        sizes = np.array([steps.weight[rows].sum() for rows in steps.blocks])
        factor = np.where(sizes >= 10, np.exp(reach * np.sqrt(ratio / sizes)), np.inf)
        isotonic = steps.pi0 / steps.levels
        least = np.maximum.accumulate((isotonic / factor)[::-1])[::-1]
        largest = np.minimum.accumulate(isotonic * factor)
        for b, rows in enumerate(steps.blocks):
            f[rows] = np.clip(f[rows], least[b], largest[b])
    return pi0, np.minimum(pi0 / f, 1)
