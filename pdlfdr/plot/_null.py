"""The statistics, against the theoretical null and the one that they give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data
from pdlfdr.api import calls
from pdlfdr.api.options import StatisticOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.nulls import report
from pdlfdr.inputs.checks import whole
from pdlfdr.plot._panels import (
    COLOURS,
    GivenAxes,
    Panels,
    say_empty,
)
from pdlfdr.stats.arrays.segments import Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_CONTROLS = "#009E73"


@public(
    bins="The number of bars.",
    null='"conservative" draws the fitted null with an SD of at least 1.',
)
def null(
    data: Data, *, bins: int = 60, ax: GivenAxes = None, **options: Unpack[StatisticOptions]
) -> Any:
    """The histogram of z, with the theoretical null, the fitted one, and any controls.

    The theoretical null will do if it follows the centre of the histogram. Both curves are scaled
    to the share of the tests that the fitted null accounts for.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> genes = pd.DataFrame({"z": np.random.default_rng(0).normal(0.3, 1.2, 5000)})
    >>> ax = genes.lfdr.plot.null(z="z")
    """
    bins = whole("bins", bins, 1, 10_000)
    backend, call, how = calls.begin_with_statistics(data, options, fitted=True)
    found = backend.null(call, how)
    panels = Panels(found.families, ax, share_y=False)
    report(found, strict=False)
    # The centre is what matters, so a few huge effects do not set the range.
    low, high = (found.statistics.quantile(share) for share in (0.005, 0.995))
    edges = np.linspace(
        np.clip(low.min() - 0.5, -10, -4), np.clip(high.max() + 0.5, 4, 10), bins + 1
    )
    drawn = [_draw(panel, found, g, edges) for g, panel in enumerate(panels.axes)]
    return panels.finish(max(drawn, key=len), "z", "Density", "upper right")


def _bell(z: Floats, mean: float, sd: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((z - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)))


def _draw(ax: Axes, found: Nulls, g: int, edges: Floats) -> list[Artist]:
    statistics = found.statistics
    fitted = found.null
    width = np.diff(edges)
    if not (m := statistics.tests.m[g]):
        say_empty(ax, "no tests")
        return []
    height = np.diff(statistics.count(edges[None])[g]) / m / width
    ax.bar(edges[:-1], height, width, align="edge", color="#CFCFCF", edgecolor="white", lw=0.3)
    z = np.linspace(edges[0], edges[-1], 400)
    share = np.fmin(fitted.share[g], 1)
    handles: list[Artist] = [
        *ax.plot(
            z, share * _bell(z, 0, 1), color="#D55E00", linestyle="--", label="theoretical null"
        )
    ]
    note = "no null fitted"
    if fitted.sd[g] > 0:
        curve = share * _bell(z, fitted.mean[g], fitted.sd[g])
        handles += ax.plot(z, curve, color=COLOURS["local_fdr"], label="fitted null")
        note = f"mean {fitted.mean[g]:.2f}\nSD {fitted.sd[g]:.2f}"
    if len(
        controls := statistics.controls[
            statistics.control_start[g] : statistics.control_start[g + 1]
        ]
    ):
        coarse = edges[:: 1 + (len(controls) < 2000)]
        density = np.histogram(controls, coarse)[0] / len(controls) / np.diff(coarse)
        handles.append(ax.stairs(density, coarse, color=_CONTROLS, linewidth=1.2, label="controls"))
    ax.text(0.03, 0.97, note, va="top", fontsize="small", transform=ax.transAxes)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.25 * ax.dataLim.y1))
    return handles
