"""Tests counted by all that the fit sees of them: their bin of p, and their covariates' levels.

That takes three passes over a table in pieces. The first two find where each number is cut.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints, find, number_cells
from pdlfdr.stats.arrays.tests import Tests, concatenate
from pdlfdr.stats.covariates.quantiles import Quantiles
from pdlfdr.stats.covariates.terms import CovariateBins

# A family, and the position of a covariate that is a number.
Key: TypeAlias = tuple[int, int]


def _numbers(tests: Tests, keys: list[Key]) -> list[Floats]:
    assert tests.covariates is not None
    families = tests.by_family()
    return [tests.covariates.values[families[g], j] for g, j in keys]


@dataclass(frozen=True)
class Cuts:
    """The first two passes."""

    edges: Floats  # of the bins of p
    known: dict[Key, CovariateBins]  # those of the families that the sample holds whole
    sought: dict[Key, Quantiles]
    is_counted: bool = False  # whether this is a result of the second pass

    @classmethod
    def of(cls, edges: Floats, sample: Tests, sizes: Floats) -> Cuts:
        """From a sample of each family, given the sizes of the whole ones."""
        assert sample.covariates is not None
        numbers = np.flatnonzero(np.logical_not(sample.covariates.is_category)).tolist()
        keys = [(g, j) for g in range(sample.n_families) for j in numbers]
        cuts = cls(edges, {}, {})
        for (g, j), x in zip(keys, _numbers(sample, keys), strict=True):
            if len(x) == sizes[g]:
                cuts.known[g, j] = CovariateBins.of(x, is_category=False)
            else:
                cuts.sought[g, j] = Quantiles.around(x)
        return cuts

    def _each(self, step: Callable[[Quantiles, Floats], Quantiles], tests: Tests) -> Cuts:
        pieces = zip(self.sought.items(), _numbers(tests, list(self.sought)), strict=True)
        return replace(self, sought={key: step(own, x) for (key, own), x in pieces})

    def counted(self, tests: Tests) -> Cuts:
        return self._each(Quantiles.counted, tests)

    def _collected(self, tests: Tests) -> Cuts:
        return replace(self._each(Quantiles.collected, tests), is_counted=True)

    def __add__(self, other: Cuts) -> Cuts:
        plus = Quantiles.plus_collected if self.is_counted else Quantiles.plus_counted
        return replace(
            self, sought={key: plus(own, other.sought[key]) for key, own in self.sought.items()}
        )

    def __len__(self) -> int:
        return sum(len(own.values) for own in self.sought.values())

    def second_pass(self) -> Callable[[Tests], Cuts]:
        return self._collected

    def third_pass(self) -> Callable[[Tests], CovariateCounts]:
        found = {key: own.bins() for key, own in self.sought.items()}
        return Lattice(self.edges, self.known | found).count


@dataclass(frozen=True)
class Lattice:
    edges: Floats
    bins: dict[Key, CovariateBins]

    def count(self, tests: Tests, count: Floats | None = None) -> CovariateCounts:
        """For exact or rounded tests, each of which stands for ``count``."""
        assert tests.covariates is not None
        values, is_category, _ = tests.covariates
        width = tests.reporting.rounding_width
        places: list[Floats | Ints] = [tests.codes]
        places.append(np.rint(2 * tests.x / width) if width else find(self.edges, tests.x))
        families = tests.by_family()
        for j, column in enumerate(values.T):
            if is_category[j]:
                places.append(np.nan_to_num(column, nan=-2))
                continue
            level = np.empty(len(column), dtype=np.intp)
            for g, rows in enumerate(families):
                level[rows] = self.bins[g, j].level(column[rows])
            places.append(level)
        cell, example = number_cells(places)
        return CovariateCounts(self, tests.subset(example), np.bincount(cell, count).astype(float))


@dataclass(frozen=True)
class CovariateCounts:
    """The third pass."""

    lattice: Lattice
    tests: Tests  # one of each cell
    count: Floats

    def __add__(self, other: CovariateCounts) -> CovariateCounts:
        both = concatenate([self.tests, other.tests])
        return self.lattice.count(both, np.append(self.count, other.count))

    def __len__(self) -> int:
        return len(self.count)
