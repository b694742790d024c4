"""From rows to a sorted sample, and from values at the sample's points back to rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect, order
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import BELOW_CUT_OFF, EXACT, Bounds, Density, Imputation, Ranges


class Covariates(NamedTuple):
    """A row for each test and a column for each covariate: a number, a category's code, or NaN."""

    values: Floats
    is_category: tuple[bool, ...]

    def take(self, rows: Ints | slice) -> Covariates:
        return self._replace(values=self.values[rows])


@dataclass(eq=False)
class Tests:
    """Tests in any order, none of them missing."""

    x: Floats  # the analysed p-value; for a censored test, the lower end of its interval
    family: Ints  # which may be ``ONLY``
    n_families: int
    reporting: Reporting
    censoring: NDArray[np.int8] | None = None  # EXACT, ABOVE or BELOW_CUT_OFF
    total: Floats | None = None  # the size of each family, where some of its tests are absent
    lower: Floats | None = None  # where tests stand for ranges (lower, x]; an exact one's is x
    covariates: Covariates | None = None
    density: Density | None = None  # what they are spread like within those, if not evenly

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
        total = None
        if self.total is not None:
            kept = seg.sums(self.codes[index], None, self.n_families)
            total = self.total * kept / np.maximum(self.counts, 1)
        censoring = None if self.censoring is None else self.censoring[index]
        lower = None if self.lower is None else self.lower[index]
        given = self.covariates and self.covariates.take(index)
        return Tests(
            self.x[index], family, self.n_families, self.reporting, censoring, total, lower, given
        )

    @property
    def are_points(self) -> bool:
        """Whether each test has one p-value, and not a range or a bound."""
        return self.censored is None and self.lower is None

    @property
    def _known(self) -> Bools | slice:
        return slice(None) if self.censored is None else ~self.censored

    @cached_property
    def _ranges(self) -> Ranges | None:
        if self.lower is None:
            return None
        return Ranges(
            self.lower[self._known],
            self.x[self._known],
            self.codes[self._known],
            self.m,
            self.density,
        )

    def by_family(self) -> Sequence[Ints | slice]:
        """The positions of each family's tests."""
        if self.n_families == 1:
            return [slice(None)]
        ends = self.counts.cumsum().astype(np.intp)
        return list(np.split(np.argsort(self.codes, kind="stable"), ends[:-1]))[: self.n_families]

    def intervals(self) -> tuple[Floats, Floats, Bools]:
        """The ends of what is known of each p-value, and whether it is censored."""
        low = self.x if self.lower is None else self.lower
        if self.censored is None:
            return low, self.x, np.zeros(len(low), dtype=bool)
        high = self.x.copy()
        high[self.censored] = self.bounds[0].high(self.reporting)[self.bounds[1]]
        return low, high, self.censored

    def ordering(self) -> Ints:
        """The permutation into family and p-value order, with "> x" just after "= x"."""
        if self.are_points and self.covariates is None:
            return self._ordered[0]
        x = (
            self.x
            if self.censored is None
            else np.where(self.censored, np.nextafter(self.x, 1), self.x)
        )
        index, ordered = order(x, self.codes, self.n_families)
        ties = [] if self.covariates is None else list(self.covariates.values.T)
        ties += [] if self.lower is None else [self.lower]
        return np.lexsort((*ties, x, self.codes)) if ties and not np.diff(ordered).all() else index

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
        known = (
            collect(self.x[self._known], self.codes[self._known], None, self.m)
            if self._ranges is None
            else self._ranges.sample
        )
        bounds, which = self.bounds
        return Imputation(known, bounds, np.bincount(which).astype(float), self.reporting)

    @property
    def sample(self) -> Sample:
        """Every test. Values at its points go back to the rows through ``from_points``."""
        spread = self.imputation or self._ranges
        return self._ordered[1] if spread is None else spread.sample

    def from_points(self, values: Floats) -> Floats:
        """One value per test, from one per point of ``sample``."""
        out = np.empty(len(self.x))
        known = self._known
        if self.are_points:
            out[self._ordered[0]] = values
            return out
        if self._ranges is None:
            out[known] = values[self.sample.locate(self.x[known], self.codes[known])]
        else:
            cells = self._ranges.sample
            out[known] = self._ranges.average(
                values[self.sample.locate(cells.x, seg.group_ids(cells.start))]
            )
        if self.imputation is not None:
            out[self.censored] = self.imputation.average(values)[self.bounds[1]]
        return out

    def share_above(self, cut: Floats) -> Floats:
        """How much of each test lies above its family's ``cut``: from 0 to 1."""
        share = self.apply(lambda t, family: (t > cut[family]).astype(float))
        if self.lower is None:
            return share
        part = seg.ratio(self.x - cut[self.family], self.x - self.lower)
        return np.where(self.lower < self.x, np.clip(part, 0, 1), share)

    def weights(self, ratio: Floats) -> Floats | None:
        """How many tests each one stands for, under selection with this ratio for each family."""
        if self.reporting.selection_at is None:
            return None
        threshold = self.reporting.selection_threshold
        return self.apply(lambda t, family: np.where(t > threshold, ratio[family], 1.0))

    def points(self) -> tuple[Floats, Ints]:
        """The p-values and families at which to evaluate a function, before ``collapse``."""
        if self.are_points:
            return self.x, self.family
        return self.sample.x, seg.group_ids(self.sample.start)

    def collapse(self, values: Floats) -> Floats:
        """One value per test, from values at ``points``."""
        return values if self.are_points else self.from_points(values)

    def apply(self, function: Callable[[Floats, Ints], Floats]) -> Floats:
        """``function(p, family)`` for each test, averaged over the range of a bounded one."""
        return self.collapse(function(*self.points()))
