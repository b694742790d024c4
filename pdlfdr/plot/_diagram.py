"""The reliability diagram."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Spec
from pdlfdr.api import assessment
from pdlfdr.api.options import AssessOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families, combine, factorize
from pdlfdr.plot._panels import COLOURS, GREY, NAMES, OTHER_COLOURS, GivenAxes, Panels, say_empty

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

DIAGRAM_LABELS = ("Score", "Share of true nulls", "lower right")
_MARKERS = {"p_value": "s", "q_value": "D"}
_TOP = 1.3


@public()
def reliability(
    data: Data, p: Spec = None, *, ax: GivenAxes = None, **options: Unpack[AssessOptions]
) -> Any:
    """Each score against the share of true nulls among the tests that got it, with 95% intervals.

    A calibrated score follows the diagonal; one above it is overconfident. A marker's area shows
    its share of the tests, and a triangle a rate above 1.3.

    Returns
    -------
    The Axes, or with families an array of them (at most 36).
    """
    families, tables = split(assessment.reliability(data, p, **options))
    panels = Panels(families, ax)
    drawn = [draw_diagram(*pair) for pair in zip(panels.axes, tables, strict=True)]
    return panels.finish(drawn[0], *DIAGRAM_LABELS)


def split(table: pd.DataFrame) -> tuple[Families, list[pd.DataFrame]]:
    """A reliability table's families, in its order, and the rows of each."""
    width = list(table.columns).index("score")
    if not width:
        return combine([]), [table]
    keys = table.iloc[:, :width]
    found = combine([factorize(name, column, keep_missing=True) for name, column in keys.items()])
    codes, order = pd.factorize(found.codes)
    assert found.keys is not None
    rows = [part for _, part in table.iloc[:, width:].groupby(codes)]
    return Families(codes, found.keys.take(order)), rows


def draw_diagram(ax: Axes, table: pd.DataFrame) -> list[Artist]:
    from matplotlib.lines import Line2D

    ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1, zorder=1)
    smooth, others, handles = "bandwidth" in table, cycle(OTHER_COLOURS), []
    for name, points in table.groupby("score", sort=False):
        colour = COLOURS.get(str(name)) or next(others)
        marker, label = _MARKERS.get(str(name), "o"), NAMES.get(str(name), str(name))
        handles.append(Line2D([], [], color=colour, marker=marker, markersize=5, label=label))
        (_draw_smooth if smooth else _draw_bins)(ax, points, colour, marker, label)
    if table["null_rate"].isna().all():
        say_empty(ax, "too few tests")
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, _TOP + 0.03))
    size = Line2D([], [], color=GREY, marker="o", markersize=8, lw=0, label="area: share of tests")
    return [*handles, size]


def _draw_bins(ax: Axes, points: pd.DataFrame, colour: str, marker: str, label: str) -> None:
    points = points[points["n"] > 0]
    x = points["mean_score"]
    ax.plot(x, points["null_rate"], color=colour, linewidth=1, label=label)
    lower, upper = points["null_rate_lower"], points["null_rate_upper"].clip(upper=10)
    ax.vlines(x, lower, upper, color=colour, linewidth=1, alpha=0.6)
    _draw_markers(ax, points, colour, marker)


def _draw_smooth(ax: Axes, points: pd.DataFrame, colour: str, marker: str, label: str) -> None:
    # Away from the scores that occur, the smoother only repeats or blends distant ones.
    seen = points.where((points["n"] >= 1) & points["in_range"])
    x = points["mean_score"]
    ax.plot(x, seen["null_rate"], color=colour, label=label)
    lower, upper = seen["null_rate_lower"], seen["null_rate_upper"].clip(upper=10)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    shown = seen.dropna(subset="n")
    spaced = np.linspace(0, len(shown) - 1, -(-len(shown) // 10)).astype(int)
    _draw_markers(ax, shown.iloc[spaced], colour, marker)


def _draw_markers(ax: Axes, points: pd.DataFrame, colour: str, marker: str) -> None:
    x, y, n = (points[name].to_numpy(dtype=float) for name in ("mean_score", "null_rate", "n"))
    area, high = 8 + 130 * n / max(n.sum(), 1), y > _TOP
    if marker == "D":
        area *= 0.6  # matplotlib's diamond is larger than its square, and would hide it
    style: dict[str, Any] = {"color": colour, "edgecolors": "white", "linewidths": 0.4, "zorder": 3}
    ax.scatter(x[~high], y[~high], area[~high], marker=marker, **style)
    if high.any():
        ax.scatter(x[high], np.full(high.sum(), _TOP), area[high] + 12, marker="^", **style)
