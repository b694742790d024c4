"""What every fitted model offers.

A model holds the result for all families at once, and none of the data. It gives each test's
columns from that test's row alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.models.uncertainty import Uncertainty
from pdlfdr.stats.paper import ALPHA

# The usual threshold of significance.
SIGNIFICANCE = 0.05
# The usual level of an interval.
CONFIDENCE = 0.95

# The columns of a table with a row for each family.
SummaryColumns: TypeAlias = dict[str, Floats | NDArray[np.int64]]


@dataclass(frozen=True)
class Levels:
    """The thresholds at which a summary is read."""

    alpha: float = ALPHA
    significance: float = SIGNIFICANCE
    confidence: float | None = None


class Listed(NamedTuple):
    """Some tests, with what their table says of them. They may be one piece of a larger table."""

    tests: Tests
    printed: Floats  # each p-value as it was given; NaN for a bound
    significant: Bools  # whether that is at most ``Levels.significance``
    selection: Selection
    n_missing: Floats  # each family's rows that are no tests
    clusters: Clusters | None


@dataclass(frozen=True)
class Totals:
    """Per family, what a summary needs of the tests one by one. Those of pieces add up."""

    sums: Mapping[str, Floats]
    maxima: Mapping[str, Floats] = field(default_factory=dict)
    # How much clusters widen the intervals of the rates. A table with clusters is never in pieces.
    inflation: Floats | float = 1.0

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            {name: values + other.sums[name] for name, values in self.sums.items()},
            {name: np.fmax(values, other.maxima[name]) for name, values in self.maxima.items()},
        )


class Model(ABC):
    """What was fitted. The families of any ``tests`` must be numbered as in the fit."""

    @abstractmethod
    def score(self, tests: Tests) -> Floats:
        """Each test's probability of being a false discovery."""

    @abstractmethod
    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        """At least the named columns. Each value depends on the model and its own row alone."""

    @abstractmethod
    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        """The model with intervals at that level, for its columns and its summary."""

    @abstractmethod
    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """What ``summary`` needs of the tests one by one."""

    @abstractmethod
    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """The columns of the table that has a row for each family."""

    def for_new_tests(self, tests: Tests | None) -> Self:
        """The model with all that it must remember of its tests to score others alike."""
        return self
