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
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake, ratios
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
from pdlfdr.stats.estimation import contrasts, density_step, footing
from pdlfdr.stats.estimation.contrasts import Estimates
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models.base import CONFIDENCE, Levels

# A part needs so many tests and clusters for its estimate to be about normal. Round figures.
_FEWEST_TESTS = 50
_FEWEST_CLUSTERS = 10
_BIN_SIZE = 300  # the tests that a bin of time aims for at least; the least size that was tried
YEAR = 365.2425 * 86_400  # in seconds
_TOO_FEW = "there are too few tests, clusters, significant results or digits to compare."
_NO_OTHER = "no other family has an estimate."
_NO_SLOPE = "there are too few tests, clusters or significant results at two different times."
_BY_GUESS = Advice(
    'many of the results that this rate rests on are typed as "< x".',
    "A habit of printing can then pass for a difference or a trend.",
    (Remedy(action="recompute those p-values from their statistics"),),
)


class Question(NamedTuple):
    """Which column to compare, and at what levels."""

    column: str
    significance: float
    confidence: float


def _of_effects(intake: Intake, table: pd.DataFrame, column: str) -> Estimates:
    """The error is that of the longer side of the rate's own interval."""
    value, lower, upper = (table[column + end].to_numpy(float) for end in ("", "_lower", "_upper"))
    with np.errstate(invalid="ignore"):
        error = np.maximum(upper - value, value - lower) / critical_z(CONFIDENCE)
    value = np.where(intake.tests.counts >= _FEWEST_TESTS, value, np.nan)
    return Estimates.independent(value, intake.tests.counts, error)


def _grid(intake: Intake, has_two_decimals: bool, limit: float) -> float:
    """The coarsest rounding that is common in any family near the level, on the analysed scale."""
    tests = intake.tests
    reporting = tests.reporting
    widths = [
        0.01 * has_two_decimals,
        0 if reporting.decimals is None else 10.0**-reporting.decimals,
    ]
    if intake.printed is not None:
        low, high, censored = tests.known.ends()
        near = (low < limit) & (high > limit / 2) & (low < high) & ~censored
        common = pd.Series((high - low)[near]).groupby(tests.codes[near]).quantile(0.75)
        widths += list(10 ** np.log10(common * reporting.truncation).round())
    return float(max(widths) / reporting.truncation)


def _of_p_values(
    intake: Intake, table: pd.DataFrame, question: Question
) -> tuple[Estimates, Bools]:
    settings = intake.settings
    tests = intake.tests
    reporting = replace(settings.reporting, ranges=None)
    every = np.arange(tests.n_families)
    printed = (intake.printed or tests).sample
    given = ratios(settings, intake.families, tests.counts)
    ratio: Floats | density_step.Step = np.ones(len(every)) if given is None else given
    if given is None and (at := reporting.selection_at) is not None:
        ratio = density_step.measure(printed, at, reporting, intake.typed(), every)
    limit = reporting.limit(question.significance)
    has_two = bool(density_step.has_two_decimals(printed, reporting, every).any())
    pi0 = settings.estimator.pi0
    counted = tests
    if intake.printed is not None and reporting.truncation < 1:
        # The tail's ends split no rounding interval, and a number may have lost trailing zeros.
        counted = replace(intake.printed, is_bound=tests.is_bound)
    value, influence, is_guess = footing.rate(
        question.column,
        counted,
        tests.known.share_significant(
            intake.significant(question.significance), np.full(len(every), limit)
        ),
        limit,
        pi0 if isinstance(pi0, float) else None,
        ratio,
        _grid(intake, has_two, limit),
    )
    clusters = intake.clusters()
    n_clusters = tests.counts if clusters is None else np.diff(clusters.start)
    is_enough = (tests.counts >= _FEWEST_TESTS) & (n_clusters >= _FEWEST_CLUSTERS)
    value = np.where(is_enough & table[question.column].notna(), value, np.nan)
    label = np.arange(len(tests.x)) if clusters is None else clusters.label
    return Estimates.clustered(value, influence, tests.codes, label), is_guess


def _estimate(rows: Rows, settings: Settings, question: Question) -> tuple[Estimates, Bools, Array]:
    """Each family's estimate, whether it hangs on typed bounds, and the notes of its summary."""
    intake = Intake(rows, settings)
    is_effects = settings.conversion is not None
    confidence = CONFIDENCE if is_effects else None
    table = checked_summary(
        intake, Levels(significance=question.significance, confidence=confidence)
    ).table
    notes = table["notes"].to_numpy(object)
    if is_effects:
        return _of_effects(intake, table, question.column), np.zeros(len(notes), dtype=bool), notes
    return *_of_p_values(intake, table, question), notes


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
    rows: Rows, settings: Settings, question: Question, reference: Hashable, pairwise: bool
) -> pd.DataFrame:
    """Each family against the mean or the reference, or each pair."""
    families = rows.families
    n = families.n
    assert families.keys is not None
    check_size(n * (n - 1) // 2 * pairwise, len(rows.columns.values), "The table of pairs", "")
    position = None if reference is None else _position(families, reference)
    estimates, is_guess, notes = _estimate(rows, settings, question)
    notes = _with_guesses(notes, is_guess, families)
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
    names = ("difference", "difference_lower", "difference_upper", "p_value")
    columns |= dict(zip(names, found.tested(question.confidence, int(n_at_once)), strict=True))
    return families.table(columns | {"notes": notes}, first)


class Course(NamedTuple):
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


def trend(rows: Rows, settings: Settings, question: Question, name: Hashable) -> Course:
    """Each family's slope through the estimates in its bins of time."""
    time, is_date = _times(rows, name, settings.errors)
    families = rows.families
    intake = Intake(rows, settings)
    table = checked_summary(intake, Levels(significance=question.significance)).table
    notes = table["notes"].to_numpy(object)
    tests = np.arange(len(time))[intake.index]
    if undated := np.isnan(time[tests]).sum():
        warn(MissingKeyWarning, f"over= is missing for {undated:,} tests, so they are left out.")
    code = np.full(len(time), -1)
    owners: list[int] = []
    for g, positions in enumerate(intake.tests.by_family()):
        own = tests[positions]
        own = own[~np.isnan(time[own])]
        which = contrasts.time_bins(time[own], _BIN_SIZE) if len(own) else own
        code[own] = len(owners) + which
        owners += [g] * (which.max(initial=0) + 1)
    family = np.array(owners, dtype=np.intp)
    # The bins keep their family's keys, by which an option may be given.
    keys = pd.DataFrame({"bin": family}) if families.keys is None else families.keys.take(family)
    with WarningCollector(silent=True):
        binned = replace(rows, families=Families(code, keys.reset_index(drop=True)))
        estimates, is_guess, _ = _estimate(binned, settings, question)
    notes = _with_guesses(notes, seg.sums(family, is_guess, families.n) > 0, families)
    used = code >= 0
    middle = seg.ratio(*(seg.sums(code[used], v, len(family)) for v in (time[used], None)))
    found = contrasts.slopes(estimates, middle, family, families.n)
    names = ("slope", "slope_lower", "slope_upper", "p_value")
    columns: dict[str, Array] = dict(zip(names, found.tested(question.confidence, 1), strict=True))
    columns["notes"] = _also(notes, np.isnan(found.value), _NO_SLOPE)
    return Course(
        families.without_rows(), families.table(columns), family, middle, estimates, is_date, name
    )
