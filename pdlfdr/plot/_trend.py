"""A rate over time."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import comparing
from pdlfdr.api.options import RateOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.comparing import YEAR
from pdlfdr.plot._forest import LABELS
from pdlfdr.plot._panels import (
    AS_TYPED,
    GivenAxes,
    add_legend,
    check_count,
    given_axes,
    say_empty,
    style_of,
    titles,
)
from pdlfdr.stats.estimation.intervals import critical_z

_MOST_FAMILIES = 12


@public(over=comparing.OVER, ax="The Axes to draw on; by default, a new one.", **comparing.MEANINGS)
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
    """A rate in bins of time, and the line of ``trend``, in a colour for each family (at most 12).

    Returns
    -------
    Axes
        The legend gives each slope, with its interval.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.assign(year=2000 + tests.index % 10).lfdr.plot.trend("year")
    """
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    question = comparing.question_of(column, significance, confidence)
    found = comparing.course(data, over, p, question, cluster, options)
    check_count(found.families.n, _MOST_FAMILIES)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8.5, 4.4), layout="constrained")[1]
    (ax,) = given_axes(ax, 1)
    estimates = found.estimates
    margin = critical_z(question.confidence) * np.sqrt(estimates.variance)
    handles = []
    for g, name in enumerate(titles(found.families, 30)):
        row = found.table.iloc[g]
        style = style_of(g)
        own = (found.family == g) & ~np.isnan(estimates.value)
        time = found.time[own]
        y = estimates.value[own]
        x = (time * YEAR).astype("datetime64[s]") if found.is_date else time
        ax.errorbar(
            x, y, margin[own], fmt=style["marker"], color=style["color"], alpha=0.5, lw=1, ms=5
        )
        label = "too few tests"
        if not np.isnan(slope := row["slope"]):
            middle, level = (np.average(v, weights=estimates.size[own]) for v in (time, y))
            ax.plot(
                x,
                level + slope * (time - middle),
                color=style["color"],
                linestyle=style["linestyle"],
            )
            label = f"{slope:+.2g} ({row['slope_lower']:+.2g} to {row['slope_upper']:+.2g})"
        handles.append(Line2D([], [], label=f"{name}\n{label}".strip(), **style))
    if np.isnan(estimates.value).all():
        say_empty(ax, "too few tests")
    elif not found.is_date and np.ptp(found.time[~np.isnan(estimates.value)]) >= 2:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    title = f"Slope{' per year' * found.is_date} ({100 * question.confidence:g}% interval)"
    add_legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), title=" ")
    ax.get_legend().get_title().set(text=title, **AS_TYPED)  # type: ignore[union-attr]
    ax.set_xlabel(str(found.name), **AS_TYPED)
    ax.set_ylabel(LABELS[column].format(significance=significance), **AS_TYPED)
    ax.set_ylim(bottom=0)
    return ax
