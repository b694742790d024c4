"""What the plots share: colours, scales, and small multiples."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families
from pdlfdr.plot._text import (
    AS_TYPED,
    LINE_SPACING,
    POINTS_PER_INCH,
    Corner,
    add_legend,
    font_size,
    inches_for,
    label_axes,
    n_lines,
    names_of,
    note,
    size_of,
    width_of,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.text import Text

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | Array | None"

MOST_PANELS = 36
# These follow Okabe and Ito's colours, which can be told apart with any common kind of colour
# blindness. The first two are lightened, so that all three differ in greyscale too.
COLOURS = {"p_value": "#F2B93B", "q_value": "#35B18B", "local_fdr": "#0072B2"}
OTHER_COLOURS = ("#D55E00", "#CC79A7", "#56B4E9", "#8C6D31")
# A default figure is at most this large, in inches, to fit a page or a screen. Long names can make
# it taller.
WIDEST = 13.0
TALLEST = 10.5
ONE_PANEL = (5.6, 4.4)
_SERIES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
GREY = "#777777"
DASHED: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}  # A reference line.
WARNING = "#C8437F"
NAMES = {"p_value": "p-value", "q_value": "q-value", "local_fdr": "local FDR"}
# A square-root axis shorter than so many points has no room for a tick at .01.
_SHORT_AXIS = 110
_GAP = 12  # This many points separate the text of one panel from the next.
# With more panels than this, they are small, share their labels, and are spaced by ``arrange``.
FEW_PANELS = 4


def style_of(i: int) -> dict[str, Any]:
    """The look of the i-th series. Its marker and dashes tell it apart in greyscale too."""
    return {
        "color": _SERIES[i % 6],
        "marker": "osD^vPX"[i % 7],
        "markersize": 5,
        "linestyle": ("-", "--", "-.")[(i + i // 6) % 3],
    }


def check_count(n: int, most: int = MOST_PANELS) -> None:
    if n == 0:
        raise ValueError("There is nothing to plot: the data has no groups.")
    if n > most:
        raise ValueError(
            f"There are {n:,} families, and this plot draws at most {most}. Filter the data, use a "
            "coarser by=, or compare them through summary or plot.groups."
        )


def given_axes(ax: GivenAxes, n: int) -> list[Axes]:
    """The first ``n`` of the user's Axes."""
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) < n or not all(hasattr(item, "plot") for item in axes):
        raise ValueError(
            f"ax= must hold {n} matplotlib Axes, one per panel; it has {len(axes)} items."
        )
    return axes[:n]


