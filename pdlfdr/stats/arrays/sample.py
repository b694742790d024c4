"""Sorted p-values by family: the form that every statistic reads.

``Sample`` holds the empirical distributions and answers counting queries. The functions after it
build and combine samples, and ``order`` is the sort that they share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import CHUNK, Floats, Ints, Side, ranges

# This many leading values are checked first, so that unsorted input is recognised quickly. The
# number is a round figure.
_SORTED_PROBE = 64
ROUNDING = 1e-12  # Summing in a different order can change a fitted value by this relative error.
# A difference between two values counts as rounding error if it is under this share of them.
CANCELLATION = 1e-9


@dataclass(frozen=True)
class Sample:
    """This class holds the empirical distribution of each family.

    ``x`` ascends within each family. With ``rank=None`` each point is one test, and points may tie.
    Otherwise points are distinct, and ``rank`` is the number of the family's tests at or below
    each. ``m`` is the size of the family, which exceeds the last rank if tests are absent.
    """

    x: Floats
    start: Ints
    m: Floats
    rank: Floats | None = None

    def __sizeof__(self) -> int:
        # Dask decides what to spill to disk by this figure.
        return self.x.nbytes * (1 if self.rank is None else 2) + 2 * self.m.nbytes

    @property
    def n_families(self) -> int:
        return len(self.m)

    @property
    def sizes(self) -> Ints:
        """Return the number of points in each family."""
        return self.start[1:] - self.start[:-1]

    @property
    def present(self) -> Floats:
        """Return the number of tests in each family that are not absent."""
        return self.rank_before(self.start[1:], np.arange(self.n_families))

    @property
    def absent(self) -> Floats:
        """Return the number of tests in each family that are known only to lie above its points."""
        return self.m - self.present

    @property
    def largest(self) -> Floats:
        """Return the largest p-value of each family."""
        return seg.pick(self.x, self.start[1:] - 1, self.sizes > 0, np.nan)

    def each(self, values: Floats) -> Floats:
        """Repeat one value per family so that it broadcasts against the points."""
        return values if self.n_families == 1 else values.repeat(self.sizes)

    def ranks(self) -> Floats:
        """Return the rank of each point within its family."""
        if self.rank is not None:
            return self.rank
        rank = np.arange(1.0, len(self.x) + 1)
        if self.n_families != 1:
            rank -= self.start[:-1].repeat(self.sizes)
        return rank

    def weights(self) -> Floats:
        """Return the number of tests at each point."""
        if self.rank is None:
            return np.ones(len(self.x))
        return seg.differences(self.rank, seg.first_indices(self.start))

    def locate(self, t: Floats, family: Ints, side: Side = "left") -> Ints:
        """Return the position of the first point at (``"left"``) or above (``"right"``)
        each ``t``.
        """
        return seg.search(self.x, self.start, t, family, side)

    def nearest_above(self, t: Floats, family: Ints) -> Ints:
        """Return the position of the first point at or above each ``t``, or else of the family's
        last.
        """
        return np.minimum(self.locate(t, family), self.start[family + 1] - 1)

    def rank_before(self, position: Ints, family: Ints) -> Floats:
        """Return the number of the family's tests in the points before ``position``."""
        if self.rank is None:
            return (position - self.start[family]).astype(np.float64)
        return seg.pick(self.rank, position - 1, position > self.start[family], 0.0)

    def count(self, t: Floats, side: Side = "right", family: Ints | None = None) -> Floats:
        """Count the tests at or below each ``t``, or strictly below it if ``side`` is "left".

        ``t`` has shape (1, k) or (n_families, k), and the result has shape (n_families, k).
        """
        if family is None and self.rank is None and self.n_families == 1:
            return np.array(self.x.searchsorted(t, side), np.float64, ndmin=2)
        family = self._column(family)
        return self.rank_before(self.locate(t, family, side), family)

    def _column(self, family: Ints | None) -> Ints:
        return (np.arange(self.n_families) if family is None else family)[:, None]

    def x_at(self, position: Ints, family: Ints, before: float, after: float) -> Floats:
        """Return the points at these positions, or ``before`` or ``after`` outside the family."""
        inside = seg.pick(self.x, position, position < self.start[family + 1], after)
        return np.where(position < self.start[family], before, inside)

    def even_count(self, t: Floats, family: Ints | None = None, *, whole: bool = True) -> Floats:
        """Count like ``count``, with the tests at each point spaced evenly over the gap below.

        Rounded values make the bins of a histogram alternately too full and too empty. These counts
        do not. If ``whole``, they are rounded down to integers.
        """
        column = self._column(family)
        position = self.locate(t, column, "right")
        low, high = (self.x_at(position + i, column, 0.0, np.inf) for i in (-1, 0))
        below = self.rank_before(position, column)
        tied = self.count(high, family=family) - below
        interpolated = tied * ((t - low) / (high - low))
        return below + (np.floor(interpolated) if whole else interpolated)

    def centred_count(self, t: Floats, family: Ints) -> Floats:
        """Count like ``count``, with the tests at each point spaced evenly around the point.

        They are spread from halfway to the previous point until halfway to the next.
        """
        if (points := self.distinct()) is not self:
            return points.centred_count(t, family)
        column = self._column(family)
        position = self.locate(t, column, "right")
        low, high = (self.x_at(position + i, column, 0.0, np.inf) for i in (-1, 0))
        position = position - (t < (low + high) / 2)
        previous, nearest, following = (
            self.x_at(position + i, column, np.nan, np.nan) for i in (-1, 0, 1)
        )
        nearest = np.nan_to_num(nearest)
        start = np.fmax((previous + nearest) / 2, 0)
        stop = np.fmin((nearest + following) / 2, 1)
        below = self.count(nearest, "left", family)
        share = np.clip(np.nan_to_num(seg.ratio(t - start, stop - start), nan=1), 0, 1)
        return below + (self.count(nearest, family=family) - below) * share

    def take(self, index: Ints) -> Sample:
        """Keep the points at ascending positions. A dropped point's tests join the next
        kept one.
        """
        start = index.searchsorted(self.start)
        if self.rank is not None:
            return Sample(self.x[index], start, self.m, self.rank[index])
        rank = np.add(index, 1, dtype=np.float64)
        if self.n_families != 1:
            rank -= self.start[:-1].repeat(start[1:] - start[:-1])
        return Sample(self.x[index], start, self.m, rank)

    def distinct(self) -> Sample:
        """Return the same tests with ties merged; without ties, the sample itself."""
        if self.rank is not None:
            return self
        last = seg.run_ends(self.x, self.start)
        return self if last.all() else self.take(np.flatnonzero(last))

    def insert(self, other: Sample) -> Sample:
        """Add a few weighted points without sorting again. None may equal an existing point."""
        points = self.distinct()
        slot = points.locate(other.x, seg.group_ids(other.start))
        start = points.start + other.start
        rank = seg.scan(np.add, np.insert(points.weights(), slot, other.weights()), start)
        return Sample(np.insert(points.x, slot, other.x), start, self.m, rank)

    def without(self, other: Sample) -> Sample:
        """Return the tests that are left when those of ``other`` are taken out."""
        points = self.distinct()
        slot = points.locate(other.x, seg.group_ids(other.start))
        weight = points.weights() - np.bincount(slot, other.weights(), len(points.x))
        rank = seg.scan(np.add, weight.copy(), points.start)
        return Sample(points.x, points.start, self.m, rank).filled()

    def filled(self) -> Sample:
        """Return the sample without the points whose weight is 0, apart from rounding error."""
        tolerance = np.minimum(CANCELLATION * self.ranks(), 0.5)
        return self.take(np.flatnonzero(self.weights() > tolerance))

    def families(self, first: int, stop: int) -> Sample:
        """Return a range of the families."""
        start = self.start[first : stop + 1]
        points = slice(start[0], start[-1])
        rank = None if self.rank is None else self.rank[points]
        return Sample(self.x[points], start - start[0], self.m[first:stop], rank)


def collect(x: Floats, family: Ints | None, weight: Floats | None, m: Floats) -> Sample:
    """Sort points into a sample. With weights, tied points are merged.

    Parameters
    ----------
    x, family, weight : (n,) arrays
        Each point's value in [0, 1], family (None: all in one) and number of tests (None: 1).
    m : (n_families,) array
        The size of each family, absent tests included.
    """
    if family is None or len(m) == 1:
        family = None
        start = np.array([0, len(x)])
    else:
        start = seg.starts(np.bincount(family, minlength=len(m)))
    if family is None and weight is None:
        return Sample(np.sort(x), start, m)
    index, x = order(x, family, len(m))
    if weight is None:
        return Sample(x, start, m)
    ranked = Sample(x, start, m, seg.scan(np.add, weight[index], start))
    return ranked.take(np.flatnonzero(seg.run_ends(x, start)))


def merge(samples: Sequence[Sample]) -> Sample:
    """Join samples of the same families."""
    if len(samples) == 1:
        return samples[0]
    weighted = any(sample.rank is not None for sample in samples)
    grouped = samples[0].n_families != 1
    return collect(
        np.concatenate([sample.x for sample in samples]),
        np.concatenate([seg.group_ids(sample.start) for sample in samples]) if grouped else None,
        np.concatenate([sample.weights() for sample in samples]) if weighted else None,
        np.sum([sample.m for sample in samples], axis=0),
    )


