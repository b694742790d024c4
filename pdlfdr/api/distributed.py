"""Estimates on a Dask table. They run the same statistics as in memory, on digests and slabs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.api import notes, per_test
from pdlfdr.api.per_family import Counts, Fitted, Inflation, summarise
from pdlfdr.api.per_test import RANKED, Request
from pdlfdr.api.settings import Call, Levels, Settings
from pdlfdr.api.survey import Census, Survey, add_up, task
from pdlfdr.containers.table import Column, Rows
from pdlfdr.messages import Ledger, warn_all
from pdlfdr.stats import slabs
from pdlfdr.stats.curves import Model
from pdlfdr.stats.fitting import Fit
from pdlfdr.stats.observed import Observed
from pdlfdr.stats.sample import Sample
from pdlfdr.stats.segments import Bools, Floats
from pdlfdr.stats.slabs import Piece


@dataclass(frozen=True)
class Outcome:
    """The fit of all the tests, and the warnings that are owed."""

    fit: Fit
    problems: dict[str, Bools]
    warnings: Mapping[str, str]

    @classmethod
    def of(cls, settings: Settings, census: Census, digests: list[Sample]) -> Outcome:
        fit = Fit(digests[0], settings.recipe)
        with Ledger(silent=True) as warnings:
            problems = notes.serious(fit, settings.scale)
            notes.report(problems, fit, census.families)
        return cls(fit, problems, {**census.warnings, **warnings})


def _model(outcome: Outcome) -> Model:
    return outcome.fit.model


def _model_and_warnings(outcome: Outcome) -> Model:
    warn_all(outcome.warnings)
    return outcome.fit.model


def columns(call: Call, request: Request) -> dict[str, Column]:
    """The requested columns, lazily. Their warnings come when they are computed."""
    import dask.dataframe as dd

    survey = Survey(call, screened=not request.ranked)
    outcome = task(partial(Outcome.of, call.settings))(survey.census, survey.digests)
    model = task(_model_and_warnings)(outcome)
    shared = [survey.census, model]
    if request.ranked:
        answer = task(partial(_answer, request.ranked), len(survey.parts))
        answers = [
            list(answer(slab, survey.digests, model, *pieces))
            for slab, pieces in zip(survey.slabs, zip(*survey.pieces, strict=True), strict=True)
        ]
        gathered = [task(gather)(*own) for own in zip(*answers, strict=True)]
        meta = pd.DataFrame(columns=request.ranked, dtype=float)
        shared.append(dd.from_delayed(gathered, meta, verify_meta=False))
    kernel = partial(_finish, call.settings, request)
    return survey.table.map_with(kernel, call.columns, request.dtypes, shared)


def _answer(
    names: list[str], slab: list[Sample], digests: list[Sample], model: Model, *pieces: list[Piece]
) -> list[dict[str, Floats]]:
    """The ranked columns for the points that each partition sent to this slab."""
    sample = slabs.in_context(slab[0], digests[0])
    values = {name: RANKED[name](sample, model.pi0) for name in names}
    positions = (sample.locate(piece.x, piece.family) for (piece,) in pieces)
    return [{name: column[at] for name, column in values.items()} for at in positions]


def gather(*answers: Mapping[str, Floats]) -> pd.DataFrame:
    """One partition's answers from every slab: a row for each of its distinct points."""
    joined = {name: np.concatenate([one[name] for one in answers]) for name in answers[0]}
    return pd.DataFrame(joined, copy=False)


def from_distinct(tests: Observed, values: Any) -> Floats:
    """One value per test, from one per distinct point."""
    points = tests.sample.distinct()
    if len(values) != len(points.x):
        raise ValueError("A partition changed between two reads. Call .persist() on the data.")
    if points is not tests.sample:
        values = np.repeat(values, points.weights().astype(np.intp))
    return tests.from_points(np.asarray(values))


def _finish(
    settings: Settings, request: Request, rows: Rows, census: Census, model: Model, *answers: Any
) -> dict[str, Any]:
    prepared = census.prepare(rows, settings)
    ranked = {name: from_distinct(prepared.tests, answers[0][name]) for name in request.ranked}
    return per_test.finish(prepared, model if request.needs_curve else None, ranked, request)


def fitted(call: Call, levels: Levels) -> Fitted:
    """Compute the curves and the summary."""
    survey, settings = Survey(call, screened=True), call.settings
    outcome = task(partial(Outcome.of, settings))(survey.census, survey.digests)
    model = task(_model)(outcome)
    count = task(partial(_count, survey.reader, settings, levels))
    counts = add_up([count(part, survey.census, model) for part in survey.parts])
    summary = task(partial(_summarise, settings, levels))(survey.census, outcome, counts)
    result: Fitted
    result, warnings = summary.compute()
    warn_all(warnings)
    return result


def _count(
    reader: Any,
    settings: Settings,
    levels: Levels,
    part: pd.DataFrame,
    census: Census,
    model: Model,
) -> Counts:
    return Counts.of(census.prepare(reader(part), settings), model, levels)


def _summarise(
    settings: Settings, levels: Levels, census: Census, outcome: Outcome, counts: Counts
) -> tuple[Fitted, Mapping[str, str]]:
    table = summarise(outcome.fit, outcome.problems, counts, settings, levels, Inflation())
    return Fitted(census.families, outcome.fit.model, table), outcome.warnings
