"""From test statistics to p-values, against the theoretical null or one that the data give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice
from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families
from pdlfdr.engine import notes
from pdlfdr.engine.notes import Problem
from pdlfdr.inputs import columns, statistics
from pdlfdr.inputs.statistics import Conversion, DecimalMarks, Signed
from pdlfdr.messages import NullWarning, warn
from pdlfdr.stats import null
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks.finding import Finding, Sign, deviate
from pdlfdr.stats.null import Null, Statistics

_FEWEST = 100
_FEW_CONTROLS = 100
_RARE_SIGN = 0.05
_MOSTLY = 0.7
_MISFIT = 0.12
_WIDEST = 2.0
# The theoretical null is checked on about this many rows at most.
_CHECKED = 200_000


def dtypes(how: Conversion) -> dict[str, type]:
    return {"p_value": float} | ({} if how.null == "theoretical" else {"direction": float})


def read_z(rows: Rows, how: Conversion, marks: DecimalMarks | None = None) -> tuple[Floats, Bools]:
    """Each row's z, missing where it has no family; and which rows are controls."""
    signed = statistics.read(rows.columns.arguments, rows.labels, how, marks)
    assert isinstance(signed, Signed)
    z, flags = signed.z(), rows.columns.controls
    rows.warn_keyless(~np.isnan(z))
    z = np.where(rows.families.codes < 0, np.nan, z)
    if flags is None:
        return z, np.zeros(len(z), dtype=bool)
    problem = "A control is marked 1 or True, and any other row 0 or False."
    return z, columns.read_flags(flags, rows.labels, "controls", problem) == 1


def collect(z: Floats, control: Bools, families: Families) -> Statistics:
    family, known = np.broadcast_to(families.codes, z.shape), ~np.isnan(z)
    tests, controls = known & ~control, known & control
    return Statistics.of(z[tests], family[tests], None, (z[controls], family[controls]), families.n)


@dataclass(frozen=True)
class Nulls:
    """Each family's statistics, and the null that they give."""

    families: Families
    statistics: Statistics
    by_controls: bool
    pieces: float = 1

    @cached_property
    def _fitted(self) -> Null:
        return (null.of_controls if self.by_controls else null.fit)(self.statistics)

    @cached_property
    def _refusals(self) -> list[Problem]:
        m, fitted = self.statistics.tests.m, self._fitted
        if self.by_controls:
            return [
                _problem((m > 0) & (self.statistics.n_controls == 0), m, "there are no controls.")
            ]
        few = (m > 0) & (m < _FEWEST)
        rarer = np.minimum(*self.statistics.signs()) / np.maximum(m, 1)
        one_sign = (m >= _FEWEST) & (rarer < _RARE_SIGN)
        tied = (m >= _FEWEST) & ~one_sign & (fitted.sd < 0.01)
        return [
            _problem(
                few,
                m,
                f"there are too few tests ({{0:.0f}}) to fit a null, which takes {_FEWEST}. Pool "
                "the families, or use the theoretical null.",
            ),
            _problem(
                one_sign,
                rarer,
                "nearly all the statistics have one sign (all but {0:.1%}), as in a list of "
                "published or absolute values. An empirical null needs both signs.",
            ),
            _problem(
                tied,
                m,
                "most of the statistics are equal, so the centre is not normal. Make placeholders "
                "missing.",
            ),
        ]

    @cached_property
    def null(self) -> Null:
        """Missing for the families that are refused."""
        refused = np.any([problem.finding.where for problem in self._refusals], axis=0)
        if not self.by_controls:
            refused |= self.statistics.tests.m == 0
        return Null(*(np.where(refused, np.nan, values) for values in self._fitted))

    @cached_property
    def _doubts(self) -> list[Problem]:
        fitted, n = self.null, self.statistics.n_controls
        if self.by_controls:
            words = (
                "there are few controls ({0:.0f}). No two-sided p-value can be below {1:.2g}, and "
                "the local FDR is coarse and noisy."
            )
            return [_problem((n > 0) & (n < _FEW_CONTROLS), n, words, np.minimum(2 / (n + 1), 1))]
        harm = (
            "Real effects may then be taken for the null, and the p-values be too high. Look at "
            "plot.null, and use controls= or the theoretical null."
        )
        odd = (fitted.evidence > deviate(self.families.n * self.pieces)) & (fitted.misfit > _MISFIT)
        minority, wide = ~odd & (fitted.share < _MOSTLY), ~odd & (fitted.sd > _WIDEST)
        return [
            _problem(
                odd,
                fitted.misfit,
                f"the centre of z is not normal: its counts are off by {{0:.0%}}. {harm}",
            ),
            _problem(
                minority,
                fitted.share,
                f"the tests are not mostly null: the centre accounts for {{0:.0%}} of them. {harm}",
            ),
            _problem(
                wide & ~minority,
                fitted.sd,
                f"the centre of z has an SD of {{0:.2g}}, so it may not be mostly null. {harm}",
            ),
        ]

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
        z, family = z[rows], family[rows]
        less, greater = (
            null.rank_tails(self.statistics, z, family)
            if self.by_controls
            else null.normal_tails(self.null, z, family)
        )
        both = np.minimum(2 * np.minimum(less, greater), 1)
        found["p_value"][rows] = {"less": less, "greater": greater}.get(alternative, both)
        found["direction"][rows] = np.where(np.isnan(both), np.nan, np.where(less < greater, -1, 1))
        return found

    def table(self) -> pd.DataFrame:
        """The table of ``empirical_null``."""
        fitted, n = self.null, self.statistics.n_controls
        found: dict[str, Array] = {"n_tests": self.statistics.tests.m.round().astype(np.int64)}
        for name, value, (lower, upper) in zip(
            ("mean", "sd"), fitted[:2], fitted.bounds, strict=True
        ):
            found |= {
                f"null_{name}": value,
                f"null_{name}_lower": lower,
                f"null_{name}_upper": upper,
            }
        floor = _problem(
            n >= _FEW_CONTROLS,
            n,
            "{0:,.0f} controls allow two-sided p-values down to {1:.2g}.",
            2 / (n + 1),
        )
        found["notes"] = notes.join(self.families.n, [*self._refusals, *self._doubts, floor])
        return self.families.table(found)


