"""From a sample and the user's choices to curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.censoring import Spread
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic, pi0, shrink, smooth
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.pi0 import NullShare


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: str | float | Callable[[Floats], float] = "auto"
    smooth: bool = False
    shrink: bool = False


class Marks(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    spread: Spread | None = None


class Fit:
    """The estimates for a sample, each computed when first needed."""

    def __init__(
        self, sample: Sample, estimator: Estimator, scale: Scale, marks: Marks | None = None
    ) -> None:
        self.seen = self.sample = sample
        self.estimator = estimator
        self.scale = scale
        self.marks = marks or Marks()

    @cached_property
    def _mixture(self) -> smooth.Mixture:
        return smooth.fit(self.sample, self.scale)

    @cached_property
    def share(self) -> NullShare:
        """Each family's own pi0."""
        choice = self.estimator.pi0
        if callable(choice):
            return pi0.custom(self.sample, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.sample.n_families, choice))
        share = pi0.ESTIMATORS["storey" if choice == "auto" else choice](
            self.sample, self.scale, self.sample.m
        )
        if choice == "auto" and self.estimator.smooth:
            return share._replace(value=np.where(share.blank, 1.0, self._mixture.pi0))
        return share

    @cached_property
    def _shrunk(self) -> tuple[Curves, Floats]:
        own = Curves(isotonic.knots(self.sample), self.share)
        if self.estimator.smooth:
            own = replace(own, density=self._mixture.density, nodes=self._mixture.nodes)
        if not self.estimator.shrink or np.count_nonzero(self.sample.sizes) < 2:
            return own, np.zeros(self.sample.n_families)
        alone = replace(self.estimator, shrink=False)
        return shrink.shrink(
            self.sample, own, self.scale, lambda other: Fit(other, alone, self.scale).curves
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
        return self.curves.pi0 if self.estimator.shrink else self.share.value

    def others(self) -> list[Fit]:
        """Isotonic fits under the extremes of what had to be guessed."""
        plain, spread = Estimator(self.estimator.pi0), self.marks.spread
        samples = [] if spread is None else spread.extremes()
        return [Fit(sample, plain, self.scale, self.marks) for sample in samples]
