"""The tests of a call, one by one: what a model is fitted to, and what it scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Exact, Imputed, InRanges, Knowledge, Rounded
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, order
from pdlfdr.stats.arrays.segments import ONLY, Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import BELOW_CUT_OFF, EXACT, Bounds, Density
from pdlfdr.stats.arrays.weights import Selection, effective


class Covariates(NamedTuple):
    """``values`` has a row per test and a column per covariate.

    An entry is a number, the code of a category, or NaN.
    """

    values: Floats
    is_category: tuple[bool, ...]
    names: tuple[Hashable, ...]

    def take(self, rows: Ints | slice) -> Covariates:
        return self._replace(values=self.values[rows])


class Signed(NamedTuple):
    """This class holds a t statistic, or without degrees of freedom a z statistic."""

    statistic: Floats
    df: Floats | None
    # This is the estimate's standard error, if one was given. For a ratio it is on the log scale.
    se: Floats | None = None
    # ``low`` and ``high`` bound a z that is known only by its range, as when it comes from a
    # rounded p-value. They are NaN for the other tests.
    low: Floats | None = None
    high: Floats | None = None
    # The user may ask whether each effect exceeds a threshold, or how a replication with a given
    # standard error would turn out. Both are in the units of the estimate.
    threshold: Floats | None = None
    replication_se: Floats | None = None

    def take(self, rows: Ints | slice) -> Signed:
        others = (None if values is None else values[rows] for values in self[1:])
        return Signed(self.statistic[rows], *others)

    @property
    def estimate(self) -> Floats:
        """Return the estimate in its own units, or the statistic if there is no standard error."""
        return self.statistic if self.se is None else self.statistic * self.se

    def p_value(self, alternative: str) -> Floats:
        from scipy import special

        t = self.statistic
        edge = t if alternative == "less" else -t if alternative == "greater" else -np.abs(t)
        tail: Floats = special.ndtr(edge) if self.df is None else special.stdtr(self.df, edge)
        # That far out, t² overflows inside SciPy.
        if self.df is not None and (far := edge < -1e100).any():
            tail[far] = special.ndtr(Signed(edge[far], self.df[far]).z())
        return np.minimum(2 * tail, 1.0) if alternative == "two-sided" else tail

    def weights(self, selection: Selection, family: Ints, selection_at: float) -> Floats:
        """Return how many tests each row stands for under selection.

        The p-value is recomputed from the statistic, and lowered slightly so that rounding error
        cannot push a value that was at the threshold above it.
        """
        p = self.p_value("two-sided") * (1 - 1e-9)
        return selection.weight(p, family, Reporting(selection_at=selection_at))

    def z(self) -> Floats:
        """Return the z with the same tail probability as t, in the shape of ``statistic``.

            z = Φ⁻¹(F(t)),  where F is Student's distribution function

        The tail probability is handled as a logarithm, so that z stays finite for any t.
        """
        from scipy import special

        if self.df is None:
            return self.statistic
        size = np.minimum(np.abs(self.statistic), np.finfo(float).max)
        tail = special.stdtr(self.df, -size)
        log_tail = np.log(np.maximum(tail, 1e-290))
        far = (tail < 1e-290) | (size > 1e100)
        t = size[far]
        df = self.df[far]
        # Where the tail probability underflows, it is computed as the density, times (df + t²) /
        # (df t), times a series in 1 / t².
        log_base = np.logaddexp(0, 2 * np.log(t) - np.log(df))
        terms = np.cumprod([-(2 * k + 1) * df / (df + 2 * k + 2) / t / t for k in range(5)], axis=0)
        log_tail[far] = np.log1p(terms.sum(axis=0)) - (df - 1) / 2 * log_base
        log_tail[far] -= special.betaln(df / 2, 0.5) + np.log(df) / 2 + np.log(t)
        return np.asarray(np.copysign(special.ndtri_exp(log_tail), self.statistic))


@dataclass(eq=False)
class Tests:
    """This class holds tests in any order, none of them missing.

    Statistics read the p-values through ``known``, which allows for rounding and censoring.
    """

    # This is the analysed p-value. For a censored test, it is the lower end of the interval.
    x: Floats
    family: Ints  # With a single family, this is ``ONLY``.
    n_families: int
    reporting: Reporting
    censoring: NDArray[np.int8] | None = None  # Each code is EXACT, ABOVE or BELOW_CUT_OFF.
    total: Floats | None = None  # This is each family's size, if some tests are absent.
    # If this is given, each test lies in the range (lower, x]. An exact test has lower == x.
    lower: Floats | None = None
    covariates: Covariates | None = None
    # Tests follow this density within their ranges. None means uniform.
    density: Density | None = None
    signed: Signed | None = None  # These are the test statistics, if they were given.
    # This is each test's cluster, for a method whose fit allows for clusters.
    clusters: Ints | None = None
    is_bound: Bools | None = None  # This marks the tests that were given as "< x".
    weight: Floats | None = None  # These come from ``weights=``, rescaled by ``effective``.

    def __post_init__(self) -> None:
        if self.n_families == 1:
            self.family = ONLY
        if self.censoring is not None and not self.censoring.any():
            self.censoring = None
        self.counts = np.array([float(len(self.x))]) if self.n_families == 1 else self.sums(None)
        if self.weight is not None:
            self.weight = effective(self.weight, self.codes, self.n_families)
        # ``counts`` has each family's rows, and ``present`` their effective number.
        self.present = self.counts if self.weight is None else self.sums(self.weight)
        self.m = self.present if self.total is None else self.total

    @property
    def codes(self) -> Ints:
        """Return the family of each test, at full length."""
        return np.broadcast_to(self.family, self.x.shape)

    def sums(self, values: Floats | Bools | None) -> Floats:
        """Return each family's sum of a value for each test."""
        return seg.sums(self.codes, values, self.n_families)

    def weighted_sums(self, values: Floats | Bools) -> Floats:
        """Return each family's sum of the values, each multiplied by its test's ``weight``."""
        return self.sums(values if self.weight is None else values * self.weight)

    def subset(self, index: Ints) -> Tests:
        """Return the tests at ``index``, with a proportional share of the absent tests."""
        total = None
        if self.total is not None:
            kept = seg.sums(self.codes[index], None, self.n_families)
            total = self.total * kept / np.maximum(self.counts, 1)
        return Tests(
            self.x[index],
            ONLY if self.n_families == 1 else self.family[index],
            self.n_families,
            self.reporting,
            None if self.censoring is None else self.censoring[index],
            total,
            None if self.lower is None else self.lower[index],
            self.covariates and self.covariates.take(index),
            signed=self.signed and self.signed.take(index),
            clusters=None if self.clusters is None else self.clusters[index],
            is_bound=None if self.is_bound is None else self.is_bound[index],
            weight=None if self.weight is None else self.weight[index],
        )

    @cached_property
    def known(self) -> Knowledge:
        """Return the ``Knowledge`` that suits these p-values. No other code makes that choice."""
        if self.censoring is None:
            return self._uncensored(slice(None))
        censored = self.censoring != EXACT
        others = self._uncensored(np.flatnonzero(~censored))
        return Imputed(others, censored, *self.bounds, self.reporting, self.weight)

    def _uncensored(self, rows: Ints | slice) -> Knowledge:
        family = ONLY if self.n_families == 1 else self.family[rows]
        weight = None if self.weight is None else self.weight[rows]
        if self.lower is not None:
            return InRanges(self.lower[rows], self.x[rows], family, self.m, self.density, weight)
        kind = Exact if self.reporting.decimals is None else Rounded
        return kind(self.x[rows], family, self.m, weight)

    @property
    def sample(self) -> Sample:
        """Return the sorted tests. ``known.from_points`` maps values at its points back to rows."""
        return self.known.sample

    @property
    def bounds(self) -> tuple[Bounds, Ints]:
        """Return the distinct censoring intervals, and each censored test's index into them."""
        assert self.censoring is not None
        rows = self.censoring != EXACT
        return Bounds.of(self.codes[rows], self.x[rows], self.censoring[rows] == BELOW_CUT_OFF)

    def by_family(self) -> Sequence[Ints | slice]:
        """Return the positions of each family's tests."""
        if self.n_families == 1:
            return [slice(None)]
        ends = self.counts.cumsum().astype(np.intp)
        return list(np.split(np.argsort(self.codes, kind="stable"), ends[:-1]))[: self.n_families]

    def ordering(self) -> Ints:
        """Return the permutation into family and p-value order, with "> x" just after "= x".

        Tests with equal p-values are put in the order of whatever else tells them apart.
        """
        tie_breakers = [] if self.covariates is None else list(self.covariates.values.T)
        tie_breakers += [values for values in (self.lower, self.weight) if values is not None]
        if isinstance(self.known, Exact) and not tie_breakers:
            return self.known.ordered[0]
        x = self.x
        if self.censoring is not None:
            x = np.where(self.censoring != EXACT, np.nextafter(x, 1), x)
        index, ordered = order(x, self.codes, self.n_families)
        if tie_breakers and not np.diff(ordered).all():
            return np.lexsort((*tie_breakers, x, self.codes))
        return index

    def weights(self, selection: Selection) -> Floats | None:
        """Return how much each test counts, by ``weight`` and by selection; None where all count
        alike.
        """
        if self.reporting.selection_at is None:
            return self.weight
        by_selection = self.selection_weights(selection)
        return by_selection if self.weight is None else by_selection * self.weight

    def selection_weights(self, selection: Selection) -> Floats:
        """Return 1 / w for each test, where w is its relative chance of being reported."""
        assert self.reporting.selection_at is not None
        if self.signed is not None:
            return self.signed.weights(selection, self.family, self.reporting.selection_at)
        if self.known.is_point:
            return selection.weight(self.x, self.family, self.reporting)
        return self.known.from_points(selection.at_points(self.sample, self.reporting))


def concatenate(parts: Sequence[Tests]) -> Tests:
    """Concatenate exact or rounded tests of the same families, with their covariates."""
    first = parts[0]
    assert first.covariates is not None
    values = np.concatenate([piece.covariates.values for piece in parts if piece.covariates])
    return Tests(
        np.concatenate([piece.x for piece in parts]),
        np.concatenate([piece.codes for piece in parts]),
        first.n_families,
        first.reporting,
        covariates=first.covariates._replace(values=values),
    )
