"""Each family's estimate of the column that ``differences`` or ``trend`` compares, with its error.

Two terms recur. pi0, the share of true nulls, is estimated from the p-values above a threshold λ. A
censored p-value is known only by a bound, such as "< .05" or "ns", so the fit has to assume where
in that range it lies.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.notes import append_note
from pdlfdr.engine.summary import summarise
from pdlfdr.stats.arrays.clusters import FEWEST_CLUSTERS, Clusters
from pdlfdr.stats.arrays.reporting import has_two_decimals
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import SENSITIVE
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation import common_lambda
from pdlfdr.stats.estimation.contrasts import Estimates
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.estimation.selection import is_hidden
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import CONFIDENCE, SIGNIFICANCE, Levels, Totals
from pdlfdr.stats.models.summary import FalseShare
from pdlfdr.stats.models.uncertainty import Uncertainty

# A family or a bin of time needs this many tests for its estimate to be roughly normal. The number
# is a round figure.
_FEWEST_TESTS = 50
RATIO = "selection_ratio"  # This column is compared on the log scale.
# Under selection, the chance that a result is reported rises with |z|. If that rise is at least
# this wide, some of it is mistaken for real effects, and the ratio comes out too low.
_WIDE_RISE = 0.2
_RATIO_ERRS_LOW = "its reporting rises so gradually that its ratio may be too low."


class ComparedColumn(NamedTuple):
    """The summary column to compare, the level of significance, and the confidence level."""

    column: str
    significance: float
    confidence: float


def _from_intervals(intake: Intake, value: Floats, lower: Floats, upper: Floats) -> Estimates:
    """Return independent estimates whose standard errors are derived from 95% intervals.

        standard error = max(upper - value, value - lower) / 1.96

    The arrays have shape (n_families,). A family with too few tests gets a missing estimate.
    """
    with np.errstate(invalid="ignore"):
        standard_error = np.maximum(upper - value, value - lower) / critical_z(CONFIDENCE)
    value = np.where(intake.tests.counts >= _FEWEST_TESTS, value, np.nan)
    return Estimates.independent(value, intake.tests.counts, standard_error)


def _rounding_step(intake: Intake, limit: float) -> Floats:
    """Return the step to which each family's p-values near ``limit`` were rounded, or 0.

    The step is 0.01 for p-values with two decimals, for example. If only the p-values below a
    cut-off are analysed, they are divided by that cut-off, and so is the step. The result has shape
    (n_families,).
    """
    tests = intake.tests
    reporting = replace(tests.reporting, ranges=None)
    family_numbers = np.arange(tests.n_families)
    width = 0.01 * has_two_decimals((intake.printed or tests).sample, reporting, family_numbers)
    if reporting.decimals is not None:
        width = np.maximum(width, 10.0**-reporting.decimals)
    if intake.printed is not None:
        low, high, censored = tests.known.ends()
        is_near_limit = (low < limit) & (high > limit / 2) & (low < high) & ~censored
        typical_width = (
            pd.Series((high - low)[is_near_limit])
            .groupby(tests.codes[is_near_limit])
            .quantile(0.75)
        )
        width = np.fmax(
            width,
            10 ** np.log10(typical_width.reindex(family_numbers) * reporting.truncation).round(),
        )
    return np.asarray(width / reporting.truncation)


def _heap_error(fit: Fit, tests: Tests, influence: Floats) -> Floats:
    """Return how far rows that rounding has heaped under a cut-off may move each family's rate.

    Rounded estimates and standard errors heap at z = 2, among the p-values that count as nulls.
    Such rows have the largest influence, and the error is the change if they were left out.
    """
    p, n_heaped = fit.as_printed.printed.heaps_at_ratios(np.arange(tests.n_families))
    cut = tests.reporting.truncation
    largest_influence = np.zeros(tests.n_families)
    np.fmax.at(largest_influence, tests.codes, influence)
    return np.asarray(largest_influence * n_heaped.sum(axis=1, where=(p > cut / 2) & (p <= cut)))


def _of_p_values(
    intake: Intake,
    fit: Fit,
    totals: Totals,
    table: pd.DataFrame,
    question: ComparedColumn,
    comparison: Ints,
) -> tuple[Estimates, Bools, Bools]:
    """Estimate a column that is computed from counts of p-values, with its standard errors.

    An estimate of pi0 depends on λ, and the default λ depends on the family's size. Families of
    different sizes would therefore differ even if their p-values had one distribution. To prevent
    that, all the families of a comparison use a common λ. ``common_lambda.rate`` has the formulas.

    ``comparison`` has shape (n_families,). Families with the same value in it are compared with
    each other.

    The standard errors allow for sampling and clusters, for the uncertainty of an estimated
    selection ratio, and for the unknown positions of censored p-values.

    The function returns the estimates and two boolean arrays of shape (n_families,). The first
    marks the estimates that are sensitive to censored p-values. The second marks the estimates that
    were capped at the mean local FDR of the significant tests.
    """
    tests = intake.tests
    reporting = tests.reporting
    limit = reporting.limit(question.significance)
    pi0 = intake.settings.estimator.pi0
    given_pi0 = pi0 if isinstance(pi0, float) else None
    counted_tests = tests
    if intake.printed is not None and reporting.truncation < 1:
        # The printed values are counted here, and not their rounding intervals. The limits of the
        # counted tail never cut through such an interval, and the intervals can be too wide,
        # because a number such as 0.040 may have been stored as 0.04.
        counted_tests = replace(intake.printed, is_bound=tests.is_bound)
    significant = tests.known.share_significant(
        intake.significant(question.significance), np.full(tests.n_families, limit)
    )
    # The common λ is chosen for a typical family size. That size is the harmonic mean, which lies
    # near the small families, because their estimates are the most sensitive to λ.
    inverse_size = 1 / pd.Series(tests.present).where(tests.present >= _FEWEST_TESTS)
    typical_size = 1 / inverse_size.groupby(comparison).transform("mean").fillna(1).to_numpy()
    rounding_step = (
        pd.Series(_rounding_step(intake, limit)).groupby(comparison).transform("max").to_numpy()
    )
    cap = np.ones(tests.n_families)
    cap_standard_error = np.zeros(tests.n_families)
    if question.column == "fdr_significant":
        false_share = FalseShare.of(fit.curve.pi0, fit, totals, question.significance)
        # If the count of nulls is clearly too high, the mean local FDR of the significant tests
        # caps the estimate. No cap is used where that mean is unreliable itself, because it depends
        # on censored p-values or on rounding below a cut-off.
        depends_on_printing = (fit.guess_factor != 1) | (
            (rounding_step > 0) & (reporting.truncation < 1)
        )
        cap = np.where(false_share.is_contradicted & ~depends_on_printing, false_share.by_scores, 1)
        cap_standard_error = np.sqrt(cap * (1 - cap) / np.maximum(totals.sums["below_level"], 1))

    def rate(selection: Selection) -> common_lambda.Rate:
        return common_lambda.rate(
            question.column,
            counted_tests,
            significant,
            limit,
            given_pi0,
            selection,
            typical_size,
            rounding_step,
        ).lowered(cap, tests.codes)

    value, influence, is_sensitive = rate(fit.selection)
    influence = common_lambda.with_imputation(influence, tests)
    clusters = intake.clusters()
    sampling_units = clusters or Clusters(np.arange(len(tests.x)), tests.codes, tests.n_families)
    has_enough_data = (tests.present >= _FEWEST_TESTS) & (
        sampling_units.n_clusters >= FEWEST_CLUSTERS
    )
    value = np.where(has_enough_data & table[question.column].notna(), value, np.nan)
    estimates = Estimates.clustered(value, influence, sampling_units)
    estimates = estimates.with_error(cap_standard_error * totals.inflation)
    if reporting.truncation < 1:
        estimates = estimates.with_error(_heap_error(fit, tests, influence))
    if fit.estimate is not None:
        extreme_selections = Uncertainty(fit, CONFIDENCE, clusters).extreme_selections
        margin = np.max(
            [np.abs(rate(extreme).value - value) for extreme in extreme_selections], axis=0
        )
        margin[fit.estimate.is_unknown] = np.inf
        estimates = estimates.with_error(margin / critical_z(CONFIDENCE))
    if (imputation := fit.censoring.imputation) is not None and given_pi0 is None:
        # The p-values of the rows given as "ns" are unknown. Where too few exact p-values show how
        # they are distributed, the interval of pi0 allows for that. So the relative margin of pi0
        # is applied to the estimate.
        lacks_exact_values = imputation.lacks_guides & (reporting.truncation == 1)
        margin = value * (1 - table["pi0_lower"] / table["pi0"]).to_numpy()
        # Elsewhere, censored p-values are assumed to be distributed like the exact ones. That fails
        # if authors choose which values to print exactly. The error is taken to be the change that
        # would follow from spreading the censored values uniformly instead.
        censoring_error = value * np.abs(fit.guess_factor - 1)
        estimates = estimates.with_error(
            np.where(lacks_exact_values, margin / critical_z(CONFIDENCE), censoring_error)
        )
        is_sensitive |= (lacks_exact_values | (fit.guess_factor > SENSITIVE)) & ~np.isnan(value)
    if reporting.cut_off is None and given_pi0 is None:
        printed = fit.as_printed.printed
        is_sensitive |= is_hidden(printed, SIGNIFICANCE) & ~np.isnan(value)
    return estimates, is_sensitive, value == np.where(cap < 1, cap, np.nan)


def estimate_families(
    intake: Intake, question: ComparedColumn, comparison: Ints
) -> tuple[Estimates, Bools, Bools, Array]:
    """Estimate any column of the summary for each family, with its standard errors.

    The function returns the three results of ``_of_p_values``, followed by each family's notes.
    Families are compared only with those that have the same value in ``comparison``.
    """
    fit, problems = intake.checked(ranked=False)
    levels = Levels(significance=question.significance)
    listed = intake.listed(fit.selection, levels.significance)
    totals = fit.model.totals(listed, levels)
    table = summarise(intake.families, fit, problems, totals, levels, listed.clusters).table
    notes = table["notes"].to_numpy(object)
    if question.column in common_lambda.COLUMNS:
        return *_of_p_values(intake, fit, totals, table, question, comparison), notes
    value_and_bounds = (
        table[[question.column + suffix for suffix in ("", "_lower", "_upper")]].to_numpy(float).T
    )
    if question.column == RATIO:
        value_and_bounds = np.log(value_and_bounds)
        notes = append_note(notes, fit.selection.width >= _WIDE_RISE, _RATIO_ERRS_LOW)
    all_false = np.zeros(len(notes), dtype=bool)
    return _from_intervals(intake, *value_and_bounds), all_false, all_false, notes
