"""A call whose options have been checked: what every back end receives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from pdlfdr.aliases import FunctionOfP
from pdlfdr.containers.by_group import GroupValues
from pdlfdr.containers.columns import Column, Columns
from pdlfdr.containers.table import Scope, Table
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.inputs.covariates import Coding
from pdlfdr.inputs.numbers import may_be_unclear
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import check_size
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment.kernel import GRID
from pdlfdr.stats.models.method import Estimator

BUILT_IN = ("p_value", "q_value", "local_fdr")
# An option of this type is one number for all families, or a number for each group.
PerFamily: TypeAlias = float | GroupValues


@dataclass(frozen=True)
class Settings:
    """How the p-values are to be read and fitted."""

    estimator: Estimator
    reporting: Reporting
    errors: str
    n_tests: PerFamily | None = None
    # If the scale has a threshold of selection and this is None, the ratio is estimated.
    ratio: PerFamily | None = None
    codings: tuple[Coding, ...] | None = None  # A Calibrator fixes these codings of the covariates.
    conversion: Conversion | None = None  # This is set if the rows hold test statistics.
    # These nulls are given if they were fitted to a larger table, of which the rows are a piece.
    nulls: Nulls | None = None
    is_checked: bool = True  # This is False for an auxiliary fit, which gives no warnings at all.
    # This is True if the library computed the p-values, so that a 0 can only be underflow.
    is_computed: bool = False
    finds_blocks: bool = False  # This is True for cluster="auto".
    # This is True if the call's main result is an interval or a significance test.
    is_about_intervals: bool = False

    def cut_at(self, cut: float | None) -> Settings:
        """Return these settings with ``selected_below=cut`` in place of the selection ratio.

        A pi0 that the user gave describes all the tests that were run. It does not hold for the
        tests below the cut-off, so their pi0 is estimated.
        """
        reporting = replace(self.reporting, selected_below=cut, selection_at=None)
        estimator = self.estimator
        if isinstance(estimator.pi0, float):
            estimator = replace(estimator, pi0="auto")
        return replace(self, estimator=estimator, reporting=reporting, ratio=None)

    @property
    def cautious(self) -> Settings:
        """The settings that fit the significant results alone."""
        return self.cut_at(self.reporting.selection_at)

    @property
    def estimates_selection(self) -> bool:
        return self.reporting.selection_at is not None and self.ratio is None

    @property
    def scope(self) -> Scope:
        return "all" if self.estimator.method.pools else "family"


class Call(NamedTuple):
    """A call's table, grouped, with its settings and the columns that it reads."""

    table: Table[Any]
    settings: Settings
    p_name: Hashable
    columns: Columns[Column]
    p_lower: Hashable = None  # New data must have its ``p_lower`` column under this name.

    def about_intervals(self) -> Call:
        return self._replace(settings=replace(self.settings, is_about_intervals=True))

    @property
    def reads_text(self) -> bool:
        """Whether a column of statistics holds text that cannot be parsed row by row.

        The comma in "1,234" may mark thousands or decimals. The column's other entries decide.
        """
        return any(
            may_be_unclear(name, column.dtype)
            for name, column in self.columns.arguments.items()
            if name != "p"
        )


@dataclass(frozen=True)
class Request:
    """The columns that a call is to add to the table."""

    columns: tuple[str, ...]
    alpha: float | None = None
    confidence: float | None = None
    # These columns get bounds if ``confidence`` is given.
    bounded: tuple[str, ...] = ("local_fdr",)

    @property
    def ranked(self) -> list[str]:
        """The requested columns that depend on a test's rank, and not only on the fitted curve."""
        return [name for name in self.columns if name in ("pseudo_label", "q_value")]

    @property
    def dtypes(self) -> dict[str, type]:
        dtypes: dict[str, type] = dict.fromkeys(self.columns, float)
        if self.confidence is not None:
            dtypes |= {
                f"{name}_{end}": float for name in self.bounded for end in ("lower", "upper")
            }
        if self.alpha is not None:
            dtypes["reject"] = bool
        return dtypes

    @property
    def needed(self) -> tuple[str, ...]:
        """The requested columns, and the columns from which the bounds and ``reject`` follow."""
        bounded = () if self.confidence is None else self.bounded
        return (*self.columns, *bounded, *["local_fdr"] * (self.alpha is not None))


@dataclass(frozen=True)
class Scoring:
    """The options of an assessment, checked."""

    # Each score maps to its built-in name, to its function of p, or to None if it is a column.
    scores: Mapping[str, str | FunctionOfP | None]
    folds: int  # This is 1 if no score has to be fitted.
    seed: int
    bins: Floats | str  # These are the bins' edges, or the name of a rule that finds them.
    bandwidth: float | str | None
    alpha: float
    # Whether the call is ``evaluate``, whose measures need the smoother and one set of rows.
    measuring: bool
    confidence: float | None = None  # This is the confidence level of the test of calibration.

    @property
    def smoothing(self) -> bool:
        return self.measuring or self.bandwidth is not None

    @property
    def fitted(self) -> list[str]:
        return [name for name in BUILT_IN[1:] if name in self.scores.values()]

    @property
    def dtypes(self) -> dict[str, type]:
        """The columns that ``assess`` adds."""
        return {f"{name}_reliability": float for name in self.scores}

    def check_size(self, n_families: int, n_tests: float) -> None:
        """Refuse more bins than can be held."""
        bins = 10 if isinstance(self.bins, str) else len(self.bins) - 1
        points = max(bins, self.folds, 0 if self.bandwidth is None else len(GRID))
        rows = n_families * len(self.scores) * points
        check_size(rows, n_tests, "The table of families, scores and bins", "Ask for fewer of one.")

    @property
    def width(self) -> float | None:
        """The bandwidth, unless it is to be picked."""
        return None if isinstance(self.bandwidth, str) else self.bandwidth
