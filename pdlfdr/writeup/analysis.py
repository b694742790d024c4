"""Run all that a report's options call for, and keep the results without the data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, comparing, effects, source
from pdlfdr.api.options import taken_by
from pdlfdr.containers import keys
from pdlfdr.containers.families import Families
from pdlfdr.containers.vectors import is_numeric
from pdlfdr.engine.call import Settings
from pdlfdr.engine.effect_views import EffectsView
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.summary import Summary
from pdlfdr.engine.views import Drawing, View
from pdlfdr.inputs.statistics import ARGUMENTS, is_signed
from pdlfdr.messages import NullWarning, WarningCollector
from pdlfdr.plot import _diagram, _selection
from pdlfdr.stats.models.base import Levels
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
    source: source.Source  # without its p-values and options
    p_name: Hashable
    is_text: bool  # whether the p-values were typed
    clusters: list[Hashable]  # their names, with None for one that has none
    shown: tuple[int, ...]  # the families that get figures of their own
    views: list[View]
    cautions: list[Caution] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    without_covariates: int | None = None  # the discoveries
    differences: dict[str, pd.DataFrame] = field(default_factory=dict)  # by their column
    diagrams: list[_diagram.Diagram] = field(default_factory=list)
    ratios: _selection.Ratios | None = None
    nulls: Nulls | None = None
    rates: pd.DataFrame | None = None  # those of replicability, without the keys
    has_signs: bool = True  # whether those rest on the signs too
    effects: list[EffectsView | None] = field(default_factory=list)

    @property
    def families(self) -> Families:
        return self.summary.families

    @property
    def table(self) -> pd.DataFrame:
        return self.summary.table

    @property
    def confidence(self) -> float:
        assert self.levels.confidence is not None  # ``report`` fills in the default
        return self.levels.confidence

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
        return self.levels.significance > (self.settings.reporting.selection_at or 1)

    @property
    def two_sided(self) -> str:
        """The results that the rates of signs and sizes are about, whatever ``significance`` is."""
        return f"a two-sided p ≤ {min(0.05, self.settings.reporting.selected_below or 1):g}"

    @property
    def verdicts(self) -> pd.DataFrame:
        """On the local FDR's calibration, by the position of each family that has one."""
        rows = [one.measures for one in self.diagrams if one.measures is not None]
        if not rows:
            return pd.DataFrame(columns=["verdict", "notes", "calibration_p"])
        return pd.concat(rows, ignore_index=True).dropna(subset="calibration_p")


def analyse(
    data: Data, p: Spec, levels: Levels, cluster: Keys, options: Mapping[str, Any]
) -> Analysis:
    heard = Findings()
    with heard.listen():
        given = source.of(data, p, options, levels.confidence)
        own = taken_by("FitOptions", given.options)
        backend, call = calls.begin(data, given.p, own, cluster)
        calls.warn_of_refit(data, given.p, own)
        summary = backend.both_readings(call, levels)
    n_tests = summary.table["n_tests"].to_numpy()
    if not n_tests.any():
        raise ValueError("There is nothing to report: no row has a p-value and a family.")
    largest = np.argsort(-n_tests, kind="stable")[:_MOST_HISTOGRAMS]
    shown = tuple(sorted(int(g) for g in largest if n_tests[g]))
    with WarningCollector(silent=True):
        views = backend.views(call, Drawing(levels, _any_number, only=shown))[1]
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
    parts = _Parts(data, given.p, own | {"cluster": cluster}, result, heard)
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
    return result


def _any_number(n_families: int) -> None:
    """A report draws some of the families, however many there are."""


@dataclass
class _Parts:
    """The parts beside the summary. Each adds its results, if the options call for it."""

    data: Data
    p: Spec
    options: dict[str, Any]  # those of a fit to the p-values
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
            backend, call = calls.begin(self.data, self.p, plain)
            table = backend.summary(call, Levels(self.result.levels.alpha)).table
        self.result.without_covariates = int(table["n_discoveries"].sum())

    def differences(self) -> None:
        result = self.result
        levels = result.levels
        for column in ("fdr_significant", "cautious_fdr"):
            if column not in result.table or result.table[column].count() < 2:
                continue
            with self._optional("the differences between families"), self.heard.listen():
                table = comparing.differences(
                    self.data, self.p, column=column, significance=levels.significance,
                    confidence=result.confidence, **self.options,
                )  # fmt: skip
                if table["difference"].count():
                    result.differences[column] = table.iloc[:, -5:]
        result.left_out = list(dict.fromkeys(result.left_out))

    def calibration(self) -> None:
        if self.result.families.n > _MOST_CHECKED:
            return
        options = self.options | {"score": "local_fdr"}
        confidence = self.result.confidence
        with self._optional("the check of calibration"), WarningCollector(silent=True):
            _, found = _diagram.load(self.data, self.p, options, confidence, _any_number)
            self.result.diagrams = found

    def selection(self) -> None:
        result = self.result
        # With covariates, each ratio would take a slow fit.
        if "cautious_fdr" not in result.table or not self._is_few or result.summary.codings:
            return
        levels = result.levels
        options = {name: v for name, v in self.options.items() if name != "selection_ratio"}
        options |= {"significance": levels.significance, "confidence": levels.confidence}
        result.ratios = _selection.across_ratios(self.data, self.p, result.table, None, options)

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
            if options.get("alternative", "two-sided") != "two-sided":
                raise ValueError("Their rates are those of two-sided tests.")
            with self.heard.listen():
                table = effects.replicability(self.data, p, cluster=self.options["cluster"], **own)
            self.result.rates = table.iloc[:, -15:]
            self.result.has_signs = has_signs and options.get("signed", True)
            if self._is_few:
                with WarningCollector(silent=True):
                    backend, call = calls.begin_with_effects(self.data, p, own)
                    drawing = Drawing(Levels(SURE), _any_number)
                    self.result.effects = backend.effect_views(call, drawing)[1]

    def null(self, options: Mapping[str, Any]) -> None:
        how = self.result.source.how
        if how is None or not self._is_few or not (how.fits_null or self.heard.has(NullWarning)):
            return
        if is_signed(self.result.source.statistics):
            own = taken_by("StatisticOptions", options) | {"confidence": how.level}
            with WarningCollector(silent=True):
                backend, call, how = calls.begin_with_statistics(self.data, own, fitted=True)
                self.result.nulls = backend.null(call, how)
