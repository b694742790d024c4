"""The tables of ``differences`` and ``trend``."""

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
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation import common_lambda, contrasts
from pdlfdr.stats.estimation.contrasts import Estimates
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.estimation.selection import is_hidden
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import CONFIDENCE, SIGNIFICANCE, Levels, Totals
from pdlfdr.stats.models.summary import FalseShare
from pdlfdr.stats.models.uncertainty import Uncertainty

# A part needs so many tests for its estimate to be about normal. A round figure.
_FEWEST_TESTS = 50
_BIN_SIZE = 300  # the tests that a bin of time aims for at least; the least size that was tried
# A selection ratio needs more: with fewer tests it often stays at 1 (docs/accuracy.md).
_BIN_SIZE_FOR_RATIO = 1500
RATIO = "selection_ratio"  # which is compared as its logarithm
# From this width on, part of the rise in reporting lies where it passes for real effects.
_WIDE_RISE = 0.2
DIFFERENCE = ("difference", "difference_lower", "difference_upper", "p_value")
_UNBOUNDED = (RATIO, "exaggeration")  # Every other column is a share.
YEAR = 365.2425 * 86_400  # in seconds
_TOO_FEW = "there are too few tests, clusters, significant results or digits to compare."
_FEWER = "Compare fewer families, or each with their mean or a reference=."
_NO_OTHER = "no other family has an estimate."
_NO_SLOPE = "there are too few tests, clusters or significant results at two different times."
_CAPPED = (
    "the count of nulls was clearly too high, as where nulls are narrow or a given ratio is too "
    "large, so the mean local FDR took its place. That can pass for a difference or a trend."
)
_RATIO_ERRS_LOW = "its reporting rises so gradually that its ratio may be too low."
_BY_GUESS = Advice(
    'many of the results that this rate rests on are typed as bounds, such as "< x" or "ns".',
    "A habit of printing, or selection that cannot be seen, can then pass for a difference.",
    (Remedy(action="recompute those p-values from their statistics"),),
)


class ComparedColumn(NamedTuple):
    """Which column to compare, and at what levels."""

    column: str
    significance: float
    confidence: float


def _from_intervals(intake: Intake, value: Floats, lower: Floats, upper: Floats) -> Estimates:
    """The standard error is that of the longer side of each figure's own 95% interval."""
    with np.errstate(invalid="ignore"):
        error = np.maximum(upper - value, value - lower) / critical_z(CONFIDENCE)
    value = np.where(intake.tests.counts >= _FEWEST_TESTS, value, np.nan)
    return Estimates.independent(value, intake.tests.counts, error)


def _grid(intake: Intake, limit: float) -> Floats:
    """Each family's rounding near the level, on the analysed scale; or 0."""
    tests = intake.tests
    reporting = replace(tests.reporting, ranges=None)
    every = np.arange(tests.n_families)
    width = 0.01 * has_two_decimals((intake.printed or tests).sample, reporting, every)
    if reporting.decimals is not None:
        width = np.maximum(width, 10.0**-reporting.decimals)
    if intake.printed is not None:
        low, high, censored = tests.known.ends()
        near = (low < limit) & (high > limit / 2) & (low < high) & ~censored
        common = pd.Series((high - low)[near]).groupby(tests.codes[near]).quantile(0.75)
        width = np.fmax(width, 10 ** np.log10(common.reindex(every) * reporting.truncation).round())
    return np.asarray(width / reporting.truncation)