def axes_for(
    ax: GivenAxes,
    size: tuple[float, float],
    rows: int = 1,
    columns: int = 1,
    layout: str = "constrained",
    **grid: Any,
) -> list[Axes]:
    """The user's Axes, or else those of a new figure of this size in inches, row by row."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(rows, columns, figsize=size, layout=layout, **grid)[1]
    return given_axes(ax, rows * columns)


def band(ax: Axes, colour: str) -> dict[str, Any]:
    """The look of a shaded range, which needs more colour on a dark ground."""
    from matplotlib.colors import to_rgb

    dark = sum(to_rgb(ax.get_facecolor())) < 1.2
    return {"color": colour, "alpha": 0.5 if dark else 0.2, "linewidth": 0}


def root_scale(ax: Axes, which: str) -> None:
    """A square-root axis, which gives room to small values and still shows 0."""
    is_short = size_of(ax)["xy".index(which)] < _SHORT_AXIS * (1 if which == "x" else 1.3)
    ticks = [0, 0.05, 0.2, 0.5, 1] if is_short else [0, 0.01, 0.05, 0.2, 0.5, 1]
    if _has_scale(ax, which, "function", ticks):
        return
    getattr(ax, f"set_{which}scale")("function", functions=(_root, _square))
    getattr(ax, f"set_{which}ticks")(ticks, [f"{tick:g}".replace("0.", ".") for tick in ticks])


def log_scale(ax: Axes, which: str, low: float, high: float) -> None:
    """A logarithmic axis, with as many round ticks as have room, written as plain numbers."""
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    # This is the length of a decade, in points.
    decade = size_of(ax)["xy".index(which)] / np.log10(high / low)
    widest = max(width_of(f"{10**power:g}", "medium") for power in powers[[0, -1]])
    needed = 1.2 * (widest if which == "x" else font_size("medium"))
    # The closest ticks of each set lie 0.18, 0.3 and 0.48 of a decade apart.
    choices = [(0.18, [1, 2, 3, 5]), (0.3, [1, 2, 5]), (0.48, [1, 3]), (np.inf, [1])]
    steps = next(steps for gap, steps in choices if gap * decade >= needed * (1 + (gap < 0.2)))
    ticks = np.outer(10 ** powers[:: ceil(needed / decade)], steps).ravel()
    if np.count_nonzero((ticks >= low) & (ticks <= high)) < 2:
        ticks = np.unique([float(f"{tick:.2g}") for tick in np.geomspace(low, high, 7)[1::2]])
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    if not _has_scale(ax, which, "log", ticks):
        getattr(ax, f"set_{which}scale")("log")
        plain_ticks(getattr(ax, f"{which}axis"), ticks)
    set_limits(ax, which, low, high)


def plain_ticks(axis: Axis, ticks: Any) -> None:
    """Give an axis these ticks and no others, written as plain numbers."""
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _has_scale(ax: Axes, which: str, scale: str, ticks: ArrayLike) -> bool:
    """Tell whether the axis has this scale and these ticks already, as a shared axis may.

    Setting them again would be slow, since it updates every panel that shares the axis.
    """
    axis = getattr(ax, f"{which}axis")
    return axis.get_scale() == scale and np.array_equal(axis.get_majorticklocs(), ticks)


def set_limits(ax: Axes, which: str, low: float, high: float) -> None:
    """Set the limits of an axis, unless a panel that shares the axis has set them already."""
    is_set = not getattr(ax, f"get_autoscale{which}_on")()
    if not (is_set and getattr(ax, f"get_{which}lim")() == (low, high)):
        getattr(ax, f"set_{which}lim")(low, high)


def arrange(axes: Sequence[Axes], columns: int, left: float, top: float, bottom: float) -> None:
    """Space a grid by the size of its text. For many panels, a constrained layout takes seconds.

    ``left``, ``top`` and ``bottom`` are the points to keep free around it.
    """
    figure: Any = axes[0].figure
    rows = ceil(len(axes) / columns)
    width, height = figure.get_size_inches() * POINTS_PER_INCH
    beside, above, below = np.array([_margins(ax) for ax in axes]).T
    first = np.arange(len(axes)) % columns == 0
    across = beside[~first].max(initial=0) + _GAP
    down = above.max() + below[:-columns].max(initial=0) + _GAP / 2
    left += beside[first].max() + _GAP / 2
    top += above[:columns].max() + _GAP / 2
    bottom += below.max() + _GAP / 2
    panel_width = (width - left - _GAP - (columns - 1) * across) / columns
    panel_height = (height - top - bottom - (rows - 1) * down) / rows
    figure.subplots_adjust(
        left / width, bottom / height, 1 - _GAP / width, 1 - top / height,
        across / max(panel_width, 1), down / max(panel_height, 1),
    )  # fmt: skip


def _margins(ax: Axes) -> tuple[float, float, float]:
    """The points that a panel's text takes on its left, above it and below it."""

    def height(text: Text) -> float:
        lines = n_lines([text.get_text()]) * LINE_SPACING * float(text.get_fontsize())
        return lines + _GAP / 2 if text.get_text() else 0.0

    x, y = (axis.get_major_ticks(1)[0].label1 for axis in (ax.xaxis, ax.yaxis))
    beside = height(ax.yaxis.label) + _GAP / 3
    below = height(ax.xaxis.label) + _GAP / 3
    if y.get_visible():
        labels = ax.yaxis.get_major_formatter().format_ticks(list(ax.yaxis.get_majorticklocs()))
        size = y.get_fontsize()
        widths = (3 * float(size) if "$" in label else width_of(label, size) for label in labels)
        beside += max(widths, default=0) + _GAP / 3
    if x.get_visible():
        has_offset = bool(ax.xaxis.get_offset_text().get_text())
        below += (1 + has_offset) * LINE_SPACING * float(x.get_fontsize()) + _GAP / 3
    return beside, height(ax.title), below


