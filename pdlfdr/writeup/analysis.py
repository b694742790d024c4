"""Run all that a report's options call for, and keep the results without the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.between_families import for_column
from pdlfdr.api.effects import with_distributions
from pdlfdr.api.options import taken_by
from pdlfdr.api.scores import diagrams_of
from pdlfdr.containers import keys
from pdlfdr.containers.families import Families
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.assessment.diagram_views import Diagram
from pdlfdr.engine.between_families import DIFFERENCE, ComparedColumn, differences
from pdlfdr.engine.call import Call, Settings
from pdlfdr.engine.effect_views import EffectsView
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import AcrossRatios, Summary
from pdlfdr.engine.views import Drawing, View
from pdlfdr.inputs.statistics import ARGUMENTS, is_signed
from pdlfdr.messages import (
    GuessworkWarning,
    NullWarning,
    StepWarning,
    TailWarning,
    WarningCollector,
)
from pdlfdr.stats.checks.finding import FEWEST
from pdlfdr.stats.models.method import Description
from pdlfdr.stats.models.model import CONFIDENCE, Levels
from pdlfdr.writeup import findings
from pdlfdr.writeup.findings import Caution, Findings

# These three limit the length of the page and its time, and change no number.
MOST_IN_FULL = 3  # up to so many families get every figure
_MOST_HISTOGRAMS = 6  # of more families, the largest get a histogram
_MOST_CHECKED = 2000  # the calibration of more families is not checked
SURE = 0.1  # the local false sign rate at which a sign is sure, as in plot.effects


@dataclass
class Analysis:
    """The results. A part that was not run is None or empty."""

    levels: Levels
    settings: Settings
    summary: Summary
    source: source.PValueSource  # without its p-values and options
    p_name: Hashable
    is_text: bool  # whether the p-values were typed
    clusters: list[Hashable]  # their names, with None for one that has none
    shown: tuple[int, ...]  # the families that get figures of their own
    views: list[View]
    weights: str | None = None  # in words, if the tests are weighted
    cautions: list[Caution] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    without_covariates: int | None = None  # the discoveries
    differences: dict[str, pd.DataFrame] = field(default_factory=dict)  # by their column
    diagrams: list[Diagram] = field(default_factory=list)
    # For the families that are shown: their fit of selection, if it was declared or found.
    selected: list[View] = field(default_factory=list)
    is_uncompared: bool = False  # whether a finding on selection rules out the differences
    ratios: AcrossRatios | None = None
    nulls: Nulls | None = None
    rates: pd.DataFrame | None = None  # those of replicability, without the keys
    pooled: pd.DataFrame | None = None  # an EffectModel's summary, for a small table of estimates
    of_effects: Description | None = None  # the model behind those
    effects: list[EffectsView | None] = field(default_factory=list)

    @property
    def families(self) -> Families:
        return self.summary.families

    @property
    def table(self) -> pd.DataFrame:
        return self.summary.table

    @property
    def confidence(self) -> float:
        return self.levels.confidence or CONFIDENCE

    @property
    def level(self) -> str:
        """That of the intervals."""
        return f"{100 * self.confidence:g}%"

    @property
    def significance(self) -> float:
        """The largest p-value among the significant tests, of which a cut may leave fewer."""
        return min(self.levels.significance, self.settings.reporting.selected_below or 1)

    @property
    def counts_unreported(self) -> bool:
        """Whether the false share is that of more tests than are in the table."""
        is_gradual = "selection_width" in self.table and any(self.table["selection_width"] > 0)
        return is_gradual or self.levels.significance > (self.settings.reporting.selection_at or 1)

    @property
    def is_meta_analysis(self) -> bool:
        """Whether the families are so small that their pooled effects are what there is to say."""
        return bool(1 < self.table["n_tests"].max() < FEWEST)

    @property
    def two_sided(self) -> str:
        """The results that the rates of signs and sizes are about, whatever ``significance`` is."""
        return f"a two-sided p ≤ {min(0.05, self.settings.reporting.selected_below or 1):g}"

    @property
    def verdicts(self) -> pd.DataFrame:
        """On the local FDR's calibration, by the position of each family that has one."""
        rows = [one.measures for one in self.diagrams if one.measures is not None]
        if not rows:
            return pd.DataFrame(columns=["fails", "notes", "calibration_p"])
        return pd.concat(rows, ignore_index=True).dropna(subset="calibration_p")


def analyse(
    data: Data, p: Spec, levels: Levels, cluster: Keys, options: Mapping[str, Any]
) -> Analysis:
    heard = Findings()
    with heard.listen():
        given = source.of(data, p, options, levels.confidence)
        own = taken_by("FitOptions", given.options)
        backend, call = source.begin(data, given.p, own, cluster)
        source.warn_of_refit(data, given.p, own)
        backend = backend.keeping(call)
        summary = backend.both_readings(call, levels)
    n_tests = summary.table["n_tests"].to_numpy()
    if not n_tests.any():
        raise ValueError("There is nothing to report: no row has a p-value and a family.")
    largest = np.argsort(-n_tests, kind="stable")[:_MOST_HISTOGRAMS]
    shown = tuple(sorted(int(g) for g in largest if n_tests[g]))
    with WarningCollector(silent=True):
        views = backend.views(call, Drawing(levels, only=shown))[1]
    specs = keys.several(call.table, cluster)
    result = Analysis(
        levels,
        call.settings,
        summary,
        given._replace(p=None, options={}),
        call.p_name,
        not is_numeric(call.columns.values),
        [spec if call.table.is_name(spec) else getattr(spec, "name", None) for spec in specs],
        shown,
        views,
    )
    if (weights := own.get("weights")) is not None:
        result.weights = (
            f'"{weights}"' if call.table.is_name(weights) else "values that we supplied"
        )
    parts = _Sections(data, given.p, own | {"cluster": cluster}, backend, call, result, heard)
    with calls.sharing(
        name for name in [*options, "cluster", "confidence"] if name not in ARGUMENTS
    ):
        parts.covariates()
        parts.differences()
        parts.calibration()
        parts.selection()
        parts.effects(p, options)
        parts.null(options)
    how = given.how
    result.cautions = findings.with_remedies(
        heard.cautions(summary.families),
        {"p_lower": source.P_LOWER} if how and how.is_discrete else {},
        # Here that would not just silence a check, but take the fitted null away.
        {"null": "theoretical"} if how and how.fits_null else {},
    )
    result.cautions = findings.for_absolute_values(result.cautions)
    return result