def _of_p_values(
    intake: Intake,
    fit: Fit,
    totals: Totals,
    table: pd.DataFrame,
    question: ComparedColumn,
    owner: Ints,
) -> tuple[Estimates, Bools, Bools]:
    """The estimates; which are sensitive to typed bounds; and which are a mean local FDR."""
    tests = intake.tests
    reporting = tests.reporting
    limit = reporting.limit(question.significance)
    pi0 = intake.settings.estimator.pi0
    given_pi0 = pi0 if isinstance(pi0, float) else None
    counted = tests
    if intake.printed is not None and reporting.truncation < 1:
        # The tail's ends split no rounding interval, and a number may have lost trailing zeros.
        counted = replace(intake.printed, is_bound=tests.is_bound)
    significant = tests.known.share_significant(
        intake.significant(question.significance), np.full(tests.n_families, limit)
    )
    # The harmonic mean suits the small parts, whose estimates move most with λ.
    inverse_size = 1 / pd.Series(tests.present).where(tests.present >= _FEWEST_TESTS)
    typical_size = 1 / inverse_size.groupby(owner).transform("mean").fillna(1).to_numpy()
    grid = pd.Series(_grid(intake, limit)).groupby(owner).transform("max").to_numpy()
    most = np.ones(tests.n_families)
    error_of_scores = np.zeros(tests.n_families)
    if question.column == "fdr_significant":
        share = FalseShare.of(fit.curve.pi0, fit, totals, question.significance)
        # Scores that follow a guess, or the rounding under a cut-off, are no limit.
        follows_printing = (fit.guess_factor != 1) | ((grid > 0) & (reporting.truncation < 1))
        most = np.where(share.is_contradicted & ~follows_printing, share.by_scores, 1)
        error_of_scores = np.sqrt(most * (1 - most) / np.maximum(totals.sums["below_level"], 1))

    def rate(selection: Selection) -> common_lambda.Rate:
        return common_lambda.rate(
            question.column, counted, significant, limit, given_pi0, selection, typical_size, grid
        ).lowered(most, tests.codes)

    value, influence, is_guess = rate(fit.selection)
    influence = common_lambda.with_imputation(influence, tests)
    clusters = intake.clusters()
    units = clusters or Clusters(np.arange(len(tests.x)), tests.codes, tests.n_families)
    is_enough = (tests.present >= _FEWEST_TESTS) & (units.n_clusters >= FEWEST_CLUSTERS)
    value = np.where(is_enough & table[question.column].notna(), value, np.nan)
    estimates = Estimates.clustered(value, influence, units)
    estimates = estimates.with_error(error_of_scores * totals.inflation)
    if fit.estimate is not None:
        ends = Uncertainty(fit, CONFIDENCE, clusters).extreme_selections
        margin = np.max([np.abs(rate(end).value - value) for end in ends], axis=0)
        margin[fit.estimate.is_unknown] = np.inf
        estimates = estimates.with_error(margin / critical_z(CONFIDENCE))
    if (imputation := fit.censoring.imputation) is not None and given_pi0 is None:
        # Where "ns" rows lie is a guess, which the interval of pi0 allows for.
        is_unguided = imputation.lacks_guides & (reporting.truncation == 1)
        margin = value * (1 - table["pi0_lower"] / table["pi0"]).to_numpy()
        # Otherwise a habit of printing may move the estimate by about as much as the even law does.
        by_habit = value * np.abs(fit.guess_factor - 1)
        estimates = estimates.with_error(
            np.where(is_unguided, margin / critical_z(CONFIDENCE), by_habit)
        )
        is_guess |= (is_unguided | (fit.guess_factor > SENSITIVE)) & ~np.isnan(value)
    if reporting.cut_off is None and given_pi0 is None:
        printed = fit.as_printed.printed
        is_guess |= is_hidden(printed, SIGNIFICANCE) & ~np.isnan(value)
    return estimates, is_guess, value == np.where(most < 1, most, np.nan)


def _estimate(
    intake: Intake, question: ComparedColumn, owner: Ints
) -> tuple[Estimates, Bools, Bools, Array]:
    """What ``_of_p_values`` gives, for any column; and each family's notes.

    Families are compared only with those that have the same ``owner``.
    """
    fit, problems = intake.checked(ranked=False)
    levels = Levels(significance=question.significance)
    listed = intake.listed(fit.selection, levels.significance)
    totals = fit.model.totals(listed, levels)
    table = summarise(intake.families, fit, problems, totals, levels, listed.clusters).table
    notes = table["notes"].to_numpy(object)
    if question.column in common_lambda.COLUMNS:
        return *_of_p_values(intake, fit, totals, table, question, owner), notes
    ends = table[[question.column + end for end in ("", "_lower", "_upper")]].to_numpy(float).T
    if question.column == RATIO:
        ends = np.log(ends)
        notes = _also(notes, fit.selection.width >= _WIDE_RISE, _RATIO_ERRS_LOW)
    never = np.zeros(len(notes), dtype=bool)
    return _from_intervals(intake, *ends), never, never, notes


def _also(notes: Array, where: Array, more: str | Array) -> Array:
    joined = np.where(notes == "", more, notes + " Also, " + more)
    return np.where(where, joined, notes).astype(object)


class _ByGuess:
    def advice(self, family: int) -> Advice:
        return _BY_GUESS


def _with_guesses(notes: Array, is_guess: Bools, families: Families) -> Array:
    if is_guess.any():
        seen = f"In {families.describe(is_guess)}, {_BY_GUESS.seen}"
        each = ByFamily("bounds", families.keys, is_guess, _ByGuess())
        warn(GuessworkWarning, _BY_GUESS._replace(seen=seen, by_family=each), topic="bounds")
    return _also(notes, is_guess, str(_BY_GUESS))


