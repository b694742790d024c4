"""Estimates on a Dask table: the same statistics as in memory, on digests and ranges of p."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Column, Rows
from pdlfdr.containers.families import Families
from pdlfdr.distributed import range_partitions
from pdlfdr.distributed.range_partitions import Piece
from pdlfdr.distributed.refusals import not_on_dask
from pdlfdr.distributed.sort import DistributedSort, FamilyCounts, partitioned
from pdlfdr.engine import notes
from pdlfdr.engine.call import Call, Request, Settings
from pdlfdr.engine.checks import table as checks
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.evidence import PValues, situation_of
from pdlfdr.engine.intake import ratios
from pdlfdr.engine.per_test import finish
from pdlfdr.engine.summary import Summary, summarise
from pdlfdr.engine.views import Drawing, View, bar_ends, look_at
from pdlfdr.messages import Recorded, WarningCollector, warn_all
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.models.base import Fit, Levels, Model, Totals
from pdlfdr.stats.models.uncertainty import Uncertainty

if TYPE_CHECKING:
    from pdlfdr.distributed.graph import Graph, TaskKey
    from pdlfdr.distributed.table import Reader


@dataclass(frozen=True)
class Outcome:
    """The fit of all the tests, and the warnings that are owed."""

    fit: Fit
    problems: list[Problem]
    warnings: Recorded

    @classmethod
    def of(cls, settings: Settings, family_counts: FamilyCounts, digests: list[Sample]) -> Outcome:
        fit = Fit(
            digests[0],
            settings.estimator,
            settings.reporting,
            family_counts.censoring,
            ratios(settings, family_counts.families, family_counts.counts[0]),
        )
        with WarningCollector(silent=True) as warnings:
            problems = checks.run(
                situation_of(fit), PValues(fit, family_counts.families.n), notes=True
            )
            notes.report(problems, family_counts.families)
        return cls(fit, problems, {**family_counts.warnings, **warnings})


def _model(outcome: Outcome) -> tuple[Model, Floats]:
    return outcome.fit.model, outcome.fit.selection_ratio


def _model_and_warnings(level: float | None, outcome: Outcome) -> Model:
    warn_all(outcome.warnings)
    fit = outcome.fit
    return fit.model if level is None else fit.model.with_bounds(Uncertainty(fit, level))


def columns(call: Call, request: Request) -> dict[str, Column]:
    """The requested columns, lazily. Their warnings come when they are computed."""
    table = partitioned(call)
    build = partial(_per_test, call.settings, request, table.may_vary)
    kernel = partial(_finish, call.settings, request, table.may_vary)
    return table.look_up(build, kernel, call.columns, request.dtypes)


def _per_test(
    settings: Settings,
    request: Request,
    verify: bool,
    reader: Reader,
    graph: Graph,
    asked: Sequence[TaskKey],
) -> list[tuple[TaskKey, ...]]:
    names = request.ranked or ["q_value"] * verify
    sort = DistributedSort(graph, reader, settings, screened=not names)
    outcome = graph.add(partial(Outcome.of, settings), sort.family_counts, sort.digests)
    model = graph.add(partial(_model_and_warnings, request.confidence), outcome)
    if not names:
        return [(sort.family_counts, model)] * len(asked)
    answers = sort.ask(partial(_answer, names), outcome, asked)
    return [(sort.family_counts, model, *own) for own in answers]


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
    """One value per test, from the range partitions' answers, which have one per distinct point."""
    points = tests.sample.distinct()
    found = {}
    for name in answers[0]:
        values = np.concatenate([answer[name] for answer in answers])
        if len(values) != len(points.x):
            raise ValueError("A partition changed between two reads. Call .persist() on the data.")
        if points is not tests.sample:
            values = values.repeat(points.weights().astype(np.intp))
        found[name] = tests.known.from_points(values)
    return found


