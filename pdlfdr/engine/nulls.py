"""From test statistics to p-values, against the theoretical null or one that the data give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families
from pdlfdr.engine import notes, null_checks
from pdlfdr.engine.notes import Problem
from pdlfdr.inputs import entries, statistics
from pdlfdr.inputs.statistics import Conversion, DecimalMarks
from pdlfdr.stats import null
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.null import Null, Statistics

# Of a larger table, a sample of this many rows shows whether the theoretical null needs a check.
_CHECKED = 200_000


def dtypes(how: Conversion) -> dict[str, type]:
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
    family = np.broadcast_to(families.codes, z.shape)
    known = ~np.isnan(z)
    tests = known & ~control
    controls = known & control
    return Statistics.of(z[tests], family[tests], None, (z[controls], family[controls]), families.n)


@dataclass(frozen=True)
class Nulls:
    """Each family's statistics, and the null that they give."""

    families: Families
    given: Statistics
    how: Conversion
    pieces: float = 1

    @cached_property
    def _heaps(self) -> Bools:
        return self.given.heaps()

    @cached_property
    def statistics(self) -> Statistics:
        """Those that are no placeholders."""
        return self.given.without(self._heaps)

    @property
    def by_controls(self) -> bool:
        return self.how.null == "controls"

    @cached_property
    def _fitted(self) -> Null:
        return (null.of_controls if self.by_controls else null.fit)(self.statistics)

    @cached_property
    def _refusals(self) -> list[Problem]:
        if self.by_controls:
            return [null_checks.no_controls(self.statistics)]
        return null_checks.refusals(self.statistics, self._fitted) if self.how.fits_null else []

    @cached_property
    def null(self) -> Null:
        """Missing for the families that are refused."""
        refused = np.any([problem.finding.where for problem in self._refusals], axis=0)
        if not self.by_controls:
            refused |= self.statistics.tests.m == 0
        found = Null(*(np.where(refused, np.nan, values) for values in self._fitted))
        if self.how.null != "conservative":
            return found
        bounds = np.array([found.bounds[0], np.maximum(found.bounds[1], 1)])
        return found._replace(sd=np.maximum(found.sd, 1), bounds=bounds)

    @cached_property
    def _doubts(self) -> list[Problem]:
        statistics = self.statistics
        side = self.how.alternative
        heaps = null_checks.heaps(self.given, self._heaps, left_out=self.how.fits_null)
        if self.by_controls:
            return [*null_checks.few_controls(statistics), heaps]
        if not self.how.fits_null:
            return [*null_checks.theoretical(self.given, statistics, side), heaps]
        misfit = null_checks.misfit(self.null, self.families.n * self.pieces)
        return [*null_checks.narrow(statistics, self.null, side), *misfit, heaps]

    def report(self, *, strict: bool) -> None:
        """Warn; or if ``strict`` and no family has a null, raise."""
        refused = [problem for problem in self._refusals if problem.finding.where.any()]
        if strict and refused and self.pieces == 1 and np.isnan(self.null.mean).all():
            raise ValueError(
                "There is no null to use. "
                f"{' '.join(str(notes.sentence(one, self.families)) for one in refused)}"
            )
        notes.report([*self._refusals, *self._doubts], self.families)

    def p_values(
        self, z: Floats, control: Bools, family: Ints, alternative: str
    ) -> dict[str, Array]:
        found = {name: np.full(len(z), np.nan) for name in ("p_value", "direction")}
        family = np.broadcast_to(family, z.shape)
        rows = np.flatnonzero(~(np.isnan(z) | control) & (family >= 0))
        if self._heaps.any():
            rows = rows[~self.given.is_at(self._heaps, z[rows], family[rows])]
        z = z[rows]
        family = family[rows]
        less, greater = (
            null.rank_tails(self.statistics, z, family)
            if self.by_controls
            else null.normal_tails(self.null, z, family)
        )
        found["p_value"][rows] = null.p_value(less, greater, alternative)
        found["direction"][rows] = np.where(np.isnan(less), np.nan, np.where(less < greater, -1, 1))
        return found

    def table(self) -> pd.DataFrame:
        """The table of ``empirical_null``."""
        fitted = self.null
        found: dict[str, Array] = {"n_tests": self.statistics.tests.m.round().astype(np.int64)}
        for name, value, (lower, upper) in zip(
            ("mean", "sd"), fitted[:2], fitted.bounds, strict=True
        ):
            found |= {
                f"null_{name}": value,
                f"null_{name}_lower": lower,
                f"null_{name}_upper": upper,
            }
        floor = null_checks.smallest_p(self.statistics, self._doubts[0].finding.where)
        found["notes"] = notes.join(self.families.n, [*self._refusals, *self._doubts, floor])
        return self.families.table(found)


def _fit(rows: Rows, how: Conversion, z: Floats, control: Bools) -> Nulls:
    found = collect(z, control, rows.families)
    return Nulls(rows.families.without_rows(), found, how, rows.pieces)


def fit_rows(rows: Rows, how: Conversion) -> Nulls:
    return _fit(rows, how, *read_z(rows, how))


def compute(rows: Rows, how: Conversion, marks: DecimalMarks | None = None) -> dict[str, Array]:
    """The columns that ``add_p_value`` adds."""
    if how.fits_null:
        z, control = read_z(rows, how)
        nulls = _fit(rows, how, z, control)
        nulls.report(strict=True)
        return nulls.p_values(z, control, rows.families.codes, how.alternative)
    read = statistics.read(rows.columns.arguments, rows.labels, how, marks)
    if not isinstance(read, Signed):
        return dict(read)
    if how.null is None and len(read.statistic) >= null_checks.FEWEST:
        _check_theoretical(read, rows, how)
    found: dict[str, Array] = {"p_value": read.p_value(how.alternative)}
    if how.renews_direction:
        found["direction"] = np.sign(read.statistic) + (read.statistic == 0)
    return found


def _check_theoretical(signed: Signed, rows: Rows, how: Conversion) -> None:
    def nulls(index: Ints | slice) -> Nulls:
        family = np.broadcast_to(rows.families.codes, signed.statistic.shape)[index]
        z = Signed(signed.statistic[index], None if signed.df is None else signed.df[index]).z()
        some = replace(rows, families=replace(rows.families, codes=family))
        return _fit(some, how, np.where(family < 0, np.nan, z), np.zeros(len(z), dtype=bool))

    n = len(signed.statistic)
    if n > _CHECKED and rows.families.n == 1:
        sample = nulls(np.random.default_rng(0).choice(n, _CHECKED, replace=False)).given
        if not (sample.heaps().any() or null_checks.may_be_off(sample).any()):
            return
    nulls(slice(None)).report(strict=False)