@dataclass
class _Sections:
    """The parts beside the summary. Each adds its results, if the options call for it."""

    data: Data
    p: Spec
    options: dict[str, Any]  # those of a fit to the p-values
    backend: Backend  # which keeps that fit
    call: Call
    result: Analysis
    heard: Findings

    @property
    def _is_few(self) -> bool:
        return self.result.families.n <= MOST_IN_FULL

    @contextmanager
    def _optional(self, name: str, *refusals: type[Exception]) -> Iterator[None]:
        """A part that these data or options rule out is left out, with the reason."""
        refusals = (NotImplementedError, *refusals)
        try:
            yield
        except refusals as error:
            self.result.left_out.append(f"The report leaves out {name}. {error}")

    def covariates(self) -> None:
        if not self.result.summary.codings:
            return
        plain = self.options | {"covariates": None, "method": "smooth", "cluster": None}
        with WarningCollector(silent=True):
            backend, call = source.begin(self.data, self.p, plain)
            table = backend.summary(call, Levels(self.result.levels.alpha)).table
        self.result.without_covariates = int(table["n_discoveries"].sum())

    def differences(self) -> None:
        result = self.result
        levels = result.levels
        if self.heard.has(StepWarning) or self.heard.has(TailWarning):
            result.is_uncompared = result.table["fdr_significant"].count() > 1
            return
        for column in ("fdr_significant", "cautious_fdr"):
            if column not in result.table or result.table[column].count() < 2:
                continue
            with (
                self._optional("the differences between families", ValueError),
                self.heard.listen(),
            ):
                question = ComparedColumn(column, levels.significance, result.confidence)
                call, question = for_column(self.call, question)
                table = self.backend.on_tests(
                    call, "differences", partial(differences, question=question)
                )
                if table["difference"].count():
                    result.differences[column] = table[list(DIFFERENCE)]
        result.left_out = list(dict.fromkeys(result.left_out))
        if result.differences and self.heard.has(GuessworkWarning):
            result.differences = {}
            result.is_uncompared = True

    def calibration(self) -> None:
        if self.result.families.n > _MOST_CHECKED:
            return
        with self._optional("the check of calibration"), WarningCollector(silent=True):
            _, self.result.diagrams = diagrams_of(
                self.backend, self.call, {"score": "local_fdr"}, self.result.confidence
            )

    def selection(self) -> None:
        result = self.result
        reporting = result.settings.reporting
        if reporting.selection_at is not None:
            result.selected = result.views
        elif self.heard.has(StepWarning) and not (reporting.selected_below or reporting.has_absent):
            options = self.options | {"selection_ratio": "auto", "covariates": None}
            with WarningCollector(silent=True):
                backend, call = source.begin(self.data, self.p, options)
                drawing = Drawing(result.levels, only=result.shown)
                result.selected = backend.views(call, drawing)[1]
        # With covariates, each ratio would take a slow fit.
        if "cautious_fdr" not in result.table or not self._is_few or result.summary.codings:
            return
        result.ratios = self.backend.across_ratios(self.call, result.table, None, result.levels)

    def effects(self, p: Spec, options: Mapping[str, Any]) -> None:
        given = [name for name in ARGUMENTS if options.get(name) is not None]
        has_signs = bool(given) and is_signed(given)
        if not has_signs and options.get("signed", True):
            return
        own = taken_by("EffectOptions", options)
        own["confidence"] = self.result.confidence
        p = None if given else p if p is not None else self.result.p_name
        with self._optional("signs and sizes", ValueError):
            if options.get("controls") is not None:
                raise ValueError("They cannot be measured against controls=.")
            if options.get("weights") is not None:
                raise ValueError("Their model counts each row once, and cannot take weights=.")
            if options.get("alternative", "two-sided") != "two-sided":
                raise ValueError("Their rates are those of two-sided tests.")
            with self.heard.listen():
                backend, call = calls.begin_with_effects(self.data, p, own, self.options["cluster"])
                backend = backend.keeping(call)
                self.result.rates = backend.summary(
                    call, Levels(confidence=self.result.confidence)
                ).table
            self.result.of_effects = call.settings.estimator.method.describe()
            if "estimate" in given and own.get("signed", True) and self.result.is_meta_analysis:
                with WarningCollector(silent=True):
                    levels = Levels(confidence=self.result.confidence)
                    self.result.pooled = backend.summary(with_distributions(call), levels).table
            if self._is_few:
                with WarningCollector(silent=True):
                    self.result.effects = backend.effect_views(call, Drawing(Levels(SURE)))[1]

    def null(self, options: Mapping[str, Any]) -> None:
        how = self.result.source.how
        if how is None or not self._is_few or not (how.fits_null or self.heard.has(NullWarning)):
            return
        if is_signed(self.result.source.statistics):
            own = taken_by("StatisticOptions", options) | {"confidence": how.interval_level}
            with WarningCollector(silent=True):
                backend, call, how = calls.begin_with_statistics(self.data, own, fitted=True)
                self.result.nulls = backend.null(call, how)
