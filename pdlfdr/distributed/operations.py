"""The back end for a Dask DataFrame. It chooses one of two routes for each call.

A call runs *in place* if all that it needs can be summed over the partitions. The rows then stay
where they are, and a family may be larger than any worker.

Any other call takes the *general route* of ``whole.py``, which moves each family to one worker.
Models of covariates, effects or selection, and splits into folds, can run in place but only
approximately. So they take the general route, which is exact, if their families are small enough.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import not_
from typing import TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.families import Families
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.distributed import assessment as assessing
from pdlfdr.distributed import estimation, nulls
from pdlfdr.distributed.graph import FrozenFrame, Graph, TaskKey
from pdlfdr.distributed.refusals import most_rows
from pdlfdr.distributed.survey import Needs, Survey, survey
from pdlfdr.distributed.table import Reader, partitioned
from pdlfdr.distributed.whole import Operation, Route
from pdlfdr.engine.assessment.forecasts import Assessment, namesake_warning
from pdlfdr.engine.call import Call, Request, Scoring, Settings
from pdlfdr.engine.effect_views import EffectsView
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import Summary, joined
from pdlfdr.engine.views import Drawing, View
from pdlfdr.messages import WarningCollector, warn_all
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.model import Levels

T = TypeVar("T")
# Such a function is given the task that holds the settings, and adds a task for each partition
# whose result is wanted.
InPlace: TypeAlias = Callable[[TaskKey, Reader, Graph, Sequence[TaskKey]], list[TaskKey]]
_IN_MEMORY = Backend()


def _needs(call: Call, reason: str = "", *, is_joint: bool = False) -> Needs:
    """Describe what a call needs. ``reason`` names an operation that can never run in place."""
    settings = call.settings
    method = settings.estimator.method
    reasons = {
        "shrink=True": method.pools and not method.passes,
        "pi0= as a function": callable(settings.estimator.pi0),
        'p_lower= or decimals="auto"': settings.reporting.ranges is not None,
        "cluster=": bool(call.columns.clusters),
        "weights=": call.columns.weights is not None,
        "This fit to text": bool(method.passes)
        and not all(map(is_numeric, [call.columns.values, *call.columns.arguments.values()])),
    }
    reason = reason or next((name for name, applies in reasons.items() if applies), "")
    return Needs(settings, most_rows(), reason, is_joint or method.pools or call.reads_text)


def _surely_stays(call: Call, needs: Needs) -> bool:
    return is_numeric(call.columns.values) and needs.is_exact_in_place and not needs.reason


def _moved(
    call: Call, needs: Needs, operation: Callable[..., T], others: Sequence[Call] = ()
) -> list[T]:
    """Return each batch's result, computed by the general route."""
    layouts = [(item.columns, item.table.groupings) for item in (call, *others)]
    frame, readers = partitioned(call).narrow(layouts)
    route = Route(readers, operation, [item.settings for item in others])
    batches, warnings = FrozenFrame(frame).compute(partial(_reduce, needs, route))
    warn_all(warnings)
    return [item.result for item in batches]


def _reduce(needs: Needs, route: Route, graph: Graph) -> TaskKey:
    return route.reduce(graph, survey(needs, route.readers[0], graph))


def _run(call: Call, needs: Needs, operation: Operation, in_place: Callable[[Call], T]) -> list[T]:
    """Return each batch's result, or a list of one result if the call runs in place."""
    if _surely_stays(call, needs):
        return [in_place(call)]
    if not needs.reason:
        surveyed: Survey = partitioned(call).reduce(partial(survey, needs), call.columns)
        if surveyed.stays():
            warn_all(surveyed.warnings)
            return [in_place(call._replace(settings=surveyed.settings))]
    return _moved(call, needs, operation)


def _on_all(call: Call, reason: str, operation: Callable[..., T], others: Sequence[Call] = ()) -> T:
    """Run an operation that needs all the families on one worker."""
    return _moved(call, _needs(call, reason, is_joint=True), operation, others)[0]


def _lazily(
    call: Call,
    needs: Needs,
    operation: Operation,
    in_place: InPlace | None,
    dtypes: Mapping[str, type],
) -> dict[str, Column]:
    table = partitioned(call)
    build = partial(_either_way, needs, operation, in_place, dtypes, table.may_vary)
    if in_place is not None and _surely_stays(call, needs):
        build = partial(_in_place, call.settings, in_place)
    return table.look_up(build, call.columns, dtypes)


def _in_place(
    settings: Settings, in_place: InPlace, reader: Reader, graph: Graph, asked: Sequence[TaskKey]
) -> list[TaskKey]:
    return in_place(graph.constant(settings), reader, graph, asked)


def _either_way(
    needs: Needs,
    operation: Operation,
    in_place: InPlace | None,
    dtypes: Mapping[str, type],
    verify: bool,
    reader: Reader,
    graph: Graph,
    asked: Sequence[TaskKey],
) -> list[TaskKey]:
    """Add the tasks of both routes. The survey of the data decides which of them run."""
    surveyed = survey(needs, reader, graph)
    route = Route([reader], operation)
    if needs.reason or in_place is None:
        return route.look_up(graph, surveyed, asked, dtypes, verify)
    stays = graph.add(Survey.stays, surveyed)
    moved = route.look_up(graph.when(graph.add(not_, stays)), surveyed, asked, dtypes, verify)
    in_place_graph = graph.when(stays)
    stayed = in_place(
        in_place_graph.add(_settings_and_warnings, surveyed), reader, in_place_graph, asked
    )
    return [graph.add(_whichever, *pair) for pair in zip(moved, stayed, strict=True)]


