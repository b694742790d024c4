"""The reliability diagram."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Spec
from pdlfdr.api import source
from pdlfdr.api.options import OPTIONS, AssessOptions
from pdlfdr.api.scores import diagrams_of
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families
from pdlfdr.engine.assessment.diagram_views import Diagram
from pdlfdr.engine.assessment.measures import Verdict
from pdlfdr.plot._panels import (
    COLOURS,
    DASHED,
    GREY,
    NAMES,
    OTHER_COLOURS,
    GivenAxes,
    Panels,
    band,
    check_count,
    root_scale,
    say_empty,
    set_limits,
)
from pdlfdr.plot._text import (
    AS_TYPED,
    LINE_SPACING,
    Corner,
    fitting_size,
    font_size,
    size_of,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MARKERS = {"p_value": "s", "q_value": "D"}
_TOP = 1.3
# These are the axis labels, and the place of the legend.
DIAGRAM_LABELS: tuple[str, str, Corner] = (
    "Score (square-root scales)",
    "Estimated share of true nulls\n(noise can take it past 1)",
    "lower right",
)
# A narrow panel shows these short forms of the verdicts.
_IN_SHORT = {
    Verdict.NO_ERROR: "no error seen",
    Verdict.LOWER_PI0: "needs π₀ = {implied_pi0:.2f}",
    Verdict.OVERCONFIDENT: "overconfident",
    Verdict.CAUTIOUS: "too cautious",
    Verdict.NEAR_ONE: "off near 1",
    Verdict.TOO_LOW: "too low",
    Verdict.ADJUSTED: "for lists",
    Verdict.P_VALUE: "other quantity",
    Verdict.UNJUDGED: "not judged",
}
_IN_FULL = {verdict: verdict.value for verdict in Verdict} | {
    Verdict.OVERCONFIDENT: "overconfident in discoveries",
    Verdict.LOWER_PI0: "needs π₀ = {implied_pi0:.2f}; ours is {pi0:.2f}",
}
_MOST_FOR_VERDICTS = 0.4  # The verdicts may take at most this share of a panel's height.


@public(
    confidence="In place of the intervals, show the band in which the last score would lie if "
    "it were calibrated; and state the verdict of evaluate's test on each score.",
    bins=f"{OPTIONS['bins'].meaning} "
    "If neither this nor bandwidth is given, they are narrow near 0, and sparse ones are joined.",
)
def reliability(
    data: Data,
    p: Spec = None,
    *,
    confidence: float | None = None,
    ax: GivenAxes = None,
    **options: Unpack[AssessOptions],
) -> Any:
    """Each score against the share of true nulls among the tests that got it, with 95% intervals.

    A calibrated score follows the diagonal; one above it is overconfident. A marker's area shows
    its share of the tests, and a triangle a rate above 1.3. The share is estimated from
    pseudo-labels, so noise can take it past 1. Both axes are square-root ones, to show small
    scores.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.lfdr.plot.reliability(confidence=0.95)
    """
    families, diagrams = load(data, p, options, confidence)
    panels = Panels(families, ax)
    drawn = [draw_diagram(*pair) for pair in zip(panels.axes, diagrams, strict=True)]
    return panels.finish(drawn[0], *DIAGRAM_LABELS)


def load(
    data: Data,
    p: Spec,
    options: Mapping[str, object],
    confidence: float | None,
) -> tuple[Families, list[Diagram]]:
    backend, call = source.begin(data, p, options)
    check_count(backend.n_families(call))
    source.warn_of_refit(data, p, options)
    return diagrams_of(backend, call, options, confidence)


def draw_diagram(ax: Axes, diagram: Diagram) -> list[Artist]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    table, measures, _ = diagram
    ax.plot([0, 1], [0, 1], zorder=1, **DASHED)
    spare_colours = cycle(OTHER_COLOURS)
    handles = list["Artist"]()
    scores = list(table.groupby("score", sort=False))
    labels = [NAMES.get(str(name), str(name)) for name, _ in scores]
    colour = GREY
    for (name, points), label in zip(scores, labels, strict=True):
        colour = COLOURS.get(str(name)) or next(spare_colours)
        marker = _MARKERS.get(str(name), "o")
        entry = wrapped(label, size_of(ax)[0] / 2, "small") if name not in NAMES else label
        handles.append(Line2D([], [], color=colour, marker=marker, markersize=5, label=entry))
        # The bands of several scores would overlap, so only the last score gets a band.
        has_range = measures is None or name == scores[-1][0]
        _draw_score(ax, points, diagram, colour, marker, label, has_range=has_range)
    if table["null_rate"].isna().all():
        say_empty(ax, "cannot be judged\nwithout labels" if table["n"].any() else "too few tests")
    for which in "xy":
        root_scale(ax, which)
    headroom = 0.0 if measures is None else _state(ax, measures, labels)
    set_limits(ax, "x", -0.001, 1.06)
    set_limits(ax, "y", -0.001, (_TOP + 0.06) / (1 - headroom) ** 2)
    if measures is not None:
        return [*handles, Patch(label="its range if calibrated", **band(ax, colour))]
    size = Line2D([], [], color=GREY, marker="o", markersize=8, lw=0, label="area: share of tests")
    return [*handles, size]


def _draw_score(
    ax: Axes,
    points: pd.DataFrame,
    diagram: Diagram,
    colour: str,
    marker: str,
    label: str,
    *,
    has_range: bool,
) -> None:
    smooth = "bandwidth" in points
    # Away from the scores that occur, the smoother only repeats or blends distant values, so it is
    # not drawn there.
    if smooth:
        x = points["mean_score"]
        points = points.where((points["n"] >= 1) & points["in_range"])
    else:
        points = points[(points["n"] > 0) & points["null_rate"].notna()]
        x = points["mean_score"]
    rate = points["null_rate"] if diagram.as_given else points["null_rate"].clip(upper=_TOP)
    ax.plot(x, rate, color=colour, linewidth=1.5 if smooth else 1, label=label)
    kind = "null_rate" if diagram.measures is None else "chance"
    lower, upper = (points[f"{kind}_{end}"].clip(upper=_TOP) for end in ("lower", "upper"))
    if has_range and (smooth or (kind == "chance" and len(points) > 1)):
        ax.fill_between(x, lower, upper, **band(ax, colour))
    elif has_range:
        width, alpha = (6, band(ax, colour)["alpha"]) if kind == "chance" else (1, 0.6)
        ax.vlines(x, lower, upper, color=colour, linewidth=width, alpha=alpha)
    if smooth:
        points = points.dropna(subset="n")
        points = points.iloc[np.linspace(0, len(points) - 1, -(-len(points) // 10)).astype(int)]
    _draw_markers(ax, points, colour, marker)


def _state(ax: Axes, measures: pd.DataFrame, labels: list[str]) -> float:
    """Write each verdict above the data, in bold if it is bad.

    The result is the share of the panel's height that the verdicts take.
    """
    for form in (_IN_FULL, _IN_SHORT):
        words = [form[row["verdict"]].format(**row) for _, row in measures.iterrows()]
        # The longest verdict sets the size, so that all panels use the same size.
        longest = [form[Verdict.OVERCONFIDENT]] * len(labels)
        widest_text = "\n".join(map("{}: {}".format, labels, longest))
        if (size := fitting_size(ax, widest_text, "x-small", weight="bold")) == font_size(
            "x-small"
        ):
            break
    height = size_of(ax)[1]
    n_lines = len(labels) + 0.4
    size = min(size, _MOST_FOR_VERDICTS * height / (n_lines * LINE_SPACING))
    for i, (label, word) in enumerate(zip(labels, words, strict=True)):
        if not np.isnan(measures["ece"].iloc[i]) or measures["verdict"].iloc[i] is Verdict.UNJUDGED:
            ax.annotate(
                f"{label}: {word}", (0, 1), (3, -3 - i * LINE_SPACING * size), va="top", size=size,
                xycoords="axes fraction", textcoords="offset points", in_layout=False,
                weight="bold" if measures["fails"].iloc[i] else "normal", **AS_TYPED,
            )  # fmt: skip
    return n_lines * LINE_SPACING * size / height


def _draw_markers(ax: Axes, points: pd.DataFrame, colour: str, marker: str) -> None:
    x, y, n = (points[name].to_numpy(dtype=float) for name in ("mean_score", "null_rate", "n"))
    area = 8 + 80 * n / max(n.sum(), 1)
    high = y > _TOP
    if marker == "D":
        area *= 0.6  # Matplotlib's diamond is larger than its square, and would hide it.
    style: dict[str, Any] = {
        "color": colour,
        "edgecolors": ax.get_facecolor(),
        "linewidths": 0.4,
        "zorder": 3,
    }
    ax.scatter(x[~high], y[~high], area[~high], marker=marker, **style)
    if high.any():
        ax.scatter(x[high], np.full(high.sum(), _TOP), area[high] + 12, marker="^", **style)
