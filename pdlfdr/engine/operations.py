"""The one list of what a back end does, and how it is done for rows in memory."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Scope
from pdlfdr.engine import nulls
from pdlfdr.engine.assessment import cross_validation, diagrams
from pdlfdr.engine.assessment.forecasts import Assessment, judge
from pdlfdr.engine.call import Call, Request, Scoring, Settings
from pdlfdr.engine.effect_views import EffectsView, look_at_effects
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.per_test import compute, of_intake, s_values
from pdlfdr.engine.summary import AcrossRatios, Summary, by_ratio, checked_summary
from pdlfdr.engine.views import Drawing, View, bar_ends, look_at
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation.selection import LARGEST_RATIO
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import CONFIDENCE, Levels

T = TypeVar("T")
# This many values take 128 MB, which is Dask's default size for a chunk.
_ONE_BLOCK = 1 << 24


def _null_rates(rows: Rows, settings: Settings, scoring: Scoring) -> dict[str, Floats]:
    """Return each row's height on the reliability diagram, for each score."""
    intake, forecasts, assessment = next(judge(Intake(rows, settings), scoring))
    result = {}
    for column, (name, item) in zip(scoring.dtypes, forecasts.items(), strict=True):
        rate = np.full(len(intake.tests.x), np.nan)
        rate[item.kept] = diagrams.at_scores(assessment, name, item.score, item.family, scoring)
        result[column] = intake.to_rows(rate)
    return result


def _mean(fit: Fit, tests: Tests, values: Floats) -> Floats:
    """Return each family's mean of ``values``, weighted to undo any selection."""
    weight = tests.weights(fit.selection)
    return seg.ratio(tests.sums(values if weight is None else values * weight), tests.sums(weight))


