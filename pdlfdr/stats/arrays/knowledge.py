"""What is known of each test's p-value: it is exact, rounded, in a range, or censored.

Each of the four cases is a subclass of ``Knowledge``. A statistic calls the methods of that base
class, and so never needs to know which case it has. Each subclass takes the tests' weights, or None
where all tests count alike.

A mean over a test's range is taken in one of two ways. Some values, such as q-values, exist only at
the points of the sorted sample. They are weighted by the share of the test that was assigned to
each point. A fitted curve exists everywhere, and is integrated by ``gauss``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect, order
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import Bounds, Density, Imputation, Ranges

# A Function takes an array of p-values and an array of their families.
Function: TypeAlias = Callable[[Floats, Ints], Floats]
# A MeanOver takes arrays (low, high, family), and returns a Function's mean over each range.
MeanOver: TypeAlias = Callable[[Floats, Floats, Ints], Floats]


class Ends(NamedTuple):
    """Each test's p-value lies in (low, high], or is ``high`` where the two are equal."""

    low: Floats
    high: Floats
    # A censored test is taken to be distributed like the uncensored tests in its range. Any other
    # test is uniform over its range.
    censored: Bools


def gauss(function: Callable[[Floats], Floats], low: Floats, high: Floats, n: int) -> Floats:
    """Return the mean of a function from each ``low`` to its ``high``, by Gauss's rule with n
    points.
    """
    nodes, weights = np.polynomial.legendre.leggauss(n)
    terms = (
        weight / 2 * function(high - (high - low) * (1 - node) / 2)
        for node, weight in zip(nodes, weights, strict=True)
    )
    return np.asarray(sum(terms))


class Knowledge(ABC):
    """This is the interface through which statistics read p-values that may be inexact.

    Results have one value for each test, in the order in which the tests were given.
    """

    # This is true if each test is analysed at a single p-value.
    is_point = False
    # ``censored`` marks the tests that are known only by a bound, and ``imputation`` says where
    # they are taken to lie.
    censored: Bools | None = None
    imputation: Imputation | None = None

    @property
    @abstractmethod
    def sample(self) -> Sample:
        """Return all the tests, sorted, with each range spread over several points."""

    @abstractmethod
    def from_points(self, values: Floats) -> Floats:
        """Return each test's mean of values that are given at the points of ``sample``."""

    @abstractmethod
    def ends(self) -> Ends:
        """Return the range of each test."""

    @abstractmethod
    def mean_of_curve(self, at: Function, mean_over: MeanOver) -> Floats:
        """Return each test's mean of a fitted curve."""

    @abstractmethod
    def share_above(self, cut: Floats) -> Floats:
        """Return how much of each test lies above its family's ``cut``: from 0 to 1."""

    def mean(self, function: Function) -> Floats:
        """Return each test's mean of any function of p."""
        return self.from_points(function(self.sample.x, seg.group_ids(self.sample.start)))

    def share_significant(self, printed: Bools, limit: Floats) -> Floats | Bools:
        """Return the share of each test that lies at or below its family's ``limit``.

        ``printed`` marks the tests whose printed p-value is significant.
        """
        return 1 - self.share_above(limit)

    def count(self, sample: Sample, t: Floats) -> Floats:
        """Return how many tests of a sample of this kind lie at or below each t: a row
        per family.
        """
        return sample.count(t)

    def null_weights(self, nodes: Floats) -> Floats:
        """Return weights w for which Σ w · curve(nodes) is the mean of a curve under the null.

        The null p-value is uniform, and is rounded as these tests are.
        """
        width = np.diff(nodes, prepend=0)
        return np.asarray((width + np.append(width[1:], 0)) / 2)

    def null_share_up_to(self, levels: Floats, curve: Floats, nodes: Floats) -> Floats:
        """Return the probability that a rising curve, at a null p-value, is at most each level."""
        return np.interp(levels, curve, nodes, 0, 1)


class Exact(Knowledge):
    """Each test's p-value is exactly ``x``. With a single family, ``family`` may be ``ONLY``."""

    is_point = True

    def __init__(self, x: Floats, family: Ints, m: Floats, weight: Floats | None) -> None:
        self._x = x
        self._family = family
        self._m = m
        self._weight = weight

    @cached_property
    def ordered(self) -> tuple[Ints, Sample]:
        """Return the permutation into family and p-value order, and the sample that it gives."""
        n = len(self._m)
        index, x = order(self._x, None if n == 1 else self._family, n)
        counts = np.array([len(x)]) if n == 1 else np.bincount(self._family, minlength=n)
        return index, Sample(x, seg.starts(counts), self._m)

    @cached_property
    def sample(self) -> Sample:
        if self._weight is None:
            return self.ordered[1]
        return collect(self._x, self._family, self._weight, self._m).filled()

    def from_points(self, values: Floats) -> Floats:
        if self._weight is not None:
            position = self.sample.nearest_above(self._x, self._family)
            return seg.pick(values, position, position >= self.sample.start[self._family], np.nan)
        by_test = np.empty(len(values))
        by_test[self.ordered[0]] = values
        return by_test

    def ends(self) -> Ends:
        return Ends(self._x, self._x, np.zeros(len(self._x), dtype=bool))

    def mean(self, function: Function) -> Floats:
        return function(self._x, self._family)

    def mean_of_curve(self, at: Function, mean_over: MeanOver) -> Floats:
        return self.mean(at)

    def share_above(self, cut: Floats) -> Floats:
        return (self._x > cut[self._family]).astype(float)

    def share_significant(self, printed: Bools, limit: Floats) -> Bools:
        return printed


