"""How the share of false positives depends on the selection ratio."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Series, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.summary import AcrossRatios
from pdlfdr.plot._forest import CAUTIOUS_LABEL
from pdlfdr.plot._panels import (
    COLOURS,
    OTHER_COLOURS,
    WARNING,
    GivenAxes,
    Panels,
    band,
    check_count,
    log_scale,
    say_empty,
)
from pdlfdr.stats.paper import ALPHA

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@public(
    ratios="The selection ratios to draw; by default, seven across the plausible range.",
    confidence="The level of the band, and of the interval for the estimated ratio.",
    selection_ratio='The ratio to mark; by default "auto".',
)
def sensitivity(
    data: Data,
    p: Spec = None,
    *,
    ratios: Iterable[float] | None = None,
    significance: float = 0.05,
    confidence: float | None = 0.95,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """The share of true nulls among significant results, against the selection ratio.

    The line is the answer if selection were one step of each ratio. The estimated ratio and its
    interval are marked. The dashed line is the answer of ``selected_below``, which errs high.
    Conclusions that hold for both are robust.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.lfdr.plot.sensitivity()
    """
    marked = options.get("selection_ratio")
    fitting = {**options, "selection_ratio": "auto" if marked is None else marked}
    backend, call = source.begin(data, p, fitting, cluster)
    n_families = backend.n_families(call)
    check_count(n_families)
    if ratios is not None:
        ratios = calls.selection_ratios(ratios, n_families)
    source.warn_of_refit(data, p, options)
    levels = calls.levels(ALPHA, significance, confidence)
    summary = backend.both_readings(call, levels)
    panels = Panels(summary.families, ax)
    handles = draw_ratios(
        panels.axes, backend.across_ratios(call, summary.table, ratios, levels), confidence
    )
    return panels.finish(handles, *ratio_labels(significance))


def ratio_labels(significance: float) -> tuple[str, str, str]:
    """The axis labels, and a place for the legend."""
    y = f"Share of true nulls among\np ≤ {significance:g} (log scale)"
    return "Selection ratio (log scale)", y, "best"


def draw_ratios(
    axes: Sequence[Axes], across_ratios: AcrossRatios, confidence: float | None
) -> list[Artist]:
    """Draw a panel for each family, all on the same scales."""
    chosen, table = across_ratios
    ratios = np.append(table["selection_ratio"], chosen["selection_ratio"])
    ends = (0.9 * np.nanmin(ratios), 1.1 * np.nanmax(ratios))
    drawn = [
        _draw(panel, across_ratios.of_family(g).table, chosen.iloc[g], ends, confidence)
        for g, panel in enumerate(axes)
    ]
    shares = np.append(table.filter(like="fdr_significant"), chosen.filter(like="cautious_fdr"))
    shares = shares[shares > 0] if (shares > 0).any() else np.ones(1)
    for panel in axes:
        log_scale(panel, "y", shares.min() / 1.2, shares.max() * 1.3)
    return max(drawn, key=len)


def _draw(
    ax: Axes,
    table: pd.DataFrame,
    chosen: Series,
    ends: tuple[float, float],
    confidence: float | None,
) -> list[Artist]:
    log_scale(ax, "x", *ends)
    if not chosen["n_significant"]:
        say_empty(ax, "no significant tests")
        return []
    x = table["selection_ratio"]
    colour = COLOURS["local_fdr"]
    handles: list[Artist] = [
        *ax.plot(x, table["fdr_significant"], color=colour, label="corrected for one step")
    ]
    if confidence is not None:
        lower = table["fdr_significant_lower"]
        upper = table["fdr_significant_upper"]
        ax.fill_between(x, lower, upper, **band(ax, colour))
        cautious = chosen[["cautious_fdr_lower", "cautious_fdr_upper"]]
        ax.fill_between(ends, *cautious, **band(ax, OTHER_COLOURS[0]))
    handles.append(
        ax.axhline(
            chosen["cautious_fdr"],
            color=OTHER_COLOURS[0],
            linestyle="--",
            label=CAUTIOUS_LABEL.replace(" (", "\n("),
        )
    )
    ratio, lower, upper = (chosen[f"selection_ratio{end}"] for end in ("", "_lower", "_upper"))
    handles.append(
        ax.axvline(
            ratio,
            color=WARNING,
            linewidth=1.2,
            label="estimated ratio" if upper > lower else "given ratio",
        )
    )
    if upper > lower:
        label = f"its {100 * (confidence or 0.95):g}% interval"
        handles.append(ax.axvspan(lower, min(upper, ends[1]), label=label, **band(ax, WARNING)))
    return handles
