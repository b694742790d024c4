"""A category with few tests in each value, as a normal random effect on the log odds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.covariates.regression import N_FUNCTIONS

# Each value's effect is integrated on this grid of log odds. Its step is the least prior SD.
_GRID = np.linspace(-8, 8, 65)


class RandomEffect(NamedTuple):
    mean: Floats  # This is the prior mean for each function.
    effects: Floats  # These are the posterior means, with the shape (3, n_levels).
    spread: Floats  # This is each level's posterior SD, for the function a.


def sparse_effect(
    level: Ints, weight: Floats, prior_odds: Floats, posterior_odds: Floats, *, odds_against: float
) -> RandomEffect | None:
    """Each level's exact posterior, under the normal prior with the largest marginal likelihood.

    Adding u to a test's log odds of an effect multiplies its likelihood by
    (1 + posterior odds · eᵘ) / (1 + prior odds · eᵘ), over that at u = 0. The arrays have an
    entry for each test, and ``weight`` multiplies its log likelihood. There is no effect unless
    the likelihood ratio exceeds ``odds_against``.
    """
    from scipy.optimize import minimize

    def log_likelihood(u: float) -> Floats:
        ratio = (1 + posterior_odds * np.exp(u)) / (1 + prior_odds * np.exp(u))
        return np.bincount(level, weight * np.log(ratio)).astype(float)

    log = np.column_stack([log_likelihood(u) for u in _GRID])
    peak = log.max(axis=1)
    likelihood = np.exp(log - peak[:, None])

    def prior(mean_and_sd: Floats) -> Floats:
        density = np.exp(-0.5 * ((_GRID - mean_and_sd[0]) / mean_and_sd[1]) ** 2) + 1e-100
        return np.asarray(density / density.sum())

    best = minimize(
        lambda mean_and_sd: -np.log(likelihood @ prior(mean_and_sd)).sum(),
        np.array([-1.0, 1.0]),
        method="Nelder-Mead",
        bounds=[(_GRID[0], _GRID[-1]), (_GRID[1] - _GRID[0], _GRID[-1])],
    )
    if (peak - log_likelihood(0)).sum() - best.fun <= np.log(odds_against):
        return None
    total, first_moment, second_moment = (likelihood @ (prior(best.x) * _GRID**k) for k in range(3))
    effects = first_moment / total
    spread = np.sqrt(np.maximum(second_moment / total - effects**2, 0))
    only_a = np.eye(N_FUNCTIONS)[0]
    return RandomEffect(best.x[0] * only_a, np.outer(only_a, effects), spread)


def integrated(
    normal: RandomEffect, level: Ints, weight: Floats, prior_odds: Floats, posterior_odds: Floats
) -> RandomEffect:
    """Correct the ``normal`` approximation in the levels where its posterior of a is wide.

    A level without effects has a likelihood that is flat toward −∞, and no normal curve fits that.
    Such levels get the exact posterior of ``sparse_effect``. A posterior narrower than the grid's
    step is kept, because it is nearly normal and the grid would round it. The odds must already
    include the effects on b and c.
    """
    is_vague = normal.spread > _GRID[1] - _GRID[0]
    if not is_vague.any():
        return normal
    exact = sparse_effect(level, weight, prior_odds, posterior_odds, odds_against=1)
    if exact is None:
        return normal
    mean, effects = normal.mean.copy(), normal.effects.copy()
    mean[0] = exact.mean[0]
    effects[0, is_vague] = exact.effects[0, is_vague]
    return RandomEffect(mean, effects, np.where(is_vague, exact.spread, normal.spread))
