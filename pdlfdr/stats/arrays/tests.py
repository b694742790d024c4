"""From rows to a sorted sample, and from values at the sample's points back to rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.censoring import BELOW_CUT_OFF, EXACT, Bounds, Imputation
from pdlfdr.stats.arrays.ordering import order
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints


@dataclass(eq=False)
class Tests:
    """Tests in any order, none of them missing."""

    x: Floats  # the analysed p-value; for a censored test, the lower end of its interval
    family: Ints  # which may be ``ONLY``
    n_families: int
    reporting: Reporting
    censoring: NDArray[np.int8] | None = None  # EXACT, ABOVE or BELOW_CUT_OFF
    total: Floats | None = None  # the size of each family, where some of its tests are absent

    def __post_init__(self) -> None:
        if self.n_families == 1:
            self.family = ONLY
        if self.censoring is not None and not self.censoring.any():
            self.censoring = None
        self.censored: Bools | None = None if self.censoring is None else self.censoring != EXACT
        self.counts = seg.sums(self.codes, None, self.n_families)
        self.m = self.counts if self.total is None else self.total

    @property
    def codes(self) -> Ints:
        """The family of each test, at full length."""
        return np.broadcast_to(self.family, self.x.shape)

    def subset(self, index: Ints) -> Tests:
        """Some of the tests, with their share of the absent ones."""
        family = ONLY if self.n_families == 1 else self.family[index]
        censoring = None if self.censoring is None else self.censoring[index]
        total = None
        if self.total is not None:
            kept = seg.sums(self.codes[index], None, self.n_families)
            total = self.total * kept / np.maximum(self.counts, 1)
        return Tests(self.x[index], family, self.n_families, self.reporting, censoring, total)

    def ordering(self) -> Ints:
        """The permutation into family and p-value order, with "> x" just after "= x"."""
        if self.censored is None:
            return self._ordered[0]
        x = np.where(self.censored, np.nextafter(self.x, 1), self.x)
        return order(x, self.codes, self.n_families)[0]

    @cached_property
    def _ordered(self) -> tuple[Ints, Sample]:
        index, x = order(self.x, None if self.n_families == 1 else self.family, self.n_families)
        return index, Sample(x, seg.starts(self.counts.astype(np.intp)), self.m)

    @cached_property
    def bounds(self) -> tuple[Bounds, Ints]:
        """The distinct censoring intervals, and that of each censored test."""
        assert self.censoring is not None
        rows = self.censoring != EXACT
        return Bounds.of(self.codes[rows], self.x[rows], self.censoring[rows] == BELOW_CUT_OFF)

    @cached_property
    def imputation(self) -> Imputation | None:
        if self.censored is None:
            return None
        known = collect(self.x[~self.censored], self.codes[~self.censored], None, self.m)
        bounds, which = self.bounds
        return Imputation(known, bounds, np.bincount(which).astype(float), self.reporting)

    @property
    def sample(self) -> Sample:
        """Every test. Values at its points go back to the rows through ``from_points``."""
        return self._ordered[1] if self.imputation is None else self.imputation.sample

    def from_points(self, values: Floats) -> Floats:
        """One value per test, from one per point of ``sample``."""
        out = np.empty(len(self.x))
        if self.imputation is None or self.censored is None:
            out[self._ordered[0]] = values
            return out
        known, above = ~self.censored, self.censored
        out[known] = values[self.sample.locate(self.x[known], self.codes[known])]
        out[above] = self.imputation.average(values)[self.bounds[1]]
        return out

    def points(self) -> tuple[Floats, Ints]:
        """The p-values and families at which to evaluate a function, before ``collapse``."""
        if self.imputation is None:
            return self.x, self.family
        return self.sample.x, seg.group_ids(self.sample.start)

    def collapse(self, values: Floats) -> Floats:
        """One value per test, from values at ``points``."""
        return values if self.imputation is None else self.from_points(values)

    def apply(self, function: Callable[[Floats, Ints], Floats]) -> Floats:
        """``function(p, family)`` for each test, averaged over the range of a bounded one."""
        return self.collapse(function(*self.points()))
