"""What the reliability diagram of a calibrated score would look like, by chance alone.

If a score is calibrated, a bin's pseudo-labels sum to its scores' sum times Gamma(n) / n, times the
error of pi0. True labels sum to a binomial count.

The test has two halves, which share its level. One is for the ECE. The noise of the large
scores swamps the small ones there, so the other asks only whether the small scores are too low.

An estimated pi0 is only an upper bound. So another tool's score is also tested at the pi0 that it
implies, if that is lower, and gets the larger of the two p-values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.estimation import intervals

# The usual number for a Monte Carlo test, which gives p-values down to 0.001.
_FEWEST_DRAWS = 999
# At a high level, there are more draws, so that this many lie beyond the quantile. A round figure.
_TAIL_DRAWS = 20
# The cap on the error of log pi0, which is infinite if pi0 fell back to 1. A round figure, at which
# the test already has no power.
_LARGEST_ERROR = 2
# The nested sets of small scores act like so many independent tests (tests/benchmarks/choosing.py).
_N_SETS = 3
# Their share of the level. It is small, so that the ECE keeps its power against p and q.
_SMALL_SHARE = 0.1


class Noise(NamedTuple):
    """What makes a family's labels vary, beside their own randomness."""

    pi0_error: Floats | None  # the standard error of log pi0; None for true labels
    bin_inflation: Floats | float  # the factor by which dependence widens each bin's error
    small_inflation: Floats | float  # and that of the small scores
    grain: Floats | float  # as in ``overconfidence``


class CalibrationTest(NamedTuple):
    """The test of one score, as (n_families,) arrays."""

    p_value: Floats
    p_value_of_small: Floats  # that of the half on the small scores
    factor: Floats  # by which those are too low
    ece_noise: Floats
    is_mostly_high: Bools  # whether more of the ECE comes from scores that are too high
    is_mostly_beyond_one: Bools  # whether most of the rest comes from mean labels above 1


def calibration(
    tally: Tally, noise: Noise, level: float, seed: int, *, rescaled: bool = False
) -> CalibrationTest:
    """Test whether a score is calibrated. ``level`` is that of the quantile ``ece_noise``.

    ``rescaled`` says that the labels were scaled to have the same total as the scores.
    """
    ece_noise, of_ece = against_chance(
        tally, noise.bin_inflation, noise.pi0_error, level, seed, rescaled=rescaled
    )
    of_small, factor = overconfidence(tally, noise.small_inflation, noise.pi0_error, noise.grain)
    count, score, label = tally.bins[:3]
    too_low, too_high = ((side * (label - score)).clip(0).sum(axis=1) for side in (1, -1))
    beyond_one = (label - count).clip(0).sum(axis=1)
    p = combined(of_ece, of_small)
    return CalibrationTest(
        p, of_small, factor, ece_noise, too_high > too_low, beyond_one > too_low / 2
    )


def at_best_pi0(
    tally: Tally, noise: Noise, at_estimate: CalibrationTest, level: float, seed: int
) -> CalibrationTest:
    """The test of the hypothesis that the score is calibrated under some pi0 up to the estimate.

    The mean of a calibrated score is its pi0. Pseudo-labels are proportional to pi0, so those under
    the score's own are the given ones times Σ score / Σ label.
    """
    score, label = tally.bins[1:3].sum(axis=2)
    is_lower = (score < label) & (score > 0)
    if not is_lower.any():
        return at_estimate
    scaled = tally.with_labels_times(np.where(is_lower, seg.ratio(score, label), 1))
    implied = calibration(scaled, noise._replace(pi0_error=0 * score), level, seed, rescaled=True)

    def milder(extreme: np.ufunc, name: str) -> Floats:
        first, second = getattr(at_estimate, name), getattr(implied, name)
        return np.asarray(np.where(is_lower, extreme(first, second), first))

    return at_estimate._replace(
        p_value=milder(np.maximum, "p_value"),
        p_value_of_small=milder(np.maximum, "p_value_of_small"),
        factor=milder(np.minimum, "factor"),
    )


def overconfidence(
    tally: Tally, inflation: Floats | float, pi0_error: Floats | None, grain: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Per family: a p-value that the small scores are too low, and the clearest factor by which.

    The p-value is divided by its share of the level.

    The labels of a set sum to about a Gamma variable, with the mean and variance that its scores
    give; true labels, to a Poisson one. With covariates they are counted from the large p-values,
    in steps of about ``grain``, which adds to the variance.
    """
    from scipy.special import gammainc, ndtr

    score, label, square, count = tally.small
    is_filled = square > 1e-200
    wider = np.reshape(inflation, (-1, 1)) ** 2
    ratio = np.where(is_filled, label, 1) / np.where(is_filled, score, 1)
    variance = (square + grain * score if pi0_error is not None else count) * wider
    n = np.where(is_filled, score**2, 1) / np.where(is_filled, variance, 1)
    if pi0_error is None:
        p = np.where(label > 0, gammainc(np.maximum(n * ratio, 1e-9), n), 1)
    else:  # by Wilson and Hilferty's cube root
        n = np.maximum(n, 1)
        root = np.cbrt(ratio)
        shared = np.minimum(pi0_error, _LARGEST_ERROR)[:, None] * root
        p = ndtr(-3 * (root - 1 + 1 / (9 * n)) / np.sqrt(1 / n + shared**2))
    p = np.where(is_filled, p, 1)
    # A score of 0 says that no such test is null.
    p[~is_filled & (label >= 1)] = 0
    ratio[p == 0] = np.where(is_filled, ratio, np.inf)[p == 0]
    clearest = np.arange(len(p)), p.argmin(axis=1)
    return _N_SETS / _SMALL_SHARE * p[clearest], ratio[clearest]


def combined(of_ece: Floats, of_small: Floats) -> Floats:
    """Bonferroni's p-value for the two halves. It has the floor that the simulation gives one."""
    p = np.minimum(of_ece / (1 - _SMALL_SHARE), of_small)
    return np.asarray(np.clip(p, 1 / (1 + _FEWEST_DRAWS), 1))


def against_chance(
    tally: Tally,
    inflation: Floats | float,
    pi0_error: Floats | None,
    level: float,
    seed: int,
    *,
    rescaled: bool = False,
) -> tuple[Floats, Floats]:
    """A Monte Carlo test of calibration: per family, the ECE's null quantile and its p-value.

    Parameters
    ----------
    inflation : the factor by which dependence widens each bin's standard error
    pi0_error : (n_families,) array of the standard error of log pi0, or None for true labels
    level : the probability at which the quantile is taken
    rescaled : whether the labels have the scores' total, as the simulated ones then must too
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
        if rescaled:
            total = np.maximum((rate * count[rows]).sum(axis=2, keepdims=True), 1e-300)
            rate *= score[rows].sum(axis=1, keepdims=True) / total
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