def _settings_and_warnings(surveyed: Survey) -> Settings:
    warn_all(surveyed.warnings)
    return surveyed.settings


def _whichever(moved: T | None, stayed: T | None) -> T | None:
    return stayed if moved is None else moved


def _assessing(
    call: Call, scoring: Scoring, *others: Scoring, is_joint: bool
) -> tuple[Call, Needs]:
    for name in call.columns.namesakes:
        namesake_warning(name)
    call = call._replace(columns=replace(call.columns, namesakes={}))
    reason = next((f'bins="{s.bins}"' for s in (scoring, *others) if isinstance(s.bins, str)), "")
    if call.columns.covariates:
        reason = "The check of a fit with covariates="
    return call, _needs(call, reason, is_joint=is_joint)._replace(has_folds=scoring.folds > 1)


def _assessments(scorings: Sequence[Scoring], call: Call) -> list[Assessment]:
    return _IN_MEMORY.assessments(call, *scorings)


def _compare(
    names: Sequence[str], n_folds: int, seed: int, call: Call, *candidates: Call
) -> pd.DataFrame:
    return _IN_MEMORY.compare(call, dict(zip(names, candidates, strict=True)), n_folds, seed)


def _by_piece(function: Callable[[Rows], object], reader: Reader, graph: Graph) -> TaskKey:
    pieces = (graph.add(partial(_on_piece, function, reader), part) for part in graph.parts)
    return graph.add(estimation.together, *pieces)


def _on_piece(function: Callable[[Rows], T], reader: Reader, part: pd.DataFrame) -> T:
    with WarningCollector(silent=True):
        return function(reader(part))


class OnPartitions(Backend):
    p_values = staticmethod(nulls.p_values)
    checked_p_values = staticmethod(nulls.checked_p_values)
    null = staticmethod(nulls.null)

    def columns(self, call: Call, request: Request) -> dict[str, Column]:
        needs = _needs(call)
        in_place = partial(estimation.columns, needs, request, partitioned(call).may_vary)
        operation = partial(_IN_MEMORY.columns, request=request)
        return _lazily(call, needs, operation, in_place, request.dtypes)

    def s_values(self, call: Call) -> dict[str, Column]:
        return _lazily(call, _needs(call, "s_value"), _IN_MEMORY.s_values, None, {"s_value": float})

    def null_rates(self, call: Call, scoring: Scoring) -> dict[str, Column]:
        call, needs = _assessing(call, scoring, is_joint=False)
        in_place = assessing.null_rates(call, scoring)
        operation = partial(_IN_MEMORY.null_rates, scoring=scoring)
        return _lazily(call, needs, operation, in_place, scoring.dtypes)

    def summary(self, call: Call, levels: Levels) -> Summary:
        operation = partial(_IN_MEMORY.summary, levels=levels)
        parts = _run(call, _needs(call), operation, partial(estimation.summary, levels=levels))
        return joined(parts) if parts[1:] else parts[0]

    def by_piece(
        self, call: Call, columns: Columns[Column], function: Callable[[Rows], T]
    ) -> list[T]:
        return list(partitioned(call).reduce(partial(_by_piece, function), columns))

    def n_families(self, call: Call) -> int:
        if not call.table.groupings:
            return 1
        needs = _needs(call, "counting")
        surveyed: Survey = partitioned(call).reduce(
            partial(survey, needs), Columns(call.columns.values)
        )
        return surveyed.families.n

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        return self.summary(call, Levels()).null_share

    def assessments(self, call: Call, *scorings: Scoring) -> list[Assessment]:
        call, needs = _assessing(call, *scorings, is_joint=True)

        def in_place(call: Call) -> list[Assessment]:
            return [assessing.assessment(call, scoring) for scoring in scorings]

        return _run(call, needs, partial(_assessments, scorings), in_place)[0]

    def views(self, call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
        needs = _needs(call, "pseudo_labels=True" * drawing.pseudo_labels, is_joint=True)
        operation = partial(_IN_MEMORY.views, drawing=drawing)
        return _run(call, needs, operation, partial(estimation.views, drawing=drawing))[0]

    def effect_views(
        self, call: Call, drawing: Drawing
    ) -> tuple[Families, list[EffectsView | None]]:
        return _on_all(call, "plot.effects", partial(_IN_MEMORY.effect_views, drawing=drawing))

    def on_tests(self, call: Call, name: str, function: Callable[[Intake], T]) -> T:
        return _on_all(call, name, partial(_IN_MEMORY.on_tests, name=name, function=function))

    def expectation(
        self, call: Call, psi: Callable[[Floats, Floats], ArrayLike]
    ) -> tuple[Families, Floats]:
        return _on_all(call, "expectation", partial(_IN_MEMORY.expectation, psi=psi))

    def compare(
        self, call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int
    ) -> pd.DataFrame:
        operation = partial(_compare, list(candidates), n_folds, seed)
        return _on_all(call, "compare", operation, list(candidates.values()))