def _position(families: Families, reference: Hashable) -> int:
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
    """Each family against the mean or the reference, or each pair."""
    families = intake.families
    n = families.n
    assert families.keys is not None
    check_size(n * (n - 1) // 2 * pairwise, len(intake.reading.value), "The table of pairs", _FEWER)
    position = None if reference is None else _position(families, reference)
    estimates, is_guess, is_capped, notes = _estimate(intake, question, np.zeros(n, dtype=np.intp))
    notes = _also(_with_guesses(notes, is_guess, families), is_capped, _CAPPED)
    if question.column != RATIO:
        estimates = estimates.floored()
    notes = _also(notes, np.isnan(estimates.value), _TOO_FEW)
    first = np.arange(n)
    columns: dict[str, Array] = {}
    if position is None and not pairwise:
        found = contrasts.from_mean(estimates)
        n_at_once = np.count_nonzero(~np.isnan(found.value))
        n_at_once -= n_at_once == 2  # two differences from their mean are one comparison
        notes = _also(notes, np.isnan(found.value) & ~np.isnan(estimates.value), _NO_OTHER)
    else:
        first, second = np.triu_indices(n, 1) if position is None else (first, first * 0 + position)
        found = contrasts.between(estimates, first, second)
        n_at_once = np.count_nonzero(~np.isnan(found.value) & (first != second))
        other = notes[second]
        notes = _also(
            notes[first], (other != "") & (other != notes[first]), "in the other, " + other
        )
        if pairwise:
            keys = families.keys.take(second).reset_index(drop=True)
            columns = {f"{name}_other": values for name, values in keys.items()}  # type: ignore[misc]
    *ends, p_value = found.without_rounding_error().tested(question.confidence, int(n_at_once))
    most = np.inf if question.column in _UNBOUNDED else 1
    columns["estimate"] = estimates.value[first]
    columns |= dict(zip(DIFFERENCE, [*np.clip(ends, -most, most), p_value], strict=True))
    return families.table(columns | {"notes": notes}, first)


class TrendResult(NamedTuple):
    """The table of ``trend``, and the bins of time that its lines go through."""

    families: Families
    table: pd.DataFrame
    family: Ints
    time: Floats  # the mean in each bin; for dates, in years since 1970
    estimates: Estimates
    is_date: bool
    name: Hashable


def _times(rows: Rows, name: Hashable, errors: str) -> tuple[Floats, bool]:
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
    """Each family's slope through the estimates in its bins of time."""
    rows = intake.rows
    settings = intake.settings
    time, is_date = _times(rows, name, settings.errors)
    families = rows.families
    table = checked_summary(intake, Levels(significance=question.significance)).table
    notes = table["notes"].to_numpy(object)
    tests = np.arange(len(time))[intake.index]
    if undated := np.isnan(time[tests]).sum():
        warn(MissingKeyWarning, f"over= is missing for {undated:,} tests, so they are left out.")
    code = np.full(len(time), -1)
    owners: list[int] = []
    bin_size = _BIN_SIZE_FOR_RATIO if settings.estimates_selection else _BIN_SIZE
    for g, positions in enumerate(intake.tests.by_family()):
        own = tests[positions]
        own = own[~np.isnan(time[own])]
        which = contrasts.time_bins(time[own], bin_size) if len(own) else own
        code[own] = len(owners) + which
        owners += [g] * (which.max(initial=0) + 1)
    family = np.array(owners, dtype=np.intp)
    # The bins keep their family's keys, by which an option may be given.
    keys = pd.DataFrame({"bin": family}) if families.keys is None else families.keys.take(family)
    with WarningCollector(silent=True):
        binned = replace(rows, families=Families(code, keys.reset_index(drop=True)))
        estimates, is_guess, is_capped, _ = _estimate(Intake(binned, settings), question, family)
    notes = _with_guesses(notes, seg.sums(family, is_guess, families.n) > 0, families)
    notes = _also(notes, seg.sums(family, is_capped, families.n) > 0, _CAPPED)
    used = code >= 0
    middle = seg.ratio(*(seg.sums(code[used], v, len(family)) for v in (time[used], None)))
    found = contrasts.slopes(estimates, middle, family, families.n)
    names = ("slope", "slope_lower", "slope_upper", "p_value")
    columns: dict[str, Array] = dict(zip(names, found.tested(question.confidence, 1), strict=True))
    columns["notes"] = _also(notes, np.isnan(found.value), _NO_SLOPE)
    return TrendResult(
        families.without_rows(), families.table(columns), family, middle, estimates, is_date, name
    )
