"""Mixing weights by maximum likelihood, for a batch of problems at once.

With L the likelihood of each observation under each component, n its count, and Z its chance of
being reported under each, the weights w maximise

    Σ n log(L w / Z w) + Σ α log(w / (Z + ε) w)

where the pseudo-counts α keep them inside the simplex. The steps are those of a primal-dual
interior-point method, with the denominator linearised at each.

References
----------
Koenker and Mizera (2014), J. Am. Stat. Assoc. 109, 674-685.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats

# These numerical settings are round figures.
MAX_ITER = 60
_WEIGHT_TOL = 1e-7  # A problem has converged once no weight changes by more than this.
_SLACK_TOL = 0.01  # Convergence also needs each w · dual to be within this share of its α.
_TO_BOUNDARY = 0.9  # In one step, a variable may move at most this share of the way to 0.
# This is ε. Pseudo-counts stand for reported tests, so a component that is almost never reported
# would get a huge weight from them. With ε, its pseudo-count shrinks in proportion once its
# probability of being reported is far below ε. The value was tuned on the truncated lists in
# tests/stats/effects/test_lists.py.
_RARE = 0.005


def times(matrix: Floats, w: Floats) -> Floats:
    """Multiply each problem's weights by its matrix."""
    return np.maximum((matrix @ w[..., None])[..., 0], 1e-300)


def information(likelihood: Floats, count: Floats, w: Floats) -> tuple[Floats, Floats]:
    """Return the gradient (n_problems, k) and minus the Hessian of Σ n log(L w)."""
    fitted = times(likelihood, w)
    scaled = likelihood * (np.sqrt(count) / fitted)[..., None]
    return (np.sqrt(count)[:, None] @ scaled)[:, 0], scaled.transpose(0, 2, 1) @ scaled


def move_inside(x: Floats, change: Floats) -> Floats:
    """x + change, with each row's step shortened as needed to keep it positive."""
    overshoot = (-change / x).max(axis=1, keepdims=True) / _TO_BOUNDARY
    return np.asarray(x + change / np.maximum(overshoot, 1))


def cost_of(reported: Floats | None, count: Floats, alpha: Floats, w: Floats) -> Floats:
    """The gradient of Σ n log(Z w) + Σ α log((Z + ε) w)."""
    n = count.sum(axis=1, keepdims=True)
    if reported is None:
        return np.asarray(n + alpha.sum())
    share = count if reported.shape[1] > 1 else n

    def gradient(chance: Floats) -> Floats:
        return ((share / times(chance, w))[:, None] @ chance)[:, 0]

    return np.asarray(gradient(reported) + gradient(reported + _RARE) * alpha.sum() / n)


def solve(likelihood: Floats, count: Floats, reported: Floats | None, alpha: Floats) -> Floats:
    """The (n_problems, k) weights. Each problem stops on its own, so batching changes nothing.

    Parameters
    ----------
    likelihood : L, an (n_problems, n_obs, k) array
    count : n, an (n_problems, n_obs) array
    reported : Z, an (n_problems, n_obs or 1, k) array, or None without selection
    alpha : α, a (k,) array
    """
    # At the start, each component has an equal share of the reported tests.
    w = np.ones((len(count), len(alpha)))
    if reported is not None:
        w /= np.maximum(reported.mean(axis=1), 1e-100)
    w /= w.sum(axis=1, keepdims=True)
    solution = w.copy()
    rows = np.arange(len(count))
    dual = count.sum(axis=1, keepdims=True) / len(alpha) / w
    for _ in range(MAX_ITER):
        slope, curvature = information(likelihood, count, w)
        np.einsum("bkk->bk", curvature)[:] += dual / w
        gradient = slope - cost_of(reported, count, alpha, w) + alpha / w
        change = np.asarray(np.linalg.solve(curvature, gradient[..., None])[..., 0], float)
        dual = move_inside(dual, (alpha - dual * change) / w - dual)
        w = move_inside(w, change)
        total = w.sum(axis=1, keepdims=True)
        w /= total
        dual *= total
        moved = np.abs(w - solution[rows]) > _WEIGHT_TOL
        off_centre = np.abs(w * dual / alpha - 1) > _SLACK_TOL
        active = (moved | off_centre).any(axis=1)
        solution[rows] = w
        if not active.any():
            break
        if not active.all():
            rows = rows[active]
            w = w[active]
            dual = dual[active]
            count = count[active]
            likelihood = likelihood[active]
            reported = None if reported is None else reported[active]
    return solution
