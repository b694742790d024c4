"""The largest ratio of two means under a bound on the likelihood: one end of a profile interval.

References
----------
Boyd and Vandenberghe (2004), Convex Optimization, section 11.7.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.effects.weights import information, move_inside, times

# Numerical settings. A problem has converged once the error of its log ratio is under _GAP, which
# takes 10 to 40 steps. Each step aims to cut that error to the share _CENTRING.
_MAX_ITER, _GAP, _CENTRING = 200, 1e-5, 0.2
# The ratio r can be infinite. So the solver maximises r / (1 + _SATURATION r), which is finite and
# has its maximum at the same weights.
_SATURATION = 1e-3


def solve(
    numerator: Floats,
    denominator: Floats,
    likelihood: Floats,
    count: Floats,
    w: Floats,
    drop: Floats,
) -> Floats:
    """Maximise a·w / b·w over the simplex, while Σ n log(L w) falls by at most ``drop``.

    This is a primal-dual interior-point method, with the log ratio linearised at each step. Each
    problem stops on its own, so batching changes nothing.

    Parameters
    ----------
    numerator, denominator : a and b, (n_problems, k) arrays
    likelihood : L, an (n_problems, n_obs, k) array
    count : n, an (n_problems, n_obs) array
    w : the weights of the best fit, an (n_problems, k) array
    drop : (n_problems,) array

    Returns
    -------
    (n_problems,) array of the largest ratios
    """
    solution = w.copy()
    rows = np.arange(len(w))
    a, b = numerator, denominator + _SATURATION * numerator
    floor = _dot(count, np.log(times(likelihood, w))) - drop[:, None]
    # The last variable is the slack of the bound on the likelihood.
    primal = np.column_stack([w, drop])
    dual = 0.01 / primal
    for _ in range(_MAX_ITER):
        w = primal[:, :-1]
        solution[rows] = w
        gap = _dot(primal, dual)
        target = np.maximum(_CENTRING * gap, _GAP / 10) / primal.shape[1]
        excess = _dot(count, np.log(times(likelihood, w))) - floor - primal[:, -1:]
        gradient = a / _dot(a, w) - b / _dot(b, w)
        change = _newton_step(gradient, likelihood, count, primal, dual, excess, target)
        errors = np.hstack([gap, _dot(gradient, change[:, :-1]), dual[:, -1:] * excess])
        dual = move_inside(dual, (target - dual * change) / primal - dual)
        primal = move_inside(primal, change)
        if not (active := (np.abs(errors) > _GAP).any(axis=1)).any():
            break
        rows = rows[active]
        primal, dual, floor, a, b, likelihood, count = (
            values[active] for values in (primal, dual, floor, a, b, likelihood, count)
        )
    return (_dot(numerator, solution) / _dot(denominator, solution))[:, 0]


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray((first * second).sum(axis=1, keepdims=True))


def _newton_step(
    gradient: Floats,
    likelihood: Floats,
    count: Floats,
    primal: Floats,
    dual: Floats,
    excess: Floats,
    target: Floats,
) -> Floats:
    """Return Newton's step for the weights and the slack variable, as (n_problems, k + 1).

    The step aims at primal × dual = target and excess = 0, and keeps the sum of the weights at 1.
    """
    w, slack = primal[:, :-1], primal[:, -1:]
    multiplier = dual[:, -1:]
    slope, curvature = information(likelihood, count, w)
    slope -= count.sum(axis=1, keepdims=True)
    curvature += slope[:, None] * (slope / slack)[..., None]
    curvature *= multiplier[..., None]
    np.einsum("bkk->bk", curvature)[:] += dual[:, :-1] / w
    right_side = gradient + target / w + (target - multiplier * excess) / slack * slope
    # The system is scaled to a unit diagonal, since the weights span many orders of magnitude.
    scale = 1 / np.sqrt(np.einsum("bkk->bk", curvature))[..., None]
    scaled = curvature * scale * scale.transpose(0, 2, 1) + 1e-13 * np.eye(w.shape[1])
    solutions = scale * np.linalg.solve(
        scaled, scale * np.stack([right_side, np.ones_like(w)], axis=2)
    )
    # A multiple of the second solution is subtracted, so that the weights still sum to 1.
    total = solutions.sum(axis=1, keepdims=True)
    change = solutions[..., 0] - solutions[..., 1] * total[..., 0] / total[..., 1]
    return np.hstack([change, _dot(slope, change) + excess])
