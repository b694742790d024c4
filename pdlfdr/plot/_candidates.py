"""The candidates of ``compare``, side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np

from pdlfdr.aliases import Data, Keys, Seed, Spec
from pdlfdr.api import assessment
from pdlfdr.api.candidates import Candidates
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import public
from pdlfdr.plot._panels import (
    COLOURS,
    DASHED,
    GREY,
    GivenAxes,
    axes_for,
)
from pdlfdr.plot._text import AS_TYPED, inches_for, label_axes, n_lines, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public(**assessment.COMPARE_MEANINGS, ax="The Axes to draw on; by default, a new one.")
def compare(
    data: Data,
    p: Spec = None,
    *,
    candidates: Candidates = None,
    folds: int = 5,
    cluster: Keys = None,
    labels: Spec = None,
    rng: Seed = 0,
    ax: GivenAxes = None,
    **options: Unpack[FitOptions],
) -> Axes:
    """Each candidate's Brier score less that of the best, with two standard errors to either side.

    A filled marker shows the best candidate, or a candidate that the data cannot tell from the
    best. A hollow marker shows a candidate that is clearly worse.

    Returns
    -------
    Axes
        It has a row for each candidate, the best on top.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> ax = tests.lfdr.plot.compare()
    """
    table = assessment.compare(
        data,
        p,
        candidates=candidates,
        folds=folds,
        cluster=cluster,
        labels=labels,
        rng=rng,
        **options,
    )
    names = [wrapped(str(name), 150, "medium") for name in table["candidate"]]
    height = 1.3 + inches_for(n_lines(names) + 0.8, "medium") * len(table)
    (ax,) = axes_for(ax, (6.4, height))
    y = np.arange(len(table))
    colour = COLOURS["local_fdr"]
    difference = table["difference"].to_numpy()
    margin = 2 * table["difference_se"].to_numpy()
    ax.axvline(0, **DASHED)
    ax.hlines(y, difference - margin, difference + margin, color=colour)
    faces = [ax.get_facecolor() if worse else colour for worse in difference > margin]
    ax.scatter(difference, y, 36, facecolors=faces, edgecolors=colour, zorder=3)
    ax.set_yticks(y, names, **AS_TYPED)
    label_axes(ax, "Brier score less the best, ± 2 standard errors")
    ax.set_ylim(len(y) - 0.4, -0.6)
    note = f"best: {table['brier'].iloc[0]:.4f}; hollow: clearly worse"
    ax.set_title(note, loc="right", fontsize="small", color=GREY, **AS_TYPED)
    ax.locator_params(axis="x", nbins=5)
    return ax
