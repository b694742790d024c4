"""Count, select and look up values in [0, 1] by equal buckets, without sorting them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints

# Below this many values, sorting or searching is as fast.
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


def look_up(x: Floats, steps: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A step function at many values: by table, but for buckets in which it steps."""
    n = 1 << 16
    table = function(np.arange(n + 1) / n)
    table[(steps * n).astype(np.intp)] = -1
    out = np.empty(len(x))
    for part, bucket in _buckets(x, n):
        values = table.take(bucket, out=out[part], mode="clip")
        unsure = np.flatnonzero(values < 0)
        values[unsure] = function(x[part][unsure])
    return out
