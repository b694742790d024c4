"""Test calibration, by comparing a score's reliability diagram with what chance would give.

Suppose that a score is calibrated. The pseudo-labels of a bin of n tests then sum to the bin's
total score, times a Gamma(n) / n variable, times the relative error of pi0. True labels sum to a
binomial count.

Two tests are combined by Bonferroni's rule. The first uses the expected calibration error (ECE).
The ECE is dominated by the noise of the large scores, although discoveries depend on the small
ones. So the second test asks only whether the small scores are too low.

An estimated pi0 is only an upper bound, and another tool may rightly have used a lower value. If a
score implies a lower pi0, it is therefore tested under that value too, and gets the larger of the
two p-values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.assessment.tally import SMALL, Tally
from pdlfdr.stats.estimation import intervals

# This is the usual number of draws for a Monte Carlo test. It gives p-values down to 0.001.
_FEWEST_DRAWS = 999
# At a high confidence level, more draws are made, so that this many lie beyond the quantile. The
# number is a round figure.
_TAIL_DRAWS = 20
# The standard error of log pi0 is infinite if pi0 fell back to 1, so it is capped here. The cap is
# a round figure at which the test already has no power.
_LARGEST_ERROR = 2
# The small scores are tested in four nested sets. In simulations these act like this many
# independent tests (tests/benchmarks/choosing.py).
_N_SETS = 3
# The test of the small scores gets this share of the significance level. The share is small, so
# that the ECE keeps its power to reject p-values and q-values used as scores.
_SMALL_SHARE = 0.1


class Noise(NamedTuple):
    """This class holds the sources of noise in a family's labels, other than sampling."""

    pi0_error: Floats | None  # This is the standard error of log pi0, or None for true labels.
    bin_inflation: Floats | float  # Dependence multiplies each bin's standard error by this.
    small_inflation: Floats | float  # This is the same factor for the small scores.
    grain: Floats | float  # ``overconfidence`` explains this.


class CalibrationTest(NamedTuple):
    """This class holds the test of one score, as (n_families,) arrays."""

    p_value: Floats
    p_value_of_small: Floats  # This comes from the test of the small scores alone.
    # The scores up to ``limit`` are too low by this factor, under the estimated pi0.
    factor: Floats
    limit: Floats
    ece_noise: Floats
    is_mostly_high: Bools  # This is true if most of the ECE comes from scores that are too high.
    # This is true if mean labels above 1 explain most of the ECE from scores that are too low.
    is_mostly_beyond_one: Bools


def calibration(
    tally: Tally, noise: Noise, level: float, seed: int, *, rescaled: bool = False
) -> CalibrationTest:
    """Test whether a score is calibrated. ``level`` is that of the quantile ``ece_noise``.

    ``rescaled`` says that the labels were scaled to have the same total as the scores.
    """
    ece_noise, of_ece = against_chance(
        tally, noise.bin_inflation, noise.pi0_error, level, seed, rescaled=rescaled
    )
    of_small, factor, limit = overconfidence(
        tally, noise.small_inflation, noise.pi0_error, noise.grain
    )
    count, score, label = tally.bins[:3]
    too_low, too_high = ((side * (label - score)).clip(0).sum(axis=1) for side in (1, -1))
    beyond_one = (label - count).clip(0).sum(axis=1)
    p = combined(of_ece, of_small)
    return CalibrationTest(
        p, of_small, factor, limit, ece_noise, too_high > too_low, beyond_one > too_low / 2
    )


def at_best_pi0(
    tally: Tally, noise: Noise, at_estimate: CalibrationTest, level: float, seed: int
) -> CalibrationTest:
    """Test whether the score is calibrated under some pi0 up to the estimated one.

    The mean of a calibrated score equals pi0, so the score implies a pi0 of its own. Pseudo-labels
    are proportional to pi0, and under the implied value they are the given labels times Σ score / Σ
    label. Where that factor is below 1, the test is repeated with the scaled labels, and the more
    favourable of that result and ``at_estimate`` is kept.
    """
    score, label = tally.bins[1:3].sum(axis=2)
    is_lower = (score < label) & (score > 0)
    if not is_lower.any():
        return at_estimate
    scaled = tally.with_labels_times(np.where(is_lower, seg.ratio(score, label), 1))
    implied = calibration(scaled, noise._replace(pi0_error=0 * score), level, seed, rescaled=True)

    def more_favourable(extreme: np.ufunc, name: str) -> Floats:
        first, second = getattr(at_estimate, name), getattr(implied, name)
        return np.asarray(np.where(is_lower, extreme(first, second), first))

    return at_estimate._replace(
        p_value=more_favourable(np.maximum, "p_value"),
        p_value_of_small=more_favourable(np.maximum, "p_value_of_small"),
    )


