"""From a sample and the user's choices to curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.censoring import Imputation
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic, pi0, selection, shrink, smooth
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.selection import Ratio

LARGEST_RATIO = 1e6
# These depend on a test's rank in its family, and not just on the fitted curve.
RANKED = {"pseudo_label": isotonic.pseudo_labels, "q_value": isotonic.q_values}


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: str | float | Callable[[Floats], float] = "auto"
    smooth: bool = False
    shrink: bool = False


class Censoring(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    imputation: Imputation | None = None


_UNCENSORED = Censoring()


class Fit:
    """The estimates for a sample, each computed when first needed.

    ``observed`` holds the rows, and ``sample`` the tests that they stand for. They differ where the
    scale has a threshold of selection: by the given ``ratio`` for each family, or by an estimated
    one.
    """

    def __init__(
        self,
        observed: Sample,
        estimator: Estimator,
        reporting: Reporting,
        censoring: Censoring = _UNCENSORED,
        ratio: Floats | None = None,
    ) -> None:
        self.observed = self.reweighted = observed
        self.estimator, self.reporting, self.censoring = estimator, reporting, censoring
        self.ratio: Ratio | None = None
        if reporting.selection_at is not None:
            pooled = estimator.shrink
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

    def refit(self, observed: Sample) -> Fit:
        """The same kind of fit to some of these tests, with the ratio of them all."""
        return Fit(observed, self.estimator, self.reporting, ratio=self.selection_ratio)

    def ranked(self, name: str, rows: Sample, share: Floats | None = None) -> Floats:
        """The pseudo-label or the q-value at each point of all the rows, not of a digest."""
        values = RANKED[name](self.weigh(rows), self.pi0 if share is None else share)
        if len(values) == len(rows.x):
            return values
        return values.repeat(rows.distinct().weights().astype(np.intp))

    @cached_property
    def _mixture(self) -> smooth.Mixture:
        return smooth.fit(self.reweighted, self.reporting)

    @cached_property
    def pi0_estimate(self) -> Pi0Estimate:
        """Each family's own pi0."""
        choice = self.estimator.pi0
        if callable(choice):
            return pi0.custom(self.reweighted, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.reweighted.n_families, choice))
        share = pi0.ESTIMATORS["storey" if choice == "auto" else choice](
            self.reweighted, self.reporting, self.observed.m
        )
        if self.ratio is not None:  # the error is that of the rows, not of their weights
            error = pi0.ESTIMATORS["storey" if choice == "auto" else choice](
                self.observed, self.reporting, self.observed.m
            ).error
            share = share._replace(error=error)
        if choice == "auto" and self.estimator.smooth:
            return share._replace(value=np.where(share.is_fallback, 1.0, self._mixture.pi0))
        return share

    @cached_property
    def _shrunk(self) -> tuple[Curves, Floats]:
        own = Curves(isotonic.knots(self.reweighted), self.pi0_estimate)
        if self.estimator.smooth:
            own = replace(own, density=self._mixture.density, nodes=self._mixture.nodes)
        if not self.estimator.shrink or np.count_nonzero(self.reweighted.sizes) < 2:
            return own, np.zeros(self.reweighted.n_families)
        alone, reporting = (
            replace(self.estimator, shrink=False),
            replace(self.reporting, selection_at=None),
        )
        return shrink.shrink(
            self.reweighted, own, self.reporting, lambda other: Fit(other, alone, reporting).curves
        )

    @property
    def curves(self) -> Curves:
        return self._shrunk[0]

    @property
    def shrink_weight(self) -> Floats:
        return self._shrunk[1]

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported, which is shrunk along with the curve."""
        return self.curves.pi0 if self.estimator.shrink else self.pi0_estimate.value

    def sensitivity_fits(self, level: float, inflation: Floats | float = 1.0) -> list[Fit]:
        """Isotonic fits under the extremes of what had to be guessed or estimated."""
        imputation, ratios = self.censoring.imputation, [self.selection_ratio]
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
