"""The one list of what a back end does, and how it is done for rows in memory."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.containers.columns import Column, Rows
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Scope
from pdlfdr.engine import nulls
from pdlfdr.engine.assessment import comparison, diagrams
from pdlfdr.engine.assessment.forecasts import Assessment, judge
from pdlfdr.engine.call import Call, Request, Scoring, Settings
from pdlfdr.engine.effect_views import EffectsView, look_at_effects
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.per_test import compute
from pdlfdr.engine.summary import Summary, checked_summary, fit_rows
from pdlfdr.engine.views import Drawing, View, bar_ends, look_at
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.base import CONFIDENCE, Fit, Levels

T = TypeVar("T")
# So many values take 128 MB, which is the size of a chunk by default in Dask.
_ONE_BLOCK = 1 << 24


def _intake(call: Call) -> Intake:
    return Intake(call.table.rows(call.columns), call.settings)


def _null_rates(rows: Rows, settings: Settings, scoring: Scoring) -> dict[str, Floats]:
    intake, forecasts, _ = judge(rows, settings, scoring)
    result = {}
    for name, item in zip(scoring.dtypes, forecasts.values(), strict=True):
        rate = np.full(len(intake.tests.x), np.nan)
        rate[item.kept] = diagrams.at_scores(item.tally, item.score, item.family, scoring)
        result[name] = intake.to_rows(rate)
    return result


class Backend:
    """Those for Dask extend this, and replace each operation that need not load the rows."""

    def columns(self, call: Call, request: Request) -> dict[str, Column]:
        """The columns that ``calibrate`` and ``add_effects`` add."""
        kernel = partial(compute, settings=call.settings, request=request)
        scope: Scope = "all" if call.reads_text else call.settings.scope
        return call.table.map(kernel, call.columns, request.dtypes, scope)

    def summary(self, call: Call, levels: Levels) -> Summary:
        """The model, and the table that describes it."""
        return checked_summary(_intake(call), levels)

    def both_readings(self, call: Call, levels: Levels) -> Summary:
        """The summary, and under a selection ratio also ``cautious_fdr``."""
        found = self.summary(call, levels)
        if call.settings.reporting.selection_at is None:
            return found
        return found.beside(self.cautious(call, levels))

    def cautious(self, call: Call, levels: Levels) -> Summary:
        """The summary of the significant results alone. Warnings are about the other reading."""
        levels = Levels(levels.alpha, levels.significance, levels.confidence or CONFIDENCE)
        with WarningCollector(silent=True):
            found = self.summary(
                call._replace(settings=replace(call.settings.cautious, is_checked=False)), levels
            )
        if levels.significance > (call.settings.reporting.selection_at or 1):
            found.table[found.table.filter(like="fdr_significant").columns] = (
                np.nan
            )  # they end there
        return found

    def on_rows(self, call: Call, name: str, function: Callable[[Rows], T]) -> T:
        """Any small result from all the rows in memory. ``name`` is that of the operation."""
        return function(call.table.rows(call.columns))

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        """Each family's pi0."""
        intake, fit = self.fit(call)
        pi0 = fit.estimator.method.null_share(fit)
        return intake.families, np.where(intake.tests.m > 0, pi0, np.nan)

    def fit(self, call: Call) -> tuple[Intake, Fit]:
        """The tests and their checked fit."""
        intake = _intake(call)
        return intake, intake.checked_fit(ranked=False)

    def compare(
        self, call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int
    ) -> pd.DataFrame:
        """The table of ``compare``."""
        return comparison.compare(call, candidates, n_folds, seed)

    def expectation(
        self, call: Call, psi: Callable[[Floats, Floats], ArrayLike]
    ) -> tuple[Families, Floats]:
        """Each family's mean of ``psi(p, y)``, in its form linear in y."""
        intake = _intake(call)
        fit = intake.checked_fit(ranked=True)
        tests = intake.tests
        label = intake.column(fit, "pseudo_label")

        def at(y: float) -> Floats:
            return intake.evaluate(lambda t: psi(t, np.full(len(t), y)))

        base = at(0.0)
        values = base + (at(1.0) - base) * label
        weight = intake.tests.weights(fit.selection_ratio)
        total = seg.sums(
            tests.codes, values if weight is None else values * weight, tests.n_families
        )
        return intake.families.without_rows(), seg.ratio(
            total, seg.sums(tests.codes, weight, tests.n_families)
        )

    def assessment(self, call: Call, scoring: Scoring) -> Assessment:
        """The sums behind ``reliability`` and ``evaluate``."""
        intake, forecasts, found = judge(call.table.rows(call.columns), call.settings, scoring)
        diagrams.allow_for_clusters(found, intake, forecasts, scoring)
        return found

    def null_rates(self, call: Call, scoring: Scoring) -> dict[str, Column]:
        """The columns that ``assess`` adds."""
        kernel = partial(_null_rates, settings=call.settings, scoring=scoring)
        return call.table.map(kernel, call.columns, scoring.dtypes, call.settings.scope)

    def views(self, call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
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
        return found.families, look_at(fit, observed, ends, below, problems, found, drawing)

    def effect_views(
        self, call: Call, drawing: Drawing
    ) -> tuple[Families, list[EffectsView | None]]:
        """What ``plot.effects`` draws of each family."""
        intake, fit = self.fit(call)
        drawing.allow(intake.families.n)
        return intake.families.without_rows(), look_at_effects(fit, drawing.levels.alpha)

    def p_values(self, call: Call, how: Conversion) -> dict[str, Column]:
        """The columns that ``add_p_value`` adds."""
        scope: Scope = "family" if how.fits_null else "row"
        # In one block, a chunked array gets the very warnings and errors that it would in memory.
        small = getattr(call.columns.values, "size", 0) <= _ONE_BLOCK
        if call.reads_text or (small and how.null != "theoretical"):
            scope = "all"
        return call.table.map(
            partial(nulls.compute, how=how), call.columns, nulls.dtypes(how), scope
        )

    def checked_p_values(self, call: Call, how: Conversion) -> dict[str, Column]:
        """The same. Even if they are lazy, their warnings come now, and not when computed."""
        return self.p_values(call, how)

    def null(self, call: Call, how: Conversion) -> Nulls:
        """Each family's statistics and their null."""
        return nulls.fit_rows(call.table.rows(call.columns), how)
