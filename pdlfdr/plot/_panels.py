"""What the plots share: colours, users' text, and small multiples."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | Array | None"
# A legend's location, or the point at which its lower right corner lies.
Corner: TypeAlias = str | tuple[float, float]

MOST_PANELS = 36
# After Okabe and Ito's colours, which are told apart with any common kind of colour blindness. The
# first two are lightened, so that all three differ in greyscale too.
COLOURS = {"p_value": "#F2B93B", "q_value": "#35B18B", "local_fdr": "#0072B2"}
OTHER_COLOURS = ("#D55E00", "#CC79A7", "#56B4E9", "#8C6D31")
# The largest default figure, in inches: a page, or a screen.
WIDEST, TALLEST = 13.0, 10.5
_SERIES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
GREY = "#777777"
WARNING = "#C8437F"
NAMES = {"p_value": "p-value", "q_value": "q-value", "local_fdr": "local FDR"}
# Users' text is drawn as typed, never as mathematics or TeX.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def style_of(i: int) -> dict[str, Any]:
    """The look of the i-th series. Its marker and dashes tell it apart in greyscale too."""
    return {
        "color": _SERIES[i % 6],
        "marker": "osD^vPX"[i % 7],
        "markersize": 5,
        "linestyle": ("-", "--", "-.")[i % 3],
    }


def titles(families: Families, width: int, *, named: bool = True) -> list[str]:
    """Each family's name, wrapped. If ``named``, a key that is not text has its column's name."""
    if families.keys is None:
        return [""]
    parts = [
        [
            value if isinstance(value, str) else f"{name} = " * named + _plain(value)
            for value in column.tolist()
        ]
        for name, column in families.keys.items()
    ]
    names = [", ".join(name) for name in zip(*parts, strict=True)]
    return [name if len(name) <= width else textwrap.fill(name, width) for name in names]


def _plain(value: object) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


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


def add_legend(owner: Any, handles: Sequence[Artist], **placement: Any) -> None:
    """A legend in which any label is shown as typed, even one with a leading underscore."""
    placement = {"fontsize": "small", "framealpha": 0.8, "edgecolor": "none"} | placement
    if isinstance(placement["loc"], tuple):
        placement |= {"loc": "lower right", "bbox_to_anchor": placement["loc"]}
    legend = owner.legend(handles, ["label"] * len(handles), **placement)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TYPED)


def band(ax: Axes, colour: str) -> dict[str, Any]:
    """The look of a shaded range, which needs more colour on a dark ground."""
    from matplotlib.colors import to_rgb

    dark = sum(to_rgb(ax.get_facecolor())) < 1.2
    return {"color": colour, "alpha": 0.5 if dark else 0.2, "linewidth": 0}


def root_scale(ax: Axes, which: str, ticks: Sequence[float]) -> None:
    """A square-root axis, which gives room to small values and still shows 0."""
    getattr(ax, f"set_{which}scale")("function", functions=(_root, _square))
    getattr(ax, f"set_{which}ticks")(ticks, [f"{tick:g}".replace("0.", ".") for tick in ticks])


def _root(x: Array) -> Array:
    return np.asarray(np.sign(x) * np.sqrt(np.abs(x)))


def _square(x: Array) -> Array:
    return x * np.abs(x)


def say_empty(ax: Axes, message: str) -> None:
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)


class Panels:
    """One Axes per family: the user's, or a new grid whose labels and legend appear once."""

    def __init__(
        self, families: Families, ax: GivenAxes, *, share_x: bool = True, share_y: bool = True
    ) -> None:
        n = families.n
        check_count(n)
        self._grouped = families.keys is not None
        self._grid = ax is None and n > 1
        if ax is not None:
            self.axes = given_axes(ax, n)
        else:
            import matplotlib.pyplot as plt

            self._columns = columns = n if n <= 4 else min(ceil(sqrt(1.6 * n)), 6)
            rows = ceil(n / columns)
            size = (
                (min(3.2 * columns + 0.6, WIDEST), min(2.5 * rows + 1.1, TALLEST))
                if n > 1
                else (5.6, 4.4)
            )
            self._figure, grid = plt.subplots(
                rows, columns, figsize=size, sharex=share_x, sharey=share_y, squeeze=False,
                layout="constrained",
            )  # fmt: skip
            self.axes = list(grid.flat[:n])
            for unused in grid.flat[n:]:
                unused.remove()
        if self._grouped:
            for panel, title in zip(self.axes, titles(families, 26), strict=True):
                panel.set_title(title, fontsize="medium" if n <= 4 else "small", **AS_TYPED)

    def finish(self, handles: Sequence[Artist], x: str, y: str, corner: Corner) -> Any:
        """Label the axes, add the legend, and give what the plot returns."""
        shared = self._grid and len(self.axes) > 4  # small panels have no room for labels
        if shared:
            self._figure.supxlabel(x, fontsize="medium")
            self._figure.supylabel(y.replace("\n", " "), fontsize="medium")
        for i, panel in enumerate(self.axes):
            if self._grid and i + self._columns >= len(self.axes):
                panel.xaxis.set_tick_params(labelbottom=True)
            if shared:
                panel.tick_params(labelsize="x-small")
            else:
                panel.set(xlabel=x, ylabel="" if self._grid and i else y)
        if handles and self._grid:
            columns = min(len(handles), self._columns + 1)
            add_legend(self.axes[0].figure, handles, loc="outside upper center", ncols=columns)
        elif handles:
            add_legend(self.axes[0], handles, loc=corner)
        return np.array(self.axes, dtype=object) if self._grouped else self.axes[0]
