"""The reflected Gaussian smoother of Błasiok and Nakkiran (2024), in time linear in the tests.

Scores are first shared between the two nearest of ``N + 1`` equally spaced nodes. Everything
after that costs the same for any number of tests.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# A SciPy sparse array with a row per family and a column per node. SciPy has no types for these.
Sparse: TypeAlias = Any

N = 4000
GRID = np.arange(101) / 100
NARROWEST = 0.002
_NODES = np.arange(N + 1) / N


class Smoothed(NamedTuple):
    """Per family and grid point."""

    rate: Floats
    n: Floats  # tests, each counted by its kernel weight relative to the peak
    effective: Floats  # the number of equally weighted tests that would be as precise


def to_nodes(score: Floats, values: list[Floats], family: Ints, n_families: int) -> list[Sparse]:
    """For each array of values, a sparse family-by-node matrix of their shares."""
    from scipy.sparse import coo_array, csr_array

    place = score * N
    left = np.minimum(place.astype(np.intp), N - 1)
    place -= left
    shape = (n_families, N + 1)
    if shape[0] * shape[1] > max(len(score), 1 << 20):
        cells = (np.tile(family, 2), np.append(left, left + 1))
        return [
            coo_array((np.append(v - v * place, v * place), cells), shape).tocsr() for v in values
        ]
    left += family * (N + 1)
    matrices = []
    for v in values:
        right = v * place
        total = seg.sums(left, v - right, shape[0] * shape[1])
        total[1:] += seg.sums(left, right, len(total))[:-1]
        matrices.append(csr_array(total.reshape(shape)))
    return matrices


def on_grid(
    count: Sparse, label: Sparse, bandwidth: Floats, seen: Sparse, squares: Sparse
) -> Smoothed:
    """The smoothed mean label at each grid point, with one bandwidth per family.

    ``seen`` and ``squares`` hold the rows and their squared weights.
    """
    weight, total, square, n = np.zeros((4, len(bandwidth), len(GRID)))
    grid = (GRID * N).round().astype(np.intp)
    for sigma in np.unique(bandwidth):
        rows = np.flatnonzero(bandwidth == sigma)
        used = np.unique(count[rows].indices)
        # Mirror images at 0 and 1 make the kernel periodic, with period 2, in t - g and t + g.
        images = np.arange(2 * N + 1) / N + 2 * np.arange(-4, 4)[:, None]
        bell = np.exp(-0.5 * (images / sigma) ** 2).sum(axis=0)
        bell[bell < 1e-150] = 0
        kernel = bell[np.abs(used[:, None] - grid)] + bell[used[:, None] + grid]
        kernel /= bell[0] + bell[2 * grid]
        weight[rows], total[rows], n[rows] = (
            m[rows][:, used] @ kernel for m in (count, label, seen)
        )
        square[rows] = squares[rows][:, used] @ kernel**2
    return Smoothed(seg.ratio(total, weight), n, np.maximum(seg.ratio(weight**2, square), 1))


def in_range(count: Sparse) -> Bools:
    """Per family, the grid points from just below its lowest score to just above its highest."""
    entries = count.tocoo()
    family, node = entries.row[entries.data > 0], entries.col[entries.data > 0]
    low, high = np.full(count.shape[0], np.inf), np.full(count.shape[0], -np.inf)
    np.minimum.at(low, family, node)
    np.maximum.at(high, family, node)
    grid, step = (GRID * N).round(), N // (len(GRID) - 1)
    return (grid > low[:, None] - step) & (grid < high[:, None] + step)


def at_scores(
    count: Sparse, label: Sparse, bandwidth: Floats, score: Floats, family: Ints
) -> Floats:
    """The smoothed mean label at each test's own score. Tests are in family order."""
    out = np.empty(len(score))
    start = family.searchsorted(np.arange(len(bandwidth) + 1))
    for g in np.flatnonzero(np.diff(start)).tolist():
        rows = slice(start[g], start[g + 1])
        total, weight = (
            np.interp(score[rows], _NODES, _blur(_spectrum(m[[g]]), bandwidth[[g]])[0])
            for m in (label, count)
        )
        out[rows] = np.maximum(total, 0) / weight
    return out


def smooth_ece(residual: Sparse, n: Floats, bandwidth: float | None) -> tuple[Floats, Floats]:
    """The smooth calibration error, and its bandwidth: by default, the one that equals it."""
    error, sigma = np.empty((2, len(n)))
    for first in range(0, len(n), 64):
        rows = slice(first, first + 64)
        spectrum = _spectrum(residual[rows]) / np.maximum(n[rows, None], 1)
        low, high = np.full((2, len(spectrum)), [[NARROWEST], [1.0]])
        for _ in range(14 if bandwidth is None else 0):
            middle = np.sqrt(low * high)
            wider = _mass(_blur(spectrum, middle)) > middle
            low, high = np.where(wider, middle, low), np.where(wider, high, middle)
        sigma[rows] = np.sqrt(low * high) if bandwidth is None else bandwidth
        error[rows] = _mass(_blur(spectrum, sigma[rows]))
    return np.where(n > 0, error, np.nan), sigma


def _spectrum(matrix: Sparse) -> Floats:
    """Cosine coefficients, in which smoothing with reflection is a multiplication."""
    from scipy.fft import dct

    values = matrix.toarray()
    values[:, [0, -1]] *= 2  # an end node is its own mirror image
    spectrum: Floats = dct(values, type=1)
    return spectrum


def _blur(spectrum: Floats, sigma: Floats) -> Floats:
    from scipy.fft import idct

    exponent = np.maximum(-0.5 * (np.pi * sigma[:, None] * np.arange(N + 1)) ** 2, -200)
    values: Floats = idct(spectrum * np.exp(exponent), type=1)
    return values


def _mass(values: Floats) -> Floats:
    size = np.abs(values)
    total: Floats = size.sum(axis=1) - (size[:, 0] + size[:, -1]) / 2
    return total
