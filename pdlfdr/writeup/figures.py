"""The report's figures: the library's plots, a panel to a picture, so that they suit any screen."""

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
_PANEL = (4.0, 3.3)  # in inches
_DOTS_PER_INCH = 160
_PIXELS_PER_INCH = 84  # at which a picture is shown, if the screen has room
_MOST_ROWS = 40  # of a forest plot; of more families, the largest are drawn
_MOST_LINES = 6  # the families of a covariate's figure
_LONGEST_NAME = 120  # in letters. The tables have a longer one in full


class Picture(NamedTuple):
    png: bytes
    width: int  # in the page's pixels
    height: int
    caption: str
    description: str  # for a reader who cannot see it
    is_map: bool = False  # which stands with the answer


def draw(found: Analysis) -> list[Picture]:
    """Matplotlib's style is global, so two threads at once would restore it wrongly."""
    with _DRAWING:
        return _draw(found)


def _draw(found: Analysis) -> list[Picture]:
    """On white, whatever the user's style; but in their fonts, which may have their alphabet."""
    import matplotlib
    import matplotlib.style

    fonts = ("font.family", "font.serif", "font.sans-serif", "font.monospace")
    kept = {name: matplotlib.rcParams[name] for name in fonts}  # type: ignore[index]
    with matplotlib.style.context(["default", kept]), warnings.catch_warnings():
        # The captions and the tables have every name as text.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        return [*_map(found), *_forests(found), *_families(found), *_of_covariates(found)]


