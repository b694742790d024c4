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
from pdlfdr.engine.between_families import DIFFERENCE, differences
from pdlfdr.engine.call import Call, Request, Settings
from pdlfdr.engine.checks.dependence import NarrowIntervals
from pdlfdr.engine.compared_estimates import ComparedColumn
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

# The next three constants limit the page's length and running time. They change no result.
MOST_IN_FULL = 3  # With at most this many families, each family gets every figure.
_MOST_HISTOGRAMS = 6  # Only this many of the largest families get a histogram.
_MOST_CHECKED = 2000  # Calibration is not checked if there are more families than this.
# Calibration is tested at this level, as the other checks of a model are in checks/table.py.
_CHECK_LEVEL = 0.01
# The test of calibration counts as powerless if noise alone could give a calibration error larger
# than this. The value is a round figure.
_LARGEST_UNSEEN = 0.4
# A sign counts as known if its local false sign rate is at most this, as in plot.effects.
SURE = 0.1


@dataclass
class Analysis:
    """An analysis holds all of a report's results. A section that was not run is None or empty."""

    levels: Levels
    settings: Settings
    summary: Summary
    source: source.PValueSource  # The p-values and options are removed from this record.
    p_name: Hashable
    is_text: bool  # This says whether the p-values were given as text.
    clusters: list[Hashable]  # These are the names of the cluster columns, or None if unnamed.
    shown: tuple[int, ...]  # These families get figures of their own.
    views: list[View]
    results: Results | None = None
    # This says whether the standard errors were moderated, and is None if that is not known.
    is_moderated: bool | None = False
    weights: str | None = None  # This describes the weights in words, if there are any.
    cautions: list[Caution] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    # This is the number of discoveries that a fit without the covariates makes.
    without_covariates: int | None = None
    # Each table of differences is stored under the name of the rate that it compares.
    differences: dict[str, pd.DataFrame] = field(default_factory=dict)
    diagrams: list[Diagram] = field(default_factory=list)
    # These are the shown families' fits of selective reporting, if it was declared or detected.
    selected: list[View] = field(default_factory=list)
    # This is True if a finding, such as selective reporting, rules out comparing the families.
    is_uncompared: bool = False
    ratios: AcrossRatios | None = None
    nulls: Nulls | None = None
    rates: pd.DataFrame | None = None  # This is the table of ``replicability``, without the keys.
    # For a small table of estimates, this is the summary of an EffectModel.
    pooled: pd.DataFrame | None = None
    # This describes the model behind ``rates`` and ``pooled``.
    of_effects: Description | None = None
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
        """The confidence level of the intervals as text, such as "95%"."""
        return f"{100 * self.confidence:g}%"

    @property
    def significance(self) -> float:
        """The largest p-value that counts as significant, or ``selected_below`` if smaller."""
        return min(self.levels.significance, self.settings.reporting.selected_below or 1)

    @property
    def counts_unreported(self) -> bool:
        """Whether the share of false positives also counts tests that were never reported."""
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
        """Whether the families are so small that the report leads with their pooled effects."""
        return bool(1 < self.table["n_tests"].max() < FEWEST)

    @property
    def two_sided(self) -> str:
        """The words for the results that the rates of signs and sizes describe.

        Those rates always use a two-sided level of 0.05, whatever ``significance`` is.
        """
        return f"a two-sided p ≤ {min(0.05, self.settings.reporting.selected_below or 1):g}"

    @property
    def verdicts(self) -> pd.DataFrame:
        """The results of the test of the local FDR's calibration, indexed by family number.

        A family is left out if it passed a test that had too little power to fail it.
        """
        rows = [diagram.measures for diagram in self.diagrams if diagram.measures is not None]
        if not rows:
            return pd.DataFrame(columns=["fails", "notes", "calibration_p"])
        verdicts = pd.concat(rows, ignore_index=True).dropna(subset="calibration_p")
        if isinstance(self.settings.estimator.pi0, float):
            # A user may fix pi0 above its true value, to be safe. The pseudo-labels of large
            # p-values then exceed 1, so a miscalibration near 1 is not counted as a failure.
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
    """Fit the data, run each section of the report, and return the results and the findings."""
    collector = Findings()
    with collector.listen():
        p_source = source.of(data, p, options, levels.confidence)
        fit_options = taken_by("FitOptions", p_source.options)
        backend, call = source.begin(data, p_source.p, fit_options, cluster)
        source.warn_of_refit(data, p_source.p, fit_options)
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
    analysis = Analysis(
        levels,
        call.settings,
        summary,
        p_source._replace(p=None, options={}),
        call.p_name,
        not is_numeric(call.columns.values),
        [spec if call.table.is_name(spec) else getattr(spec, "name", None) for spec in specs],
        shown,
        views,
    )
    if (weights := fit_options.get("weights")) is not None:
        analysis.weights = (
            f'"{weights}"' if call.table.is_name(weights) else "values that we supplied"
        )
    runner = _Sections(
        data, p_source.p, fit_options | {"cluster": cluster}, backend, call, analysis, collector
    )
    with calls.sharing(
        name for name in [*options, "cluster", "confidence"] if name not in ARGUMENTS
    ):
        sections: list[Callable[[], None]] = [
            runner.covariates,
            runner.differences,
            runner.calibration,
            runner.selection,
            partial(runner.effects, p, options),
            partial(runner.null, options),
            partial(runner.results, label, options),
        ]
        for section in with_progress(sections, "report"):
            section()
    analysis.cautions = findings.with_remedies(collector.cautions(summary.families), p_source.how)
    if analysis.is_miscalibrated:
        failed = analysis.verdicts.query("fails")["notes"]
        advice = {cast(int, g): Advice(f"the local FDR is {note}") for g, note in failed.items()}
        analysis.cautions.append(Caution(ScoreWarning, advice))
    return analysis


