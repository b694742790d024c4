"""Text on a plot: drawn as typed, and wrapped or made smaller until it fits its place."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from pdlfdr.containers.families import Families

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.font_manager import FontProperties
    from matplotlib.text import Text

# This is a legend's named location, or the point at which its lower right corner lies.
Corner: TypeAlias = str | tuple[float, float]

# No text is parsed as mathematics or TeX, because a user's labels may hold any character, and the
# library's labels hold π, ≤ and %.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
LINE_SPACING = 1.3  # This is the height of a line, in font sizes.
POINTS_PER_INCH = 72
_FILLED = 0.92  # A note may take this share of a panel's width.
_MEASURED_AT = 100  # Letters are measured at this font size, which affects only the rounding.


def font_size(size: str | float) -> float:
    """A size such as "small" in points, under the user's style."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


@functools.lru_cache(maxsize=4096)
def _letter_width(letter: str, font: FontProperties) -> float:
    """Return a letter's width in font sizes. A letter that the font lacks counts as square."""
    from matplotlib.font_manager import findfont, get_font

    face = get_font(findfont(font))
    if not face.get_char_index(ord(letter)):
        return 1.0
    face.set_size(_MEASURED_AT, POINTS_PER_INCH)
    # FreeType gives the width in fixed point, with 16 fractional bits.
    pixels = face.load_char(ord(letter)).linearHoriAdvance / 2**16
    return float(pixels / _MEASURED_AT)


def width_of(text: str, size: str | float, weight: str = "normal") -> float:
    """The width of the longest line, in points."""
    from matplotlib.font_manager import FontProperties

    font = FontProperties(weight=weight)
    widths = [sum(_letter_width(letter, font) for letter in line) for line in text.split("\n")]
    return max(widths) * font_size(size)


def wrapped(text: str, width: float, size: str | float) -> str:
    """Wrap the text into lines that are at most ``width`` points wide."""
    lines = text
    letters = len(text)
    while (taken := width_of(lines, size)) > width and letters > 1:
        letters = max(min(letters - 1, int(1.1 * letters * width / taken)), 1)
        lines = textwrap.fill(text, letters)
    return lines


def n_lines(texts: Sequence[str]) -> int:
    """The most lines that any of the texts has."""
    return max((text.count("\n") + 1 for text in texts), default=1)


def inches_for(lines: float, size: str | float) -> float:
    """Return the height of this many lines, in inches."""
    return lines * LINE_SPACING * font_size(size) / POINTS_PER_INCH


def size_of(ax: Axes) -> tuple[float, float]:
    """A panel's width and height in points. A constrained layout will still add a little."""
    scale = POINTS_PER_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def fitting_size(ax: Axes, text: str, size: str, share: float = 1, weight: str = "normal") -> float:
    """The font size, made smaller if the text would take more than a share of the panel's width."""
    room = _FILLED * share * size_of(ax)[0]
    return font_size(size) * min(room / max(width_of(text, size, weight), 1), 1)


def note(ax: Axes, x: float, y: float, text: str, size: str = "x-small", **style: Any) -> Text:
    """Write text at a place in the panel, in a font small enough to stay inside it."""
    share = {"left": 1 - x, "right": x, "center": 2 * min(x, 1 - x)}[style.get("ha", "left")]
    fitted = fitting_size(ax, text, size, share)
    return ax.text(
        x, y, text, size=fitted, transform=ax.transAxes, in_layout=False, **style, **AS_TYPED
    )


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    if x is not None:
        ax.set_xlabel(x, **AS_TYPED)
    if y is not None:
        ax.set_ylabel(y, **AS_TYPED)


def add_legend(owner: Any, handles: Sequence[Artist], title: str = "", **placement: Any) -> None:
    """A legend in which any label is shown as typed, even one with a leading underscore."""
    placement = {"fontsize": "small", "framealpha": 0.8, "edgecolor": "none"} | placement
    if isinstance(placement["loc"], tuple):
        placement |= {"loc": "lower right", "bbox_to_anchor": placement["loc"]}
    legend = owner.legend(handles, ["label"] * len(handles), title=title, **placement)
    legend.get_title().set(**AS_TYPED)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TYPED)


def names_of(families: Families, *, named: bool = True) -> list[str]:
    """Each family's name. If ``named``, a key that is not text has its column's name."""
    if families.keys is None:
        return [""]
    parts = [
        [
            value if isinstance(value, str) else f"{name} = " * named + plain(value)
            for value in column.tolist()
        ]
        for name, column in families.keys.items()
    ]
    return [", ".join(name) for name in zip(*parts, strict=True)]


def plain(value: object) -> str:
    """A key as a reader would write it."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def rounded_up(p: float) -> str:
    """A threshold in two digits, such that every discovery lies at or below it."""
    rounded = Context(prec=2, rounding=ROUND_CEILING).create_decimal(str(p))
    return f"{float(rounded):.2g}"
