"""The three main plots on one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import OverviewOptions
from pdlfdr.api.signatures import public
from pdlfdr.engine.views import Drawing
from pdlfdr.inputs.checks import flag
from pdlfdr.messages import ArgumentWarning, warn
from pdlfdr.plot import _diagram, _fit
from pdlfdr.plot._panels import FEW_PANELS, TALLEST, GivenAxes, arrange, axes_for
from pdlfdr.plot._text import AS_TYPED, add_legend, label_axes, names_of, size_of, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 20
_HEADINGS = ("The p-values", "What each one means", "Is each score calibrated?")


@public(
    log="Use a logarithmic p axis for the curve, as by default. With interval=, True also says "
    "that the estimates are ratios.",
    confidence="Draw bounds for the local FDR, and the range of a calibrated score, at this level. "
    "Without interval_level=, it is also that of any interval=.",
    ax="Three Axes per family; by default, those of a new figure.",
)
def overview(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    log: bool | None = None,
    confidence: float | None = None,
    ax: GivenAxes = None,
    **options: Unpack[OverviewOptions],
) -> Figure:
    """The histogram, the curve and the reliability diagram: the first look at a new data set.

    Each family (at most 20) gets a row. More than four do not fit a page. Test statistics may
    stand in for the p-values, with the arguments of ``add_p_value``.

    Returns
    -------
    Figure
        It has three panels for each family.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> figure = tests.lfdr.plot.overview()
    """
    levels = calls.levels(alpha, 0.05, confidence)
    plot_options = source.readable_twice(options)
    if log is not None and plot_options.get("interval") is not None:
        plot_options["log"] = log
    log = log is None or flag("log", log)
    p, plot_options, *_ = source.of(data, p, plot_options, confidence)
    families, views = _fit.load(data, p, plot_options, Drawing(levels), most=_MOST_ROWS)
    _, tables = _diagram.load(data, p, plot_options, confidence)
    is_tall = ax is None and families.n > FEW_PANELS
    height = 3.0 * families.n if is_tall else min(0.6 + 3.3 * families.n, TALLEST)
    if height > TALLEST:
        seen = f"An overview of {families.n} families is {height:.0f} inches tall."
        remedy = Remedy(action="use plot.groups to compare them, or plot.hist and plot.curve")
        warn(ArgumentWarning, Advice(seen, "", (remedy,)), topic="size")
    axes = axes_for(ax, (12, height), families.n, 3, "none" if is_tall else "constrained")
    for g, title in enumerate(names_of(families)):
        row = axes[3 * g : 3 * g + 3]
        drawn = (
            _fit.draw_hist(row[0], views[g], log=False),
            _fit.draw_curve(row[1], views[g], levels, _fit.p_range(views, log), False),
            _diagram.draw_diagram(row[2], tables[g]),
        )
        labels = (
            _fit.hist_labels(row[:1]),
            _fit.curve_labels(log),
            _diagram.DIAGRAM_LABELS,
        )
        for panel, handles, (x, y, corner), heading in zip(
            row, drawn, labels, _HEADINGS, strict=True
        ):
            label_axes(panel, x, y)
            panel.set_title(
                wrapped(title or heading, size_of(panel)[0], "medium"),
                fontsize="medium",
                y=1 if is_tall else None,
                **AS_TYPED,
            )
            if g == 0 and handles:
                add_legend(panel, handles, loc=corner, fontsize="x-small")
    if is_tall:
        arrange(axes, 3, 0, 0, 0)
    return axes[0].figure  # type: ignore[return-value]
