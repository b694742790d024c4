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

# pi0 is chosen by the name of an estimator, by a value, or by a function of the p-values.
Pi0Choice: TypeAlias = str | float | Callable[[Floats], float]


class Censoring(NamedTuple):
    """This class records the tests whose p-values were given as bounds.

    ``typed`` holds the tests given as "< x" that are analysed at x. ``imputation`` holds the
    censored tests that had to be spread over their ranges.
    """

    typed: Sample | None = None
    imputation: Imputation | None = None
    # These p-values have more digits than ``decimals`` says, and the analysis rounds them.
    finer: Sample | None = None


class Observations:
    """``observed`` holds the rows, and ``reweighted`` the tests that they stand for.

    The two differ under selective reporting. Each estimate is computed when it is first needed.
    """

    estimate: Estimate | None = None  # This estimates the selection, unless that was given.
    is_pooled = False  # This is true if a family's result depends on the other families.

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
        self.tests = tests  # These are the individual rows, if they are in memory.

    @property
    def selection(self) -> Selection:
        """Return each family's chance of being reported. Without selection its ratio is 1."""
        return self._selection or Selection.step(np.ones(self.observed.n_families), self.reporting)

    def weigh(self, observed: Sample) -> Sample:
        """Return the tests that some rows of these families stand for."""
        if self.reporting.selection_at is None:
            return observed
        return self.selection.weigh(observed, self.reporting)

    @cached_property
    def reweighted(self) -> Sample:
        return self.weigh(self.observed)

    @property
    def bias(self) -> Floats:
        """Return how far an estimated pi0 may be too high, because weak effects pass for nulls."""
        if not isinstance(self.pi0_choice, str):
            return np.zeros(self.observed.n_families)
        return pi0.excess(self.reweighted, self.reporting, self.observed.m)

    @cached_property
    def tail_estimate(self) -> Pi0Estimate:
        """Return pi0 as given, or as estimated from the upper tail. A method may refine it."""
        choice = self.pi0_choice
        if callable(choice):
            return pi0.custom(self.reweighted, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.reweighted.n_families, choice))
        estimator = pi0.ESTIMATORS["storey" if choice == "auto" else choice]
        estimate = estimator(self.reweighted, self.reporting, self.observed.m)
        if self.reweighted is self.observed:
            return estimate
        # The standard error is computed from the unweighted rows, because weighting for selection
        # adds no information.
        return estimate._replace(
            error=estimator(self.observed, self.reporting, self.observed.m).error
        )

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Return each family's pi0 before any shrinkage."""
        return self.tail_estimate

    @property
    def guess_factor(self) -> Floats:
        """Return how many times higher pi0 would be if censored tests lay uniformly."""
        imputation = self.censoring.imputation
        if imputation is None or isinstance(self.pi0_choice, float):
            return np.ones(self.observed.n_families)
        return imputation.tail_if_even(storey_lambda(self.observed.m))

    @cached_property
    def knots(self) -> Sample:
        """Return the last point of each block of the isotonic fit."""
        return isotonic.knots(self.reweighted)
