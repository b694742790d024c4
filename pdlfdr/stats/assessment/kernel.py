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

# This is a SciPy sparse array with a row per family and a column per node. SciPy has no type
# annotations for such arrays.
Sparse: TypeAlias = Any

N = 4000  # There are this many intervals between the nodes. The number is a round figure.
NARROWEST = 0.002  # This is the smallest bandwidth, which spans eight intervals.
GRID = np.arange(101) / 100  # The diagram is reported at these scores.
_NODES = np.arange(N + 1) / N
# Smoothing uses a cosine series with one of these numbers of terms. They change only the running
# time.
_TERMS = (32, 128, 512, 2048)
# A Gaussian falls to rounding error at this many SDs from its peak.
_REACH = np.sqrt(-2 * np.log(np.finfo(float).eps))
# For a bandwidth σ, the kernel's k-th cosine coefficient is exp(-(π σ k)² / 2).
_TERMS_TIMES_BANDWIDTH = 1.43  # The coefficient falls to e^-10 when k σ reaches this.
# The bandwidth is found in this many bisection steps. Each at least halves the range of log σ,
# which leaves σ known to about 1%.
_HALVINGS = 9
# A cosine series is evaluated at this many points for each term, and at no more than N points. The
# number is a round figure.
_POINTS_PER_TERM = 8


class Smoothed(NamedTuple):
    """This class holds the smoothed reliability diagram, as (n_families, len(GRID)) arrays."""

    rate: Floats  # This is the smoothed mean label.
    n: Floats  # This counts the tests, each by its kernel weight relative to the peak.
    effective: Floats  # This many equally weighted tests would be as precise.


def to_nodes(score: Floats, values: list[Floats], family: Ints, n_families: int) -> list[Sparse]:
    """Share each test's values between the two nodes beside its score, in linear proportion.

    Each (n_tests,) array in ``values`` becomes a sparse (n_families, N + 1) array of sums.
    """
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
    """Return the smoothed mean label Σ K(t, score) label / Σ K(t, score) at each t of ``GRID``.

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
        # The kernel is reflected at 0 and 1. Between a score t and a grid point g, it is then
        # bell(t - g) + bell(t + g), where bell is a sum of Gaussians with period 2.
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
    """Mark, per family, the grid points that span its scores, with one step to spare."""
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
    """Return the smoothed mean label of ``on_grid`` at each test's own score.

    ``score``, ``family`` and the result have shape (n_tests,), and the tests must be sorted by
    family. The other arguments are as in ``on_grid``.
    """
    from scipy.fft import dct

    out = np.empty(len(score))
    start = family.searchsorted(np.arange(len(bandwidth) + 1))
    # The series is kept until its terms reach rounding error. An isolated test has a tiny smoothed
    # count, which the truncation error from a million tests elsewhere would otherwise swamp.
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
    """Return each family's smooth calibration error, and the bandwidth σ that was used.

        error = ∫ |Σ K(t, score) (label − score)| dt / n

    K is the reflected Gaussian kernel, as in Błasiok and Nakkiran (2024). A kernel of width σ needs
    about 1.5 / σ cosine terms. So each family starts with a few dozen terms, and gets more only if
    its bandwidth turns out to be too small for those.

    Parameters
    ----------
    residual : sparse (n_families, N + 1) array of the sums of label − score
    n : (n_families,) array of the numbers of tests
    bandwidth : σ, or None for the σ that equals its own error
    """
    error, sigma = np.zeros((2, len(n)))
    first_level = (
        0 if bandwidth is None else np.searchsorted(_TERMS[:-1], _TERMS_TIMES_BANDWIDTH / bandwidth)
    )
    level = np.full(len(n), first_level)
    for current in range(len(_TERMS)):
        for terms, rows in _batches(np.where(level == current, level, -1)):
            spectrum = _spectrum(residual[rows], terms) / np.maximum(n[rows, None], 1)
            width = np.full(len(rows), bandwidth or max(_TERMS_TIMES_BANDWIDTH / terms, NARROWEST))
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
    """Find the bandwidth, from ``low`` to 1, that equals its own calibration error.

    The error falls as the bandwidth grows, so bisection finds it.
    """
    high = np.clip(_mean_absolute(spectrum, low), low, 1)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        error = _mean_absolute(spectrum, middle)
        # The answer lies between a bandwidth and its error.
        low = np.maximum(low, np.minimum(middle, error))
        high = np.minimum(high, np.maximum(middle, error))
    return np.sqrt(low * high)


def _batches(level: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield a number of terms and families that need it, in batches that fit the cache."""
    for i, terms in enumerate(_TERMS):
        rows = np.flatnonzero(level == i)
        size = max(8192 // terms, 1)
        for first in range(0, len(rows), size):
            yield terms, rows[first : first + size]


@cache
def _cosines(terms: int) -> Floats:
    return np.cos(np.pi * np.outer(_NODES, np.arange(terms)))


def _spectrum(matrix: Sparse, terms: int) -> Floats:
    """Return the first cosine coefficients, in which smoothing with reflection is a
    multiplication.
    """
    from scipy.fft import dct

    if terms <= _TERMS[1]:
        return np.asarray(matrix @ _cosines(terms))
    values = matrix.toarray() / 2
    values[:, [0, -1]] *= 2  # An end node is its own mirror image.
    return np.asarray(dct(values, type=1)[:, :terms])


def _blur(spectrum: Floats, sigma: Floats) -> Floats:
    exponent = -0.5 * (np.pi * sigma[:, None] * np.arange(spectrum.shape[1])) ** 2
    return spectrum * np.exp(np.maximum(exponent, -200))


def _mean_absolute(spectrum: Floats, sigma: Floats) -> Floats:
    """Return the integral of the smoothed function's absolute value, by the midpoint rule."""
    from scipy.fft import dct

    n_points = min(_POINTS_PER_TERM * spectrum.shape[1], N)
    values = dct(_blur(spectrum, sigma), type=3, n=n_points)
    return np.asarray(np.abs(values, out=values).mean(axis=1))
