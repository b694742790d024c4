"""How the share of false positives depends on the selection ratio."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Series, Spec
from pdlfdr.api import calls, estimate
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families
from pdlfdr.messages import WarningCollector
from pdlfdr.plot._panels import (
    COLOURS,
    WARNING,
    GivenAxes,
    Panels,
    check_count,
    say_empty,
)
from pdlfdr.stats.arrays.segments import ONLY

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@public(
    ratios="The selection ratios at which the line is computed.",
    confidence="The level of the band, and of the interval for the estimated ratio.",
    selection_ratio='The ratio to mark; by default "auto".',
)
def sensitivity(
    data: Data,
    p: Spec = None,
    *,
    ratios: Iterable[float] = (1, 2, 3, 5, 10, 20),
    significance: float = 0.05,
    confidence: float | None = 0.95,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """The share of true nulls among significant results, against the selection ratio.

    The estimated ratio and its interval are marked. Conclusions that hold across it are robust.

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
        **options,
    }
    if isinstance(dim := shared.get("dim"), Iterable) and not isinstance(dim, str):
        shared["dim"] = list(dim)  # it is read twice
    marked, values = shared.pop("selection_ratio", None), sorted(calls.selection_ratios(ratios))
    chosen = estimate.fit(
        data, p, selection_ratio="auto" if marked is None else marked, **shared
    ).summary()
    check_count(len(chosen))
    with WarningCollector(silent=True):  # the marked ratio is the reading that warnings are about
        table = estimate.sensitivity(data, p, ratios=values, **shared)
    width, k = list(chosen.columns).index("n_tests"), len(values)
    panels = Panels(Families(ONLY, chosen.iloc[:, :width] if width else None), ax)
    ends = (
        0.9 * min(values[0], chosen["selection_ratio"].min()),
        1.1 * max(values[-1], chosen["selection_ratio"].max()),
    )
    drawn = [
        _draw(panel, table[g * k : (g + 1) * k], chosen.iloc[g], ends, confidence)
        for g, panel in enumerate(panels.axes)
    ]
    highest = np.fmax.reduce(
        table.filter(like="fdr_significant").to_numpy(float), axis=None, initial=0.01
    )
    for panel in panels.axes:
        panel.set_ylim(0, 1.1 * highest)
    label = f"True nulls among p ≤ {significance:g}"
    return panels.finish(max(drawn, key=len), "Selection ratio", label, "best")


def _draw(
    ax: Axes,
    table: pd.DataFrame,
    chosen: Series,
    ends: tuple[float, float],
    confidence: float | None,
) -> list[Artist]:
    ticks = np.outer(10.0 ** np.arange(7), [1, 2, 5] if ends[1] < 300 else [1]).ravel()
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(ends)
    if not chosen["n_significant"]:
        say_empty(ax, "no significant tests")
        return []
    x, colour = table["selection_ratio"], COLOURS["local_fdr"]
    handles: list[Artist] = [
        *ax.plot(x, table["fdr_significant"], color=colour, label="share of nulls")
    ]
    if confidence is not None:
        lower, upper = table["fdr_significant_lower"], table["fdr_significant_upper"]
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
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
        handles.append(
            ax.axvspan(
                lower, min(upper, ends[1]), color=WARNING, alpha=0.13, linewidth=0, label=label
            )
        )
    return handles
