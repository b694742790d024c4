"""The tables of ``differences`` and ``trend``, which compare estimates between sets of tests.

A family is a set of tests that is fitted on its own. ``differences`` compares one column of the
summary between families. ``trend`` cuts each family into bins of time, treats each bin as a family,
and fits a line through the bins' estimates.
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
from pdlfdr.engine.compared_estimates import RATIO, ComparedColumn, estimate_families
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.notes import append_note
from pdlfdr.engine.summary import checked_summary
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
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.estimation import contrasts
from pdlfdr.stats.estimation.contrasts import Estimates
from pdlfdr.stats.models.model import Levels

_BIN_SIZE = 300  # ``trend`` aims for at least this many tests in each bin of time.
# Bins must be larger if a selection ratio is estimated in each. With fewer tests, the estimate
# often stays at 1 even where there is selection (see docs/accuracy.md).
_BIN_SIZE_FOR_RATIO = 1500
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
_CENSORING_ADVICE = Advice(
    'many of the results that this rate rests on are typed as bounds, such as "< x" or "ns".',
    "A habit of printing, or selection that cannot be seen, can then pass for a difference.",
    (Remedy(action="recompute those p-values from their statistics"),),
)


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
    return append_note(notes, is_clear & (settings.conversion is None), NEAR_THE_CUT)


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
    return append_note(notes, is_sensitive, str(_CENSORING_ADVICE))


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
    estimates, is_sensitive, is_capped, notes = estimate_families(
        compared, question, np.zeros(n, dtype=np.intp)
    )
    if compared is not intake:
        notes = _notes(intake, question)
    notes = append_note(_warn_of_censoring(notes, is_sensitive, families), is_capped, _CAPPED_NOTE)
    if question.column != RATIO:
        estimates = estimates.floored()
    notes = append_note(notes, np.isnan(estimates.value), _TOO_FEW)
    first = np.arange(n)
    columns: dict[str, Array] = {}
    if position is None and not pairwise:
        contrast = contrasts.from_mean(estimates)
        n_comparisons = np.count_nonzero(~np.isnan(contrast.value))
        # If there are only two families, their two differences from the mean are one comparison.
        n_comparisons -= n_comparisons == 2
        notes = append_note(notes, np.isnan(contrast.value) & ~np.isnan(estimates.value), _NO_OTHER)
    else:
        first, second = np.triu_indices(n, 1) if position is None else (first, first * 0 + position)
        contrast = contrasts.between(estimates, first, second)
        n_comparisons = np.count_nonzero(~np.isnan(contrast.value) & (first != second))
        other_notes = notes[second]
        notes = append_note(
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
        estimates, is_sensitive, is_capped, _ = estimate_families(
            Intake(binned, settings), question, family
        )
    notes = _warn_of_censoring(notes, seg.sums(family, is_sensitive, families.n) > 0, families)
    notes = append_note(notes, seg.sums(family, is_capped, families.n) > 0, _CAPPED_NOTE)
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
    columns["notes"] = append_note(notes, np.isnan(slopes.value), _NO_SLOPE)
    return TrendResult(
        families.without_rows(),
        families.table(columns),
        family,
        mean_time,
        estimates,
        is_date,
        name,
    )
