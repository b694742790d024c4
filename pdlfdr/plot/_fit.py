"""The p-values and what was fitted to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families
from pdlfdr.engine.views import Drawing, View
from pdlfdr.inputs.checks import flag, whole
from pdlfdr.plot._panels import (
    COLOURS,
    DASHED,
    GREY,
    MOST_PANELS,
    NAMES,
    WARNING,
    GivenAxes,
    Panels,
    band,
    check_count,
    plain_ticks,
    root_scale,
    say_empty,
)
from pdlfdr.plot._text import AS_TYPED, LINE_SPACING, Corner, fitting_size, note, rounded_up
from pdlfdr.stats.arrays.segments import ONLY, Floats
from pdlfdr.stats.arrays.weights import p_value, z_score
from pdlfdr.stats.models.model import Levels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_HIGHEST_LABEL = 3.0
_SQUEEZED_ABOVE = 4


def load(
    data: Data,
    p: Spec,
    options: Mapping[str, object],
    drawing: Drawing,
    cluster: Keys = None,
    most: int = MOST_PANELS,
) -> tuple[Families, list[View]]:
    backend, call = source.begin(data, p, options, cluster)
    check_count(backend.n_families(call), most)
    source.warn_of_refit(data, p, options)
    return backend.views(call, drawing)


@public(
    bins="A number of equal bars. By default they are narrow near .05, on a square-root axis.",
    log="Use a logarithmic density axis.",
)
def hist(
    data: Data,
    p: Spec = None,
    *,
    bins: int | None = None,
    log: bool = False,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """The histogram of the p-values, with the uniform line, the pi0 level and the fitted density.

    Heights are multiples of the uniform density, so the nulls lie at pi0. Where the first bar would
    dwarf the rest, the y-axis is linear up to 1 and logarithmic above it. A mark
    shows where a warning applies, and pale bars show the tests that ``selection_ratio`` adds.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.lfdr.plot.hist(bins=40)
    """
    bins = None if bins is None else whole("bins", bins, 1, 10_000)
    log = flag("log", log)
    cluster = calls.without_intervals(data, cluster, options, "here without covariates=")
    families, views = load(data, p, options, Drawing(Levels(), bins), cluster)
    panels = Panels(families, ax, share_y=False)
    drawn = [draw_hist(*pair, log, bins is None) for pair in zip(panels.axes, views, strict=True)]
    return panels.finish(max(drawn, key=len), *hist_labels(panels.axes))


def hist_labels(axes: Sequence[Axes]) -> tuple[str, str, str]:
    """The axis labels, which name any scale that is not linear; and a place for the legend."""
    x = "p-value" + " (square-root scale)" * any(ax.get_xscale() == "function" for ax in axes)
    scales = {ax.get_yscale() for ax in axes}
    y = ", log scale" * ("log" in scales) + ", log scale above 1" * ("symlog" in scales)
    return x, f"Density\n(1 is uniform{y})", "upper right"


def _line(view: View, column: str) -> tuple[Floats, Floats]:
    """A column of the fitted curve, from p = 0. A step holds up to and including its p-value."""
    x = view.curve["p_value"].to_numpy()
    y = view.curve[column].to_numpy()
    return (np.append(0, x), np.append(y[0], y)) if view.stepped else (x, y)


def _style(view: View) -> dict[str, Any]:
    return {"color": COLOURS["local_fdr"], "drawstyle": "steps-pre" if view.stepped else "default"}


def _as_seen(view: View, x: Floats, density: Floats) -> tuple[Floats, Floats]:
    """The density of the rows, which is that of all tests times their chance of being reported."""
    threshold = view.reporting.selection_threshold
    rise = p_value(np.linspace(0, z_score(threshold) + 1.5, 150))
    grid = np.union1d(x, np.r_[rise, threshold, np.nextafter(threshold, 1)].clip(max=x[-1]))
    height = density[x.searchsorted(grid)] if view.stepped else np.interp(grid, x, density)
    return grid, height / view.selection.weight(grid, ONLY, view.reporting)


def _squeeze(ax: Axes, y_max: float) -> None:
    """Make the y axis linear up to 1 and logarithmic above, to show both pi0 and the first bar."""
    ax.set_yscale("symlog", linthresh=1, linscale=1.2)
    round_numbers = np.outer(10.0 ** np.arange(12), [1, 3]).ravel()
    plain_ticks(ax.yaxis, [0, 0.5, *round_numbers[round_numbers <= y_max]])


def draw_hist(ax: Axes, view: View, log: bool, by_default: bool = True) -> list[Artist]:
    if not view.summary["n_tests"]:
        say_empty(ax, "no tests")
        return []
    edges, height, hidden = view.histogram()
    pi0 = view.summary["pi0"]
    bars: dict[str, Any] = {
        "width": np.diff(edges),
        "align": "edge",
        "edgecolor": ax.get_facecolor(),
        "lw": 0.4,
    }
    ax.bar(edges[:-1], height, color="#B8B8B8", **bars)
    tallest = (height + hidden).max()
    squeezed = not log and tallest > _SQUEEZED_ABOVE
    y_max = max(tallest, 1) * (4 if log or squeezed else 1.4)
    x, density = _line(view, "density")
    density = np.minimum(density * view.truncation, 100 * y_max)
    handles: list[Artist] = []
    if view.ratio > 1:
        added = ax.bar(
            edges[:-1],
            hidden,
            bottom=height,
            color="#56B4E9",
            alpha=0.35,
            label="added by the correction",
            **bars,
        )
        handles += [cast("Artist", added)]
        handles += ax.plot(
            x, density, label="density of all tests", linestyle="--", linewidth=1, **_style(view)
        )
        x, density = _as_seen(view, x, density)
    handles += [
        *ax.plot(x, density, label="fitted density", **_style(view)),
        ax.axhline(1, label="uniform", **DASHED),
        ax.axhline(pi0, color="#D55E00", linestyle=":", label="null share π₀"),
    ]
    figures = f"{view.summary['n_tests']:,} tests\nπ₀ = {pi0:.2f}"
    if view.reporting.selection_at is not None:
        figures += f"\nratio {view.ratio:.2g}"
    note(ax, 0.27, 0.97, figures, va="top")
    if log:
        ax.set_yscale("log")
    elif squeezed:
        _squeeze(ax, y_max)
    y_min = min(height[height > 0].min(), pi0) / 2 if log else 0
    if by_default and view.range_end == 1 and not view.reporting.has_absent:
        root_scale(ax, "x")
    ax.set(xlim=(0, view.range_end), ylim=(y_min, y_max))
    _draw_marks(ax, view)
    return handles


def _draw_marks(ax: Axes, view: View) -> None:
    """Draw a line where each warning applies, with its name on the side that has more room."""
    background = {"facecolor": ax.get_facecolor(), "alpha": 0.8, "linewidth": 0, "pad": 1}
    for i, (warning_name, location) in enumerate(view.marks):
        ax.axvline(
            location,
            color=WARNING,
            linewidth=1.2,
            linestyle="-.",
            clip_on=False,
            label=f"_{warning_name}",
        )
        relative_x = (ax.transData - ax.transAxes).transform((location, 1))[0]
        side, shift = ("right", -3) if relative_x > 0.5 else ("left", 3)
        size = fitting_size(ax, warning_name, "small", 0.5)
        ax.annotate(
            warning_name, (location, 0), (shift, 4 + i * LINE_SPACING * size), ha=side, va="bottom",
            size=size, xycoords=ax.get_xaxis_transform(), textcoords="offset points", color=WARNING,
            bbox=background, in_layout=False, **AS_TYPED,
        )  # fmt: skip


@public(
    log="Use a logarithmic p axis, which shows the region where decisions are made.",
    confidence="Draw pointwise bounds for the local FDR at this level.",
    pseudo_labels="Show the pseudo-labels: at most 1,500, and those above 3 as triangles.",
)
def curve(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    log: bool = True,
    confidence: float | None = None,
    cluster: Keys = None,
    pseudo_labels: bool = False,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """The local FDR and the q-value against p, with the threshold for discoveries at alpha.

    With covariates each test has a curve of its own, and the plot shows their middle 90%.

    Returns
    -------
    Axes or array of Axes
        The Axes, or with families an array of them (at most 36).

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.lfdr.plot.curve(log=True, confidence=0.95)
    """
    levels = calls.levels(alpha, 0.05, confidence)
    log = flag("log", log)
    if confidence is None:
        cluster = calls.without_intervals(data, cluster, options, "without confidence=")
    families, views = load(
        data,
        p,
        options,
        Drawing(levels, pseudo_labels=flag("pseudo_labels", pseudo_labels)),
        cluster,
    )
    panels = Panels(families, ax)
    drawn = [
        draw_curve(panel, view, levels, p_range(views, log), pseudo_labels)
        for panel, view in zip(panels.axes, views, strict=True)
    ]
    return panels.finish(max(drawn, key=len), *curve_labels(log))


def curve_labels(log: bool) -> tuple[str, str, Corner]:
    """The axis labels, and a place for the legend that keeps clear of the note on discoveries."""
    return (
        "p-value" + " (log scale)" * log,
        "Estimated share of true nulls",
        "center left" if log else "lower right",
    )


def p_range(views: list[View], log: bool) -> tuple[float, float]:
    """Return the limits of the p axis. A logarithmic axis starts just before the curves rise."""
    filled = [view for view in views if view.summary["n_tests"]]
    p_max = max((view.range_end for view in filled), default=1.0)
    starts = [p_max / 100]
    for view in filled:
        x = view.observed.x * view.truncation
        smallest = x.take(x.searchsorted(0, "right"), mode="clip")
        p, lowest = (
            view.curve[["p_value", "local_fdr"]].to_numpy().T
            if view.spread is None
            else view.spread[[0, 3]]
        )
        flat = p[lowest <= 0.005]
        starts += [
            max(smallest, flat.max() if len(flat) else 0) / 3,
            view.summary["p_threshold"] / 30,
        ]
    return (min(start for start in starts if start > 1e-300) if log else 0.0), p_max


def draw_curve(
    ax: Axes, view: View, levels: Levels, limits: tuple[float, float], pseudo_labels: bool
) -> list[Artist]:
    if limits[0] and ax.get_xscale() != "log":
        ax.set_xscale("log")
        ax.set_xticks([], minor=True)
    highest = _HIGHEST_LABEL if pseudo_labels else 1.0
    ax.set(
        xlim=limits,
        ylim=(0, 1.16 * highest),
        yticks=np.linspace(0, highest, 7 if pseudo_labels else 6),
    )
    if not view.summary["n_tests"]:
        say_empty(ax, "no tests")
        return []
    handles = list["Artist"]()
    shade = band(ax, COLOURS["local_fdr"])
    if view.spread is None:
        handles += ax.plot(
            *_line(view, "local_fdr"), label=NAMES["local_fdr"], zorder=3, **_style(view)
        )
        handles += ax.plot(
            *view.q_curve(), drawstyle="steps-pre", color=COLOURS["q_value"], label=NAMES["q_value"]
        )
    else:
        x, lower, middle, upper = view.spread
        handles += ax.plot(x, middle, label="local FDR, median test", zorder=3, **_style(view))
        handles.append(ax.fill_between(x, lower, upper, label="90% of tests", **shade))
    if levels.confidence is not None:
        (x, lower), (_, upper) = (_line(view, f"local_fdr_{end}") for end in ("lower", "upper"))
        label = f"{100 * levels.confidence:g}% pointwise interval"
        if view.spread is not None:
            label = f"{100 * levels.confidence:g}% interval without covariates"
            shade = shade | {"color": GREY}
        handles.append(
            ax.fill_between(
                x, lower, upper, step="pre" if view.stepped else None, label=label, **shade
            )
        )
    if pseudo_labels:
        x, y = view.some_labels()
        high = y > _HIGHEST_LABEL
        dots = {"color": GREY, "alpha": 0.4, "linewidths": 0, "zorder": 1}
        handles.append(ax.scatter(x[~high], y[~high], 6, label="pseudo-labels", **dots))  # type: ignore[arg-type]
        ax.scatter(x[high], np.full(high.sum(), _HIGHEST_LABEL), 12, marker="^", **dots)  # type: ignore[arg-type]
    handles.append(ax.axhline(levels.alpha, label=f"threshold, α = {levels.alpha:g}", **DASHED))
    threshold = view.summary["p_threshold"]
    count = view.summary["n_discoveries"]
    caption = (
        f"{count:,} {'discovery' if count == 1 else 'discoveries'}" if count else "no discoveries"
    )
    if not np.isnan(threshold):  # The threshold is missing if every discovery is a censored value.
        ax.plot([threshold] * 2, [0, levels.alpha], **DASHED)
        caption += f", p ≤ {rounded_up(threshold)}"
    note(ax, 0.02, 0.98, caption, va="top")
    return handles
