"""A rate over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import between_families
from pdlfdr.api.options import RateOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.between_families import YEAR, TrendResult
from pdlfdr.plot._forest import LABELS
from pdlfdr.plot._panels import (
    GivenAxes,
    Panels,
    axes_for,
    check_count,
    date_ticks,
    say_empty,
    style_of,
)
from pdlfdr.plot._text import add_legend, inches_for, label_axes, n_lines, names_of, note, wrapped
from pdlfdr.stats.estimation.intervals import critical_z

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TOGETHER = 12
_LABELS = LABELS | {"selection_ratio": "Natural logarithm of the selection ratio"}


@public(over=between_families.OVER, **between_families.MEANINGS)
def trend(
    data: Data,
    over: Spec,
    p: Spec = None,
    *,
    column: str = "fdr_significant",
    significance: float = 0.05,
    confidence: float = 0.95,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[RateOptions],
) -> Any:
    """A rate in bins of time, and the line of ``trend``, in a colour for each family.

    Returns
    -------
    Axes or array of Axes
        The legend gives each slope, with its interval. More than 12 families get a panel each (at
        most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.assign(year=2000 + tests.index % 10).lfdr.plot.trend("year")
    """
    from matplotlib.lines import Line2D

    question = between_families.question_of(column, significance, confidence)
    result = between_families.course(data, over, p, question, cluster, options, check_count)
    z = critical_z(question.confidence)
    slopes = [
        "too few tests"
        if np.isnan(row["slope"])
        else f"{row['slope']:+.2g} ({row['slope_lower']:+.2g} to {row['slope_upper']:+.2g})"
        for _, row in result.table.iterrows()
    ]
    title = f"Slope{' per year' * result.is_date} ({100 * question.confidence:g}% interval)"
    x = wrapped(str(result.name), 330, "medium")
    y = wrapped(_LABELS[column].format(significance=significance), 240, "medium")
    y_max = (
        np.nanmax(result.estimates.value + z * np.sqrt(result.estimates.variance), initial=0) or 1
    )
    if result.families.n > _MOST_TOGETHER:
        panels = Panels(result.families, ax)
        for g, panel in enumerate(panels.axes):
            _draw(panel, result, g, z, style_of(0))
            note(panel, 0.03, 0.97, slopes[g].replace(" (", "\n("), va="top")
            _scale(panel, result, 3)
            panel.set_ylim(0, 1.3 * y_max)
        line = Line2D([], [], color=style_of(0)["color"], label=f"{title}, as in each panel")
        return panels.finish([line], x, y, "best")
    labels = [
        f"{wrapped(name, 160, 'small')}\n{slope}".strip()
        for name, slope in zip(names_of(result.families), slopes, strict=True)
    ]
    height = 1 + inches_for(sum(0.4 + n_lines([label]) for label in labels), "small")
    (ax,) = axes_for(ax, (8.5, max(height, 4.4)))
    for g in range(len(labels)):
        _draw(ax, result, g, z, style_of(g))
    if np.isnan(result.estimates.value).all():
        say_empty(ax, "too few tests")
    _scale(ax, result, 7)
    handles = [Line2D([], [], label=label, **style_of(g)) for g, label in enumerate(labels)]
    add_legend(ax, handles, title, loc="upper left", bbox_to_anchor=(1, 1))
    label_axes(ax, x, y)
    ax.set_ylim(bottom=0)
    return ax


def _draw(ax: Axes, result: TrendResult, g: int, z: float, style: dict[str, Any]) -> None:
    estimates = result.estimates
    is_drawn = (result.family == g) & ~np.isnan(estimates.value)
    time = result.time[is_drawn]
    y = estimates.value[is_drawn]
    x = (time * YEAR).astype("datetime64[s]") if result.is_date else time
    margin = z * np.sqrt(estimates.variance[is_drawn])
    ax.errorbar(x, y, margin, fmt=style["marker"], color=style["color"], alpha=0.5, lw=1, ms=5)
    if not np.isnan(slope := result.table["slope"].iloc[g]):
        middle, level = (
            np.average(values, weights=estimates.size[is_drawn]) for values in (time, y)
        )
        line = level + slope * (time - middle)
        ax.plot(x, line, color=style["color"], linestyle=style["linestyle"])


def _scale(ax: Axes, result: TrendResult, max_ticks: int) -> None:
    """Put few enough ticks on the time axis that their labels do not overlap."""
    from matplotlib.ticker import MaxNLocator

    if not len(time := result.time[~np.isnan(result.estimates.value)]):
        return
    if result.is_date:
        date_ticks(ax, max_ticks)
    else:
        is_long = bool(np.ptp(time) >= 2)
        ax.xaxis.set_major_locator(MaxNLocator(max_ticks, integer=is_long, steps=[1, 2, 5, 10]))
