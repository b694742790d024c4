"""This module draws the report's figures. Each panel is its own picture, to suit any screen."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.views import View
from pdlfdr.plot import _covariates, _diagram, _effects, _fit, _null, _selection, _sensitivity
from pdlfdr.plot._forest import Forest
from pdlfdr.plot._text import Corner, add_legend, inches_for, label_axes, n_lines, names_of
from pdlfdr.writeup import answer, findings, tables
from pdlfdr.writeup.analysis import MOST_IN_FULL, SURE, Analysis

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWING = threading.Lock()
_PANEL = (4.0, 3.3)  # This is a panel's width and height in inches.
_DOTS_PER_INCH = 160
_PIXELS_PER_INCH = 84  # A picture is shown at this scale, if the screen has room.
_MOST_ROWS = 40  # A forest plot shows at most this many families, the largest ones.
_MOST_LINES = 6  # Covariates are drawn only if there are at most this many families.
_LONGEST_NAME = 120  # A figure shortens a name with more letters. The tables have it in full.


class Picture(NamedTuple):
    png: bytes
    width: int  # The width and the height are in the page's pixels.
    height: int
    caption: str
    description: str  # This is the text for a reader who cannot see the picture.
    is_map: bool = False  # A map goes below the opening, and not with the other figures.


def draw(analysis: Analysis) -> list[Picture]:
    """Draw all of the report's figures, in Matplotlib's default style but with the user's fonts.

    The user's fonts are kept because the names in the data may need another alphabet.
    """
    import matplotlib
    import matplotlib.style

    fonts = ("font.family", "font.serif", "font.sans-serif", "font.monospace")
    user_fonts = {name: matplotlib.rcParams[name] for name in fonts}  # type: ignore[index]
    # Matplotlib's style is global, so two threads that changed it at once would restore it wrongly.
    with _DRAWING, matplotlib.style.context(["default", user_fonts]), warnings.catch_warnings():
        # The captions and the tables have every name as text.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return [
            *_map(analysis),
            *_forests(analysis),
            *_families(analysis),
            *_of_covariates(analysis),
        ]


def _new(size: tuple[float, float]) -> Figure:
    """Make a figure without pyplot, so that a notebook does not show it a second time."""
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _saved(figure: Figure, caption: str, description: str) -> Picture:
    """Render a figure as a PNG image with 256 colours, which keeps the page small."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image  # Matplotlib requires Pillow, so it is installed.

    figure.set_dpi(_DOTS_PER_INCH)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    buffer = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "png")
    width, height = (figure.get_size_inches() * _PIXELS_PER_INCH).round().astype(int)
    return Picture(buffer.getvalue(), width, height, caption, description)


def _panel(
    paint: Callable[[Axes], Sequence[Artist]],
    labels: Callable[[Axes], tuple[str, str, Corner]] | tuple[str, str, Corner],
    caption: str,
    description: str,
) -> Picture:
    """Make a picture of one panel. ``paint`` draws it, and returns the legend's handles."""
    figure = _new(_PANEL)
    ax = figure.subplots()
    handles = paint(ax)
    x, y, corner = labels(ax) if callable(labels) else labels
    label_axes(ax, x, y)
    if handles:
        add_legend(ax, handles, loc=corner, fontsize="x-small")
    return _saved(figure, caption, description)


def _shortened(value: object) -> object:
    is_long = isinstance(value, str) and len(value) > _LONGEST_NAME
    return (
        f"{str(value)[: _LONGEST_NAME // 2]}…{str(value)[-_LONGEST_NAME // 2 :]}"
        if is_long
        else value
    )


