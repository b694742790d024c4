"""Mixing weights by maximum likelihood, for a batch of problems at once.

With L the likelihood of each observation under each component, n its count, and Z its chance of
being reported under each, the weights w maximise

    Σ n log(L w / Z w) + Σ α log w

where the pseudo-counts α keep them inside the simplex. The steps are those of a primal-dual
interior-point method, with the denominator linearised at each.

References
----------
Koenker and Mizera (2014), J. Am. Stat. Assoc. 109, 674-685.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.segments import Floats

# The most steps; the change in any weight that ends them; and how near the boundary one may go.
_STEPS, _CONVERGED, _TO_BOUNDARY = 60, 1e-7, 0.9


def times(matrix: Floats, w: Floats) -> Floats:
    """Each problem's matrix, or one for them all, times its weights."""
    return np.maximum(w @ matrix.T if matrix.ndim == 2 else (matrix @ w[..., None])[..., 0], 1e-300)


def information(likelihood: Floats, count: Floats, w: Floats) -> tuple[Floats, Floats]:
    """The first derivative of Σ n log(L w), and minus the second."""
    fitted = times(likelihood, w)
    if likelihood.ndim == 2:
        pairs = (likelihood[:, :, None] * likelihood[:, None]).reshape(len(likelihood), -1)
        return count / fitted @ likelihood, (count / fitted / fitted @ pairs).reshape(*w.shape, -1)
    scaled = likelihood * (np.sqrt(count) / fitted)[..., None]
    return (np.sqrt(count)[:, None] @ scaled)[:, 0], scaled.transpose(0, 2, 1) @ scaled


def step(
    likelihood: Floats, count: Floats, cost: Floats, alpha: Floats, w: Floats, dual: Floats
) -> tuple[Floats, Floats]:
    """One step for Σ n log(L w) - cost · w + Σ α log w: the new weights and dual variables."""
    slope, curvature = information(likelihood, count, w)
    np.einsum("bkk->bk", curvature)[:] += dual / w
    change = np.linalg.solve(curvature, (slope - cost + alpha / w)[..., None])[..., 0]
    moves = ((w, change), (dual, (alpha - dual * change) / w - dual))
    w, dual = (
        now + by / np.maximum((-by / now).max(axis=1, keepdims=True) / _TO_BOUNDARY, 1)
        for now, by in moves
    )
    total = w.sum(axis=1, keepdims=True)
    return w / total, dual * total


def cost_of(reported: Floats | None, count: Floats, alpha: Floats, w: Floats) -> Floats:
    """The slope of the denominators. The pseudo-counts are reported like an average observation."""
    n = count.sum(axis=1, keepdims=True)
    if reported is None:
        return np.asarray(n + alpha.sum())
    share = count if reported.shape[1] > 1 else n
    return np.asarray(
        ((share / times(reported, w))[:, None] @ reported)[:, 0] * (1 + alpha.sum() / n)
    )


def solve(likelihood: Floats, count: Floats, reported: Floats | None, alpha: Floats) -> Floats:
    """A row of weights for each problem. Each stops on its own, so that a batch changes nothing."""
    found = np.full((len(count), len(alpha)), 1 / len(alpha))
    rows = np.arange(len(count))
    w = found.copy()
    dual = found * 0 + count.sum(axis=1, keepdims=True)
    for _ in range(_STEPS):
        w, dual = step(likelihood, count, cost_of(reported, count, alpha, w), alpha, w, dual)
        going = (np.abs(w - found[rows]) > _CONVERGED).any(axis=1) | (
            np.abs(w * dual / alpha - 1) > 0.01
        ).any(axis=1)
        found[rows] = w
        if not going.any():
            break
        if not going.all():
            rows = rows[going]
            w = w[going]
            dual = dual[going]
            count = count[going]
            likelihood = likelihood if likelihood.ndim == 2 else likelihood[going]
            reported = None if reported is None else reported[going]
    return found
