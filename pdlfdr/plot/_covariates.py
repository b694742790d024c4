"""What each covariate does to the share of nulls, and to the p-value that a discovery needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.summary import Summary
from pdlfdr.inputs.covariates import Coding
from pdlfdr.plot._panels import (
    GivenAxes,
    axes_for,
    band,
    check_count,
    date_ticks,
    log_scale,
    plain_ticks,
    style_of,
)
from pdlfdr.plot._text import (
    AS_TYPED,
    POINTS_PER_INCH,
    add_legend,
    inches_for,
    label_axes,
    n_lines,
    names_of,
    plain,
    size_of,
    width_of,
    wrapped,
)
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.models.regressions import Regressions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MOST_COVARIATES = 8
MOST_FAMILIES = 20
_MOST_NAMES = 60  # More categories than this are drawn without their names.
_MOST_MARKED = 25  # From this many values on, a line is drawn without markers.
_COLUMN = 3.2  # A covariate gets this many inches of width, unless its names need more.
_NAME = 170  # A vertical name is wrapped at this many points.
_HEIGHT = 5.6  # This is the height in inches, without vertical names.


@public(
    confidence="Add pointwise bounds at this level.",
    ax="Two Axes for each covariate, the upper row first; by default, those of a new figure.",
)
def covariates(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    confidence: float | None = None,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Any:
    """For each covariate, the share of true nulls, and the p-value that a discovery needs.

    The other covariates are held at their medians, or for categories at a typical one. A flat line
    means that the covariate was not found to matter. Each family (at most 20) has a line.

    Returns
    -------
    array of Axes
        Two rows, with a column for each covariate (at most 8).

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> axes = studies.lfdr.plot.covariates(covariates=["df", "field"])
    """
    if options.get("covariates") is None:
        raise ValueError("plot.covariates needs covariates=: the columns to draw.")
    levels = calls.levels(alpha, 0.05, confidence)
    backend, call = source.begin(data, p, options, cluster)
    if (k := len(call.columns.covariates)) > MOST_COVARIATES:
        raise ValueError(
            f"There are {k} covariates, and this plot draws at most {MOST_COVARIATES}."
        )
    check_count(backend.n_families(call), MOST_FAMILIES)
    fitted = backend.summary(call, levels)
    columns = [CovariatePanels.of(coding) for coding in fitted.codings]
    widths = [column.width for column in columns]
    legend = 2.6 * (fitted.families.n > 1)
    lines = sum(0.5 + n_lines([name]) for name in _names(fitted))
    height = max(*(column.height for column in columns), 0.5 + inches_for(lines, "small"))
    size = (1.2 + sum(widths) + legend, height)
    grid = axes_for(ax, size, 2, k, width_ratios=widths, sharex="col", sharey="row")
    axes = np.array(grid, dtype=object).reshape(2, k)
    truncation = call.settings.reporting.truncation
    handles = draw_covariates(axes, fitted, range(k), levels.alpha, truncation)
    if len(handles) > 1 and ax is None:
        add_legend(axes[0, 0].figure, handles, loc="outside right upper")
    elif len(handles) > 1:
        add_legend(axes[0, 0], handles, loc="best")
    return axes


class CovariatePanels(NamedTuple):
    """How one covariate's categories are named, and the inches that its two panels take."""

    names: list[str]
    is_upright: bool
    width: float
    height: float

    @classmethod
    def of(cls, coding: Coding) -> CovariatePanels:
        names = [plain(name) for name in coding.categories]
        if not 0 < len(names) <= _MOST_NAMES:
            return cls([], False, _COLUMN, _HEIGHT)
        room = 0.85 * _COLUMN * POINTS_PER_INCH / len(names)
        if all(width_of(word, "small") <= room for name in names for word in name.split()):
            names = [wrapped(name, room, "small") for name in names]
            return cls(names, False, _COLUMN, _HEIGHT + inches_for(n_lines(names) - 1, "small"))
        names = [wrapped(name, _NAME, "small") for name in names]
        width = len(names) * inches_for(n_lines(names) + 0.35, "small")
        length = max(width_of(name, "small") for name in names) / POINTS_PER_INCH
        return cls(names, True, max(width, _COLUMN), _HEIGHT + length)


def _names(fitted: Summary) -> list[str]:
    return [wrapped(name, 135, "small") for name in names_of(fitted.families)]


