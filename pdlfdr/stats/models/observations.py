"""The tests of a fit, weighted for selection, and the estimates that every method starts from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.spreading import Imputation
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation import isotonic, pi0
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.selection import Estimate
from pdlfdr.stats.paper import storey_lambda

# The name of an estimator, a value, or a function of the p-values.
Pi0Choice: TypeAlias = str | float | Callable[[Floats], float]


class Censoring(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    imputation: Imputation | None = None
    # Those with more digits than ``decimals`` says, which the analysis rounds.
    finer: Sample | None = None


class Observations:
    """``observed`` holds the rows, and ``reweighted`` the tests that they stand for.

    The two differ under selective reporting. Each estimate is computed when it is first needed.
    """

    estimate: Estimate | None = None  # of the selection, unless that was given
    is_pooled = False  # whether a family's result depends on the other families

    def __init__(
        self,
        observed: Sample,
        pi0_choice: Pi0Choice,
        reporting: Reporting,
        censoring: Censoring,
        selection: Selection | None,
        tests: Tests | None = None,
    ) -> None:
        self.observed = observed
        self.pi0_choice = pi0_choice
        self.reporting = reporting
        self.censoring = censoring
        self._selection = selection
        self.tests = tests  # the rows one by one, where they are in memory

    @property
    def selection(self) -> Selection:
        """Each family's chance of being reported. Without selection its ratio is 1."""
        return self._selection or Selection.step(np.ones(self.observed.n_families), self.reporting)

    def weigh(self, observed: Sample) -> Sample:
        """The tests that some rows of these families stand for."""
        if self.reporting.selection_at is None:
            return observed
        return self.selection.weigh(observed, self.reporting)

    @cached_property
    def reweighted(self) -> Sample:
        return self.weigh(self.observed)

    @property
    def bias(self) -> Floats:
        """How far an estimated pi0 may be too high, because weak effects pass for nulls."""
        if not isinstance(self.pi0_choice, str):
            return np.zeros(self.observed.n_families)
        return pi0.excess(self.reweighted, self.reporting, self.observed.m)

    @cached_property
    def tail_estimate(self) -> Pi0Estimate:
        """pi0 as given, or as estimated from the upper tail. A method may improve on it."""
        choice = self.pi0_choice
        if callable(choice):
            return pi0.custom(self.reweighted, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.reweighted.n_families, choice))
        estimator = pi0.ESTIMATORS["storey" if choice == "auto" else choice]
        found = estimator(self.reweighted, self.reporting, self.observed.m)
        if self.reweighted is self.observed:
            return found
        # The error is that of the rows, not of their weights.
        return found._replace(error=estimator(self.observed, self.reporting, self.observed.m).error)

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Each family's own pi0."""
        return self.tail_estimate

    @property
    def guess_factor(self) -> Floats:
        """How many times higher pi0 would be if the censored tests lay evenly in their ranges."""
        imputation = self.censoring.imputation
        if imputation is None or isinstance(self.pi0_choice, float):
            return np.ones(self.observed.n_families)
        return imputation.tail_if_even(storey_lambda(self.observed.m))

    @cached_property
    def knots(self) -> Sample:
        """The last point of each block of the isotonic fit."""
        return isotonic.knots(self.reweighted)
