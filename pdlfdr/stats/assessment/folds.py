"""Random folds that depend on a family's own tests and the seed, and on nothing else."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Ints

FEWEST_PER_FOLD = 5


def assign(sizes: Ints, folds: int, seed: int) -> Ints:
    """A fold for each unit of families laid end to end. Fold sizes differ by at most one.

    Units come in a canonical order (by p-value, or by cluster label), so neither the order of the
    rows nor the presence of other families changes the split.
    """
    start = seg.starts(sizes)
    fold = np.empty(start[-1], dtype=np.intp)
    for size in np.unique(sizes).tolist():
        pattern = np.arange(size) % folds
        np.random.default_rng([seed, size]).shuffle(pattern)
        fold[start[:-1][sizes == size, None] + np.arange(size)] = pattern
    return fold