def pool(sample: Sample) -> Sample:
    """Merge all the families into a single family."""
    weight = None if sample.rank is None else sample.weights()
    return collect(sample.x, None, weight, sample.m.sum(keepdims=True))


def stack(samples: Sequence[Sample], order: Ints) -> tuple[Sample, Ints]:
    """Join samples of different families in this ``order``. Also return the points' permutation."""
    start = seg.starts(np.concatenate([sample.sizes for sample in samples]))
    sizes = np.diff(start)[order]
    index = seg.ranges(start[order], sizes)
    x = np.concatenate([sample.x for sample in samples])
    rank = np.concatenate([sample.ranks() for sample in samples])
    m = np.concatenate([sample.m for sample in samples])
    return Sample(x[index], seg.starts(sizes), m[order], rank[index]), index


def order(x: Floats, family: Ints | None, n_families: int) -> tuple[Ints, Floats]:
    """Return the permutation that sorts values in [0, 1] within families, and the sorted values.

    The family, the leading bits of the value and the row number are packed into one integer,
    because sorting integers is several times faster than ``argsort``. Values that differ only in
    the bits left out are put right afterwards. Families are never separated by adding offsets to
    the values, which would cost tiny ones their digits.
    """
    head = slice(_SORTED_PROBE)
    if _is_sorted(x[head], None if family is None else family[head]) and _is_sorted(x, family):
        return np.arange(len(x)), x
    row_bits = max(len(x) - 1, 1).bit_length()
    family_bits = 0 if family is None else max(n_families - 1, 0).bit_length()
    row_mask = np.uint64((1 << row_bits) - 1)
    key = np.empty(len(x), dtype=np.uint64)
    for first in range(0, len(x), CHUNK):
        chunk = slice(first, first + CHUNK)
        # The two leading bits are 0 for values up to 1.
        chunk_keys = np.left_shift(x[chunk].view(np.uint64), np.uint64(2), out=key[chunk])
        if family is not None and family_bits:
            chunk_keys >>= np.uint64(family_bits)
            chunk_keys |= family[chunk].astype(np.uint64) << np.uint64(64 - family_bits)
        chunk_keys &= ~row_mask
        chunk_keys |= np.arange(first, first + len(chunk_keys), dtype=np.uint64)
    key.sort()
    ordered = np.empty(len(x))
    for first in range(0, len(x), CHUNK):
        chunk = slice(first, first + CHUNK)
        ordered[chunk] = x[(key[chunk] & row_mask).view(np.intp)]

    # Values that differ only in the bits left out may be in the wrong order. Find the runs of keys
    # that agree except for the row number and in which a value falls, and sort those runs again.
    descent = np.flatnonzero(ordered[1:] < ordered[:-1])
    descent = descent[(key[descent] ^ key[descent + 1]) <= row_mask]
    if len(descent):
        prefix = key[descent] & ~row_mask
        prefix = prefix[np.append(True, prefix[1:] != prefix[:-1])]
        start = key.searchsorted(prefix)
        doubtful = ranges(start, key.searchsorted(prefix | row_mask, "right") - start)
        repair = doubtful[np.lexsort((ordered[doubtful], key[doubtful] & ~row_mask))]
        key[doubtful] = key[repair]
        ordered[doubtful] = ordered[repair]
    key &= row_mask
    return key.view(np.intp), ordered


def _is_sorted(x: Floats, family: Ints | None) -> bool:
    rising = x[1:] >= x[:-1]
    if family is not None:
        rising = (family[1:] > family[:-1]) | (rising & (family[1:] == family[:-1]))
    return bool(rising.all())


def list_means(values: Floats, family: Ints, n_families: int, weight: Floats | None) -> Floats:
    """Return, for each value, the weighted mean of its family's values that are no larger.

        mean(i) = Σ w(j) v(j) / Σ w(j),  over the j in i's family with v(j) ≤ v(i)

    If the values are local FDRs, this is the q-value. If they are local false sign rates, it is the
    s-value. Values that differ only by rounding error count as tied, because otherwise the result
    would depend on the order of the rows.

    ``values`` (in [0, 1]), ``family``, ``weight`` and the result all have shape (n,).
    """
    index, ordered = order(values, None if n_families == 1 else family, n_families)
    start = seg.starts(seg.sums(family, None, n_families).astype(np.intp))
    count = np.ones(len(values)) if weight is None else weight[index]
    means = seg.scan(np.add, ordered * count, start)
    means /= seg.scan(np.add, count, start)
    is_last = seg.run_ends(ordered, start, tolerance=ROUNDING)
    last = np.flatnonzero(is_last)
    out = np.empty(len(values))
    out[index] = seg.snapped_to_one(np.minimum(means[last], ordered[last])).repeat(
        np.diff(last, prepend=-1)
    )
    return out
