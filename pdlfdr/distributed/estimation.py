"""Estimates on a Dask table: the in-memory statistics, applied to the output of ``sort.py``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families
from pdlfdr.distributed import counts, nulls, range_partitions
from pdlfdr.distributed.range_partitions import Piece
from pdlfdr.distributed.sort import DistributedSort, FamilyCounts
from pdlfdr.distributed.survey import Needs
from pdlfdr.distributed.table import Reader, partitioned
from pdlfdr.distributed.whole import CHANGED
from pdlfdr.engine import estimates, intake, notes
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.evidence import PValues
from pdlfdr.engine.per_test import finish
from pdlfdr.engine.summary import Summary, summarise
from pdlfdr.engine.views import Drawing, View, bar_ends, look_at
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays.running import RunningMeans
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import Levels, Model, Totals
from pdlfdr.stats.models.uncertainty import Uncertainty

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey


@dataclass(frozen=True)
class Outcome:
    """The fit to all the tests, and the warnings that have yet to be given to the user."""

    fit: Fit
    problems: list[Problem]
    warnings: Recorded

    @classmethod
    def of(
        cls,
        family_counts: FamilyCounts,
        digests: list[Sample],
        counted: counts.Counted | None = None,
        sample: Tests | None = None,
    ) -> Outcome:
        settings = family_counts.settings
        families = family_counts.families
        fit = family_counts.fit(digests[0], sample)
        fit.counts, centre = (None, None) if counted is None else (counted.counts, counted.centre)
        null = settings.nulls or estimates.theoretical_null(
            centre, families, fit, settings.conversion
        )
        with WarningCollector(silent=True) as warnings:
            evidence = PValues(fit, families.n, is_computed=settings.is_computed)
            problems = intake.check(fit, evidence, null, notes=True) if settings.is_checked else []
            notes.report(problems, families)
        return cls(fit, problems, family_counts.warnings | warnings if settings.is_checked else {})


def _fit(
    needs: Needs, settings: TaskKey, reader: Reader, graph: Graph, *, screened: bool
) -> tuple[DistributedSort, TaskKey]:
    """Add the tasks of the sort, and a task that gives the ``Outcome``."""
    if (conversion := needs.settings.conversion) is not None and conversion.fits_null:
        settings = nulls.with_nulls(conversion, settings, reader, graph)
    sort = DistributedSort(graph, reader, settings, screened=screened)
    counted = []
    if needs.settings.estimator.method.passes:
        counted = counts.count(needs, reader, graph, sort)
    return sort, graph.add(Outcome.of, sort.family_counts, sort.digests, *counted)


def _model(outcome: Outcome) -> tuple[Model, Selection]:
    return outcome.fit.model.for_new_tests(outcome.fit.tests), outcome.fit.selection


def _model_and_warnings(level: float | None, outcome: Outcome) -> Model:
    warn_all(outcome.warnings)
    fit = outcome.fit
    model = fit.model if level is None else fit.model.with_bounds(Uncertainty(fit, level))
    return model.for_new_tests(fit.tests)


def columns(
    needs: Needs,
    request: Request,
    verify: bool,
    settings: TaskKey,
    reader: Reader,
    graph: Graph,
    asked: Sequence[TaskKey],
) -> list[TaskKey]:
    """Add a task that gives the new columns for each of the ``asked`` partitions.

    The warnings are given when those tasks are computed. With ``verify``, a row that the fit has
    not seen is an error.
    """
    running = needs.settings.estimator.method.outputs.running_means
    ranked = [name for name in request.ranked if name not in running]
    names = ranked or ["pseudo_label"] * verify
    sort, outcome = _fit(needs, settings, reader, graph, screened=not names)
    family_counts = sort.family_counts
    model = graph.add(partial(_model_and_warnings, request.confidence), outcome)
    means = graph.constant(None)
    if running.keys() & request.columns:
        fitted = graph.add(_model, outcome)
        means = graph.add_up(
            [graph.add(_sum_scores, part, family_counts, fitted) for part in graph.parts]
        )
    answers = sort.ask(partial(_answer, names), outcome, asked) if names else [()] * len(asked)
    finished = partial(_finish, request, verify)
    return [
        graph.add(finished, part, family_counts, model, means, *partition_answers)
        for part, partition_answers in zip(asked, answers, strict=True)
    ]


def _sum_scores(
    part: pd.DataFrame, family_counts: FamilyCounts, fitted: tuple[Model, Selection]
) -> RunningMeans:
    model, selection = fitted
    tests = family_counts.prepare(part).tests
    return RunningMeans.of(
        model.score(tests), tests.codes, tests.n_families, tests.weights(selection)
    )


def _answer(
    names: list[str],
    range_partition: list[Sample],
    digests: list[Sample],
    outcome: Outcome,
    *pieces: list[Piece],
) -> list[dict[str, Floats]]:
    """The ranked columns for the points that each partition sent to this range partition."""
    sample = range_partitions.in_context(range_partition[0], digests[0])
    values = {"q_value": outcome.fit.q_values(sample)} if "q_value" in names else {}
    if "pseudo_label" in names:
        values["pseudo_label"] = outcome.fit.pseudo_labels(sample)
    return [range_partitions.pick(sample, values, piece) for (piece,) in pieces]


def gather(tests: Tests, answers: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """Turn the range partitions' answers, which are by distinct point, into a value per test."""
    points = tests.sample.distinct()
    columns_by_name = {}
    for name in answers[0]:
        values = np.concatenate([answer[name] for answer in answers])
        if len(values) != len(points.x):
            raise ValueError("A partition changed between two reads. Call .persist() on the data.")
        if points is not tests.sample:
            values = values.repeat(points.weights().astype(np.intp))
        columns_by_name[name] = tests.known.from_points(values)
    return columns_by_name


