"""From a sample and the user's choices to curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.spreading import Imputation
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import isotonic, pi0, selection
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.selection import Ratio
from pdlfdr.stats.models.curves import Curves

# A limit that keeps the weighted counts exact in float64. No literature comes near it.
LARGEST_RATIO = 1e6


class Method(Protocol):
    """A way of fitting. ``methods.py`` has all but the paper's."""

    @property
    def is_smooth(self) -> bool:
        """Whether its curves are continuous, and ``pi0="auto"`` is its own estimate."""

    @property
    def pools(self) -> bool:
        """Whether a family's result depends on the other families."""

    def curves(self, fit: Fit) -> Curves: ...


@dataclass(frozen=True)
class Isotonic:
    """The paper's step function."""

    is_smooth = pools = False

    def curves(self, fit: Fit) -> Curves:
        return Curves(isotonic.knots(fit.reweighted), fit.tail_estimate)


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: str | float | Callable[[Floats], float] = "auto"
    method: Method = Isotonic()


class Censoring(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    imputation: Imputation | None = None
    # Those with more digits than ``decimals`` says, which the analysis rounds.
    finer: Sample | None = None
    # The fit to the values as they were printed, where each is spread over its rounding interval.
    as_printed: Fit | None = None


_UNCENSORED = Censoring()


class Fit:
    """The estimates for a sample, each computed when first needed.

    ``observed`` holds the rows, and ``reweighted`` the tests that they stand for. They differ under
    selective reporting: by the given ``ratio`` for each family, or by an estimated one.
    """

    def __init__(
        self,
        observed: Sample,
        estimator: Estimator,
        reporting: Reporting,
        censoring: Censoring = _UNCENSORED,
        ratio: Floats | None = None,
        tests: Tests | None = None,
    ) -> None:
        self.tests = tests  # the rows one by one, where they are in memory
        self.observed = self.reweighted = observed
        self.estimator = estimator
        self.reporting = reporting
        self.censoring = censoring
        self.ratio: Ratio | None = None
        if censoring.as_printed is not None and ratio is None:  # spreading would blur the step
            self.ratio = censoring.as_printed.ratio
            self.reweighted = self.weigh(observed)
        elif reporting.selection_at is not None:
            pooled = estimator.method.pools
            self.ratio = (
                selection.estimate(
                    observed, reporting, censoring.typed, censoring.imputation, pooled=pooled
                )
                if ratio is None
                else Ratio(ratio)
            )
            self.reweighted = self.weigh(observed)

    @property
    def selection_ratio(self) -> Floats:
        """How many tests a row above the threshold stands for, in each family."""
        return np.ones(self.observed.n_families) if self.ratio is None else self.ratio.value

    @property
    def bias(self) -> Floats:
        """How far an estimated pi0 may be too high, because weak effects pass for nulls."""
        if not isinstance(self.estimator.pi0, str):
            return np.zeros(self.observed.n_families)
        return pi0.excess(self.reweighted, self.reporting, self.observed.m)

    def weigh(self, observed: Sample) -> Sample:
        """The tests that some rows of these families stand for."""
        return (
            observed
            if self.ratio is None
            else selection.weigh(observed, self.reporting, self.ratio.value)
        )

    def refit(self, observed: Sample, tests: Tests | None = None) -> Fit:
        """The same kind of fit to some of these tests, with the ratio of them all."""
        return Fit(
            observed, self.estimator, self.reporting, ratio=self.selection_ratio, tests=tests
        )

    @cached_property
    def tail_estimate(self) -> Pi0Estimate:
        """pi0 as given, or as estimated from the upper tail. A method may improve on it."""
        choice = self.estimator.pi0
        if callable(choice):
            return pi0.custom(self.reweighted, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.reweighted.n_families, choice))
        estimate = pi0.ESTIMATORS["storey" if choice == "auto" else choice]
        found = estimate(self.reweighted, self.reporting, self.observed.m)
        if self.ratio is None:
            return found
        # The error is that of the rows, not of their weights.
        return found._replace(error=estimate(self.observed, self.reporting, self.observed.m).error)

    @cached_property
    def curves(self) -> Curves:
        return self.estimator.method.curves(self)

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Each family's own pi0."""
        return self.curves.pi0_estimate if self.estimator.method.is_smooth else self.tail_estimate

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported, which is shrunk along with the curve."""
        return self.curves.pi0 if self.estimator.method.pools else self.pi0_estimate.value

    def pseudo_labels(self, rows: Sample, pi0: Floats | None = None) -> Floats:
        """One for each point of all the rows, not of a digest."""
        labels = isotonic.pseudo_labels(self.weigh(rows), self.pi0 if pi0 is None else pi0)
        return _for_each_point(labels, rows)

    def q_values(self, rows: Sample) -> Floats:
        """One for each point of all the rows, not of a digest."""
        return _for_each_point(isotonic.q_values(self.weigh(rows), self.pi0), rows)

    def sensitivity_fits(self, level: float, inflation: Floats | float = 1.0) -> list[Fit]:
        """Isotonic fits under the extremes of what had to be guessed or estimated."""
        imputation = self.censoring.imputation
        ratios = [self.selection_ratio]
        if self.ratio is not None and self.ratio.step is not None:
            ratios = [np.minimum(end, LARGEST_RATIO) for end in self.ratio.bounds(level, inflation)]
        elif imputation is None:
            return []
        samples = [self.observed] if imputation is None else imputation.extremes()
        choice = self.estimator.pi0
        plain = Estimator("storey" if callable(choice) else choice)
        return [
            Fit(observed, plain, self.reporting, self.censoring, ratio)
            for observed in samples
            for ratio in ratios
        ]


def _for_each_point(values: Floats, rows: Sample) -> Floats:
    """Weighing merges tied points, and this parts them again."""
    if len(values) == len(rows.x):
        return values
    return values.repeat(rows.distinct().weights().astype(np.intp))
