"""Raw estimates against shrunken ones, and the statistics under their fitted density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls
from pdlfdr.api.effects import MEANINGS
from pdlfdr.api.options import EffectOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.effect_views import EffectsView
from pdlfdr.engine.views import Drawing
from pdlfdr.inputs.checks import fraction
from pdlfdr.plot._panels import (
    COLOURS,
    DASHED,
    GREY,
    WARNING,
    GivenAxes,
    Panels,
    axes_for,
    check_count,
    log_scale,
    say_empty,
)
from pdlfdr.plot._text import add_legend, label_axes, note
from pdlfdr.stats.models.model import Levels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_INSET = (0.07, 0.64, 0.42, 0.33)
# These are the axis labels of the two panels, and the places of their legends.
ESTIMATE_LABELS = ("Raw estimate", "Shrunken estimate", "upper left")
FIT_LABELS = ("|z|", "Tests", "upper right")


@public(alpha="The largest local false sign rate at which a sign counts as sure.", **MEANINGS)
def effects(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.1,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[EffectOptions],
) -> Any:
    """Each estimate against its shrunken value, and the fit to the histogram of absolute z.

    A point's distance from the diagonal is its winner's curse. At most 1,500 tests with a local
    false sign rate up to ``alpha`` are drawn, and at most 1,500 others. Far outliers are counted
    instead. The fitted density should follow the bars. A censored value, such as "p < .001", is
    drawn at its bound, so its shrunken value may lie above the diagonal.

    One family gets two panels, and so does each family if ``ax`` has two Axes for each. Otherwise
    the histogram is an inset.

    Returns
    -------
    Axes or array of Axes
        The Axes of the estimates, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> ax = studies.lfdr.plot.effects(t="t", df="df", null="theoretical")
    """
    alpha = fraction("alpha", alpha)
    backend, call = calls.begin_with_effects(data, p, options, cluster)
    check_count(backend.n_families(call))
    families, views = backend.effect_views(call, Drawing(Levels(alpha)))
    histogram_axes, ax = _split(ax, families.n)
    panels = Panels(families, ax, share_y=False, share_x=False)
    handles: list[Artist] = []
    for g, (panel, view) in enumerate(zip(panels.axes, views, strict=True)):
        if view is None:
            say_empty(panel, "no tests")
            continue
        handles = draw_estimates(panel, view, alpha)
        histogram_ax = histogram_axes[g] if histogram_axes else panel.inset_axes(_INSET)
        fitted = draw_fit(histogram_ax, view)
        if histogram_axes:
            label_axes(histogram_ax, *FIT_LABELS[:2])
            add_legend(histogram_ax, fitted, loc=FIT_LABELS[2])
        else:
            histogram_ax.set_yticks([])
            histogram_ax.locator_params(axis="x", nbins=3)
            histogram_ax.tick_params(labelsize="xx-small", length=2, pad=1)
            histogram_ax.spines[["top", "right", "left"]].set_visible(False)
            histogram_ax.patch.set_alpha(0)
            handles += fitted
    is_lone_inset = not histogram_axes and ax is not None
    corner = (0.99, 0.14) if is_lone_inset else ESTIMATE_LABELS[2]
    return panels.finish(handles, *ESTIMATE_LABELS[:2], corner)


def _split(ax: GivenAxes, n: int) -> tuple[list[Axes], GivenAxes]:
    """Split the Axes into those for histograms, which may be none, and those for estimates."""
    has_pairs = n == 1 if ax is None else np.size(np.asarray(ax, dtype=object)) == 2 * n
    if not has_pairs:
        return [], ax
    axes = axes_for(ax, (9.6, 4.2), n, 2)
    return axes[1::2], axes[::2]


def draw_estimates(ax: Axes, view: EffectsView, alpha: float) -> list[Artist]:
    counts = f"{view.n_sure:,} of {view.n_tests:,} sure"
    if view.n_left_out:
        counts = f"{view.n_left_out:,} off the scale\n{counts}"
    note(ax, 0.97, 0.03, counts, "small", ha="right")
    estimates = np.hstack([view.unsure, view.sure])
    ends = [estimates[0].min(), estimates[0].max()] if estimates.size else []
    handles: list[Artist] = [*ax.plot(ends, ends, label="no shrinkage", **DASHED)]
    if ends and ends[0] < view.is_ratio < ends[1]:
        ax.axhline(1.0 * view.is_ratio, color=GREY, linewidth=0.5)
    styles: list[dict[str, Any]] = [
        {"marker": "x", "color": "#A0A0A0", "linewidths": 0.6, "label": "sign not sure"},
        {"color": COLOURS["local_fdr"], "linewidths": 0, "label": f"sure: local FSR ≤ {alpha:g}"},
    ]
    for (raw, shrunk), style in zip((view.unsure, view.sure), styles, strict=True):
        handles.append(ax.scatter(raw, shrunk, 10, **style))
    if not view.is_ratio:
        ax.locator_params(nbins=5)
    elif ends:
        for which in "xy":
            log_scale(ax, which, estimates.min() / 1.1, estimates.max() * 1.1)
    return handles


def draw_fit(ax: Axes, view: EffectsView) -> list[Artist]:
    edges = view.edges
    width = edges[1]
    handles: list[Artist] = [
        ax.bar(edges[:-1], view.seen, width, align="edge", color="#B8B8B8", label="observed |z|")  # type: ignore[list-item]
    ]
    if view.expected.any():
        middles = edges[:-1] + width / 2
        handles += ax.plot(middles, view.expected, color=WARNING, label="fitted density")
    ax.set_xlim(0, edges[-1])
    return handles