@dataclass
class _Sections:
    """Each public method runs one section of the report, if the options call for it.

    The methods store their results in ``result``, and their findings in ``heard``.
    """

    data: Data
    p: Spec
    options: dict[str, Any]  # These are the options of the fit to the p-values.
    backend: Backend  # This back end caches the fit, so that the sections can share it.
    call: Call
    result: Analysis
    heard: Findings
    # This holds each test's posterior mean effect, once ``effects`` has run.
    shrunken: dict[str, Column] = field(default_factory=dict)

    @property
    def _is_few(self) -> bool:
        return self.result.families.n <= MOST_IN_FULL

    @property
    def _is_dependent(self) -> bool:
        """Whether there is correlated noise that the intervals do not allow for."""
        return self.heard.has(DependenceWarning) or self.heard.has_check(NarrowIntervals)

    @contextmanager
    def _optional(self, name: str, *refusals: type[Exception]) -> Iterator[None]:
        """Leave a section out, and record why, if the data or the options rule it out."""
        refusals = (NotImplementedError, *refusals)
        try:
            yield
        except refusals as error:
            self.result.left_out.append(f"The report leaves out {name}. {error}")

    def covariates(self) -> None:
        """Count the discoveries of a fit without the covariates, for comparison."""
        if not self.result.summary.codings:
            return
        without_covariates = self.options | {
            "covariates": None,
            "method": "smooth",
            "cluster": None,
        }
        with WarningCollector(silent=True):
            backend, call = source.begin(self.data, self.p, without_covariates)
            table = backend.summary(call, Levels(self.result.levels.alpha)).table
        self.result.without_covariates = int(table["n_discoveries"].sum())

    def differences(self) -> None:
        """Compare the families' shares of false positives, unless a finding could mislead that."""
        analysis = self.result
        levels = analysis.levels
        if self.heard.has(StepWarning) or self.heard.has(TailWarning) or self._is_dependent:
            analysis.is_uncompared = analysis.table["fdr_significant"].count() > 1
            return
        for column in ("fdr_significant", "cautious_fdr"):
            if column not in analysis.table or analysis.table[column].count() < 2:
                continue
            with (
                self._optional("the differences between families", ValueError),
                self.heard.listen(),
            ):
                question = ComparedColumn(column, levels.significance, analysis.confidence)
                call = for_column(self.call, question)
                table = self.backend.on_tests(
                    call, "differences", partial(differences, question=question)
                )
                if table["difference"].count():
                    analysis.differences[column] = table[list(DIFFERENCE)]
        analysis.left_out = list(dict.fromkeys(analysis.left_out))
        if analysis.differences and self.heard.has(GuessworkWarning):
            analysis.differences = {}
            analysis.is_uncompared = True

    def calibration(self) -> None:
        """Test the local FDR's calibration on held-out tests, unless the tests are dependent."""
        if self.result.families.n > _MOST_CHECKED or self._is_dependent:
            return
        with self._optional("the check of calibration"), WarningCollector(silent=True):
            _, self.result.diagrams = diagrams_of(
                self.backend, self.call, {"score": "local_fdr"}, 1 - _CHECK_LEVEL
            )

    def selection(self) -> None:
        """Fit selective reporting for the figures, and repeat the summary at other ratios."""
        analysis = self.result
        reporting = analysis.settings.reporting
        if reporting.selection_at is not None:
            analysis.selected = analysis.views
        elif self.heard.has(StepWarning) and not (reporting.selected_below or reporting.has_absent):
            options = self.options | {"selection_ratio": "auto", "covariates": None}
            with WarningCollector(silent=True):
                backend, call = source.begin(self.data, self.p, options)
                drawing = Drawing(analysis.levels, only=analysis.shown)
                analysis.selected = backend.views(call, drawing)[1]
        # With covariates, each ratio would take a slow fit.
        if "cautious_fdr" not in analysis.table or not self._is_few or analysis.summary.codings:
            return
        analysis.ratios = self.backend.across_ratios(
            self.call, analysis.table, None, analysis.levels
        )

    def effects(self, p: Spec, options: Mapping[str, Any]) -> None:
        """Fit the true effects, if the statistics have signs or ``signed=False`` was passed."""
        statistic_names = [name for name in ARGUMENTS if options.get(name) is not None]
        has_signs = bool(statistic_names) and is_signed(statistic_names)
        if not has_signs and options.get("signed", True):
            return
        effect_options = taken_by("EffectOptions", options)
        effect_options["confidence"] = self.result.confidence
        levels = Levels(confidence=self.result.confidence)
        p = None if statistic_names else p if p is not None else self.result.p_name
        with self._optional("signs and sizes", ValueError):
            if options.get("controls") is not None:
                raise ValueError("They cannot be measured against controls=.")
            if options.get("weights") is not None:
                raise ValueError("Their model counts each row once, and cannot take weights=.")
            if options.get("alternative", "two-sided") != "two-sided":
                raise ValueError("Their rates are those of two-sided tests.")
            with self.heard.listen():
                backend, call = calls.begin_with_effects(
                    self.data, p, effect_options, self.options["cluster"]
                )
                backend = backend.keeping(call)
                fitted = backend.summary(call, levels)
            self.result.rates = fitted.table
            if isinstance(fitted.model, Effects):
                self.result.is_moderated = bool(len(fitted.model.fitted.variances.design))
            elif {"estimate", "df"} <= {*statistic_names} and options.get("moderate") is not False:
                self.result.is_moderated = None
            if has_signs:
                self.shrunken = backend.quiet_columns(call, Request(("posterior_mean",)))
            self.result.of_effects = call.settings.estimator.method.describe()
            if (
                "estimate" in statistic_names
                and effect_options.get("signed", True)
                and self.result.is_meta_analysis
            ):
                with WarningCollector(silent=True):
                    self.result.pooled = backend.summary(with_distributions(call), levels).table
            if self._is_few:
                with WarningCollector(silent=True):
                    self.result.effects = backend.effect_views(call, Drawing(Levels(SURE)))[1]

    def results(self, label: Spec, options: Mapping[str, Any]) -> None:
        """Collect the strongest results, the counts of adjusted p-values, and any map."""
        table = self.call.table
        statistic_names = (
            name for name in ("estimate", "z", "t", "r") if options.get(name) is not None
        )
        raw_statistic = {
            name: calls.column_or_constant(table, options[name], name)
            for name in islice(statistic_names, 1)
        }
        pi0 = self.result.table["pi0"].item() if self.result.families.n == 1 else None
        is_by_p = (
            not self.result.summary.codings and self.result.settings.reporting.selection_at is None
        )
        with self._optional("the strongest results"):
            self.result.results = results.collect(
                self.backend,
                self.call,
                label,
                raw_statistic | self.shrunken,
                pi0 if is_by_p else None,
            )

    def null(self, options: Mapping[str, Any]) -> None:
        """Fit the null distribution for a figure, if it was asked for or is in doubt."""
        conversion = self.result.source.how
        if (
            conversion is None
            or not self._is_few
            or not (conversion.fits_null or self.heard.has(NullWarning))
        ):
            return
        if is_signed(self.result.source.statistics):
            statistic_options = taken_by("StatisticOptions", options) | {
                "confidence": conversion.interval_level
            }
            with WarningCollector(silent=True):
                backend, call, conversion = calls.begin_with_statistics(
                    self.data, statistic_options, fitted=True
                )
                self.result.nulls = backend.null(call, conversion)
