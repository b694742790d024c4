"""Simulate the quantiles in pdlfdr.stats.intervals: python -m tests.benchmarks.pivot

The pivot of Deng, Han and Zhang (2021) is the error of an isotonic fit at a point, times the
square root of the size of the point's block. Its limit is that of a line plus white noise.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from pdlfdr.stats.models.uncertainty import PIVOT_LEVELS, PIVOT_QUANTILES


def quantiles(draws, points=8001):
    rng, (x, step) = np.random.default_rng(0), np.linspace(-4, 4, points, retstep=True)
    pivots = []
    for _ in range(draws):
        fit = isotonic_regression(2 * x + rng.standard_normal(points) / np.sqrt(step)).x
        middle = fit[points // 2]
        pivots.append(abs(middle) * np.sqrt(np.sum(fit == middle) * step))
    return np.quantile(pivots, PIVOT_LEVELS)


if __name__ == "__main__":
    print("level  simulated  in use")
    for row in zip(PIVOT_LEVELS, quantiles(200_000), PIVOT_QUANTILES, strict=True):
        print("{:5}  {:9.2f}  {:6.2f}".format(*row))
