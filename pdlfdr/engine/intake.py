"""From a table's rows to the tests that the statistics read, and back."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pdlfdr.aliases import FunctionOfP, Vector
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, combine, factorize
from pdlfdr.engine import estimates, notes
from pdlfdr.engine.call import PerFamily, Settings
from pdlfdr.engine.checks import table as checks
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.dependence import Neighbours, field_of
from pdlfdr.engine.checks.evidence import PValues, situation_of
from pdlfdr.engine.checks.weights import Weighted
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs import entries, p_values, text
from pdlfdr.inputs.covariates import Coding
from pdlfdr.inputs.weights import read_weights
from pdlfdr.messages import SmallFamilyWarning, WarningCollector, warn
from pdlfdr.stats import screen
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import ABOVE, BELOW_CUT_OFF
from pdlfdr.stats.arrays.tests import Covariates, Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import CONFIDENCE, Levels, Listed, SummaryColumns
from pdlfdr.stats.models.observations import Censoring
from pdlfdr.stats.models.uncertainty import Uncertainty


class Intake:
    """The rows that are tests: those with a p-value, a family, and within any selection."""

    def __init__(self, rows: Rows, settings: Settings) -> None:
        self.rows = rows
        self.settings = settings
        self.families = families = rows.families
        self.nulls: Nulls | None = None  # This is set if a null was fitted to the statistics.
        self._checked: tuple[Fit, list[Problem]] | None = None
        signed = None
        if settings.conversion is None:
            reading = p_values.read(rows.columns.values, rows.labels, settings.errors)
        else:
            reading, signed, self.nulls = estimates.read(rows, settings)
        self.reading = reading
        self.field = field_of(rows, reading.value)
        x = reading.on(settings.reporting)
        ends: list[Any] | None = None
        # Under decimals="auto", this marks the rows that give p as 0, without any decimals.
        self.bare_zeros: Bools | None = None
        self.printed: Tests | None = None  # These are the tests at their printed values.
        if settings.reporting.ranges is not None:
            *ends, self.bare_zeros = p_values.read_ranges(
                reading,
                rows.columns.values,
                rows.columns.lower,
                rows.labels,
                settings.reporting,
                settings.errors,
                families.codes,
            )
            x = np.where(np.isnan(ends[0]), np.nan, x)
        keyless = families.keys is not None and families.codes.min(initial=0) < 0
        self.index: Ints | slice = slice(None)
        weight = None
        is_cut = settings.reporting.selected_below is not None
        if keyless or ends or is_cut or not reading.complete or rows.columns.weights is not None:
            valid = ~np.isnan(x)
            if keyless:
                rows.warn_keyless(valid)
                valid &= families.codes >= 0
            if rows.columns.weights is not None:
                weight = self._weights(rows.columns.weights, valid)
                valid &= ~np.isnan(weight)
                weight = weight[valid]
            self.index = np.flatnonzero(valid)
        family = seg.ONLY if families.n == 1 else families.codes[self.index]
        x = x[self.index]
        reporting = settings.reporting
        censoring = None
        if reading.below is not None and reading.above is not None:
            below = (reading.below & (reading.value == reporting.cut_off))[self.index]
            censoring = (reading.above[self.index] * ABOVE + below * BELOW_CUT_OFF).astype(np.int8)
            x = np.where(below, reporting.censoring_interval[0], x)
        self.tests = tests = Tests(x, family, families.n, reporting, censoring, weight=weight)
        if settings.n_tests is not None:
            self.tests = replace(tests, total=totals(settings.n_tests, families, tests.counts))
        if ends is not None:
            low, high = (end[self.index] for end in ends)
            if tests.known.censored is not None:
                low, high = (np.where(tests.known.censored, x, end) for end in (low, high))
            self.printed = self.tests if reporting.ranges == "printed" else None
            self.tests = replace(self.tests, x=high, lower=low)
        self.codings, covariates = read_covariates(rows, settings.codings, settings.errors)
        self.tests.covariates = covariates and covariates.take(self.index)
        self.tests.signed = signed and signed.take(self.index)
        self.tests.is_bound = None if reading.below is None else reading.below[self.index]
        if settings.estimator.method.uses_clusters and (clusters := self.clusters()) is not None:
            self.tests.clusters = clusters.code

    def _weights(self, column: Vector, is_test: Bools) -> Floats:
        """Each row's weight; NaN in a family that has no weight at all, and so gets no results."""
        families = self.families
        weight = read_weights(column, self.rows.labels, is_test)
        family = np.broadcast_to(families.codes, weight.shape)
        n_tests, total = (
            seg.sums(family[is_test], values, families.n) for values in (None, weight[is_test])
        )
        if not (is_empty := (n_tests > 0) & (total == 0)).any():
            return weight
        if families.keys is None:
            raise ValueError("weights= is 0 for every test, which leaves nothing to fit.")
        seen = f"weights= is 0 for every test in {families.describe(is_empty)}"
        warn(SmallFamilyWarning, f"{seen}, so the results are missing.", topic="weights")
        return np.where(is_empty[family], np.nan, weight)

    def _fit(self, *, ranked: bool) -> Fit:
        """Fit each family. ``ranked`` says that the tests will be sorted anyway."""
        settings = self.settings
        tests = self.tests
        # A digest, which is a compressed sample, keeps the weights of gradual selection only
        # approximately. So an estimate of selection needs every test, as a pi0 function does.
        needs_every_test = callable(settings.estimator.pi0) or settings.estimates_selection
        sample = (
            tests.sample if needs_every_test else screen.sample_for_curves(tests, ranked=ranked)
        )
        selection = given_selection(settings, self.families, tests.counts)
        df = harmonic_mean(self.df_sums())
        as_printed = None
        if (printed := self.printed) is not None:
            without_ranges = replace(settings.reporting, ranges=None)
            censoring = Censoring(self.typed(), printed.known.imputation)
            estimator = replace(settings.estimator, method=settings.estimator.method.of_p_alone)
            as_printed = Fit(printed.sample, estimator, without_ranges, censoring, selection, df=df)
        censoring = Censoring(self.typed(), tests.known.imputation, self.finer())
        return Fit(
            sample,
            settings.estimator,
            settings.reporting,
            censoring,
            selection,
            tests,
            df,
            as_printed,
        )

    def _check(self, fit: Fit, *, with_notes: bool) -> list[Problem]:
        """Look for assumptions of the fit that the data break, and warn of them."""
        problems = []
        if self.settings.is_checked:
            pieces = self.rows.pieces
            unweighted = self._as_checked()
            unweighted_fit = fit if unweighted is self else unweighted._fit(ranked=False)
            evidence = PValues(
                unweighted_fit, self.families.n * pieces, unweighted.clusters(), self.if_cut,
                is_computed=self.settings.is_computed,
            )  # fmt: skip
            nulls = self.nulls or estimates.theoretical_null(
                estimates.Centre.of(unweighted.tests, unweighted_fit.selection),
                self.families,
                unweighted_fit,
                self.settings.conversion,
                pieces,
            )
            weighted = None if self.tests.weight is None else Weighted(fit, evidence)
            problems = check(fit, evidence, nulls, weighted, self._neighbours(), notes=with_notes)
        notes.report(problems, self.families)
        return problems

    def _as_checked(self) -> Intake:
        """Return the tests as the checks read them: unweighted, and with a map's pole only once."""
        tests = self.tests
        grid = self.rows.grid
        repeats = None if grid is None else grid.repeats_at_poles(self.reading.value)
        if repeats is None and tests.weight is None:
            return self
        is_kept = np.ones(len(tests.x), dtype=bool) if repeats is None else ~repeats[self.index]
        unweighted = copy.copy(self)
        unweighted.narrow(
            np.flatnonzero(is_kept if tests.weight is None else is_kept * tests.weight)
        )
        unweighted.tests = replace(unweighted.tests, weight=None)
        unweighted.printed = unweighted.printed and replace(unweighted.printed, weight=None)
        estimator = self.settings.estimator
        estimator = replace(estimator, method=estimator.method.of_p_alone)
        unweighted.settings = replace(self.settings, estimator=estimator)
        return unweighted

    def _neighbours(self) -> Neighbours | None:
        """Return the evidence on correlated noise, if the rows are the cells of a grid."""
        if self.field is None:
            return None
        numeric = []
        if (covariates := self.tests.covariates) is not None:
            described = zip(
                covariates.names, covariates.is_category, covariates.values.T, strict=True
            )
            numeric = [
                (name, self.to_rows(values))
                for name, is_category, values in described
                if not is_category
            ]
        estimates_pi0 = not isinstance(self.settings.estimator.pi0, float)
        n_families = self.families.n * self.rows.pieces
        return Neighbours(
            self.field,
            n_families,
            self._cluster_labels(),
            estimates_pi0 or self.settings.conversion is not None,
            self.settings.is_about_intervals,
            None if self.tests.weight is None else self.to_rows(self.tests.weight),
            numeric,
        )

    def if_cut(self, cut: float) -> SummaryColumns:
        """The summary that ``selected_below=cut`` would give in place of a selection ratio."""
        with WarningCollector(silent=True):
            other = Intake(self.rows, self.settings.cut_at(cut))
        fit = other._fit(ranked=False)
        levels = Levels(significance=cut)
        totals = fit.model.totals(other.listed(fit.selection, cut), levels)
        return fit.model.summary(totals, levels, Uncertainty(fit, CONFIDENCE))

    def checked(self, *, ranked: bool, with_notes: bool = True) -> tuple[Fit, list[Problem]]:
        """The fit and its problems. The first call makes them, and gives the warnings."""
        if self._checked is None:
            fit = self._fit(ranked=ranked)
            self._checked = fit, self._check(fit, with_notes=with_notes)
        return self._checked

    def checked_fit(self, *, ranked: bool) -> Fit:
        """The fit, for a result that has no notes."""
        return self.checked(ranked=ranked, with_notes=False)[0]

    def listed(self, selection: Selection, significance: float) -> Listed:
        """Return the tests, with the facts about their rows that a summary needs."""
        families = self.families
        if families.keys is None:
            n_rows = np.array([float(len(self.reading.value))])
        else:
            n_rows = seg.sums(families.codes + 1, None, families.n + 1)[1:]
        significant = self.significant(significance)
        n_missing = n_rows - self.tests.counts
        return Listed(self.tests, self.exact(), significant, selection, n_missing, self.clusters())

    def df_sums(self) -> Floats | None:
        """Return each family's number of known degrees of freedom, and its sum of 1 / df.

        The result has shape (2, n_families). It is None if the call has no degrees of freedom.
        """
        tests = self.tests
        if tests.signed is not None and tests.signed.df is not None:
            df = tests.signed.df
        elif (column := self.rows.columns.df) is not None:
            df = entries.read(column, "df", text.read_statistic).value[self.index]
        else:
            return None
        return np.array([tests.sums(df > 0), tests.sums(1 / np.where(df > 0, df, np.inf))])

    def typed(self) -> Sample | None:
        """The tests that were given as "< x", and placed at x."""
        return None if self.reading.below is None else self._some(self.reading.below[self.index])

    def finer(self) -> Sample | None:
        """The tests that have more digits than ``decimals`` says."""
        if (decimals := self.settings.reporting.decimals) is None:
            return None
        value = self.reading.value[self.index]
        rows = np.abs(value - value.round(decimals)) > 1e-6 * value
        return self._some(
            rows if self.reading.below is None else rows & ~self.reading.below[self.index]
        )

    def _some(self, rows: Bools) -> Sample | None:
        """Return the marked tests that are not censored as a sample, or None if there are none."""
        tests = self.tests
        rows = rows if tests.known.censored is None else rows & ~tests.known.censored
        if not rows.any():
            return None
        weight = None if tests.weight is None else tests.weight[rows]
        return collect(tests.x[rows], tests.codes[rows], weight, tests.m).distinct().filled()

    def narrow(self, index: Ints) -> None:
        """Keep some of the tests, in the given order."""
        self.index = index if isinstance(self.index, slice) else self.index[index]
        self.tests = self.tests.subset(index)
        self.printed = self.printed and self.printed.subset(index)

    def to_rows(self, values: Floats) -> Floats:
        """Spread one value for each test over the rows. A row that is not a test gets NaN."""
        if isinstance(self.index, slice):
            return values
        out = np.full(len(self.reading.value), np.nan)
        out[self.index] = values
        return out

    def exact(self) -> Floats:
        """Each test's p-value as it was given; NaN for one that is known only by its range."""
        value = self.reading.value[self.index]
        return (
            value
            if self.tests.known.censored is None
            else np.where(self.tests.known.censored, np.nan, value)
        )

    def significant(self, level: float) -> Bools:
        """Which tests were reported at or below the level."""
        inside = self.reading.at_most(level)
        above = self.reading.above
        return (inside if above is None else inside & ~above)[self.index]

    def evaluate(self, function: FunctionOfP) -> Floats:
        """A function of p on the original scale, averaged over the range of a bounded test."""

        def call(p: Floats) -> Floats:
            values = np.asarray(function(p.copy()), dtype=np.float64)
            if values.shape not in (p.shape, ()):
                raise ValueError(
                    f"A function of p must return a value for each of the {len(p)} p-values in the "
                    f"array it is given; got shape {values.shape}."
                )
            return np.broadcast_to(values, p.shape)

        values = call(self.reading.value[self.index])
        above = self.tests.known.censored
        if above is None:
            return values
        truncation = self.settings.reporting.truncation
        return np.where(
            above, self.tests.known.mean(lambda t, family: call(t * truncation)), values
        )

    def clusters(self) -> Clusters | None:
        """Return the tests' clusters, if the call has any.

        If the call has weights but no clusters, each test is made a cluster of its own, so that the
        standard errors allow for the weights.
        """
        tests = self.tests
        by_row = self._cluster_labels()
        if by_row is None and tests.weight is None:
            return None
        label = np.arange(len(tests.x)) if by_row is None else by_row[self.index]
        return Clusters(label, tests.codes, tests.n_families, tests.weight)

    def _cluster_labels(self) -> Ints | None:
        """The cluster of each row."""
        if self.settings.finds_blocks:
            if self.field is None:
                raise ValueError(
                    'cluster="auto" needs a dimension that has an order, such as a latitude or a '
                    "time, and along which the tests are not sorted. Name the clusters instead."
                )
            if self.field.grid.is_stacked:
                raise ValueError(
                    'cluster="auto" cannot see all the neighbours in a stacked dimension. Call '
                    ".unstack() first."
                )
            return self.field.blocks
        given = self.rows.columns.clusters
        if not given:
            return None
        keys = [factorize(None, column) for column in given]
        for column, key in zip(given, keys, strict=True):
            missing = np.zeros(len(column), dtype=bool)
            missing[self.index] = key.codes[self.index] < 0
            problem = "Every test needs a cluster; give a lone test a label of its own."
            entries.refuse(missing, column, self.rows.labels, "cluster", problem, None)
        return combine(keys).codes


