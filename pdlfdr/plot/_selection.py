"""How the share of false positives depends on the selection ratio."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Series, Spec
from pdlfdr.api import calls, estimate, source
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families
from pdlfdr.engine.summary import by_ratio
from pdlfdr.messages import WarningCollector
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
from pdlfdr.stats.arrays.segments import ONLY
from pdlfdr.stats.models.base import LARGEST_RATIO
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

    The estimated ratio and its interval are marked. The dashed line is the answer of
    ``selected_below``, which assumes less and errs high. Conclusions that hold for both are robust.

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
    shared: dict[str, Any] = {
        "significance": significance,
        "confidence": confidence,
        "cluster": cluster,
        **source.readable_twice(options),
    }
    marked = shared.pop("selection_ratio", None)
    chosen = estimate.fit(
        data, p, selection_ratio="auto" if marked is None else marked, **shared
    ).summary()
    check_count(len(chosen))
    calls.warn_of_refit(data, p, options)
    found = across_ratios(data, p, chosen, ratios, shared)
    width = list(chosen.columns).index("n_tests")
    panels = Panels(Families(ONLY, chosen.iloc[:, :width] if width else None), ax)
    handles = draw_ratios(panels.axes, found, confidence)
    return panels.finish(handles, *ratio_labels(significance))


class Ratios(NamedTuple):
    """Each family's summary at its marked ratio; and at each of some others, family by family."""

    chosen: pd.DataFrame
    table: pd.DataFrame


def ratio_labels(significance: float) -> tuple[str, str, str]:
    """The axis labels, and a place for the legend."""
    y = f"Share of true nulls among\np ≤ {significance:g} (log scale)"
    return "Selection ratio (log scale)", y, "best"


def across_ratios(
    data: Data,
    p: Spec,
    chosen: pd.DataFrame,
    ratios: Iterable[float] | None,
    options: dict[str, Any],
) -> Ratios:
    estimates = chosen["selection_ratio"]
    plausible = np.fmax(chosen["selection_ratio_upper"].median(), 1.5 * estimates.max())
    default = np.geomspace(
        1, np.clip(np.nan_to_num(plausible), 3, max(20, 1.5 * estimates.max())), 7
    )
    values = sorted(
        calls.selection_ratios(np.minimum(default, LARGEST_RATIO) if ratios is None else ratios)
    )
    own = dict(options)
    levels = calls.levels(ALPHA, own.pop("significance"), own.pop("confidence"))
    with WarningCollector(silent=True):  # the marked ratio is the reading that warnings are about
        backend, call = calls.begin(data, p, own | {"selection_ratio": 1})
        each = (replace(call.settings, ratio=value, is_checked=False) for value in values)
        found = [backend.summary(call._replace(settings=one), levels) for one in each]
    return Ratios(chosen, by_ratio(found, values))


def draw_ratios(axes: Sequence[Axes], found: Ratios, confidence: float | None) -> list[Artist]:
    """A panel for each family, all on the same scales."""
    chosen, table = found
    k = len(table) // len(chosen)
    ratios = np.append(table["selection_ratio"], chosen["selection_ratio"])
    ends = (0.9 * np.nanmin(ratios), 1.1 * np.nanmax(ratios))
    drawn = [
        _draw(panel, table[g * k : (g + 1) * k], chosen.iloc[g], ends, confidence)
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
            label="significant results alone",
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
