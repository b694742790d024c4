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

# A family above this size repays a call of its own; smaller ones are handled together. This and
# the next are round figures that change only the time.
LARGE = 128
# Long arrays are processed in chunks of this length, a power of two, which stay in the cache.
CHUNK = 1 << 16
# On a Dask worker, the allocator hands any larger array back to the system as soon as it is freed.
SMALL_CHUNK = 1 << 12
_BUCKETS_PER_VALUE = 32  # in ``find``
# The family of every element, when there is only one.
ONLY: Ints = np.zeros(1, dtype=np.intp)


def starts(sizes: Ints) -> Ints:
    """Offsets of families with the given sizes."""
    start = np.zeros(len(sizes) + 1, dtype=np.intp)
    sizes.cumsum(out=start[1:])
    return start


def group_ids(start: Ints) -> Ints:
    """The family of each element."""
    return np.arange(len(start) - 1).repeat(start[1:] - start[:-1])


def first_indices(start: Ints) -> Ints:
    """The first position of each family that is not empty."""
    if len(start) == 2:
        return start[: int(start[1] > 0)]
    return start[:-1][start[1:] > start[:-1]]


def ranges(first: Ints, sizes: Ints) -> Ints:
    """``arange(first[i], first[i] + sizes[i])`` for each i, end to end."""
    offset = starts(sizes)
    return np.arange(int(offset[-1])) + (first - offset[:-1]).repeat(sizes)


def differences(values: Floats, first: Ints) -> Floats:
    """Each value minus the one before it. At the positions ``first``, the value itself."""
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
    """Shares, capped at 1. One that misses 1 by rounding error alone becomes 1."""
    return np.where(shares > 1 - 1e-12, 1.0, shares)


def pick(values: Floats, position: Ints, valid: Bools, fill: float) -> Floats:
    """``values[position]`` where valid, and ``fill`` elsewhere."""
    if not len(values):
        return np.full(position.shape, fill)
    return np.where(valid, values.take(position, mode="clip"), fill)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """``top / bottom``, quietly infinite or missing where the bottom is 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return top / bottom


def log_sum_exp(log: Floats, axis: int) -> Floats:
    """SciPy's ``logsumexp`` for finite maxima, in half its time (``speed.kernels``)."""
    largest = log.max(axis=axis, keepdims=True)
    return np.asarray(largest.squeeze(axis) + np.log(np.exp(log - largest).sum(axis=axis)))


def sums(family: Ints, values: Floats | Bools | None, n_families: int) -> Floats:
    """The sum of the values, or without values the count, in each family."""
    if n_families == 1:
        return np.array([len(family) if values is None else values.sum()], dtype=np.float64)
    return np.bincount(family, values, n_families).astype(np.float64, copy=False)


def find(values: Floats, t: Floats, side: Side = "left") -> Ints:
    """``values.searchsorted(t, side)``, several times faster for many ``t`` in no order.

    The range of the values is cut into equal buckets. Most hold no value, and so have one answer.
    """
    n = _BUCKETS_PER_VALUE * len(values)
    pays = t.size >= max(n, CHUNK) and t.ndim == 1 and n > 0
    if not (pays and 1e-200 < float(values[-1]) - float(values[0]) < 1e200):
        return values.searchsorted(t, side)
    low, high = values[[0, -1]]
    scale = n / (high - low)

    def bucket(x: Floats) -> Ints:
        place = np.fmin(x, high)  # which puts NaN last
        np.maximum(place, low, out=place)
        place -= low
        place *= scale
        return np.asarray(place, np.intp)

    held = np.bincount(bucket(values), minlength=n + 1)
    answer = np.where(held, -1, held.cumsum())
    out = np.empty(len(t), dtype=np.intp)
    for first in range(0, len(t), SMALL_CHUNK):
        part = slice(first, first + SMALL_CHUNK)
        answer.take(bucket(t[part]), out=out[part], mode="clip")
    unsure = np.flatnonzero(out < 0)
    out[unsure] = values.searchsorted(t[unsure], side)
    return out


def search(values: Floats, start: Ints, t: Floats, family: Ints, side: Side) -> Ints:
    """``searchsorted`` of each ``t`` within its own family, by bisection of all at once.

    ``values`` ascends within each family. The positions that are returned index ``values``, and
    have the shape of ``t`` and ``family`` broadcast together.
    """
    if len(start) == 2:
        return find(values, t, side)
    t, family = np.broadcast_arrays(t, family)
    out = np.empty(t.shape, dtype=np.intp)
    precedes = np.less if side == "left" else np.less_equal
    for first in range(0, len(t), CHUNK):
        part = slice(first, first + CHUNK)
        position = start[family[part]]
        end = start[1:][family[part]]
        for bit in reversed(range(int((end - position).max(initial=0)).bit_length())):
            probe = position + ((1 << bit) - 1)
            move = (probe < end) & precedes(values.take(probe, mode="clip"), t[part])
            position += move * (1 << bit)
        out[part] = position
    return out


def scan(ufunc: np.ufunc, values: Floats, start: Ints, *, reverse: bool = False) -> Floats:
    """``ufunc.accumulate`` within each family, in place."""
    step = -1 if reverse else 1
    sizes = start[1:] - start[:-1]
    for g in np.flatnonzero(sizes > LARGE):
        part = values[start[g] : start[g + 1]][::step]
        ufunc.accumulate(part, out=part)
    for size in np.unique(sizes[(sizes > 1) & (sizes <= LARGE)]):
        index = np.arange(size)[::step, None] + start[:-1][sizes == size]
        values[index] = ufunc.accumulate(values[index], axis=0)
    return values


def between_nodes(nodes: Floats, t: Floats) -> tuple[Ints, Floats]:
    """For interpolation in log p: the node left of each t, and t's share of the way to the next."""
    left = find(nodes[1:-1], t, "right")
    logs = np.log(nodes)
    share = np.maximum(t, nodes[0])
    np.log(share, out=share)
    share -= logs.take(left)
    share /= np.diff(logs).take(left)
    return left, np.minimum(share, 1, out=share)


def number_cells(places: Iterable[Floats | Ints]) -> tuple[Ints, Ints]:
    """Number the distinct rows of columns of whole numbers: each row's cell, and a row of each."""
    key = np.zeros(1, dtype=np.int64)
    size = 1  # the keys are under this
    for place in places:
        if not len(place):
            return ONLY[:0], ONLY[:0]
        least = place.min()
        width = int(place.max() - least) + 1
        if width == 1 and len(key) == len(place):
            continue
        if size * width > 2**62:
            distinct, key = np.unique(key, return_inverse=True)
            size = len(distinct)
        own = (place - least).astype(np.int64, copy=False)
        key = own if size == 1 else key * width + own
        size *= width
    if size < 4 * len(key):  # counting is several times faster than sorting
        cell = ((np.bincount(key) > 0).cumsum() - 1)[key]
    else:
        cell = np.unique(key, return_inverse=True)[1]
    example = np.empty(cell.max() + 1, dtype=np.intp)
    example[cell] = np.arange(len(cell))
    return cell, example
