"""From a sample and the user's choices to a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic, pi0, shrink, smooth
from pdlfdr.stats.estimation.curves import Curves, Model
from pdlfdr.stats.estimation.pi0 import NullShare


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: str | float | Callable[[Floats], float] = "auto"
    smooth: bool = False
    shrink: bool = False


class Fit:
    """The estimates for a sample, each computed when first needed."""

    def __init__(self, sample: Sample, estimator: Estimator) -> None:
        self.sample = sample
        self.estimator = estimator

    @cached_property
    def _mixture(self) -> tuple[Floats, Floats]:
        return smooth.fit(self.sample)

    @cached_property
    def share(self) -> NullShare:
        """Each family's own pi0."""
        choice = self.estimator.pi0
        if callable(choice):
            return pi0.custom(self.sample, choice)
        if not isinstance(choice, str):
            return pi0.given(np.full(self.sample.n_families, choice))
        share = pi0.ESTIMATORS["storey" if choice == "auto" else choice](self.sample)
        if choice == "auto" and self.estimator.smooth:
            return share._replace(value=np.where(share.blank, 1.0, self._mixture[0]))
        return share

    @cached_property
    def curves(self) -> Curves:
        """Each family's own curve."""
        density = self._mixture[1] if self.estimator.smooth else None
        return Curves(isotonic.knots(self.sample), self.share, density)

    @cached_property
    def _shrunk(self) -> tuple[Model, Floats]:
        if not self.estimator.shrink or np.count_nonzero(self.sample.sizes) < 2:
            return Model(self.curves), np.zeros(self.sample.n_families)
        return shrink.shrink(
            self.sample, self.curves, lambda other: Fit(other, self.estimator).curves
        )

    @property
    def model(self) -> Model:
        return self._shrunk[0]

    @property
    def shrink_weight(self) -> Floats:
        return self._shrunk[1]

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported, which is shrunk along with the curve."""
        return self.model.pi0 if self.estimator.shrink else self.share.value