def _problem(where: Bools, figure: Floats, words: str, other: Floats | None = None) -> Problem:
    return Problem(NullWarning, Finding(where, figure, figure, other), partial(_say, words), "null")


def _say(words: str, sign: Sign) -> Advice:
    return Advice(words.format(sign.statistic, sign.detail))


def _fit(rows: Rows, how: Conversion, z: Floats, control: Bools) -> Nulls:
    found = collect(z, control, rows.families)
    return Nulls(rows.families.without_rows(), found, how.null == "controls", rows.pieces)


def fit_rows(rows: Rows, how: Conversion) -> Nulls:
    return _fit(rows, how, *read_z(rows, how))


def compute(rows: Rows, how: Conversion, marks: DecimalMarks | None = None) -> dict[str, Array]:
    """The columns that ``add_p_value`` adds."""
    if how.null != "theoretical":
        z, control = read_z(rows, how)
        nulls = _fit(rows, how, z, control)
        nulls.report(strict=True)
        return nulls.p_values(z, control, rows.families.codes, how.alternative)
    read = statistics.read(rows.columns.arguments, rows.labels, how, marks)
    if not isinstance(read, Signed):
        return {"p_value": read}
    if len(read.statistic) >= 2 * _FEWEST:
        _check_theoretical(read, rows)
    return {"p_value": read.p_value(how.alternative)}


def _check_theoretical(signed: Signed, rows: Rows) -> None:
    """Warn where nearly all tests form one normal hump, and it is clearly not the standard one."""
    n = len(signed.statistic)
    some = (
        np.arange(n)
        if n <= _CHECKED
        else np.sort(np.random.default_rng(0).choice(n, _CHECKED, replace=False))
    )
    family = np.broadcast_to(rows.families.codes, n)[some]
    large = (family >= 0) & (np.bincount(family + 1)[family + 1] >= 2 * _FEWEST)
    asked, family = np.unique(family[large], return_inverse=True)
    if not len(asked):
        return
    z = Signed(
        signed.statistic[some[large]], None if signed.df is None else signed.df[some[large]]
    ).z()
    families = Families(family, pd.DataFrame(index=asked))
    found = collect(z, np.zeros(len(z), dtype=bool), families)
    fitted, both_signs = (
        null.fit_centre(found),
        np.minimum(*found.signs()) >= _RARE_SIGN * found.tests.m,
    )
    off = both_signs & null.is_off(found, fitted, deviate(len(asked) * rows.pieces))
    if off.any():
        where, g = np.isin(np.arange(rows.families.n), asked[off]), off.argmax()
        warn(
            NullWarning,
            f"In {rows.families.describe(where)}, the centre of the statistics is not the "
            f"theoretical null: as z it has a mean of {fitted.mean[g]:.1f} and an SD of "
            f"{fitted.sd[g]:.1f}, not 0 and 1. If most tests are null, their p-values are not "
            "uniform, and the local FDR will be "
            'wrong. Look at plot.null, and pass null="empirical" or controls=.',
        )
