"""One ordering, by family and then by p-value, that serves every column."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import CHUNK, Floats, Ints, ranges


def order(x: Floats, family: Ints | None, n_families: int) -> tuple[Ints, Floats]:
    """The permutation that sorts values in [0, 1] within families, and the sorted values.

    The family, the leading bits of the value and the row number are packed into one integer,
    because sorting integers is several times faster than ``argsort``. Values that differ only
    in the bits left out are put right afterwards.
    """
    if _is_sorted(x[:64], None if family is None else family[:64]) and _is_sorted(x, family):
        return np.arange(len(x)), x
    row_bits = max(len(x) - 1, 1).bit_length()
    family_bits = 0 if family is None else max(n_families - 1, 0).bit_length()
    if family is not None and row_bits + family_bits > 52:
        index = np.lexsort((x, family))
        return index, x[index]

    rows = np.uint64((1 << row_bits) - 1)
    key = np.empty(len(x), dtype=np.uint64)
    for first in range(0, len(x), CHUNK):
        part = slice(first, first + CHUNK)
        # The two leading bits are 0 for values up to 1.
        piece = np.left_shift(x[part].view(np.uint64), np.uint64(2), out=key[part])
        if family is not None and family_bits:
            piece >>= np.uint64(family_bits)
            piece |= family[part].astype(np.uint64) << np.uint64(64 - family_bits)
        piece &= ~rows
        piece |= np.arange(first, first + len(piece), dtype=np.uint64)
    key.sort()
    ordered = np.empty(len(x))
    for first in range(0, len(x), CHUNK):
        part = slice(first, first + CHUNK)
        ordered[part] = x[(key[part] & rows).view(np.intp)]

    descent = np.flatnonzero(ordered[1:] < ordered[:-1])
    descent = descent[(key[descent] ^ key[descent + 1]) <= rows]
    if len(descent):
        prefix = key[descent] & ~rows
        prefix = prefix[np.append(True, prefix[1:] != prefix[:-1])]
        start = key.searchsorted(prefix)
        doubtful = ranges(start, key.searchsorted(prefix | rows, "right") - start)
        repair = doubtful[np.lexsort((ordered[doubtful], key[doubtful] & ~rows))]
        key[doubtful], ordered[doubtful] = key[repair], ordered[repair]
    key &= rows
    return key.view(np.intp), ordered


def _is_sorted(x: Floats, family: Ints | None) -> bool:
    rising = x[1:] >= x[:-1]
    if family is not None:
        rising = (family[1:] > family[:-1]) | (rising & (family[1:] == family[:-1]))
    return bool(rising.all())


def list_means(values: Floats, family: Ints, n_families: int, weight: Floats | None) -> Floats:
    """For each value in [0, 1], the mean of those in its family that are at most as large.

    Of local FDRs that is the q-value, and of local false sign rates the s-value.
    """
    index, ordered = order(values, None if n_families == 1 else family, n_families)
    start = seg.starts(seg.sums(family, None, n_families).astype(np.intp))
    count = np.ones(len(values)) if weight is None else weight[index]
    means = seg.scan(np.add, ordered * count, start)
    means /= seg.scan(np.add, count, start)
    last = np.flatnonzero(seg.run_ends(ordered, start))
    out = np.empty(len(values))
    out[index] = np.minimum(means[last], ordered[last]).repeat(np.diff(last, prepend=-1))
    return out
