"""The forest plot of a summary column."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import estimate
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers.families import Families
from pdlfdr.messages import listing, show
from pdlfdr.plot._panels import AS_TYPED, COLOURS, GREY, GivenAxes, check_count, given_axes, titles
from pdlfdr.stats.arrays.segments import ONLY

_MOST_ROWS = 100
_LABELS = {
    "n_tests": "Tests",
    "n_missing": "Rows without a result",
    "pi0": "Share of true nulls, π₀",
    "n_discoveries": "Discoveries at local FDR ≤ {alpha:g}",
    "p_threshold": "Largest p-value with local FDR ≤ {alpha:g}",
    "n_significant": "Tests with p ≤ {significance:g}",
    "fdr_significant": "Share of true nulls among p ≤ {significance:g}",
    "local_fdr_at_significance": "Local FDR at p = {significance:g}",
    "selection_ratio": "Selection ratio",
    "shrink_weight": "Weight on the pooled curve",
}


@public(
    column="The column of summary to draw.",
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
    **options: Unpack[FitOptions],
) -> Any:
    """One column of ``summary`` for each family (at most 100), sorted, with its interval if any.

    A hollow marker means that ``summary`` has notes on that family.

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
    table = estimate.fit(data, p, cluster=cluster, **levels, **options).summary()
    check_count(len(table), _MOST_ROWS)
    width = list(table.columns).index("n_tests")
    numeric = list(table.columns[width:-1])
    if column not in numeric:
        raise KeyError(
            f"column={show(column)} is not a numeric column of the summary. "
            f"There are: {listing(numeric, len(numeric), 30)}."
        )
    table = table.sort_values(column, kind="stable", na_position="first")
    names = titles(Families(ONLY, table.iloc[:, :width]), 45) if width else ["all tests"]

    if ax is None:
        import matplotlib.pyplot as plt

        lines = max(name.count("\n") + 1 for name in names)
        height = 1.2 + (0.1 + 0.16 * lines) * len(names)
        ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
    (ax,) = given_axes(ax, 1)
    y, value, colour = np.arange(len(table)), table[column].to_numpy(float), COLOURS["local_fdr"]
    label = _LABELS.get(column, column).format(**levels)
    if f"{column}_lower" in table:
        lower, upper = table[f"{column}_lower"], table[f"{column}_upper"]
        endless = np.isinf(upper.to_numpy())
        edge = 1.2 * np.nanmax([*upper[~endless], *value, 0])
        ax.hlines(y, lower, upper.mask(endless, edge), color=colour)
        if endless.any():
            ax.plot(np.full(endless.sum(), edge), y[endless], ">", color=colour)
        if (upper > lower).any():
            label += f", with {100 * (confidence or 0.95):g}% interval"
    noted = (table["notes"] != "").to_numpy()
    faces = [ax.get_facecolor() if flagged else colour for flagged in noted]
    ax.scatter(value, y, 30, facecolors=faces, edgecolors=colour, zorder=3, clip_on=False)
    if noted.any():
        ax.set_title(
            "hollow: see the notes in the summary", loc="right", fontsize="small", color=GREY
        )
    ax.set_yticks(y, names, **AS_TYPED)
    ax.set(xlabel=label, ylim=(-0.6, len(y) - 0.4))
    ax.set_xlim(left=0)
    if width:
        ax.set_ylabel(", ".join(map(str, table.columns[:width])), **AS_TYPED)
    ax.grid(axis="y", color=GREY, alpha=0.15)
    return ax
