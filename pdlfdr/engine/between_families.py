"""The tables of ``differences`` and ``trend``, which compare estimates between sets of tests.

A family is a set of tests that is fitted on its own. ``differences`` compares one column of the
summary between families. ``trend`` cuts each family into bins of time, treats each bin as a family,
and fits a line through the bins' estimates.

Two terms recur. pi0, the share of true nulls, is estimated from the p-values above a threshold λ. A
censored p-value is known only by a bound, such as "< .05" or "ns", so the fit has to assume where
in that range it lies.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, ByFamily, Remedy
from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families, hashable
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.summary import checked_summary, summarise
from pdlfdr.inputs.covariates import Coding
from pdlfdr.messages import (
    GuessworkWarning,
    MissingKeyWarning,
    WarningCollector,
    check_size,
    listing,
    show,
    warn,
)
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import FEWEST_CLUSTERS, Clusters
from pdlfdr.stats.arrays.reporting import has_two_decimals
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import SENSITIVE
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation import common_lambda, contrasts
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
_BIN_SIZE = 300  # ``trend`` aims for at least this many tests in each bin of time.
# Bins must be larger if a selection ratio is estimated in each. With fewer tests, the estimate
# often stays at 1 even where there is selection (see docs/accuracy.md).
_BIN_SIZE_FOR_RATIO = 1500
RATIO = "selection_ratio"  # This column is compared on the log scale.
# Under selection, the chance that a result is reported rises with |z|. If that rise is at least
# this wide, some of it is mistaken for real effects, and the ratio comes out too low.
_WIDE_RISE = 0.2
DIFFERENCE = ("difference", "difference_lower", "difference_upper", "p_value")
_UNBOUNDED = (RATIO, "exaggeration")  # All the other columns are shares, from 0 to 1.
YEAR = 365.2425 * 86_400  # This is the length of a year in seconds.
_TOO_FEW = "there are too few tests, clusters, significant results or digits to compare."
_FEWER = "Compare fewer families, or each with their mean or a reference=."
_NO_OTHER = "no other family has an estimate."
_NO_SLOPE = "there are too few tests, clusters or significant results at two different times."
_CAPPED_NOTE = (
    "the count of nulls was clearly too high, as where nulls are narrow or a given ratio is too "
    "large, so the mean local FDR took its place. That can pass for a difference or a trend."
)
NEAR_THE_CUT = (
    "this estimate counts the p-values just under the cut-off as nulls. Low power and rounding "
    "make those commoner, and stricter selection makes them rarer. Each can cause a difference or "
    "a trend, or reverse a true one."
)
_RATIO_ERRS_LOW = "its reporting rises so gradually that its ratio may be too low."
_CENSORING_ADVICE = Advice(
    'many of the results that this rate rests on are typed as bounds, such as "< x" or "ns".',
    "A habit of printing, or selection that cannot be seen, can then pass for a difference.",
    (Remedy(action="recompute those p-values from their statistics"),),
)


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


def _estimate(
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
        notes = _append_note(notes, fit.selection.width >= _WIDE_RISE, _RATIO_ERRS_LOW)
    all_false = np.zeros(len(notes), dtype=bool)
    return _from_intervals(intake, *value_and_bounds), all_false, all_false, notes


def _as_compared(intake: Intake, question: ComparedColumn) -> tuple[Intake, ComparedColumn]:
    """Return the tests whose fit is compared, and the column of that fit.

    The column "cautious_fdr" is the "fdr_significant" of a fit to the significant results alone.
    As in ``summary``, the checks concern the call's own fit, and not that one.
    """
    if question.column != "cautious_fdr":
        return intake, question
    with WarningCollector(silent=True):
        significant = Intake(intake.rows, replace(intake.settings.cautious, is_checked=False))
    return significant, question._replace(column="fdr_significant")


def _notes(intake: Intake, question: ComparedColumn) -> Array:
    """Check the call's own fit, and return each family's notes."""
    table = checked_summary(intake, Levels(significance=question.significance)).table
    return table["notes"].to_numpy(object)


def _note_the_cut(notes: Array, p_value: Floats, settings: Settings, confidence: float) -> Array:
    """Add a note to each clear difference or trend that was found among selected results alone."""
    is_clear = (p_value < 1 - confidence) & (settings.reporting.truncation < 1)
    return _append_note(notes, is_clear & (settings.conversion is None), NEAR_THE_CUT)


def _append_note(notes: Array, where: Array, addition: str | Array) -> Array:
    """Return the notes, with ``addition`` appended to the notes that ``where`` marks."""
    joined = np.where(notes == "", addition, notes + " Also, " + addition)
    return np.where(where, joined, notes).astype(object)


class _CensoringAdvice:
    """A source of advice that gives every family the same warning about censored p-values."""

    def advice(self, family: int) -> Advice:
        return _CENSORING_ADVICE


def _warn_of_censoring(notes: Array, is_sensitive: Bools, families: Families) -> Array:
    """Warn of the families that are sensitive to censored p-values, and add to their notes."""
    if is_sensitive.any():
        seen = f"In {families.describe(is_sensitive)}, {_CENSORING_ADVICE.seen}"
        by_family = ByFamily("bounds", families.keys, is_sensitive, _CensoringAdvice())
        warn(
            GuessworkWarning,
            _CENSORING_ADVICE._replace(seen=seen, by_family=by_family),
            topic="bounds",
        )
    return _append_note(notes, is_sensitive, str(_CENSORING_ADVICE))


def _reference_position(families: Families, reference: Hashable) -> int:
    """Return the number of the family whose key is ``reference``."""
    labels = families.hashable_labels()
    key = hashable(tuple(reference) if isinstance(reference, list) else reference)
    if key not in labels:
        raise KeyError(
            f"reference={show(reference)} is not a family. There are: "
            f"{listing(labels[:10], len(labels), 10)}."
        )
    return labels.index(key)


def differences(
    intake: Intake, question: ComparedColumn, reference: Hashable = None, pairwise: bool = False
) -> pd.DataFrame:
    """Return the table of ``differences``, with an interval and a p-value for each difference.

    With θ(g) the estimate of family g, the differences are:

        θ(g) - the mean of the families    by default
        θ(g) - θ(reference)                with ``reference``
        θ(g) - θ(h), for each g < h        with ``pairwise``

    For a selection ratio, θ is its logarithm. The intervals and p-values allow for the number of
    comparisons. ``stats.estimation.contrasts`` computes them.
    """
    families = intake.families
    n = families.n
    assert families.keys is not None
    check_size(n * (n - 1) // 2 * pairwise, len(intake.reading.value), "The table of pairs", _FEWER)
    position = None if reference is None else _reference_position(families, reference)
    compared, question = _as_compared(intake, question)
    estimates, is_sensitive, is_capped, notes = _estimate(
        compared, question, np.zeros(n, dtype=np.intp)
    )
    if compared is not intake:
        notes = _notes(intake, question)
    notes = _append_note(_warn_of_censoring(notes, is_sensitive, families), is_capped, _CAPPED_NOTE)
    if question.column != RATIO:
        estimates = estimates.floored()
    notes = _append_note(notes, np.isnan(estimates.value), _TOO_FEW)
    first = np.arange(n)
    columns: dict[str, Array] = {}
    if position is None and not pairwise:
        contrast = contrasts.from_mean(estimates)
        n_comparisons = np.count_nonzero(~np.isnan(contrast.value))
        # If there are only two families, their two differences from the mean are one comparison.
        n_comparisons -= n_comparisons == 2
        notes = _append_note(
            notes, np.isnan(contrast.value) & ~np.isnan(estimates.value), _NO_OTHER
        )
    else:
        first, second = np.triu_indices(n, 1) if position is None else (first, first * 0 + position)
        contrast = contrasts.between(estimates, first, second)
        n_comparisons = np.count_nonzero(~np.isnan(contrast.value) & (first != second))
        other_notes = notes[second]
        notes = _append_note(
            notes[first],
            (other_notes != "") & (other_notes != notes[first]),
            "in the other, " + other_notes,
        )
        if pairwise:
            keys = families.keys.take(second).reset_index(drop=True)
            columns = {f"{name}_other": values for name, values in keys.items()}  # type: ignore[misc]
    *value_and_bounds, p_value = contrast.without_rounding_error().tested(
        question.confidence, int(n_comparisons)
    )
    notes = _note_the_cut(notes, p_value, compared.settings, question.confidence)
    largest_difference = np.inf if question.column in _UNBOUNDED else 1
    columns["estimate"] = estimates.value[first]
    columns |= dict(
        zip(
            DIFFERENCE,
            [*np.clip(value_and_bounds, -largest_difference, largest_difference), p_value],
            strict=True,
        )
    )
    return families.table(columns | {"notes": notes}, first)


class TrendResult(NamedTuple):
    """The table of ``trend``, and the bins of time that its lines go through."""

    families: Families
    table: pd.DataFrame
    family: Ints
    time: Floats  # This is each bin's mean time. Dates are in years since 1970.
    estimates: Estimates
    is_date: bool
    name: Hashable


def _times(rows: Rows, name: Hashable, errors: str) -> tuple[Floats, bool]:
    """Return each row's time as a number, and whether the column holds dates."""
    column = rows.columns.over
    assert column is not None
    values = pd.Series(column, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        column = np.asarray(values)
    with WarningCollector(silent=True):
        coding = Coding.of(name, column)
    if coding.kind == "category":
        raise ValueError(
            f"over={show(name)} must hold numbers or dates. Convert text with pd.to_numeric or "
            "pd.to_datetime; to compare labels, use differences."
        )
    time = coding.read(column, rows.labels, errors, "over")
    return (time if coding.kind == "number" else time / YEAR), coding.kind == "date"


def trend(intake: Intake, question: ComparedColumn, name: Hashable) -> TrendResult:
    """Fit a line through each family's estimates over time, and test its slope.

    The tests of a family are cut into bins of time, and the column is estimated in each bin as if
    the bin were a family. With θ(b) the estimate in bin b, and t(b) the mean time of its tests,
    ``contrasts.slopes`` fits

        θ(b) = intercept + slope * t(b).

    The table has a row for each family. ``name`` is the name of the column of times.
    """
    rows = intake.rows
    time, is_date = _times(rows, name, intake.settings.errors)
    families = rows.families
    notes = _notes(intake, question)
    intake, question = _as_compared(intake, question)
    settings = intake.settings
    test_rows = np.arange(len(time))[intake.index]
    if n_undated := np.isnan(time[test_rows]).sum():
        warn(MissingKeyWarning, f"over= is missing for {n_undated:,} tests, so they are left out.")
    bin_of_row = np.full(len(time), -1)
    family_of_bin: list[int] = []
    bin_size = _BIN_SIZE_FOR_RATIO if settings.estimates_selection else _BIN_SIZE
    for g, positions in enumerate(intake.tests.by_family()):
        dated_rows = test_rows[positions]
        dated_rows = dated_rows[~np.isnan(time[dated_rows])]
        bin_number = (
            contrasts.time_bins(time[dated_rows], bin_size) if len(dated_rows) else dated_rows
        )
        bin_of_row[dated_rows] = len(family_of_bin) + bin_number
        family_of_bin += [g] * (bin_number.max(initial=0) + 1)
    family = np.array(family_of_bin, dtype=np.intp)
    # Each bin keeps its family's keys, because an option may have a value for each key.
    keys = pd.DataFrame({"bin": family}) if families.keys is None else families.keys.take(family)
    with WarningCollector(silent=True):
        binned = replace(rows, families=Families(bin_of_row, keys.reset_index(drop=True)))
        estimates, is_sensitive, is_capped, _ = _estimate(
            Intake(binned, settings), question, family
        )
    notes = _warn_of_censoring(notes, seg.sums(family, is_sensitive, families.n) > 0, families)
    notes = _append_note(notes, seg.sums(family, is_capped, families.n) > 0, _CAPPED_NOTE)
    is_binned = bin_of_row >= 0
    mean_time = seg.ratio(
        *(
            seg.sums(bin_of_row[is_binned], values, len(family))
            for values in (time[is_binned], None)
        )
    )
    slopes = contrasts.slopes(estimates, mean_time, family, families.n)
    names = ("slope", "slope_lower", "slope_upper", "p_value")
    columns: dict[str, Array] = dict(zip(names, slopes.tested(question.confidence, 1), strict=True))
    notes = _note_the_cut(notes, columns["p_value"], settings, question.confidence)
    columns["notes"] = _append_note(notes, np.isnan(slopes.value), _NO_SLOPE)
    return TrendResult(
        families.without_rows(),
        families.table(columns),
        family,
        mean_time,
        estimates,
        is_date,
        name,
    )
