"""The reflected Gaussian smoother of Błasiok and Nakkiran (2024), in time linear in the tests.

Scores are first shared between the two nearest of ``N + 1`` equally spaced nodes. Everything
after that costs the same for any number of tests.

References
----------
Błasiok and Nakkiran (2024), Smooth ECE, ICLR.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# A SciPy sparse array with a row per family and a column per node. SciPy has no types for these.
Sparse: TypeAlias = Any

N = 4000  # intervals between the nodes. A round figure
NARROWEST = 0.002  # the smallest bandwidth, which spans eight intervals
GRID = np.arange(101) / 100  # the scores at which the diagram is reported
_NODES = np.arange(N + 1) / N
# The lengths of cosine series that are tried. They change the time, and not the result.
_TERMS = (32, 128, 512, 2048)
# A Gaussian falls to rounding error at so many SDs from its peak.
_REACH = np.sqrt(-2 * np.log(np.finfo(float).eps))
# The kernel's k-th cosine coefficient is exp(-(π σ k)² / 2).
_CLOSE = 1.43  # It falls to e^-10 after this many terms, over σ.
# Bisection steps for the bandwidth. Each at least halves the range of log σ, leaving about 1% of σ.
_HALVINGS = 9
# A cosine series is evaluated at so many points for each term, and at N at most. A round figure.
_POINTS_PER_TERM = 8


class Smoothed(NamedTuple):
    """The smoothed reliability diagram, as (n_families, len(GRID)) arrays."""

    rate: Floats  # the mean label
    n: Floats  # tests, each counted by its kernel weight relative to the peak
    effective: Floats  # the number of equally weighted tests that would be as precise


def to_nodes(score: Floats, values: list[Floats], family: Ints, n_families: int) -> list[Sparse]:
    """Linear binning: each per-test array of values as a sparse (n_families, N + 1) matrix."""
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
    """The smoothed mean label Σ K(t, score) label / Σ K(t, score) at each t of ``GRID``.

    Parameters
    ----------
    count, label, seen, squares : sparse (n_families, N + 1) arrays
        At each node, the sums of the weights, weighted labels, rows and squared weights.
    bandwidth : (n_families,) array of the SD of the kernel K
    """
    weight, total, square, n = np.zeros((4, len(bandwidth), len(GRID)))
    grid = (GRID * N).round().astype(np.intp)
    for sigma in np.unique(bandwidth):
        rows = np.flatnonzero(bandwidth == sigma)
        used = np.unique(count[rows].indices)
        # Mirror images at 0 and 1 make the kernel periodic, with period 2, in t - g and t + g.
        periods = np.ceil(np.hypot(1, _REACH * sigma) / 2)
        images = np.arange(2 * N + 1) / N + 2 * np.arange(-periods, periods)[:, None]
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
    family = entries.row[entries.data > 0]
    node = entries.col[entries.data > 0]
    low = np.full(count.shape[0], np.inf)
    high = np.full(count.shape[0], -np.inf)
    np.minimum.at(low, family, node)
    np.maximum.at(high, family, node)
    grid = (GRID * N).round()
    step = N // (len(GRID) - 1)
    return (grid > low[:, None] - step) & (grid < high[:, None] + step)


def at_scores(
    count: Sparse, label: Sparse, bandwidth: Floats, score: Floats, family: Ints
) -> Floats:
    """The smoothed mean label at each test's own score. Tests are in family order."""
    from scipy.fft import dct

    out = np.empty(len(score))
    start = family.searchsorted(np.arange(len(bandwidth) + 1))
    # Use the long series: its truncation error must be small even for one test beside a million.
    level = np.searchsorted(_TERMS[:-1], _REACH / (np.pi * bandwidth))
    for terms, rows in _batches(level):
        cells = min(_POINTS_PER_TERM * terms, N)
        sizes = start[rows + 1] - start[rows]
        tests = seg.ranges(start[rows], sizes)
        row = np.arange(len(rows)).repeat(sizes)
        place = score[tests] * cells
        left = np.minimum(place.astype(np.intp), cells - 1)
        place -= left
        left += row * (cells + 1)
        blurred = (
            dct(_blur(_spectrum(m[rows], terms), bandwidth[rows]), 1, cells + 1)
            for m in (label, count)
        )
        total, weight = (v.take(left) * (1 - place) + v.take(left + 1) * place for v in blurred)
        out[tests] = np.maximum(total, 0) / weight
    return out


