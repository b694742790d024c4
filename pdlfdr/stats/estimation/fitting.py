"""From a sample and the user's choices to curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.censoring import Spread
from pdlfdr.stats.arrays.reporting import Scale
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic, pi0, selection, shrink, smooth
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.pi0 import NullShare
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


class Marks(NamedTuple):
    """Which tests were typed as bounds: those given as "< x", and those that had to be spread."""

    typed: Sample | None = None
    spread: Spread | None = None


_UNMARKED = Marks()


class Fit:
    """The estimates for a sample, each computed when first needed.

    ``seen`` holds the rows, and ``sample`` the tests that they stand for. They differ where the
    scale has a threshold of selection: by the given ``ratio`` for each family, or by an estimated
    one.
    """

    def __init__(
        self,
        seen: Sample,
        estimator: Estimator,
        scale: Scale,
        marks: Marks = _UNMARKED,
        ratio: Floats | None = None,
    ) -> None:
        self.seen = self.sample = seen
        self.estimator, self.scale, self.marks = estimator, scale, marks
        self.ratio: Ratio | None = None
        if scale.selection_at is not None:
            pooled = estimator.shrink
            self.ratio = (
                selection.estimate(seen, scale, marks.typed, marks.spread, pooled=pooled)
                if ratio is None
                else Ratio(ratio)
            )
            self.sample = self.weigh(seen)

    @property
    def worth(self) -> Floats:
        """How many tests a row above the threshold stands for, in each family."""
        return np.ones(self.seen.n_families) if self.ratio is None else self.ratio.value

    @property
    def bias(self) -> Floats:
        """How far an estimated pi0 may be too high, because weak effects pass for nulls."""
        if not isinstance(self.estimator.pi0, str):
            return np.zeros(self.seen.n_families)
        return pi0.excess(self.sample, self.scale, self.seen.m)

    def weigh(self, seen: Sample) -> Sample:
        """The tests that some rows of these families stand for."""
        return seen if self.ratio is None else selection.weigh(seen, self.scale, self.ratio.value)

    def alike(self, seen: Sample) -> Fit:
        """The same kind of fit to some of these tests, with the ratio of them all."""
        return Fit(seen, self.estimator, self.scale, ratio=self.worth)

    def ranked(self, name: str, rows: Sample, share: Floats | None = None) -> Floats:
        """The pseudo-label or the q-value at each point of all the rows, not of a digest."""
        values = RANKED[name](self.weigh(rows), self.pi0 if share is None else share)
        if len(values) == len(rows.x):
            return values
        return values.repeat(rows.distinct().weights().astype(np.intp))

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
            self.sample, self.scale, self.seen.m
        )
        if self.ratio is not None:  # the error is that of the rows, not of their weights
            error = pi0.ESTIMATORS["storey" if choice == "auto" else choice](
                self.seen, self.scale, self.seen.m
            ).error
            share = share._replace(error=error)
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
        alone, scale = replace(self.estimator, shrink=False), replace(self.scale, selection_at=None)
        return shrink.shrink(
            self.sample, own, self.scale, lambda other: Fit(other, alone, scale).curves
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

    def others(self, level: float, inflation: Floats | float = 1.0) -> list[Fit]:
        """Isotonic fits under the extremes of what had to be guessed or estimated."""
        spread, ratios = self.marks.spread, [self.worth]
        if self.ratio is not None and self.ratio.step is not None:
            ratios = [np.minimum(end, LARGEST_RATIO) for end in self.ratio.bounds(level, inflation)]
        elif spread is None:
            return []
        samples = [self.seen] if spread is None else spread.extremes()
        choice = self.estimator.pi0
        plain = Estimator("storey" if callable(choice) else choice)
        return [
            Fit(seen, plain, self.scale, self.marks, ratio) for seen in samples for ratio in ratios
        ]