class Backend:
    """The operations on rows in memory.

    The back ends for Dask extend this class. They replace each operation that can be done without
    loading all the rows.
    """

    _keeps: Settings | None = None
    _kept: Intake | None = None

    def keeping(self, call: Call) -> Self:
        """A back end whose operations on this call share one fit, if its rows are in memory."""
        backend = copy.copy(self)
        backend._keeps = call.settings
        return backend

    def _intake(self, call: Call) -> Intake:
        if call.settings is not self._keeps:
            return Intake(call.table.rows(call.columns), call.settings)
        self._kept = self._kept or Intake(call.table.rows(call.columns), call.settings)
        return self._kept

    def columns(self, call: Call, request: Request) -> dict[str, Column]:
        """The columns that ``calibrate`` and ``add_effects`` add."""
        kernel = partial(compute, settings=call.settings, request=request)
        scope: Scope = "all" if call.reads_text else call.settings.scope
        return call.table.map(kernel, call.columns, request.dtypes, scope)

    def quiet_columns(self, call: Call, request: Request) -> dict[str, Column]:
        """The same columns without their warnings, even if they are computed later elsewhere."""
        with WarningCollector(silent=True):
            if type(self) is not Backend:
                unchecked = replace(call.settings, is_checked=False)
                return self.columns(call._replace(settings=unchecked), request)
            columns = of_intake(self._intake(call), request)
            return call.table.map(lambda _: columns, call.columns, request.dtypes, "all")

    def s_values(self, call: Call) -> dict[str, Column]:
        """The column ``s_value``, from local false sign rates that are known already."""
        return call.table.map(s_values, call.columns, {"s_value": float}, "family")

    def summary(self, call: Call, levels: Levels) -> Summary:
        """The model, and the table that describes it."""
        return checked_summary(self._intake(call), levels)

    def both_readings(self, call: Call, levels: Levels) -> Summary:
        """The summary, and under a selection ratio also ``cautious_fdr``."""
        summary = self.summary(call, levels)
        if call.settings.reporting.selection_at is None:
            return summary
        return summary.beside(self.cautious(call, levels))

    def cautious(self, call: Call, levels: Levels) -> Summary:
        """Summarise the significant results alone.

        This fit gives no warnings, because the warnings describe the call's main fit.
        """
        levels = Levels(levels.alpha, levels.significance, levels.confidence or CONFIDENCE)
        with WarningCollector(silent=True):
            summary = self.summary(
                call._replace(settings=replace(call.settings.cautious, is_checked=False)), levels
            )
        if levels.significance > (call.settings.reporting.selection_at or 1):
            summary.table[summary.table.filter(like="fdr_significant").columns] = np.nan
        return summary

    def across_ratios(
        self, call: Call, chosen: pd.DataFrame, ratios: Sequence[float] | None, levels: Levels
    ) -> AcrossRatios:
        """Return the call's summary, ``chosen``, with summaries at other selection ratios.

        Without ``ratios``, seven ratios are spaced geometrically from 1 to a plausible maximum.
        """
        if ratios is None:
            largest = 1.5 * chosen["selection_ratio"].max()
            plausible = np.nan_to_num(np.fmax(chosen["selection_ratio_upper"].median(), largest))
            last_ratio = np.clip(plausible, 3, max(20, largest))
            ratios = np.minimum(np.geomspace(1, last_ratio, 7), LARGEST_RATIO).tolist()
        ratios = sorted(ratios)
        with WarningCollector(silent=True):  # Warnings are about the call's own ratio.
            settings_by_ratio = (
                replace(call.settings, ratio=ratio, is_checked=False) for ratio in ratios
            )
            summaries = [
                self.summary(call._replace(settings=settings), levels)
                for settings in settings_by_ratio
            ]
        return AcrossRatios(chosen, by_ratio(summaries, ratios))

    def on_tests(self, call: Call, name: str, function: Callable[[Intake], T]) -> T:
        """Apply a function with a small result to all the tests. ``name`` names the operation."""
        return function(self._intake(call))

    def by_piece(
        self, call: Call, columns: Columns[Column], function: Callable[[Rows], T]
    ) -> list[T]:
        """A small result from each piece of the table. In memory, that is one piece."""
        return [function(call.table.rows(columns))]

    def n_families(self, call: Call) -> int:
        """Count the families without fitting them, so that an oversized call is refused early."""
        with WarningCollector(silent=True):
            return call.table.rows(Columns(call.columns.values)).families.n

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        """Each family's pi0."""
        intake, fit = self.fit(call)
        if "prior_null" in fit.estimator.method.outputs.names:  # It varies within a family.
            return intake.families, _mean(fit, intake.tests, fit.column("prior_null"))
        return intake.families, np.where(intake.tests.m > 0, fit.pi0, np.nan)

    def fit(self, call: Call) -> tuple[Intake, Fit]:
        """The tests and their checked fit."""
        intake = self._intake(call)
        return intake, intake.checked_fit(ranked=False)

    def compare(
        self, call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int
    ) -> pd.DataFrame:
        """The table of ``compare``."""
        return cross_validation.compare(call, candidates, n_folds, seed)

    def expectation(
        self, call: Call, psi: Callable[[Floats, Floats], ArrayLike]
    ) -> tuple[Families, Floats]:
        """Estimate each family's mean of ``psi(p, y)``, where y is 1 for a true null and else 0.

        The true y is unknown, but any function of a binary y is linear in it. So each test's
        pseudo-label, which estimates y, can take its place:

            psi(p, 0) + (psi(p, 1) - psi(p, 0)) * pseudo_label

        The result is the mean of that over each family's tests, with shape (n_families,).
        """
        intake = self._intake(call)
        fit = intake.checked_fit(ranked=True)
        label = fit.column("pseudo_label")

        def at(y: float) -> Floats:
            return intake.evaluate(lambda t: psi(t, np.full(len(t), y)))

        base = at(0.0)
        return intake.families.without_rows(), _mean(
            fit, intake.tests, base + (at(1.0) - base) * label
        )

    def assessments(self, call: Call, *scorings: Scoring) -> list[Assessment]:
        """The sums behind ``reliability`` and ``evaluate``. The scorings differ only in bins."""
        assessments = []
        for scoring, judged in zip(scorings, judge(self._intake(call), *scorings), strict=True):
            diagrams.allow_for_clusters(judged.assessment, judged.intake, judged.forecasts, scoring)
            assessments.append(judged.assessment)
        return assessments

    def null_rates(self, call: Call, scoring: Scoring) -> dict[str, Column]:
        """The columns that ``assess`` adds."""
        kernel = partial(_null_rates, settings=call.settings, scoring=scoring)
        return call.table.map(kernel, call.columns, scoring.dtypes, call.settings.scope)

    def views(self, call: Call, drawing: Drawing) -> tuple[Families, list[View]]:
        """What the plots draw of each family."""
        intake = self._intake(call)
        fit, problems = intake.checked(ranked=True)
        observed = intake.tests.sample
        summary = checked_summary(intake, drawing.levels)
        ends = bar_ends(fit, drawing.bins)
        below = intake.tests.known.count(observed, ends)
        return summary.families, look_at(fit, observed, ends, below, problems, summary, drawing)

    def effect_views(
        self, call: Call, drawing: Drawing
    ) -> tuple[Families, list[EffectsView | None]]:
        """What ``plot.effects`` draws of each family."""
        intake, fit = self.fit(call)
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
        """Return the columns of ``p_values``, and warn at once even if the columns are lazy."""
        return self.p_values(call, how)

    def null(self, call: Call, how: Conversion) -> Nulls:
        """Each family's statistics and their null."""
        return nulls.fit_rows(call.table.rows(call.columns), how)