def _map(analysis: Analysis) -> Iterator[Picture]:
    """Yield a map of the local FDR, if the tests lie on a grid."""
    if analysis.results is None or (field := analysis.results.map) is None:
        return
    y, x = (field[dim] for dim in field.dims)
    figure = _new((7.5, 4.2))
    ax = figure.subplots()
    shading = ax.pcolormesh(x, y, field, cmap="Blues_r", vmin=0, vmax=1, shading="nearest")
    alpha = analysis.levels.alpha
    if 0 < (is_discovery := field <= alpha).sum() < field.size:
        ax.contour(x, y, is_discovery.astype(float), [0.5], colors="#d55e00", linewidths=0.9)
    figure.colorbar(shading, label="Local FDR")
    ax.set_facecolor("0.7")
    label_axes(ax, str(x.name), str(y.name))
    fixed = [f"{name} = {coord.values}" for name, coord in field.coords.items() if coord.ndim == 0]
    caption = (
        f"The local FDR{' at ' * bool(fixed)}{answer.listed(fixed)}. An orange line surrounds any "
        f"discoveries, where it is at most {alpha:g}. Grey cells have no test."
    )
    yield _saved(figure, caption, f"A map of the local FDR over {x.name} and {y.name}.")._replace(
        is_map=True
    )


def _forests(analysis: Analysis) -> Iterator[Picture]:
    """Yield plots of each family's share of false positives and replication rate, with bounds."""
    keys = analysis.families.keys
    if keys is None or len(keys) < 2:
        return
    rows = np.sort(np.argsort(-analysis.table["n_tests"].to_numpy(), kind="stable")[:_MOST_ROWS])
    which = "each family" if len(rows) == len(keys) else f"the {len(rows)} largest families"
    keys = keys.iloc[rows].apply(
        lambda key: key.map(_shortened) if pd.api.types.is_string_dtype(key.dtype) else key
    )
    levels = {"significance": analysis.significance, "confidence": analysis.levels.confidence}
    charts = [(analysis.table, "fdr_significant", "share of false positives")]
    if analysis.rates is not None:
        charts.append((analysis.rates, "replication_rate", "replication rate"))
    for table, column, words in charts:
        if not table[column].iloc[rows].count():
            continue
        forest = Forest.of(keys, table.iloc[rows].reset_index(drop=True), column, levels, room=135)
        width, height = forest.size(3.0, has_legend=False)
        legend = inches_for(sum(0.4 + n_lines([label]) for label in forest.labels), "small")
        figure = _new((width, height + legend * bool(forest.hue)))
        handles = forest.draw(figure.subplots())
        if forest.hue:
            add_legend(figure, handles, loc="outside lower center")
        low, high = (
            tables.number(end, tables.decimals(table, column))
            for end in table[column].iloc[rows].agg(["min", "max"])
        )
        yield _saved(
            figure,
            f"The {words} in {which}. Do not judge differences by whether the bars overlap.",
            f"A dot plot of the {words} in {which}. The estimates run from {low} to {high}.",
        )


def _families(analysis: Analysis) -> Iterator[Picture]:
    """Yield the pictures of each family that is shown, with the family's name in their captions."""
    names = names_of(analysis.families)
    for g, view in zip(analysis.shown, analysis.views, strict=True):
        name = f"{names[g]}: " * bool(names[g])
        if len(analysis.shown) < np.count_nonzero(analysis.table["n_tests"]):
            name = f"{names[g]} (one of the {len(analysis.shown)} largest families): "
        for picture in _of_family(analysis, g, view):
            caption = name + picture.caption if name else findings.sentence(picture.caption)
            yield picture._replace(caption=caption, description=name + picture.description)


