"""The operations, on rows in memory. ``distributed.operations`` has the same names."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pdlfdr.containers.columns import Column, Rows
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Scope
from pdlfdr.engine import nulls
from pdlfdr.engine.assessment import diagrams
from pdlfdr.engine.assessment.comparison import compare
from pdlfdr.engine.assessment.forecasts import Assessment, judge
from pdlfdr.engine.call import Call, Levels, Request, Scoring, Settings
from pdlfdr.engine.effects import COLUMNS, Effects
from pdlfdr.engine.effects import compute as compute_effects
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.per_test import compute
from pdlfdr.engine.summary import Summary, fit_rows
from pdlfdr.engine.views import Drawing, View, bar_ends, look_at
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats

__all__ = [
    "assessment",
    "columns",
    "compare",
    "effects",
    "expectation",
    "fit_effects",
    "null",
    "null_rates",
    "null_share",
    "p_values",
    "summary",
    "views",
]


# So many values take 128 MB, which is the size of a chunk by default in Dask.
_ONE_BLOCK = 1 << 24


def _intake(call: Call) -> Intake:
    return Intake(call.table.rows(call.columns), call.settings)


def columns(call: Call, request: Request) -> dict[str, Column]:
    """The columns that ``calibrate`` adds."""
    kernel = partial(compute, settings=call.settings, request=request)
    return call.table.map(kernel, call.columns, request.dtypes, call.settings.scope)


def summary(call: Call, levels: Levels) -> Summary:
    """The curves, and the table that describes them."""
    intake = _intake(call)
    fit = intake.fit(ranked=False)
    return fit_rows(intake, fit, intake.check(fit), levels)


def null_share(call: Call) -> tuple[Families, Floats]:
    """Each family's pi0."""
    if call.columns.covariates:
        found = summary(call, Levels())
        return found.families, found.table["pi0"].to_numpy()
    intake = _intake(call)
    return intake.families, np.where(
        intake.tests.m > 0, intake.checked_fit(ranked=False).pi0, np.nan
    )


def expectation(call: Call, psi: Callable[[Floats, Floats], ArrayLike]) -> tuple[Families, Floats]:
    """Each family's mean of ``psi(p, y)``, in its form linear in y."""
    intake = _intake(call)
    fit = intake.checked_fit(ranked=True)
    tests = intake.tests
    label = intake.pseudo_labels(fit)

    def at(y: float) -> Floats:
        return intake.evaluate(lambda t: psi(t, np.full(len(t), y)))

    base = at(0.0)
    values = base + (at(1.0) - base) * label
    weight = intake.tests.weights(fit.selection_ratio)
    total = seg.sums(tests.codes, values if weight is None else values * weight, tests.n_families)
    return intake.families, seg.ratio(total, seg.sums(tests.codes, weight, tests.n_families))


def assessment(call: Call, scoring: Scoring) -> Assessment:
    """The sums behind ``reliability`` and ``evaluate``."""
    intake, forecasts, found = judge(call.table.rows(call.columns), call.settings, scoring)
    diagrams.allow_for_clusters(found, intake, forecasts, scoring)
    return found


def null_rates(call: Call, scoring: Scoring) -> dict[str, Column]:
    """The columns that ``assess`` adds."""
    kernel = partial(_null_rates, settings=call.settings, scoring=scoring)
    return call.table.map(kernel, call.columns, scoring.dtypes, call.settings.scope)


def _null_rates(rows: Rows, settings: Settings, scoring: Scoring) -> dict[str, Floats]:
    intake, forecasts, _ = judge(rows, settings, scoring)
    result = {}
    for name, item in zip(scoring.dtypes, forecasts.values(), strict=True):
        rate = np.full(len(intake.tests.x), np.nan)
        rate[item.kept] = diagrams.at_scores(item.tally, item.score, item.family, scoring)
        result[name] = intake.to_rows(rate)
    return result


def views(call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
    """What the plots draw of each family."""
    intake = _intake(call)
    drawing.allow(intake.families.n)
    fit = intake.fit(ranked=True)
    levels = drawing.levels
    problems = intake.check(fit)
    observed = intake.tests.sample
    found = fit_rows(intake, fit, problems, levels)
    ends = bar_ends(fit, drawing.bins)
    below = intake.tests.known.count(observed, ends)
    return intake.families, look_at(fit, observed, ends, below, problems, found, levels)


def p_values(call: Call, how: Conversion) -> dict[str, Column]:
    """The columns that ``add_p_value`` adds."""
    scope: Scope = "family" if how.fits_null else "row"
    # In one block, a chunked array gets exactly the warnings and errors that it would in memory.
    small = getattr(call.columns.values, "size", 0) <= _ONE_BLOCK
    if call.reads_text or (small and how.null != "theoretical"):
        scope = "all"
    return call.table.map(partial(nulls.compute, how=how), call.columns, nulls.dtypes(how), scope)


def null(call: Call, how: Conversion) -> nulls.Nulls:
    """Each family's statistics and their null."""
    return nulls.fit_rows(call.table.rows(call.columns), how)


def effects(call: Call, how: Conversion) -> dict[str, Column]:
    """The columns that ``add_effects`` adds."""
    kernel = partial(compute_effects, settings=call.settings, how=how)
    return call.table.map(kernel, call.columns, COLUMNS, "all" if call.reads_text else "family")


def fit_effects(call: Call, how: Conversion) -> Effects:
    """Each test's posterior, for a table or a plot."""
    return Effects(call.table.rows(call.columns), call.settings, how)
