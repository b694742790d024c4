"""The forest plot of a summary column."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Keys, Series, Spec
from pdlfdr.api import calls, comparing, effects, estimate
from pdlfdr.api.options import RateOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import combine, factorize
from pdlfdr.messages import listing, show
from pdlfdr.plot._panels import (
    AS_TYPED,
    GREY,
    TALLEST,
    GivenAxes,
    add_legend,
    check_count,
    given_axes,
    style_of,
    titles,
)
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_COLOURS = 100, 12
_READINGS = ("corrected for one step", "significant results alone")
LABELS = {
    "n_tests": "Tests",
    "n_missing": "Rows without a result",
    "pi0": "Share of true nulls, π₀",
    "n_discoveries": "Discoveries at local FDR ≤ {alpha:g}",
    "p_threshold": "Largest p-value with local FDR ≤ {alpha:g}",
    "n_significant": "Tests with p ≤ {significance:g}",
    "fdr_significant": "Share of true nulls among p ≤ {significance:g}",
    "local_fdr_at_significance": "Local FDR at p = {significance:g}",
    "cautious_fdr": "Share of true nulls among p ≤ {significance:g}, cautious reading",
    "sign_error_rate": "Share of significant results with a wrong sign or no effect",
    "exaggeration": "Exaggeration of significant estimates (times)",
    "replication_rate": "Share of significant results that would replicate",
    "mean_power": "Mean power of the tests that were run",
    "selection_ratio": "Selection ratio",
    "shrink_weight": "Weight on the pooled curve",
}


@public(
    column="The column of summary to draw, or given test statistics, a rate of replicability.",
    confidence="The level of the intervals.",
    ax="The Axes to draw on; by default, a new one.",
)
def groups(
    data: Data,
    p: Spec = None,
    *,
    column: str = "pi0",
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = 0.95,
    cluster: Keys = None,
    ax: GivenAxes = None,
    **options: Unpack[RateOptions],
) -> Any:
    """One column of ``summary`` for each family (at most 100), with its interval if any.

    Families are sorted by that column, but numbers, dates and ordered categories keep their order.
    With two keys, the one with fewer values is the colour. A hollow marker means that ``summary``
    has notes on that family. Under a selection ratio, the false share has both its readings.

    Returns
    -------
    Axes
        It has a row for each family.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> ax = studies.lfdr.plot.groups(by="journal", cluster="article")
    """
    levels: dict[str, Any] = {
        "alpha": alpha,
        "significance": significance,
        "confidence": confidence,
    }
    taken: dict[str, Any] = comparing.options_for(column, significance, options)
    if column in comparing.OF_REPLICABILITY:
        table = effects.replicability(
            data, p, cluster=cluster, confidence=confidence or 0.95, **taken
        )
    else:
        table = estimate.fit(data, p, cluster=cluster, **levels, **taken).summary()
        calls.warn_of_refit(data, p, taken)
    check_count(len(table), _MOST_ROWS)
    width = list(table.columns).index("n_tests")
    numeric = list(table.columns[width:-1])
    if column not in numeric:
        raise KeyError(
            f"column={show(column)} is not a numeric column of the summary. "
            f"There are: {listing(numeric, len(numeric), 30)}."
        )
    keys = table.iloc[:, :width]
    hue = None
    if has_both := column == "fdr_significant" and "cautious_fdr" in table:
        names_of = {f"cautious_fdr{end}": f"{column}{end}" for end in ("", "_lower", "_upper")}
        cautious = table[list(names_of)].rename(columns=names_of).assign(notes="")
        hue = pd.DataFrame({"Reading": np.repeat(_READINGS, len(table))})
        keys = pd.concat([keys, keys], ignore_index=True)
        table = pd.concat([table, cautious if confidence else cautious[[column, "notes"]]])
        table = table.reset_index(drop=True)
    if (
        not has_both
        and width == 2
        and (counts := keys.nunique(dropna=False)).min() <= _MOST_COLOURS
    ):
        fewer = int(counts.argmin())
        keys, hue = keys.iloc[:, [1 - fewer]], keys.iloc[:, [fewer]]
    row, names = _rows(keys, table[column])
    series, labels = (np.zeros(len(table), dtype=int), [""]) if hue is None else _rows(hue, None)
    crowd = pd.Series(series).groupby(row).size().max()  # the most families in one row
    lines = max(max(name.count("\n") + 1 for name in names), 0.6 * crowd)
    height = 1.2 + (0.1 + 0.16 * lines) * len(names)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(
            figsize=(7 + 2 * (hue is not None), min(height, TALLEST)), layout="constrained"
        )[1]
    (ax,) = given_axes(ax, 1)

    y = row - (series - (len(labels) - 1) / 2) * 0.7 / len(labels) * (crowd > 1)
    ends = table.filter(regex=f"^{column}(_lower|_upper)?$").to_numpy(float)
    edge = 1.2 * np.max(ends, where=np.isfinite(ends), initial=0)
    handles = []
    for i, name in enumerate(labels):
        own = np.flatnonzero(series == i)[np.argsort(y[series == i])]
        handles.append(
            _draw(
                ax, ends[own], y[own], table["notes"].to_numpy()[own] != "", edge, style_of(i), name
            )
        )
    if hue is not None:
        add_legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), title=" ")
        ax.get_legend().get_title().set(text=str(hue.columns[0]), **AS_TYPED)  # type: ignore[union-attr]
    if (table["notes"] != "").any():
        ax.set_title(
            "hollow: see the notes in the summary", loc="right", fontsize="small", color=GREY
        )
    label = LABELS.get(column, column).format(**levels)
    if ends.shape[1] > 1 and (ends[:, 2] > ends[:, 1]).any():
        label += f", with {100 * (confidence or 0.95):g}% interval"
    small: dict[str, Any] = {"fontsize": "xx-small"} if len(names) > 50 else {}
    ax.set_yticks(range(len(names)), names, **AS_TYPED, **small)
    ax.set_xlabel(label, **AS_TYPED)
    ax.set_ylim(-0.6, len(names) - 0.4)
    ax.set_xlim(left=0)
    ax.set_ylabel(", ".join(map(str, keys.columns)), **AS_TYPED)
    ax.grid(axis="y", color=GREY, alpha=0.15)
    return ax


def _rows(keys: pd.DataFrame, values: Series | None) -> tuple[Ints, list[str]]:
    """Each family's place, from the bottom, and the name of each place."""
    if not keys.shape[1]:
        return np.zeros(len(keys), dtype=np.intp), ["all tests"]
    found = combine([factorize(name, column, keep_missing=True) for name, column in keys.items()])
    order = np.arange(found.n)
    if values is not None and any(map(_has_order, keys.dtypes)):
        order = order[::-1]
    elif values is not None:
        order = np.argsort(
            values.groupby(found.codes).mean().fillna(-np.inf).to_numpy(), kind="stable"
        )
    names = titles(found, 45, named=False)
    return np.argsort(order)[found.codes], [names[i] for i in order]


def _has_order(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(dtype.ordered)
    return dtype.kind in "iufmM" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype)


def _draw(
    ax: Axes, ends: Floats, y: Floats, noted: Bools, edge: float, style: dict[str, Any], name: str
) -> Artist:
    """Each estimate, and any interval. One without an end runs to an arrow at the ``edge``."""
    from matplotlib.lines import Line2D

    colour = style["color"]
    marker = style["marker"]
    if ends.shape[1] > 1:
        endless = np.isinf(ends[:, 2])
        ax.hlines(y, ends[:, 1], np.where(endless, edge, ends[:, 2]), color=colour)
        ax.plot(np.full(endless.sum(), edge), y[endless], ">", color=colour)
    faces = [ax.get_facecolor() if flagged else colour for flagged in noted]
    ax.scatter(
        ends[:, 0],
        y,
        26,
        marker=marker,
        facecolors=faces,
        edgecolors=colour,
        zorder=3,
        clip_on=False,
    )
    return Line2D([], [], color=colour, marker=marker, label=name)