def date_ticks(ax: Axes, n_ticks: int) -> None:
    """Short labels for a few dates on the x axis."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=n_ticks + 2)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, usetex=False))  # type: ignore[no-untyped-call]


def _root(x: Array) -> Array:
    return np.asarray(np.sign(x) * np.sqrt(np.abs(x)))


def _square(x: Array) -> Array:
    return x * np.abs(x)


def say_empty(ax: Axes, message: str) -> None:
    note(ax, 0.5, 0.5, message, "medium", ha="center", va="center", color=GREY)


class Panels:
    """One Axes per family: the user's, or a new grid whose labels and legend appear once."""

    def __init__(
        self, families: Families, ax: GivenAxes, *, share_x: bool = True, share_y: bool = True
    ) -> None:
        n = families.n
        self._grouped = families.keys is not None
        self._grid = ax is None and n > 1
        size = "medium" if n <= FEW_PANELS else "small"
        names = names_of(families)
        if ax is not None:
            self.axes = given_axes(ax, n)
            names = [wrapped(name, size_of(self.axes[0])[0], size) for name in names]
        else:
            self._columns = columns = n if n <= FEW_PANELS else min(ceil(sqrt(1.6 * n)), 6)
            rows = ceil(n / columns)
            width, height = ONE_PANEL
            if n > 1:
                width = min(3.2 * columns + 0.6, WIDEST)
                height = min(2.5 * rows + 1.1, TALLEST)
            # The axes' labels take some of the width.
            room = ((width - 0.4) / columns - 0.45) * POINTS_PER_INCH
            names = [wrapped(name, room, size) for name in names]
            height += rows * inches_for(n_lines(names) - 1, size)
            layout = "constrained" if n <= FEW_PANELS else "none"
            grid = axes_for(
                None, (width, height), rows, columns, layout, sharex=share_x, sharey=share_y
            )
            self._figure: Any = grid[0].figure
            self.axes = grid[:n]
            for unused in grid[n:]:
                unused.remove()
            for panel in self.axes if n > FEW_PANELS else ():
                panel.tick_params(labelsize="x-small")
        if self._grouped:
            for panel, name in zip(self.axes, names, strict=True):
                panel.set_title(name, fontsize=size, y=None if n <= FEW_PANELS else 1, **AS_TYPED)

    def finish(self, handles: Sequence[Artist], x: str, y: str, corner: Corner) -> Any:
        """Label the axes, add the legend, and give what the plot returns."""
        shared = self._grid and len(self.axes) > FEW_PANELS
        for i, panel in enumerate(self.axes):
            if self._grid and i + self._columns >= len(self.axes):
                panel.xaxis.set_tick_params(labelbottom=True)
            if not shared:
                label_axes(panel, x, "" if self._grid and i else y)
        legend_rows = 0
        if handles and self._grid:
            # An entry takes its label's width, and about 45 points for its key and the gaps.
            entry = 45 + max(width_of(str(handle.get_label()), "small") for handle in handles)
            fitting = int(self._figure.get_figwidth() * POINTS_PER_INCH // entry)
            columns = max(min(len(handles), fitting), 1)
            place = "outside " * (not shared) + "upper center"
            add_legend(self._figure, handles, loc=place, ncols=columns)
            lines = n_lines([str(handle.get_label()) for handle in handles])
            legend_rows = ceil(len(handles) / columns) * lines
        elif handles:
            add_legend(self.axes[0], handles, loc=corner)
        if shared:
            self._share_labels(x, y.replace("\n", " "), legend_rows)
        return np.array(self.axes, dtype=object) if self._grouped else self.axes[0]

    def _share_labels(self, x: str, y: str, legend_rows: int) -> None:
        width, height = self._figure.get_size_inches() * POINTS_PER_INCH
        self._figure.supxlabel(x, y=_GAP / 3 / height, fontsize="medium", **AS_TYPED)
        self._figure.supylabel(y, x=_GAP / 3 / width, fontsize="medium", **AS_TYPED)
        line = LINE_SPACING * font_size("medium")
        legend_height = (legend_rows + 0.3) * line * bool(legend_rows)
        arrange(self.axes, self._columns, line, legend_height, line * n_lines([x]))
