"""docs/methods/maps.md, for one family of continuous p-values on a grid."""

import numpy as np
from scipy import stats


def variogram(p, axis, distance):
    """The mean squared difference of large p-values so far apart, and the number of such pairs."""
    large = np.moveaxis(np.where(p > 0.2, p, np.nan), axis, 0)
    squares = (large[distance:] - large[:-distance]) ** 2
    return np.nanmean(squares), np.isfinite(squares).sum()


def is_correlated(p):
    z = stats.norm.isf(0.005 / p.ndim)
    for axis in range(p.ndim):
        (near, n_near), (far, n_far) = variogram(p, axis, 1), variogram(p, axis, 3)
        if near / far < min(0.92, np.exp(-z * np.sqrt(1.4 / n_near + 1.4 / n_far))):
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
