"""Calibration tables on a Dask table.

A pseudo-label depends on a test's neighbours in p, so the labels are computed in the sorted range
partitions of ``sort.py``. They are sent back to the table's partitions, which tally them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from pdlfdr.distributed import range_partitions
from pdlfdr.distributed.estimation import Outcome, gather
from pdlfdr.distributed.range_partitions import Piece
from pdlfdr.distributed.sort import DistributedSort, FamilyCounts
from pdlfdr.distributed.table import Reader, partitioned
from pdlfdr.engine import notes
from pdlfdr.engine.assessment import diagrams, given_scores
from pdlfdr.engine.assessment.forecasts import (
    Assessment,
    read_truth,
    score_of,
    score_tests,
    too_small,
)
from pdlfdr.engine.call import Call, Scoring, Settings
from pdlfdr.engine.checks.values import fallback
from pdlfdr.engine.intake import Intake
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays.sample import Sample, merge
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.assessment import crossfit
from pdlfdr.stats.assessment.crossfit import HeldOut
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.method import Fit

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey


def assessment(call: Call, scoring: Scoring) -> Assessment:
    """Compute the sums behind ``reliability`` and ``evaluate``."""
    steps = _AssessmentTasks(call.settings, scoring, call.columns.labels is not None)
    result, warnings = partitioned(call).reduce(steps.build, call.columns)
    warn_all(warnings)
    return cast(Assessment, result)


def null_rates(call: Call, scoring: Scoring) -> Callable[..., list[TaskKey]]:
    """Return the function that adds the tasks for the columns of ``assess``.

    Each row looks up its score in the finished reliability diagram.
    """
    return _AssessmentTasks(call.settings, scoring, call.columns.labels is not None).build_for_rows


@dataclass(frozen=True)
class _Folds:
    """The fits that cross-validation needs.

    Attributes
    ----------
    held_out, trained
        For each fold, the curve fitted to that fold, and the curve fitted to the other folds.
    truth
        For each fold, the isotonic fit to its true labels. The list is empty without labels.
    small
        Which families have too few tests to be split into folds.
    overall
        The fit to all the tests.
    """

    held_out: list[Curve]
    trained: list[Curve]
    truth: list[tuple[Sample, Sample]]
    small: Bools
    overall: Fit
    warnings: Recorded


@dataclass(frozen=True)
class _Sums:
    tallies: dict[str, Tally]
    relations: dict[str, given_scores.RelationToP]
    warnings: Recorded

    def __add__(self, other: _Sums) -> _Sums:
        tallies = {name: sums + other.tallies[name] for name, sums in self.tallies.items()}
        relations = {
            name: relation + other.relations[name] for name, relation in self.relations.items()
        }
        return _Sums(tallies, relations, other.warnings | self.warnings)


@dataclass(frozen=True)
class _AssessmentTasks:
    """The tasks of an assessment.

    The first layer of the sort holds all the tests. Each fold then has a layer for each of
    ``_kinds``: its own tests ("held"), the other folds' tests ("rest"), its tests that have a true
    label ("labelled"), and its true nulls ("null").
    """

    settings: Settings
    scoring: Scoring
    with_truth: bool

    def build(self, reader: Reader, graph: Graph) -> TaskKey:
        return self._tasks(reader, graph)[-1]

    def build_for_rows(
        self, _: TaskKey, reader: Reader, graph: Graph, asked: Sequence[TaskKey]
    ) -> list[TaskKey]:
        sort, fits, concluded = self._tasks(reader, graph)
        reported = graph.add(_reported, concluded)
        return [
            graph.add(self.rates, part, sort.family_counts, fits, reported, *answers)
            for part, answers in zip(asked, sort.ask(self.answer, fits, asked), strict=True)
        ]

    def _tasks(self, reader: Reader, graph: Graph) -> tuple[DistributedSort, TaskKey, TaskKey]:
        sort = DistributedSort(graph, reader, graph.constant(self.settings), self.layers)
        blocks = [graph.add(self.blocks, range_partition) for range_partition in sort.ranges]
        fits = graph.add(self.fit, sort.family_counts, sort.digests, *blocks)
        answers = zip(graph.parts, sort.ask(self.answer, fits), strict=True)
        sums = [
            graph.add(partial(self.tally, i), part, sort.family_counts, fits, *partition_answers)
            for i, (part, partition_answers) in enumerate(answers)
        ]
        return sort, fits, graph.add(self.conclude, sort.family_counts, fits, graph.add_up(sums))

    @property
    def _kinds(self) -> list[str]:
        return (
            ["held"] + ["rest"] * (self.scoring.folds > 2) + ["labelled", "null"] * self.with_truth
        )

    def _layer(self, kind: str, fold: int) -> int:
        # With at most two folds, a fold's "rest" is already a "held" layer.
        if kind == "rest" and self.scoring.folds <= 2:
            kind = "held"
            fold = self.scoring.folds - 1 - fold
        return 1 + fold * len(self._kinds) + self._kinds.index(kind)

    def _fold(self, intake: Intake, number: int) -> Ints:
        return crossfit.folds_by_value(intake.tests, self.scoring.folds, self.scoring.seed, number)

    def layers(self, intake: Intake, number: int) -> list[Tests]:
        fold = self._fold(intake, number)
        truth = read_truth(intake)
        subsets = [intake.tests]
        for k in range(self.scoring.folds):
            masks = {"held": fold == k, "rest": fold != k}
            if truth is not None:
                masks |= {
                    "labelled": (fold == k) & (truth >= 0),
                    "null": (fold == k) & (truth == 1),
                }
            subsets += [intake.tests.subset(np.flatnonzero(masks[kind])) for kind in self._kinds]
        return subsets

    def blocks(self, range_partition: list[Sample]) -> list[tuple[Sample, Sample]]:
        """Pool a range partition's true labels, as far as is possible before selection is known."""
        selection_threshold = self.settings.reporting.selection_threshold
        return [
            crossfit.truth_blocks(
                range_partition[self._layer("labelled", k)],
                range_partition[self._layer("null", k)],
                selection_threshold,
            )
            for k in range(self.scoring.folds if self.with_truth else 0)
        ]

    def fit(
        self,
        family_counts: FamilyCounts,
        digests: list[Sample],
        *blocks: list[tuple[Sample, Sample]],
    ) -> _Folds:
        self.scoring.check_size(family_counts.families.n, family_counts.counts[0].sum())
        held = [self._layer("held", k) for k in range(self.scoring.folds)]
        rest = [self._layer("rest", k) for k in range(self.scoring.folds)]
        outcome = Outcome.of(family_counts, digests)
        overall_fit = outcome.fit
        curves = {i: overall_fit.refit(digests[i]).curve for i in {*held, *rest}}
        truth = [
            crossfit.truth_blocks(overall_fit.weigh(merge(tests)), overall_fit.weigh(merge(nulls)))
            for tests, nulls in (zip(*fold, strict=True) for fold in zip(*blocks, strict=True))
        ]
        small = np.zeros(family_counts.families.n, dtype=bool)
        with WarningCollector(silent=True) as warnings:
            warn_all(family_counts.warnings)
            if self.scoring.fitted:
                small = too_small(family_counts.counts[held], family_counts.families)
            if self.scoring.fitted or not self.with_truth:
                warn_all(outcome.warnings)
                is_fallback = np.any([curves[i].pi0_estimate.is_fallback for i in held], axis=0)
                is_fallback &= ~small & (family_counts.m[0] > 0)
                notes.report([fallback(is_fallback, overall_fit)], family_counts.families)
        return _Folds(
            [curves[i] for i in held],
            [curves[i] for i in rest],
            truth,
            small,
            overall_fit,
            warnings,
        )

    def answer(
        self,
        range_partition: list[Sample],
        digests: list[Sample],
        fits: _Folds,
        *pieces: list[Piece],
    ) -> list[list[dict[str, Floats]]]:
        """Return, for each partition and fold, the pseudo-labels and q-values of its points."""
        answers: list[list[dict[str, Floats]]] = [[] for _ in pieces]
        for k in range(self.scoring.folds):
            i = self._layer("held", k)
            j = self._layer("rest", k)
            held = fits.overall.weigh(range_partitions.in_context(range_partition[i], digests[i]))
            values = {"label": isotonic.pseudo_labels(held, fits.held_out[k].pi0)}
            for answer, sent in zip(answers, pieces, strict=True):
                answer.append(range_partitions.pick(held, values, sent[i]))
            if "q_value" in self.scoring.fitted:
                rest = fits.overall.weigh(
                    range_partitions.in_context(range_partition[j], digests[j])
                )
                q_value = isotonic.q_value_function(rest, fits.trained[k].pi0)
                for answer, sent in zip(answers, pieces, strict=True):
                    answer[k]["q_value"] = q_value(sent[i].x, sent[i].family)
        return answers

    def tally(
        self,
        number: int,
        part: pd.DataFrame,
        family_counts: FamilyCounts,
        fits: _Folds,
        *answers: list[dict[str, Floats]],
    ) -> _Sums:
        intake = family_counts.prepare(part)
        held_out = self._held_out(intake, number, fits, answers)
        # ``prepare`` turns errors off. They are turned on again here, so that a score that is not a
        # probability is refused.
        intake.settings = self.settings
        with WarningCollector(silent=True) as warnings:
            forecasts, relations = score_tests(intake, held_out, self.scoring)
        return _Sums({name: item.tally for name, item in forecasts.items()}, relations, warnings)

    def rates(
        self,
        part: pd.DataFrame,
        family_counts: FamilyCounts,
        fits: _Folds,
        assessed: Assessment,
        *answers: list[dict[str, Floats]],
    ) -> dict[str, Floats]:
        intake = family_counts.prepare(part)
        held_out = self._held_out(intake, 0, fits, answers)
        result = {}
        family = intake.tests.codes
        judged = ~(fits.small[family] | (self.with_truth & np.isnan(held_out.label)))
        for column, (name, spec) in zip(
            self.scoring.dtypes, self.scoring.scores.items(), strict=True
        ):
            with WarningCollector(silent=True):
                score = score_of(intake, held_out, name, spec)
            kept = judged & ~np.isnan(score)
            rate = np.full(len(score), np.nan)
            rate[kept] = diagrams.at_scores(assessed, name, score[kept], family[kept], self.scoring)
            result[column] = intake.to_rows(rate)
        return result

    def _held_out(
        self, intake: Intake, number: int, fits: _Folds, answers: Sequence[list[dict[str, Floats]]]
    ) -> HeldOut:
        """Put the partition's tests in order, and give each its label and its fitted scores."""
        fold = self._fold(intake, number)
        order = intake.tests.ordering()
        intake.narrow(order)
        fold = fold[order]
        tests = intake.tests
        truth = read_truth(intake)

        def fold_of(k: int, index: Ints, held: Tests) -> crossfit.Fold:
            gathered = gather(held, [answer[k] for answer in answers])
            labels, blocks = (
                (gathered["label"], None) if truth is None else (truth[index], fits.truth[k])
            )
            return crossfit.Fold(
                fits.held_out[k], fits.trained[k], labels, gathered.get("q_value"), blocks
            )

        held_out = crossfit.hold_out(tests, fold, self.scoring.folds, self.scoring.fitted, fold_of)
        held_out.weight = intake.tests.weights(fits.overall.selection)
        held_out.label[fits.small[tests.codes]] = np.nan
        return held_out

    def conclude(
        self, family_counts: FamilyCounts, fits: _Folds, sums: _Sums
    ) -> tuple[Assessment, Recorded]:
        fold_curves = fits.held_out
        pi0_estimate = crossfit.combine(
            [curve.pi0_estimate for curve in fold_curves], [curve.knots.m for curve in fold_curves]
        )
        labels = None if self.with_truth else pi0_estimate
        with WarningCollector(silent=True) as warnings:
            result = Assessment.of(
                family_counts.families,
                family_counts.m[0],
                fits.overall,
                labels,
                sums.tallies,
                sums.relations,
            )
        return result, fits.warnings | sums.warnings | warnings


def _reported(concluded: tuple[Assessment, Recorded]) -> Assessment:
    warn_all(concluded[1])
    return concluded[0]
