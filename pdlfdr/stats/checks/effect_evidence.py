"""The data and the fit that the checks of estimated effects examine."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import estimates
from pdlfdr.stats.checks.finding import FEW_TESTS, FEWEST
from pdlfdr.stats.effects import fitting
from pdlfdr.stats.effects.bayes import PosteriorOptions
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.effects.points import Points, in_cells

# If the small families have more tests than this in all, they are binned before their joint check,
# which saves time.
_MOST_TOGETHER = 3000


class EffectEvidence:
    """A fit of effects to some ``points``.

    ``n_families`` counts the families of the whole table, of which these points may be one piece.
    ``printed`` holds the p-values as they were printed, with what the call declares of them.
    """

    def __init__(
        self,
        fitted: FittedPriors,
        points: Points,
        question: PosteriorOptions,
        n_families: float,
        printed: tuple[Sample, Reporting] | None = None,
    ) -> None:
        self.fitted = fitted
        self.study = fitted.study
        self.points = points
        self.question = question
        self.n_families = n_families
        self.printed = printed
        self.m = self.sums(1.0)

    def small_families_together(self) -> tuple[Bools, EffectEvidence] | None:
        """Fit as one family all the families that are too small to be checked alone.

        The result flags those families and holds their joint fit. It is None if they are too few.
        """
        study = self.study
        small = (self.m > 0) & (self.m < FEWEST)
        if small.sum() < 2 or self.m[small].sum() < FEW_TESTS or study.n_absent is not None:
            return None
        points = self.points.take(small[self.points.family])
        points = points._replace(family=points.family * 0)
        points = in_cells(points) if len(points.t) > _MOST_TOGETHER else points
        cut, chance, width = (
            None if values is None else np.average(values, weights=self.m * small, keepdims=True)
            for values in (study.cut, study.chance, study.width)
        )
        study = study._replace(n_families=1, shrink=False, design_effect=None)
        study = study._replace(cut=cut, chance=chance, width=width)
        fitted = fitting.fit(points, study)
        return small, EffectEvidence(fitted, points, self.question, self.n_families / len(small))

    def sums(self, values: Floats | Bools | float) -> Floats:
        return self.points.sums(values, self.study.n_families)

    @cached_property
    def misfit(self) -> estimates.GoodnessOfFit:
        return estimates.misfit(self.fitted, self.points)
