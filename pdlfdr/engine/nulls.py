"""From test statistics to p-values, against the theoretical null or one that the data give."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families
from pdlfdr.engine import notes
from pdlfdr.engine.checks import table as checks
from pdlfdr.engine.checks.base import Problem, Situation
from pdlfdr.engine.checks.dependence import Neighbours, field_of
from pdlfdr.engine.checks.nulls import Refusal, may_be_off
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs import entries, statistics
from pdlfdr.inputs.numbers import DecimalMarks
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.checks.finding import FEWEST
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.null import Statistics

# In a table with more rows than this, a random sample of this size is looked at first. The full
# check of the theoretical null runs only if the sample looks suspect.
_CHECKED = 200_000


def dtypes(how: Conversion) -> dict[str, type]:
    """Return the names and types of the columns that ``add_p_value`` adds."""
    wanted = {
        "p_value": True,
        "p_lower": how.is_discrete,
        "direction": how.fits_null or how.renews_direction,
    }
    return {name: float for name in wanted if wanted[name]}


def read_z(rows: Rows, how: Conversion, marks: DecimalMarks | None = None) -> tuple[Floats, Bools]:
    """Each row's z, missing where it has no family; and which rows are controls."""
    signed = statistics.read(rows.columns.arguments, rows.labels, how, marks)
    assert isinstance(signed, Signed)
    z = signed.z()
    flags = rows.columns.controls
    if how.fits_null:
        rows.warn_keyless(~np.isnan(z))
    z = np.where(rows.families.codes < 0, np.nan, z)
    if flags is None:
        return z, np.zeros(len(z), dtype=bool)
    problem = "A control is marked 1 or True, and any other row 0 or False."
    return z, entries.read_flags(flags, rows.labels, "controls", problem) == 1


def collect(z: Floats, control: Bools, families: Families) -> Statistics:
    """Sort the known z into each family's tests and controls."""
    family = np.broadcast_to(families.codes, z.shape)
    known = ~np.isnan(z)
    tests = known & ~control
    controls = known & control
    return Statistics.of(z[tests], family[tests], None, (z[controls], family[controls]), families.n)


def problems(nulls: Nulls, *evidence: object, notes: bool = False) -> list[Problem]:
    """Run the checks of the null distribution."""
    return checks.run(Situation(Result.P_VALUES), nulls, *evidence, notes=notes)


def refuse_if_none(nulls: Nulls) -> None:
    """Raise if no family has the null that was asked for."""
    if (
        nulls.pieces == 1
        and np.any(list(nulls.refused.values()))
        and np.isnan(nulls.null.mean).all()
    ):
        refused = [problem for problem in problems(nulls) if isinstance(problem.check, Refusal)]
        reasons = " ".join(str(notes.sentence(refusal, nulls.families)) for refusal in refused)
        raise ValueError(f"There is no null to use. {reasons}")


def report(nulls: Nulls, *evidence: object, strict: bool) -> None:
    """Warn; or if ``strict`` and no family has a null, raise."""
    if strict:
        refuse_if_none(nulls)
    notes.report(problems(nulls, *evidence), nulls.families)


def table(nulls: Nulls) -> pd.DataFrame:
    """The table of ``empirical_null``."""
    fitted = nulls.null
    columns: dict[str, Array] = {"n_tests": nulls.statistics.tests.m.round().astype(np.int64)}
    for name, value, (lower, upper) in zip(("mean", "sd"), fitted[:2], fitted.bounds, strict=True):
        columns[f"null_{name}"] = value
        columns[f"null_{name}_lower"] = lower
        columns[f"null_{name}_upper"] = upper
    columns["notes"] = notes.join(nulls.families.n, problems(nulls, nulls.neighbours, notes=True))
    return nulls.families.table(columns)


def fit(rows: Rows, how: Conversion, z: Floats, control: Bools) -> Nulls:
    """Collect each family's z, from which its null is fitted on demand."""
    if rows.grid is not None and (repeats := rows.grid.repeats_at_poles(z)) is not None:
        z = np.where(repeats, np.nan, z)
    z_statistics = collect(z, control, rows.families)
    return Nulls(rows.families.without_rows(), z_statistics, how, rows.pieces)


def fit_rows(rows: Rows, how: Conversion) -> Nulls:
    z, is_control = read_z(rows, how)
    field = None if rows.grid is None else field_of(rows, Signed(z, None).p_value("two-sided"))
    neighbours = field and Neighbours(field, rows.families.n, estimates_pi0=False)
    return replace(fit(rows, how, z, is_control), neighbours=neighbours)


def compute(rows: Rows, how: Conversion, marks: DecimalMarks | None = None) -> dict[str, Array]:
    """The columns that ``add_p_value`` adds."""
    if how.is_quiet:
        with WarningCollector(silent=True):
            return compute(rows, replace(how, is_quiet=False), marks)
    if how.fits_null:
        z, control = read_z(rows, how)
        nulls = fit(rows, how, z, control)
        report(nulls, strict=True)
        return nulls.p_values(z, control, rows.families.codes, how.alternative)
    parsed = statistics.read(rows.columns.arguments, rows.labels, how, marks)
    if not isinstance(parsed, Signed):
        return dict(parsed)
    if how.null is None and len(parsed.statistic) >= FEWEST:
        _check_theoretical(parsed, rows, how)
    columns: dict[str, Array] = {"p_value": parsed.p_value(how.alternative)}
    if how.renews_direction:
        columns["direction"] = np.sign(parsed.statistic) + (parsed.statistic == 0)
    return columns


def _check_theoretical(signed: Signed, rows: Rows, how: Conversion) -> None:
    """Warn if the statistics do not seem to follow the theoretical null."""

    def nulls(index: Ints | slice) -> Nulls:
        family = np.broadcast_to(rows.families.codes, signed.statistic.shape)[index]
        z = Signed(signed.statistic[index], None if signed.df is None else signed.df[index]).z()
        grid = rows.grid if isinstance(index, slice) else None
        chosen_rows = replace(rows, families=replace(rows.families, codes=family), grid=grid)
        return fit(chosen_rows, how, np.where(family < 0, np.nan, z), np.zeros(len(z), dtype=bool))

    n = len(signed.statistic)
    if n > _CHECKED and rows.families.n == 1:
        sample = nulls(np.random.default_rng(0).choice(n, _CHECKED, replace=False)).given
        if not (sample.heaps().any() or sample.far_heaps().any() or may_be_off(sample).any()):
            return
    neighbours = None
    if rows.grid is not None and (field := field_of(rows, signed.p_value("two-sided"))):
        neighbours = Neighbours(field, rows.families.n * rows.pieces)
    report(nulls(slice(None)), neighbours, strict=False)