def check(
    fit: Fit, of_p: PValues, nulls: Nulls | None, *others: object, notes: bool
) -> list[Problem]:
    """Run the checks on the p-values, on any statistics' null, and on all other evidence."""
    fits_null = nulls is not None and nulls.how.fits_null
    situation = situation_of(fit, fits_null=fits_null, is_computed=of_p.is_computed)
    method_evidence = fit.estimator.method.evidence(fit, of_p.n_families)
    return checks.run(situation, of_p, nulls, *others, *method_evidence, notes=notes)


def read_covariates(
    rows: Rows, codings: tuple[Coding, ...] | None, errors: str
) -> tuple[tuple[Coding, ...], Covariates | None]:
    """Read every row's covariates. Without ``codings``, the codings are made from the data."""
    if not (given := rows.columns.covariates):
        return (), None
    codings = codings or tuple(Coding.of(*item) for item in given.items())
    values = np.column_stack(
        [coding.read(given[coding.name], rows.labels, errors) for coding in codings]
    )
    is_category = tuple(coding.kind == "category" for coding in codings)
    return codings, Covariates(values, is_category, tuple(coding.name for coding in codings))


def by_family(
    name: str, given: PerFamily, families: Families, counts: Floats, unused: float
) -> Floats:
    """An option's value for each family. A family without tests needs none."""
    if not isinstance(given, GroupValues):
        return np.full(families.n, float(given))
    values = given.for_families(name, families)
    unknown = np.isnan(values) & (counts > 0)
    if unknown.any():
        raise ValueError(f"{name}= has no entry for {families.describe(unknown)}.")
    return np.where(np.isnan(values), unused, values)


def given_selection(settings: Settings, families: Families, counts: Floats) -> Selection | None:
    """Return each family's selection, if ``selection_ratio`` was given as a number."""
    if settings.ratio is None:
        return None
    ratio = by_family("selection_ratio", settings.ratio, families, counts, 1.0)
    return Selection.step(ratio, settings.reporting)


def harmonic_mean(df_sums: Floats | None) -> Floats | None:
    """Return each family's harmonic mean of degrees of freedom, n / Σ(1 / df).

    ``df_sums`` has shape (2, n_families), and comes from ``Intake.df_sums``.
    """
    return None if df_sums is None else seg.ratio(df_sums[0], df_sums[1])


def totals(n_tests: PerFamily, families: Families, counts: Floats) -> Floats:
    """``n_tests`` for each family."""
    total = by_family("n_tests", n_tests, families, counts, 0.0)
    short = total < counts
    if short.any():
        raise ValueError(
            f"n_tests={total[short][0]:.0f} is less than the {counts[short][0]:.0f} p-values in "
            f"{families.describe(short)}. It must count all tests, present or absent."
        )
    return np.where(counts > 0, total, 0.0)
