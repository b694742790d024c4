"""Operations on many families stored end to end in one array.

Family ``g`` occupies ``start[g]:start[g + 1]``. Families are never told apart by adding offsets
to their values, which would cost tiny p-values their digits.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Side: TypeAlias = Literal["left", "right"]

# A family above this size is handled by a NumPy call of its own, and smaller ones are handled
# together. This constant and the next are round figures that change only the running time.
LARGE = 128
# Long arrays are processed in chunks of this length, which is a power of two, so that each chunk
# stays in the processor's cache.
CHUNK = 1 << 16
# These smaller chunks avoid repeated requests for memory. On a Dask worker, the allocator hands any
# larger array back to the operating system as soon as it is freed.
SMALL_CHUNK = 1 << 12
_BUCKETS_PER_VALUE = 32  # ``find`` uses this many buckets for each sorted value.
# When there is a single family, this array broadcasts as the family of every element.
ONLY: Ints = np.zeros(1, dtype=np.intp)


def starts(sizes: Ints) -> Ints:
    """Return the offset at which each family starts, followed by the total size."""
    start = np.zeros(len(sizes) + 1, dtype=np.intp)
    sizes.cumsum(out=start[1:])
    return start


def group_ids(start: Ints) -> Ints:
    """Return the family of each element."""
    return np.arange(len(start) - 1).repeat(start[1:] - start[:-1])


def first_indices(start: Ints) -> Ints:
    """Return the first position of each family that is not empty."""
    if len(start) == 2:
        return start[: int(start[1] > 0)]
    return start[:-1][start[1:] > start[:-1]]


def ranges(first: Ints, sizes: Ints) -> Ints:
    """Concatenate ``arange(first[i], first[i] + sizes[i])`` over all i."""
    offset = starts(sizes)
    return np.arange(int(offset[-1])) + (first - offset[:-1]).repeat(sizes)


def differences(values: Floats, first: Ints) -> Floats:
    """Return each value minus the one before it. At the positions ``first``, the value itself."""
    out = np.empty(len(values))
    np.subtract(values[1:], values[:-1], out=out[1:])
    out[first] = values[first]
    return out


def run_ends(values: Floats, start: Ints, tolerance: float = 0.0) -> Bools:
    """Mark the last element of each run of equal values within a family.

    With a relative ``tolerance``, the values must ascend.
    """
    last = np.ones(len(values), dtype=bool)
    if tolerance:
        np.greater(values[1:], values[:-1] * (1 + tolerance), out=last[:-1])
    else:
        np.not_equal(values[1:], values[:-1], out=last[:-1])
    last[first_indices(start) - 1] = True
    return last


def snapped_to_one(shares: Floats) -> Floats:
    """Cap shares at 1, and round up to 1 any that miss it by rounding error alone."""
    return np.where(shares > 1 - 1e-12, 1.0, shares)


def pick(values: Floats, position: Ints, valid: Bools, fill: float) -> Floats:
    """Return ``values[position]`` where ``valid`` is true, and ``fill`` elsewhere."""
    if not len(values):
        return np.full(position.shape, fill)
    return np.where(valid, values.take(position, mode="clip"), fill)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide without a warning. The result is infinite or NaN where the denominator is 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return numerator / denominator


def log_sum_exp(log: Floats, axis: int) -> Floats:
    """Return log Σ exp(log) along an axis, whose maximum must be finite.

    This takes half the time of SciPy's ``logsumexp``, as the benchmark ``speed.kernels`` shows.
    """
    largest = log.max(axis=axis, keepdims=True)
    return np.asarray(largest.squeeze(axis) + np.log(np.exp(log - largest).sum(axis=axis)))


def sums(family: Ints, values: Floats | Bools | None, n_families: int) -> Floats:
    """Return the sum of the values, or without values the count, in each family."""
    if n_families == 1:
        return np.array([len(family) if values is None else values.sum()], dtype=np.float64)
    return np.bincount(family, values, n_families).astype(np.float64, copy=False)


def find(values: Floats, t: Floats, side: Side = "left") -> Ints:
    """Return ``values.searchsorted(t, side)``, several times faster for many unsorted ``t``.

    The range of the values is cut into equal buckets. Most buckets hold no value, so every ``t`` in
    such a bucket has the same answer, which is read from a table. Only the other ``t`` are searched
    for.
    """
    n = _BUCKETS_PER_VALUE * len(values)
    is_worthwhile = t.size >= max(n, CHUNK) and t.ndim == 1 and n > 0
    if not (is_worthwhile and 1e-200 < float(values[-1]) - float(values[0]) < 1e200):
        return values.searchsorted(t, side)
    low, high = values[[0, -1]]
    scale = n / (high - low)

    def bucket(x: Floats) -> Ints:
        place = np.fmin(x, high)  # Using fmin puts NaN in the last bucket.
        np.maximum(place, low, out=place)
        place -= low
        place *= scale
        return np.asarray(place, np.intp)

    n_in_bucket = np.bincount(bucket(values), minlength=n + 1)
    answer = np.where(n_in_bucket, -1, n_in_bucket.cumsum())
    out = np.empty(len(t), dtype=np.intp)
    for first in range(0, len(t), SMALL_CHUNK):
        chunk = slice(first, first + SMALL_CHUNK)
        answer.take(bucket(t[chunk]), out=out[chunk], mode="clip")
    to_search = np.flatnonzero(out < 0)
    out[to_search] = values.searchsorted(t[to_search], side)
    return out


def search(values: Floats, start: Ints, t: Floats, family: Ints, side: Side) -> Ints:
    """Apply ``searchsorted`` to each ``t`` within its own family, bisecting all at once.

    ``values`` ascends within each family. The positions that are returned index ``values``, and
    have the shape of ``t`` and ``family`` broadcast together.
    """
    if len(start) == 2:
        return find(values, t, side)
    t, family = np.broadcast_arrays(t, family)
    out = np.empty(t.shape, dtype=np.intp)
    precedes = np.less if side == "left" else np.less_equal
    for first in range(0, len(t), CHUNK):
        chunk = slice(first, first + CHUNK)
        position = start[family[chunk]]
        end = start[1:][family[chunk]]
        for bit in reversed(range(int((end - position).max(initial=0)).bit_length())):
            probe = position + ((1 << bit) - 1)
            move = (probe < end) & precedes(values.take(probe, mode="clip"), t[chunk])
            position += move * (1 << bit)
        out[chunk] = position
    return out


def scan(ufunc: np.ufunc, values: Floats, start: Ints, *, reverse: bool = False) -> Floats:
    """Apply ``ufunc.accumulate`` within each family, in place."""
    step = -1 if reverse else 1
    sizes = start[1:] - start[:-1]
    for g in np.flatnonzero(sizes > LARGE):
        segment = values[start[g] : start[g + 1]][::step]
        ufunc.accumulate(segment, out=segment)
    for size in np.unique(sizes[(sizes > 1) & (sizes <= LARGE)]):
        index = np.arange(size)[::step, None] + start[:-1][sizes == size]
        values[index] = ufunc.accumulate(values[index], axis=0)
    return values


def between_nodes(nodes: Floats, t: Floats) -> tuple[Ints, Floats]:
    """Locate each ``t`` for linear interpolation in log p.

    Return the index of the node to its left, and the fraction of the way to the next node.
    """
    left = find(nodes[1:-1], t, "right")
    logs = np.log(nodes)
    share = np.maximum(t, nodes[0])
    np.log(share, out=share)
    share -= logs.take(left)
    share /= np.diff(logs).take(left)
    return left, np.minimum(share, 1, out=share)


def number_cells(places: Iterable[Floats | Ints]) -> tuple[Ints, Ints]:
    """Number the distinct rows of a table, which is given as columns of whole numbers.

    Return the number of each row's group, and the index of one example row from each group.
    """
    key = np.zeros(1, dtype=np.int64)
    size = 1  # Every key is less than this.
    for column in places:
        if not len(column):
            return ONLY[:0], ONLY[:0]
        minimum = column.min()
        width = int(column.max() - minimum) + 1
        if size * width > 2**62:
            distinct, key = np.unique(key, return_inverse=True)
            size = len(distinct)
        offset = (column - minimum).astype(np.int64, copy=False)
        key = offset if size == 1 else key * width + offset
        size *= width
    if size < 4 * len(key):  # Counting is several times faster than sorting.
        cell = ((np.bincount(key) > 0).cumsum() - 1)[key]
    else:
        cell = np.unique(key, return_inverse=True)[1]
    example = np.empty(cell.max() + 1, dtype=np.intp)
    example[cell] = np.arange(len(cell))
    return cell, example
