"""What each covariate does to the share of nulls, and to the p-value that a discovery needs."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.inputs.covariates import Coding
from pdlfdr.plot._panels import (
    AS_TYPED,
    GREY,
    GivenAxes,
    add_legend,
    band,
    check_count,
    given_axes,
    style_of,
    titles,
)
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.models.covariates import Regressions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_COVARIATES, _MOST_FAMILIES, _MOST_NAMES = 8, 6, 25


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
    means that the covariate was not found to matter. Each family (at most 6) has a line.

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
    backend, call = calls.begin(data, p, options, cluster)
    if (k := len(call.columns.covariates)) > _MOST_COVARIATES:
        raise ValueError(
            f"There are {k} covariates, and this plot draws at most {_MOST_COVARIATES}."
        )
    fitted = backend.summary(call, levels)
    check_count(fitted.families.n, _MOST_FAMILIES)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (min(1 + 3.4 * k, 13), 5.6)
        ax = plt.subplots(2, k, figsize=size, sharex="col", sharey="row", layout="constrained")[1]
    axes = np.array(given_axes(ax, 2 * k), dtype=object).reshape(2, k)
    handles: dict[int, Artist] = {}
    assert isinstance(fitted.model, Regressions)
    models = [(g, model) for g, model in enumerate(fitted.model.by_family) if model is not None]
    names = titles(fitted.families, 28)
    for j, coding in enumerate(fitted.codings):
        for g, model in models:
            values, x = _along(model, j)
            share, needed = _results(fitted.model, g, x, levels.alpha)
            style = style_of(g) | {"label": names[g]}
            handles[g] = _draw(axes[0, j], coding, values, share, style)
            _draw(axes[1, j], coding, values, needed * call.settings.reporting.truncation, style)
        _label(
            axes[:, j],
            coding,
            np.concatenate([[], *(model.terms[j].levels for _, model in models)]),
        )
    for lower in axes[1]:
        _plain_ticks(lower)
    axes[0, 0].set(ylabel="Share of true nulls", ylim=(0, 1.03))
    axes[1, 0].set_ylabel(f"p needed for a\nlocal FDR of {levels.alpha:g} (log scale)")
    if len(handles) > 1:
        add_legend(axes[0, 0], list(handles.values()), loc="best")
    return axes


def _along(model: Regression, j: int) -> tuple[Floats, Floats]:
    """The values of covariate j, with NaN last if some are missing; and all covariates at each."""
    term = model.terms[j]
    values = np.append(term.levels, [np.nan] * term.has_missing)
    # No category has the code -1, so it has no effect of its own.
    typical = [
        -1 if one.is_category or not len(one.levels) else np.median(one.levels)
        for one in model.terms
    ]
    x = np.tile(np.array(typical, dtype=float), (len(values), 1))
    x[:, j] = values
    return values, x


def _results(model: Regressions, family: int, x: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The share of nulls and the p-value needed at each x. Any bounds are two more rows of each."""
    shares, curves = model.at_covariates(family, x)
    regression = model.by_family[family]
    assert regression is not None
    nodes = np.log(regression.nodes)
    needed = [
        [np.interp(alpha, np.maximum.accumulate(curve), nodes, np.nan) for curve in own]
        for own in curves
    ]
    return shares, np.exp(np.maximum(needed, np.log(1e-12)))


def _draw(ax: Axes, coding: Coding, values: Floats, rows: Floats, style: dict[str, Any]) -> Artist:
    y, *bounds = rows
    known = ~np.isnan(values)
    if not known.all() and np.isfinite(y[-1]):
        ax.axhline(y[-1], color=style["color"], linestyle=":", linewidth=1)
        where = ax.get_yaxis_transform()
        ax.text(
            0.99,
            y[-1],
            "missing",
            ha="right",
            va="bottom",
            color=GREY,
            size="x-small",
            transform=where,
        )
    style = (
        style | {"marker": style["marker"] * (len(values) < _MOST_NAMES)}
        if coding.kind != "category"
        else style | {"linestyle": ""}
    )
    x: Any = values[known] if coding.kind != "date" else values[known].astype("datetime64[s]")
    if bounds and coding.kind == "category":
        ax.vlines(x, bounds[0][known], bounds[1][known], color=style["color"], alpha=0.5)
    elif bounds:
        ax.fill_between(x, bounds[0][known], bounds[1][known], **band(ax, style["color"]))
    return ax.plot(x, y[known], **style)[0]


def _plain_ticks(ax: Axes) -> None:
    """Write the p-values of a short logarithmic axis as decimals."""
    from matplotlib.ticker import LogLocator, NullLocator

    low, high = ax.get_ylim()
    if ax.get_yscale() == "log" and high < 1000 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(NullLocator())


def _label(column: Any, coding: Coding, values: Floats) -> None:
    lower = column[1]
    name = str(coding.name) + " (seconds)" * (coding.kind == "duration")
    if any(np.isfinite(line.get_ydata()).any() for line in lower.lines):
        lower.set_yscale("log")
    for ax in column:
        if coding.kind == "category":
            shown = range(len(coding.categories) * (len(coding.categories) <= _MOST_NAMES))
            labels = [textwrap.fill(str(coding.categories[i]), 18, max_lines=2) for i in shown]
            ax.set_xticks(shown, labels, rotation=40, ha="right", size="small", **AS_TYPED)
            ax.margins(x=0.1)
        elif coding.kind == "number" and len(values) and values.min() >= 0:
            low, middle = np.quantile(values[values > 0], [0.2, 0.5]) if values.any() else (0, 0)
            if values.max() > 20 * middle > 0:  # a skewed covariate, such as a count
                if values.min():
                    ax.set_xscale("log")
                else:
                    ax.set_xscale("symlog", linthresh=low)
                name = f"{coding.name} (log scale)"
    lower.set_xlabel(name, **AS_TYPED)
