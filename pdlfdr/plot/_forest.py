"""The forest plot of a summary column."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Series, Spec
from pdlfdr.api import between_families, calls, effects, source
from pdlfdr.api.options import RateOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import combine, factorize
from pdlfdr.messages import listing, show
from pdlfdr.plot._panels import (
    GREY,
    TALLEST,
    GivenAxes,
    axes_for,
    check_count,
    style_of,
)
from pdlfdr.plot._text import (
    AS_TYPED,
    POINTS_PER_INCH,
    add_legend,
    font_size,
    inches_for,
    label_axes,
    n_lines,
    names_of,
    size_of,
    width_of,
    wrapped,
)
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_ROWS = 100
_MOST_COLOURS = 12
_PANEL = 4.6  # The estimates get this many inches of width, apart from the names and the legend.
_FRAME = 1.2  # The margins above and below the estimates take this many inches in all.
CAUTIOUS_LABEL = "significant results alone (assumes a local FDR of 100% at the cut-off)"
_ESTIMATES = ("corrected for selection", CAUTIOUS_LABEL)
LABELS = {
    "n_tests": "Tests",
    "n_missing": "Rows without a result",
    "pi0": "Share of true nulls, π₀",
    "n_discoveries": "Discoveries at local FDR ≤ {alpha:g}",
    "p_threshold": "Largest p-value with local FDR ≤ {alpha:g}",
    "n_significant": "Tests with p ≤ {significance:g}",
    "fdr_significant": "Share of true nulls among p ≤ {significance:g}",
    "local_fdr_at_significance": "Local FDR at p = {significance:g}",
    "cautious_fdr": "Share of true nulls among p ≤ {significance:g}, cautious estimate (assumes "
    "a local FDR of 100% at the cut-off)",
    "sign_error_rate": "Share of significant results with a wrong sign or no effect",
    "exaggeration": "Exaggeration of significant estimates (times)",
    "replication_rate": "Share of significant results that would replicate",
    "mean_power": "Mean power of the tests that were run",
    "selection_ratio": "Selection ratio",
    "selection_midpoint": "p-value at which reporting has risen half-way",
    "selection_width": "Width of the rise in reporting, in z",
    "shrink_weight": "Weight on the pooled curve",
}


@public(
    column="The column of summary to draw, or given test statistics, a rate of replicability.",
    confidence="The level of the intervals.",
    ax="The Axes to draw on; by default, a new one.",
)
def groups(
    data: Data,
    p: Spec = None,
    *,
    column: str = "pi0",
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = 0.95,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[RateOptions],
) -> Any:
    """One column of ``summary`` for each family (at most 100), with its interval if any.

    Families are sorted by that column, but numbers, dates and ordered categories keep their order.
    With two keys, the one with fewer values is the colour. A hollow marker means that ``summary``
    has notes on that family. Under a selection ratio, ``fdr_significant`` is drawn twice: corrected
    for selection, and estimated from the significant results alone.

    Returns
    -------
    Axes
        It has a row for each family.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> ax = studies.lfdr.plot.groups(by="journal", cluster="article")
    """
    levels: dict[str, Any] = {
        "alpha": alpha,
        "significance": significance,
        "confidence": confidence,
    }
    taken: dict[str, Any] = between_families.options_for(column, significance, options)
    if column in between_families.OF_REPLICABILITY:
        taken["confidence"] = confidence or 0.95
        backend, call = calls.begin_with_effects(data, p, taken, cluster)
        calls.warn_of_idle(taken, min_effect=effects.ONLY_THE_SIGN)
        summarise = partial(backend.summary, call, calls.levels(alpha, 0.05, confidence or 0.95))
    else:
        backend, call = source.begin(data, p, taken, cluster)
        source.warn_of_refit(data, p, taken)
        summarise = partial(backend.both_readings, call, calls.levels(**levels))
    check_count(backend.n_families(call), _MOST_ROWS)
    summary = summarise()
    numeric = list(summary.table.columns.drop("notes"))
    if column not in numeric:
        raise KeyError(
            f"column={show(column)} is not a numeric column of the summary. "
            f"There are: {listing(numeric, len(numeric), 30)}."
        )
    forest = Forest.of(summary.families.keys, summary.table, column, levels)
    (ax,) = axes_for(ax, forest.size())
    handles = forest.draw(ax)
    if forest.hue:
        add_legend(ax, handles, forest.hue, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


class Forest(NamedTuple):
    """The contents of a forest plot. The arrays have an entry for each marker."""

    ends: Floats  # Each row holds an estimate, and its bounds if it has any.
    y: Floats
    series: Ints
    is_noted: Bools
    names: list[str]  # These name the plot's rows, from the bottom up.
    font_size: float
    row_height: float  # This is in inches.
    labels: list[str]  # These name the series.
    hue: str  # This names the key that tells the series apart, if there are several.
    x_label: str
    y_label: str

    @classmethod
    def of(
        cls,
        keys: pd.DataFrame | None,
        table: pd.DataFrame,
        column: str,
        levels: dict[str, Any],
        room: float = 230,
    ) -> Forest:
        """Lay out a summary, given its families' keys. Names are wrapped at ``room`` points."""
        keys = table[[]] if keys is None else keys.reset_index(drop=True)
        keys, hue, table = _keys(keys, table, column, has_bounds=bool(levels["confidence"]))
        row, names = _rows(keys, table[column])
        series, labels = (row * 0, [""]) if hue is None else _rows(hue, None)
        most_per_row = pd.Series(series).groupby(row).size().max()
        y = row - (series - (len(labels) - 1) / 2) * 0.7 / len(labels) * (most_per_row > 1)
        ends = table.filter(regex=f"^{column}(_lower|_upper)?$").to_numpy(float)
        label = LABELS.get(column, column).format(**levels)
        if ends.shape[1] > 1 and (ends[:, 2] > ends[:, 1]).any():
            label += f", with {100 * (levels['confidence'] or 0.95):g}% interval"
        # Many rows get a smaller font, and are taller than a page only if their names wrap.
        size = font_size("xx-small" if len(names) > 50 else "medium")
        names = [wrapped(name, room, size) for name in names]
        wanted_height = inches_for(0.55 + max(n_lines(names), 0.6 * most_per_row), "medium")
        least_height = 0.85 * inches_for(n_lines(names), size)
        return cls(
            ends, y, series, table["notes"].to_numpy() != "", names, size,
            max(min(wanted_height, (TALLEST - _FRAME) / len(names)), least_height),
            [wrapped(label, 130, "small") for label in labels],
            "" if hue is None else wrapped(str(hue.columns[0]), 130, "medium"),
            label, ", ".join(map(str, keys.columns)),
        )  # fmt: skip

    def size(self, panel: float = _PANEL, *, has_legend: bool = True) -> tuple[float, float]:
        """Return the width and height, in inches, of a figure that holds the whole plot."""
        names = max(width_of(name, self.font_size) for name in self.names) / POINTS_PER_INCH
        height = self.row_height * len(self.names)
        legend = 0.0
        if self.hue and has_legend:
            legend = 2.5
            lines = sum(0.5 + n_lines([label]) for label in (self.hue, *self.labels))
            height = max(height, inches_for(lines, "small"))
        return panel + names + legend + 0.7, _FRAME + max(height, 0.6)

    def draw(self, ax: Axes) -> list[Artist]:
        handles = [self._draw_series(ax, i) for i in range(len(self.labels))]
        if self.is_noted.any():
            hollow = "hollow: the checks found something"
            ax.set_title(hollow, loc="right", fontsize="small", color=GREY, **AS_TYPED)
        ax.set_yticks(range(len(self.names)), self.names, size=self.font_size, **AS_TYPED)
        ax.set_ylim(-0.6, len(self.names) - 0.4)
        ax.set_xlim(left=0)
        ax.locator_params(axis="x", nbins=6)
        names = max(width_of(name, self.font_size) for name in self.names)
        width, height = size_of(ax)
        label_axes(
            ax,
            wrapped(self.x_label, min(max(width - names, 150), 300), "medium"),
            wrapped(self.y_label, max(height, 60), "medium"),
        )
        ax.grid(axis="y", color=GREY, alpha=0.15)
        return handles

    def _draw_series(self, ax: Axes, i: int) -> Artist:
        """Draw each estimate of series i, and any interval. An unbounded one ends in an arrow."""
        from matplotlib.lines import Line2D

        members = np.flatnonzero(self.series == i)[np.argsort(self.y[self.series == i])]
        ends = self.ends[members]
        y = self.y[members]
        colour = style_of(i)["color"]
        marker = style_of(i)["marker"]
        if ends.shape[1] > 1:
            edge = 1.2 * np.max(self.ends, where=np.isfinite(self.ends), initial=0)
            is_unbounded = np.isinf(ends[:, 2])
            ax.hlines(y, ends[:, 1], np.where(is_unbounded, edge, ends[:, 2]), color=colour)
            ax.plot(np.full(is_unbounded.sum(), edge), y[is_unbounded], ">", color=colour)
        faces = [ax.get_facecolor() if flagged else colour for flagged in self.is_noted[members]]
        ax.scatter(
            ends[:, 0], y, 26, marker=marker, facecolors=faces, edgecolors=colour, zorder=3,
            clip_on=False,
        )  # fmt: skip
        return Line2D([], [], color=colour, marker=marker, label=self.labels[i])


