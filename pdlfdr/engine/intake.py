"""From a table's rows to the tests that the statistics read, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pdlfdr.aliases import FunctionOfP
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, combine, factorize
from pdlfdr.engine import estimates, notes
from pdlfdr.engine.call import PerFamily, Settings
from pdlfdr.engine.checks import table as checks
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.covariates import refuse_identifiers
from pdlfdr.engine.checks.effects import Estimates
from pdlfdr.engine.checks.evidence import PValues, WithCovariates, situation_of
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs import entries, p_values
from pdlfdr.inputs.covariates import Coding
from pdlfdr.messages import WarningCollector
from pdlfdr.stats import screen
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import ABOVE, BELOW_CUT_OFF
from pdlfdr.stats.arrays.tests import Covariates, Tests
from pdlfdr.stats.models.base import CONFIDENCE, Censoring, Fit, Levels, Listed, Table
from pdlfdr.stats.models.uncertainty import Uncertainty


class Intake:
    """The rows that are tests: those with a p-value, a family, and within any selection."""

    def __init__(self, rows: Rows, settings: Settings) -> None:
        self.rows = rows
        self.settings = settings
        self.families = families = rows.families
        self.nulls: Nulls | None = None  # if one was fitted to the statistics
        signed = None
        if settings.conversion is None:
            reading = p_values.read(rows.columns.values, rows.labels, settings.errors)
        else:
            reading, signed, self.nulls = estimates.read(rows, settings)
        self.reading = reading
        x = reading.on(settings.reporting)
        ends: list[Any] | None = None
        self.bare_zeros: Bools | None = None  # under decimals="auto", the rows that are just 0
        self.printed: Tests | None = None  # the tests at the values that are in the table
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
        if keyless or ends or not reading.complete or settings.reporting.selected_below is not None:
            valid = ~np.isnan(x)
            if keyless:
                rows.warn_keyless(valid)
                valid &= families.codes >= 0
            self.index = np.flatnonzero(valid)
        family = seg.ONLY if families.n == 1 else families.codes[self.index]
        x = x[self.index]
        reporting = settings.reporting
        censoring = None
        if reading.below is not None and reading.above is not None:
            below = (reading.below & (reading.value == reporting.cut_off))[self.index]
            censoring = (reading.above[self.index] * ABOVE + below * BELOW_CUT_OFF).astype(np.int8)
            x = np.where(below, reporting.censoring_interval[0], x)
        self.tests = tests = Tests(x, family, families.n, reporting, censoring)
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

    def fit(self, *, ranked: bool) -> Fit:
        """Fit each family. ``ranked`` says that the tests will be sorted anyway."""
        settings = self.settings
        tests = self.tests
        refuse_identifiers(tests, self.codings)
        whole = callable(settings.estimator.pi0)
        sample = tests.sample if whole else screen.sample_for_curves(tests, ranked=ranked)
        ratio = ratios(settings, self.families, tests.counts)
        as_printed = None
        if (printed := self.printed) is not None:
            plain = replace(settings.reporting, ranges=None)
            censoring = Censoring(self.typed(), printed.known.imputation)
            estimator = replace(settings.estimator, method=settings.estimator.method.of_p_alone)
            as_printed = Fit(printed.sample, estimator, plain, censoring, ratio)
        censoring = Censoring(self.typed(), tests.known.imputation, self.finer(), as_printed)
        return Fit(sample, settings.estimator, settings.reporting, censoring, ratio, tests)

    def check(self, fit: Fit, *, with_notes: bool = True) -> list[Problem]:
        """The stage after the fit: look for broken assumptions, and warn of them."""
        pieces = self.rows.pieces
        nulls = self.nulls
        if nulls is None and (how := self.settings.conversion) is not None:
            centre = estimates.Centre.of(self.tests, fit.selection_ratio)
            nulls = estimates.theoretical_null(centre, self.families, fit, how, pieces)
        evidence = PValues(fit, self.families.n * pieces, self.clusters(), self.if_cut)
        problems = check(
            evidence, self.settings, self.codings, nulls, pieces, with_notes=with_notes
        )
        notes.report(problems, self.families)
        return problems

    def if_cut(self, cut: float, confidence: float | None = None) -> Table:
        """The summary that ``selected_below=cut`` would give in place of a selection ratio."""
        with WarningCollector(silent=True):
            other = Intake(self.rows, self.settings.cut_at(cut))
        fit = other.fit(ranked=False)
        levels = Levels(significance=cut, confidence=confidence)
        listed = other.listed(fit.selection_ratio, cut)
        uncertainty = Uncertainty(fit, confidence or CONFIDENCE, listed.clusters)
        model = fit.model if confidence is None else fit.model.with_bounds(uncertainty)
        return model.summary(fit.model.totals(listed, levels), levels, uncertainty)

    def checked_fit(self, *, ranked: bool) -> Fit:
        """Both stages, for a result that has no notes."""
        fit = self.fit(ranked=ranked)
        self.check(fit, with_notes=False)
        return fit

    def column(self, fit: Fit, name: str) -> Floats:
        return fit.estimator.method.columns(fit, [name])[name]

    def listed(self, ratio: Floats, significance: float) -> Listed:
        """The tests with what a summary reads of their rows."""
        families = self.families
        if families.keys is None:
            n_rows = np.array([float(len(self.reading.value))])
        else:
            n_rows = seg.sums(families.codes + 1, None, families.n + 1)[1:]
        significant = self.significant(significance)
        n_missing = n_rows - self.tests.counts
        return Listed(self.tests, self.exact(), significant, ratio, n_missing, self.clusters())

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
        tests = self.tests
        rows = rows if tests.known.censored is None else rows & ~tests.known.censored
        return (
            collect(tests.x[rows], tests.codes[rows], None, tests.m).distinct()
            if rows.any()
            else None
        )

    def narrow(self, index: Ints) -> None:
        """Keep some of the tests, in the given order."""
        self.index = index if isinstance(self.index, slice) else self.index[index]
        self.tests = self.tests.subset(index)
        self.printed = self.printed and self.printed.subset(index)

    def to_rows(self, values: Floats) -> Floats:
        """One value per row, from one per test."""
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
        """The tests' clusters, if the call has any."""
        given = self.rows.columns.clusters
        if not given:
            return None
        keys = [factorize(None, column) for column in given]
        for column, key in zip(given, keys, strict=True):
            missing = np.zeros(len(column), dtype=bool)
            missing[self.index] = key.codes[self.index] < 0
            problem = "Every test needs a cluster; give a lone test a label of its own."
            entries.refuse(missing, column, self.rows.labels, "cluster", problem, None)
        return Clusters(combine(keys).codes[self.index], self.tests.codes, self.families.n)


