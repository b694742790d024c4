"""Raw estimates against shrunken ones, and the statistics under their fitted density."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Spec
from pdlfdr.api import calls
from pdlfdr.api.effects import MEANINGS
from pdlfdr.api.options import EffectOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.views import MOST_POINTS
from pdlfdr.inputs.checks import fraction
from pdlfdr.plot._panels import (
    COLOURS,
    GREY,
    WARNING,
    GivenAxes,
    Panels,
    add_legend,
    given_axes,
    say_empty,
)
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import estimates
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.models.effects import Effects

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_INSET = (0.04, 0.64, 0.42, 0.33)
# The axes reach so many times beyond this quantile of the estimates' sizes, if there are enough.
_REACH = 3
_BULK = 0.98
_FEWEST_TO_CROP = 20
_SIGNIFICANT_Z = 1.959964
_LARGEST_Z = 35.0


@public(alpha="The largest local false sign rate at which a sign counts as sure.", **MEANINGS)
def effects(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.1,
    ax: GivenAxes = None,
    **options: Unpack[EffectOptions],
) -> Any:
    """Each estimate against its shrunken value, and the fit to the histogram of absolute z.

    A point's distance from the diagonal is its winner's curse. At most 1,500 of each kind are
    drawn, and far outliers are counted instead. The fitted density should follow the bars.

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
    backend, call = calls.begin_with_effects(data, p, options)
    intake, fit = backend.fit(call)
    tests = intake.tests
    model = fit.model
    assert tests.signed is not None
    assert isinstance(model, Effects)
    assert model.data is not None
    beside, ax = _split(ax, intake.families.n)
    panels = Panels(intake.families, ax, share_y=False, share_x=False)
    columns = model.columns(tests, ["local_fsr", "posterior_mean"])
    raw = tests.signed.estimate
    handles: list[Artist] = []
    for g, (panel, rows) in enumerate(zip(panels.axes, tests.by_family(), strict=True)):
        if not len(raw[rows]):
            say_empty(panel, "no tests")
            continue
        shrunk = columns["posterior_mean"][rows]
        sure = columns["local_fsr"][rows] <= alpha
        handles = _draw_estimates(panel, raw[rows], shrunk, sure, alpha, is_ratio=model.is_ratio)
        own = beside[g] if beside else panel.inset_axes(_INSET)
        fitted = _draw_fit(own, model, model.data.take(model.data.family == g))
        if beside:
            own.set(xlabel="|z|", ylabel="Tests")
            add_legend(own, fitted, loc="upper right")
        else:
            own.set_yticks([])
            own.tick_params(labelsize="xx-small", length=2, pad=1)
            own.spines[["top", "right", "left"]].set_visible(False)
            own.patch.set_alpha(0)
            handles += fitted
    is_lone_inset = not beside and ax is not None
    corner = (0.99, 0.1) if is_lone_inset else "upper left"
    return panels.finish(handles, "Raw estimate", "Shrunken estimate", corner)


def _split(ax: GivenAxes, n: int) -> tuple[list[Axes], GivenAxes]:
    """The Axes of the histograms, if they have their own; and those of the estimates."""
    if ax is None and n == 1:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(9.6, 4.2), layout="constrained")[1]
    if ax is None or np.size(np.asarray(ax, dtype=object)) != 2 * n:
        return [], ax
    axes = given_axes(ax, 2 * n)
    return axes[1::2], axes[::2]


def _draw_estimates(
    ax: Axes, raw: Floats, shrunk: Floats, sure: Bools, alpha: float, *, is_ratio: bool
) -> list[Artist]:
    size = np.abs(raw)
    shown = size <= _REACH * np.quantile(np.minimum(size, 1e300), _BULK, method="lower")
    shown = (shown | (len(raw) < _FEWEST_TO_CROP)) & (size < (700 if is_ratio else 1e300))
    note = f"{sure.sum():,} of {len(raw):,} sure"
    if not shown.all():
        note = f"{(~shown).sum():,} off the scale\n{note}"
    ax.text(0.97, 0.03, note, ha="right", size="small", transform=ax.transAxes)
    raw = np.exp(raw[shown]) if is_ratio else raw[shown]
    if is_ratio:
        ax.set(xscale="log", yscale="log")
    ends = [raw.min(), raw.max()] if len(raw) else []
    handles: list[Artist] = [
        *ax.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="no shrinkage")
    ]
    if ends and ends[0] < is_ratio < ends[1]:
        ax.axhline(1.0 * is_ratio, color=GREY, linewidth=0.5)
    styles: list[dict[str, Any]] = [
        {"marker": "x", "color": "#A0A0A0", "linewidths": 0.6, "label": "sign not sure"},
        {"color": COLOURS["local_fdr"], "linewidths": 0, "label": f"sure: local FSR ≤ {alpha:g}"},
    ]
    for kind, style in zip((~sure[shown], sure[shown]), styles, strict=True):
        some = np.flatnonzero(kind)
        ranks = np.linspace(0, len(some) - 1, min(len(some), MOST_POINTS)).round().astype(int)
        some = some[np.argsort(raw[some])[ranks]]
        handles.append(ax.scatter(raw[some], shrunk[shown][some], 10, **style))
    return handles


def _draw_fit(ax: Axes, model: Effects, points: Points) -> list[Artist]:
    """The bars have an edge at p = .05, so that a step there shows."""
    z = np.abs(points.z)
    order = np.argsort(z)
    passed = points.count[order].cumsum()
    top = np.clip(1.1 * z[order][passed.searchsorted(0.97 * passed[-1])], 4, _LARGEST_Z)
    n_bars = np.clip(np.sqrt(passed[-1]), 8, 40)
    width = _SIGNIFICANT_Z / max(round(_SIGNIFICANT_Z * n_bars / top), 1)
    edges = np.arange(0, top + width, width)
    seen, expected = estimates.histogram(model.fitted, points, edges)
    handles: list[Artist] = [
        ax.bar(edges[:-1], seen, width, align="edge", color="#B8B8B8", label="observed |z|")  # type: ignore[list-item]
    ]
    if expected.any():
        handles += ax.plot(edges[:-1] + width / 2, expected, color=WARNING, label="fitted density")
    ax.set_xlim(0, edges[-1])
    return handles
