"""Raw estimates against shrunken ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data
from pdlfdr.api import calls
from pdlfdr.api.effects import CONFIDENCE
from pdlfdr.api.options import EffectOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.views import MOST_POINTS
from pdlfdr.inputs.checks import fraction
from pdlfdr.plot._panels import COLOURS, GREY, GivenAxes, Panels, say_empty
from pdlfdr.stats.models.effects import Effects

if TYPE_CHECKING:
    from matplotlib.artist import Artist


@public(
    alpha="The largest local false sign rate at which a sign counts as sure.", confidence=CONFIDENCE
)
def effects(
    data: Data, *, alpha: float = 0.1, ax: GivenAxes = None, **options: Unpack[EffectOptions]
) -> Any:
    """Each estimate against its shrunken value, with the sure signs marked.

    A point's distance from the diagonal is its winner's curse. At most 1,500 of each kind are
    drawn.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> ax = pdlfdr.datasets.simulated_journals().lfdr.plot.effects(t="t", df="df")
    """
    alpha = fraction("alpha", alpha)
    backend, call = calls.begin_with_effects(data, options)
    intake, fit = backend.fit(call)
    tests = intake.tests
    assert tests.signed is not None
    assert isinstance(fit.model, Effects)
    is_ratio = fit.model.is_ratio
    panels = Panels(intake.families, ax)
    columns = fit.model.columns(tests, ["local_fsr", "posterior_mean"])
    handles = list["Artist"]()
    raw = np.exp(np.clip(tests.signed.estimate, -700, 700)) if is_ratio else tests.signed.estimate
    sure = columns["local_fsr"] <= alpha
    none = 1.0 * is_ratio
    kinds: list[dict[str, Any]] = [
        {"marker": "x", "color": "#A0A0A0", "linewidths": 0.6, "label": "sign not sure"},
        {"color": COLOURS["local_fdr"], "linewidths": 0, "label": f"sure: local FSR ≤ {alpha:g}"},
    ]
    for panel, family in zip(panels.axes, tests.by_family(), strict=True):
        if not len(rows := np.arange(len(raw))[family]):
            say_empty(panel, "no tests")
            continue
        if is_ratio:
            panel.set(xscale="log", yscale="log")
        ends = [raw[rows].min(), raw[rows].max()]
        handles = [
            *panel.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="no shrinkage")
        ]
        panel.axhline(none, color=GREY, linewidth=0.5)
        for some, style in zip((rows[~sure[rows]], rows[sure[rows]]), kinds, strict=True):
            ranks = np.linspace(0, len(some) - 1, min(len(some), MOST_POINTS)).round().astype(int)
            shown = some[np.argsort(raw[some])[ranks]]
            handles.append(panel.scatter(raw[shown], columns["posterior_mean"][shown], 10, **style))
        note = f"{sure[rows].sum():,} of {len(rows):,} sure"
        panel.text(0.97, 0.03, note, ha="right", size="small", transform=panel.transAxes)
    return panels.finish(handles, "Raw estimate", "Shrunken estimate", "upper left")