def check(
    of_p: PValues,
    settings: Settings,
    codings: tuple[Coding, ...],
    nulls: Nulls | None,
    pieces: float,
    *,
    with_notes: bool,
) -> list[Problem]:
    """Run the checks on all the evidence that a fit has."""
    if not settings.is_checked:
        return []
    fit = of_p.analysed
    evidence: list[object] = [of_p]
    if codings:
        assert fit.tests is not None
        evidence.append(WithCovariates(fit.tests, codings, pieces, fit, settings.trusts_null))
    if (how := settings.conversion) is not None:
        evidence += [nulls, Estimates(fit.model, of_p.n_families, nulls)]
    situation = situation_of(fit, fits_null=how is not None and how.fits_null)
    return checks.run(situation, *evidence, notes=with_notes)


def read_covariates(
    rows: Rows, codings: tuple[Coding, ...] | None, errors: str
) -> tuple[tuple[Coding, ...], Covariates | None]:
    """Every row's covariates, by the given codings or by their own."""
    if not (given := rows.columns.covariates):
        return (), None
    codings = codings or tuple(Coding.of(*item) for item in given.items())
    values = np.column_stack([one.read(given[one.name], rows.labels, errors) for one in codings])
    return codings, Covariates(values, tuple(one.kind == "category" for one in codings))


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


def ratios(settings: Settings, families: Families, counts: Floats) -> Floats | None:
    """``selection_ratio`` for each family, if it is given."""
    given = settings.ratio
    return None if given is None else by_family("selection_ratio", given, families, counts, 1.0)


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
