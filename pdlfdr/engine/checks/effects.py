"""Checks of the estimates whose effects are fitted, and of that model itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pdlfdr import messages
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks.base import Check, Situation
from pdlfdr.engine.checks.nulls import OffNull, either_null
from pdlfdr.engine.checks.remedies import instead
from pdlfdr.engine.fitted_null import FEWEST, RARE_SIGN, Nulls, rarer_sign
from pdlfdr.stats import null
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import estimates
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, level
from pdlfdr.stats.effects import fitting, posterior
from pdlfdr.stats.effects.families import Fitted
from pdlfdr.stats.effects.points import Points, in_cells
from pdlfdr.stats.models.base import Model, Result
from pdlfdr.stats.models.effects import Effects

# So many statistics, with at most one of the other sign, happen by chance 4 times in 100,000.
_FEWEST_OF_ONE_SIGN = 20
# The level, in each call, of the model's check of itself. In the tests that the model was fitted to
# it errs low, and false alarms stay near 1% (tests/benchmarks/effects.py).
MISFIT_LEVEL = 0.01
# More tests of small families than this are checked together by their cells, which saves time.
_MOST_TOGETHER = 3000
# A sign is sure at this local FSR, which is the default of ``plot.effects``.
SURE = 0.1
# Signs hang on the null if there are so many sure ones, and a fitted null keeps under this share.
_FEWEST_SURE = 20
_KEPT = 0.5


class Estimates:
    """A fit of effects, in a call that has ``n_families`` in all its pieces."""

    def __init__(self, model: Model, n_families: float, nulls: Nulls | None) -> None:
        assert isinstance(model, Effects)
        assert model.data is not None
        self.model = model
        self.fitted = model.fitted
        self.study = model.fitted.study
        self.points = model.data
        self.nulls = nulls
        self.n_families = n_families
        self.m = self.sums(1.0)

    def small_families_together(self) -> tuple[Bools, Estimates] | None:
        """Their effects together have some distribution too, and so can be checked."""
        study = self.study
        small = (self.m > 0) & (self.m < FEWEST)
        if small.sum() < 2 or self.m[small].sum() < FEW_TESTS or study.n_absent is not None:
            return None
        points = self.points.take(small[self.points.family])
        points = points._replace(family=points.family * 0)
        points = in_cells(points) if len(points.t) > _MOST_TOGETHER else points
        cut, chance = (
            None if values is None else np.average(values, weights=self.m * small, keepdims=True)
            for values in (study.cut, study.chance)
        )
        study = study._replace(n_families=1, shrink=False, cut=cut, chance=chance)
        model = replace(self.model, fitted=fitting.fit(points, study), data=points)
        return small, Estimates(model, self.n_families / len(small), None)

    def sums(self, values: Floats | Bools | float) -> Floats:
        return self.points.sums(values, self.study.n_families)

    @cached_property
    def misfit(self) -> estimates.Misfit:
        return estimates.misfit(self.fitted, self.points)

    @property
    def is_hollow(self) -> Bools:
        return self.misfit.hollow_p_value < MISFIT_LEVEL / max(self.n_families, 1)

    def n_sure(self, fitted: Fitted, points: Points) -> Floats:
        result = posterior.of(fitted, points, self.model.question._replace(level=None))
        return points.sums(result.wrong(result.mean) <= SURE, self.study.n_families)


class OfEstimates(Check[Estimates]):
    reads = Estimates
    spoils = Result.EFFECTS


class CutOff(OfEstimates):
    """No effect need be null, so a lack of large p-values matters only where it begins abruptly."""

    kind = messages.TailWarning
    mark = "cut"
    pools_small = True

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        study = evidence.study
        edge = estimates.edge(evidence.points, study.n_families, study.cut)
        where = edge.is_sharp & (evidence.is_hollow | (edge.p_value < level(evidence.n_families)))
        yield Finding(where, edge.cut, edge.n_beyond)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        cut = float(f"{figures.location:.3g}")
        but = f", but for {figures.statistic:,.0f}" * bool(figures.statistic)
        remedy = instead(situation.reporting, selected_below=cut)
        return Advice(
            f"the p-values come up to {cut:g} and stop{but}.",
            f"If the list was cut there, nulls look like effects. {situation.too_sure}",
            (Remedy(arguments=remedy), Remedy("If you can", action="use the whole list")),
        )


class SignsHangOnNull(OfEstimates):
    """A slight shift of every z makes no discoveries, but looks like small effects of one sign."""

    kind = messages.NullWarning
    explained_by = (OffNull, CutOff)
    mark = "null"

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        nulls = evidence.nulls
        if nulls is None or nulls.how.null is not None:
            return
        statistics = nulls.statistics
        can_fit = (evidence.m >= FEWEST) & (rarer_sign(statistics) >= RARE_SIGN)
        can_fit &= nulls.can_be_fitted
        if not can_fit.any():
            return
        (lowest, highest), (narrowest, _) = null.fit_centre(statistics).bounds
        where = can_fit & ((lowest > 0) | (highest < 0) | (narrowest > 1))
        points = evidence.points.take(where[evidence.points.family])
        sure = evidence.n_sure(evidence.fitted, points)
        if not (where := sure >= _FEWEST_SURE).any():
            return
        mean = nulls.fitted.mean
        sd = np.maximum(nulls.fitted.sd, 1)
        # Under the fitted null, nearly every discovery would have a sure sign.
        where &= statistics.n_discoveries(mean, sd, "two-sided") < sure
        points = points.take(where[points.family])
        moved = points._replace(
            t=(points.t - mean[points.family]) / sd[points.family],
            log_se=points.log_se + evidence.study.has_se * np.log(sd)[points.family],
        )
        kept = evidence.n_sure(fitting.fit(moved, evidence.study), moved)
        yield Finding(where & (kept < _KEPT * sure), sure, kept)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            "the centre of z is shifted or wide.",
            f"There are {figures.location:,.0f} sure signs, but about {figures.statistic:,.0f} "
            "under a null fitted to that centre.",
            either_null(situation, can_fit=True),
        )


class OneSign(OfEstimates):
    kind = messages.InputWarning

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        if evidence.study.signed:
            m = evidence.m
            rarer = np.minimum(*(evidence.sums(side * evidence.points.t > 0) for side in (1, -1)))
            yield Finding((rarer <= RARE_SIGN * m) & (m >= _FEWEST_OF_ONE_SIGN), m, rarer)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        how_many = "nearly all" if figures.statistic else "all"
        return Advice(
            f"the statistics {how_many} have one sign.",
            "That is taken as evidence that nearly every effect has it.",
            (
                Remedy("If only absolute values or one sign were recorded", {"signed": False}),
                Remedy("If every result was", action="nothing is wrong"),
            ),
        )


class FewEstimates(OfEstimates):
    kind = messages.SmallFamilyWarning

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        m = evidence.m
        if not evidence.study.shrink or m.sum() < FEW_TESTS:
            yield Finding(
                (m > 0) & (m < FEW_TESTS), m, m, subject=len(m) > 1 and m.sum() >= FEW_TESTS
            )

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        borrow = Remedy("If the families are alike, and share a unit", {"shrink": True})
        return Advice(
            f"there are too few tests (under {FEW_TESTS}) to show selection, or the shape "
            "of the effects.",
            "The fit leans on a normal distribution, which takes zeros for small effects. Under 3 "
            "tests there is no shrinkage, and local_fsr is the one-sided p-value.",
            (borrow,) if figures.subject else (),
        )


class Outliers(OfEstimates):
    kind = None
    mark = "outliers"

    def find(self, evidence: Estimates) -> Iterator[Finding]:
        count = evidence.sums(~evidence.fitted.prepared(evidence.points)[1])
        yield Finding(count > 0, count * np.nan, count)

    def advice(self, figures: Figures, situation: Situation) -> Advice:
        return Advice(
            f"far outliers in size or standard error ({figures.statistic:,.0f}) are left out of "
            "the fit and of the exaggeration."
        )
