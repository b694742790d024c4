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
# Okabe and Ito's colours, which are told apart with any common kind of colour blindness.
COLOURS = {"p_value": "#E69F00", "q_value": "#009E73", "local_fdr": "#0072B2"}
OTHER_COLOURS = ("#D55E00", "#CC79A7", "#56B4E9", "#000000")
_SERIES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
GREY = "#777777"
WARNING = "#B0306A"
NAMES = {"p_value": "p-value", "q_value": "q-value", "local_fdr": "local FDR"}
# Users' text is drawn as typed, never as mathematics or TeX.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def style_of(i: int) -> dict[str, Any]:
    """The look of the i-th series. Its marker and dashes tell it apart in greyscale too."""
    return {
        "color": _SERIES[i % 6],
        "marker": "osD^vP"[i % 6],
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


def say_empty(ax: Axes, message: str) -> None:
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)


class Panels:
    """One Axes per family: the user's, or a new grid whose labels and legend appear once."""

    def __init__(self, families: Families, ax: GivenAxes, *, share_y: bool = True) -> None:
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
            size = (2.5 * columns + 0.6, 2.4 * rows + 0.9) if n > 1 else (5.2, 4.2)
            _, grid = plt.subplots(
                rows, columns, figsize=size, sharex=True, sharey=share_y, squeeze=False,
                layout="constrained",
            )  # fmt: skip
            self.axes = list(grid.flat[:n])
            for unused in grid.flat[n:]:
                unused.remove()
        if self._grouped:
            for panel, title in zip(self.axes, titles(families, 28), strict=True):
                panel.set_title(title, fontsize="medium", **AS_TYPED)

    def finish(self, handles: Sequence[Artist], x: str, y: str, corner: Corner) -> Any:
        """Label the axes, add the legend, and give what the plot returns."""
        for i, panel in enumerate(self.axes):
            if not self._grid or i + self._columns >= len(self.axes):
                panel.set_xlabel(x)
                if self._grid:
                    panel.xaxis.set_tick_params(labelbottom=True)
            if not self._grid or i % self._columns == 0:
                panel.set_ylabel(y)
        if handles and self._grid:
            columns = min(len(handles), self._columns + 1)
            add_legend(self.axes[0].figure, handles, loc="outside upper center", ncols=columns)
        elif handles:
            add_legend(self.axes[0], handles, loc=corner)
        return np.array(self.axes, dtype=object) if self._grouped else self.axes[0]
