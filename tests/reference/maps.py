"""docs/methods/maps.md, for one family of continuous p-values on a grid."""

import numpy as np
from scipy import stats


def variogram(p, axis, distance):
    """The mean squared difference of large p-values so far apart, and the number of such pairs."""
    large = np.moveaxis(np.where(p > 0.2, p, np.nan), axis, 0)
    squares = (large[distance:] - large[:-distance]) ** 2
    return np.nanmean(squares), np.isfinite(squares).sum()


def is_correlated(p):
    if np.mean(p[p > 0.2] > 0.8) > 0.3:
        p = 2 * np.minimum(p, 1 - p)
    z = stats.norm.isf(0.02 / (p.ndim + 1))
    by_axis = np.array([[variogram(p, axis, h) for h in (1, 3)] for axis in range(p.ndim)])
    means, n_pairs = by_axis[..., 0], by_axis[..., 1]
    together = np.column_stack([np.average(means, 0, n_pairs), n_pairs.sum(axis=0)])
    for (near, n_near), (far, n_far) in [*by_axis, together]:
        if near / far < min(0.92, np.exp(-z * np.sqrt(1.2 / n_near + 1.2 / n_far))):
            return True
        if 1 - near / (2 * p[p > 0.2].var()) > max(0.1, 0.06 + z / np.sqrt(n_near)):
            return True
    return False


def reach(p, axis):
    """The first whole distance at which the correlation is under 0.1."""
    distance = 1
    while 1 - variogram(p, axis, distance)[0] / (2 * p[p > 0.2].var()) >= 0.1:
        distance += 1
    return distance


def weighted_pi0(p, weights):
    m = weights.sum() ** 2 / (weights**2).sum()
    cut = 1 - m**-0.2
    return min(1, (1 + m * np.average(p > cut, weights=weights)) / (m * (1 - cut)))