def _of_family(analysis: Analysis, g: int, view: View) -> Iterator[Picture]:
    """Yield the pictures of family number ``g``. With many families, only histograms are drawn."""
    row = view.summary
    marks = "".join(f" A mark says: {mark}." for mark, _ in view.marks)
    yield _panel(
        lambda ax: _fit.draw_hist(ax, view, log=False),
        lambda ax: _fit.hist_labels([ax]),
        "the p-values. The bars should fall, and level off at the share of nulls.",
        f"A histogram of the p-values, with the share of nulls at {row['pi0']:.2f}.{marks}",
    )
    selected = analysis.selected[analysis.shown.index(g)] if analysis.selected else None
    if selected is not None and selected.z_histogram is not None:
        yield _panel(
            lambda ax: _selection.draw_selection(ax, selected),
            _selection.labels(bool(analysis.weights)),
            "the fit of selection. The solid line should follow the bars.",
            "A histogram of absolute z, with its fit and the tests that the fit says were left "
            f"out. The selection ratio is {selected.ratio:.2g}.",
        )
    if analysis.families.n > MOST_IN_FULL:
        return
    levels = analysis.levels
    yield _panel(
        lambda ax: _fit.draw_curve(ax, view, levels, _fit.p_range([view], True), False),
        _fit.curve_labels(True),
        "what each p-value means. Discoveries lie under the dashed line.",
        f"The local FDR against the p-value. It is at most {levels.alpha:g} for "
        f"{answer.counted(row['n_discoveries'], 'test')}.",
    )
    if g in analysis.verdicts.index:
        verdict = analysis.verdicts["notes"][g] or "without a sign of error."
        yield _panel(
            lambda ax: _diagram.draw_diagram(ax, analysis.diagrams[g]),
            _diagram.DIAGRAM_LABELS,
            "the check of calibration. The local FDR should follow the diagonal.",
            f"The local FDR against the share of nulls among the tests that got it. It is "
            f"{verdict}",
        )
    if (ratios := analysis.ratios) is not None and row["n_significant"]:
        yield _panel(
            lambda ax: _sensitivity.draw_ratios([ax], ratios.of_family(g), levels.confidence),
            _sensitivity.ratio_labels(levels.significance),
            "how the share of false positives would depend on the ratio of one step.",
            "The share of false positives rises with the selection ratio. A line marks the ratio "
            f"that was used, {row['selection_ratio']:.2g}, and another the cautious estimate.",
        )
    if (nulls := analysis.nulls) is not None:
        edges = _null.bar_edges(nulls, 60)
        yield _panel(
            lambda ax: _null.draw_null(ax, nulls, g, edges),
            _null.null_labels(edges),
            "the statistics as z. The right null follows the centre of the bars.",
            "A histogram of z, under the curves of the theoretical null and of any fitted one.",
        )
    if analysis.effects and (effects := analysis.effects[g]) is not None:
        yield _panel(
            lambda ax: _effects.draw_estimates(ax, effects, SURE),
            _effects.ESTIMATE_LABELS,
            "raw and shrunken estimates. The distance from the diagonal is the winner's curse.",
            f"Shrunken against raw estimates. {effects.n_sure:,} of {effects.n_tests:,} have a "
            f"sure sign.",
        )
        yield _panel(
            lambda ax: _effects.draw_fit(ax, effects),
            _effects.FIT_LABELS,
            "the fit behind the signs and sizes. The line should follow the bars.",
            "A histogram of absolute z, with the counts that the fitted effects would give.",
        )


def _of_covariates(analysis: Analysis) -> Iterator[Picture]:
    """Yield a picture of how each covariate affects the share of nulls and the discoveries."""
    if analysis.families.n > _MOST_LINES:
        return
    truncation = analysis.settings.reporting.truncation
    for j, coding in enumerate(analysis.summary.codings[: _covariates.MOST_COVARIATES]):
        column = _covariates.CovariatePanels.of(coding)
        legend = inches_for(2 * analysis.families.n, "small") * (analysis.families.n > 1)
        figure = _new((1.2 + column.width, column.height - 0.6 + legend))
        axes = figure.subplots(2, 1, sharex=True, squeeze=False)
        handles = _covariates.draw_covariates(
            axes, analysis.summary, [j], analysis.levels.alpha, truncation
        )
        if len(handles) > 1:
            add_legend(figure, handles, loc="outside lower center")
        yield _saved(
            figure,
            f"What the covariate {coding.name} does. A flat line means that it was not found to "
            f"matter.",
            f"The share of nulls, and the p-value that a discovery needs, against {coding.name}.",
        )
