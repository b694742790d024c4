"""The histogram of |z|, the fitted selection model, and the tests that went unreported."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.views import Drawing, View
from pdlfdr.plot import _fit
from pdlfdr.plot._panels import COLOURS, GREY, GivenAxes, Panels, say_empty
from pdlfdr.plot._text import note
from pdlfdr.stats.arrays.weights import z_score
from pdlfdr.stats.models.model import Levels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def labels(is_weighted: bool) -> tuple[str, str, str]:
    """Return the axis labels, and a place for the legend."""
    return "|z|", f"{'Effective tests' if is_weighted else 'Tests'} per unit of z", "center right"


@public(selection_ratio='The selection to draw; by default "auto".')
def selection(
    data: Data,
    p: Spec = None,
    *,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """The histogram of absolute z, the fit of its selection, and the tests that went unreported.

    The solid line should follow the bars. The dashed line is the same fit before selection, and the
    area between the two holds the tests that the fit says were left out. The bars are the bins of
    the fit: they include the censored values, and heaps from rounded ratios are spread
    out. They end where the p-values were printed with too few digits to be used.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(20_000, selection_ratio=3)
    >>> ax = tests.lfdr.plot.selection()
    """
    if options.get("selection_ratio") is None:
        options["selection_ratio"] = "auto"
    families, views = _fit.load(data, p, options, Drawing(Levels()), cluster)
    panels = Panels(families, ax, share_y=False)
    drawn = [draw_selection(*pair) for pair in zip(panels.axes, views, strict=True)]
    return panels.finish(max(drawn, key=len), *labels(options.get("weights") is not None))


def draw_selection(ax: Axes, view: View) -> list[Artist]:
    if (histogram := view.z_histogram) is None:
        say_empty(ax, "too few exact p-values\non one side of the threshold")
        return []
    colour = COLOURS["local_fdr"]
    bars = ax.bar(
        histogram.edges[:-1], histogram.seen, np.diff(histogram.edges), align="edge",
        color="#B8B8B8", edgecolor=ax.get_facecolor(), lw=0.4, label="reported",
    )  # fmt: skip
    left_out = ax.fill_between(
        histogram.z,
        histogram.reported,
        histogram.run,
        color="#56B4E9",
        alpha=0.3,
        lw=0,
        label="left out",
    )
    handles: list[Any] = [
        bars,
        *ax.plot(histogram.z, histogram.reported, color=colour, label="fit"),
        *ax.plot(
            histogram.z,
            histogram.run,
            color=colour,
            linestyle="--",
            lw=1,
            label="fit before selection",
        ),
        left_out,
    ]
    threshold = view.reporting.selection_at or 1.0
    handles.append(ax.axvline(float(z_score(threshold)), color=GREY, lw=1, linestyle=":"))
    handles[-1].set_label(f"p = {threshold:g}")
    row = view.summary
    figures = f"ratio {row['selection_ratio']:.1f}"
    if row["selection_ratio_upper"] > row["selection_ratio_lower"]:
        figures += f" ({row['selection_ratio_lower']:.1f} to {row['selection_ratio_upper']:.1f})"
    note(ax, 0.97, 0.97, figures, "small", va="top", ha="right")
    ax.set_ylim(0, 1.15 * max(histogram.run.max(), np.nanmax(histogram.seen)))
    ax.set_xlim(0, float(z_score(threshold)) + 2.3)
    return handles
