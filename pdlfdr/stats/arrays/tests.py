"""From rows to a sorted sample, and from values at the sample's points back to rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.censoring import Imputation
from pdlfdr.stats.arrays.ordering import order
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints


class Tests:
    """Tests in any order, none of them missing.

    ``family`` may be ``ONLY``. ``above`` marks tests that lie in a range that starts at their
    ``x``. ``total`` is the size of each family where some of its tests are absent.
    """

    def __init__(
        self,
        x: Floats,
        family: Ints,
        n_families: int,
        reporting: Reporting,
        above: Bools | None = None,
        total: Floats | None = None,
    ) -> None:
        self.x, self.reporting = x, reporting
        self.n_families = n_families
        self.family = ONLY if n_families == 1 else family
        self.above = above if above is not None and above.any() else None
        self.total = total
        self.counts = (
            np.array([float(len(x))]) if n_families == 1 else seg.sums(family, None, n_families)
        )
        self.m = self.counts if total is None else total

    @property
    def codes(self) -> Ints:
        """The family of each test, at full length."""
        return np.broadcast_to(self.family, self.x.shape)

    def subset(self, index: Ints) -> Tests:
        """Some of the tests, with their share of the absent ones."""
        family = ONLY if self.n_families == 1 else self.family[index]
        above = None if self.above is None else self.above[index]
        total = None
        if self.total is not None:
            kept = seg.sums(self.codes[index], None, self.n_families)
            total = self.total * kept / np.maximum(self.counts, 1)
        return Tests(self.x[index], family, self.n_families, self.reporting, above, total)

    def ordering(self) -> Ints:
        """The permutation into family and p-value order, with "> x" just after "= x"."""
        if self.above is None:
            return self._ordered[0]
        x = np.where(self.above, np.nextafter(self.x, 1), self.x)
        return order(x, self.codes, self.n_families)[0]

    @cached_property
    def _ordered(self) -> tuple[Ints, Sample]:
        index, x = order(self.x, None if self.n_families == 1 else self.family, self.n_families)
        return index, Sample(x, seg.starts(self.counts.astype(np.intp)), self.m)

    @cached_property
    def imputation(self) -> Imputation | None:
        if self.above is None:
            return None
        known, bounds = (
            collect(self.x[rows], self.codes[rows], None, self.m)
            for rows in (~self.above, self.above)
        )
        return Imputation(known, bounds, self.reporting)

    @property
    def sample(self) -> Sample:
        """Every test. Values at its points go back to the rows through ``from_points``."""
        return self._ordered[1] if self.imputation is None else self.imputation.sample

    def from_points(self, values: Floats) -> Floats:
        """One value per test, from one per point of ``sample``."""
        out = np.empty(len(self.x))
        if self.imputation is None or self.above is None:
            out[self._ordered[0]] = values
            return out
        known, above = ~self.above, self.above
        out[known] = values[self.sample.locate(self.x[known], self.codes[known])]
        bound = self.imputation.bounds.locate(self.x[above], self.codes[above])
        out[above] = self.imputation.average(values)[bound]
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