def _new(size: tuple[float, float]) -> Figure:
    """A figure that pyplot does not know, and so no notebook shows a second time."""
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def _saved(figure: Figure, caption: str, description: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image  # which matplotlib requires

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


def _map(found: Analysis) -> Iterator[Picture]:
    if found.results is None or (field := found.results.map) is None:
        return
    y, x = (field[dim] for dim in field.dims)
    figure = _new((7.5, 4.2))
    ax = figure.subplots()
    shading = ax.pcolormesh(x, y, field, cmap="Blues_r", vmin=0, vmax=1, shading="nearest")
    alpha = found.levels.alpha
    if 0 < (is_discovery := field <= alpha).sum() < field.size:
        ax.contour(x, y, is_discovery.astype(float), [0.5], colors="#d55e00", linewidths=0.9)
    figure.colorbar(shading, label="Local FDR")
    ax.set_facecolor("0.7")
    label_axes(ax, str(x.name), str(y.name))
    fixed = [f"{name} = {one.values}" for name, one in field.coords.items() if one.ndim == 0]
    caption = (
        f"The local FDR{' at ' * bool(fixed)}{answer.listed(fixed)}. An orange line surrounds any "
        f"discoveries, where it is at most {alpha:g}. Grey cells have no test."
    )
    yield _saved(figure, caption, f"A map of the local FDR over {x.name} and {y.name}.")._replace(
        is_map=True
    )


def _forests(found: Analysis) -> Iterator[Picture]:
    keys = found.families.keys
    if keys is None or len(keys) < 2:
        return
    rows = np.sort(np.argsort(-found.table["n_tests"].to_numpy(), kind="stable")[:_MOST_ROWS])
    which = "each family" if len(rows) == len(keys) else f"the {len(rows)} largest families"
    keys = keys.iloc[rows].apply(
        lambda key: key.map(_shortened) if pd.api.types.is_string_dtype(key.dtype) else key
    )
    levels = {"significance": found.significance, "confidence": found.levels.confidence}
    charts = [(found.table, "fdr_significant", "share of false positives")]
    if found.rates is not None:
        charts.append((found.rates, "replication_rate", "replication rate"))
    for table, column, words in charts:
        if not table[column].iloc[rows].count():
            continue
        forest = Forest.of(keys, table.iloc[rows].reset_index(drop=True), column, levels, room=135)
        width, height = forest.size(3.0, has_legend=False)
        legend = inches_for(sum(0.4 + n_lines([one]) for one in forest.labels), "small")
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


def _families(found: Analysis) -> Iterator[Picture]:
    names = names_of(found.families)
    for g, view in zip(found.shown, found.views, strict=True):
        name = f"{names[g]}: " * bool(names[g])
        if len(found.shown) < np.count_nonzero(found.table["n_tests"]):
            name = f"{names[g]} (one of the {len(found.shown)} largest families): "
        for one in _of_family(found, g, view):
            caption = name + one.caption if name else findings.sentence(one.caption)
            yield one._replace(caption=caption, description=name + one.description)


def _of_family(found: Analysis, g: int, view: View) -> Iterator[Picture]:
    row = view.summary
    marks = "".join(f" A mark says: {mark}." for mark, _ in view.marks)
    yield _panel(
        lambda ax: _fit.draw_hist(ax, view, log=False),
        lambda ax: _fit.hist_labels([ax]),
        "the p-values. The bars should fall, and level off at the share of nulls.",
        f"A histogram of the p-values, with the share of nulls at {row['pi0']:.2f}.{marks}",
    )
    selected = found.selected[found.shown.index(g)] if found.selected else None
    if selected is not None and selected.z_histogram is not None:
        yield _panel(
            lambda ax: _selection.draw_selection(ax, selected),
            _selection.labels(bool(found.weights)),
            "the fit of selection. The solid line should follow the bars.",
            "A histogram of absolute z, with its fit and the tests that the fit says were left "
            f"out. The selection ratio is {selected.ratio:.2g}.",
        )
    if found.families.n > MOST_IN_FULL:
        return
    levels = found.levels
    yield _panel(
        lambda ax: _fit.draw_curve(ax, view, levels, _fit.p_range([view], True), False),
        _fit.curve_labels(True),
        "what each p-value means. Discoveries lie under the dashed line.",
        f"The local FDR against the p-value. It is at most {levels.alpha:g} for "
        f"{answer.counted(row['n_discoveries'], 'test')}.",
    )
    if g in found.verdicts.index:
        verdict = found.verdicts["notes"][g] or "without a sign of error."
        yield _panel(
            lambda ax: _diagram.draw_diagram(ax, found.diagrams[g]),
            _diagram.DIAGRAM_LABELS,
            "the check of calibration. The local FDR should follow the diagonal.",
            f"The local FDR against the share of nulls among the tests that got it. It is "
            f"{verdict}",
        )
    if (ratios := found.ratios) is not None and row["n_significant"]:
        yield _panel(
            lambda ax: _sensitivity.draw_ratios([ax], ratios.of_family(g), levels.confidence),
            _sensitivity.ratio_labels(levels.significance),
            "how the share of false positives would depend on the ratio of one step.",
            "The share of false positives rises with the selection ratio. A line marks the ratio "
            f"that was used, {row['selection_ratio']:.2g}, and another the cautious reading.",
        )
    if (nulls := found.nulls) is not None:
        edges = _null.bar_edges(nulls, 60)
        yield _panel(
            lambda ax: _null.draw_null(ax, nulls, g, edges),
            _null.null_labels(edges),
            "the statistics as z. The right null follows the centre of the bars.",
            "A histogram of z, under the curves of the theoretical null and of any fitted one.",
        )
    if found.effects and (effects := found.effects[g]) is not None:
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


def _of_covariates(found: Analysis) -> Iterator[Picture]:
    if found.families.n > _MOST_LINES:
        return
    truncation = found.settings.reporting.truncation
    for j, coding in enumerate(found.summary.codings[: _covariates.MOST_COVARIATES]):
        column = _covariates.CovariatePanels.of(coding)
        legend = inches_for(2 * found.families.n, "small") * (found.families.n > 1)
        figure = _new((1.2 + column.width, column.height - 0.6 + legend))
        axes = figure.subplots(2, 1, sharex=True, squeeze=False)
        handles = _covariates.draw_covariates(
            axes, found.summary, [j], found.levels.alpha, truncation
        )
        if len(handles) > 1:
            add_legend(figure, handles, loc="outside lower center")
        yield _saved(
            figure,
            f"What the covariate {coding.name} does. A flat line means that it was not found to "
            f"matter.",
            f"The share of nulls, and the p-value that a discovery needs, against {coding.name}.",
        )