def smooth_ece(residual: Sparse, n: Floats, bandwidth: float | None) -> tuple[Floats, Floats]:
    """The smooth calibration error, ∫ |Σ K(t, score) (label − score)| dt / n, and its bandwidth.

    A kernel of width σ leaves about 1.5 / σ cosine terms, so each family starts with a few dozen,
    and goes on to more only if its error is too small for those.

    Parameters
    ----------
    residual : sparse (n_families, N + 1) array of the sums of label − score
    n : (n_families,) array of the numbers of tests
    bandwidth : σ, or None for the σ that equals its own error
    """
    error, sigma = np.zeros((2, len(n)))
    first_level = 0 if bandwidth is None else np.searchsorted(_TERMS[:-1], _CLOSE / bandwidth)
    level = np.full(len(n), first_level)
    for current in range(len(_TERMS)):
        for terms, rows in _batches(np.where(level == current, level, -1)):
            spectrum = _spectrum(residual[rows], terms) / np.maximum(n[rows, None], 1)
            width = np.full(len(rows), bandwidth or max(_CLOSE / terms, NARROWEST))
            if bandwidth is None:
                finer = _mean_absolute(spectrum, width) <= width
                finer &= (width > NARROWEST) & (n[rows] > 0)
                level[rows[finer]] += 1
                rows = rows[~finer]
                spectrum = spectrum[~finer]
                width = _fixed_point(spectrum, width[~finer])
            error[rows] = _mean_absolute(spectrum, width)
            sigma[rows] = width
    return np.where(n > 0, error, np.nan), sigma


def _fixed_point(spectrum: Floats, low: Floats) -> Floats:
    """The bandwidth, from ``low`` to 1, that equals its own error. The error falls as it grows."""
    high = np.clip(_mean_absolute(spectrum, low), low, 1)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        error = _mean_absolute(spectrum, middle)
        # The answer lies between a bandwidth and its error.
        low = np.maximum(low, np.minimum(middle, error))
        high = np.minimum(high, np.maximum(middle, error))
    return np.sqrt(low * high)


def _batches(level: Ints) -> Iterator[tuple[int, Ints]]:
    """The families that need each number of terms, in groups that stay in the cache."""
    for i, terms in enumerate(_TERMS):
        rows = np.flatnonzero(level == i)
        size = max(8192 // terms, 1)
        for first in range(0, len(rows), size):
            yield terms, rows[first : first + size]


@cache
def _cosines(terms: int) -> Floats:
    return np.cos(np.pi * np.outer(_NODES, np.arange(terms)))


def _spectrum(matrix: Sparse, terms: int) -> Floats:
    """The first cosine coefficients, in which smoothing with reflection is a multiplication."""
    from scipy.fft import dct

    if terms <= _TERMS[1]:
        return np.asarray(matrix @ _cosines(terms))
    values = matrix.toarray() / 2
    values[:, [0, -1]] *= 2  # an end node is its own mirror image
    return np.asarray(dct(values, type=1)[:, :terms])


def _blur(spectrum: Floats, sigma: Floats) -> Floats:
    exponent = -0.5 * (np.pi * sigma[:, None] * np.arange(spectrum.shape[1])) ** 2
    return np.asarray(spectrum * np.exp(np.maximum(exponent, -200)))


def _mean_absolute(spectrum: Floats, sigma: Floats) -> Floats:
    """The integral of the smoothed function's absolute value, by the midpoint rule."""
    from scipy.fft import dct

    n_points = min(_POINTS_PER_TERM * spectrum.shape[1], N)
    values = dct(_blur(spectrum, sigma), type=3, n=n_points)
    return np.asarray(np.abs(values, out=values).mean(axis=1))