def draw_covariates(
    axes: Any, fitted: Summary, which: Sequence[int], alpha: float, truncation: float
) -> list[Artist]:
    """Draw the covariates in ``which``, each in one column of the two rows of ``axes``."""
    assert isinstance(fitted.model, Regressions)
    models = [(g, model) for g, model in enumerate(fitted.model.by_family) if model is not None]
    names = _names(fitted)
    handles: dict[int, Artist] = {}
    for column, j in zip(axes.T, which, strict=True):
        coding = fitted.codings[j]
        for i, (g, model) in enumerate(models):
            values, x = _along(model, j)
            share, needed = _results(fitted.model, g, x, alpha)
            if coding.kind == "category":  # The families are drawn side by side.
                values = values + 0.6 * (i - (len(models) - 1) / 2) / len(models)
            style = style_of(g) | {"label": names[g]}
            handles[g] = _draw(column[0], coding, values, share, style)
            _draw(column[1], coding, values, needed * truncation, style)
        _label(
            column,
            coding,
            np.concatenate([[], *(regression.terms[j].levels for _, regression in models)]),
        )
    drawn = np.concatenate([[], *(ax.dataLim.intervaly for ax in axes[1])])
    if len(drawn := drawn[np.isfinite(drawn) & (drawn > 0)]):
        for lower in axes[1]:
            log_scale(lower, "y", drawn.min() / 1.3, drawn.max() * 1.3)
    for upper in axes[0]:
        upper.set_ylim(0, 1.03)
    label_axes(axes[0, 0], y="Share of true nulls")
    label_axes(axes[1, 0], y=f"p needed for a local\nFDR of {alpha:g} (log scale)")
    return list(handles.values())


def _along(model: Regression, j: int) -> tuple[Floats, Floats]:
    """Return the values of covariate j, and a row of all the covariates for each value.

    The last value is NaN if some values are missing. The other covariates are held at typical
    values.
    """
    term = model.terms[j]
    values = np.append(term.levels, [np.nan] * term.has_missing)
    # No category has the code -1, so that code adds no effect.
    typical = [
        -1 if other.is_category or not len(other.levels) else np.median(other.levels)
        for other in model.terms
    ]
    x = np.tile(np.array(typical, dtype=float), (len(values), 1))
    x[:, j] = values
    return values, x


def _results(model: Regressions, family: int, x: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return the share of nulls, and the p-value that a discovery needs, at each row of x.

    Each result has a row for the estimate, and two more rows if there are bounds.
    """
    shares, curves = model.at_covariates(family, x)
    regression = model.by_family[family]
    assert regression is not None
    nodes = np.log(regression.nodes)
    needed = [
        [np.interp(alpha, np.maximum.accumulate(curve), nodes, np.nan) for curve in curve_set]
        for curve_set in curves
    ]
    return shares, np.exp(np.maximum(needed, np.log(1e-12)))


def _draw(ax: Axes, coding: Coding, values: Floats, rows: Floats, style: dict[str, Any]) -> Artist:
    y, *bounds = rows
    known = ~np.isnan(values)
    if not known.all() and np.isfinite(y[-1]):
        ax.axhline(y[-1], color=style["color"], linestyle=":", linewidth=1)
    style = (
        style | {"marker": style["marker"] * (len(values) < _MOST_MARKED)}
        if coding.kind != "category"
        else style | {"linestyle": ""}
    )
    x: Any = values[known] if coding.kind != "date" else values[known].astype("datetime64[s]")
    if bounds and coding.kind == "category":
        ax.vlines(x, bounds[0][known], bounds[1][known], color=style["color"], alpha=0.5)
    elif bounds:
        ax.fill_between(x, bounds[0][known], bounds[1][known], **band(ax, style["color"]))
    return ax.plot(x, y[known], **style)[0]


def _label(column: Any, coding: Coding, values: Floats) -> None:
    lower = column[1]
    remarks = ["seconds"] * (coding.kind == "duration")
    names, is_upright, *_ = CovariatePanels.of(coding)
    positive = values[values > 0]
    # A skewed covariate, such as a count, gets a logarithmic axis.
    is_skewed = len(positive) and values.min() >= 0 and values.max() > 20 * np.median(positive)
    is_skewed = is_skewed and coding.kind == "number"
    for ax in column:
        if coding.kind == "category":
            ax.set_xticks(
                range(len(names)), names, rotation=90 * is_upright, size="small", **AS_TYPED
            )
            ax.set_xlim(-0.6, len(coding.categories) - 0.4)
        elif coding.kind == "date":
            date_ticks(ax, 4)
        elif is_skewed and values.min():
            log_scale(ax, "x", values.min() / 1.3, values.max() * 1.3)
        elif is_skewed:
            _log_from_zero(ax, np.quantile(positive, 0.2), values.max())
        else:
            ax.locator_params(axis="x", nbins=4)
    remarks += ["log scale"] * bool(is_skewed)
    if any(line.get_linestyle() == ":" for line in column[0].lines):
        remarks.append("dotted: missing")
    name = str(coding.name) + f" ({'; '.join(remarks)})" * bool(remarks)
    label_axes(lower, wrapped(name, size_of(lower)[0], "medium"))


def _log_from_zero(ax: Axes, small: float, largest: float) -> None:
    """A logarithmic axis that is linear below a small value."""
    first = np.ceil(np.log10(small))
    powers = np.arange(first, np.log10(largest) + 1e-9)
    step = len(powers) // 4 + 1
    ax.set_xscale("symlog", linthresh=10**first, linscale=0.8 * step)
    plain_ticks(ax.xaxis, [0, *10 ** powers[::step]])