def _keys(
    keys: pd.DataFrame, table: pd.DataFrame, column: str, *, has_bounds: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame]:
    """Return three tables with a row for each marker: its row's keys, its hue and its figures.

    The hue is the key that sets the marker's colour, and is None if all have one colour.
    """
    hue = None
    if column == "fdr_significant" and "cautious_fdr" in table:
        renamed = {f"cautious_fdr{end}": f"{column}{end}" for end in ("", "_lower", "_upper")}
        cautious = table[list(renamed)].rename(columns=renamed).assign(notes="")
        hue = pd.DataFrame({"Estimate": np.repeat(_ESTIMATES, len(table))})
        keys = pd.concat([keys, keys], ignore_index=True)
        cautious = cautious if has_bounds else cautious[[column, "notes"]]
        table = pd.concat([table, cautious], ignore_index=True)
    elif keys.shape[1] == 2 and (counts := keys.nunique(dropna=False)).min() <= _MOST_COLOURS:
        fewer = int(counts.argmin())
        keys, hue = keys.iloc[:, [1 - fewer]], keys.iloc[:, [fewer]]
    return keys, hue, table


def _rows(keys: pd.DataFrame, values: Series | None) -> tuple[Ints, list[str]]:
    """Each family's place, from the bottom, and the name of each place."""
    if not keys.shape[1]:
        return np.zeros(len(keys), dtype=np.intp), ["all tests"]
    distinct = combine(
        [factorize(name, column, keep_missing=True) for name, column in keys.items()]
    )
    order = np.arange(distinct.n)
    if values is not None and any(map(_has_order, keys.dtypes)):
        order = order[::-1]
    elif values is not None:
        order = np.argsort(
            values.groupby(distinct.codes).mean().fillna(-np.inf).to_numpy(), kind="stable"
        )
    names = names_of(distinct, named=False)
    return np.argsort(order)[distinct.codes], [names[i] for i in order]


def _has_order(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(dtype.ordered)
    return dtype.kind in "iufmM" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype)
