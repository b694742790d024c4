"""Random folds that depend on a family's own tests and the seed, and on nothing else."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.ordering import order
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Tests

# Storey's estimate needs a test above λ, which five nulls give 99.8% of the time.
FEWEST_PER_FOLD = 5


def assign(tests: Tests, clusters: Clusters | None, folds: int, seed: int) -> Ints:
    """A fold for each test, in family and p-value order. Folds differ by one test or cluster at
    most.

    Each family is shuffled by a hash of its own p-values. So families are split independently, and
    neither the order of the rows nor the presence of other families changes the split.
    """
    start = seg.starts(tests.counts.astype(np.intp))
    total = np.append(np.uint64(0), scramble(_bits(tests.x)).cumsum(dtype=np.uint64))
    salt = scramble(total[start[1:]] - total[start[:-1]] + np.uint64(seed))
    start = start if clusters is None else clusters.start
    family = seg.group_ids(start)
    place = np.arange(len(family)) - start[family]
    lot = (scramble(salt[family] + place.astype(np.uint64)) >> np.uint64(11)) * 2.0**-53
    fold = np.empty(len(family), dtype=np.intp)
    fold[order(lot, family, tests.n_families)[0]] = (
        place + (salt % np.uint64(folds)).astype(np.intp)[family]
    ) % folds
    return fold if clusters is None else fold[clusters.code]


def by_value(tests: Tests, folds: int, seed: int, piece: int) -> Ints:
    """A fold for each test in a piece of a table, from its own p-value: the same in any piece.

    Tied tests are still split at random, by their place among the ties and the piece's number.
    """
    index, points = tests.ordering(), tests.sample
    runs = seg.starts(points.distinct().weights().astype(np.intp))
    run = seg.group_ids(runs)
    place = (np.arange(len(run)) - runs[run] + (piece << 32) + 1) * (np.diff(runs)[run] > 1)
    salt = scramble(place.astype(np.uint64) + np.uint64(seed)) + tests.codes[index].astype(
        np.uint64
    )
    fold = np.empty(len(index), dtype=np.intp)
    fold[index] = scramble(scramble(salt) + points.x.view(np.uint64)) % np.uint64(folds)
    return fold


def _bits(x: Floats) -> NDArray[np.uint64]:
    """The leading bits alone, so that a recomputed p-value nearly always gives the same."""
    return x.astype(np.float32).view(np.uint32).astype(np.uint64) >> np.uint64(8)


def scramble(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Steele, Lea and Flood's SplitMix64 mixing function: close inputs give unrelated outputs."""
    mixed = values * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed
