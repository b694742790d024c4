"""The table of all checks, and the functions that run them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any, cast

from pdlfdr.engine.checks import (
    covariates,
    dependence,
    effects,
    nulls,
    printing,
    rounding,
    selection,
    shape,
    tails,
    values,
    weights,
)
from pdlfdr.engine.checks.base import Check, Problem, Situation
from pdlfdr.engine.checks.evidence import PValues
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.messages import with_progress
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.checks.effect_evidence import EffectEvidence
from pdlfdr.stats.models.method import Result

# These levels limit the false alarms. A level is the chance that a check's test fires in a call on
# clean data, however many families the call has. A check without a level reports a plain fact, or a
# departure too large for noise. tests/engine/test_budget.py measures the rate of false alarms of
# all the checks together.
_USUAL = 0.0005
# A model is tested on the data that it was fitted to. That makes false alarms rarer than the
# nominal level, so the level can be higher.
_OF_MODEL = 0.01
# If even p-values from 0.2 to 0.5 are discoveries, they all depend on a low pi0 from the upper
# tail. A missed filter is then costly, so the tail is tested at a higher level.
_IF_DECISIVE = 0.015
# Once one family has shown selection, the rest are tested together at this level. That is a fixed
# sequence of tests, so it adds no false alarm to a table without selection.
_AFTER_A_FINDING = 0.01

_EMPTY_TAIL = tails.EmptyTail(_USUAL, if_suspect=_IF_DECISIVE)
_THIN_TAIL = tails.ThinTail(_USUAL, if_suspect=_IF_DECISIVE)
_FEW_NULLS = shape.FewNulls(_USUAL)

# Each check comes after the checks that can explain its finding. Notes and warnings keep this
# order.
CHECKS: tuple[Check[Any, Any], ...] = (
    dependence.AsCause(),
    dependence.CorrelatedNoise(),
    nulls.Refusal(),
    nulls.FewControls(),
    nulls.OffNull(),
    nulls.NarrowNull(),
    nulls.DoubtfulCentre(_USUAL),
    nulls.HeapOfStatistics(),
    nulls.FarHeap(),
    nulls.SmallestP(),
    values.TinyFamilies(),
    printing.Guesswork(),
    printing.RatioByGuess(),
    values.RoundedRatios(),
    values.UnevenTies(),
    values.OnlyHitsListed(),
    values.SmoothedAway(),
    values.Heap(_USUAL),
    values.LoneFloor(),
    rounding.CutWithinRounding(),
    values.NoPi0(),
    values.ZerosOnLattice(),
    values.HeapOfZeros(),
    rounding.RoundedAtCutOff(),
    rounding.LostZero(),
    effects.CutOff(_USUAL, if_suspect=_OF_MODEL),
    selection.NothingAbove(),
    _EMPTY_TAIL,
    shape.Hump(_USUAL, _EMPTY_TAIL, _THIN_TAIL, _FEW_NULLS),
    selection.Undeclared(_USUAL, if_suspect=_AFTER_A_FINDING),
    selection.NotOneStep(_USUAL, if_suspect=_AFTER_A_FINDING),
    selection.LateRise(),
    selection.NoModelFits(_USUAL),
    selection.TooSmallToShow(_USUAL),
    _THIN_TAIL,
    _FEW_NULLS,
    shape.Hollow(_OF_MODEL),
    shape.Misfit(_OF_MODEL),
    effects.SignsHangOnNull(),
    covariates.TooMany(),
    covariates.Constant(),
    dependence.NoiseInCovariate(),
    covariates.DependsOnP(_USUAL),
    covariates.SelectionDiffers(_OF_MODEL),
    covariates.Correlated(_USUAL),
    covariates.Multiplied(),
    weights.Concentrated(),
    weights.FollowsP(_USUAL),
    weights.Weightless(),
    effects.OneSign(),
    effects.SignFavoured(_USUAL),
    effects.FewEstimates(),
    effects.Outliers(),
    effects.LooseBounds(),
    dependence.NarrowIntervals(),
    shape.Rises(),
    values.FewValues(),
    selection.UnknownRatio(),
    printing.SelectionHidden(),
    rounding.PrintedAsCutOff(),
    printing.SpreadMatters(),
    values.FewTests(),
)

# These kinds of evidence can pool their small families.
Poolable = PValues | EffectEvidence | Nulls


def run(situation: Situation, *evidence: object, notes: bool = False) -> list[Problem]:
    """Run every check that applies, and return the problems that they find.

    With ``notes``, the result also has the problems that are too mild for a warning.
    """
    problems = _run(situation, evidence, notes)
    for item in evidence:
        if isinstance(item, weights.Weighted):
            problems += _among_weighted(situation, item, problems)
        if not isinstance(item, Poolable) or (pooled := item.small_families_together()) is None:
            continue
        families, together = pooled
        known = [problem for problem in problems if problem.finding.where[families].all()]
        for joint in _run(situation, [together], notes):
            joint = joint.spread_over(families)
            is_new = not any(isinstance(other.check, type(joint.check)) for other in known)
            if joint.check.pools_small and is_new and _unexplained(joint, known).any():
                problems.append(joint)
    return [problem for problem in problems if not problem.check.is_silent]


def _among_weighted(
    situation: Situation, weighted: weights.Weighted, earlier: list[Problem]
) -> list[Problem]:
    """Find selection, filtering or censoring that shows only once the rows are weighted."""
    evidence = weighted.rows.with_fit(weighted.fit)
    problems: list[Problem] = []
    for check in CHECKS:
        if isinstance(check, (*selection.SELECTION, tails.ThinTail, printing.SpreadMatters)):
            for finding in check.find(evidence):
                known = [*earlier, *problems]
                where = _unexplained(Problem(check, finding, situation), known)
                for other in known:
                    where = where & ~(other.finding.where & (other.check is check))
                if where.any():
                    problems.append(Problem(check, replace(finding, where=where), situation))
    return problems


def _unexplained(problem: Problem, earlier: Iterable[Problem]) -> Bools:
    """The families in which no earlier problem is the cause of this one."""
    check, finding = problem.check, problem.finding
    where = finding.where
    for other in earlier:
        if isinstance(other.check, check.explained_by):
            where = where & ~(other.finding.where & check.is_explained(finding, other))
        where = where & ~(other.finding.where & other.check.explains(other.finding, problem))
    return where


@cache
def _applying(
    checks: tuple[Check[Any, Any], ...], result: Result, kinds: tuple[type, ...], notes: bool
) -> list[Check[Any, Any]]:
    """The checks of a result that can be made with these kinds of evidence."""
    readable = {*kinds, *permutations(kinds, 2)}
    spoiling = (check for check in checks if result in check.spoils and check.reads in readable)
    return [check for check in spoiling if notes or check.kind is not None or check.is_silent]


def _run(situation: Situation, evidence: Iterable[object], notes: bool) -> list[Problem]:
    """Run the checks in order, leaving out each finding that an earlier one explains."""
    by_kind: dict[Any, object] = {type(item): item for item in evidence}
    problems: list[Problem] = []
    applying = _applying(CHECKS, situation.result, tuple(by_kind), notes)
    for check in with_progress(applying, "checks"):
        check_evidence = by_kind.get(check.reads) or tuple(
            map(by_kind.get, cast("tuple[type]", check.reads))
        )
        if check.clears(check_evidence):
            continue
        for finding in check.find(check_evidence):
            where = _unexplained(Problem(check, finding, situation), problems)
            if where.any():
                problems.append(Problem(check, replace(finding, where=where), situation))
    return problems