def _finish(
    request: Request,
    verify: bool,
    part: pd.DataFrame,
    family_counts: FamilyCounts,
    model: Model,
    means: RunningMeans | None,
    *answers: Mapping[str, Floats],
) -> dict[str, Array]:
    prepared = family_counts.prepare(part)
    tests = prepared.tests
    computed = gather(tests, answers) if answers else {}
    if verify and any(np.isnan(values).any() for values in computed.values()):
        raise ValueError(CHANGED)
    running = family_counts.settings.estimator.method.outputs.running_means
    if by_row := {running.get(name, name) for name in request.needed if name not in computed}:
        computed |= model.columns(tests, by_row)
    if means is not None:
        computed |= {
            name: means.at(computed[score], tests.codes) for name, score in running.items()
        }
    return finish(prepared, computed, request)


def summary(call: Call, levels: Levels) -> Summary:
    """Compute the curves and the summary."""
    build = partial(_per_family, Needs.of_pieces(call.settings), levels)
    result, warnings = partitioned(call).reduce(build, call.columns)
    warn_all(warnings)
    return cast(Summary, result)


def _per_family(needs: Needs, levels: Levels, reader: Reader, graph: Graph) -> TaskKey:
    return _summary_tasks(needs, levels, reader, graph)[-1]


def _summary_tasks(
    needs: Needs, levels: Levels, reader: Reader, graph: Graph
) -> tuple[TaskKey, TaskKey, TaskKey]:
    sort, outcome = _fit(needs, graph.constant(needs.settings), reader, graph, screened=True)
    family_counts = sort.family_counts
    model = graph.add(_model, outcome)
    count = partial(_count, levels)
    totals = graph.add_up([graph.add(count, part, family_counts, model) for part in graph.parts])
    return (
        family_counts,
        outcome,
        graph.add(partial(_summarise, levels), family_counts, outcome, totals),
    )


def views(call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
    """Compute what the plots show of each family.

    The histogram's bars are counted in the partitions. The q-value is drawn through the points of
    the digest.
    """
    build = partial(_views, Needs.of_pieces(call.settings), drawing.levels, drawing.bins)
    (summarised, warnings), outcome, below = partitioned(call).reduce(build, call.columns)
    warn_all(warnings)
    fit = outcome.fit
    ends = bar_ends(fit, drawing.bins)
    return summarised.families, look_at(
        fit, fit.observed, ends, below, outcome.problems, summarised, drawing
    )


def _views(needs: Needs, levels: Levels, bins: int | None, reader: Reader, graph: Graph) -> TaskKey:
    family_counts, outcome, summarised = _summary_tasks(needs, levels, reader, graph)
    ends = graph.add(partial(_bar_ends, bins), outcome)
    below = graph.add_up(
        [graph.add(_count_bars, part, family_counts, ends) for part in graph.parts]
    )
    return graph.add(together, summarised, outcome, below)


def _bar_ends(bins: int | None, outcome: Outcome) -> Floats:
    return bar_ends(outcome.fit, bins)


def _count_bars(part: pd.DataFrame, family_counts: FamilyCounts, ends: Floats) -> Floats:
    return family_counts.prepare(part).tests.sample.count(ends)


def together(*results: object) -> tuple[object, ...]:
    """Return the results of several tasks as one tuple."""
    return results


def _count(
    levels: Levels,
    part: pd.DataFrame,
    family_counts: FamilyCounts,
    fitted: tuple[Model, Selection],
) -> Totals:
    model, selection = fitted
    return model.totals(family_counts.prepare(part).listed(selection, levels.significance), levels)


def _summarise(
    levels: Levels, family_counts: FamilyCounts, outcome: Outcome, totals: Totals
) -> tuple[Summary, Recorded]:
    summary = summarise(
        family_counts.families,
        outcome.fit,
        outcome.problems,
        totals,
        levels,
        nulls=family_counts.settings.nulls,
    )
    return replace(summary, codings=family_counts.settings.codings or ()), outcome.warnings
