"""What ``plot.hist`` and ``plot.curve`` draw: one fit's public results, thinned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.call import Levels, Settings
from pdlfdr.engine.notes import Problem
from pdlfdr.engine.summary import Summary, curve_table
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.fitting import Fit

MOST_POINTS = 1500


class View(NamedTuple):
    """One family, on the original scale."""

    summary: pd.Series[float]
    curve: pd.DataFrame  # its rows of Calibrator.to_frame
    stepped: bool
    unit: float  # the width of the range that nulls fill
    top: float  # the end of the range in which tests were seen
    sample: Sample
    q_value: Floats
    pseudo_label: Floats
    marks: list[tuple[str, float]]  # what looks wrong, and at which p-value

    def histogram(self, edges: Floats) -> Floats:
        """The density in bins that include their upper edge."""
        below = self.sample.count(edges[None] / self.unit)[0]
        below[0] = self.sample.count(edges[None, :1] / self.unit, "left")[0, 0]
        density: Floats = np.diff(below) / np.diff(edges) / self.sample.m[0]
        return density

    def q_curve(self) -> tuple[Floats, Floats]:
        """The q-value at ranks that suit both a linear and a log axis."""
        n = len(self.q_value)
        ranks = np.append(np.linspace(1, n, MOST_POINTS), np.geomspace(1, n, MOST_POINTS))
        index = np.unique(ranks.round().astype(np.intp)) - 1
        return self.sample.x[index] * self.unit, self.q_value[index]

    def some_labels(self) -> tuple[Floats, Floats]:
        """The pseudo-labels at evenly spaced ranks."""
        step = -(-len(self.pseudo_label) // MOST_POINTS)
        return self.sample.x[::step] * self.unit, self.pseudo_label[::step]


def look_at(
    fit: Fit, problems: Sequence[Problem], fitted: Summary, settings: Settings, levels: Levels
) -> list[View]:
    """A view of each family."""
    curves = pd.DataFrame(curve_table(fitted.curves, settings.scale, levels)[0])
    owner, sample = seg.owners(fitted.curves.corners().start), fit.sample
    q, label = isotonic.q_values(sample, fit.pi0), isotonic.pseudo_labels(sample, fit.pi0)
    scale = settings.scale
    return [
        View(
            fitted.table.iloc[g],
            curves[owner == g],
            not settings.estimator.smooth,
            scale.unit,
            (sample.largest[g] or 1.0) if scale.has_absent else scale.unit,
            sample.families(g, g + 1),
            q[sample.start[g] : sample.start[g + 1]],
            label[sample.start[g] : sample.start[g + 1]],
            [
                (one.mark, one.finding.spot[g])
                for one in problems
                if one.mark and one.finding.where[g]
            ],
        )
        for g in range(sample.n_families)
    ]
