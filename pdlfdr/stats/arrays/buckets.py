"""Count, select and look up values in [0, 1] by equal buckets, without sorting them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints, group_ids, starts

# Below this many values, sorting or searching is as fast. A round figure; it changes only the time.
WORTHWHILE = 50_000


def _buckets(x: Floats, n: int) -> Iterator[tuple[slice, Ints]]:
    """Exact bucket numbers, in chunks that stay in the cache. The value 1 has its own bucket."""
    for first in range(0, len(x), CHUNK):
        part = slice(first, first + CHUNK)
        yield part, (x[part] * n).astype(np.intp)


def count(x: Floats, n: int) -> Ints:
    """The number of values in each bucket."""
    counts = np.zeros(n + 1, dtype=np.intp)
    for _, bucket in _buckets(x, n):
        np.add.at(counts, bucket, 1)
    return counts


def select(x: Floats, wanted: Bools) -> Floats:
    """The values in the wanted buckets."""
    parts = [x[part].compress(wanted.take(b)) for part, b in _buckets(x, len(wanted) - 1)]
    return np.concatenate([x[:0], *parts])


class FineBuckets:
    """Equal buckets, each cut into a power of two of equal cells."""

    def __init__(self, parts: Ints) -> None:
        self._n = len(parts) - 1
        self._parts = parts.astype(np.int32)
        self._first = starts(parts).astype(np.int32)

    def __sizeof__(self) -> int:
        return 2 * self._parts.nbytes

    def lower(self) -> Floats:
        """Where each cell begins."""
        bucket = group_ids(self._first.astype(np.intp))
        within = (np.arange(len(bucket)) - self._first[bucket]) / self._parts[bucket]
        return np.asarray((bucket + within) / self._n)

    def _of(self, x: Floats) -> Iterator[tuple[slice, Ints]]:
        """The cell of each value, in chunks."""
        for part, bucket in _buckets(x, self._n):
            within = (x[part] * self._n - bucket) * self._parts.take(bucket)
            yield part, within.astype(np.intp) + self._first.take(bucket).astype(np.intp)

    def count(self, x: Floats) -> Ints:
        counts = np.zeros(self._first[-1], dtype=np.intp)
        for _, cell in self._of(x):
            np.add.at(counts, cell, 1)
        return counts

    def select(self, x: Floats, wanted: Bools) -> Floats:
        return np.concatenate(
            [x[:0], *(x[part].compress(wanted.take(cell)) for part, cell in self._of(x))]
        )


def look_up(x: Floats, steps: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Evaluate a nonnegative step function, which jumps at ``steps``, at many values.

    Values are read from a table by bucket. Only those in a bucket with a jump call ``function``.
    """
    n = CHUNK  # The table stays in the cache, and a power of two makes bucket numbers exact.
    table = function(np.arange(n + 1) / n)
    table[(steps * n).astype(np.intp)] = -1
    out = np.empty(len(x))
    for part, bucket in _buckets(x, n):
        values = table.take(bucket, out=out[part], mode="clip")
        unsure = np.flatnonzero(values < 0)
        values[unsure] = function(x[part][unsure])
    return out
