"""What the reliability diagram of a calibrated score would look like, by chance alone.

If a score is calibrated, a bin's pseudo-labels sum to its scores' sum times Gamma(n) / n, times the
error of pi0. True labels sum to a binomial count.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.estimation import intervals

# The usual number for a Monte Carlo test, which gives p-values down to 0.001.
_FEWEST_DRAWS = 999
# At a high level, there are more draws, so that this many lie beyond the quantile. A round figure.
_TAIL_DRAWS = 20
# The cap on the error of log pi0, which is infinite if pi0 fell back to 1. A round figure, at which
# the test already has no power.
_LARGEST_ERROR = 2


def against_chance(
    tally: Tally, inflation: Floats | float, pi0_error: Floats | None, level: float, seed: int
) -> tuple[Floats, Floats]:
    """A Monte Carlo test of calibration: per family, the ECE's null quantile and its p-value.

    Parameters
    ----------
    inflation : the factor by which dependence widens each bin's standard error
    pi0_error : (n_families,) array of the standard error of log pi0, or None for true labels
    level : the probability at which the quantile is taken
    """
    count, score, label = tally.bins[:3]
    n = tally.bin_sizes()[1] / inflation**2
    mean = score / np.maximum(count, 1)
    observed = np.abs(label - score).sum(axis=1)
    draws = max(_FEWEST_DRAWS, round(_TAIL_DRAWS / (1 - level)) - 1)
    rng = np.random.default_rng(seed)
    quantile, p = np.empty((2, len(observed)))
    batch = max(seg.CHUNK * 16 // (draws * count.shape[1]), 1)
    for first in range(0, len(observed), batch):
        rows = slice(first, first + batch)
        shape = (draws, *count[rows].shape)
        if pi0_error is None:
            size = np.maximum(n[rows].round(), 1).astype(np.int64)
            rate = rng.binomial(size, np.clip(mean[rows], 0, 1), shape) / size
        else:
            size = np.maximum(n[rows], 1)
            deviate = rng.standard_normal((*shape[:2], 1))
            error = np.minimum(pi0_error[rows, None], _LARGEST_ERROR) * deviate
            rate = mean[rows] * rng.standard_gamma(size, shape) / size * np.exp(error)
        simulated = (np.abs(rate - mean[rows]) * count[rows]).sum(axis=2)
        quantile[rows] = np.quantile(simulated, level, axis=0, method="higher")
        p[rows] = (1 + (simulated >= observed[rows]).sum(axis=0)) / (1 + draws)
    total = np.where(count.sum(axis=1) > 0, count.sum(axis=1), np.nan)
    return quantile / total, p + 0 * total  # both NaN for an empty family


def band(score: Floats, n: Floats, pi0_error: Floats | None, level: float) -> intervals.Pair:
    """The consistency band: the range of the mean label of ``n`` tests, if it is calibrated."""
    from scipy.special import gammaincinv

    n = np.maximum(n, 1)
    z = intervals.critical_z(level)
    if pi0_error is None:
        margin = z * np.sqrt(np.maximum(score * (1 - score), 0) / n)
        return np.maximum(score - margin, 0), np.minimum(score + margin, 1)
    down, up = (np.log(gammaincinv(n, 0.5 + side * level / 2) / n) for side in (-1, 1))
    shared = z * np.minimum(pi0_error, _LARGEST_ERROR)[:, None]
    return score * np.exp(-np.hypot(down, shared)), score * np.exp(np.hypot(up, shared))
