"""Run all that a report's options call for, and keep the results without the data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice
from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.between_families import for_column
from pdlfdr.api.effects import with_distributions
from pdlfdr.api.options import taken_by
from pdlfdr.api.scores import diagrams_of
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column
from pdlfdr.containers.families import Families
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.assessment.diagram_views import Diagram
from pdlfdr.engine.assessment.measures import Verdict
from pdlfdr.engine.between_families import DIFFERENCE, ComparedColumn, differences
from pdlfdr.engine.call import Call, Request, Settings
from pdlfdr.engine.checks.dependence import NarrowIntervals
from pdlfdr.engine.effect_views import EffectsView
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import AcrossRatios, Summary
from pdlfdr.engine.views import Drawing, View
from pdlfdr.inputs.statistics import ARGUMENTS, is_signed
from pdlfdr.messages import (
    DependenceWarning,
    GuessworkWarning,
    NullWarning,
    ScoreWarning,
    StepWarning,
    TailWarning,
    WarningCollector,
    with_progress,
)
from pdlfdr.stats.checks.finding import FEWEST
from pdlfdr.stats.models.effects import Effects
from pdlfdr.stats.models.method import Description
from pdlfdr.stats.models.model import CONFIDENCE, Levels
from pdlfdr.writeup import findings, results
from pdlfdr.writeup.findings import Caution, Findings
from pdlfdr.writeup.results import Results

# These three limit the length of the page and its time, and change no number.
MOST_IN_FULL = 3  # up to so many families get every figure
_MOST_HISTOGRAMS = 6  # of more families, the largest get a histogram
_MOST_CHECKED = 2000  # the calibration of more families is not checked
# The level of the check of calibration: that of the other checks of a model, in checks/table.py.
_CHECK_LEVEL = 0.01
# That check has no power if a calibration error of this size could be noise. A round figure.
_LARGEST_UNSEEN = 0.4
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
    results: Results | None = None
    is_moderated: bool | None = False  # the standard errors; None where that is not known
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
    def ends_too_soon(self) -> bool:
        """Whether a list of the top hits ends before the significant tests do."""
        return self.settings.reporting.has_absent and bool(
            self.table["fdr_significant"].isna().any()
        )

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
        """On the local FDR's calibration, by the position of each family in which it had power."""
        rows = [one.measures for one in self.diagrams if one.measures is not None]
        if not rows:
            return pd.DataFrame(columns=["fails", "notes", "calibration_p"])
        verdicts = pd.concat(rows, ignore_index=True).dropna(subset="calibration_p")
        if isinstance(self.settings.estimator.pi0, float):
            # A cautious pi0 puts the labels of large p-values above 1, which is no fault.
            verdicts = verdicts.assign(
                fails=verdicts["fails"] & (verdicts["verdict"] != Verdict.NEAR_ONE)
            )
        return verdicts[verdicts["fails"] | (verdicts["ece_noise"] <= _LARGEST_UNSEEN)]

    @property
    def is_miscalibrated(self) -> bool:
        """Whether the check of calibration failed in more families than chance would explain."""
        from scipy.special import bdtrc

        verdicts = self.verdicts
        n_failed = int(verdicts["fails"].sum())
        chance = bdtrc(n_failed - 1, len(verdicts), _CHECK_LEVEL) if n_failed else 1
        return bool(chance <= _CHECK_LEVEL * (1 + 1e-9))


def analyse(
    data: Data, p: Spec, levels: Levels, cluster: Keys, label: Spec, options: Mapping[str, Any]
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
        sections: list[Callable[[], None]] = [
            parts.covariates,
            parts.differences,
            parts.calibration,
            parts.selection,
            partial(parts.effects, p, options),
            partial(parts.null, options),
            partial(parts.results, label, options),
        ]
        for section in with_progress(sections, "report"):
            section()
    how = given.how
    result.cautions = findings.with_remedies(
        heard.cautions(summary.families),
        {"p_lower": source.P_LOWER} if how and how.is_discrete else {},
        # Here that would not just silence a check, but take the fitted null away.
        {"null": "theoretical"} if how and how.fits_null else {},
    )
    result.cautions = findings.for_absolute_values(result.cautions)
    if result.is_miscalibrated:
        failed = result.verdicts.query("fails")["notes"]
        advice = {cast(int, g): Advice(f"the local FDR is {note}") for g, note in failed.items()}
        result.cautions.append(Caution(ScoreWarning, advice))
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
    shrunken: dict[str, Column] = field(default_factory=dict)  # each test's effect

    @property
    def _is_few(self) -> bool:
        return self.result.families.n <= MOST_IN_FULL

    @property
    def _is_dependent(self) -> bool:
        """Whether there is correlated noise that the intervals do not allow for."""
        return self.heard.has(DependenceWarning) or self.heard.has_check(NarrowIntervals)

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
        if self.heard.has(StepWarning) or self.heard.has(TailWarning) or self._is_dependent:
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
        if self.result.families.n > _MOST_CHECKED or self._is_dependent:
            return
        with self._optional("the check of calibration"), WarningCollector(silent=True):
            _, self.result.diagrams = diagrams_of(
                self.backend, self.call, {"score": "local_fdr"}, 1 - _CHECK_LEVEL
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
                fitted = backend.summary(call, Levels(confidence=self.result.confidence))
            self.result.rates = fitted.table
            if isinstance(fitted.model, Effects):
                self.result.is_moderated = bool(len(fitted.model.fitted.variances.design))
            elif {"estimate", "df"} <= {*given} and options.get("moderate") is not False:
                self.result.is_moderated = None
            if has_signs:
                with WarningCollector(silent=True):
                    self.shrunken = backend.columns(call, Request(("posterior_mean",)))
            self.result.of_effects = call.settings.estimator.method.describe()
            if "estimate" in given and own.get("signed", True) and self.result.is_meta_analysis:
                with WarningCollector(silent=True):
                    levels = Levels(confidence=self.result.confidence)
                    self.result.pooled = backend.summary(with_distributions(call), levels).table
            if self._is_few:
                with WarningCollector(silent=True):
                    self.result.effects = backend.effect_views(call, Drawing(Levels(SURE)))[1]

    def results(self, label: Spec, options: Mapping[str, Any]) -> None:
        table = self.call.table
        given = (name for name in ("estimate", "z", "t", "r") if options.get(name) is not None)
        raw = {
            name: calls.column_or_constant(table, options[name], name) for name in islice(given, 1)
        }
        pi0 = self.result.table["pi0"].item() if self.result.families.n == 1 else None
        is_by_p = (
            not self.result.summary.codings and self.result.settings.reporting.selection_at is None
        )
        with self._optional("the strongest results"):
            self.result.results = results.collect(
                self.backend, self.call, label, raw | self.shrunken, pi0 if is_by_p else None
            )

    def null(self, options: Mapping[str, Any]) -> None:
        how = self.result.source.how
        if how is None or not self._is_few or not (how.fits_null or self.heard.has(NullWarning)):
            return
        if is_signed(self.result.source.statistics):
            own = taken_by("StatisticOptions", options) | {"confidence": how.interval_level}
            with WarningCollector(silent=True):
                backend, call, how = calls.begin_with_statistics(self.data, own, fitted=True)
                self.result.nulls = backend.null(call, how)