class Rounded(Exact):
    """Every p-value has the same number of decimals, and ``x`` ends its rounding interval.

    These intervals never overlap, so a step function that is fitted at their upper ends is constant
    over each interval, and needs no averaging. That makes this case as fast as exact values, and 12
    times faster than ``InRanges``.
    """

    def null_weights(self, nodes: Floats) -> Floats:
        return np.diff(nodes, prepend=0)

    def null_share_up_to(self, levels: Floats, curve: Floats, nodes: Floats) -> Floats:
        # The curve is a step function, and a level that equals a step must count it.
        return np.append(0.0, nodes)[curve.searchsorted(levels * (1 + 1e-9), "right")]


class InRanges(Knowledge):
    """Each test has its own range (low, high], from its last digit or because it is discrete."""

    def __init__(
        self,
        low: Floats,
        high: Floats,
        family: Ints,
        m: Floats,
        density: Density | None,
        weight: Floats | None,
    ) -> None:
        self._weight = weight
        self._low = low
        self._high = high
        self._family = np.broadcast_to(family, high.shape)
        self._m = m
        self._density = density

    @cached_property
    def _spread(self) -> Ranges:
        return Ranges(self._low, self._high, self._family, self._m, self._density, self._weight)

    @property
    def sample(self) -> Sample:
        return self._spread.sample

    def from_points(self, values: Floats) -> Floats:
        return self._spread.average(values)

    def ends(self) -> Ends:
        return Ends(self._low, self._high, np.zeros(len(self._low), dtype=bool))

    def mean_of_curve(self, at: Function, mean_over: MeanOver) -> Floats:
        return mean_over(self._low, self._high, self._family)

    def share_above(self, cut: Floats) -> Floats:
        above = self._high - cut[self._family]
        share = np.clip(seg.ratio(above, self._high - self._low), 0, 1)
        return np.where(self._low < self._high, share, above > 0)

    def count(self, sample: Sample, t: Floats) -> Floats:
        return sample.even_count(t, whole=False)


class Imputed(Knowledge):
    """The ``censored`` tests are known only by a bound, and are distributed like ``others``.

    ``bounds`` holds the distinct bounds. ``which`` gives each censored test's index into
    ``bounds``.
    """

    censored: Bools

    def __init__(
        self,
        others: Knowledge,
        censored: Bools,
        bounds: Bounds,
        which: Ints,
        reporting: Reporting,
        weight: Floats | None,
    ) -> None:
        self._weight = None if weight is None else weight[censored]
        self.censored = censored
        self._others = others
        self._bounds = bounds
        self._which = which
        self._reporting = reporting

    @cached_property
    def imputation(self) -> Imputation:  # type: ignore[override]
        count = np.bincount(self._which, self._weight).astype(float)
        return Imputation(self._others.sample, self._bounds, count, self._reporting)

    @property
    def sample(self) -> Sample:
        return self.imputation.sample

    def _joined(self, of_others: Floats | Bools, of_bounds: Floats) -> Floats:
        by_test = np.empty(len(self.censored))
        by_test[~self.censored] = of_others
        by_test[self.censored] = of_bounds[self._which]
        return by_test

    def mean_by_bound(self, function: Function) -> Floats:
        """Return the mean of a function of p for each of the distinct bounds."""
        return self.imputation.average(function(self.sample.x, seg.group_ids(self.sample.start)))

    def from_points(self, values: Floats) -> Floats:
        points = self._others.sample
        at_others = values[self.sample.nearest_above(points.x, seg.group_ids(points.start))]
        return self._joined(self._others.from_points(at_others), self.imputation.average(values))

    def ends(self) -> Ends:
        low, high, _ = self._others.ends()
        censored_high = self._bounds.high(self._reporting)
        return Ends(
            self._joined(low, self._bounds.low), self._joined(high, censored_high), self.censored
        )

    def mean_of_curve(self, at: Function, mean_over: MeanOver) -> Floats:
        return self._joined(self._others.mean_of_curve(at, mean_over), self.mean_by_bound(at))

    def _bounds_above(self, cut: Floats) -> Floats:
        return self.mean_by_bound(lambda t, family: (t > cut[family]).astype(float))

    def share_above(self, cut: Floats) -> Floats:
        return self._joined(self._others.share_above(cut), self._bounds_above(cut))

    def share_significant(self, printed: Bools, limit: Floats) -> Floats:
        of_others = self._others.share_significant(printed[~self.censored], limit)
        return self._joined(of_others, 1 - self._bounds_above(limit))

    def count(self, sample: Sample, t: Floats) -> Floats:
        return self._others.count(sample, t)

    def null_weights(self, nodes: Floats) -> Floats:
        return self._others.null_weights(nodes)

    def null_share_up_to(self, levels: Floats, curve: Floats, nodes: Floats) -> Floats:
        return self._others.null_share_up_to(levels, curve, nodes)