def _finish(
    settings: Settings,
    request: Request,
    verify: bool,
    rows: Rows,
    family_counts: FamilyCounts,
    model: Model,
    *answers: Mapping[str, Floats],
) -> dict[str, Array]:
    intake = family_counts.prepare(rows, settings)
    found = gather(intake.tests, answers) if answers else {}
    if verify and any(np.isnan(values).any() for values in found.values()):
        raise ValueError(
            "The rows changed between two reads: they are picked by position after a shuffle, "
            "whose order varies. Call .persist() on the data first."
        )
    if by_row := [name for name in request.needed if name not in request.ranked]:
        found |= model.columns(intake.tests, by_row)
    return finish(intake, found, request)


def summary(call: Call, levels: Levels) -> Summary:
    """Compute the curves and the summary."""
    build = partial(_per_family, call.settings, levels)
    result, warnings = partitioned(call).reduce(build, call.columns)
    warn_all(warnings)
    return cast(Summary, result)


def _per_family(settings: Settings, levels: Levels, reader: Reader, graph: Graph) -> TaskKey:
    return _summary_tasks(settings, levels, reader, graph)[-1]


def _summary_tasks(
    settings: Settings, levels: Levels, reader: Reader, graph: Graph
) -> tuple[TaskKey, TaskKey, TaskKey]:
    sort = DistributedSort(graph, reader, settings, screened=True)
    outcome = graph.add(partial(Outcome.of, settings), sort.family_counts, sort.digests)
    model = graph.add(_model, outcome)
    count = partial(_count, reader, settings, levels)
    counts = graph.add_up(
        [graph.add(count, part, sort.family_counts, model) for part in graph.parts]
    )
    return (
        sort.family_counts,
        outcome,
        graph.add(partial(_summarise, levels), sort.family_counts, outcome, counts),
    )


def views(call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
    """The bars are counted in the partitions. The q-value is drawn through the digest's points."""
    if drawing.pseudo_labels:
        raise not_on_dask("pseudo_labels=True", "plot a sample of the column that calibrate adds")
    build = partial(_views, call.settings, drawing.levels, drawing.bins)
    (found, warnings), outcome, below = partitioned(call).reduce(build, call.columns)
    drawing.allow(found.families.n)
    warn_all(warnings)
    fit = outcome.fit
    return found.families, look_at(
        fit,
        fit.observed,
        bar_ends(fit, drawing.bins),
        below,
        outcome.problems,
        found,
        drawing,
    )


def _views(
    settings: Settings, levels: Levels, bins: int | None, reader: Reader, graph: Graph
) -> TaskKey:
    family_counts, outcome, found = _summary_tasks(settings, levels, reader, graph)
    ends = graph.add(partial(_bar_ends, bins), outcome)
    count = partial(_count_bars, reader, settings)
    below = graph.add_up([graph.add(count, part, family_counts, ends) for part in graph.parts])
    return graph.add(_together, found, outcome, below)


def _bar_ends(bins: int | None, outcome: Outcome) -> Floats:
    return bar_ends(outcome.fit, bins)


def _count_bars(
    reader: Reader,
    settings: Settings,
    part: pd.DataFrame,
    family_counts: FamilyCounts,
    ends: Floats,
) -> Floats:
    return family_counts.prepare(reader(part), settings).tests.sample.count(ends)


def _together(*results: object) -> tuple[object, ...]:
    return results


def _count(
    reader: Reader,
    settings: Settings,
    levels: Levels,
    part: pd.DataFrame,
    family_counts: FamilyCounts,
    fitted: tuple[Model, Floats],
) -> Totals:
    model, ratio = fitted
    intake = family_counts.prepare(reader(part), settings)
    return model.totals(intake.listed(ratio, levels.significance), levels)


def _summarise(
    levels: Levels, family_counts: FamilyCounts, outcome: Outcome, totals: Totals
) -> tuple[Summary, Recorded]:
    summary = summarise(family_counts.families, outcome.fit, outcome.problems, totals, levels)
    return summary, outcome.warnings
