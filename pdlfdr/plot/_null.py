"""The histogram of the test statistics, with the theoretical null and the fitted null."""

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
    check_count,
    say_empty,
)
from pdlfdr.plot._text import note
from pdlfdr.stats.arrays.segments import Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_CONTROLS = "#009E73"
_FEWEST_OF_ONE_SIGN = 20  # Fewer statistics than this may all have one sign by chance.
_STRAYS = 0.01  # A list of absolute values may have this share of the other sign by mistake.


@public(
    bins="The number of bars.",
    null='"conservative" draws the fitted null with an SD of at least 1.',
)
def null(
    data: Data, *, bins: int = 60, ax: GivenAxes = None, **options: Unpack[StatisticOptions]
) -> Any:
    """The histogram of z, with the theoretical null, the fitted one, and any controls.

    The theoretical null will do if it follows the centre of the histogram. Both curves are scaled
    to the share of the tests that the fitted null accounts for. Where a family's statistics all
    have one sign, the theoretical null is folded onto that side.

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
    backend, call, conversion = calls.begin_with_statistics(data, options, fitted=True)
    check_count(backend.n_families(call))
    nulls = backend.null(call, conversion)
    panels = Panels(nulls.families, ax, share_y=False)
    report(nulls, strict=False)
    edges = bar_edges(nulls, bins)
    drawn = [draw_null(panel, nulls, g, edges) for g, panel in enumerate(panels.axes)]
    return panels.finish(max(drawn, key=len), *null_labels(edges))


def null_labels(edges: Floats) -> tuple[str, str, str]:
    """The axis labels, and a place for the legend."""
    return "z" if edges[0] else "|z|", "Density", "upper right" if edges[-1] else "center left"


def bar_edges(nulls: Nulls, bins: int) -> Floats:
    """Return the edges of the bars. A few huge effects do not stretch their range."""
    low, high = (nulls.statistics.quantile(share) for share in (0.005, 0.995))
    sides = _sides(nulls)[nulls.statistics.tests.m > 0]
    start = 0 if len(sides) and (sides > 0).all() else np.clip(low.min() - 0.5, -10, -4)
    end = 0 if len(sides) and (sides < 0).all() else np.clip(high.max() + 0.5, 4, 10)
    return np.linspace(start, end, bins + 1)


def _sides(nulls: Nulls) -> Floats:
    """For each family, 1 or -1 if its statistics have that sign alone, and otherwise 0."""
    statistics = nulls.statistics
    m = statistics.tests.m
    below, up_to = statistics.count(np.array([[-1e-12, 1e-12]])).T
    is_clear = m >= _FEWEST_OF_ONE_SIGN
    return np.asarray(is_clear * (1.0 * (below <= _STRAYS * m) - (m - up_to <= _STRAYS * m)))


def _bell(z: Floats, mean: float, sd: float) -> Floats:
    return np.asarray(np.exp(-0.5 * ((z - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)))


def draw_null(ax: Axes, nulls: Nulls, g: int, edges: Floats) -> list[Artist]:
    statistics = nulls.statistics
    fitted = nulls.null
    width = np.diff(edges)
    if not (m := statistics.tests.m[g]):
        say_empty(ax, "no tests")
        return []
    height = np.diff(statistics.count(edges[None])[g]) / m / width
    side = _sides(nulls)[g]
    ax.bar(edges[:-1], height, width, align="edge", color="#CFCFCF", edgecolor="white", lw=0.3)
    z = np.linspace(edges[0], edges[-1], 400)
    share = np.fmin(fitted.share[g], 1)
    folded = np.where(side * z >= 0, 1 + abs(side), np.nan)
    label = "theoretical null" + ", folded" * bool(side)
    handles: list[Artist] = [
        *ax.plot(z, share * folded * _bell(z, 0, 1), color="#D55E00", linestyle="--", label=label)
    ]
    figures = "no null fitted"
    if fitted.sd[g] > 0:
        curve = share * _bell(z, fitted.mean[g], fitted.sd[g])
        handles += ax.plot(z, curve, color=COLOURS["local_fdr"], label="fitted null")
        figures = f"mean {fitted.mean[g]:.2f}\nSD {fitted.sd[g]:.2f}"
    if len(
        controls := statistics.controls[
            statistics.control_start[g] : statistics.control_start[g + 1]
        ]
    ):
        coarse = edges[:: 1 + (len(controls) < 2000)]
        density = np.histogram(controls, coarse)[0] / len(controls) / np.diff(coarse)
        handles.append(ax.stairs(density, coarse, color=_CONTROLS, linewidth=1.2, label="controls"))
    note(ax, 0.03, 0.97, figures, "small", va="top")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.25 * ax.dataLim.y1))
    return handles
