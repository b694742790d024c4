"""What ``plot.selection`` draws: each family's histogram of |z|, and the fit of its selection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.weights import p_value
from pdlfdr.stats.estimation import z_mixture
from pdlfdr.stats.estimation.selection import can_be_fitted
from pdlfdr.stats.models.method import Fit


class SelectionView(NamedTuple):
    """What ``plot.selection`` draws of one family. Heights are tests per unit of z."""

    edges: Floats  # These are the bars' edges. Tests beyond the last edge are not drawn.
    seen: Floats  # These are the bars' heights, with NaN for a bar that the fit leaves out.
    z: Floats
    reported: Floats  # This is the fitted height of the reported tests at each z.
    run: Floats  # This is the fitted height of all the tests that were run, before selection.


def look_at_selection(fit: Fit, families: Sequence[int]) -> list[SelectionView | None]:
    """Return a view of each of these families, or None where selection cannot be fitted.

    A mixture of distributions of |z| is fitted to the histogram, with each component multiplied by
    the chance c(z) that a result is reported. The two curves are

        run(z) = Σ weight(k) * density(k, z)
        reported(z) = run(z) * c(z).
    """
    if (threshold := fit.reporting.selection_at) is None:
        return [None] * len(families)
    printed = fit.as_printed.printed
    histograms = printed.histograms(threshold, np.array(families, dtype=np.intp))
    views: list[SelectionView | None] = []
    for g in families:
        if not can_be_fitted(histograms[g]):
            views.append(None)
            continue
        bins, (counts, *_), is_used, _ = histograms[g]
        df = printed.df[g]
        if np.isnan(df) and fit.selection.ratio[g] == 1:
            # The degrees of freedom are unknown. A fit that found no selection may have explained
            # the histogram by tests with few of them, so the drawn fit allows for such tests too.
            df = z_mixture.FEW_DF
        shapes = z_mixture.shapes(bins.z, z_mixture.on_grid(df))
        z = (shapes.z[:, 1:] + shapes.z[:, :-1]) / 2
        # The chance of being reported is evaluated at exact p-values, even if the rows are rounded.
        exact = Reporting(selection_at=threshold)
        chance = 1 / fit.selection.weight(p_value(z.ravel()), np.array([g]), exact).reshape(z.shape)
        design = (shapes.chance * chance[..., None]).sum(axis=1)[is_used]
        weights = z_mixture.mixing_weights(design[None], counts[is_used], counts[is_used] + 1)[0]
        last = np.flatnonzero(is_used[:-1]).max() + 1
        run = (shapes.chance @ weights / np.diff(shapes.z))[:last]
        seen = np.where(is_used, counts / np.diff(bins.z), np.nan)[:last]
        reported = run * chance[:last]
        # The lines stop at the middle of the last bar, because no count constrains them beyond it.
        lines = (values.ravel()[: -(z.shape[1] // 2)] for values in (z[:last], reported, run))
        views.append(SelectionView(bins.z[: last + 1], seen, *lines))
    return views
