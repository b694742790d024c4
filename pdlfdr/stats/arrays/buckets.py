"""Count, select and look up values in [0, 1] by equal buckets, without sorting them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints, group_ids, starts

# Below this many values, sorting or searching is as fast as using buckets. The number is a round
# figure, and changes only the running time.
WORTHWHILE = 50_000


def _buckets(x: Floats, n: int) -> Iterator[tuple[slice, Ints]]:
    """Yield a slice of ``x`` and its bucket numbers floor(n x), one chunk at a time.

    The chunks are small enough to stay in the processor's cache. The value 1 has its own bucket.
    """
    for first in range(0, len(x), CHUNK):
        chunk = slice(first, first + CHUNK)
        yield chunk, (x[chunk] * n).astype(np.intp)


def count(x: Floats, n: int) -> Ints:
    """Return the number of values in each bucket."""
    counts = np.zeros(n + 1, dtype=np.intp)
    for _, bucket in _buckets(x, n):
        np.add.at(counts, bucket, 1)
    return counts


def select(x: Floats, wanted: Bools) -> Floats:
    """Return the values in the wanted buckets."""
    selected = [
        x[chunk].compress(wanted.take(bucket)) for chunk, bucket in _buckets(x, len(wanted) - 1)
    ]
    return np.concatenate([x[:0], *selected])


class FineBuckets:
    """This class divides bucket i into ``parts[i]`` equal cells, which is a power of two."""

    def __init__(self, parts: Ints) -> None:
        self._n = len(parts) - 1
        self._parts = parts.astype(np.int32)
        self._first = starts(parts).astype(np.int32)

    def __sizeof__(self) -> int:
        return 2 * self._parts.nbytes

    def lower(self) -> Floats:
        """Return where each cell begins."""
        bucket = group_ids(self._first.astype(np.intp))
        within = (np.arange(len(bucket)) - self._first[bucket]) / self._parts[bucket]
        return (bucket + within) / self._n

    def _of(self, x: Floats) -> Iterator[tuple[slice, Ints]]:
        """Yield a slice of ``x`` and the cell of each value in the slice, one chunk at a time."""
        for chunk, bucket in _buckets(x, self._n):
            within = (x[chunk] * self._n - bucket) * self._parts.take(bucket)
            yield chunk, within.astype(np.intp) + self._first.take(bucket).astype(np.intp)

    def count(self, x: Floats) -> Ints:
        counts = np.zeros(self._first[-1], dtype=np.intp)
        for _, cell in self._of(x):
            np.add.at(counts, cell, 1)
        return counts

    def select(self, x: Floats, wanted: Bools) -> Floats:
        return np.concatenate(
            [x[:0], *(x[chunk].compress(wanted.take(cell)) for chunk, cell in self._of(x))]
        )


def look_up(x: Floats, steps: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Evaluate a nonnegative step function, which jumps at ``steps``, at many values.

    Values are read from a table by bucket. Only those in a bucket with a jump call ``function``.

    A bucket with a jump is marked in the table by -1, which the function itself never returns.
    """
    n = CHUNK  # The table stays in the cache, and a power of two makes bucket numbers exact.
    table = function(np.arange(n + 1) / n)
    table[(steps * n).astype(np.intp)] = -1
    out = np.empty(len(x))
    for chunk, bucket in _buckets(x, n):
        values = table.take(bucket, out=out[chunk], mode="clip")
        near_jump = np.flatnonzero(values < 0)
        values[near_jump] = function(x[chunk][near_jump])
    return out
