"""Counts of tests by their bin of p and their covariates' levels, which are all that the fit uses.

A table that arrives in pieces is counted in three passes. The first two find the quantiles at which
each numeric covariate is cut into levels, and the third counts the tests.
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

# A key holds a family and the position of a numeric covariate.
Key: TypeAlias = tuple[int, int]


def _numbers(tests: Tests, keys: list[Key]) -> list[Floats]:
    assert tests.covariates is not None
    families = tests.by_family()
    return [tests.covariates.values[families[g], j] for g, j in keys]


@dataclass(frozen=True)
class Cuts:
    """The state of the first two passes, which find where each numeric covariate is cut."""

    edges: Floats  # These are the edges of the bins of p.
    # These bins need no search, because the sample holds every test of their family.
    known: dict[Key, CovariateBins]
    sought: dict[Key, Quantiles]
    is_counted: bool = False  # This is True for a result of the second pass.

    @classmethod
    def of(cls, edges: Floats, sample: Tests, sizes: Floats) -> Cuts:
        """Start from a sample of each family. ``sizes`` holds the full size of each family."""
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
        return replace(self, sought={key: step(quantiles, x) for (key, quantiles), x in pieces})

    def counted(self, tests: Tests) -> Cuts:
        return self._each(Quantiles.counted, tests)

    def _collected(self, tests: Tests) -> Cuts:
        return replace(self._each(Quantiles.collected, tests), is_counted=True)

    def __add__(self, other: Cuts) -> Cuts:
        plus = Quantiles.plus_collected if self.is_counted else Quantiles.plus_counted
        return replace(
            self,
            sought={
                key: plus(quantiles, other.sought[key]) for key, quantiles in self.sought.items()
            },
        )

    def __len__(self) -> int:
        return sum(len(quantiles.values) for quantiles in self.sought.values())

    def second_pass(self) -> Callable[[Tests], Cuts]:
        return self._collected

    def third_pass(self) -> Callable[[Tests], CovariateCounts]:
        searched_bins = {key: quantiles.bins() for key, quantiles in self.sought.items()}
        return Lattice(self.edges, self.known | searched_bins).count


@dataclass(frozen=True)
class Lattice:
    edges: Floats
    bins: dict[Key, CovariateBins]

    def count(self, tests: Tests, count: Floats | None = None) -> CovariateCounts:
        """Count exact or rounded tests by bin. Each test may stand for ``count`` tests."""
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
    """The result of the third pass: the number of tests in each combination of bins."""

    lattice: Lattice
    tests: Tests  # This holds one example test from each combination.
    count: Floats

    def __add__(self, other: CovariateCounts) -> CovariateCounts:
        examples = concatenate([self.tests, other.tests])
        return self.lattice.count(examples, np.append(self.count, other.count))

    def __len__(self) -> int:
        return len(self.count)