def overconfidence(
    tally: Tally, inflation: Floats | float, pi0_error: Floats | None, grain: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Test whether the small scores are too low.

    For each limit in ``tally.SMALL``, take the tests with a score g up to that limit, and let

        ratio = Σ label / Σ g,    n = (Σ g)² / variance

    For pseudo-labels, the variance is Σ g² + grain · Σ g. The ratio is compared with a Gamma(n) / n
    variable times the error of pi0. ``grain`` is 0 without covariates. With them, the labels are
    counted from the large p-values in steps of about that size, which adds noise. For true labels,
    the variance is Σ g, and the sum of the labels is compared with a Poisson variable. In both
    cases the variance is multiplied by ``inflation``².

    Returns
    -------
    p_value : (n_families,) array
        The smallest p-value over the limits, times ``_N_SETS / _SMALL_SHARE``. It may exceed 1.
    factor, limit : (n_families,) arrays
        The ratio at the most significant limit, and that limit. Among limits whose p-values are all
        too small to report, it is the largest. An infinite ratio comes before all others.
    """
    from scipy.special import gammainc, ndtr

    score, label, square, count = tally.small
    is_filled = square > 1e-200
    design_effect = np.reshape(inflation, (-1, 1)) ** 2
    ratio = np.where(is_filled, label, 1) / np.where(is_filled, score, 1)
    variance = (square + grain * score if pi0_error is not None else count) * design_effect
    n = np.where(is_filled, score**2, 1) / np.where(is_filled, variance, 1)
    if pi0_error is None:
        p = np.where(label > 0, gammainc(np.maximum(n * ratio, 1e-9), n), 1)
    else:  # The cube root of a Gamma variable is nearly normal (Wilson and Hilferty).
        n = np.maximum(n, 1)
        cube_root = np.cbrt(ratio)
        pi0_noise = np.minimum(pi0_error, _LARGEST_ERROR)[:, None] * cube_root
        p = ndtr(-3 * (cube_root - 1 + 1 / (9 * n)) / np.sqrt(1 / n + pi0_noise**2))
    p = np.where(is_filled, p, 1)
    # A score of 0 claims that no such test is null, so a single null refutes it.
    p[~is_filled & (label >= 1)] = 0
    ratio[p == 0] = np.where(is_filled, ratio, np.inf)[p == 0]
    p *= _N_SETS / _SMALL_SHARE
    priority = np.where(np.isinf(ratio), 0, p.clip(1 / (1 + _FEWEST_DRAWS)))
    chosen = len(SMALL) - 1 - priority[:, ::-1].argmin(axis=1)
    return p.min(axis=1), ratio[np.arange(len(p)), chosen], SMALL[chosen]


def combined(of_ece: Floats, of_small: Floats) -> Floats:
    """Combine the two tests' p-values by Bonferroni's rule.

    The result is floored at the smallest p-value that the usual number of draws can give.
    """
    p = np.minimum(of_ece / (1 - _SMALL_SHARE), of_small)
    return np.clip(p, 1 / (1 + _FEWEST_DRAWS), 1)


def against_chance(
    tally: Tally,
    inflation: Floats | float,
    pi0_error: Floats | None,
    level: float,
    seed: int,
    *,
    rescaled: bool,
) -> tuple[Floats, Floats]:
    """Test the ECE by Monte Carlo, and return its null quantile and its p-value.

    Each draw simulates the mean label of every bin for a calibrated score, as the module's
    docstring describes, and computes the ECE. Then

        p = (1 + #{simulated ECE ≥ observed ECE}) / (1 + draws)

    Both results have shape (n_families,).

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
    return quantile / total, p + 0 * total  # Both are NaN for an empty family.


def band(score: Floats, n: Floats, pi0_error: Floats | None, level: float) -> intervals.Pair:
    """Return the range in which the mean label of ``n`` tests falls if ``score`` is calibrated.

    For true labels it is score ± z √(score (1 − score) / n), where z is the normal quantile. For
    pseudo-labels, the logarithms of the quantiles of Gamma(n) / n are added in quadrature to z
    times ``pi0_error``, which gives margins around log score.

    ``score`` and ``n`` have a row for each family, and ``pi0_error`` has shape (n_families,).
    """
    from scipy.special import gammaincinv

    n = np.maximum(n, 1)
    z = intervals.critical_z(level)
    if pi0_error is None:
        margin = z * np.sqrt(np.maximum(score * (1 - score), 0) / n)
        return np.maximum(score - margin, 0), np.minimum(score + margin, 1)
    down, up = (np.log(gammaincinv(n, 0.5 + side * level / 2) / n) for side in (-1, 1))
    pi0_margin = z * np.minimum(pi0_error, _LARGEST_ERROR)[:, None]
    return score * np.exp(-np.hypot(down, pi0_margin)), score * np.exp(np.hypot(up, pi0_margin))
