"""Slow, obvious versions of the statistics, written from the paper's formulas.

They share no code with the package, and the fast paths are tested against them.
"""

from fractions import Fraction

import numpy as np
from scipy.optimize import isotonic_regression


def storey(p):
    m = len(p)
    cut = 1 - m**-0.2
    tail = np.sum(np.asarray(p) > cut)
    return min(1, (1 + tail) / (m * (1 - cut))) if tail else 1.0


def pseudo_labels(p, pi0, m=None):
    values, which, counts = np.unique(p, return_inverse=True, return_counts=True)
    return ((m or len(p)) * pi0 * np.diff(values, prepend=0) / counts)[which]


def local_fdr(p, pi0, m=None):
    """The isotonic regression of the pseudo-labels, after a full sort."""
    values, which, counts = np.unique(p, return_inverse=True, return_counts=True)
    labels = (m or len(p)) * pi0 * np.diff(values, prepend=0) / counts
    return np.minimum(isotonic_regression(labels, weights=counts).x, 1)[which]


def grenander_local_fdr(p, pi0):
    """pi0 over the slope of the least concave majorant of the ECDF, in exact arithmetic."""
    m = len(p)
    hull = [(Fraction(0), Fraction(0))]
    for value in sorted(set(p)):
        x, y = Fraction(value), Fraction(sum(other <= value for other in p), m)
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x1) > (y - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))

    def at(value):
        right = next(i for i in range(1, len(hull)) if hull[i][0] >= Fraction(value))
        (x0, y0), (x1, y1) = hull[right - 1 : right + 1]
        return float(min(Fraction(pi0) * (x1 - x0) / (y1 - y0), 1))

    return np.array([at(value) for value in p])


def q_values(p, pi0, m=None):
    order = np.argsort(p)
    adjusted = np.asarray(p)[order] * (m or len(p)) / np.arange(1, len(p) + 1)
    q = np.empty(len(p))
    q[order] = pi0 * np.minimum(np.minimum.accumulate(adjusted[::-1])[::-1], 1)
    return q


def support_line(p, pi0, alpha):
    """Reject up to the last p-value that maximises alpha k / m - pi0 p(k)."""
    ordered = np.append(0, np.sort(p))
    height = alpha * np.arange(len(ordered)) / len(p) - pi0 * ordered
    last = np.flatnonzero(height == height.max())[-1]
    return (np.asarray(p) <= ordered[last]) & (last > 0)


def step(p, values, t, beyond):
    """The value at the first of p at or above each t."""
    order = np.argsort(p)
    return np.append(np.asarray(values)[order], beyond)[np.asarray(p)[order].searchsorted(t)]


def reflected_kernel(t, score, sigma):
    """The weight of each score (columns) at each t (rows), with mirrors at 0 and 1."""
    t = np.asarray(t)[:, None]
    images = [sign * score + 2 * k for sign in (1, -1) for k in range(-3, 4)]
    bells = sum(np.exp(-0.5 * ((t - image) / sigma) ** 2) for image in images)
    return bells / (sigma * np.sqrt(2 * np.pi))


def draw(m, pi0=0.8, rng=0, shape=(0.5, 2.3)):
    """Simulated p-values from the paper's model, and whether each null is true."""
    rng = np.random.default_rng(rng)
    null = rng.random(m) < pi0
    return np.where(null, rng.random(m), rng.beta(*shape, m)), null
