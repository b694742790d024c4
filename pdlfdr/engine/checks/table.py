"""The one table of checks, and how it is run."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from pdlfdr.engine.checks import covariates, effects, nulls, shape, values
from pdlfdr.engine.checks.base import Check, Problem, Situation
from pdlfdr.engine.checks.evidence import PValues
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.stats.models.base import Result

# A check comes after those that can explain it. Notes and warnings keep this order.
CHECKS: tuple[Check[Any], ...] = (
    nulls.NoControls(),
    nulls.TooFewToFit(),
    nulls.NoSigns(),
    nulls.TiedCentre(),
    nulls.FewControls(),
    nulls.OffNull(),
    nulls.NarrowNull(),
    nulls.NotNormal(),
    nulls.NotMostlyNull(),
    nulls.VeryWide(),
    nulls.HeapOfStatistics(),
    nulls.SmallestP(),
    values.TinyFamilies(),
    values.NoPi0(),
    values.FailedPi0(),
    values.Discrete(),
    values.Adjusted(),
    values.OnlyHitsListed(),
    values.SmoothedAway(),
    values.Heap(),
    values.ZerosOnLattice(),
    values.HeapOfZeros(),
    values.Guesswork(),
    values.RatioByGuess(),
    effects.CutOff(),
    shape.NothingAbove(),
    shape.EmptyTail(),
    shape.Hump(),
    shape.Step(),
    shape.NotOneStep(),
    shape.ThinTail(),
    shape.FewNulls(),
    shape.Hollow(),
    shape.Misfit(),
    effects.SignsHangOnNull(),
    covariates.TooMany(),
    covariates.Constant(),
    covariates.DependsOnP(),
    covariates.SelectionDiffers(),
    covariates.Correlated(),
    covariates.Multiplied(),
    effects.OneSign(),
    effects.FewEstimates(),
    effects.Outliers(),
    shape.Rises(),
    values.FewValues(),
    shape.UnknownRatio(),
    values.FewTests(),
)

# The evidence that can take its small families together.
Poolable = PValues | effects.Estimates | Nulls


def run(situation: Situation, *evidence: object, notes: bool = False) -> list[Problem]:
    """What is wrong with the call's result. ``notes`` adds what is too mild for a warning."""
    problems = _run(situation, evidence, notes)
    for one in evidence:
        if not isinstance(one, Poolable) or (pooled := one.small_families_together()) is None:
            continue
        families, together = pooled
        known = [own.check for own in problems if own.finding.where[families].all()]
        for joint in _run(situation, [together], notes):
            causes = (type(joint.check), *joint.check.explained_by)
            if joint.check.pools_small and not any(isinstance(own, causes) for own in known):
                problems.append(joint.spread_over(families))
    return problems


@cache
def _applying(result: Result, kinds: tuple[type, ...], notes: bool) -> list[Check[Any]]:
    """The checks of a result that can be made with these kinds of evidence."""
    spoiling = (check for check in CHECKS if result in check.spoils and check.reads in kinds)
    return [check for check in spoiling if notes or check.kind is not None]


def _run(situation: Situation, evidence: Iterable[object], notes: bool) -> list[Problem]:
    """One cause gets one problem: a finding that an earlier one explains is left out."""
    by_kind: dict[Any, object] = {type(one): one for one in evidence}
    problems: list[Problem] = []
    for check in _applying(situation.result, tuple(by_kind), notes):
        if check.clears(own := by_kind[check.reads]):
            continue
        for finding in check.find(own):
            where = finding.where
            for other in problems:
                if isinstance(other.check, check.explained_by):
                    where = where & ~(other.finding.where & check.is_explained(finding, other))
            if where.any():
                problems.append(Problem(check, finding._replace(where=where), situation))
    return problems
