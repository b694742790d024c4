"""Tests counted by all that the fit sees of them: their bin of p, and their covariates' levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdlfdr.stats.arrays.segments import Floats, Ints, find, number_cells
from pdlfdr.stats.arrays.tests import Tests, concatenate
from pdlfdr.stats.covariates.terms import Bins


@dataclass(frozen=True)
class Lattice:
    edges: Floats  # of the bins of p
    bins: tuple[dict[int, Bins], ...]  # for each family, those of each covariate that is a number

    @classmethod
    def of(cls, edges: Floats, thinned: Tests) -> Lattice:
        assert thinned.covariates is not None
        values, is_category = thinned.covariates
        numbers = [j for j, own in enumerate(is_category) if not own]
        by_family = (
            {j: Bins.of(values[rows, j], False) for j in numbers} for rows in thinned.by_family()
        )
        return cls(edges, tuple(by_family))

    def count(self, tests: Tests, count: Floats | None = None) -> Cells:
        """For exact or rounded tests, each of which stands for ``count``."""
        assert tests.covariates is not None
        values, is_category = tests.covariates
        places: list[Floats | Ints] = [tests.codes]
        if width := tests.reporting.rounding_width:
            places.append(np.rint(2 * tests.x / width))
        else:
            places.append(find(self.edges, tests.x))
        families = tests.by_family()
        for j, column in enumerate(values.T):
            level = np.nan_to_num(column, nan=-2) if is_category[j] else np.empty(len(column))
            for bins, rows in () if is_category[j] else zip(self.bins, families, strict=True):
                level[rows] = bins[j].level(column[rows])
            places.append(level)
        cell, example = number_cells(places)
        return Cells(self, tests.subset(example), np.bincount(cell, count).astype(float))


@dataclass(frozen=True)
class Cells:
    lattice: Lattice
    tests: Tests  # one of each cell
    count: Floats

    def __add__(self, other: Cells) -> Cells:
        both = concatenate([self.tests, other.tests])
        return self.lattice.count(both, np.append(self.count, other.count))

    def __len__(self) -> int:
        return len(self.count)
