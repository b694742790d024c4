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

# This is the usual threshold of significance.
SIGNIFICANCE = 0.05
# This is the usual confidence level of an interval.
CONFIDENCE = 0.95

# These are the columns of a table that has a row for each family.
SummaryColumns: TypeAlias = dict[str, Floats | NDArray[np.int64]]


@dataclass(frozen=True)
class Levels:
    """This class holds the thresholds and the confidence level that a summary uses."""

    alpha: float = ALPHA
    significance: float = SIGNIFICANCE
    confidence: float | None = None


class Listed(NamedTuple):
    """This class holds tests as their table lists them. They may be one piece of the table."""

    tests: Tests
    printed: Floats  # Each p-value is as it was given, or NaN if it is censored.
    significant: Bools  # This marks the p-values that are at most ``Levels.significance``.
    selection: Selection
    n_missing: Floats  # This counts each family's rows that have no p-value.
    clusters: Clusters | None


@dataclass(frozen=True)
class Totals:
    """This class holds the sums and maxima over each family's tests that a summary needs.

    The totals of the pieces of a table can be added.
    """

    sums: Mapping[str, Floats]
    maxima: Mapping[str, Floats] = field(default_factory=dict)
    # Clusters widen the intervals of the rates by this factor. Adding drops it, which is safe
    # because a table with clusters is never in pieces.
    inflation: Floats | float = 1.0

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            {name: values + other.sums[name] for name, values in self.sums.items()},
            {name: np.fmax(values, other.maxima[name]) for name, values in self.maxima.items()},
        )


class Model(ABC):
    """This is a fitted model. The families of any ``tests`` must be numbered as in the fit."""

    @abstractmethod
    def score(self, tests: Tests) -> Floats:
        """Return each test's probability of being a false discovery."""

    @abstractmethod
    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        """Return at least the named columns. A value depends only on the model and its row."""

    @abstractmethod
    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        """Return the model with confidence intervals, at the level of ``uncertainty``."""

    @abstractmethod
    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """Return the sums and maxima over the tests that ``summary`` needs."""

    @abstractmethod
    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """Return the columns of the table that has a row for each family."""

    def for_new_tests(self, tests: Tests | None) -> Self:
        """Return the model with what it must keep of ``tests`` to score new tests alike."""
        return self
